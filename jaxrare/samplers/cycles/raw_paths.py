"""The steps of a regenerative estimator's paths, path by path, and the chances of its choices."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxrare.engine.compiler import compiled
from jaxrare.engine.proposal import Proposal, masses
from jaxrare.errors import TooLargeError
from jaxrare.samplers.cycles import recording
from jaxrare.samplers.cycles import step as cycles
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.estimator import Cancelled, CancelledError

MOST_NUMBERS = 2**27
_REPLAYED = 1024  # steps at a time


def scoring_steps(
    estimator: Regenerative,
    proposal: Proposal | None,
    seed: np.random.SeedSequence,
    count: int,
    worth: np.ndarray,
    cancelled: Cancelled,
) -> recording.Steps:
    """The steps that `proposal` chose, or all without one, on one axis. `path` counts from 0.

    Raises:
        TooLargeError: The paths are too long to hold.
    """
    course = dataclasses.replace(estimator.course, proposal=proposal)
    first, blocks, held = estimator.start(seed, count), [], 0
    last = np.cumsum(first.left)
    for lanes, block in recording.record(course, first, worth):
        estimator.checked(lanes)
        if cancelled():
            raise CancelledError
        step, lane = np.nonzero((block.steered | (proposal is None)) & (block.event >= 0))
        kept = jax.tree.map(lambda a: a[..., step, lane], block)  # noqa: B023
        blocks.append(kept._replace(path=last[lane] - kept.path))
        if (held := held + len(lane) * (len(kept.state) + 8)) > MOST_NUMBERS:
            raise too_long(count)
    steps = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *blocks)
    order = np.argsort(steps.path, kind="stable")
    return jax.tree.map(lambda a: a[..., order], steps)


_replay = compiled(recording.replay)


def log_chances(estimator: Regenerative, steps: recording.Steps) -> np.ndarray:
    """The log-probability that the estimator's proposal gives to each recorded choice."""
    assert estimator.proposal is not None
    parts = []
    for first in range(0, len(steps.event), _REPLAYED):
        index = np.arange(first, first + _REPLAYED)
        part = jax.tree.map(lambda a: a.take(index, axis=-1, mode="clip"), steps)  # noqa: B023
        parts.append(np.asarray(_replay(estimator.course, estimator.proposal, part)))
    return np.concatenate(parts)[: len(steps.event)]


def too_long(count: int) -> TooLargeError:
    return TooLargeError(
        f"{count:,} whole paths take more than {MOST_NUMBERS:,} numbers",
        hint="Ask for fewer paths.",
    )


@compiled
def _chances(course: cycles.Course, lanes: cycles.Lanes) -> Any:
    assert course.proposal is not None
    events, stop = masses(course.proposal, cycles.context_of(course, lanes))
    events = events.astype(np.float64)
    total = events.sum(axis=0) + stop
    return events / (total + (total == 0))


def state_log_chances(estimator: Regenerative, states: np.ndarray) -> np.ndarray:
    """Each event's log-probability in each state; NaN if the proposal reads the path's weight."""
    parts = []
    for first in range(0, states.shape[1], _REPLAYED):
        part = states.take(np.arange(first, first + _REPLAYED), axis=1, mode="clip")
        if estimator.proposal is None:
            rates = estimator.setting.chain.rates(part)
            parts.append(rates / np.maximum(rates.sum(axis=0), 1e-300))
            continue
        lanes = cycles.start(estimator.course, part, np.ones(_REPLAYED), np.random.SeedSequence(0))
        lanes = lanes._replace(now=lanes.now._replace(weight=lanes.now.weight * np.nan))
        parts.append(np.asarray(_chances(estimator.course, lanes)))
    with np.errstate(divide="ignore"):
        return np.log(np.hstack(parts)[:, : states.shape[1]])
