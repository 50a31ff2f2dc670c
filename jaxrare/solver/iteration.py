"""Solves v = b + P v for large non-negative P, with a bound on the relative error of each entry."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from jaxrare.solver.flow import TINY, Flow, Matrix
from jaxrare.structure.graphs import adjacency
from jaxrare.structure.work import Meter

_LOOK = 64
_SWEEPS = 1000  # of the series, before a method that copes with slow decay takes over
_LARGEST_FACTORING = 6e10
_RESTARTS = 12
_KRYLOV_STEPS = 400


class Iteration:
    """Sums the series b + P b + P² b + ..., or corrects a guess by LU or BiCGSTAB.

    Args:
        flow: The rates of P, before division by `total`.
        total: The diagonal of the system.
    """

    def __init__(self, flow: Flow, total: np.ndarray, meter: Meter) -> None:
        self.flow, self.total, self.meter = flow, total[:, None], meter
        self.matrix = Matrix(
            (flow.size, flow.size), flow.source, flow.target, flow.rate / total[flow.source]
        )
        self.rounding = flow.rounding
        self._slow = False

    def solve(
        self, gain: np.ndarray, transposed: bool, tolerance: float
    ) -> tuple[np.ndarray, float]:
        """The solution for each column of `gain`, and its relative error, which may be infinite."""
        first = gain if transposed else gain / self.total
        if self._slow and self._factors is not None:
            values, error = first, np.inf
        else:
            values, error = self._series(first, transposed, tolerance)
        if error == np.inf and np.isfinite(values).all():
            self._slow = True
            solved = [
                self._certified(b, guess, transposed)
                for b, guess in zip(first.T, values.T, strict=True)
            ]
            values, error = np.column_stack([v for v, _ in solved]), max(e for _, e in solved)
        return values / self.total if transposed else values, error

    def _series(
        self, first: np.ndarray, transposed: bool, tolerance: float
    ) -> tuple[np.ndarray, float]:
        """With v the sum of k terms and d the next, k d <= e v puts the rest under v e / (1 - e).

        For u, the sum of the terms each times its place, (I - P) u = v - k d and u <= k v.
        """
        values, term, earlier = first + TINY, first, 1.0
        for count in range(1, _SWEEPS):
            self.meter.spend(self.matrix.cost * (1 + first.shape[1]) / 2 + 2 * first.size)
            term = self.matrix.times(term, transposed)
            if count % 8 == 0:
                share = count * float((term / values).max())
                if share <= tolerance:
                    rounding = count * self.rounding
                    return np.where(values > TINY, values, 0.0), share / (1 - share) + rounding
                if not math.isfinite(share):
                    break
                if count % _LOOK == 0:
                    # Until the terms have reached every state, their decay says nothing.
                    decay, earlier = math.log(earlier * count / share), share / count
                    needed = _LOOK * math.log(share / (tolerance + TINY)) / max(decay, 1e-9)
                    if earlier < 1 and count > _LOOK and needed > 200 and needed > self._patience:
                        break
            values += term
        return np.where(values <= TINY, 0.0, values), np.inf

    @property
    def _patience(self) -> float:
        """How many more terms are cheaper than the other methods."""
        return min(_SWEEPS, self._factoring_cost / self.matrix.cost)

    @functools.cached_property
    def _factoring_cost(self) -> float:
        """The work of sparse LU, judged by the widest level of a breadth-first search."""
        from scipy.sparse import csgraph

        flow = self.flow
        self.meter.spend(200 * len(flow.rate))
        graph = adjacency(flow.size, flow.source, flow.target)
        _, part = csgraph.connected_components(graph, directed=False)
        roots = np.unique(part, return_index=True)[1]
        depth = csgraph.dijkstra(graph, False, roots, unweighted=True, min_only=True)
        levels = part * (depth.max() + 1) + depth
        width = float(np.unique(levels, return_counts=True)[1].max())
        return 1500 * len(flow.rate) + min(3 * width**3, flow.size * width**2)

    @functools.cached_property
    def _factors(self) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if self._factoring_cost > min(_LARGEST_FACTORING, self.meter.left):
            return None
        self.meter.spend(self._factoring_cost)
        system = (sparse.eye_array(self.flow.size) - self.matrix.sparse()).tocsc()
        try:
            # Diagonal pivots keep the signs of the factors, and so relative accuracy.
            # Relaxed supernodes can make the same factors take a hundred times as long.
            return splu(system, "MMD_AT_PLUS_A", 0.0, relax=1, options={"SymmetricMode": True})
        except RuntimeError:  # singular to working precision
            return None

    def _certified(
        self, first: np.ndarray, guess: np.ndarray, transposed: bool
    ) -> tuple[np.ndarray, float]:
        """If the residual of v is under e v, and (I - P) u >= m v, its error is under u e / m."""
        values = self._approximate(first, guess, transposed, self.rounding)
        if not (values >= 0).all():
            return values, np.inf
        scale = values + TINY
        residual = first + self.matrix.times(values, transposed) - values
        misfit = float((np.abs(residual) / scale).max()) + self.rounding
        steps = self._approximate(scale, scale, transposed, 0.1, relative_to_first=True)
        drop = steps * (1 - self.rounding) - self.matrix.times(steps, transposed)
        margin = float((drop / scale).min())
        if not (margin > 0 and (steps > 0).all()):
            return values, np.inf
        return values, misfit / margin * float((steps / scale).max())

    def _approximate(
        self,
        first: np.ndarray,
        guess: np.ndarray,
        transposed: bool,
        aim: float,
        relative_to_first: bool = False,
    ) -> np.ndarray:
        if self._factors is not None:
            self.meter.spend(4 * self._factors.nnz)
            return self._factors.solve(np.ascontiguousarray(first), "T" if transposed else "N")
        values = guess
        for _ in range(_RESTARTS):
            residual = first + self.matrix.times(values, transposed) - values
            scale = np.maximum(values, values + residual) + TINY
            if (np.abs(residual) <= aim * (first if relative_to_first else scale)).all():
                break
            corrected = values + scale * self._correction(residual / scale, scale, transposed)
            if not np.isfinite(corrected).all():
                break
            values = np.maximum(corrected, values / 8)
        return values

    def _correction(self, residual: np.ndarray, scale: np.ndarray, transposed: bool) -> np.ndarray:
        """A step of refinement, in units of `scale`, so that every entry counts alike."""
        from scipy.sparse.linalg import LinearOperator, bicgstab

        def apply(vector: np.ndarray) -> np.ndarray:
            self.meter.spend(self.matrix.cost + 10 * len(vector) + 20_000)
            return vector - self.matrix.times(vector * scale, transposed) / scale

        size = np.abs(residual).max()
        operator = LinearOperator(self.matrix.shape, apply, dtype=float)
        return size * bicgstab(operator, residual / size, rtol=1e-8, maxiter=_KRYLOV_STEPS)[0]
