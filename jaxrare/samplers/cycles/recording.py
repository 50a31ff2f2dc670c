"""Padded paths with every step kept, for tuning and for inspection."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import compiled, to_host
from jaxrare.engine.proposal import Context, Proposal, masses
from jaxrare.samplers.cycles import step as cycles


class Steps(NamedTuple):
    """Steps of paths. Every array has the steps and the lanes as its last axes.

    Attributes:
        event: The event chosen in `state`; the number of events for stopping; -1 on padding.
        steered: Whether the proposal chose it. The other steps follow the true rates.
        path: Which of its lane's paths the step belongs to, counting down to 1.
        score: What the choice earned, at once or on arrival.
        reward, hit, weight, mode, memory: As the proposal saw them in its context.
    """

    state: Int[Array, "variables steps lanes"]
    event: Int[Array, "steps lanes"]
    steered: Bool[Array, "steps lanes"]
    path: Int[Array, "steps lanes"]
    score: Float[Array, "steps lanes"]
    reward: Float[Array, "steps lanes"]
    hit: Bool[Array, "steps lanes"]
    weight: Float[Array, "steps lanes"]
    mode: Int[Array, "steps lanes"]
    memory: Any


@compiled
def _block(
    course: cycles.Course, lanes: cycles.Lanes, worth: Inexact[Array, "nodes 1"]
) -> tuple[cycles.Lanes, Steps]:
    def step(lanes: cycles.Lanes, _: None) -> tuple[cycles.Lanes, Steps]:
        before = lanes._replace(sums=lanes.sums._replace(gain=jnp.zeros_like(lanes.sums.gain)))
        context = cycles.context_of(course, before)
        chosen = cycles.depart(course, before, context)
        after = cycles.arrive(course, chosen)
        score = (after.sums.gain * worth).real.sum(axis=0)
        seen = (context.reward, context.hit, context.weight, context.mode, context.memory)
        after = after._replace(sums=after.sums._replace(gain=after.sums.gain + lanes.sums.gain))
        return after, Steps(context.state, chosen.event, lanes.steered, lanes.left, score, *seen)

    lanes, steps = jax.lax.scan(step, lanes, length=cycles.BLOCK)
    return lanes, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), steps)


def record(
    course: cycles.Course, lanes: cycles.Lanes, worth: np.ndarray
) -> Iterator[tuple[cycles.Lanes, Steps]]:
    """Block after block of steps, until every path has ended. None is cut.

    Args:
        worth: What a unit of gain at each Laplace node is worth, as the real part of a product.
    """
    while cycles.is_busy(lanes):
        lanes, steps = to_host(_block(course, lanes, worth))
        yield lanes, steps


def replay(course: cycles.Course, proposal: Proposal, steps: Steps) -> Float[Array, " steps"]:
    """The log-probability that `proposal` gives to recorded choices, flattened to one axis."""
    seen = {name: getattr(steps, name) for name in ("reward", "hit", "weight", "mode", "memory")}
    context = Context(
        dynamics=course.dynamics,
        homes=course.anchors,
        discount=course.nodes[0, 0].real,
        state=steps.state,
        rates=course.dynamics.rates(steps.state).astype(jnp.float64),
        **seen,
    )
    events, stop = masses(proposal, context)
    chosen = jnp.where(steps.event < len(events), draw.pick(events, steps.event), stop)
    # A choice that was forced, for want of any mass, has no slope.
    total = jnp.where(chosen > 0, events.sum(axis=0) + stop, 1)
    return jnp.log(jnp.where(chosen > 0, chosen, 1)) - jnp.log(total)
