"""Paths with sojourn times, from the start state to the horizon, many lanes at a time.

A step draws a sojourn and then an event, and weighs both against the true law. A reward takes
the likelihood ratio up to the end of its own sojourn (the running ratio) or that of the whole
path (the final one). A lane that finishes a path starts its next one at once.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrare.engine import draw
from jaxrare.engine.compiler import compiled
from jaxrare.engine.driver import BLOCK, Call, is_busy, level, repeat
from jaxrare.engine.dynamics import Dynamics
from jaxrare.engine.proposal import Context, is_vetted
from jaxrare.engine.timed_proposal import Stay, TimedProposal, misdescribes, time_left
from jaxrare.samplers.steered import Flaw

_BLOCK = 4  # steps between looks at whether any lane is still busy
_LAST_MOMENT = 2.0**-40  # of the horizon; forced paths that crowd into it play roulette


class Setup(eqx.Module):
    """All that stays fixed while paths are drawn.

    Attributes:
        instant: Score the rate of reward at the horizon, and not its integral.
    """

    dynamics: Dynamics
    proposal: TimedProposal
    horizon: Float[Array, ""]
    instant: bool = eqx.field(static=True)


class Lanes(NamedTuple):
    """The state of every lane between two steps.

    Attributes:
        event: Chosen and not yet applied; one past the last event to end the path, -1 for none.
        hit: Whether the path has had a reward since it was last in the start state.
        owed: Reward that waits for the final likelihood ratio.
        score: What the path has scored so far.
        total: What the lane's finished paths scored.
        left: The paths that the lane has yet to finish, out of its `quota`.
    """

    state: Int[Array, "variables lanes"]
    remaining: Float[Array, " lanes"]
    log_weight: Float[Array, " lanes"]
    event: Int[Array, " lanes"]
    hit: Bool[Array, " lanes"]
    memory: Any
    owed: Float[Array, " lanes"]
    score: Float[Array, " lanes"]
    total: Float[Array, " lanes"]
    hits: Int[Array, " lanes"]
    transitions: Int[Array, " lanes"]
    left: Int[Array, " lanes"]
    flaw: Int[Array, " lanes"]
    stream: draw.Stream
    quota: Int[Array, " lanes"]


def start(setup: Setup, quota: np.ndarray, seed: np.random.SeedSequence) -> Lanes:
    """Lanes that will each draw their `quota` of paths."""
    count = len(quota)
    zeros, none = np.zeros(count), np.zeros(count, np.int32)

    def spread(leaf: Any) -> np.ndarray:
        return np.repeat(np.asarray(leaf)[..., None], count, axis=-1)

    fields: Any = (
        *(spread(setup.dynamics.start), spread(setup.horizon), zeros, none - 1, none > 0),
        jax.tree.map(spread, setup.proposal.initial_memory()),
        *(zeros, zeros, zeros, none, none, quota.astype(np.int32), none),
        *(draw.new_stream(seed, count), quota.astype(np.int32)),
    )
    return Lanes(*fields)


def arrive(setup: Setup, lanes: Lanes) -> Lanes:
    """Apply each lane's chosen event, score what ends there, and refill."""
    dynamics, events = setup.dynamics, len(setup.dynamics.is_failure)
    moved = (lanes.event >= 0) & (lanes.event < events)
    state = dynamics.jump(lanes.state, lanes.event)
    over, score = (lanes.event == events) | (moved & dynamics.avoid(state)[0]), lanes.score
    if dynamics.stops_at_target:
        failed = moved & dynamics.target(state)[0]
        over, score = over | failed, jnp.where(failed, jnp.exp(lanes.log_weight), 0)
    fresh = jax.tree.map(lambda a: jnp.asarray(a)[..., None], setup.proposal.initial_memory())
    state = jnp.where(over, dynamics.start[:, None], state)
    return lanes._replace(
        state=state,
        remaining=jnp.where(over, setup.horizon, lanes.remaining),
        log_weight=jnp.where(over, 0, lanes.log_weight),
        hit=lanes.hit & (state != dynamics.start[:, None]).any(axis=0),
        memory=draw.where(over, fresh, lanes.memory),
        owed=jnp.where(over, 0, lanes.owed),
        score=jnp.where(over, 0, score),
        total=lanes.total + jnp.where(over, score, 0),
        hits=lanes.hits + (over & (score > 0)),
        transitions=lanes.transitions + moved,
        left=lanes.left - over,
    )


def context_of(setup: Setup, lanes: Any) -> Context:
    """What the proposal sees of each lane, or of each recorded step."""
    dynamics = setup.dynamics
    reward = dynamics.reward(lanes.state)[0] * (not dynamics.stops_at_target)
    return Context(
        dynamics=dynamics,
        homes=jnp.zeros((len(dynamics.start), 0), jnp.int32),  # no return ends a timed path
        discount=jnp.zeros(()),
        state=lanes.state,
        rates=dynamics.rates(lanes.state),
        reward=reward,
        hit=lanes.hit | (reward > 0),
        weight=jnp.exp(lanes.log_weight),
        mode=jnp.zeros_like(lanes.event),
        memory=lanes.memory,
        remaining_time=lanes.remaining,
    )


