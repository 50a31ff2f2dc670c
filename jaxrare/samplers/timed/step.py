"""Paths with sojourn times, from the start state to the horizon, many lanes at a time.

A step draws a sojourn and then an event, and weighs both against the true law. A reward takes
the likelihood ratio up to the end of its own sojourn (the running ratio) or that of the whole
path (the final one). A lane that finishes a path starts its next one at once.
"""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrare.engine import draw
from jaxrare.engine.compiler import compiled
from jaxrare.engine.dynamics import Dynamics
from jaxrare.engine.proposal import Context, is_vetted
from jaxrare.engine.timed_proposal import TimedProposal, misdescribes

BLOCK = 4  # steps between looks at whether any lane is still busy
_LAST_MOMENT = 2.0**-40  # of the horizon; forced paths that crowd into it play roulette


class Flaw(enum.IntEnum):
    """Why a lane gave up."""

    NONE = 0
    INVALID_MODEL = 1
    STARVED_EVENT = 2
    STARVED_SURVIVAL = 3
    WRONG_SOJOURN = 4


class Mission(eqx.Module):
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
        left: The paths that the lane has yet to finish.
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


def start(mission: Mission, quota: np.ndarray, seed: np.random.SeedSequence) -> Lanes:
    """Lanes that will each draw their `quota` of paths."""
    count = len(quota)
    zeros, none = np.zeros(count), np.zeros(count, np.int32)

    def spread(leaf: Any) -> np.ndarray:
        return np.repeat(np.asarray(leaf)[..., None], count, axis=-1)

    fields: Any = (
        *(spread(mission.dynamics.start), spread(mission.horizon), zeros, none - 1, none > 0),
        jax.tree.map(spread, mission.proposal.initial_memory()),
        *(zeros, zeros, zeros, none, none, quota.astype(np.int32), none),
        draw.new_stream(seed, count),
    )
    return Lanes(*fields)


def _where(mask: Array, then: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b).astype(b.dtype), then, otherwise)


def arrive(mission: Mission, lanes: Lanes) -> Lanes:
    """Apply each lane's chosen event, score what ends there, and refill."""
    dynamics, events = mission.dynamics, len(mission.dynamics.is_failure)
    moved = (lanes.event >= 0) & (lanes.event < events)
    state = dynamics.jump(lanes.state, lanes.event)
    over, score = (lanes.event == events) | (moved & dynamics.avoid(state)[0]), lanes.score
    if dynamics.stops_at_target:
        failed = moved & dynamics.target(state)[0]
        over, score = over | failed, jnp.where(failed, jnp.exp(lanes.log_weight), 0)
    fresh = jax.tree.map(lambda a: jnp.asarray(a)[..., None], mission.proposal.initial_memory())
    state = jnp.where(over, dynamics.start[:, None], state)
    return lanes._replace(
        state=state,
        remaining=jnp.where(over, mission.horizon, lanes.remaining),
        log_weight=jnp.where(over, 0, lanes.log_weight),
        hit=lanes.hit & (state != dynamics.start[:, None]).any(axis=0),
        memory=_where(over, fresh, lanes.memory),
        owed=jnp.where(over, 0, lanes.owed),
        score=jnp.where(over, 0, score),
        total=lanes.total + jnp.where(over, score, 0),
        hits=lanes.hits + (over & (score > 0)),
        transitions=lanes.transitions + moved,
        left=lanes.left - over,
    )


def context_of(mission: Mission, lanes: Lanes) -> Context:
    """What the proposal sees of each lane."""
    dynamics = mission.dynamics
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


