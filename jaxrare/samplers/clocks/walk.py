"""Walks at the true rates, which offer the points that excursions leave from.

A mode is *away* from the first of its failures or immediate events until it is home again. What
it scores while away belongs to the excursion that such an event began, and the walk scores only
the rest. Each stretch of a walk gives one launch: a step and a mode, drawn in proportion to the
predicted flux and weighted by one over that chance.
"""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine import clock_step, draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.clock_step import ClockDynamics, End, Paths
from jaxrare.engine.compiler import compiled
from jaxrare.engine.draw import look_up
from jaxrare.samplers.clocks.mode_tables import ModeTables, cell

_GROWTH = 2.0  # while parts age, a step lasts at most so many times the time gone by


class Setup(eqx.Module):
    """All that stays fixed while walks are drawn.

    Attributes:
        tables: None for crude simulation.
        launches: Whether excursions take over what modes score while away.
        cycles: Whether a walk ends when it regenerates.
        ageing: Whether the flux changes between events, so that long steps are split.
    """

    dynamics: ClockDynamics
    tables: ModeTables | None
    launches: Bool[Array, ""]
    cycles: Bool[Array, ""]
    ageing: Bool[Array, ""]


class Walks(NamedTuple):
    """The lanes of a walk.

    Attributes:
        owner: The replication that each belongs to.
        until: The time at which it stops.
        crude: All that it has scored, away or not.
    """

    paths: Paths
    owner: Int[Array, " lanes"]
    end: Int[Array, " lanes"]
    until: Float[Array, " lanes"]
    rows: Int[Array, "modes lanes"]
    away: Bool[Array, "modes lanes"]
    gain: Float[Array, " lanes"]
    crude: Float[Array, " lanes"]
    length: Float[Array, " lanes"]
    transitions: Int[Array, " lanes"]


class Launches(NamedTuple):
    """Where an excursion leaves each lane, within the next `window` of time; none without flux."""

    paths: Paths
    mode: Int[Array, " lanes"]
    row: Int[Array, " lanes"]
    window: Float[Array, " lanes"]
    weight: Float[Array, " lanes"]
    flux: Float[Array, " lanes"]


def start(setup: Setup, paths: Paths) -> Walks:
    count, dynamics = len(paths.time), setup.dynamics
    first = setup.tables.rows.first[:, 0] if setup.tables else np.zeros(0, np.int32)
    rows, zeros = np.repeat(first[:, None], count, axis=1), np.zeros(count)
    failed = bool(dynamics.stops and dynamics.score(dynamics.start)[0, 0])
    end = End.TARGET if failed else End.LOST if dynamics.avoid(dynamics.start)[0, 0] else End.NONE
    return Walks(
        paths=paths,
        owner=np.arange(count, dtype=np.int32),
        end=np.full(count, end, np.int32),
        until=zeros + dynamics.horizon,
        rows=rows,
        away=np.zeros(rows.shape, bool),
        gain=zeros + failed,
        crude=zeros + failed,
        length=zeros,
        transitions=np.zeros(count, np.int32),
    )


def _flux(setup: Setup, walks: Walks, speeds: Array, wait: Array) -> Array:
    """The value that each mode is predicted to lose to excursions in this step."""
    dynamics, tables, rows = setup.dynamics, setup.tables, walks.rows
    assert tables is not None
    lives = np.array(tables.all_lives, np.int32)
    own = np.minimum(lives, dynamics.nothing - 1)
    age, seen = walks.paths.age[own], wait + tables.glance
    now = dynamics.laws.hazards(own[:, None], age)
    gained = dynamics.laws.gained(own[:, None], age, speeds[own] * seen, now)
    place = np.zeros(dynamics.nothing + 1, np.int32)
    place[lives] = np.arange(len(lives))
    gained = jnp.take(gained, look_up(place, tables.lives), axis=0, mode="clip")
    gained = jnp.where((tables.lives < dynamics.nothing)[..., None], gained, 0)
    parts = draw.once(jnp.minimum(gained, 10) * (look_up(tables.worth, rows) + tables.least) / seen)
    rate, running = parts.sum(axis=0), (parts > 0).sum(axis=0, dtype=jnp.int32)
    # The failures that must follow the first are as much likelier now as the other lives' are.
    others = (rate - parts.max(axis=0)) * running / jnp.maximum(running - 1, 1)
    usual = look_up(tables.flux, rows)
    known = (usual > 0) & (others > 0)
    wear = jnp.where(known, others / jnp.where(known, usual, 1), 1)
    further = jnp.clip(look_up(tables.depth, rows) - 1, 0, 6)
    flux = wait * rate * jnp.clip(jnp.exp(further * jnp.log(wear)), 0.05, 1e6)
    if dynamics.immediates:
        modes = jnp.arange(len(rows), dtype=jnp.int32)[:, None]
        slots = tables.slot_of(modes, np.array(dynamics.immediates, np.int32)[:, None, None])
        worth = jnp.where(slots >= 0, cell(tables.after, slots, rows) + tables.least, 0)
        flux += (clock_step.immediate_chances(dynamics, speeds)[:, None] * worth).sum(axis=0)
    return jnp.where(walks.away, 0, flux * tables.appeal)


