"""Whether a tally is an answer yet, and what to say if it never becomes one."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxrare.limits import Limits
from jaxrare.model.measures import Ask, Query
from jaxrare.results.result import Status
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Stratum, Summary, Tally, pooled, summarise

_ROUNDING = 1e-9

NO_HITS = "No path failed, which does not mean that the answer is 0. Allow more time."
UNFINISHED = (
    "The time ran out before a whole batch of paths had ended, and paths are never cut short. "
    "Allow more time."
)
_TOO_FEW = "The time ran out before there were enough paths to check. Allow more time."
_HEAVY_TAIL = (
    "A few paths carry most of the variance, so the sample cannot show how wrong it may be. "
    "Allow more time."
)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """An estimate so far, before the query's scale and offset.

    Attributes:
        half_width: None where no interval can be trusted.
        status: What the result would say if the run ended now.
        final: Whether to end now.
        decided: It ends because its target is decided.
        bias: The part of the standard error that the sample does not show.
    """

    value: float
    standard_error: float
    half_width: float | None
    status: Status
    advice: str = ""
    final: bool = False
    decided: bool = False
    bias: float = 0.0
    paths: int = 0
    transitions: int = 0
    device: str = "cpu"

    @classmethod
    def nothing(cls, status: Status, advice: str) -> Verdict:
        return cls(math.nan, math.inf, None, status, advice)

    def interrupted(self) -> Verdict:
        advice = "Interrupted: this is the estimate so far."
        return dataclasses.replace(self, status=Status.INTERRUPTED, advice=advice)


class Sample(NamedTuple):
    """What a run has drawn.

    Attributes:
        earlier: What a checkpoint held of another estimator.
        counts: False if the tally only stands in, for the checks, until there are fresh paths.
    """

    tally: Tally
    earlier: Stratum | None = None
    counts: bool = True

    def pooled(self, estimator: Estimator) -> Stratum:
        own = Stratum.of(self.tally, summarise(self.tally, estimator.value), estimator.paths_each)
        strata = [own] * self.counts + ([self.earlier] if self.earlier else [])
        return pooled(strata, reciprocal=estimator.query.ask is Ask.TOTAL)


def answer(query: Query, value: float) -> float:
    """From an estimate to what was asked, within the range that it can have."""
    return query.offset + query.scale * float(np.clip(value, 0, query.largest))


def _reviewed(estimator: Estimator, tally: Tally, summary: Summary) -> Review:
    own = estimator.review(tally, summary)
    summary = dataclasses.replace(
        summary, standard_error=math.hypot(summary.standard_error, own.bias)
    )
    reviews = [own, *(audit(tally, summary) for audit in estimator.audits)]
    first = next((review for review in reviews if review.objection), Review())
    return dataclasses.replace(first, bias=math.hypot(*(review.bias for review in reviews)))


def judge(job: Job, estimator: Estimator, sample: Sample, *, last: bool) -> Verdict:
    """Judge a sample. The checks run only when the run could end."""
    whole = sample.pooled(estimator)
    verdict = _judge(job, estimator, sample.tally, whole, last)
    return dataclasses.replace(verdict, paths=whole.paths, transitions=whole.transitions)


def _judge(job: Job, estimator: Estimator, tally: Tally, whole: Stratum, last: bool) -> Verdict:
    summary, replications = whole.summary, whole.paths // estimator.paths_each
    value, size = summary.value, abs(summary.value)
    if not (whole.hits and value) or not math.isfinite(value + summary.standard_error):
        review = estimator.review(tally, summary) if tally.hits else None
        if review and review.objection:
            return Verdict(value, math.inf, None, review.objection, review.advice, review.final)
        value = value if whole.hits and value else math.nan
        return Verdict(value, math.inf, None, Status.NO_HITS, NO_HITS)
    # A low estimate tends to come with a low variance, so the error is taken at the top of its
    # own uncertainty: otherwise stopping would favour runs that have missed the large weights.
    margin = 1 + 1 / math.sqrt(summary.spread_over)
    wanted = job.rel_error * size
    precise = margin * summary.half_width(job.confidence) <= wanted
    enough = precise and replications >= estimator.fewest and job.paths is None
    if not (enough or last):
        if job.elapsed > job.max_seconds / 2:  # an audit takes time, and the end may be near
            _reviewed(estimator, tally, summary)
        reach = summary.half_width(job.confidence)
        return Verdict(value, summary.standard_error, reach, Status.BUDGET_SPENT)
    review = _reviewed(estimator, tally, summary)
    thin = summary.spread_over < Limits.spread_over
    bias = math.hypot(review.bias, _ROUNDING * size, summary.largest if thin else 0)
    error, reach = (
        math.hypot(summary.standard_error, bias),
        summary.half_width(job.confidence, bias),
    )
    verdict = functools.partial(Verdict, value, error, bias=bias)
    if review.objection:
        return verdict(None, review.objection, review.advice, review.final)
    if whole.hits < Limits.fewest_hits or (thin and summary.largest > Limits.immaterial * wanted):
        if job.paths is None and replications < min(estimator.fewest, 4 * Limits.spread_over):
            return verdict(None, Status.BUDGET_SPENT, _TOO_FEW)
        return verdict(None, Status.HEAVY_TAIL, _HEAVY_TAIL)
    if job.paths is not None:
        if replications >= job.paths // estimator.paths_each:
            return verdict(reach, Status.CONVERGED, final=True)
        advice = "The checks passed, but the time ran out before all the paths were drawn."
        return verdict(reach, Status.BUDGET_SPENT, advice)
    if enough and reach <= wanted:
        return verdict(reach, Status.CONVERGED, final=True)
    if review.bias > 10 * summary.standard_error and review.bias > 100 * size / tally.paths:
        advice = (
            f"Errors that more paths would not remove, such as slow states that are too rare to "
            f"sample, may reach {review.bias / size:.2g} of the value. Ask for a larger error."
        )
        return verdict(reach, Status.UNSETTLED, advice, final=True)
    needed = job.elapsed * max((margin * reach / max(wanted, 1e-300)) ** 2, 2)
    advice = f"The checks passed, but the time ran out. About {needed:.2g} seconds would do."
    return verdict(reach, Status.BUDGET_SPENT, advice)
