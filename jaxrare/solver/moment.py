"""The exact second moment of an importance sampler whose choices do not depend on time."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from jaxrare.errors import TooLargeError, UnsupportedError
from jaxrare.model.chain import Chain
from jaxrare.model.measures import Ask, Query
from jaxrare.model.model import Model
from jaxrare.solver.chains import REACHED, holds_at_start, markov_model
from jaxrare.solver.flow import Flow
from jaxrare.solver.iteration import Iteration
from jaxrare.solver.space import explore, flux, require_time_to_pass
from jaxrare.structure.graphs import reachable
from jaxrare.structure.work import SIMULATE, Meter

_DENSE = 1000
_BATCH = 1 << 15


def second_moment(
    model: Model,
    query: Query,
    log_probabilities: Callable[[np.ndarray], np.ndarray],
    *,
    max_states: int = 2_000_000,
) -> float:
    """The mean square of a path's weight, where a path that misses the target weighs 0.

    With p the true chance of a jump and q the proposal's, it solves M(x) = sum of p²/q M(y),
    with M = 1 on the target. The query's scale and offset are not applied.

    Args:
        query: For gamma, or for reaching a target with no bound on time.
        log_probabilities: From states of shape (variables, n) to the normalised log q, of shape
            (events, n), with the events in the order of `Chain`.

    Returns:
        The second moment; infinite if its series diverges, or if q is 0 for a jump that counts.
    """
    if query.ask not in (Ask.GAMMA, Ask.REACH) or query.time is not None or query.earliest:
        raise UnsupportedError(
            f"the exact second moment covers gamma and reachability without time, not {query.name}"
        )
    chain = Chain(markov_model(model, query))  # with every variable: a proposal may read any
    for condition, weight in ((query.target, 1.0), (query.avoid, 0.0)):
        if holds_at_start(chain, condition):
            return weight
    space = explore(chain, sinks=(query.target, query.avoid), max_states=max_states)
    require_time_to_pass(space)
    source, target = space.source, space.target
    inner, hit = target >= (query.ask is Ask.GAMMA), target == REACHED
    live = reachable(target[inner], source[inner], flux(space, hit) > 0)
    if not live[0]:
        return 0.0
    inner &= live[np.maximum(target, 0)]
    log_chance = np.empty(len(source))
    for first in range(0, space.size, _BATCH):
        jumps = slice(*np.searchsorted(source, [first, first + _BATCH]))
        states = space.packing.unpack(space.keys[first : first + _BATCH])
        proposed = np.asarray(log_probabilities(states), float)
        log_chance[jumps] = proposed[space.event[jumps], source[jumps] - first]
    total = np.bincount(source, space.rate, space.size)
    with np.errstate(all="ignore"):
        factor = np.exp(2 * np.log(space.rate / total[source]) - log_chance)
        if not np.isfinite(factor[inner | hit]).all():
            return math.inf
        kernel = Flow(source[inner], target[inner], factor[inner], np.zeros(space.size))
        last = np.bincount(source[hit], factor[hit], space.size)
        return _sum_series(kernel.within(live), last[live])


def _sum_series(kernel: Flow, last: np.ndarray) -> float:
    """The first entry of last + K last + K² last + ..."""
    if kernel.size <= _DENSE:
        # The series converges exactly if every pivot is positive.
        matrix = np.column_stack([kernel.matrix().dense(), last])
        for k in range(kernel.size - 1, -1, -1):
            if not (pivot := 1 - matrix[k, k]) > 0:
                return math.inf
            matrix[k, k] = matrix[k, k + 1]  # the right-hand side moves in beside the rest
            matrix[k, : k + 1] /= pivot
            into = matrix[:k, k].copy()
            matrix[:k, k] = matrix[:k, k + 1]
            rows = np.flatnonzero(into)
            matrix[rows, : k + 1] += np.outer(into[rows], matrix[k, : k + 1])
        return float(matrix[0, 0])
    iteration = Iteration(kernel, np.ones(kernel.size), Meter())
    values, error = iteration.solve(last[:, None], False, 1e-12)
    if error < 1e-6:
        return float(values[0, 0])
    if not np.isfinite(values).all() or (values < 0).any() or _grows(iteration, last):
        return math.inf
    raise TooLargeError("the second moment is too close to diverging to compute", hint=SIMULATE)


def _grows(iteration: Iteration, term: np.ndarray) -> bool:
    """Whether K x >= x for some x that is not 0, which shows that the series diverges."""
    for _ in range(2000):
        term = term + iteration.matrix.times(term)
        term /= term.max()
    for _ in range(200):
        shrinks = iteration.matrix.times(term) < term
        if not shrinks.any():
            return bool(term.any())
        term = np.where(shrinks, 0.0, term)
    return False
