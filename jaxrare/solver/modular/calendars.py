"""When the fixed clocks of a module's calendar fire. They keep the sampler's rules for ties."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.solver.modular.kinds import Kind, declined
from jaxrare.structure.work import Meter

MOST_TICKS = 100_000
_TOGETHER = Fraction(1, 10**9)  # of a delay
_TICK_COST = 100_000  # work


class Tick(NamedTuple):
    """A firing. Its `phase` recurs when the calendar begins to repeat itself."""

    time: Fraction
    event: int
    phase: Hashable


def ticks(kind: Kind, meter: Meter, horizon: float = math.inf) -> Iterator[Tick]:
    """The firings up to a horizon, and at it."""
    if not kind.ticks:
        return
    model, exact = kind.model, Arithmetic(kind.model.parameters).exact
    events = [model.events[k] for k in kind.ticks]
    clocks = [event.clock for event in events if event.clock]
    delays = [
        _simplest(Fraction(exact(clock.arguments["delay"])) / Fraction(exact(event.rate)))
        for event, clock in zip(events, clocks, strict=True)
    ]
    tests = kind.chain.program([*(e.guard for e in events), *(c.keep for c in clocks)], "bool")
    own = [{name: expr.var(name) for name in model.rows} for _ in events]
    for after, event in zip(own, events, strict=True):
        after.update((name, new) for name, new in event.updates.items() if name in kind.dates)
    updates = kind.chain.program([new for after in own for new in after.values()], "int")
    known: dict[tuple[int, ...], tuple[list[list[bool]], list[list[int]]]] = {}
    state, left, now = tuple(kind.chain.start.tolist()), list(delays), Fraction(0)
    for _ in range(MOST_TICKS):
        meter.spend(_TICK_COST)
        if state not in known:
            column = np.array(state)[:, None]
            known[state] = (
                tests(column).reshape(2, -1).tolist(),
                updates(column).reshape(len(own), -1).tolist(),
            )
        (guards, keeps), following = known[state]
        if any(guard and not keep for guard, keep in zip(guards, keeps, strict=True)):
            raise declined("a clock runs in a state that renews it")
        left = [left[k] if keep else delays[k] for k, keep in enumerate(keeps)]
        if not (running := [k for k, guard in enumerate(guards) if guard]):
            return
        wait = min(left[k] for k in running)
        due = next(k for k in running if left[k] - wait <= _TOGETHER * delays[k])
        if (now := now + wait) - _TOGETHER * delays[due] > horizon:
            return
        for k in running:
            left[k] -= wait
        left[due], state = delays[due], tuple(following[due])
        yield Tick(now, kind.ticks[due], (state, *left))
    raise declined(f"its calendar has more than {MOST_TICKS:,} dates")


def cycle(kind: Kind, meter: Meter) -> tuple[int, int, Fraction, Fraction]:
    """The counts of firings after which the first period begins and ends, and those times."""
    seen: dict[Hashable, tuple[int, Fraction]] = {}
    for count, tick in enumerate(ticks(kind, meter), 1):
        first, began = seen.setdefault(tick.phase, (count, tick.time))
        if first < count:
            return first, count, began, tick.time
    raise declined("its calendar ends")


def common_period(periods: Sequence[Fraction]) -> Fraction:
    top, bottom = zip(*(period.as_integer_ratio() for period in periods), strict=True)
    if (common := Fraction(math.lcm(*top), math.gcd(*bottom))) > MOST_TICKS * min(periods):
        raise declined("its calendars have no short common period")
    return common


def _simplest(delay: Fraction) -> Fraction:
    if delay <= 0:
        raise declined("a fixed delay is not positive")
    simple = delay.limit_denominator(10**6)
    return simple if abs(simple - delay) < 1e-15 * delay else delay
