"""Tunes a timed proposal on the second moment of its score.

With Y the part of a path's score that comes after a decision, the gradient of E[score²] is
-E[sum over decisions of (Y² - b) grad log q], for any constant b. A batch is drawn once to learn
each path's score, and again from the same seed to sum that, so no path is stored or cut.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrare.engine.compiler import compiled
from jaxrare.engine.proposal import Proposal
from jaxrare.samplers.estimator import Cancelled
from jaxrare.samplers.timed import step as timed
from jaxrare.samplers.timed.estimator import Timed
from jaxrare.tuning.descent import Batch, Step, Tuned, default_optimizer, descend, split

STEPS = 120
_LEARNING_RATE = 0.3
_WORK_PER_BATCH = 2**18
_AS_GOOD = 1.25  # times the least variance of any stretch of the descent


@compiled
def _replay(
    mission: timed.Mission,
    rest: Any,
    numbers: Any,
    carry: tuple[timed.Lanes, Any],
    scores: Float[Array, " lanes"],
    size: Float[Array, ""],
    blocks: Int[Array, ""],
) -> tuple[timed.Lanes, Any]:
    """Add to the gradient of log E[score²]; `size` is the root mean square of `scores`."""

    def step(carry: tuple[timed.Lanes, Any]) -> tuple[timed.Lanes, Any]:
        lanes = timed.arrive(mission, carry[0])

        def objective(numbers: Any) -> tuple[Array, timed.Lanes]:
            tried = dataclasses.replace(mission, proposal=eqx.combine(numbers, rest))
            after, log_chance = timed.depart(tried, lanes)
            return ((1 - ((scores - lanes.score) / size) ** 2) * log_chance).mean(), after

        slope, after = jax.grad(objective, has_aux=True)(numbers)
        return after, jax.tree.map(lambda a, b: a + b, carry[1], slope)

    return timed.repeat(step, carry, blocks)


def batch(
    estimator: Timed, proposal: Any, seed: np.random.SeedSequence, count: int, cancelled: Cancelled
) -> Batch:
    """The statistics and the gradient from `count` fresh paths."""
    mission = dataclasses.replace(estimator.mission, proposal=proposal)
    numbers, rest = split(proposal)
    fresh = (timed.start(mission, np.ones(count), seed), jax.tree.map(np.zeros_like, numbers))

    def replay(scores: Any, size: Any) -> Any:
        return estimator.finish(
            lambda carry, blocks: _replay(mission, rest, numbers, carry, scores, size, blocks),
            fresh,
            cancelled,
        )

    lanes, _ = replay(np.zeros(count), 1.0)
    value, transitions = float(lanes.total.mean()), max(float(lanes.transitions.mean()), 1)
    if not value:
        return Batch(Step(0.0, math.inf, transitions), fresh[1])
    variance = float((lanes.total / value).var())
    _, gradient = replay(lanes.total, value * math.sqrt(1 + variance))
    return Batch(Step(value, variance, transitions), gradient)


def tune(
    estimator: Timed,
    seeds: Callable[[int], np.random.SeedSequence],
    *,
    steps: int,
    optimizer: Any,
    paths: int | None,
    cancelled: Cancelled,
) -> Tuned:
    """Descend from the estimator's proposal, and average the last steps if they are as good."""
    count = paths or int(
        np.clip(2 ** round(math.log2(_WORK_PER_BATCH / estimator.width)), 256, None)
    )
    tried: list[Proposal] = []

    def draw(proposal: Proposal, number: int) -> Batch:
        tried.append(proposal)
        return batch(estimator, proposal, seeds(number), count, cancelled)

    optimizer = optimizer or default_optimizer(steps, _LEARNING_RATE)
    tuned = descend(estimator.proposal, draw, steps=steps, optimizer=optimizer, cancelled=cancelled)
    stretch = steps // 4
    if len(tuned.history) < steps or stretch < 8:
        return tuned
    # Near a flat optimum, the noise in one batch's variance is no guide to the best step.
    variances = np.array([step.relative_variance for step in tuned.history[-4 * stretch :]])
    typical = np.median(variances.reshape(4, stretch), axis=1)
    if not typical[-1] < _AS_GOOD * typical.min():
        return tuned
    numbers = [split(proposal)[0] for proposal in tried[-stretch:]]
    mean = jax.tree.map(lambda *leaves: np.asarray(np.mean(leaves, axis=0)), *numbers)
    return dataclasses.replace(tuned, proposal=eqx.combine(mean, split(tried[-1])[1]))
