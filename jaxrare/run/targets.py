"""Whether an answer meets a target, by bounds that hold whenever the run stops."""

from __future__ import annotations

import dataclasses
import fractions
import math
import numbers
import re
from collections.abc import Iterable

from jaxrare.errors import InvalidInputError
from jaxrare.formats import units
from jaxrare.limits import Limits
from jaxrare.model.measures import Ask, Query
from jaxrare.results.complement import turned
from jaxrare.results.display import SIL_1
from jaxrare.results.result import Outcome, Result, Status, TargetCheck
from jaxrare.run import stopping
from jaxrare.run.stopping import Sample, Verdict
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.sequence import widening

_FORM = "Write a number, or one after <= or >=, as in 1e-9, '99.999%' or '>=10 years'."
_NEAR_ONE = fractions.Fraction(9, 10)
_MOST_NINES = 300
_SUCCESS = {"unavailability": "availability", "unreliability": "reliability"}


@dataclasses.dataclass(frozen=True)
class Target:
    """A limit on the query's answer, which is met on the limit itself.

    For an availability or a reliability, it is thus a limit on the complement.
    """

    limit: float
    at_most: bool
    written: str = ""

    @classmethod
    def read(cls, given: float | str, job: Job) -> Target:
        """A bare number is a limit on the side that is better."""
        query, sign, text = job.query, None, given
        if isinstance(given, str):
            parts = re.fullmatch(r"\s*(?:([<>])=?)?(.*)", given, re.DOTALL)
            assert parts
            sign, text = parts[1], parts[2].strip()
        limit, has_unit = _limit(text, job)
        _require_sense(limit, sign, query)
        if query.success:
            return cls(float(1 - limit), sign != "<", str(text))
        at_most = sign == "<" if sign else query.ask is not Ask.TOTAL
        return cls(float(limit), at_most, str(text) * has_unit)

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
            written=self.written,
        )


def _limit(given: float | str, job: Job) -> tuple[fractions.Fraction, bool]:
    """The limit with every digit that was written, and whether it had a unit."""
    query, number, has_unit = job.query, given, False
    if isinstance(given, str):
        if nines := re.fullmatch(r"(?i)(\d{1,3}(?:\.\d{1,9})?) *nines?", given):
            if not query.success or float(nines[1]) > _MOST_NINES:
                cause = f"'{given}' is not a target for {query.success or query.name}"
                hint = f"Nines, up to {_MOST_NINES}, count an availability or a reliability."
                raise InvalidInputError(cause, hint=hint)
            return 1 - fractions.Fraction(repr(10.0 ** -float(nines[1]))), True
        if level := re.fullmatch(r"(?i)sil[ -]?([1-4])", given):
            if query.name not in SIL_1:
                raise InvalidInputError(f"'{given}' is a target for pfd or pfh, not {query.name}")
            return fractions.Fraction(repr(SIL_1[query.name])) / 10 ** (int(level[1]) - 1), True
        if (found := units.amount(given, job.model.hours_per_unit)) is None:
            raise InvalidInputError(f"'{given}' is not a target", hint=_FORM)
        number, has_unit = found.number, found.power is not None
        if query.unit and found.power:
            hint = f"Write a plain number of {query.unit}."
            raise InvalidInputError(f"a target for {query.name} takes no unit", hint=hint)
        if query.down is not None and not query.unit:  # a property's dimension is not known
            mean_time = units.TIME if query.ask is Ask.TOTAL or query.per else units.PLAIN
            found.of(units.RATE if query.frequency else mean_time, given)
        if digits := re.fullmatch(r"([0-9]{0,20}\.?[0-9]{1,300}) *(%?)", given):
            return fractions.Fraction(digits[1]) / (100 if digits[2] else 1), has_unit
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise InvalidInputError(f"{given!r} is not a target", hint=_FORM)
    if not 0 <= float(number) < math.inf:
        raise InvalidInputError(f"a target must be finite, and 0 or more, not {given!r}")
    return fractions.Fraction(repr(float(number))), has_unit


def _require_sense(limit: fractions.Fraction, sign: str | None, query: Query) -> None:
    """Refuse a limit that was surely meant for the complement, or in per cent."""
    name, shown, rest = query.success or query.name, f"{float(limit):.15g}", f"{float(1 - limit):g}"
    is_chance = query.is_chance
    if is_chance and limit > 1:
        hint = f"For per cent, write '{shown}%'."
        raise InvalidInputError(f"a target of {shown} is above 1, which {name} never is", hint=hint)
    if query.success:
        if limit <= 1 - _NEAR_ONE:
            raise InvalidInputError(
                f"a target of {shown} is more likely meant for {query.name} than for {name}",
                hint=f"Ask for {query.name}, of at most {shown}.",
            )
    elif is_chance and sign == ">" and limit >= _NEAR_ONE:
        other = f"{_SUCCESS[name]} of at least {shown}, or for " if name in _SUCCESS else ""
        raise InvalidInputError(
            f"a target of at least {shown} on {name} asks for a system that nearly always fails",
            hint=f"Ask for {other}{name} of at most {rest}.",
        )
    elif (
        not (sign or query.ask is Ask.TOTAL or query.per or query.unit) and _NEAR_ONE <= limit <= 1
    ):
        sides = f"Write '<={shown}'" + f" or '>={shown}'" * (not is_chance)
        raise InvalidInputError(
            f"a target of {shown} could be a limit on either side of {name}",
            hint=f"{sides}. To ask a measure of failure for that much success, write {rest}.",
        )


def require_one_measure(given: float | str | None, queries: Iterable[Query]) -> None:
    """Refuse a target that states no side, for several measures."""
    names = list(dict.fromkeys(query.success or query.name for query in queries))
    if given is not None and len(names) > 1 and not str(given).lstrip().startswith(("<", ">")):
        raise InvalidInputError(
            f"one target cannot limit both {names[0]} and {names[1]}",
            hint="Give each its own limit, as requirements for `verify`.",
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
    """The final result: with its target's verdict, and turned round if success was asked for.

    A `decided` run was stopped by its own value, so its interval is widened to one that
    allows for that.
    """
    judged = result if target is None else _judged(job, result, target, decided)
    return turned(judged, job.query.success)


def _judged(job: Job, result: Result, target: Target, decided: bool) -> Result:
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
