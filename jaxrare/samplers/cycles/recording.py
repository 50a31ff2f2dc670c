"""Padded paths with every step kept, for tuning and for inspection."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import compiled
from jaxrare.engine.driver import BLOCK, Call, is_busy
from jaxrare.engine.modes import Modes
from jaxrare.engine.proposal import Context, Proposal, log_share, masses, safe_log
from jaxrare.samplers import mixture
from jaxrare.samplers.cycles import detours, step
from jaxrare.samplers.cycles.lanes import Lanes, Setup
from jaxrare.samplers.mixture import Mixed, Mixture
from jaxrare.samplers.steered import Flaw


class Steps(NamedTuple):
    """Steps of paths. Every array has the steps and the lanes as its last axes.

    Attributes:
        event: The event chosen in `state`; the number of events for stopping; -1 on padding.
        steered: Whether the proposal chose it. The other steps follow the true rates.
        path: Which of its lane's paths the step belongs to, counting down to 1.
        launches: The step of a walk became its launch point, until a later one does.
        last: The excursion, or the whole path, ends with this step.
        score: What the choice earned, at once or on arrival.
        ratio: The likelihood ratio on arrival.
        reward, hit, weight, mode, memory: As the proposal saw them in its context.
        early: The score was collected whatever the choice.
        mixed: Where a `Mixture` drew the step.
    """

    state: Int[Array, "variables steps lanes"]
    event: Int[Array, "steps lanes"]
    steered: Bool[Array, "steps lanes"]
    path: Int[Array, "steps lanes"]
    launches: Bool[Array, "steps lanes"]
    last: Bool[Array, "steps lanes"]
    score: Float[Array, "steps lanes"]
    ratio: Float[Array, "steps lanes"]
    reward: Float[Array, "steps lanes"]
    hit: Bool[Array, "steps lanes"]
    weight: Float[Array, "steps lanes"]
    mode: Int[Array, "steps lanes"]
    memory: Any
    early: Bool[Array, "steps lanes"]
    mixed: Mixed | None


class Watched(NamedTuple):
    """Lanes, and where they make detours, the steps that their excursions have taken."""

    lanes: Lanes
    steps: Int[Array, " lanes"] | None


def _depart_mixed(setup: Setup, lanes: Lanes, context: Context) -> tuple[Lanes, Context, Mixed]:
    mix: Any = setup.proposal
    context, log_ratios = mixture.own_context(context)
    parts = [draw.once(masses(mix.own, context))]
    parts += [masses(mix.start, context)] if mix.start else []
    parts += mix.directed.components(context) if mix.directed else []
    # How a reward is collected hangs on the chance of stopping, so from there on all must agree.
    chances = mixture.stacked(parts)
    chances, posterior = jnp.where(context.hit, chances[:1], chances), mix.posterior(log_ratios)
    starved = lanes.steered & (lanes.left > 0) & step.starves(mix.own, context, *parts[0])
    flaw = jnp.where(starved & (lanes.flaw == 0), Flaw.STARVED_EVENT.value, lanes.flaw)
    lanes, choice = step.decide(
        dataclasses.replace(setup, proposal=mix.own),
        lanes._replace(memory=context.memory, flaw=flaw),
        context,
        mixture.blended(posterior, chances),
    )
    log_chances = safe_log(mixture.chosen(chances, choice.index))
    drawn, steps = mixture.weigh(posterior, log_chances, lanes.steered & (lanes.event >= 0))
    lanes = lanes._replace(memory=(lanes.memory, log_ratios + steps))
    return lanes, context, Mixed(drawn, steps[0], choice)


def observe(
    setup: Setup, modes: Modes | None, worth: Inexact[Array, "nodes #lanes"], now: Watched
) -> tuple[Watched, Steps]:
    """One step of every lane. Detours launch by `modes`.

    Args:
        worth: What a unit of gain at each Laplace node is worth, as the real part of a product.
    """
    lanes, steps = now
    before = lanes._replace(sums=lanes.sums._replace(gain=jnp.zeros_like(lanes.sums.gain)))
    context, mixed = step.context_of(setup, before), None

    def depart(own: Lanes) -> Lanes:
        nonlocal context, mixed
        if isinstance(setup.proposal, Mixture):
            own, context, mixed = _depart_mixed(setup, own, context)
            return own
        if steps is None:
            return step.depart(setup, own, context)
        return detours.depart(setup, modes, own, context, steps)

    chosen, launches = step.noting_launch(before, depart)
    after = step.arrive(setup, chosen)
    last = (after.left < before.left) | (before.steered & ~after.steered)
    score = (after.sums.gain * worth).real.sum(axis=0)
    early = (chosen.event < len(context.rates)) & (not setup.dynamics.stops_at_target)
    seen = Steps(
        *(context.state, chosen.event, before.steered, before.left, launches, last, score),
        *(chosen.now.weight, context.reward, context.hit, context.weight, context.mode),
        *(context.memory, early, mixed),
    )
    return Watched(after, None if steps is None else detours.count(steps, before, after)), seen


@compiled
def watch(
    setup: Setup, modes: Modes | None, worth: Inexact[Array, "nodes #lanes"], now: Watched, _: Any
) -> Call:
    """One block of steps."""
    now, steps = jax.lax.scan(lambda now, _: observe(setup, modes, worth, now), now, length=BLOCK)
    return Call(now, is_busy(now.lanes), jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), steps))


def context_of(setup: Setup, steps: Steps) -> Context:
    """What the proposal saw at recorded steps, flattened to one axis."""
    seen = {name: getattr(steps, name) for name in ("reward", "hit", "weight", "mode", "memory")}
    return Context(
        dynamics=setup.dynamics,
        homes=setup.anchors,
        discount=setup.nodes[0, 0].real,
        state=steps.state,
        rates=setup.dynamics.rates(steps.state).astype(jnp.float64),
        **seen,
    )


def replay(setup: Setup, proposal: Proposal, steps: Steps) -> Float[Array, " steps"]:
    """The log-probability that `proposal` gives to recorded choices."""
    return log_share(*masses(proposal, context_of(setup, steps)), steps.event)


@compiled
def chances(setup: Setup, lanes: Lanes) -> Float[Array, "events lanes"]:
    """The chance that the proposal gives to each event."""
    assert setup.proposal is not None
    events, stop = masses(setup.proposal, step.context_of(setup, lanes))
    total = events.astype(np.float64).sum(axis=0) + stop
    return events / (total + (total == 0))
