"""A chunk of replications on a card, with no queue on the host.

Each lane has a walk and an excursion. In a round, the walks whose excursions are over go on for a
stretch, and then the excursions run until most are over. A lane whose replication has ended
starts its next one.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine import draw, wide
from jaxrare.engine.arrays import Array
from jaxrare.engine.clock_step import End
from jaxrare.engine.compiler import compiled, to_device, to_host
from jaxrare.engine.driver import Call, Driver, level, select
from jaxrare.limits import Limits
from jaxrare.model.measures import Ask
from jaxrare.samplers.clocks import excursion, walk
from jaxrare.samplers.clocks.excursion import Excursions
from jaxrare.samplers.clocks.runner import STAGES, Runner
from jaxrare.samplers.clocks.scheme import Scheme
from jaxrare.samplers.clocks.steering import ClockProposal
from jaxrare.samplers.clocks.walk import Launches, Setup, Walks

_LONGEST_ROUND = 64  # steps of the excursions


class Sums(NamedTuple):
    """What each lane's replications have scored. `hits` counts the excursions of each mode."""

    gain: Float[Array, "stages lanes"]
    length: Float[Array, "stages lanes"]
    hits: Int[Array, "modes lanes"]
    transitions: Int[Array, " lanes"]
    all_hits: Int[Array, " lanes"]


class _Lanes(NamedTuple):
    """`flaw` is the end of a path that could not go on, and `flawed` the state that it was in."""

    walks: Any
    excursions: Excursions | None
    stage: Int[Array, " lanes"]
    left: Int[Array, " lanes"]
    quota: Int[Array, " lanes"]
    flaw: Int[Array, " lanes"]
    flawed: Int[Array, "variables lanes"]
    stream: draw.Stream
    sums: Sums


class _Plan(eqx.Module):
    """All that stays fixed.

    Attributes:
        fresh: One lane in the start state.
        other: Advances paths of another kind than walks, and their stream.
        first_launch: The first stage whose launches count.
        may_rest: Whether a deadlock is an ordinary end.
    """

    setup: Setup
    proposal: ClockProposal | None
    fresh: Any
    other: Any
    stretch: Int[Array, ""]
    warm_up: Float[Array, ""]
    first_launch: Int[Array, ""]
    may_rest: Bool[Array, ""]


def _scored(plan: _Plan, lanes: _Lanes, paths: Any, ended: Array) -> _Lanes:
    sums, here = lanes.sums, ended & (np.arange(STAGES, dtype=np.int32)[:, None] == lanes.stage)
    sums = sums._replace(
        gain=sums.gain + jnp.where(here, paths.gain, 0),
        transitions=sums.transitions + jnp.where(ended, paths.transitions, 0),
        all_hits=sums.all_hits + (ended & (paths.gain != 0)),
    )
    if isinstance(paths, Walks):
        sums = sums._replace(length=sums.length + jnp.where(here, paths.length, 0))
    if isinstance(paths, Excursions):
        own = np.arange(len(sums.hits), dtype=np.int32)[:, None] == paths.mode
        sums = sums._replace(hits=sums.hits + (own & ended & (paths.gain > 0)))
    stuck = (paths.end == End.INVALID) | ((paths.end == End.DEADLOCK) & ~plan.may_rest)
    flaw, flawed = draw.where(
        ended & stuck, (paths.end, paths.paths.state), (lanes.flaw, lanes.flawed)
    )
    return lanes._replace(sums=sums, flaw=flaw, flawed=flawed)


def _is_away(lanes: _Lanes) -> Array:
    return (
        jnp.zeros(len(lanes.left), bool) if lanes.excursions is None else lanes.excursions.end == 0
    )


def _renewed(plan: _Plan, lanes: _Lanes) -> _Lanes:
    """Score the walks that have ended, and begin their next stage or their lane's next walk."""
    walks, dynamics = lanes.walks, plan.setup.dynamics
    ended = (walks.end > 0) & (lanes.left > 0) & ~_is_away(lanes)
    lanes = _scored(plan, lanes, walks, ended)
    goes_on = ended & (plan.warm_up > 0) & (walks.end == End.TIME) & (lanes.stage < STAGES - 1)
    left = lanes.left - (ended & ~goes_on)
    restarts = ended & ~goes_on & (left > 0)
    stage = jnp.where(restarts, 0, lanes.stage + goes_on)

    stream, uniforms = draw.many(lanes.stream, dynamics.nothing + 1)
    events, paths = np.arange(dynamics.nothing, dtype=np.int32)[:, None], plan.fresh.paths
    delays = dynamics.laws.delay(events, -jnp.log(uniforms[1:]))
    paths = paths._replace(left=jnp.where(paths.left < 0, paths.left, delays))
    walks = draw.where(restarts, plan.fresh._replace(paths=paths), walks)
    if isinstance(walks, Walks):
        spent = walks._replace(end=0, gain=0, length=0, transitions=0)
        walks = draw.where(goes_on, spent, walks)
        # The ends are spread out, so that they keep in step with no period of the system.
        until = plan.warm_up * (stage + 1 + uniforms[0] / 2)
        begins = (restarts | goes_on) & (plan.warm_up > 0)
        walks = walks._replace(until=jnp.where(begins, until, walks.until))
    return level(lanes._replace(walks=walks, stage=stage, left=left, stream=stream))


