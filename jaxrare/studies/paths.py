"""Whole paths and their weights, as arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.methods import registry
from jaxrare.methods.method import Method
from jaxrare.model.measures import Measure, Property
from jaxrare.model.model import Model
from jaxrare.run.tuner import without_result
from jaxrare.samplers.job import Job, new_job

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Paths:
    """Independent cycles from the start state, padded to the longest. None is cut.

    Attributes:
        states: Of shape (paths, steps + 1, variables). A path's last state fills its padding.
        events: Of shape (paths, steps): indices into `event_names`, and -1 on padding.
        weights: Of shape (paths, steps + 1): the likelihood ratio on arriving in each state.
        lengths: The jumps of each path.
        scores: What each path adds to the estimate. Their mean is `gamma`, for that measure and
            for the MTTF; for unavailability, it is the down time in a cycle.
    """

    states: np.ndarray
    events: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray
    scores: np.ndarray
    variable_names: tuple[str, ...]
    event_names: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Paths: {len(self.scores)} of up to {self.events.shape[1]} jumps>"


def sample_paths(
    model: Model,
    measure: Measure | Property,
    *,
    method: str | Proposal = "bfb",
    paths: int = 1000,
    max_seconds: float = 60.0,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
) -> Paths:
    """Draw the time-free cycles that a method scores, and keep every step.

    Raises:
        UnsupportedError: The measure has a horizon, the start state does not recur, or the method
            branches or draws times.
        TooLargeError: The paths would take more than about a gigabyte.

    Example:
        >>> import jaxrare as rare
        >>> model = rare.load("nakayama_example1.prism", constants={"eps": 0.01})
        >>> drawn = sample_paths(model, rare.Gamma(), paths=4096)
        >>> drawn.states.shape, round(float(drawn.scores.mean()), 3)
        ((4096, 3, 2), 0.005)
    """
    job = new_job(model, measure, paths=paths, max_seconds=max_seconds, seed=seed, prunes=False)
    if job.query.time is not None or model.has_clocks:
        raise UnsupportedError("raw paths need exponential delays, and a measure with no horizon")
    chosen = registry.choose(method, job, options or {})
    return without_result(job, lambda: _drawn(job, chosen, int(paths)), "every path had ended")


def _drawn(job: Job, method: Method, count: int) -> Paths:
    from jaxrare.samplers.cycles.regenerative import Regenerative
    from jaxrare.samplers.steered import MOST_NUMBERS, too_long

    estimator = registry.build(method, job)
    if not isinstance(estimator, Regenerative):
        raise UnsupportedError(f"the method '{method.name}' does not draw single time-free paths")
    if estimator.window or estimator.anchors > 1:
        raise UnsupportedError("raw paths need a system that keeps returning to its start")
    # With one excursion for a whole walk, the walk up to its launch and the excursion are one path.
    setup = dataclasses.replace(estimator.setup, stretch=np.int32(2**30))
    found = estimator.record(setup, job.chunk_seed(0), count, np.ones((1, 1)), walks=True)
    (steps, path, _), chain = found.decisions, estimator.setting.chain
    number, launch = np.arange(len(path)), np.full(count, len(path))
    launch[path[steps.launches]] = number[steps.launches]  # the last one stands
    kept = (steps.steered | (number < launch[path])) & (steps.event < len(chain.events))
    state, event, ratio, path = (
        steps.state[:, kept],
        steps.event[kept],
        steps.ratio[kept],
        path[kept],
    )
    lengths = np.bincount(path, minlength=count)
    longest, first = int(lengths.max()), np.cumsum(lengths) - lengths
    if count * (longest + 1) * (len(chain.start) + 3) > MOST_NUMBERS:
        raise too_long(count)
    events = np.full((count, longest), -1, np.int32)
    events[path, np.arange(len(path)) - first[path]] = event
    # Entry 0 is the start, and entry i + 1 is where jump i led.
    position = np.minimum(np.arange(longest + 1), lengths[:, None])
    entry = np.where(position > 0, first[:, None] + position, 0)
    return Paths(
        states=np.hstack([chain.start[:, None], chain.successors(state, event)]).T[entry],
        events=events,
        weights=np.append(1.0, ratio)[entry],
        lengths=lengths,
        scores=found.scores,
        variable_names=tuple(chain.model.rows),
        event_names=tuple(event.name for event in chain.events),
    )
