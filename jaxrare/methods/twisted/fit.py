"""One round of regression: the value on returns, and then the tilts on the value."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Float, Int

from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import compiled
from jaxrare.samplers.twisted.network import Network
from jaxrare.samplers.twisted.step import LEAST_TILT, MOST_TILT, Rules, Twist

BATCH, BATCHES = 256, 96
_EPOCHS = 3
_TILTED = 32  # batches, on whose successors the value is evaluated
_STRIDE = 4.0  # the most that a round moves a log-value: undamped policy iteration can diverge
_DAMPING = 0.6  # of the way to the value's differences, which a round moves the tilts
_HOPE = 0.5  # the power of the mean of returns that is fitted
_SURPRISE = (
    1.4  # the gap that pulls up as hard as any pulls down, so that wide returns raise nothing
)
_TILT_RATE = 0.02  # tilts have no noise to average, so it does not fall from round to round
_ADAM = optax.scale_by_adam(b2=0.99)


class Samples(NamedTuple):
    """States, in batches, each with the logarithm of what a path from it returned."""

    state: Int[Array, "batches variables batch"]
    left: Float[Array, "batches batch"]
    mode: Int[Array, "batches batch"]
    returns: Float[Array, "batches batch"]
    weights: Float[Array, "batches batch"]


def _whitening(features: Float[Array, "batches features batch"]) -> Array:
    """A matrix that gives features of mean 0 and about no correlation, and keeps the last at 1."""
    flat = jnp.moveaxis(features[:_TILTED, :-1], 1, 0).reshape(features.shape[1] - 1, -1)
    mean = flat.mean(axis=1, keepdims=True)
    spread = flat.std(axis=1, keepdims=True) + 0.05
    unit = (flat - mean) / spread
    sizes, axes = jnp.linalg.eigh(unit @ unit.T / unit.shape[1])
    matrix = (axes / jnp.sqrt(sizes + 0.05)) @ axes.T / spread.T
    return (
        jnp.eye(len(mean) + 1, dtype=flat.dtype).at[:-1].set(jnp.hstack([matrix, -matrix @ mean]))
    )


def _regress(
    network: Network, loss: Callable[..., Array], data: Any, white: Array, rate: Array
) -> Network:
    """Adam on a change of the network in whitened features, at a rate that falls to 0."""
    count = len(data[0])
    steps = _EPOCHS * BATCHES

    def step(number: Array, carry: tuple[Network, Any]) -> tuple[Network, Any]:
        network, state = carry
        batch = jax.tree.map(lambda a: a[number % count], data)
        slopes = jax.grad(lambda own: loss(own(*batch[:2]), *batch[2:]))(network)
        change, state = _ADAM.update(slopes.after(white.T), state)
        size = (rate * jnp.minimum((number + 1) / 24, 1 - number / steps)).astype(jnp.float32)
        return jax.tree.map(lambda a, b: a - size * b, network, change.after(white)), state

    return jax.lax.fori_loop(0, steps, step, (network, _ADAM.init(network)))[0]


def _value_loss(value: Array, returns: Array, weights: Array) -> Array:
    """A mean of logarithms would blame states for their poor tilts, and paths would shun them."""
    gap = jax.lax.stop_gradient(jnp.minimum(returns - value[0], _SURPRISE))
    return -weights @ (jnp.expm1(_HOPE * gap) / _HOPE * value[0])


def _tilt_loss(tilts: Array, wanted: Array, weights: Array) -> Array:
    return (weights * optax.huber_loss(tilts, wanted)).sum()


def _wanted(rules: Rules, twist: Twist, batch: tuple[Array, ...]) -> tuple[Array, Array]:
    """The tilts that the value asks for, and how much an error in each would cost."""
    (features, mode, state, left, weights), dynamics = batch, rules.dynamics
    rates = dynamics.rates(state)
    after = jnp.where(rates > 0, dynamics.successors(state), state[:, None]).reshape(len(state), -1)
    modes = jnp.tile(mode, len(rates))
    ahead = twist.value(rules.features(after, jnp.tile(left, len(rates))), modes)[0]
    if dynamics.stops_at_target:
        ends = rules.ends(after) | (dynamics.rates(after).sum(axis=0) == 0)
        soft = twist.softening.log_share(rules.features.distance(after, modes), modes)
        final = rules.final(after, modes)
        final = jnp.where(final > 0, jnp.log(final), soft + jnp.log(twist.softening.closing))
        ahead = jnp.where(ends, final, ahead)
    wanted = jnp.clip(
        ahead.reshape(rates.shape) - twist.value(features, mode), LEAST_TILT, MOST_TILT
    )
    tilts = jnp.clip(twist.tilts(features, mode), LEAST_TILT, MOST_TILT)
    masses = rates * jnp.exp(jnp.stack([wanted, tilts]))
    wanted = tilts + _DAMPING * (wanted - tilts)
    shares = (masses / (masses.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    return wanted.astype(jnp.float32), (weights * (shares + 0.02 * (rates > 0))).astype(jnp.float32)


@compiled
def fit(rules: Rules, twist: Twist, samples: Samples, rate: Array, fresh: Array) -> Twist:
    """The next twist. A `fresh` one is taken to be for whitened features."""
    features = jax.lax.map(lambda batch: rules.features(*batch), samples[:2])
    white = _whitening(features)
    given = jnp.where(fresh, white, jnp.eye(len(white), dtype=white.dtype))
    value, tilts = twist.value.after(given), twist.tilts.after(given)
    before = jax.lax.map(lambda batch: value(*batch)[0], (features, samples.mode))
    returns = before + jnp.clip(samples.returns - before, -_STRIDE, _STRIDE)
    data = features, samples.mode, returns, samples.weights
    value = _regress(value, _value_loss, data, white, rate)
    twist = twist._replace(value=value, tilts=tilts)
    some = jax.tree.map(
        lambda a: a[:_TILTED], (features, samples.mode, *samples[:2], samples.weights)
    )
    wanted = jax.lax.map(functools.partial(_wanted, rules, twist), some)
    tilts = _regress(tilts, _tilt_loss, (*some[:2], *wanted), white, jnp.float64(_TILT_RATE))
    return twist._replace(tilts=tilts)