def _steered(plan: _Plan, lanes: _Lanes, launches: Launches) -> _Lanes:
    """Begin the excursions that were launched, and run until three quarters of all are over."""
    dynamics, tables, proposal = plan.setup.dynamics, plan.setup.tables, plan.proposal
    assert tables is not None and proposal is not None
    leaves = (launches.flux > 0) & (lanes.stage >= plan.first_launch)
    before: Any = draw.where(leaves, excursion.start(launches, lanes.walks.owner), lanes.excursions)
    away = before.end == 0

    def step(carry: Any) -> Any:
        after, _, stream = excursion.step(dynamics, tables, proposal, *carry[1:])
        return carry[0] + 1, draw.where(carry[1].end == 0, after, carry[1]), stream

    _, after, stream = jax.lax.while_loop(
        lambda carry: (carry[0] < _LONGEST_ROUND) & (4 * (carry[1].end == 0).sum() > away.sum()),
        step,
        (0, before, lanes.stream),
    )
    lanes = lanes._replace(excursions=after, stream=stream)
    return _scored(plan, lanes, after, away & (after.end > 0))


def _round(plan: _Plan, lanes: _Lanes) -> _Lanes:
    lanes = _renewed(plan, lanes)
    if plan.other is not None:
        walks, stream = plan.other(lanes.walks, lanes.stream)
        return lanes._replace(
            walks=draw.where(lanes.walks.end == 0, walks, lanes.walks), stream=stream
        )
    away, end = _is_away(lanes), lanes.walks.end
    paused = lanes.walks._replace(end=jnp.where(away, np.int32(End.TIME), end))
    walks, launches, stream = walk.advance(plan.setup, paused, lanes.stream, plan.stretch)
    walks = walks._replace(end=jnp.where(away, end, walks.end))
    lanes = lanes._replace(walks=walks, stream=stream)
    return (
        lanes if lanes.excursions is None or launches is None else _steered(plan, lanes, launches)
    )


@compiled
def _advance(plan: _Plan, lanes: _Lanes, blocks: Int[Array, ""]) -> Call:
    def is_busy(lanes: _Lanes) -> Array:
        return (lanes.left > 0).any() & ~(lanes.flaw > 0).any()

    _, lanes = jax.lax.while_loop(
        lambda carry: (carry[0] < blocks) & is_busy(carry[1]),
        lambda carry: (carry[0] + 1, _round(plan, carry[1])),
        (jnp.zeros_like(blocks), lanes),
    )
    return Call(lanes, is_busy(lanes))


@compiled
def _spread(groups: _Lanes, quota: Array, count: int) -> _Lanes:
    """Each lane starts at the end of a replication that scored nothing, and does not count."""
    lanes = wide.spread(groups, quota, count)
    return lanes._replace(left=lanes.left + 1)


def finish(
    scheme: Scheme,
    runner: Runner,
    driver: Driver,
    count: int,
    *,
    proposal: ClockProposal | None = None,
    other: tuple[Callable[[Walks], Any], Any] | None = None,
) -> tuple[Sums, np.ndarray]:
    """Each group's sums, and its replications, of which there are `count` in all.

    Args:
        other: Paths to draw in place of walks: what makes them from fresh walks, and a pytree
            that advances them and their stream.
    """
    ask, walks = scheme.timing.setting.query.ask, runner.fresh(Limits.groups)
    fresh = other[0](walks) if other else walks
    none, zeros = np.zeros(Limits.groups, np.int32), np.zeros(Limits.groups)
    ended, excursions = none + np.int32(End.HOME), None
    if scheme.setup.launches:
        launches = Launches(walks.paths, none, none, zeros, zeros, zeros)
        excursions = excursion.start(launches, none)._replace(end=ended)
    scores, counts = np.zeros((STAGES, Limits.groups)), none.astype(np.int64)
    groups = _Lanes(
        *(fresh._replace(end=ended, gain=zeros), excursions, none, none, none, none),
        walks.paths.state,
        draw.new_stream(np.random.SeedSequence(runner.rng.integers(2**63, size=2)), Limits.groups),
        Sums(scores, scores, np.zeros((scheme.modes, Limits.groups), np.int64), counts, counts),
    )
    plan = _Plan(
        *(runner.on_device, proposal, select(fresh, slice(1)), other and other[1]),
        *(np.int32(scheme.stretch), np.float64(scheme.warm_up)),
        *(np.int32(bool(scheme.warm_up) and ask is Ask.LONG_RUN), np.bool_(ask is Ask.GAMMA)),
    )
    lanes = _spread(groups, driver.quota(count), driver.lanes)
    lanes = driver.run(functools.partial(_advance, to_device(plan)), lanes)
    found, flaw, state = to_host(wide.fold((lanes.sums, lanes.quota), lanes.flaw, lanes.flawed))
    runner.require_sound(flaw, state)
    return found
