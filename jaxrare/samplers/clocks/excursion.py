"""Steered excursions of one mode, from a launch until it is home or the path is over.

The whole system moves, and only that mode's clocks are steered.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine import clock_step, draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.clock_step import ClockDynamics, End, Paths
from jaxrare.engine.compiler import array_module, compiled
from jaxrare.engine.draw import look_up
from jaxrare.engine.proposal import normalise
from jaxrare.samplers.clocks import steering
from jaxrare.samplers.clocks.mode_tables import ModeTables, cell
from jaxrare.samplers.clocks.mode_values import saturate
from jaxrare.samplers.clocks.steering import ClockProposal, Decision, Seen, Sight, Winding
from jaxrare.samplers.clocks.walk import Launches

_CAUTIOUS = 12  # steps over which caution halves
_LONG, _SPARED = 128, 0.25  # a stretched path this long, or twice, plays roulette


class Excursions(NamedTuple):
    """The lanes of excursions.

    Attributes:
        opening: The time within which the first failure must come.
        stretched: The part of `weight` that comes from stretched clocks.
    """

    paths: Paths
    owner: Int[Array, " lanes"]
    end: Int[Array, " lanes"]
    mode: Int[Array, " lanes"]
    row: Int[Array, " lanes"]
    opening: Float[Array, " lanes"]
    steps: Int[Array, " lanes"]
    hit: Bool[Array, " lanes"]
    weight: Float[Array, " lanes"]
    stretched: Float[Array, " lanes"]
    gain: Float[Array, " lanes"]
    transitions: Int[Array, " lanes"]


def start(launches: Launches, owner: np.ndarray) -> Excursions:
    xp = array_module(owner)
    zeros, none = xp.zeros(len(owner)), xp.zeros(len(owner), np.int32)
    return Excursions(
        *(launches.paths, owner, none, launches.mode, launches.row, launches.window),
        *(none, none > 0, launches.weight, zeros + 1, zeros, none),
    )


def _own(rows: Array, events: Array, otherwise: float) -> Array:
    return jnp.take_along_axis(rows, events, axis=0, mode="fill", fill_value=otherwise)


def share(tables: ModeTables, state: Array, mode: Array) -> Array:
    holding = tables.terms(state).astype(jnp.int32)
    return draw.pick(holding, mode).astype(jnp.float64) / jnp.maximum(holding.sum(axis=0), 1)


def _outlook(
    dynamics: ClockDynamics, tables: ModeTables, lanes: Excursions, waits: Array
) -> tuple[Array, tuple[Array, ...]]:
    """The time that a failure is forced within, and the guess's terms for that time."""
    row = lanes.row
    scheduled = _own(waits, look_up(tables.others, lanes.mode), np.inf)
    soonest, remaining = scheduled.min(axis=0), jnp.maximum(dynamics.horizon - lanes.paths.time, 0)
    window, span = jnp.minimum(soonest, remaining), look_up(tables.span, row)
    rest = jnp.where(scheduled <= window, look_up(tables.after, row), 0).max(axis=0)
    known, order = jnp.where(window < span, window, 0), look_up(tables.order, row)
    growth = jnp.minimum(order * jnp.log(known / look_up(tables.window, row)), 100)
    power = look_up(tables.power, row) * jnp.exp(growth)
    flat, power = saturate(power, look_up(tables.ceiling, row) * known)
    series = (rest, look_up(tables.linear, row) * known + flat, power)

    # Over a long time the lives race among themselves, and the forced hazard is constant.
    value = look_up(tables.value, row)
    dose = look_up(tables.excess, row) * jnp.where(span < np.inf, span, 0)
    dose = jnp.where((value > 0) & (lanes.steps > 0), dose / jnp.where(value > 0, value, 1), 0)
    some = -jnp.expm1(-dose)
    steady = (1 - some, jnp.zeros_like(some), some, dose / jnp.where(some > 0, some, 1))
    return jnp.minimum(window, span), draw.where(window < span, (*series, order), steady)


