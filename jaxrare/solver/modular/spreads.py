"""The long-run distribution of a number, and of functions of independent ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.solver.flow import EPSILON
from jaxrare.solver.modular.kinds import declined
from jaxrare.structure.work import Meter

_MOST_CELLS = 10_000_000
_SAME = 4 * EPSILON  # of a value: sums that differ by their order alone
_TIE = 1e-13  # of a value: the two sides of a comparison are equal but for rounding


class Spread(NamedTuple):
    """Distinct values in rising order, and the jumps between them.

    Attributes:
        before, after, rates: The places of each jump's two values, and its frequency.
        error: Of each chance and frequency, relative.
    """

    values: np.ndarray
    chances: np.ndarray
    before: np.ndarray
    after: np.ndarray
    rates: np.ndarray
    error: float

    @property
    def mean(self) -> float:
        return float(self.values @ self.chances)


def certain(value: float) -> Spread:
    none = np.zeros(0, int)
    return Spread(np.array([float(value)]), np.ones(1), none, none, np.zeros(0), 0.0)


def merged(raw: Spread) -> Spread:
    """From values in any order, and with repeats."""
    if not np.isfinite(raw.values).all():
        raise declined("a number is not finite")
    order = np.argsort(raw.values)
    values = raw.values[order]
    is_new = np.append(True, np.diff(values) > _SAME * np.abs(values[1:]))
    places, size = np.empty(len(values), int), int(is_new.sum())
    places[order] = np.cumsum(is_new) - 1
    before, after = places[raw.before], places[raw.after]
    moves = before != after
    jumps, kinds = np.unique((before * size + after)[moves], return_inverse=True)
    rates = np.bincount(kinds, raw.rates[moves], len(jumps))
    error = (
        raw.error + (np.bincount(places).max() + np.bincount(kinds, minlength=1).max()) * EPSILON
    )
    chances = np.bincount(places, raw.chances)
    return Spread(values[is_new], chances, *np.divmod(jumps, size), rates, float(error))


def combined(
    function: Callable[[Sequence[np.ndarray]], np.ndarray], operands: Sequence[Spread], meter: Meter
) -> Spread:
    """A function of independent operands, of which only one jumps at a time."""
    shape = [len(operand.values) for operand in operands]
    size = math.prod(shape)
    cells = size + sum(size // len(one.values) * len(one.rates) for one in operands)
    if cells > _MOST_CELLS:
        raise declined("a sum over its modules takes too many values")
    meter.spend(300 * cells)
    values = np.broadcast_to(function(np.ix_(*(one.values for one in operands))), shape)
    places, chances = np.arange(size).reshape(shape), [one.chances for one in operands]
    before, after, rates = [], [], []
    for axis, one in enumerate(operands):
        before.append(places.take(one.before, axis).ravel())
        after.append(places.take(one.after, axis).ravel())
        rates.append(_outer([*chances[:axis], one.rates, *chances[axis + 1 :]]))
    error = sum(one.error + EPSILON for one in operands)
    jumps = (np.concatenate(some) for some in (before, after, rates))
    return merged(Spread(values.ravel() * 1.0, _outer(chances), *jumps, error))  # type: ignore


def _outer(factors: Sequence[np.ndarray]) -> np.ndarray:
    return np.ravel(math.prod(np.ix_(*factors)))


def below(left: Spread, right: Spread, *, strictly: bool) -> Spread:
    """Whether one number is below another, without listing their pairs."""
    room = _TIE * np.abs(right.values)
    limits = right.values - room if strictly else np.nextafter(right.values + room, np.inf)
    under = left.values.searchsorted(limits)  # how many values on the left are below each limit
    above = limits.searchsorted(left.values, "right")  # the first limit above each of those
    lower, upper = _tails(left.chances)
    chances = np.array([right.chances @ upper[under], right.chances @ lower[under]])
    rates, doubts = np.zeros(2), np.zeros(2)
    for mover, other, cuts, sign in ((left, right, above, -1), (right, left, under, 1)):
        start, end = cuts[mover.before], cuts[mover.after]
        lower, upper = _tails(other.chances)
        low, high = np.minimum(start, end), np.maximum(start, end)
        # The chance of the values that the jump passes, as a difference of the smaller tails.
        nearer = lower[high] < upper[low]
        outer = np.where(nearer, lower[high], upper[low]) * (low < high)
        passed = outer - np.where(nearer, lower[low], upper[high]) * (low < high)
        ends_up = (sign * (end - start) > 0) * 1
        rates += np.bincount(ends_up, mover.rates * passed, 2)
        doubts += np.bincount(ends_up, mover.rates * outer, 2) * (high - low + 2).max(initial=0)
    sizes = sum(len(one.values) + len(one.rates) for one in (left, right))
    lost = np.divide(doubts, rates, out=np.where(doubts > 0, np.inf, 0.0), where=rates > 0).max()
    error = left.error + right.error + (sizes + lost) * EPSILON
    return Spread(np.array([0.0, 1.0]), chances, np.array([1, 0]), np.array([0, 1]), rates, error)


def _tails(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance of the first k values, and of the others."""
    return np.append(0.0, chances.cumsum()), np.append(chances[::-1].cumsum()[::-1], 0.0)


def mean_excess(left: Spread, right: Spread) -> tuple[float, float]:
    """The mean of max(left + right, 0), from terms that are never negative; and its error."""
    upper = _tails(left.chances)[1]
    beyond = _tails(np.diff(left.values) * upper[1:-1])[1]  # the mean excess over each value
    first = left.values.searchsorted(_TIE * np.abs(right.values) - right.values, "right")
    some = first < len(left.values)
    first, values = first[some], right.values[some]
    mean = float(
        right.chances[some] @ (beyond[first] + upper[first] * (left.values[first] + values))
    )
    rounding = 4 * _SAME * np.abs(values) @ (right.chances[some] * upper[first])
    error = left.error + right.error + (2 * len(upper) + len(some)) * EPSILON
    return mean, error + (rounding / mean if mean else 0.0)
