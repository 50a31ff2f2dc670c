"""Fits the approximation of the value function to its own equation, with optax.

Lanes walk under the current fit, some of them tempered so that they stray. At each state, log v
is pulled towards the log of the right side of (R + s) v = c + sum of r v. States whose value the
solved region knows well are replayed beside them, so that a route once found is never forgotten.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrare.deadline import Cancelled
from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import compiled, double_precision, to_device, to_host
from jaxrare.engine.dynamics import Dynamics
from jaxrare.methods.learned.analysis import ModeAnalysis
from jaxrare.methods.learned.approximation import Fit
from jaxrare.methods.learned.proposal import Steering

_POOL = 4096
_BLOCK = 50  # optimiser steps between two looks at the clock
_RESTART = 0.01  # a lane's chance, each step, of starting again


class _Pool(NamedTuple):
    """States to start lanes from, and states with known log values (NaN where there are none)."""

    starts: Int[Array, "variables pool"]
    start_modes: Int[Array, " pool"]
    states: Int[Array, "variables pool"]
    modes: Int[Array, " pool"]
    logs: Float[Array, " pool"]


class _Carry(NamedTuple):
    fit: Fit
    optimizer: Any
    state: Int[Array, "variables lanes"]
    mode: Int[Array, " lanes"]
    stream: draw.Stream


@functools.cache
def _optimizer() -> Any:
    import optax

    return optax.scale_by_adam(b1=0.8, b2=0.98, eps=1e-6)


def _pool(analysis: ModeAnalysis, rng: np.random.Generator) -> _Pool:
    scopes, region, values = analysis.scopes, analysis.region, analysis.values
    # Half of the lanes go by each mode's share of the flux, and half chase every mode alike.
    chance = analysis.flux / analysis.flux.sum() + 1 / len(analysis.flux)
    chance *= scopes.closed[scopes.home_modes]
    homes = rng.choice(len(chance), _POOL, p=chance / chance.sum())
    starts, start_modes = scopes.home_states[:, homes], scopes.home_modes[homes]
    states, modes, logs = starts.copy(), start_modes.copy(), np.full(_POOL, np.nan)
    if (values.value > 0).any():
        visits = np.minimum(region.occupancy(analysis.discount), 1e100) * values.value
        chance = np.sqrt(visits / visits.max()) + 1e-4 * (values.value > 0)
        nodes = rng.choice(region.size, _POOL, p=chance / chance.sum())
        states, modes = region.states_at(nodes), region.labels[nodes]
        sure = values.known[nodes] > 0.7 * values.value[nodes]
        logs = np.where(sure, np.log(values.value[nodes]), np.nan)
        starts[:, ::2], start_modes[::2] = states[:, ::2], modes[::2]
    return _Pool(starts, start_modes.astype(np.int32), states, modes.astype(np.int32), logs)


@compiled
def _steps(
    dynamics: Dynamics, steering: Steering, pool: _Pool, discount: Any, carry: _Carry, rates: Any
) -> _Carry:
    import optax

    approximation, modes, lanes = steering.approximation, steering.modes, len(carry.mode)
    assert approximation is not None
    temper = np.minimum(np.linspace(0.4, 1.6, lanes), 1)

    def step(carry: _Carry, learning_rate: Array) -> tuple[_Carry, None]:
        fit, optimizer, state, mode, stream = carry
        speeds = dynamics.rates(state)
        ahead = steering.guessed(dynamics, state, mode, fit)
        reward = dynamics.reward(state)[0] * modes.share(state, mode)
        reward *= not dynamics.stops_at_target
        leave = speeds.sum(axis=0) + discount * dynamics.pace(state)[0]
        backup = jnp.log(((speeds * ahead).sum(axis=0) + reward) / leave)
        home = draw.pick(modes.at_home(modes.keys(state)).astype(jnp.int32), mode) > 0

        stream, u = draw.uniform(stream)
        stream, v = draw.uniform(stream)
        drawn = (u * _POOL).astype(jnp.int32)
        states = jnp.concatenate([state, pool.states[:, drawn]], axis=1)
        owners = jnp.concatenate([mode, pool.modes[drawn]])
        wanted = jnp.concatenate([jnp.where(home, jnp.nan, backup), pool.logs[drawn]])
        usable = jnp.isfinite(wanted)

        def loss(fit: Fit) -> Array:
            errors = jnp.log(approximation(states, owners, fit)) - jnp.where(usable, wanted, 0)
            return jnp.where(usable, optax.huber_loss(errors, delta=0.5), 0).mean()

        change, optimizer = _optimizer().update(jax.grad(loss)(fit), optimizer)
        # The leaves' tables are logs of rates, and must move far; the network only corrects.
        paces = Fit(1.0, 0.5, 0.4, 0.15)
        fit = jax.tree.map(lambda a, d, p: a - learning_rate * p * d, fit, change, paces)

        event = draw.choose(speeds * ahead**temper, reward, v).index
        state = dynamics.jump(state, event)
        over = (event == len(speeds)) | ((u * _POOL) % 1 < _RESTART)
        if dynamics.stops_at_target:
            over |= modes.terms(state).any(axis=0)
        state = jnp.where(over, pool.starts[:, drawn], state)
        mode = jnp.where(over, pool.start_modes[drawn], mode)
        return _Carry(fit, optimizer, state, mode, stream), None

    return jax.lax.scan(step, carry, rates)[0]


def fit_value(
    analysis: ModeAnalysis,
    seed: np.random.SeedSequence,
    *,
    steps: int,
    rate: float,
    cancelled: Cancelled,
) -> Fit:
    """Continue the analysis's fit for `steps` steps of Adam, whose rate decays from `rate`."""
    assert analysis.approximation is not None
    rng, events = np.random.default_rng(seed), len(analysis.setting.chain.events)
    pool, fit = _pool(analysis, rng), analysis.fit or analysis.approximation.new_fit(rng)
    lanes = int(
        np.clip(2 ** round(np.log2(2**19 / (events * analysis.approximation.width))), 16, 128)
    )
    with double_precision():
        optimizer = _optimizer().init(fit)
    stream = draw.new_stream(seed, lanes)
    carry = _Carry(fit, optimizer, pool.starts[:, :lanes], pool.start_modes[:lanes], stream)
    steering = Steering.of(analysis, with_table=False)
    dynamics, steering, pool = to_device((Dynamics.of(analysis.setting), steering, pool))
    progress = np.arange(steps + -steps % _BLOCK) / steps
    rates = rate * np.minimum(20 * progress, 1) * (0.51 + 0.49 * np.cos(np.pi * progress))
    for block in rates.reshape(-1, _BLOCK):
        if cancelled():
            break
        carry = jax.block_until_ready(
            _steps(dynamics, steering, pool, analysis.discount, carry, block)
        )
    trained = to_host(carry.fit)
    return trained if all(np.isfinite(part).all() for part in trained) else fit
