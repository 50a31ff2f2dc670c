"""The gradient of the second moment of time-free paths, by replaying them.

A path's score Y may come in parts. With Y_t the part earned from choice t onwards,

    grad E[Y²] = -E[ sum over t of (Y_t² - b) grad log q_t ]

for any b, since grad log q_t has mean zero. Taking b = E[Y²] makes the noise vanish as the
proposal nears zero variance; without it, descent spoils a good proposal.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrare.engine.compiler import compiled, to_host
from jaxrare.engine.proposal import Proposal
from jaxrare.samplers.cycles import recording
from jaxrare.samplers.cycles import step as cycles
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.estimator import Cancelled, CancelledError
from jaxrare.tuning.descent import Batch, Step, split

_REPLAYED = 2**19  # array elements in one replay
_MOST_NUMBERS = 2**26  # in the recorded steps of one batch, past which tuning ends


@compiled
def _slope(
    numbers: Any, rest: Any, course: cycles.Course, steps: recording.Steps, factors: Any
) -> Any:
    def weighted(numbers: Any) -> Any:
        return factors @ recording.replay(course, eqx.combine(numbers, rest), steps)

    return jax.grad(weighted)(numbers)


def draw_batch(
    estimator: Regenerative,
    proposal: Proposal,
    seed: np.random.SeedSequence,
    count: int,
    worth: np.ndarray,
    cancelled: Cancelled = lambda: False,
) -> Batch:
    """Draw `count` paths to their ends, and differentiate the log of their second moment.

    Args:
        worth: From `Regenerative.worth`: how much a path's gain moves the answer.
    """
    course = dataclasses.replace(estimator.course, proposal=proposal)
    lanes, blocks, held = estimator.start(seed, count), [], 0
    quota, width = np.asarray(lanes.left), len(course.anchors) + 8
    first = np.cumsum(quota) - quota  # the number of each lane's last path
    for reached, block in recording.record(course, lanes, worth):
        lanes = reached
        if cancelled():
            raise CancelledError
        step, lane = np.nonzero(block.steered & (block.event >= 0))
        kept = jax.tree.map(lambda a: a[..., step, lane], block)  # noqa: B023
        blocks.append(kept._replace(path=first[lane] + kept.path - 1))
        if (held := held + len(lane) * width) > _MOST_NUMBERS:
            raise CancelledError
    lanes = estimator.checked(lanes)
    steps = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *blocks)
    steps = jax.tree.map(lambda a: a[..., np.argsort(steps.path, kind="stable")], steps)

    scale = np.abs(steps.score).max(initial=0) or 1.0
    scores = np.bincount(steps.path, steps.score / scale, count)
    mean, square = scores.mean(), np.mean(scores**2)
    spread = scores.var(ddof=1) / mean**2 if mean else np.inf
    summary = Step(float(mean * scale), float(spread), float(lanes.sums.transitions.sum() / count))
    numbers, rest = split(proposal)
    gradient = jax.tree.map(np.zeros_like, numbers)
    if not square:
        return Batch(summary, gradient)
    # What is still to come at a step: the running sum at its path's end, less the sum before it.
    before = np.cumsum(steps.score / scale) - steps.score / scale
    to_come = np.cumsum(scores)[steps.path] - before
    factors = (1 - to_come**2 / square) / count

    size = max(2 ** int(np.log2(_REPLAYED / estimator.width)), 64)
    unsteered = dataclasses.replace(course, proposal=None)
    for start in range(0, len(factors), size):
        index = np.arange(start, start + size)
        part = jax.tree.map(lambda a: a.take(index, axis=-1, mode="clip"), steps)  # noqa: B023
        weights = np.where(index < len(factors), factors.take(index, mode="clip"), 0)
        slope = to_host(_slope(numbers, rest, unsteered, part, weights))
        gradient = jax.tree.map(np.add, gradient, slope)
    return Batch(summary, gradient)
