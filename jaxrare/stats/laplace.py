"""Inverts a Laplace transform by Euler summation (Abate and Whitt), twice, as a check.

On the line Re s = a / 2t the trapezoid rule errs by about exp(-a) F(3t), so `a` must grow with
the power of t at which F grows. Rounding grows as exp(a / 2), so it must not be larger than that.
"""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

_AVERAGED = 14  # partial sums in the binomial average
_SECOND_LINE = 2.5  # how much larger `a` is on the line that checks the first


@dataclasses.dataclass(frozen=True)
class Contour:
    """Nodes and weights for the value at `time`.

    Attributes:
        order: The power of t at which the function grows near `time`.
        terms: How many terms are summed before averaging begins.
    """

    time: float
    order: float = 1.0
    terms: int = 10

    @property
    def damping(self) -> float:
        """The `a` of the first line."""
        return 17 + 1.2 * self.order

    def _line(self, damping: float, terms: int) -> tuple[np.ndarray, np.ndarray]:
        k = np.arange(terms + _AVERAGED)
        binomial = np.array([math.comb(_AVERAGED, j) for j in range(_AVERAGED + 1)]) / 2**_AVERAGED
        taper = np.concatenate([[0.5], np.ones(terms - 1), np.cumsum(binomial[::-1])[-2::-1]])
        nodes = (damping / 2 + 1j * np.pi * k) / self.time
        return nodes, math.exp(damping / 2) / self.time * (-1.0) ** k * taper

    @functools.cached_property
    def _lines(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        first = self._line(self.damping, self.terms)
        return first, self._line(self.damping + _SECOND_LINE, self.terms + 3)

    @property
    def nodes(self) -> np.ndarray:
        """Both lines; the first node is real."""
        return np.concatenate([nodes for nodes, _ in self._lines])

    def invert(self, transform: np.ndarray, *, check: bool = False) -> np.ndarray:
        """The function at `time`, from its transform at `nodes` along the last axis."""
        split = len(self._lines[0][0])
        values = transform[..., :split] if check else transform[..., split:]
        return values.real @ self._lines[0 if check else 1][1]

    def shortened(self, transform: np.ndarray, terms: int) -> np.ndarray:
        """What `invert` would give with fewer terms, from the same transform."""
        nodes, weights = self._line(self.damping + _SECOND_LINE, terms + 3)
        return transform[..., len(self._lines[0][0]) :][..., : len(nodes)].real @ weights

    def finer(self) -> Contour:
        """The contour to try when the two lines disagree."""
        return Contour(self.time, 1.5 * self.order + 3, 2 * self.terms + 4)
