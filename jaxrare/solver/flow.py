"""Rates between numbered states, and products with them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

EPSILON = 2.0**-53
TINY = 1e-290  # below this, numbers underflow on the way, and errors are absolute
_SMALL, _IMPORT = 50_000, 30_000_000  # entries: of a matrix, and multiplied while SciPy loads


class Matrix:
    """A non-negative sparse matrix, which needs SciPy only if it is large or much used.

    Attributes:
        cost: The work of multiplying one column.
    """

    def __init__(
        self, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> None:
        self.shape, self.rows, self.columns, self.values = shape, rows, columns, values
        self._packed: Any = None
        self.cost = 3000 + 1.5 * len(values) + 3 * shape[0]
        self._multiplied = 0
        if shape[0] * shape[1] <= 20_000:
            self._packed = self.dense()
        elif len(values) > _SMALL:
            self._packed = self.sparse()
        elif len(values) <= 10_000:
            self.cost += 4 * len(values)

    def dense(self) -> np.ndarray:
        cells = self.rows.astype(np.int64) * self.shape[1] + self.columns
        total = np.bincount(cells, self.values, self.shape[0] * self.shape[1])
        return total.astype(float, copy=False).reshape(self.shape)

    def sparse(self) -> Any:
        from scipy import sparse

        ends = self.rows.astype(np.int32, copy=False), self.columns.astype(np.int32, copy=False)
        return sparse.csr_array((self.values, ends), shape=self.shape)

    def times(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The product with a vector, or with each column of an array."""
        if self._packed is not None:
            return (self._packed.T if transposed else self._packed) @ vectors
        if vectors.ndim == 2:
            return np.column_stack([self.times(column, transposed) for column in vectors.T])
        self._multiplied += len(self.values)
        if self._multiplied > _IMPORT:
            self._packed = self.sparse()
        into, taken = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        total = np.bincount(into, self.values * vectors[taken], self.shape[transposed])
        return total.astype(float, copy=False)


class Flow(NamedTuple):
    """Jumps between distinct states, and the rate at which each state leaves them all."""

    source: np.ndarray
    target: np.ndarray
    rate: np.ndarray
    leak: np.ndarray

    @property
    def size(self) -> int:
        return len(self.leak)

    @property
    def rounding(self) -> float:
        """The relative error of one product with the rates."""
        ends = (np.bincount(end).max(initial=0) for end in (self.source, self.target))
        return float(min(max(ends), 64) + 4) * EPSILON

    def total(self) -> np.ndarray:
        return self.leak + np.bincount(self.source, self.rate, self.size)

    def within(self, kept: np.ndarray) -> Flow:
        """The flow among the states of a mask; jumps out of them add to the leak."""
        if kept.all():
            return self
        number = (np.cumsum(kept) - 1).astype(np.int32)
        starts, ends = kept[self.source], kept[self.target]
        inner, out = starts & ends, starts & ~ends
        leak = self.leak + np.bincount(self.source[out], self.rate[out], self.size)
        return Flow(
            number[self.source[inner]], number[self.target[inner]], self.rate[inner], leak[kept]
        )

    def between(self, starts: np.ndarray, ends: np.ndarray) -> Matrix:
        """The rates from the states of one mask to those of another."""
        picked = starts[self.source] & ends[self.target]
        return Matrix(
            (int(starts.sum()), int(ends.sum())),
            (np.cumsum(starts) - 1)[self.source[picked]],
            (np.cumsum(ends) - 1)[self.target[picked]],
            self.rate[picked],
        )

    def matrix(self) -> Matrix:
        return Matrix((self.size, self.size), self.source, self.target, self.rate)
