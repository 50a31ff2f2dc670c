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
from jaxrare.engine.driver import BLOCK, Call, repeat
from jaxrare.engine.dynamics import Dynamics
from jaxrare.engine.proposal import Context, is_vetted, log_share
from jaxrare.engine.timed_proposal import TimedProposal, misdescribes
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
        draw.new_stream(seed, count),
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


def context_of(setup: Setup, lanes: Lanes | Steps) -> Context:
    """What the proposal sees of each lane."""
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


def depart(setup: Setup, lanes: Lanes) -> tuple[Lanes, Float[Array, " lanes"]]:
    """Draw each lane's next event, and its sojourn, which is given too."""
    dynamics, proposal, context = setup.dynamics, setup.proposal, context_of(setup, lanes)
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
    stop = jnp.where(left < _LAST_MOMENT * setup.horizon, whole, stop)
    event, chance, _ = draw.choose(events, stop, uniforms[0])
    jumps = ~lasts & (event < len(rates))
    odds = draw.pick(rates, event) / (chance * jnp.where(timed, 1, total))
    log_weight = lanes.log_weight - total * delay - log_stay + jnp.log(jnp.where(jumps, odds, 1))

    owed, score, waits = lanes.owed, lanes.score, context.reward > 0
    busy = (lanes.left > 0) & (lanes.flaw == 0)
    if not dynamics.stops_at_target:
        earned = context.reward * (lasts if setup.instant else delay)
        if proposal._final_ratio():
            owed += earned
            earned, waits = jnp.where(lasts, owed, 0), owed > 0
        score += jnp.where(busy & (lasts | jumps) & (earned > 0), earned * jnp.exp(log_weight), 0)

    faults = {Flaw.INVALID_MODEL: dynamics.invalid(lanes.state)[0]}
    if not is_vetted(proposal):
        starved = ((rates > 0) & ~(events > 0)).any(axis=0) | ~jnp.isfinite(whole)
        faults[Flaw.STARVED_TIMED_EVENT] = starved
        faults[Flaw.STARVED_SURVIVAL] = timed & waits & ~(stay.log_survival > -jnp.inf)
        faults[Flaw.WRONG_SOJOURN] = timed & misdescribes(proposal, context, stay, uniforms[1])
    flaw = lanes.flaw
    for kind, found in faults.items():
        flaw = jnp.where(busy & (flaw == 0) & found, kind.value, flaw)
    memory = lanes.memory
    if memory is not None:
        memory = draw.where(
            jumps, jax.vmap(proposal.remember, (context.lane_axes(), 0), -1)(context, event), memory
        )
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
    return after, stay.delay


def is_busy(lanes: Lanes) -> Any:
    return (lanes.left > 0).any() & ~(lanes.flaw > 0).any()


@compiled
def advance(setup: Setup, lanes: Lanes, blocks: Int[Array, ""]) -> Call:
    def step(lanes: Lanes) -> Lanes:
        return depart(setup, arrive(setup, lanes))[0]

    return repeat(step, is_busy, lanes, blocks * (BLOCK // _BLOCK), block=_BLOCK)


class Steps(NamedTuple):
    """What `context_of` reads of a lane, and then the sojourn drawn there and what it earned."""

    state: Int[Array, "variables *steps"]
    remaining: Float[Array, "*steps"]
    log_weight: Float[Array, "*steps"]
    event: Int[Array, "*steps"]
    hit: Bool[Array, "*steps"]
    memory: Any
    left: Int[Array, "*steps"]
    delay: Float[Array, "*steps"]
    earned: Float[Array, "*steps"]


@compiled
def watch(setup: Setup, lanes: Lanes, _: Any) -> Call:
    """One block of steps, which become the last axis but one."""

    def step(before: Lanes, _: None) -> tuple[Lanes, Steps]:
        chosen, delay = depart(setup, before._replace(total=jnp.zeros_like(before.total)))
        after = arrive(setup, chosen)
        earned = after.total + after.score - before.score
        seen = (*before[:3], chosen.event, before.hit, before.memory, before.left, delay, earned)
        return after, Steps(*seen)

    lanes, steps = jax.lax.scan(step, lanes, length=_BLOCK)
    return Call(lanes, is_busy(lanes), jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), steps))


def replay(setup: Setup, proposal: TimedProposal, steps: Steps) -> Float[Array, " steps"]:
    """The log-likelihood that `proposal` gives to recorded sojourns and events."""
    context, timed = context_of(setup, steps), setup.dynamics.pace(steps.state)[0] > 0
    stay, lasts = proposal._weighed(context, steps.delay), timed & ~(steps.delay < steps.remaining)
    masses = proposal._masses_after(context, jnp.where(timed & ~lasts, steps.delay, 0))
    jumped = jnp.where(timed, stay.log_density, 0) + log_share(*masses, steps.event)
    return jnp.where(lasts, stay.log_survival, jumped)
