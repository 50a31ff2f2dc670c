"""Draws the uncertain values, has each draw answered as closely as it matters, and sums them up."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare.errors import InvalidInputError, TooLargeError
from jaxrare.limits import Limits
from jaxrare.model.measures import Measure, Property
from jaxrare.model.uncertain import Uncertain
from jaxrare.results.distribution import Distribution, Statistic
from jaxrare.results.result import Result
from jaxrare.run.targets import Target
from jaxrare.samplers.job import Job
from jaxrare.stats import uncertain as statistics
from jaxrare.stats.terms import fit_terms
from jaxrare.stats.uncertain import Span
from jaxrare.studies.uncertainty.answers import Answers

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

DRAWS, MOST_DRAWS = 1000, 100_000
LEVELS = (0.05, 0.5, 0.95)
_MOST_NUMBERS = 50_000_000  # draws times uncertain values
_SEED = 2  # its key differs from those of tuning and sampling
_SKEWED = 0.2  # the spread of the logarithm, from which the mean needs draws of its own
_SHIFTED = 0.4  # their number, for each plain draw
_SLIGHT = 0.005  # of the mean: a draw whose bounds move it less is not narrowed
_BIAS = 0.25  # of a draw's error: what stopping a skewed sample early may add to every draw alike
_MOST_MOVED = 200  # uncertain values
_FOLDS = 4


def scores_of(
    laws: Mapping[str, Any], draws: int, seed: int, use: int = 0
) -> dict[str, np.ndarray]:
    """Normal scores for each uncertain value. They depend on its name, and not on the others."""
    for what, value, least in (("draws", draws, 2), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
            cause = f"{what} must be a whole number, {least} or more, not {value!r}"
            raise InvalidInputError(cause)
    if draws > (most := min(MOST_DRAWS, _MOST_NUMBERS // max(len(laws), 1))):
        raise TooLargeError(f"at most {most:,} draws can be made of these values, not {draws:,}")
    names = (_source(name, law) for name, law in laws.items())
    keys = {name: (_SEED, use, *name.encode(errors="replace")) for name in names}
    streams = {name: np.random.SeedSequence(seed, spawn_key=key) for name, key in keys.items()}
    return {name: np.random.default_rng(s).standard_normal(draws) for name, s in streams.items()}


def _source(name: str, law: Any) -> str:
    return law.name if isinstance(law, Uncertain | statistics.Derived) else name


def columns_at(laws: Mapping[str, Any], scores: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {n: statistics.quantiles(n, law, scores[_source(n, law)]) for n, law in laws.items()}


def span_of(result: Result | None) -> Span:
    """A draw that is no promise could be anything."""
    return (result and result.status.is_promise and result.interval) or (0.0, math.inf)


def _bounds(result: Result | None) -> Span:
    """A simulated draw has its own seed, so the draws' variance holds most of its error."""
    low, high = span_of(result)
    if not (result and result.paths and result.status.is_promise):
        return low, high
    return max(result.value - _BIAS * (high - low) / 2, 0.0), result.value + _BIAS * (
        high - low
    ) / 2


