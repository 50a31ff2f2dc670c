"""Solves (leak + sum of rates out) v = gain + sum of rate v[target], entry by entry accurately.

Small systems are inverted without subtraction. Large ones first lose the states that are cheap
to eliminate, and likely cycles. The rest is split at a few hubs, the states to which paths keep
returning: between hubs paths are short, so iteration is accurate, and among hubs nothing is
subtracted.
"""

from __future__ import annotations

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.solver import elimination
from jaxrare.solver.cycles import Shortcut, likely_cycles
from jaxrare.solver.flow import Flow, Matrix
from jaxrare.solver.iteration import Iteration
from jaxrare.structure.graphs import bottom_components, reachable
from jaxrare.structure.work import SIMULATE, Meter

TOLERANCE = 1e-12
_ALWAYS_DENSE = 700
_DENSE = 1500
_LARGEST_DENSE = 5000
_MOST_HUBS = 24
_PROBE = 32  # jumps between looks at where paths linger


class _Dense:
    def __init__(self, flow: Flow, meter: Meter) -> None:
        meter.spend(elimination.inverse_cost(flow.size))
        self.meter = meter
        self.inverse = elimination.inverse(flow.matrix().dense(), flow.leak)

    def solve(self, gain: np.ndarray, transposed: bool) -> tuple[np.ndarray, float]:
        self.meter.spend(self.inverse.size)
        inverse = self.inverse.T if transposed else self.inverse
        return inverse @ gain, elimination.inverse_error(len(gain))


def _find_hubs(flow: Flow, meter: Meter) -> np.ndarray:
    """Add the state where most walkers are, until walkers soon meet a hub or leak."""
    chance = flow.rate / flow.total()[flow.source]
    jumps = Matrix((flow.size, flow.size), flow.target, flow.source, chance)
    hubs: list[int] = []
    walkers = np.full(flow.size, 1 / flow.size)
    useful, best = 0, 0.0
    while len(hubs) < min(_MOST_HUBS, useful + 6 + _MOST_HUBS * (best < 1e-3)):
        meter.spend(2 * _PROBE * jumps.cost)
        for _ in range(2):  # the first half lets the walkers near a new hub drain into it
            walkers /= walkers.sum()
            for _ in range(_PROBE):
                earlier, walkers = walkers, jumps.times(walkers)
                walkers[hubs] = 0
            if walkers.sum() < 0.05:
                return np.isin(np.arange(flow.size), hubs)
        if (lost := 1 - walkers.sum()) > 1.5 * best:
            useful, best = len(hubs), lost
        hubs.append(int((walkers + earlier).argmax()))
    return np.isin(np.arange(flow.size), hubs if best < 1e-3 else hubs[: useful + 1])


class _Regenerative:
    def __init__(self, flow: Flow, meter: Meter, tolerance: float) -> None:
        self.hubs = hubs = _find_hubs(flow, meter)
        self.count = int(hubs.sum())
        self.tolerance = tolerance / (1 + 2 * self.count)
        others = flow.within(~hubs)
        self.inner = Iteration(others, others.total(), meter)
        if self.count:
            self.out = flow.between(hubs, ~hubs)
            ends = np.column_stack([flow.between(~hubs, hubs).dense(), flow.leak[~hubs]])
            ends, error = self.inner.solve(ends, False, self.tolerance)
            self.next_hub, onward = ends[:, :-1], self.out.times(ends)
            self.inverse = elimination.inverse(
                flow.between(hubs, hubs).dense() + onward[:, :-1], flow.leak[hubs] + onward[:, -1]
            )
            # An entry of the inverse is a ratio of sums of products of `count` rates at most.
            self.error = float(np.expm1((2 * self.count + 1) * np.float64(error)))
            self.error += elimination.inverse_error(self.count)

    def solve(self, gain: np.ndarray, transposed: bool) -> tuple[np.ndarray, float]:
        if not self.count:
            return self.inner.solve(gain, transposed, self.tolerance)
        hubs, values = self.hubs, np.empty(gain.shape)
        if transposed:
            values[hubs] = self.inverse.T @ (gain[hubs] + self.next_hub.T @ gain[~hubs])
            entering = gain[~hubs] + self.out.times(values[hubs], True)
            values[~hubs], error = self.inner.solve(entering, True, self.tolerance)
        else:
            before, error = self.inner.solve(gain[~hubs], False, self.tolerance)
            values[hubs] = self.inverse @ (gain[hubs] + self.out.times(before))
            values[~hubs] = before + self.next_hub @ values[hubs]
        return values, (1 + error) * (1 + self.error) - 1


