"""Sums over independent paths, kept in a bounded number of groups, and their interval."""

from __future__ import annotations

import dataclasses
import math
import statistics
from collections.abc import Callable, Sequence

import numpy as np

_MOST_NUMBERS = 2**20
_MOST_GROUPS = 2**14
_FEWEST_GROUPS = 256
_TAIL = 64  # groups


@dataclasses.dataclass(frozen=True)
class Tally:
    """What some paths scored. Memory does not grow with their number.

    Attributes:
        sums: Each feature summed over each group of paths, of shape (groups, features).
        counts: The paths in each group.
        transitions: The jumps that they made.
        hits: How many times any of them scored.
    """

    sums: np.ndarray
    counts: np.ndarray
    transitions: int = 0
    hits: int = 0

    @property
    def paths(self) -> int:
        return int(self.counts.sum())

    @property
    def means(self) -> np.ndarray:
        return self.sums.sum(axis=0) / self.paths

    def __add__(self, other: Tally) -> Tally:
        sums = np.concatenate([self.sums, other.sums])
        counts = np.concatenate([self.counts, other.counts])
        most = min(_MOST_GROUPS, max(_FEWEST_GROUPS, _MOST_NUMBERS // sums.shape[1]))
        if len(counts) > most:
            # The smallest groups are paired off, so that all stay of a like size.
            order, extra = np.argsort(counts, kind="stable"), len(counts) - most
            sums, counts = (whole.take(order, axis=0) for whole in (sums, counts))
            for whole in (sums, counts):
                np.add.at(whole[extra:], np.arange(extra) % most, whole[:extra].copy())
            sums, counts = sums[extra:], counts[extra:]
        return Tally(sums, counts, self.transitions + other.transitions, self.hits + other.hits)


@dataclasses.dataclass(frozen=True)
class Summary:
    """A function of a tally's means, with its sampling error.

    Attributes:
        spread_over: How many groups the variance effectively comes from. A few means that it
            rests on a few large weights.
        largest: The most that any one group moves the value.
    """

    value: float
    standard_error: float
    spread_over: float
    largest: float

    def relative_variance(self, paths: int) -> float:
        """Of one path, where the tally held so many."""
        return paths * (self.standard_error / self.value) ** 2

    def half_width(self, confidence: float, bias: float = 0.0) -> float:
        """Of an interval that also allows for a systematic error of about `bias`."""
        sampling = student(confidence, max(2 * self.spread_over, 3)) * self.standard_error
        return math.hypot(sampling, normal_quantile(confidence) * bias)


def _influences(
    tally: Tally, value_of: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    used, means = tally.counts > 0, tally.means
    moved = means + (tally.sums[used] - tally.counts[used, None] * means) / tally.paths
    with np.errstate(all="ignore"):
        values = np.asarray(value_of(np.vstack([means, moved])), float)
        return values, values[1:] - values[1:].mean()


def tail_index(tally: Tally, value_of: Callable[[np.ndarray], np.ndarray]) -> float:
    """Hill's estimate, one standard error up. Below 2, the variance is infinite."""
    sizes = np.sort(np.abs(_influences(tally, value_of)[1]))
    tail = sizes[-min(len(sizes) // 40, _TAIL) - 1 :]
    if len(tail) < _TAIL // 4 or not 0 < tail[0] < tail[-1] < math.inf:
        return math.inf
    return (1 + len(tail) ** -0.5) / float(np.log(tail[1:] / tail[0]).mean())


def summarise(tally: Tally, value_of: Callable[[np.ndarray], np.ndarray]) -> Summary:
    """Estimate any smooth function of the means, by how far each group moves it (a jackknife).

    Args:
        value_of: From means of shape (n, features) to n values.
    """
    values, influence = _influences(tally, value_of)
    largest = float(np.abs(influence).max())
    if len(influence) < 2 or not math.isfinite(largest):
        return Summary(float(values[0]), math.inf, 0.0, math.inf)
    if largest == 0:
        return Summary(float(values[0]), 0.0, len(influence), 0.0)
    squares = (influence / largest) ** 2  # rescaled, since values reach 1e-200
    error = largest * math.sqrt(squares.sum() * len(squares) / (len(squares) - 1))
    return Summary(float(values[0]), error, float(squares.sum() ** 2 / (squares**2).sum()), largest)


def normal_quantile(confidence: float) -> float:
    """The two-sided one."""
    return -statistics.NormalDist().inv_cdf((1 - confidence) / 2)


def student(confidence: float, freedom: float) -> float:
    """The two-sided quantile of Student's t."""
    from scipy.special import stdtrit

    return -float(stdtrit(freedom, (1 - confidence) / 2))


@dataclasses.dataclass(frozen=True)
class Stratum:
    """Paths of one estimator, as far as pooling them with another's needs."""

    summary: Summary
    paths: int
    hits: int
    transitions: int

    @classmethod
    def of(cls, tally: Tally, summary: Summary, paths_each: int) -> Stratum:
        return cls(summary, tally.paths * paths_each, tally.hits, tally.transitions)


def pooled(strata: Sequence[Stratum], *, reciprocal: bool) -> Stratum:
    """Weigh independent strata by their paths, which no value has a say in.

    Args:
        reciprocal: Average one over the values, as suits a mean time to a rare event.
    """
    if len(strata) == 1:
        return strata[0]
    value, error, spread, largest = np.array([dataclasses.astuple(s.summary) for s in strata]).T
    paths, hits, transitions = np.array([dataclasses.astuple(s)[1:] for s in strata]).T
    weight, scored = paths / paths.sum(), hits > 0
    with np.errstate(all="ignore"):
        mean = weight @ np.where(scored, 1 / value if reciprocal else value, 0)
        mean = 1 / mean if reciprocal else mean
        pull = weight * ((mean / value) ** 2 if reciprocal else 1)
        error, largest = (np.where(scored, pull * part, 0) for part in (error, largest))
        total = np.hypot.reduce(error)
        over = 1 / ((error / total) ** 4 / np.maximum(spread, 1)).sum() if total else spread.sum()
    summary = Summary(float(mean), float(total), float(np.nan_to_num(over)), float(largest.max()))
    return Stratum(summary, int(paths.sum()), int(hits.sum()), int(transitions.sum()))
