"""Whole paths and their weights, as arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare import api
from jaxrare.errors import UnsupportedError
from jaxrare.model.measures import Measure, Property
from jaxrare.model.model import Model
from jaxrare.run import answer
from jaxrare.samplers.estimator import CancelledError, NoPromiseError
from jaxrare.structure import safety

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
    from jaxrare.samplers.cycles import raw_paths
    from jaxrare.samplers.cycles.regenerative import Regenerative

    job = api.new_job(model, measure, paths=paths, max_seconds=max_seconds, seed=seed)
    safety.check_model(job.query.model or model)
    if job.query.time is not None or model.has_clocks:
        raise UnsupportedError("raw paths need exponential delays, and a measure with no horizon")
    name, build = answer.builder(job, method, options or {})
    count = int(paths)
    try:
        estimator = build()
        if not isinstance(estimator, Regenerative):
            raise UnsupportedError(f"the method '{name}' does not draw single time-free paths")
        if estimator.window or estimator.anchors > 1:
            raise UnsupportedError("raw paths need a system that keeps returning to its start")
        steps = raw_paths.scoring_steps(
            estimator, estimator.proposal, job.chunk_seed(0), count, np.ones((1, 1)), job.cancelled
        )
    except NoPromiseError as reason:
        raise UnsupportedError(reason.advice) from None
    except CancelledError:
        raise UnsupportedError(
            "the time ran out before every path had ended", hint="Allow more time."
        ) from None
    return _padded(estimator, steps, count)


def _padded(estimator: Any, steps: Any, count: int) -> Paths:
    from jaxrare.samplers.cycles.raw_paths import MOST_NUMBERS, too_long

    chain = estimator.setting.chain
    jumps = np.flatnonzero(steps.event < len(chain.events))  # the others are choices to stop
    path, lengths = steps.path[jumps], np.bincount(steps.path[jumps], minlength=count)
    longest, ends = int(lengths.max()), np.cumsum(lengths)
    if count * (longest + 1) * (len(chain.start) + 3) > MOST_NUMBERS:
        raise too_long(count)
    events = np.full((count, longest), -1, np.int32)
    events[path, np.arange(len(path)) - (ends - lengths)[path]] = steps.event[jumps]

    # Entry 0 is the start, and entry i + 1 is where jump i led.
    after = chain.successors(steps.state[:, jumps], steps.event[jumps])
    reached = np.hstack([chain.start[:, None], after]).T
    ratios = np.append(1.0, steps.weight[jumps] * _ratios(estimator, steps)[jumps])
    position = np.minimum(np.arange(longest + 1), lengths[:, None])
    entry = np.where(position > 0, (ends - lengths)[:, None] + position, 0)
    return Paths(
        states=reached[entry],
        events=events,
        weights=ratios[entry],
        lengths=lengths,
        scores=np.bincount(steps.path, steps.score, count),
        variable_names=tuple(chain.model.rows),
        event_names=tuple(event.name for event in chain.events),
    )


def _ratios(estimator: Any, steps: Any) -> np.ndarray:
    """Each choice's true chance over the chance that the proposal gave it."""
    if estimator.proposal is None:
        return np.ones(len(steps.event))
    from jaxrare.samplers.cycles.raw_paths import log_chances

    rates = estimator.setting.chain.rates(steps.state)
    chosen = np.take_along_axis(rates, np.minimum(steps.event, len(rates) - 1)[None], axis=0)[0]
    return chosen / np.maximum(rates.sum(axis=0), 1e-300) / np.exp(log_chances(estimator, steps))
