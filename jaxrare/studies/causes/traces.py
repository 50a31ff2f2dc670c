"""Steps of paths with their scores, for telling how the paths failed."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxrare.engine import draw
from jaxrare.engine.compiler import compiled
from jaxrare.engine.modes import Modes
from jaxrare.samplers.cycles import detours
from jaxrare.samplers.cycles import step as cycles


class Seen(NamedTuple):
    """A block of steps.

    Attributes:
        event: The event chosen in `state`; the number of events for stopping; -1 for none.
        counts: The step is on a path that can score: an excursion, or a walk where none leave.
        last: That path ends with this step.
        score: What the step earned, in `state` or on arrival.
    """

    state: Int[Array, "steps variables lanes"]
    event: Int[Array, "steps lanes"]
    counts: Bool[Array, "steps lanes"]
    last: Bool[Array, "steps lanes"]
    score: Float[Array, "steps lanes"]


class Watched(NamedTuple):
    """Lanes, and the steps that their excursions have taken."""

    lanes: cycles.Lanes
    steps: Int[Array, " lanes"]


@compiled
def watch(
    course: cycles.Course,
    modes: Modes | None,
    worth: Inexact[Array, "nodes lanes"],
    watched: Watched,
) -> tuple[Watched, Seen]:
    """One block of steps, with detours. `worth` is what a unit of gain at each node is worth."""

    def step(watched: Watched, _: None) -> tuple[Watched, Seen]:
        lanes, steps = watched
        before = lanes._replace(sums=lanes.sums._replace(gain=jnp.zeros_like(lanes.sums.gain)))
        context = cycles.context_of(course, before)
        chosen = draw.once(detours.depart(course, modes, before, context, steps))
        after = cycles.arrive(course, chosen)
        counts = (chosen.event >= 0) & (before.steered | (course.proposal is None))
        last = (after.left < before.left) | (before.steered & ~after.steered)
        score = (after.sums.gain * worth).real.sum(axis=0)
        seen = Seen(context.state, chosen.event, counts, last, score)
        return Watched(after, detours.count(steps, before, after)), seen

    return jax.lax.scan(step, watched, length=cycles.BLOCK)
