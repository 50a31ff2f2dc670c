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

from jaxrare.engine import clock_step as kernel
from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.clock_step import End, Paths, World
from jaxrare.engine.compiler import compiled
from jaxrare.engine.laws import look_up
from jaxrare.samplers.clocks.value_table import Atlas, cell

_GROWTH = 2.0  # while parts age, a step lasts at most so many times the time gone by


class Course(eqx.Module):
    """All that stays fixed while walks are drawn.

    Attributes:
        atlas: None for crude simulation.
        launches: Whether excursions take over what modes score while away.
        cycles: Whether a walk ends when it regenerates.
        ageing: Whether the flux changes between events, so that long steps are split.
    """

    world: World
    atlas: Atlas | None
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


def start(course: Course, paths: Paths) -> Walks:
    count, world = len(paths.time), course.world
    first = course.atlas.first_rows() if course.atlas else np.zeros(0, np.int32)
    rows, zeros = np.repeat(first[:, None], count, axis=1), np.zeros(count)
    failed = bool(world.stops and world.score(world.start)[0, 0])
    end = End.TARGET if failed else End.LOST if world.avoid(world.start)[0, 0] else End.NONE
    return Walks(
        paths=paths,
        owner=np.arange(count, dtype=np.int32),
        end=np.full(count, end, np.int32),
        until=zeros + world.horizon,
        rows=rows,
        away=np.zeros(rows.shape, bool),
        gain=zeros + failed,
        crude=zeros + failed,
        length=zeros,
        transitions=np.zeros(count, np.int32),
    )


def _flux(course: Course, walks: Walks, speeds: Array, wait: Array) -> Array:
    """The value that each mode is predicted to lose to excursions in this step."""
    world, atlas, rows = course.world, course.atlas, walks.rows
    assert atlas is not None
    lives = np.array(atlas.all_lives, np.int32)
    own = np.minimum(lives, world.nothing - 1)
    age, seen = walks.paths.age[own], wait + atlas.glance
    now = world.laws.hazards(own[:, None], age)
    gained = world.laws.gained(own[:, None], age, speeds[own] * seen, now)
    place = np.zeros(world.nothing + 1, np.int32)
    place[lives] = np.arange(len(lives))
    gained = jnp.take(gained, look_up(place, atlas.lives), axis=0, mode="clip")
    gained = jnp.where((atlas.lives < world.nothing)[..., None], gained, 0)
    parts = draw.once(jnp.minimum(gained, 10) * (look_up(atlas.worth, rows) + atlas.least) / seen)
    rate, running = parts.sum(axis=0), (parts > 0).sum(axis=0, dtype=jnp.int32)
    # The failures that must follow the first are as much likelier now as the other lives' are.
    others = (rate - parts.max(axis=0)) * running / jnp.maximum(running - 1, 1)
    usual = look_up(atlas.flux, rows)
    known = (usual > 0) & (others > 0)
    wear = jnp.where(known, others / jnp.where(known, usual, 1), 1)
    further = jnp.clip(look_up(atlas.depth, rows) - 1, 0, 6)
    flux = wait * rate * jnp.clip(jnp.exp(further * jnp.log(wear)), 0.05, 1e6)
    if world.immediates:
        modes = jnp.arange(len(rows), dtype=jnp.int32)[:, None]
        slots = atlas.slot_of(modes, np.array(world.immediates, np.int32)[:, None, None])
        worth = jnp.where(slots >= 0, cell(atlas.after, slots, rows) + atlas.least, 0)
        flux += (kernel.immediate_chances(world, speeds)[:, None] * worth).sum(axis=0)
    return jnp.where(walks.away, 0, flux * atlas.appeal)


def _own_share(course: Course, state: Array, away: Array) -> Array | float:
    """The part of a state's score that no excursion collects. Modes that tie share it evenly."""
    if course.atlas is None:
        return 1.0
    holding = course.atlas.terms(state)
    taken = (holding & away).sum(axis=0, dtype=jnp.int32)
    return 1 - taken.astype(jnp.float64) / jnp.maximum(holding.sum(axis=0, dtype=jnp.int32), 1)


