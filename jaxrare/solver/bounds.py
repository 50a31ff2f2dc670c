"""Non-negative numbers with their numerical error."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxrare.solver.flow import TINY


class Bounds(NamedTuple):
    """A number, or an array of them, between two others."""

    value: Any
    low: Any
    high: Any

    @classmethod
    def exactly(cls, value: Any) -> Bounds:
        return cls(value, value, value)

    def widened(self, relative: float, absolute: float = 0.0) -> Bounds:
        """The same with room for more error. What is not a number becomes [0, inf]."""
        with np.errstate(all="ignore"):
            low = self.low * max(0.0, 1 - relative) - absolute
            high = self.high * (1 + relative) + absolute
        return Bounds(
            self.value,
            np.where(np.isfinite(low) & (low > 0), low, 0.0),
            np.where(high >= 0, high, np.inf),
        )

    def plus(self, other: Bounds) -> Bounds:
        return Bounds(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def at(self, index: Any) -> Bounds:
        return Bounds(*(part[index] for part in self))

    def spread(self) -> float:
        """The largest relative width, leaving out entries that underflow."""
        with np.errstate(all="ignore"):
            width = np.where(self.high < 1e30 * TINY, 0.0, 1 - self.low / self.high)
        return float(np.max(np.nan_to_num(width, nan=1.0), initial=0.0))