def _suggestion(
    dynamics: ClockDynamics,
    tables: ModeTables,
    lanes: Excursions,
    speeds: Array,
    clock: Array,
    slot: Array,
) -> Array:
    """The guess's stretch, less what would only outlast a clock that is already running."""
    others = look_up(tables.others, lanes.mode)
    left, speeds = _own(lanes.paths.left, others, 0), _own(speeds, others, 0)
    rival = clock_step.waits_of(lanes.paths._replace(left=left), speeds).min(axis=0)
    alone = cell(tables.stretch, slot, lanes.row)
    room = rival * draw.pick(speeds, slot) / (look_up(dynamics.means, clock) * alone)
    return 1 - (alone - 1) * jnp.expm1(-room)


def _race_rates(dynamics: ClockDynamics, sight: Sight, others: Array, waits: Array) -> Array:
    """As `Seen.rates`."""
    lanes = jnp.arange(len(sight.window))
    events = jnp.concatenate([sight.events, others])
    hazards = sight.hazard / jnp.where(sight.window > 0, sight.window, 1)
    rates = jnp.concatenate([hazards, 1 / jnp.maximum(_own(waits, others, np.inf), 1e-100)])
    return jnp.zeros((dynamics.nothing, len(lanes))).at[events, lanes].max(rates, mode="drop")


def _immediate_masses(
    dynamics: ClockDynamics, tables: ModeTables, lanes: Excursions, chances: Array, caution: Array
) -> Array:
    slots = tables.slot_of(lanes.mode, np.array(dynamics.immediates, np.int32)[:, None])
    worth = jnp.where(slots >= 0, cell(tables.after, slots, lanes.row), 0)
    own = normalise(chances * worth) * jnp.where(slots >= 0, chances, 0).sum(axis=0)
    doubt = 0.05 * (chances + caution * normalise(jnp.where(chances > 0, 1.0, 0.0)))
    return jnp.where(lanes.hit, chances, own + jnp.where(slots >= 0, 0, chances) + doubt)


