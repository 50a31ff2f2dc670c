"""The event-driven step that every method shares: wind a clock, race the clocks, move on.

A clock's delay is drawn when it first runs, one clock a step. Fixed clocks that run out together,
to within a billionth of their delays, fire one after another in the model's order of events.
"""

from __future__ import annotations

import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine import devices, draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.draw import look_up
from jaxrare.engine.dynamics import Function
from jaxrare.engine.laws import Laws
from jaxrare.model import expr
from jaxrare.model.measures import Ask
from jaxrare.structure.timing import Timing

_TOGETHER = 1e-9
_UNWOUND = -1.0


class End(enum.IntEnum):
    """Why a lane stopped."""

    NONE = 0
    TIME = 1
    HOME = 2
    TARGET = 3
    LOST = 4
    DEADLOCK = 5
    INVALID = 6


class Paths(NamedTuple):
    """Where each lane is.

    Attributes:
        age: How long each clock has run, at speed 1.
        left: How much longer it will; negative until it is wound.
    """

    state: Int[Array, "variables lanes"]
    age: Float[Array, "events lanes"]
    left: Float[Array, "events lanes"]
    time: Float[Array, " lanes"]


class ClockDynamics(eqx.Module):
    """A model with clocks and a query, as a pytree. All measures share one structure.

    Attributes:
        speeds: Of each event's clock; for an immediate event, its weight.
        score: One row: the rate of reward, or 1 in the target.
        length: One row: the rate at which a path's length grows.
        rank: Each event's place in the model's order, and `by_rank` its inverse.
        slack: How near to its end a fixed clock counts as having reached it.
        stops: Paths end at the target.
        instant: The reward is collected at the horizon, and not on the way.
    """

    speeds: Function
    update: Function
    keep: Function
    score: Function
    length: Function
    avoid: Function
    invalid: Function
    laws: Laws
    start: Int[Array, "variables 1"]
    rank: Int[Array, "events 1"]
    by_rank: Int[Array, " events"]
    means: Float[Array, " events"]
    slack: Float[Array, "events 1"]
    is_timed: Bool[Array, "events 1"]
    is_memoryless: Bool[Array, "events 1"]
    horizon: Float[Array, ""]
    stops: Bool[Array, ""]
    instant: Bool[Array, ""]
    immediates: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, timing: Timing, asked: np.ndarray | None = None) -> ClockDynamics:
        """`asked` marks the events whose hazards will be read; by default, the lives."""
        setting = timing.setting
        chain, query = setting.chain, setting.query
        score = expr.as_number(query.target) if query.stops_at_target else query.reward
        by_rank = np.argsort(chain.numbers).astype(np.int32)
        delays = np.array([delay.mean for delay in timing.delays])

        def function(trees: list[expr.Expr], kind: expr.Kind) -> Function:
            return Function.of(chain.program(trees, kind))

        return cls(
            speeds=Function.of(chain.rate_program),
            update=Function.of(chain.jump),
            keep=function(timing.keeps(), "bool"),
            score=function([score], "real"),
            length=function([query.reward if query.ask is Ask.TOTAL else expr.ONE], "real"),
            avoid=function([query.avoid], "bool"),
            invalid=function([setting.invalid], "bool"),
            laws=Laws.of(timing.delays, timing.is_life if asked is None else asked),
            start=chain.start[:, None],
            rank=np.argsort(by_rank).astype(np.int32)[:, None],
            by_rank=np.append(by_rank, np.int32(len(by_rank))),
            means=delays,
            slack=(_TOGETHER * delays * timing.is_fixed)[:, None],
            is_timed=~timing.is_immediate[:, None],
            is_memoryless=timing.is_memoryless[:, None],
            horizon=np.float64(timing.horizon),
            stops=np.bool_(query.stops_at_target),
            instant=np.bool_(query.ask is Ask.INSTANT),
            immediates=tuple(np.flatnonzero(timing.is_immediate).tolist()),
        )

    @property
    def nothing(self) -> int:
        """The number that no event has."""
        return len(self.rank)

    def one_hot(self, event: Array) -> Bool[Array, "events lanes"]:
        return jnp.arange(self.nothing, dtype=jnp.int32)[:, None] == event

    def first_of(self, events: Bool[Array, "events lanes"]) -> Array:
        first = jnp.where(events, self.rank, self.nothing).min(axis=0)
        return draw.once(look_up(self.by_rank, first))


