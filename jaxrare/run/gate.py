"""The checks from outside the sample that every simulated result passes before any promise.

A sample cannot show a route that it never took. `learned` finds its routes by search, and is itself
checked by particles, in `particle_check`. So it gives every other method a second opinion.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import cachetools

from jaxrare.deadline import CancelledError
from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.model.model import digest
from jaxrare.results.result import Result, Status
from jaxrare.run.workers import within_time
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Summary, Tally, tail_index

_OWN_SEED = 2**40  # no user's seed shares its paths
UNCHECKED = "The time ran out before the estimate was checked for what it may have missed."
# Comparisons ask one question many times. The seed is fixed, so remembering changes no result.
_promises: cachetools.LRUCache[object, Result] = cachetools.LRUCache(64)


class SecondOpinion:
    """Objects when an estimate and an independent one differ by more than chance allows.

    Args:
        answer: Gives the other result. It is called once, when an estimate is about to be accepted.
    """

    def __init__(self, answer: Callable[[Job], Result], job: Job, estimator: Estimator) -> None:
        self._job, self._query, self._answer = job, estimator.query, answer
        self._estimator = estimator

    @functools.cached_property
    def _opinion(self) -> Result | None:
        job = self._job
        query, model = job.query, job.query.model or job.model
        question = (query.ask, query.time, query.scale, query.offset, dict(model.parameters))
        rel_error = max(job.rel_error, 0.002)
        trees = [query.target, query.avoid, query.reward]
        key = (model.structure_hash, digest(trees, question), rel_error)
        if key in _promises:
            return _promises[key]
        own = job.anew(seed=_OWN_SEED, rel_error=rel_error, paths=None, progress=None, client=None)
        try:
            result = self._answer(dataclasses.replace(own, checkpoint=None, device="cpu"))
        except UnsupportedError:
            return None
        if result.status.is_promise:
            _promises[key] = result
        return result

    @functools.cached_property
    def _is_finite(self) -> bool | None:
        try:
            return within_time(self._job, self._estimator.has_finite_variance)
        except CancelledError:
            return None

    def _unbounded(self, tally: Tally, summary: Summary) -> Review | None:
        """Objects to an infinite variance, under which intervals are too narrow."""
        if self._is_finite is False:
            advice = (
                "The exact variance of this proposal is infinite, so no interval can be trusted."
            )
            return Review(0.0, Status.HEAVY_TAIL, advice, final=True)
        matters = summary.largest > Limits.immaterial * self._job.rel_error * abs(summary.value)
        if (
            not self._is_finite
            and matters
            and (index := tail_index(tally, self._estimator.value)) < 2
        ):
            advice = (
                f"The weights have a tail of index {index:.2f}, so their variance may be infinite."
            )
            return Review(0.0, Status.HEAVY_TAIL, advice)
        return None

    def __call__(self, tally: Tally, summary: Summary) -> Review:
        if self._estimator.needs_no_check(tally):
            return Review()
        if objection := self._unbounded(tally, summary):
            return objection
        other = self._opinion
        if other is None or other.interval is None:
            if self._job.cancelled():
                return Review(0.0, Status.BUDGET_SPENT, UNCHECKED, final=True)
            advice = (
                "The estimate could not be checked against routes to failure found in another way."
            )
            return Review(
                0.0,
                Status.AUDIT_FAILED,
                f"{advice} {other.advice if other else ''}".strip(),
                final=True,
            )
        value = (other.value - self._query.offset) / self._query.scale
        error = math.hypot(other.standard_error / self._query.scale, summary.standard_error)
        apart = abs(value - summary.value) / (error or 1e-300)
        if apart < Limits.opinions_apart or math.isclose(value, summary.value, rel_tol=1e-6):
            return Review()
        advice = (
            f"Routes to failure found in another way add up to {value / summary.value:.3g} times "
            "this estimate, so the sample has missed some."
        )
        # A near miss may be chance, which more paths would mend.
        return Review(0.0, Status.AUDIT_FAILED, advice, final=apart > 2 * Limits.opinions_apart)
