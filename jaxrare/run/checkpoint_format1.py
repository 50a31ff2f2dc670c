"""Reads the sums of a checkpoint of format 1, which does not say what its columns are.

Where a pilot chose them, their number gives the anchors, the windows and the length of the
contour. The contour's abscissa follows from the sums: they are values of one analytic function, on
two lines whose distance from the first node depends on it.
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from jaxrare.model.measures import Query
from jaxrare.samplers.clocks import replicas
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.cycles.renewal import Columns
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.laplace import Contour
from jaxrare.stats.tally import Stratum, Tally, summarise

_MOST_ANCHORS, _MOST_REFINEMENTS = 12, 3
_ORDERS = (1.9, 400.0)  # the first discount, times the horizon, lay between these


def stratum_of(stored: Tally, estimator: Estimator, own: Tally, job: Job) -> Stratum | None:
    """The estimate that the sums gave; None if no method with the job's options has such sums.

    Args:
        own: A tally of the estimator's.
    """
    query, value = estimator.query, estimator.value
    if job.model.has_clocks:
        warmed = bool(stored.sums[:, 4:6].any())
        value = lambda means: replicas.read(query.ask, warmed, means)  # type: ignore[assignment]  # noqa: E731
    elif type(estimator) is Regenerative and (columns := _columns(query, stored)):
        value = columns.value
    elif stored.sums.shape[1] != own.sums.shape[1]:
        return None
    return Stratum.of(stored, summarise(stored, value), estimator.paths_each)


def _contour(time: float, order: float, refinements: int) -> Contour:
    return _contour(time, order, refinements - 1).finer() if refinements else Contour(time, order)


def _columns(query: Query, stored: Tally) -> Columns | None:
    layouts = [(1, True), *((anchors, False) for anchors in range(1, _MOST_ANCHORS + 1))]
    for refinements in range(1 + _MOST_REFINEMENTS * bool(query.time)):
        nodes = 1 + len(_contour(1, 2, refinements).nodes) * bool(query.time)
        for anchors, windows in layouts:
            if (3 if windows else anchors) * (2 + (3 + anchors) * nodes) != stored.sums.shape[1]:
                continue
            if not query.time:
                return Columns(query.ask, anchors, windows)
            order = _order(stored.means[2 + nodes : 2 + 2 * nodes], refinements)
            contour = _contour(query.time, order, refinements)
            return Columns(query.ask, anchors, windows, order / query.time, contour)
    return None


def _order(length: np.ndarray, refinements: int) -> float:
    """The first node times the horizon, from the transform of a cycle's length at every node."""
    from scipy.interpolate import AAA
    from scipy.optimize import minimize_scalar

    def gap(order: float) -> float:
        return order - _contour(1, order, refinements).damping / 2

    offsets = _contour(1, 2, refinements).nodes + gap(2) - 2  # the same at every order
    upper, values = offsets.imag > 0, length[1:] / length[0]
    with warnings.catch_warnings(action="ignore"):  # it may stop short of its tolerance
        points = np.append(offsets, offsets[upper].conj())
        fitted = AAA(points, np.append(values, values[upper].conj()), rtol=1e-14, max_terms=24)

    def misfit(order: float) -> float:
        return abs(fitted(np.array([gap(order)]))[0].real - 1)

    orders = np.geomspace(*_ORDERS, 4000)
    near = orders[np.nanargmin([misfit(order) for order in orders])]
    bounds, precision = (near / 1.002, near * 1.002), {"xatol": 1e-10}
    found = minimize_scalar(misfit, bounds=bounds, method="bounded", options=precision).x
    return 2.0 if math.isclose(found, 2, rel_tol=1e-3) else float(found)