def depart(mission: Mission, lanes: Lanes) -> tuple[Lanes, Float[Array, " lanes"]]:
    """Draw each lane's sojourn and next event. Also gives their log-likelihood, for tuning."""
    dynamics, proposal, context = mission.dynamics, mission.proposal, context_of(mission, lanes)
    rates, left, stream = context.rates, lanes.remaining, lanes.stream
    total, timed = rates.sum(axis=0), dynamics.pace(lanes.state)[0] > 0
    uniforms = []
    for _ in range(proposal._uniforms + 1):
        stream, uniform = draw.uniform(stream)
        uniforms.append(uniform)

    stay = proposal._stay(context, jnp.stack(uniforms[1:]))
    lasts = timed & ~(stay.delay < left)
    delay = jnp.where(lasts, left, jnp.where(timed, stay.delay, 0))
    log_stay = jnp.where(lasts, stay.log_survival, jnp.where(timed, stay.log_density, 0))

    events, stop = proposal._masses_after(context, jnp.where(lasts, 0, delay))
    whole = events.sum(axis=0) + stop
    stop = jnp.where(left < _LAST_MOMENT * mission.horizon, whole, stop)
    event, chance, _ = draw.choose(*jax.lax.stop_gradient((events, stop)), uniforms[0])
    jumps = ~lasts & (event < len(rates))
    odds = draw.pick(rates, event) / (chance * jnp.where(timed, 1, total))
    log_weight = lanes.log_weight - total * delay - log_stay + jnp.log(jnp.where(jumps, odds, 1))

    owed, score, waits = lanes.owed, lanes.score, context.reward > 0
    busy = (lanes.left > 0) & (lanes.flaw == 0)
    if not dynamics.stops_at_target:
        earned = context.reward * (lasts if mission.instant else delay)
        if proposal._final_ratio():
            owed += earned
            earned, waits = jnp.where(lasts, owed, 0), owed > 0
        score += jnp.where(busy & (lasts | jumps) & (earned > 0), earned * jnp.exp(log_weight), 0)

    faults = {Flaw.INVALID_MODEL: dynamics.invalid(lanes.state)[0]}
    if not is_vetted(proposal):
        starved = ((rates > 0) & ~(events > 0)).any(axis=0) | ~jnp.isfinite(whole)
        faults[Flaw.STARVED_EVENT] = starved
        faults[Flaw.STARVED_SURVIVAL] = timed & waits & ~(stay.log_survival > -jnp.inf)
        faults[Flaw.WRONG_SOJOURN] = timed & misdescribes(proposal, context, stay, uniforms[1])
    flaw = lanes.flaw
    for kind, found in faults.items():
        flaw = jnp.where(busy & (flaw == 0) & found, kind.value, flaw)
    memory = lanes.memory
    if memory is not None:
        memory = _where(
            jumps, jax.vmap(proposal.remember, (context.lane_axes(), 0), -1)(context, event), memory
        )
    chosen = jnp.where(jumps, draw.pick(events, event), stop)
    counts = ~lasts & (chosen > 0)
    log_event = jnp.log(jnp.where(counts, chosen, 1) / jnp.where(counts, whole, 1))
    after = lanes._replace(
        remaining=jnp.where(busy, left - delay, left),
        log_weight=jnp.where(busy, log_weight, 0),
        event=jnp.where(busy & (flaw == 0), jnp.where(jumps, event, len(rates)), -1),
        hit=context.hit,
        memory=memory,
        owed=owed,
        score=score,
        flaw=flaw,
        stream=stream,
    )
    return after, jnp.where(busy, log_stay + log_event, 0)


def is_busy(lanes: Lanes) -> Any:
    return (lanes.left > 0).any() & ~(lanes.flaw > 0).any()


def repeat(step: Any, carry: Any, blocks: Int[Array, ""]) -> Any:
    """Apply `step` to (lanes, anything) until no lane is busy, or for `blocks` blocks."""

    def block(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return state[0] + 1, jax.lax.fori_loop(0, BLOCK, lambda _, inner: step(inner), state[1])

    def more(state: tuple[Array, Any]) -> Array:
        return (state[0] < blocks) & is_busy(state[1][0])

    return jax.lax.while_loop(more, block, (jnp.zeros_like(blocks), carry))[1]


@compiled
def advance(mission: Mission, lanes: Lanes, blocks: Int[Array, ""]) -> tuple[Lanes, None]:
    """Run until every lane has drawn its paths, or for `blocks` blocks. No path is ever cut."""

    def step(carry: tuple[Lanes, None]) -> tuple[Lanes, None]:
        return depart(mission, arrive(mission, carry[0]))[0], None

    return repeat(step, (lanes, None), blocks)
