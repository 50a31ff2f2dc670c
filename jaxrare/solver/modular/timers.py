"""The long run of a module whose only clocks are timers, such as a battery's 15 minutes.

A timer sets a flag once some condition has held for a fixed time, and an immediate event clears
the flag when the condition ends. Nothing else reads the flag. So the rest is a Markov chain, and
the flag is set now if the condition has held since that time ago. Start the chain from its long
run, set each flag that time before the end, and let it be cleared as usual.
"""

from __future__ import annotations

import copy

import numpy as np

from jaxrare.model import expr
from jaxrare.solver import elimination
from jaxrare.solver.modular.calendars import moves_of
from jaxrare.solver.modular.kinds import DENSE, Kind, declined
from jaxrare.solver.modular.transients import Markov
from jaxrare.structure.graphs import bottom_components
from jaxrare.structure.work import Meter

_TOGETHER = 1e-9  # of a delay


def require_long_run(kind: Kind, numbers: np.ndarray) -> None:
    """Refuse the clocks that `long_run` would refuse."""
    if not _timers(kind):
        kind.mean_rates(numbers)


def long_run(kind: Kind, numbers: np.ndarray, meter: Meter) -> tuple[np.ndarray, np.ndarray, float]:
    """As `Kind.long_run`, for timers too."""
    if not (timers := _timers(kind)):
        return kind.long_run(numbers, meter)
    chances, jumps, errors = zip(
        *(_solved(kind, timers, n[None], meter) for n in numbers), strict=True
    )
    return np.array(chances), np.array(jumps), max(errors)


def _timers(kind: Kind) -> list[int]:
    """The numbers of the module's clocks if all are timers; otherwise none."""
    clocks = np.unique(kind.event[kind.by_law]).tolist()
    if not clocks or kind.ticks or kind.size > DENSE or not all(_is_timer(kind, k) for k in clocks):
        return []
    plain = ~kind.by_law
    one_class = bottom_components(kind.size, kind.source[plain], kind.target[plain])
    return clocks if len(set(one_class) - {-1}) == 1 else []


def _is_timer(kind: Kind, number: int) -> bool:
    event = kind.model.events[number]
    if (
        not event.clock
        or event.clock.law != "fixed"
        or event.rate.stateful
        or len(event.updates) != 1
    ):
        return False
    (flag,) = event.updates
    clears = []
    for k, other in enumerate(kind.model.events):
        trees = other.guard, other.rate, *other.updates.values()
        if k != number and (flag in other.updates or flag in expr.variables_of(*trees)):
            if not other.immediate or other.updates.keys() != {flag}:
                return False
            clears.append(k)
    is_set = kind.evaluate(expr.var(flag)) != 0
    holds = kind.evaluate(expr.substitute([event.guard], {expr.var(flag): 0})[0]) > 0
    runs, stale = holds & ~is_set, is_set & ~holds
    firing, clearing = kind.event == number, np.isin(kind.event, clears)
    return bool(
        not is_set[0]
        and np.array_equal(kind.evaluate(event.guard) > 0, runs)
        and np.array_equal(kind.keeps(number), runs)
        and (is_set & kind.tangible)[kind.target[firing]].all()
        and set(kind.source[clearing]) == set(np.flatnonzero(stale))
        and not is_set[kind.target[clearing]].any()
        and not (stale[kind.source] & (is_set & holds)[kind.target]).any()
    )


def _without_clocks(kind: Kind) -> Kind:
    plain, kept = copy.copy(kind), ~kind.by_law
    for name in ("source", "target", "event", "rate", "by_calendar", "by_law"):
        setattr(plain, name, getattr(kind, name)[kept])
    vars(plain).pop("closed", None)
    return plain


def _solved(
    kind: Kind, timers: list[int], numbers: np.ndarray, meter: Meter
) -> tuple[np.ndarray, np.ndarray, float]:
    plain, size = _without_clocks(kind), kind.size
    rows, _, error = plain.long_run(numbers, meter)  # the chances, and then each timer's firings
    chain, rates = Markov(plain, numbers, 0.0, meter), kind.rates(numbers)[0]
    speeds = {k: rates[kind.event == k][0] for k in timers}
    delays = {k: kind.law(k, numbers)[1]["delay"][0] / speeds[k] for k in timers}
    left, order = sorted(set(delays.values()), reverse=True), []
    if left[-1] <= 0 or (-np.diff(left) < 2 * _TOGETHER * np.array(left[:-1])).any():
        raise declined("two fixed delays differ by rounding alone, or one is not positive")
    for delay, following in zip(left, [*left[1:], 0.0], strict=True):
        due = [k for k in timers if delays[k] == delay]
        for k in due:
            rows = rows @ np.eye(size)[moves_of(kind, k)]
        flow = rows[0] @ chain.rates[0]  # wherever this leaves a timer running, it has just begun
        for k in due:
            moves = moves_of(kind, k)
            begun = np.bincount(moves, flow * (moves != np.arange(size)), size)
            rows, flow = np.vstack([rows, begun]), np.bincount(moves, flow, size)
            order.append(k)
        ahead, more = chain.advance(rows[None], np.full(len(rows), delay - following))
        rows, error = ahead[0], error + 2 * more
    jumps = rows[0][kind.source] * rates
    for k, firings in zip(order, rows[1:], strict=True):
        jumps[kind.event == k] = firings[kind.target[kind.event == k]]
    # What enters a state in which no time passes leaves it by the weights.
    passing, weights = np.flatnonzero(~kind.tangible), np.zeros((size, size))
    at_once = ~kind.tangible[kind.source]
    np.add.at(weights, (kind.source[at_once], kind.target[at_once]), rates[at_once])
    leak = weights[passing] @ kind.tangible
    visits = np.zeros(size)
    inverse = elimination.inverse(weights[np.ix_(passing, passing)][None], leak[None])[0]
    visits[passing] = np.bincount(kind.target, jumps, size)[passing] @ inverse
    jumps += visits[kind.source] * rates
    return rows[0], jumps, error + elimination.inverse_error(len(passing))