class System:
    """A flow in which every state can reach a leak, prepared for many right-hand sides."""

    def __init__(self, flow: Flow, meter: Meter, tolerance: float = TOLERANCE) -> None:
        self.meter, self.tolerance = meter, tolerance
        self.reduction = reduction = elimination.Reduction(flow)
        while (rest := reduction.rest).size > _ALWAYS_DENSE:
            meter.spend(30 * len(rest.rate))
            cheap = elimination.fill(rest) <= 3
            if cheap.sum() < rest.size / 5:
                break
            gone = elimination.independent(rest, cheap)
            if gone.sum() < rest.size / 20:
                break
            reduction.eliminate(gone, meter)
        if rest.size > _DENSE and (groups := likely_cycles(rest, meter)):
            reduction.add(Shortcut(rest, groups, meter))
            rest = reduction.rest
        self.core: _Dense | _Regenerative = (
            _Dense(rest, meter) if rest.size <= _DENSE else _Regenerative(rest, meter, tolerance)
        )

    def solve(self, gain: np.ndarray, transposed: bool = False) -> tuple[np.ndarray, float]:
        """The solution for each column of `gain`, and a bound on each entry's relative error."""
        gains, rest = self.reduction.reduce(gain, transposed), self.reduction.rest
        values, error = self.core.solve(gains[-1], transposed)
        if (
            not error <= max(self.tolerance, 1e-9)
            and rest.size <= _LARGEST_DENSE
            and (error > 1e-6 or elimination.inverse_cost(rest.size) < self.meter.left)
        ):
            self.core = _Dense(rest, self.meter)
            values, error = self.core.solve(gains[-1], transposed)
        values = self.reduction.extend(gains, values, transposed)
        return values, np.inf if np.isnan(error) else error + self.reduction.error


def expected_gain(
    flow: Flow, gain: np.ndarray, meter: Meter, tolerance: float = TOLERANCE
) -> tuple[np.ndarray, float]:
    """What each column of `gain` adds up to before the leak, and the relative error."""
    meter.spend(100_000 + 100 * len(flow.rate))
    values = np.zeros(gain.shape)
    live = reachable(flow.target, flow.source, gain.sum(axis=1) > 0)
    inner = flow.within(live)
    stuck = ~reachable(inner.target, inner.source, inner.leak > 0)
    if stuck.any():
        if gain.shape[1] > 1:
            solved = [expected_gain(flow, column[:, None], meter, tolerance) for column in gain.T]
            return np.hstack([v for v, _ in solved]), max(error for _, error in solved)
        endless = np.flatnonzero(live)[reachable(inner.target, inner.source, stuck)]
        values[endless], live[endless] = np.inf, False
        inner = flow.within(live)
    with np.errstate(all="ignore"):
        values[live], error = System(inner, meter, tolerance).solve(gain[live])
    return values, error if np.isfinite(values[live]).all() else np.inf


def expected_time(
    flow: Flow, start: np.ndarray, meter: Meter, tolerance: float = TOLERANCE
) -> tuple[np.ndarray, float]:
    """The time spent in each state, from each column of `start`, and the relative error."""
    meter.spend(100_000 + 100 * len(flow.rate))
    values, closed = np.zeros(start.shape), np.zeros(flow.size, bool)
    stuck = ~reachable(flow.target, flow.source, flow.leak > 0)
    if stuck.any():
        closed = stuck & (bottom_components(flow.size, flow.source, flow.target) >= 0)
        for column, chances in enumerate(start.T):
            values[closed & reachable(flow.source, flow.target, chances > 0), column] = np.inf
    live = reachable(flow.source, flow.target, start.sum(axis=1) > 0) & ~closed
    with np.errstate(all="ignore"):
        values[live], error = System(flow.within(live), meter, tolerance).solve(start[live], True)
    return values, error if np.isfinite(values[live]).all() else np.inf


def solve_system(
    n: int,
    source: np.ndarray,
    target: np.ndarray,
    rate: np.ndarray,
    leak: np.ndarray,
    gain: np.ndarray,
    *,
    tolerance: float = TOLERANCE,
    transposed: bool = False,
    meter: Meter | None = None,
) -> np.ndarray:
    """Solve (leak + sum of rates out) v = gain + sum of rate v[target], for non-negative inputs.

    v is 0 where no gain can be reached, and infinite where gain can go on for ever.

    Args:
        gain: Of shape (n,), or (n, k) for k right-hand sides. v has the same shape.
        tolerance: The relative error to aim for in each entry.
        transposed: Read `gain` as a start distribution, and give the time spent in each state.

    Raises:
        TooLargeError: `meter` ran out, or the error may pass both `tolerance` and 1e-6.
    """
    source, target, rate = np.asarray(source), np.asarray(target), np.asarray(rate, float)
    moves = (source != target) & (rate > 0)
    leak, gain = np.zeros(n) + leak, np.asarray(gain, float)
    flow = Flow(source[moves].astype(np.int32), target[moves].astype(np.int32), rate[moves], leak)
    columns = gain if gain.ndim == 2 else gain[:, None]
    method = expected_time if transposed else expected_gain
    values, error = method(flow, columns, meter or Meter(), tolerance)
    if error > max(2 * tolerance, 1e-6):
        raise TooLargeError(
            f"a system of {n:,} states is too stiff to solve accurately", hint=SIMULATE
        )
    return values.reshape(gain.shape)
