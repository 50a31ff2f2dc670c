"""Whether a tally is an answer yet, and what to say if it never becomes one."""

from __future__ import annotations

import dataclasses
import math

from jaxrare.results.result import Status
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Summary, Tally, summarise

_FEWEST_HITS = 50
_SPREAD = 15  # groups that the variance must come from, unless none of them matters
_IMMATERIAL = 0.02  # of the error asked for
_ROUNDING = 1e-9

NO_HITS = (
    "No path failed, which does not mean that the answer is 0. "
    "Use the method `learned`, or allow more time."
)
UNFINISHED = (
    "The time ran out before a whole batch of paths had ended, and paths are never cut short. "
    "Allow more time, or use the method `learned`."
)
_HEAVY_TAIL = (
    "A few paths carry most of the variance, so the sample cannot show how wrong it may be. "
    "Use the method `learned`, or allow more time."
)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """An estimate so far, before the query's scale and offset.

    Attributes:
        half_width: None where no interval can be trusted.
        status: What the result would say if the run ended now.
        final: Whether to end now.
    """

    value: float
    standard_error: float
    half_width: float | None
    status: Status
    advice: str = ""
    final: bool = False


def _reviewed(estimator: Estimator, tally: Tally, summary: Summary) -> Review:
    own = estimator.review(tally, summary)
    summary = dataclasses.replace(
        summary, standard_error=math.hypot(summary.standard_error, own.bias)
    )
    reviews = [own, *(audit(tally, summary) for audit in estimator.audits)]
    first = next((review for review in reviews if review.objection), Review())
    return dataclasses.replace(first, bias=math.hypot(*(review.bias for review in reviews)))


def judge(job: Job, estimator: Estimator, tally: Tally, *, last: bool) -> Verdict:
    """Judge a tally. The estimator's own checks run only when the run could end."""
    summary = summarise(tally, estimator.value)
    value, size = summary.value, abs(summary.value)
    if not (tally.hits and value) or not math.isfinite(value + summary.standard_error):
        review = estimator.review(tally, summary) if tally.hits else None
        if review and review.objection:
            return Verdict(value, math.inf, None, review.objection, review.advice, review.final)
        return Verdict(
            value if tally.hits and value else math.nan, math.inf, None, Status.NO_HITS, NO_HITS
        )

    # A low estimate tends to come with a low variance, so the error is taken at the top of its
    # own uncertainty: otherwise stopping would favour runs that have missed the large weights.
    margin = 1 + 1 / math.sqrt(summary.spread_over)
    wanted = job.rel_error * size
    precise = margin * summary.half_width(job.confidence) <= wanted
    enough = precise and tally.paths >= estimator.fewest and job.paths is None
    if not (enough or last):
        if job.elapsed > job.max_seconds / 2:  # an audit takes time, and the end may be near
            _reviewed(estimator, tally, summary)
        return Verdict(
            value, summary.standard_error, summary.half_width(job.confidence), Status.BUDGET_SPENT
        )

    review = _reviewed(estimator, tally, summary)
    thin = summary.spread_over < _SPREAD
    bias = math.hypot(review.bias, _ROUNDING * size, summary.largest if thin else 0)
    error, half_width = (
        math.hypot(summary.standard_error, bias),
        summary.half_width(job.confidence, bias),
    )
    if review.objection:
        return Verdict(value, error, None, review.objection, review.advice, review.final)
    if tally.hits < _FEWEST_HITS or (thin and summary.largest > _IMMATERIAL * wanted):
        return Verdict(value, error, None, Status.HEAVY_TAIL, _HEAVY_TAIL)
    if job.paths is not None:
        if tally.paths >= job.paths // estimator.paths_each:
            return Verdict(value, error, half_width, Status.CONVERGED, final=True)
        advice = "The time ran out before all the paths were drawn. Allow more time."
        return Verdict(value, error, half_width, Status.BUDGET_SPENT, advice)
    if enough and half_width <= wanted:
        return Verdict(value, error, half_width, Status.CONVERGED, final=True)
    if review.bias > 10 * summary.standard_error and review.bias > 100 * size / tally.paths:
        advice = (
            f"Errors that more paths would not remove, such as slow states that are too rare to "
            f"sample, may reach {review.bias / size:.2g} of the value. Ask for a larger error."
        )
        return Verdict(value, error, half_width, Status.UNSETTLED, advice, final=True)
    needed = job.elapsed * max((margin * half_width / max(wanted, 1e-300)) ** 2, 2)
    advice = f"The time ran out first. About {needed:.2g} seconds would reach the error asked for."
    return Verdict(value, error, half_width, Status.BUDGET_SPENT, advice)
