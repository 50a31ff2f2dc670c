"""The checks from outside the sample that every simulated result passes before any promise.

A sample cannot show a route that it never took. `learned` finds its routes by search, one failure
mode at a time, so it does not share another method's blind spots, and gives a second opinion.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import cachetools

from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.model.measures import Query
from jaxrare.model.model import digest
from jaxrare.results.result import Result, Status
from jaxrare.samplers.estimator import Review
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Summary, Tally

_OWN_SEED = 2**40  # no user's seed shares its paths
# Comparisons ask one question many times. The seed is fixed, so remembering changes no result.
_promises: cachetools.LRUCache[object, Result] = cachetools.LRUCache(64)


class SecondOpinion:
    """Objects when an estimate and an independent one differ by more than chance allows.

    Args:
        query: As the estimator has it, which may be turned round.
        answer: Gives the other result. It is called once, when an estimate is about to be accepted.
    """

    def __init__(self, job: Job, query: Query, answer: Callable[[Job], Result]) -> None:
        self._job, self._query, self._answer = job, query, answer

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
            result = self._answer(dataclasses.replace(own, checkpoint=None))
        except UnsupportedError:
            return None
        if result.status.is_promise:
            _promises[key] = result
        return result if result.interval else None

    def __call__(self, tally: Tally, summary: Summary) -> Review:
        if (other := self._opinion) is None:
            advice = (
                "The estimate could not be checked against routes to failure found in another "
                "way. Allow more time, or use the method `learned` to see why."
            )
            status = Status.BUDGET_SPENT if self._job.cancelled() else Status.AUDIT_FAILED
            return Review(0.0, status, advice, final=True)
        value = (other.value - self._query.offset) / self._query.scale
        error = math.hypot(other.standard_error / self._query.scale, summary.standard_error)
        apart = abs(value - summary.value) / (error or 1e-300)
        if apart < Limits.opinions_apart or math.isclose(value, summary.value, rel_tol=1e-6):
            return Review()
        advice = (
            f"Routes to failure found in another way add up to {value / summary.value:.3g} times "
            "this estimate, so the sample has missed some. Use the method `learned`."
        )
        # A near miss may be chance, which more paths would mend.
        return Review(0.0, Status.AUDIT_FAILED, advice, final=apart > 2 * Limits.opinions_apart)