def own_share(setup: Setup, state: Array, away: Array) -> Array | float:
    """The part of a state's score that no excursion collects. Modes that tie share it evenly."""
    if setup.tables is None:
        return 1.0
    holding = setup.tables.terms(state)
    taken = (holding & away).sum(axis=0, dtype=jnp.int32)
    return 1 - taken.astype(jnp.float64) / jnp.maximum(holding.sum(axis=0, dtype=jnp.int32), 1)


def step(
    setup: Setup, walks: Walks, held: Launches, stream: draw.Stream
) -> tuple[Walks, Launches, draw.Stream, Array]:
    """Move each lane by one event, which comes last."""
    dynamics, tables, paths = setup.dynamics, setup.tables, walks.paths
    invalid = dynamics.invalid(paths.state)[0]
    busy = (walks.end == 0) & ~invalid
    speeds = draw.once(jnp.where(busy, dynamics.speeds(paths.state), 0))
    stream, (for_delay, for_choice, for_launch) = draw.uniforms(stream, 3)
    clock, waiting = clock_step.unwound(dynamics, paths, speeds > 0)
    paths = clock_step.wind(dynamics, paths, clock, -jnp.log(for_delay))
    walks, moves = walks._replace(paths=paths), busy & ~waiting

    remaining = limit = jnp.maximum(walks.until - paths.time, 0)
    if tables is not None:
        split = jnp.maximum(_GROWTH * paths.time, tables.glance)
        limit = jnp.where(setup.ageing & setup.launches, jnp.minimum(limit, split), limit)
    wait, event = clock_step.race(
        dynamics, paths, speeds, clock_step.waits_of(paths, speeds), limit
    )
    if dynamics.immediates:
        chances = clock_step.immediate_chances(dynamics, speeds)
        fires, chosen, _ = clock_step.choose_immediate(dynamics, chances, chances, for_choice)
        wait, event = jnp.where(fires, 0, wait), jnp.where(fires, chosen, event)
    dead = moves & (wait == jnp.inf)
    moves &= ~dead
    wait, event = draw.settled(
        (jnp.where(moves, wait, 0), jnp.where(moves, event, dynamics.nothing))
    )
    fired = event < dynamics.nothing
    expired = moves & ~fired & (wait >= remaining)

    away, rows = walks.away, walks.rows
    if tables is not None:
        flux = draw.once(jnp.where(setup.launches, _flux(setup, walks, speeds, wait), 0))
        mode, chance, _ = draw.choose(flux, held.flux, for_launch)
        here = Launches(paths, mode, draw.pick(rows, mode), wait, jnp.ones_like(wait), held.flux)
        held = draw.where(mode < len(flux), here, held)
        held = held._replace(weight=held.weight / chance, flux=held.flux + flux.sum(axis=0))
        away = away | (look_up(tables.arms, event) & setup.launches)

    after = clock_step.move(dynamics, paths, speeds, wait, event)
    failed = fired & dynamics.stops & (dynamics.score(after.state)[0] > 0)
    earned = jnp.where(dynamics.stops, 0, dynamics.score(paths.state)[0])
    earned *= jnp.where(dynamics.instant, expired, wait)
    gain = earned * own_share(setup, paths.state, walks.away)
    gain += failed * own_share(setup, after.state, away)
    if tables is not None:
        rows = tables.rows(after.state)
        away &= ~look_up(tables.home, rows)
    end = clock_step.first_end(
        (failed, End.TARGET),
        (invalid, End.INVALID),
        (fired & dynamics.avoid(after.state)[0], End.LOST),
        (fired & setup.cycles & clock_step.regenerates(dynamics, after), End.HOME),
        (dead, End.DEADLOCK),
        (expired, End.TIME),
    )
    walks = walks._replace(
        paths=after,
        end=jnp.where(walks.end > 0, walks.end, end),
        rows=rows,
        away=away,
        gain=walks.gain + gain,
        crude=walks.crude + earned + failed,
        length=walks.length + dynamics.length(paths.state)[0] * wait,
        transitions=walks.transitions + fired,
    )
    return walks, held, stream, event


@compiled
def advance(
    setup: Setup, walks: Walks, stream: draw.Stream, steps: Int[Array, ""]
) -> tuple[Walks, Launches | None, draw.Stream]:
    """One stretch of at most `steps` steps, and its launches."""
    zeros = jnp.zeros_like(walks.gain)
    none = Launches(walks.paths, walks.end, walks.end, zeros, zeros, zeros)
    _, walks, held, stream = jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & (carry[1].end == 0).any(),
        lambda carry: (carry[0] + 1, *step(setup, *carry[1:])[:3]),
        (jnp.int32(0), walks, none, stream),
    )
    return walks, held if setup.tables else None, stream
