"""Some steps of every lane, at twisted rates or at the true ones, compiled."""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import array_module, compiled, thoroughly
from jaxrare.engine.dynamics import Dynamics
from jaxrare.model.measures import Ask
from jaxrare.samplers.twisted.network import Features, Network

LEAST_TILT, MOST_TILT = -12.0, 20.0
_HELD = 1 / 32  # of the horizon, for which twisted rates are held at most
_FAINTEST = -600.0


class Killing(NamedTuple):
    """A rate of ending that is high in ordinary states and vanishes in rare ones.

    Its coordinates are the variables and the distances, each with its mean and its reach.
    """

    centre: Float[Array, "coordinates 1"]
    reach: Float[Array, "coordinates 1"]
    peak: Float[Array, ""]

    def __call__(self, state: Array, distances: Array) -> Float[Array, " lanes"]:
        xp = array_module(state)
        away = (xp.concatenate([state, distances]) - self.centre) / self.reach
        return self.peak * xp.exp(-xp.square(xp.square(away)).sum(axis=0))


class Rules(eqx.Module):
    """How paths move, score and end."""

    dynamics: Dynamics
    features: Features
    killing: Killing | None
    ask: Ask = eqx.field(static=True)

    def ends(self, state: Int[Array, "variables lanes"]) -> Bool[Array, " lanes"]:
        """Whether a jump to this state ends a path."""
        dynamics, ended = self.dynamics, jnp.zeros(state.shape[1], bool)
        if dynamics.stops_at_target:
            ended = dynamics.target(state)[0] | dynamics.avoid(state)[0]
        if self.ask is Ask.GAMMA:
            ended |= (state == dynamics.start[:, None]).all(axis=0)
        return ended

    def final(self, state: Int[Array, "variables lanes"], mode: Int[Array, " lanes"]) -> Array:
        """What a path scores for ending here."""
        share = self.features.share(state, mode)
        if self.dynamics.stops_at_target:
            return self.dynamics.target(state)[0] * share
        return self.dynamics.reward(state)[0] * (self.ask is Ask.INSTANT) * share


class Softening(NamedTuple):
    """What the value counts besides the true score, so that it is never 0 and always has a slope.

    A path at a distance d earns `running` exp(-`steepness` d) per unit of time, and `closing`
    times the same for an end that scores nothing. None of it enters an estimate.

    Attributes:
        ceiling: On the value's logarithm, which would otherwise feed on its own extrapolation.
    """

    steepness: Float[Array, " modes"]
    running: Float[Array, ""]
    closing: Float[Array, ""]
    ceiling: Float[Array, ""]

    def log_share(self, distance: Array, mode: Array) -> Array:
        return jnp.maximum(-draw.look_up(self.steepness, mode) * distance, _FAINTEST)


class Twist(NamedTuple):
    """The logarithm of the value, and that of a factor on each event's rate."""

    value: Network
    tilts: Network
    softening: Softening


class Lanes(NamedTuple):
    """`left` is the time to the horizon, which may be infinite."""

    state: Int[Array, "variables lanes"]
    left: Float[Array, " lanes"]
    mode: Int[Array, " lanes"]
    alive: Bool[Array, " lanes"]
    stream: draw.Stream


class Block(NamedTuple):
    """What some steps did to lanes of weight 1.

    Attributes:
        ratio: The weight after them.
        gain, soft: What they scored, and what the softening adds.
        flawed: The lane has stopped in a state where the model is invalid.
        log_value: Where they have come to.
    """

    lanes: Lanes
    ratio: Float[Array, " lanes"]
    gain: Float[Array, " lanes"]
    soft: Float[Array, " lanes"]
    jumps: Int[Array, " lanes"]
    flawed: Bool[Array, " lanes"]
    log_value: Float[Array, " lanes"]


