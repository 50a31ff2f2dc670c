"""Finds the sets of options that no cheaper set beats, without trying them all.

A set is a whole number, with a bit for each option, and its loss is the logarithm of its measure,
signed so that less is better. A regression only decides which set to try next. What rules a set out
is a larger one that was tried: that has all its options, and yet does not beat the frontier at its
cost. This takes it that an option never harms, until one is seen to.
"""

from __future__ import annotations

import numpy as np

_TIE = 1e-9  # of the loss, which rounding can account for
_MOST_FITTED = 300  # sets, past which the regression learns no more
_HOPEFUL = -1.5  # standard errors, from which a set is tried for its own sake


class _Regression:
    """A Gaussian process over all sets: additive, with smooth departures from that."""

    def __init__(self, sets: np.ndarray) -> None:
        self._sets = sets
        self._factors = np.empty((min(_MOST_FITTED, len(sets)), len(sets)))
        self._surprises: list[float] = []
        self._variance = self._kernel(sets)
        self.mean = np.zeros(len(sets))

    def _kernel(self, other: np.ndarray) -> np.ndarray:
        common, apart = np.bitwise_count(self._sets & other), np.bitwise_count(self._sets ^ other)
        return 10.0 + common + 0.85**apart

    def add(self, number: int, loss: float) -> None:
        count = len(self._surprises)
        if not count:
            self.mean += loss
        if count < len(self._factors):
            known, size = self._factors[:count], np.sqrt(self._variance[number] + 1e-6)
            factor = (self._kernel(self._sets[number]) - known[:, number] @ known) / size
            self._surprises.append((loss - self.mean[number]) / size)
            self.mean += factor * self._surprises[-1]
            self._factors[count], self._variance = factor, np.maximum(self._variance - factor**2, 0)

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self._variance * np.mean(np.square(self._surprises[-40:]))) + 1e-6


class Search:
    """Sets are numbered in order of cost.

    Args:
        sets, costs: Every set that is allowed, the empty one among them.
        exhaustive: Rule no set out.

    Attributes:
        losses, errors: Of the sets that were tried; NaN for the others, and for those that failed.
        bounds: The least loss that each set can have.
        harmful: The options that may make a set worse.
    """

    def __init__(self, sets: np.ndarray, costs: np.ndarray, exhaustive: bool) -> None:
        order = np.lexsort((np.bitwise_count(sets), costs))
        self.sets, self.costs = sets[order], costs[order]
        self.tried = np.zeros(len(sets), bool)
        self.losses, self.errors = np.full((2, len(sets)), np.nan)
        self.bounds = np.full(len(sets), -np.inf)
        self.harmful = -1 if exhaustive else 0
        self._sizes = np.bitwise_count(self.sets)
        self._regression = _Regression(self.sets)
        self._last_alike = np.searchsorted(self.costs, self.costs, "right") - 1

    def within(self, number: int) -> np.ndarray:
        """The sets that are no better than this one, for want of some of its options."""
        own = self.sets[number]
        return (self.sets & ~own == 0) & ((self.sets ^ own) & self.harmful == 0)

    def add(self, number: int, loss: float, error: float) -> None:
        self.tried[number], self.losses[number], self.errors[number] = True, loss, error + _TIE
        if np.isnan(loss):
            return
        known = np.flatnonzero(~np.isnan(self.losses))
        usual = self.losses[known][np.abs(self.losses[known]) < 690]  # the rest are 0 or infinite
        self._regression.add(
            number, np.clip(loss, usual.min() - 2, usual.max() + 2) if len(usual) else 0
        )
        own, sets, harmful = self.sets[number], self.sets[known], self.harmful
        worse, room = loss - self.losses[known], 2 * (self.errors[number] + self.errors[known])
        against = ((sets & ~own == 0) & (worse > room)) | ((own & ~sets == 0) & (-worse > room))
        for added in sorted((sets ^ own)[against].tolist(), key=int.bit_count):
            self.harmful |= 0 if added & self.harmful else added
        if self.harmful != harmful:
            self.bounds[:] = -np.inf
        for each in known.tolist() if self.harmful != harmful else [number]:
            lesser = self.within(each)
            self.bounds[lesser] = np.maximum(
                self.bounds[lesser], self.losses[each] - self.errors[each]
            )

    def _front(self) -> np.ndarray:
        """The least loss that has been found at each set's cost, or under it."""
        return np.minimum.accumulate(np.nan_to_num(self.losses, nan=np.inf))[self._last_alike]

    @property
    def open(self) -> np.ndarray:
        """The sets that may yet be on the frontier."""
        return ~self.tried & (self.bounds + 2 * _TIE < self._front())

    def next(self) -> int | None:
        """The set to try next; None once the frontier is known."""
        if len(first := np.flatnonzero(~self.tried & (self._sizes <= 1))):
            return int(first[self._sizes[first].argmin()])
        if not len(left := np.flatnonzero(self.open)):
            return None
        if np.isnan(self.losses).all():
            return int(left[0])
        mean, error, front = self._regression.mean, self._regression.error, self._front()
        hope = (front[left] - mean[left]) / error[left]
        if hope.max() > _HOPEFUL:
            return int(left[(error[left] * (hope - _HOPEFUL)).argmax()])
        # Rule out the cheapest that is left, by the largest set that is likely to do so.
        own = self.sets[left[0]]
        holds = (own & ~self.sets == 0) & ((self.sets ^ own) & self.harmful == 0) & ~self.tried
        able = np.flatnonzero(holds & (mean - error > front[left[0]]))
        return int(able[self._sizes[able].argmax()] if len(able) else left[0])

    def frontier(self) -> list[int]:
        """The sets that beat every cheaper one, by more than half their own error."""
        found: list[int] = []
        known = np.flatnonzero(~np.isnan(self.losses))
        for k in known[np.lexsort((self.losses[known].round(9), self.costs[known]))].tolist():
            better = not found or self.losses[k] + self.errors[k] / 2 < self.losses[found[-1]]
            found += [k] * bool(better and not (found and self.costs[k] == self.costs[found[-1]]))
        return found