def fresh_paths(timing: Timing, count: int, rng: np.random.Generator) -> Paths:
    """Paths in the start state, with the clocks that run there wound."""
    chain = timing.setting.chain
    left = np.full((len(timing.events), count), _UNWOUND)
    running = (chain.rates(chain.start[:, None])[:, 0] > 0) & ~timing.is_immediate
    for event in np.flatnonzero(running):
        left[event] = timing.delays[event].at(np.maximum(rng.standard_exponential(count), 1e-200))
    state = np.repeat(chain.start[:, None], count, axis=1)
    return Paths(state, np.zeros_like(left), left, np.zeros(count))


def unwound(dynamics: ClockDynamics, paths: Paths, running: Array) -> tuple[Array, Array]:
    """The next clock to wind, and whether others wait behind it."""
    wanting = running & dynamics.is_timed & (paths.left < 0)
    return dynamics.first_of(wanting), wanting.sum(axis=0, dtype=jnp.int32) > 1


def wind(dynamics: ClockDynamics, paths: Paths, event: Array, hazard: Array) -> Paths:
    """Set a clock to fire when its cumulative hazard reaches `hazard`."""
    delay = draw.settled(dynamics.laws.delay(event, hazard))
    return paths._replace(left=jnp.where(dynamics.one_hot(event), delay, paths.left))


def waits_of(paths: Paths, speeds: Array) -> Float[Array, "events lanes"]:
    """The time until each clock fires, if nothing changes."""
    running = (speeds > 0) & (paths.left >= 0)
    return jnp.where(running, paths.left / jnp.where(running, speeds, 1), jnp.inf)


def race(
    dynamics: ClockDynamics, paths: Paths, speeds: Array, waits: Array, limit: Array
) -> tuple[Array, Array]:
    """The time to the next event, and that event; or `limit` and none, if that is sooner."""
    waits = draw.settled(waits) if devices.on_card() else waits
    wait = jnp.minimum(waits.min(axis=0), limit)
    due = (waits <= wait) | ((dynamics.slack > 0) & (paths.left - speeds * wait <= dynamics.slack))
    return wait, dynamics.first_of(due & (waits < jnp.inf))


def immediate_chances(dynamics: ClockDynamics, speeds: Array) -> Float[Array, "immediates lanes"]:
    """The true chance of each immediate event; all 0 where time passes."""
    weights = speeds[np.array(dynamics.immediates)]
    total = weights.sum(axis=0)
    return weights / jnp.where(total > 0, total, 1)


def choose_immediate(
    dynamics: ClockDynamics, chances: Array, masses: Array, u: Array
) -> tuple[Array, Array, Array]:
    """Whether an immediate event fires, which one, and its likelihood ratio."""
    index, chance, _ = draw.choose(masses, jnp.zeros_like(u), u)
    fires = index < len(masses)
    event = look_up(np.array([*dynamics.immediates, dynamics.nothing], np.int32), index)
    return fires, event, jnp.where(fires, draw.pick(chances, index) / chance, 1)


def move(dynamics: ClockDynamics, paths: Paths, speeds: Array, wait: Array, event: Array) -> Paths:
    """Let `wait` pass, and then fire `event`."""
    run = speeds * wait
    state = draw.once(
        dynamics.update(jnp.concatenate([paths.state, event[None].astype(jnp.int32)]))
    )
    renewed = dynamics.one_hot(event) | ~dynamics.keep(state)
    left = jnp.where(paths.left - run <= dynamics.slack, 0, paths.left - run)
    return Paths(
        state,
        jnp.where(renewed, 0, paths.age + run),
        jnp.where(renewed | (paths.left < 0), _UNWOUND, left),
        paths.time + wait,
    )


def regenerates(dynamics: ClockDynamics, paths: Paths) -> Array:
    """Whether each lane is as it was at time 0."""
    new = dynamics.is_memoryless | (paths.age == 0)
    return (paths.state == dynamics.start).all(axis=0) & new.all(axis=0)


def first_end(*ends: tuple[Array, End]) -> Array:
    """The first of the ends that applies to each lane."""
    code = jnp.zeros(ends[0][0].shape, jnp.int32)
    for applies, end in reversed(ends):
        code = jnp.where(applies, jnp.int32(end.value), code)
    return code
