"""Timed paths with every step kept, for tuning."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import compiled
from jaxrare.engine.driver import Call, is_busy
from jaxrare.engine.proposal import NEVER, Context, log_share, safe_log
from jaxrare.engine.timed_proposal import TimedProposal
from jaxrare.samplers import mixture
from jaxrare.samplers.mixture import Mixed, Mixture
from jaxrare.samplers.timed import step
from jaxrare.samplers.timed.forced import Forced
from jaxrare.samplers.timed.step import Lanes, Move, Setup

_BLOCK = 4  # steps between looks at whether any lane is still busy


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
    mixed: Mixed | None


class _Hastened(Forced):
    """The sojourns of the directed components: forced, until the path has had a reward."""

    _vetted = True

    def _wants(self, context: Context) -> Array:
        return ~context.hit


def _depart_mixed(setup: Setup, lanes: Lanes) -> tuple[Lanes, Context, Mixed]:
    mix: Any = setup.proposal
    context, log_ratios = mixture.own_context(step.context_of(setup, lanes))
    tuned = [mix.own, mix.start] if mix.start else [mix.own]
    laws = tuned + [_Hastened()] * (len(log_ratios) - len(tuned))
    lanes, drawn = step.uniforms(lanes._replace(memory=context.memory), mix.own._uniforms + 2)

    posterior, stays = mix.posterior(log_ratios), [law._stay(context, drawn[2:]) for law in laws]
    law = (jnp.cumsum(posterior, axis=0)[:-1] < drawn[1]).sum(axis=0, dtype=jnp.int32)
    delay = draw.pick(jnp.stack([stay.delay for stay in stays]), law)
    log_stays = jnp.stack([step.log_stay(context, law._weighed(context, delay)) for law in laws])
    log_stay = jax.nn.logsumexp(safe_log(posterior) + log_stays, axis=0)

    parts = [law._masses_after(context, step.until_jump(context, delay)) for law in tuned]
    chances = mixture.stacked(parts + (mix.directed.components(context) if mix.directed else []))
    blend = mixture.blended(posterior * jnp.exp(log_stays - log_stay), chances)
    move = Move(delay, log_stay, *step.choose(setup, lanes, *blend, drawn[0]))
    lanes = step.checked(mix.own, lanes, context, stays[0], parts[0], drawn[2])
    lanes = step.settle(dataclasses.replace(setup, proposal=mix.own), lanes, context, move)

    log_jumps = safe_log(mixture.chosen(chances, move.event))
    log_chances = log_stays + jnp.where(step.lasts_out(context, delay), 0, log_jumps)
    log_chance, steps = mixture.weigh(posterior, log_chances, lanes.event >= 0)
    lanes = lanes._replace(memory=(lanes.memory, log_ratios + steps))
    return lanes, context, Mixed(log_chance, steps[0], move)


def observe(setup: Setup, before: Lanes) -> tuple[Lanes, Steps]:
    """One step of every lane."""
    before, mixed = before._replace(total=jnp.zeros_like(before.total)), None
    if isinstance(setup.proposal, Mixture):
        chosen, context, mixed = _depart_mixed(setup, before)
        move, memory, log_weight = mixed.choice, context.memory, safe_log(context.weight)
    else:
        chosen, move = step.depart(setup, before)
        memory, log_weight = before.memory, before.log_weight
    after = step.arrive(setup, chosen)
    earned = after.total + after.score - before.score
    seen = (before.state, before.remaining, log_weight, chosen.event, before.hit, memory)
    return after, Steps(*seen, before.left, move.delay, earned, mixed)


@compiled
def watch(setup: Setup, lanes: Lanes, _: Any) -> Call:
    """One block of steps, which become the last axis but one."""
    lanes, steps = jax.lax.scan(lambda now, _: observe(setup, now), lanes, length=_BLOCK)
    return Call(lanes, is_busy(lanes), jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), steps))


def replay(setup: Setup, proposal: TimedProposal, steps: Steps) -> Float[Array, " steps"]:
    """The log-likelihood that `proposal` gives to recorded sojourns and events."""
    context = step.context_of(setup, steps)
    masses = proposal._masses_after(context, step.until_jump(context, steps.delay))
    jump = jnp.where(step.lasts_out(context, steps.delay), 0, log_share(*masses, steps.event))
    stay = step.log_stay(context, proposal._weighed(context, steps.delay))
    return jnp.where((stay > NEVER) & (jump > NEVER), stay + jump, NEVER)