@compiled
def step(
    dynamics: ClockDynamics,
    tables: ModeTables,
    proposal: ClockProposal,
    lanes: Excursions,
    stream: draw.Stream,
) -> tuple[Excursions, Decision, draw.Stream]:
    """Move each lane by one event."""
    paths, mode, row, laws = lanes.paths, lanes.mode, lanes.row, dynamics.laws
    stream, uniforms = draw.uniforms(stream, 6)
    for_delay, for_tail, for_kind, for_life, for_time, for_roulette = uniforms
    invalid = dynamics.invalid(paths.state)[0]
    busy, first = (lanes.end == 0) & ~invalid, lanes.steps == 0
    speeds = draw.once(jnp.where(busy, dynamics.speeds(paths.state), 0))
    caution, depth = 1 / (1 + (lanes.steps / _CAUTIOUS) ** 2), look_up(tables.depth, row)
    caution = caution.astype(jnp.float64)

    clock, waiting = clock_step.unwound(dynamics, paths, speeds > 0)
    slot = tables.slot_of(mode, clock)
    stretches = (slot >= 0) & ~lanes.hit & (look_up(dynamics.slack[:, 0], clock) == 0)
    suggested = jnp.where(stretches, _suggestion(dynamics, tables, lanes, speeds, clock, slot), 1)
    winding = Winding(clock, suggested, depth, caution)
    law = mean, far, chance = steering.stretch_law(proposal, winding)
    drawn = -jnp.log(for_delay) * jnp.where(stretches, jnp.where(for_tail < chance, far, mean), 1)
    stretch = jnp.where(stretches, jnp.exp(steering.stretch_log_ratio(law, drawn)), 1)
    paths = clock_step.wind(dynamics, paths, clock, drawn)
    waits, moves = clock_step.waits_of(paths, speeds), busy & ~waiting

    earning = jnp.where(dynamics.stops, 0, dynamics.score(paths.state)[0])
    earning *= share(tables, paths.state, mode)
    hit = lanes.hit | ((earning > 0) & ~first)
    reach, (rest, linear, power, order) = _outlook(dynamics, tables, lanes, waits)
    window = jnp.where(first, lanes.opening, jnp.where(reach < np.inf, reach, 0))
    order = jnp.where(first, 1 + (order - 1) * window / jnp.maximum(reach, window + 1e-300), order)
    lives = look_up(tables.lives, mode)
    age, speed, window = draw.once((_own(paths.age, lives, 0), _own(speeds, lives, 0), window))
    now = laws.hazards(lives, age)
    hazard = laws.gained(lives, age, speed * window, now)
    worth = jnp.maximum(look_up(tables.worth, row) - ~first * look_up(tables.value, row), 0)
    terms = (rest, linear, power, order)
    sight = Sight(lives, hazard, worth, window, *terms, depth, caution, hit, first)
    if proposal._sees_state:
        rates = _race_rates(dynamics, sight, look_up(tables.others, mode), waits)
        sight = sight._replace(seen=Seen(paths.state, rates, paths.age, earning, lanes.weight))
    pushes = moves & (hazard > 0).any(axis=0)
    push = draw.once(steering.guarded_push(proposal, draw.once(sight)))

    life = draw.choose(push.shares, jnp.zeros_like(window), for_life).index
    bends = for_kind > push.kinds[0] + push.kinds[1]
    fraction = -jnp.expm1(jnp.log(for_time) / jnp.where(bends, push.order, 1))
    forced, its_age, its_hazard, *its_now = (draw.pick(a, life) for a in (lives, age, hazard, *now))
    run = laws.run_for(forced, its_age, fraction * its_hazard, (its_now[0], its_now[1]))
    forced_wait = jnp.minimum(run / draw.pick(speed, life), window)

    remaining = jnp.maximum(dynamics.horizon - paths.time, 0)
    limit = jnp.where(pushes, jnp.minimum(window, remaining), remaining)
    wait, event = clock_step.race(dynamics, paths, speeds, waits, limit)
    forces = pushes & (for_kind >= push.kinds[0]) & (first | (forced_wait < wait))
    wait, event = jnp.where(forces, forced_wait, wait), jnp.where(forces, forced, event)
    ratio, leaves = jnp.ones_like(wait), forces
    if dynamics.immediates:
        chances = clock_step.immediate_chances(dynamics, speeds)
        masses = _immediate_masses(dynamics, tables, lanes._replace(hit=hit), chances, caution)
        fires, chosen, ratio = clock_step.choose_immediate(dynamics, chances, masses, for_life)
        wait, event = jnp.where(fires, 0, wait), jnp.where(fires, chosen, event)
        leaves |= fires & (tables.slot_of(mode, chosen) >= 0)
    dead, stays = moves & (wait == np.inf), first & ~leaves
    moves &= ~dead & ~stays
    wait, event = draw.settled(
        (jnp.where(moves, wait, 0), jnp.where(moves, event, dynamics.nothing))
    )
    fired = event < dynamics.nothing
    expired = moves & ~fired & (wait >= remaining)

    spent = laws.gained(lives, age, speed * wait, now) / jnp.where(hazard > 0, hazard, 1)
    ended = (lives == event) & fired
    ratio *= jnp.where(pushes, steering.push_ratio(push, sight, spent, ended), 1)
    weight = lanes.weight * stretch * ratio

    after = clock_step.move(dynamics, paths, speeds, wait, event)
    failed = fired & dynamics.stops & (dynamics.score(after.state)[0] > 0)
    gain = jnp.where(first, 0, earning * jnp.where(dynamics.instant, expired, wait))
    gain += failed * share(tables, after.state, mode)
    row = tables.rows.find(draw.pick(tables.rows.keys(after.state), mode), 0, mode)

    # A delay from far in its tail can outlast any number of other events, for next to no weight.
    steps, stretched = lanes.steps + 1, lanes.stretched * stretch
    gambles = (steps >= _LONG) & (steps & lanes.steps == 0) & (stretched < 0.01)
    boost = jnp.where(gambles, jnp.where(for_roulette < _SPARED, 1 / _SPARED, 0), 1)
    end = clock_step.first_end(
        (failed, End.TARGET),
        (invalid, End.INVALID),
        (stays | (weight * boost == 0) | (fired & dynamics.avoid(after.state)[0]), End.LOST),
        (fired & look_up(tables.home, row), End.HOME),
        (dead, End.DEADLOCK),
        (expired, End.TIME),
    )
    lanes = lanes._replace(
        paths=after,
        end=jnp.where(lanes.end > 0, lanes.end, end),
        row=row,
        steps=steps,
        hit=hit,
        weight=weight * boost,
        stretched=stretched * boost,
        gain=lanes.gain + weight * gain,
        transitions=lanes.transitions + fired,
    )
    made = Decision(mode, winding, stretches, drawn, sight, pushes, spent, ended, event)
    return lanes, made, stream