class Study:
    """The job's question at many draws, all within the job's time.

    Args:
        laws: By the name of a real parameter.
        seed: Of the draws; the job's by default.
        each: The most seconds for one answer.
    """

    def __init__(
        self,
        job: Job,
        measure: Measure | Property,
        laws: Mapping[str, Any],
        draws: int,
        method: str | Proposal,
        options: Mapping[str, Any],
        *,
        seed: int | None = None,
        each: float = math.inf,
    ) -> None:
        self.job, self._laws, self._asked = job, laws, draws
        self._scores = scores_of(laws, draws, job.seed if seed is None else seed)
        self._columns = columns_at(laws, self._scores)
        self._answers = Answers(job, measure, method, options, each)
        self._rough = max(job.rel_error, Limits.loosest_target)
        self._weights: np.ndarray | None = None

    def run(self, limits: Sequence[float] = (), *, with_mean: bool = True) -> Study:
        """Answer the draws: closely enough for the quantiles, and for verdicts on some limits."""
        if self._laws:
            self._answers.add(self._columns, self._rough)
        if self._laws and with_mean:
            self._weights = self._shifted() if len(self.results) == self._asked else None
            self._sharpen(limits)
        return self

    def refine(self, draws: Sequence[int], rel_error: float) -> None:
        self._answers.refine(draws if self._laws else (), rel_error)

    @property
    def centre(self) -> Result:
        """At the model's own values."""
        return self._answers.centre.result

    @property
    def results(self) -> list[Result | None]:
        """Of the draws up to the last that the time reached."""
        if not self._laws:
            return [self.centre] * self._asked
        found = self._answers.results[: self._asked]
        return found[: max((k + 1 for k, result in enumerate(found) if result), default=0)]

    @property
    def notes(self) -> list[str]:
        count = len(self.results)
        late = f"The time ran out after {count:,} of {self._asked:,} draws."
        return [*self._answers.notes, *[late] * (count < self._asked)]

    def _shifted(self) -> np.ndarray | None:
        """A skewed mean comes from the tail, so some draws are moved there.

        Each fold of the plain draws is mixed with laws that were fitted to the other folds. Laws
        that had seen its largest draws would take their weight away, and the mean would be low.

        Returns:
            The weight of every draw, as one from its fold's mixture of plain and moved laws.
        """
        logs = statistics.logarithms(_values(self.results))
        if len(logs) < 80 or logs.std() < _SKEWED:
            return None
        names = statistics.likeliest(self._scores, logs)[:_MOST_MOVED]
        plain = np.column_stack([self._scores[name] for name in names])
        folds, mixtures = np.arange(len(logs)) % _FOLDS, []
        for fold in range(_FOLDS):
            shifts, shares = fit_terms(plain[folds != fold], logs[folds != fold])
            wanted = _SHIFTED * len(logs) / _FOLDS * (shares + 1 / len(shares)) / 2
            mixtures.append((shifts, np.maximum(wanted.round(), 1).astype(int)))
        centres = np.vstack([shifts.repeat(counts, axis=0) for shifts, counts in mixtures])
        moved = scores_of(self._laws, len(centres), self.job.seed, 1)
        for name, shift in zip(names, centres.T, strict=True):
            moved[name] += shift
        try:
            self._answers.add(columns_at(self._laws, moved), self._rough, wide=True)
        except InvalidInputError:  # so far out, a product of chances may pass 1
            return None
        scores = np.vstack([plain, np.column_stack([moved[name] for name in names])])
        sizes, weights = np.bincount(folds), np.zeros(len(scores))
        folds = np.append(folds, np.arange(_FOLDS).repeat([n.sum() for _, n in mixtures]))
        for fold, (shifts, counts) in enumerate(mixtures):
            odds = np.exp(scores[folds == fold] @ shifts.T - (shifts**2).sum(axis=1) / 2) @ counts
            weights[folds == fold] = len(scores) / _FOLDS / (sizes[fold] + odds)
        results = self._answers.results
        low, high = (np.array([_bounds(result) for result in results]) * weights[:, None]).T
        with np.errstate(invalid="ignore"):
            self.refine(np.flatnonzero(high - low > _SLIGHT * low.sum()).tolist(), self._rough / 4)
        return weights

    def _sharpen(self, limits: Sequence[float]) -> None:
        """Narrow only the draws that a quantile's interval or a verdict turns on."""
        logs = statistics.logarithms(_values(self.results))
        if len(logs) < 2:
            return
        # The standard error of a median, in the logarithm: a draw's error should add little to it.
        wanted = max(1.25 * float(logs.std()) / math.sqrt(len(logs)), self.job.rel_error)
        for rel_error in (2 * wanted, wanted):
            spans = list(map(span_of, self.results))
            ends = [statistics.quantile_interval(spans, q, self.job.confidence) for q in LEVELS]
            marks = [*limits, *(end for span in ends for end in span)]
            near = [k for k, (a, b) in enumerate(spans) if any(a <= mark <= b for mark in marks)]
            self.refine(near, min(rel_error, self._rough))

    def distribution(self, target: Target | None = None) -> Distribution:
        """In the terms of the query, whether or not success was asked for."""
        results, weights = self._answers.results, self._weights
        if weights is None or not all(result and result.status.is_promise for result in results):
            results, weights = self.results, np.ones(len(self.results))
        spans = list(map(_bounds, results))
        mean = mean_of(
            _values(results) * weights, np.reshape(spans, (-1, 2)) * weights[:, None], self.job
        )
        return summed_up(self.results, self._scores, mean, target, self.job, self.notes)


def _values(results: Sequence[Result | None]) -> np.ndarray:
    return np.array([result.value if result else math.nan for result in results], float)


def mean_of(values: np.ndarray, spans: Any, job: Job) -> Statistic:
    known = values[~np.isnan(values)]
    interval = statistics.mean_interval(known, spans, job.confidence) if len(known) else None
    if interval and job.query.is_chance:
        interval = min(interval[0], 1.0), min(interval[1], 1.0)
    value = float(known.mean()) if len(known) else math.nan
    return Statistic(min(value, interval[1]) if interval else value, interval)


def quantiles_of(
    values: np.ndarray, spans: Sequence[Span], confidence: float
) -> dict[float, Statistic]:
    known = sorted(values[~np.isnan(values)].tolist()) or [math.nan]
    return {
        level: Statistic(
            known[math.ceil(level * len(known)) - 1],
            statistics.quantile_interval(spans, level, confidence) if spans else None,
        )
        for level in LEVELS
    }


def chance_of(surely: int, possibly: int, count: int, confidence: float) -> Statistic:
    ends = statistics.share_interval(surely, possibly, count, confidence)
    return Statistic((surely + possibly) / 2 / count if count else math.nan, ends)


def summed_up(
    results: Sequence[Result | None],
    scores: Mapping[str, np.ndarray],
    mean: Statistic,
    target: Target | None,
    job: Job,
    notes: Sequence[str] = (),
) -> Distribution:
    spans, values, meets, advice = list(map(span_of, results)), _values(results), None, list(notes)
    if target:
        verdicts = [target.verdict(*span) for span in spans]
        possibly = len(verdicts) - verdicts.count("not_met")
        meets = chance_of(verdicts.count("met"), possibly, len(verdicts), job.confidence)
    if doubtful := sum(not (result and result.status.is_promise) for result in results):
        advice.append(f"{doubtful} of the draws are no promise, so the mean has no interval.")
    elif mean.interval is None and math.isfinite(mean.value):
        advice.append(
            "The draws are too few, for how skewed they are, to bound the mean, which may be far "
            "larger than it looks. Take more draws, or go by the quantiles."
        )
    shares = statistics.shares(
        {n: s[: len(values)] for n, s in scores.items()}, values, job.confidence
    )
    return Distribution(
        mean=mean,
        quantiles=quantiles_of(values, spans, job.confidence),
        meets_target=meets,
        advice=" ".join(advice),
        draws=len(results),
        drivers={name: Statistic(*share) for name, share in shares.items()},
    )
