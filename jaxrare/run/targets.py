"""Whether an answer meets a target, by bounds that hold whenever the run stops."""

from __future__ import annotations

import dataclasses
import math
import numbers
import re

from jaxrare.errors import InvalidInputError
from jaxrare.limits import Limits
from jaxrare.model.measures import Ask, Query
from jaxrare.results.result import Outcome, Result, Status, TargetCheck
from jaxrare.run import stopping
from jaxrare.run.stopping import Sample, Verdict
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.sequence import widening

_FORM = "Write a number, or one after <= or >=, as in 1e-9 or '>=0.99999'."


@dataclasses.dataclass(frozen=True)
class Target:
    """A limit on the answer, which is met on the limit itself."""

    limit: float
    at_most: bool

    @classmethod
    def read(cls, given: float | str, query: Query) -> Target:
        """A bare number is a lower limit on a mean time to failure, and otherwise an upper one."""
        sign, limit = None, given
        if isinstance(given, str):
            from jaxrare.formats.constants import constant_value

            parts = re.fullmatch(r"\s*(?:([<>])=?)?(.*)", given, re.DOTALL)
            assert parts
            try:
                sign, limit = parts[1], constant_value("target", parts[2])
            except InvalidInputError:
                raise InvalidInputError(f"'{given}' is not a target", hint=_FORM) from None
        if isinstance(limit, bool) or not isinstance(limit, numbers.Real):
            raise InvalidInputError(f"{given!r} is not a target", hint=_FORM)
        if not 0 <= (limit := float(limit)) < math.inf:
            raise InvalidInputError(f"a target must be finite, and 0 or more, not {given!r}")
        if sign is None and query.ask is not Ask.TOTAL and 0.9 <= limit <= 1:
            raise InvalidInputError(
                f"a target of {limit:.15g} could be a limit on either side of {query.name}",
                hint=f"Write '>={limit:.15g}' or '<={limit:.15g}'. To ask a measure of failure "
                f"for that much success, write {1 - limit:.6g}.",
            )
        return cls(limit, sign == "<" if sign else query.ask is not Ask.TOTAL)

    def verdict(self, low: float, high: float) -> Outcome:
        """What follows from a value between two bounds."""
        if high <= self.limit if self.at_most else low >= self.limit:
            return "met"
        return "not_met" if (low > self.limit or high < self.limit) else "undecided"

    def checked(
        self, verdict: Outcome, bounds: tuple[float, float] | None, advice: str
    ) -> TargetCheck:
        return TargetCheck(
            limit=self.limit,
            direction="at_most" if self.at_most else "at_least",
            verdict=verdict,
            bounds=bounds,
            advice=advice,
        )


def judge(job: Job, estimator: Estimator, sample: Sample, target: Target | None) -> Verdict:
    """`stopping.judge` for a run that could go on, which also ends on a decided target."""
    verdict = stopping.judge(job, estimator, sample, last=False)
    if verdict.final or target is None:
        return verdict

    def decides(found: Verdict) -> bool:
        if found.half_width is None:
            return False
        value, scale = stopping.answer(estimator.query, found.value), abs(estimator.query.scale)
        reach = scale * found.half_width * widening(found.paths, job.confidence)
        return target.verdict(value - reach, value + reach) != "undecided"

    if job.paths is not None or not decides(verdict):
        return verdict
    loose = dataclasses.replace(job, rel_error=max(job.rel_error, Limits.loosest_target))
    audited = stopping.judge(loose, estimator, sample, last=False)
    if audited.status is Status.CONVERGED and decides(audited):
        return dataclasses.replace(audited, decided=True)
    return verdict


def with_verdict(job: Job, result: Result, target: Target | None, decided: bool = False) -> Result:
    """The result with its target's verdict.

    A `decided` run was stopped by its own value, so its interval is widened to one that
    allows for that.
    """
    if target is None:
        return result
    if not result.status.is_promise or result.interval is None:
        advice = "The target is undecided, because the status is no promise."
        return dataclasses.replace(result, target=target.checked("undecided", None, advice))
    (low, high), value, advice = result.interval, result.value, ""
    if result.status is Status.CONVERGED:
        half_width = max(high - value, value - low)
        query = job.query
        least, most = sorted([query.offset, query.offset + query.scale * query.largest])

        def ends(sides: int) -> tuple[float, float]:
            reach = half_width * widening(result.paths, result.confidence, sides)
            return max(value - reach, min(least, low)), min(value + reach, max(most, high))

        if decided:
            result = dataclasses.replace(result, interval=ends(2))
        low, high = ends(1)
    verdict = target.verdict(low, high)
    if verdict == "undecided":
        advice = "The target lies within the error of the answer."
        if result.status is Status.CONVERGED and value and value != target.limit:
            needed = abs(target.limit / value - 1) / 3
            advice += f" A relative error of about {needed:.1g} may decide it."
    return dataclasses.replace(result, target=target.checked(verdict, (low, high), advice))
