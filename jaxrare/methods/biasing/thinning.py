"""Whole paths under the published changes of measure for general delays.

Both give the running lives one total rate, shared evenly. While something is under repair, a
failure comes next with chance p, which is balanced failure biasing. Otherwise the rate is high
enough for a failure to be likely within the horizon, which is approximate forcing.

Thinning takes that share from the repairs' hazard, so that the time to the next event keeps its
law. The transformation leaves repairs alone, and fits the rate to the time that the next one has
left. A rate fitted to the mean would give a long repair a weight that grows exponentially.

References:
    Nakayama, "Fast simulation methods for highly dependable systems", section 5.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine import clock_step, draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.clock_step import ClockDynamics, End, Paths
from jaxrare.engine.compiler import compiled
from jaxrare.engine.proposal import normalise
from jaxrare.structure.timing import Timing

_BLOCK = 8
_HEADROOM = 4  # Poisson epochs for each biased failure: fewer would give pseudo-events large ratios
_SLOWEST = 0.2  # of a repair's mean rate
_BALANCED = 0.2  # of an immediate choice


class Biasing(eqx.Module):
    """The parameters of both methods.

    Attributes:
        unit_rates: The exponential rate that stands in for each law.
        peaks: Each law's largest hazard rate; 0 where it never falls.
        rises_over: The age over which a rising hazard is bounded afresh; infinite for other laws.
        forcing: The least total rate of failures.
        thins: Uniformise every clock and thin it; otherwise draw exponential times to failure.
    """

    is_life: Bool[Array, "events 1"]
    unit_rates: Float[Array, "events 1"]
    peaks: Float[Array, "events 1"]
    rises_over: Float[Array, "events 1"]
    p: Float[Array, ""]
    forcing: Float[Array, ""]
    cycles: Bool[Array, ""]
    thins: bool = eqx.field(static=True)

    @classmethod
    def of(cls, timing: Timing, p: float, forcing: float, *, thins: bool) -> Biasing:
        delays = timing.delays
        rises = [d.mean if not d.family and d.power < 1 else np.inf for d in delays]
        return cls(
            is_life=timing.is_life[:, None],
            unit_rates=timing.unit_rates[:, None],
            peaks=np.array([delay.peak_hazard() if thins else 0.0 for delay in delays])[:, None],
            rises_over=np.array(rises)[:, None],
            p=np.float64(p),
            forcing=np.float64(forcing / (timing.horizon or np.inf)),
            cycles=np.bool_(timing.horizon == np.inf),
            thins=thins,
        )


class Lanes(NamedTuple):
    """The lanes of biased paths."""

    paths: Paths
    owner: Int[Array, " lanes"]
    end: Int[Array, " lanes"]
    hit: Bool[Array, " lanes"]
    weight: Float[Array, " lanes"]
    gain: Float[Array, " lanes"]
    transitions: Int[Array, " lanes"]


_Bias: TypeAlias = Callable[[Array], tuple[Array, Array]]


class _Move(NamedTuple):
    paths: Paths
    wait: Array
    event: Array
    ratio: Array


def _failure_rates(
    dynamics: ClockDynamics,
    rule: Biasing,
    lanes: Lanes,
    speeds: Array,
    down: Array,
    pressure: Array,
) -> tuple[Array, Array]:
    """The biased rate of each life, and where they share `pressure` because of a repair."""
    lives = jnp.where(rule.is_life & dynamics.is_timed, speeds * rule.unit_rates, 0)
    repairing = rule.cycles | (lanes.paths.state != dynamics.start).any(axis=0)
    least = jnp.maximum(lives.sum(axis=0), rule.forcing)
    total = jnp.maximum(least, jnp.where(repairing, pressure, 0))
    plain = down | (lanes.hit & rule.cycles) | ~(lives > 0).any(axis=0)
    rates = jnp.where(plain, lives, total * normalise(jnp.where(lives > 0, 1.0, 0.0)))
    return draw.once(rates), ~plain & (total > least)


def _thin(
    dynamics: ClockDynamics, rule: Biasing, paths: Paths, speeds: Array, bias: _Bias, *us: Array
) -> _Move:
    events = np.arange(dynamics.nothing, dtype=np.int32)[:, None]
    speeds = jnp.where(dynamics.is_timed, speeds, 0)
    ahead = jnp.where(speeds > 0, rule.rises_over / jnp.where(speeds > 0, speeds, 1), np.inf)
    ahead = jnp.minimum(ahead.min(axis=0), jnp.maximum(dynamics.horizon - paths.time, 0))

    def hazards(wait: Array) -> Array:
        rates = dynamics.laws.hazards(events, jnp.maximum(paths.age + speeds * wait, 1e-200))[1]
        return speeds * jnp.where(dynamics.is_memoryless, rule.unit_rates, rates)

    def biased(hazards: Array) -> tuple[Array, Array]:
        # A repair whose hazard starts at 0 would leave the failures unbiased just then.
        repairs = jnp.maximum(hazards, _SLOWEST * speeds * rule.unit_rates)
        return bias(rule.p * jnp.where(rule.is_life, 0, repairs).sum(axis=0))

    bounds = jnp.maximum(hazards(jnp.where(ahead < np.inf, ahead, 0)), speeds * rule.peaks)
    epochs = draw.once(bounds.sum(axis=0) * (1 + 1e-6) + _HEADROOM * biased(bounds)[0].sum(axis=0))
    wait = jnp.minimum(-jnp.log(us[0]) / epochs, ahead)
    true = draw.once(hazards(jnp.where(wait < np.inf, wait, 0)))
    failures, takes = biased(true)
    masses = jnp.where(rule.is_life, jnp.where(true > 0, failures, 0), true * (1 - rule.p * takes))
    event, chance, _ = draw.choose(masses, epochs - masses.sum(axis=0), us[1])
    rate = jnp.where(event < dynamics.nothing, draw.pick(true, event), epochs - true.sum(axis=0))
    reached = wait < ahead
    ratio = jnp.where(reached, rate / (epochs * chance), 1)
    return _Move(paths, wait, jnp.where(reached, event, dynamics.nothing), ratio)


def _transform(
    dynamics: ClockDynamics, rule: Biasing, paths: Paths, speeds: Array, bias: _Bias, *us: Array
) -> _Move:
    events = np.arange(dynamics.nothing, dtype=np.int32)[:, None]
    scheduled, lives = jnp.where(rule.is_life, 0, speeds), jnp.where(rule.is_life, speeds, 0)
    clock, waiting = clock_step.unwound(dynamics, paths, scheduled > 0)
    paths = clock_step.wind(dynamics, paths, clock, -jnp.log(us[2]))
    waits = clock_step.waits_of(paths, scheduled)
    wanted = bias(-jnp.log1p(-rule.p) / jnp.maximum(waits.min(axis=0), 1e-200))[0]
    total = wanted.sum(axis=0)
    failure, remaining = -jnp.log(us[0]) / total, jnp.maximum(dynamics.horizon - paths.time, 0)
    wait, event = clock_step.race(
        dynamics, paths, scheduled, waits, jnp.minimum(failure, remaining)
    )
    life, chance, _ = draw.choose(wanted, jnp.zeros_like(total), us[1])
    fails = (total > 0) & (wait >= failure) & ~waiting
    wait, event = jnp.where(waiting, 0, wait), jnp.where(waiting, dynamics.nothing, event)
    span = jnp.where(wait < np.inf, wait, 0)
    now = dynamics.laws.hazards(events, paths.age)
    gained = jnp.where(rule.is_life, dynamics.laws.gained(events, paths.age, lives * span, now), 0)
    hazard = dynamics.laws.hazards(life, draw.pick(paths.age + lives * span, life))[1]
    ratio = jnp.exp(total * span - gained.sum(axis=0))
    ratio *= jnp.where(fails, hazard * draw.pick(lives, life) / (total * chance), 1)
    return _Move(paths, wait, jnp.where(fails, life, event), ratio)


def _step(
    dynamics: ClockDynamics, rule: Biasing, lanes: Lanes, stream: draw.Stream
) -> tuple[Lanes, draw.Stream]:
    stream, uniforms = draw.uniforms(stream, 3)
    state = lanes.paths.state
    invalid = dynamics.invalid(state)[0]
    busy, earning = (
        (lanes.end == 0) & ~invalid,
        jnp.where(dynamics.stops, 0, dynamics.score(state)[0]),
    )
    speeds = draw.once(jnp.where(busy, dynamics.speeds(state), 0))
    bias = functools.partial(_failure_rates, dynamics, rule, lanes, speeds, earning > 0)
    method = _thin if rule.thins else _transform
    paths, wait, event, ratio = method(dynamics, rule, lanes.paths, speeds, bias, *uniforms)
    if dynamics.immediates:
        chances = clock_step.immediate_chances(dynamics, speeds)
        masses = (1 - _BALANCED) * chances + _BALANCED * normalise(jnp.where(chances > 0, 1.0, 0.0))
        fires, chosen, odds = clock_step.choose_immediate(dynamics, chances, masses, uniforms[1])
        wait, event = jnp.where(fires, 0, wait), jnp.where(fires, chosen, event)
        ratio = jnp.where(fires, odds, ratio)
    dead = busy & (wait == np.inf)
    moves = busy & ~dead
    wait, event = draw.settled(
        (jnp.where(moves, wait, 0), jnp.where(moves, event, dynamics.nothing))
    )
    fired = event < dynamics.nothing
    expired = moves & ~fired & (wait >= dynamics.horizon - paths.time)
    weight = lanes.weight * jnp.where(moves, ratio, 1)

    after = clock_step.move(dynamics, paths, speeds, wait, event)
    failed = fired & dynamics.stops & (dynamics.score(after.state)[0] > 0)
    gain = failed + earning * jnp.where(dynamics.instant, expired, wait)
    end = clock_step.first_end(
        (failed, End.TARGET),
        (invalid, End.INVALID),
        ((weight == 0) | (fired & dynamics.avoid(after.state)[0]), End.LOST),
        (fired & rule.cycles & clock_step.regenerates(dynamics, after), End.HOME),
        (dead, End.DEADLOCK),
        (expired, End.TIME),
    )
    lanes = lanes._replace(
        paths=after,
        end=jnp.where(lanes.end > 0, lanes.end, end),
        hit=lanes.hit | (earning > 0),
        weight=weight,
        gain=lanes.gain + weight * gain,
        transitions=lanes.transitions + fired,
    )
    return lanes, stream


@compiled
def advance(
    dynamics: ClockDynamics, rule: Biasing, lanes: Lanes, stream: draw.Stream
) -> tuple[Lanes, draw.Stream]:
    """A few steps of each lane."""
    return jax.lax.fori_loop(
        0, _BLOCK, lambda _, both: _step(dynamics, rule, *both), (lanes, stream)
    )