class Move(NamedTuple):
    """A sojourn as it was drawn and the event after it, with their log-density and chance."""

    delay: Float[Array, " lanes"]
    log_stay: Float[Array, " lanes"]
    event: Int[Array, " lanes"]
    chance: Float[Array, " lanes"]


def _timed(context: Context) -> Array:
    return context.dynamics.pace(context.state)[0] > 0


def lasts_out(context: Context, delay: Array) -> Array:
    return _timed(context) & ~(delay < time_left(context))


def until_jump(context: Context, delay: Array) -> Array:
    """The time that passes before the event is chosen; 0 where none is."""
    return jnp.where(_timed(context) & ~lasts_out(context, delay), delay, 0)


def log_stay(context: Context, stay: Stay) -> Array:
    inside = jnp.where(_timed(context), stay.log_density, 0)
    return jnp.where(lasts_out(context, stay.delay), stay.log_survival, inside)


def uniforms(lanes: Lanes, count: int) -> tuple[Lanes, Array]:
    stream, drawn = lanes.stream, []
    for _ in range(count):
        stream, uniform = draw.uniform(stream)
        drawn.append(uniform)
    return lanes._replace(stream=stream), jnp.stack(drawn)


def choose(
    setup: Setup, lanes: Lanes, events: Array, stop: Array, uniform: Array
) -> tuple[Array, Array]:
    """An event and its chance."""
    stop = jnp.where(lanes.remaining < _LAST_MOMENT * setup.horizon, events.sum(0) + stop, stop)
    return draw.choose(events, stop, uniform)[:2]


def checked(
    proposal: TimedProposal,
    lanes: Lanes,
    context: Context,
    stay: Stay,
    masses: tuple[Array, Array],
    uniform: Array,
) -> Lanes:
    """The lanes, with the flaws of the model and of a proposal that drew `stay` by `uniform`."""
    faults = {Flaw.INVALID_MODEL: context.dynamics.invalid(lanes.state)[0]}
    if not is_vetted(proposal):
        (events, stop), timed = masses, _timed(context)
        starved = ((context.rates > 0) & ~(events > 0)).any(axis=0)
        waits = timed & ((context.reward > 0) | (lanes.owed > 0))
        faults[Flaw.STARVED_TIMED_EVENT] = starved | ~jnp.isfinite(events.sum(axis=0) + stop)
        faults[Flaw.STARVED_SURVIVAL] = waits & ~(stay.log_survival > -jnp.inf)
        faults[Flaw.WRONG_SOJOURN] = timed & misdescribes(proposal, context, stay, uniform)
    flaw = lanes.flaw
    for kind, found in faults.items():
        flaw = jnp.where((lanes.left > 0) & (flaw == 0) & found, kind.value, flaw)
    return lanes._replace(flaw=flaw)


def depart(setup: Setup, lanes: Lanes) -> tuple[Lanes, Move]:
    """Draw each lane's sojourn and its next event."""
    proposal, context = setup.proposal, context_of(setup, lanes)
    lanes, drawn = uniforms(lanes, proposal._uniforms + 1)
    stay = proposal._stay(context, drawn[1:])
    masses = proposal._masses_after(context, until_jump(context, stay.delay))
    move = Move(stay.delay, log_stay(context, stay), *choose(setup, lanes, *masses, drawn[0]))
    lanes = checked(proposal, lanes, context, stay, masses, drawn[1])
    return settle(setup, lanes, context, move), move


def settle(setup: Setup, lanes: Lanes, context: Context, move: Move) -> Lanes:
    """Weigh a move at the context's rates, and score its sojourn."""
    proposal, rates, left, event = setup.proposal, context.rates, lanes.remaining, move.event
    total, lasts = rates.sum(axis=0), lasts_out(context, move.delay)
    delay = jnp.where(lasts, left, until_jump(context, move.delay))
    jumps = ~lasts & (event < len(rates))
    odds = draw.pick(rates, event) / (move.chance * jnp.where(_timed(context), 1, total))
    log_weight = lanes.log_weight - total * delay - move.log_stay
    log_weight += jnp.log(jnp.where(jumps, odds, 1))

    owed, score, busy = lanes.owed, lanes.score, (lanes.left > 0) & (lanes.flaw == 0)
    log_weight = jnp.where(busy, log_weight, 0)
    if not setup.dynamics.stops_at_target:
        earned = context.reward * (lasts if setup.instant else delay)
        if proposal._final_ratio():
            owed += earned
            earned = jnp.where(lasts, owed, 0)
        score += jnp.where(busy & (lasts | jumps) & (earned > 0), earned * jnp.exp(log_weight), 0)
    memory = lanes.memory
    if memory is not None:
        memory = draw.where(
            jumps, jax.vmap(proposal.remember, (context.lane_axes(), 0), -1)(context, event), memory
        )
    return lanes._replace(
        remaining=jnp.where(busy, left - delay, left),
        log_weight=log_weight,
        event=jnp.where(busy, jnp.where(jumps, event, len(rates)), -1),
        hit=context.hit,
        memory=memory,
        owed=owed,
        score=score,
    )


@compiled
def advance(setup: Setup, lanes: Lanes, blocks: Int[Array, ""]) -> Call:
    def step(lanes: Lanes) -> Lanes:
        return depart(setup, arrive(setup, lanes))[0]

    return repeat(step, is_busy, lanes, blocks * (BLOCK // _BLOCK), block=_BLOCK, prepare=level)