def _step(rules: Rules, twist: Twist | None, boost: Array, trust: Array, now: Block) -> Block:
    (state, left, mode, alive, stream), dynamics = now.lanes, rules.dynamics
    flawed = now.flawed | (alive & dynamics.invalid(state)[0])
    rates, waits = draw.once(dynamics.rates(state)), dynamics.pace(state)[0] > 0
    moving = draw.once(rates.sum(axis=0))
    alive &= ~flawed
    if dynamics.stops_at_target:
        alive &= moving > 0
    masses, total, soft, held = rates * boost, moving, now.soft, left
    if twist is not None:
        tilts = twist.tilts(rules.features(state, left), mode)
        masses *= draw.once(jnp.exp(trust * jnp.clip(tilts, LEAST_TILT, MOST_TILT)))
        if rules.killing is not None:
            total = draw.once(
                moving + waits * rules.killing(state, rules.features.distances(state))
            )
    speed = total
    if twist is not None and (horizon := rules.features.horizon) is not None:
        speed = draw.once(jnp.where(waits, masses.sum(axis=0), total))
        held = jnp.minimum(jnp.minimum(jnp.maximum(left / 4, 0.5 / speed), _HELD * horizon), left)
    stream, first = draw.uniform(stream)
    stream, second = draw.uniform(stream)
    choice = draw.choose(masses, jnp.zeros_like(total), first)
    wait = draw.once(jnp.where(waits, -jnp.log(second) / speed, 0))
    jumps = alive & (wait < held)
    wait = jnp.where(alive, jnp.minimum(wait, held), 0)
    ratio, gain = now.ratio, now.gain
    if twist is not None:
        # What the true process would earn before it jumps, in place of what this one does.
        stay = jnp.where(waits, -jnp.expm1(-total * held), 1) / total
        stay = draw.once(jnp.where(alive, ratio * jnp.where(total > 0, stay, held), 0))
        if not dynamics.stops_at_target and rules.ask is not Ask.INSTANT:
            gain += stay * dynamics.reward(state)[0] * rules.features.share(state, mode)
        distance = rules.features.distance(state, mode)
        share = jnp.exp(twist.softening.log_share(distance, mode))
        soft += jnp.where(waits & (distance > 0), stay * twist.softening.running * share, 0)
        ratio *= jnp.where(jumps, draw.pick(rates, choice.index) / (speed * choice.chance), 1)
        if rules.features.horizon is not None:
            ratio *= jnp.exp((speed - total) * wait)
    state = draw.once(dynamics.jump(state, jnp.where(jumps, choice.index, len(rates))))
    left = jnp.where(wait < left, left - wait, 0)
    alive &= (left > 0) & ~(jumps & rules.ends(state))
    lanes = Lanes(state, left, mode, alive, stream)
    return Block(lanes, ratio, gain, soft, now.jumps + jumps, flawed, now.log_value)


@compiled
@thoroughly
def advance(
    rules: Rules,
    twist: Twist | None,
    lanes: Lanes,
    steps: Int[Array, ""],
    boost: Float[Array, "events lanes"],
    trust: Float[Array, " lanes"],
) -> Block:
    """Take so many steps. Without a twist nothing is killed or weighed, and only ends score.

    Args:
        boost: A further factor on each event's rate.
        trust: A factor on the twist's tilts.
    """
    zeros = jnp.zeros_like(lanes.left)
    block = Block(lanes, zeros + 1, zeros, zeros, zeros.astype(np.int32), zeros > 0, zeros)
    block = jax.lax.fori_loop(0, steps, lambda _, b: _step(rules, twist, boost, trust, b), block)
    state, left, mode, alive, _ = block.lanes
    ended, final = block.ratio * (lanes.alive & ~alive), rules.final(state, mode)
    block = block._replace(gain=block.gain + ended * final)
    if twist is None:
        return block
    share = jnp.exp(twist.softening.log_share(rules.features.distance(state, mode), mode))
    log_value = twist.value(rules.features(state, left), mode)[0].astype(jnp.float64)
    return block._replace(
        soft=block.soft + jnp.where(final > 0, 0, ended * twist.softening.closing * share),
        log_value=jnp.minimum(log_value, twist.softening.ceiling),
    )