def _step(
    course: Course, walks: Walks, held: Launches, stream: draw.Stream
) -> tuple[Walks, Launches, draw.Stream]:
    world, atlas, paths = course.world, course.atlas, walks.paths
    invalid = world.invalid(paths.state)[0]
    busy = (walks.end == 0) & ~invalid
    speeds = draw.once(jnp.where(busy, world.speeds(paths.state), 0))
    stream, (for_delay, for_choice, for_launch) = kernel.uniforms(stream, 3)
    clock, waiting = kernel.unwound(world, paths, speeds > 0)
    paths = kernel.wind(world, paths, clock, -jnp.log(for_delay))
    walks, moves = walks._replace(paths=paths), busy & ~waiting

    remaining = limit = jnp.maximum(walks.until - paths.time, 0)
    if atlas is not None:
        split = jnp.maximum(_GROWTH * paths.time, atlas.glance)
        limit = jnp.where(course.ageing & course.launches, jnp.minimum(limit, split), limit)
    wait, event = kernel.race(world, paths, speeds, kernel.waits_of(paths, speeds), limit)
    if world.immediates:
        chances = kernel.immediate_chances(world, speeds)
        fires, chosen, _ = kernel.choose_immediate(world, chances, chances, for_choice)
        wait, event = jnp.where(fires, 0, wait), jnp.where(fires, chosen, event)
    dead = moves & (wait == jnp.inf)
    moves &= ~dead
    wait, event = draw.once((jnp.where(moves, wait, 0), jnp.where(moves, event, world.nothing)))
    fired = event < world.nothing
    expired = moves & ~fired & (wait >= remaining)

    away, rows = walks.away, walks.rows
    if atlas is not None:
        flux = draw.once(jnp.where(course.launches, _flux(course, walks, speeds, wait), 0))
        mode, chance, _ = draw.choose(flux, held.flux, for_launch)
        here = Launches(paths, mode, draw.pick(rows, mode), wait, jnp.ones_like(wait), held.flux)
        held = kernel.where(mode < len(flux), here, held)
        held = held._replace(weight=held.weight / chance, flux=held.flux + flux.sum(axis=0))
        away = away | (look_up(atlas.arms, event) & course.launches)

    after = kernel.move(world, paths, speeds, wait, event)
    failed = fired & world.stops & (world.score(after.state)[0] > 0)
    earned = jnp.where(world.stops, 0, world.score(paths.state)[0])
    earned *= jnp.where(world.instant, expired, wait)
    gain = earned * _own_share(course, paths.state, walks.away)
    gain += failed * _own_share(course, after.state, away)
    if atlas is not None:
        modes = jnp.arange(len(rows), dtype=jnp.int32)[:, None]
        rows = atlas.rows_of(atlas.keys(after.state), modes)
        away &= ~look_up(atlas.home, rows)
    end = kernel.first_end(
        (failed, End.TARGET),
        (invalid, End.INVALID),
        (fired & world.avoid(after.state)[0], End.LOST),
        (fired & course.cycles & kernel.regenerates(world, after), End.HOME),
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
        length=walks.length + world.length(paths.state)[0] * wait,
        transitions=walks.transitions + fired,
    )
    return walks, held, stream


@compiled
def advance(
    course: Course, walks: Walks, stream: draw.Stream, steps: Int[Array, ""]
) -> tuple[Walks, Launches | None, draw.Stream]:
    """One stretch of at most `steps` steps, and its launches."""
    zeros = jnp.zeros_like(walks.gain)
    none = Launches(walks.paths, walks.end, walks.end, zeros, zeros, zeros)
    _, walks, held, stream = jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & (carry[1].end == 0).any(),
        lambda carry: (carry[0] + 1, *_step(course, *carry[1:])),
        (jnp.int32(0), walks, none, stream),
    )
    return walks, held if course.atlas else None, stream
