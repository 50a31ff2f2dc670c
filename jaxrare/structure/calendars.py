"""Fixed clocks that go by variables which only they write, and so fire alike on every path."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event, Model
from jaxrare.structure.parts import clusters
from jaxrare.structure.work import Meter

MOST_TICKS = 100_000
_TOGETHER = Fraction(1, 10**9)  # of a delay
_TICK_COST = 100_000  # work
_PERIODS = 10**5  # of the longest calendar, over which a phase is drawn


class Tick(NamedTuple):
    """A firing, and then the state and how long each clock has left."""

    time: Fraction
    event: int
    state: tuple[int, ...]
    left: tuple[Fraction, ...]


def timing_trees(event: Event) -> list[Expr]:
    return [event.guard, event.rate, *([event.clock.keep] if event.clock else [])]


def reads(event: Event, names: Iterable[str]) -> frozenset[str]:
    """What decides when an event fires, and what it writes to some variables."""
    return expr.variables_of(*timing_trees(event), *map(event.updates.__getitem__, names))


def find(model: Model, meter: Meter) -> tuple[set[int], set[str]]:
    """The numbers of the events of the model's calendars, and their variables."""
    events, value, writers = model.events, Arithmetic(model.parameters).constant, defaultdict(set)
    for number, event in enumerate(events):
        for name in event.updates:
            writers[name].add(number)
    fixed = (
        k for k, e in enumerate(events) if e.clock and e.clock.law == "fixed" and not e.immediate
    )
    ticks = {
        k for k in fixed if not events[k].rate.stateful and 0 < value(events[k].rate) < math.inf
    }
    dates, sizes = {name for k in ticks for name in events[k].updates}, None
    while sizes != (sizes := (len(ticks), len(dates))):
        meter.expect(0)
        ticks = {k for k in ticks if reads(events[k], ()) <= dates}
        dates = {
            n
            for n in dates
            if all(k in ticks and reads(events[k], [n]) <= dates for k in writers[n])
        }
    return ticks, dates


def ticks(
    chain: Chain,
    numbers: Sequence[int],
    dates: Collection[str],
    meter: Meter,
    horizon: float = math.inf,
) -> Iterator[Tick]:
    """The firings up to a horizon, and at it. They keep the sampler's rules for ties."""
    if not numbers:
        return
    model, exact = chain.model, Arithmetic(chain.model.parameters).exact
    events = [model.events[k] for k in numbers]
    clocks = [event.clock for event in events if event.clock]
    delays = [
        _simplest(Fraction(exact(clock.arguments["delay"])) / Fraction(exact(event.rate)))
        for event, clock in zip(events, clocks, strict=True)
    ]
    tests = chain.program([*(e.guard for e in events), *(c.keep for c in clocks)], "bool")
    own = [{name: new for name, new in e.updates.items() if name in dates} for e in events]
    updates = [chain.program(list(some.values()), "int") for some in own]
    known: dict[Hashable, list] = {}
    state, left, now = tuple(chain.start.tolist()), list(delays), Fraction(0)
    for _ in range(MOST_TICKS):
        meter.spend(_TICK_COST)
        if state not in known:
            known[state] = tests(np.array(state)[:, None]).reshape(2, -1).tolist()
        guards, keeps = known[state]
        if any(guard and not keep for guard, keep in zip(guards, keeps, strict=True)):
            raise UnsupportedError("a clock runs in a state that renews it")
        left = [left[k] if keep else delays[k] for k, keep in enumerate(keeps)]
        if not (running := [k for k, guard in enumerate(guards) if guard]):
            return
        wait = min(left[k] for k in running)
        due = next(k for k in running if left[k] - wait <= _TOGETHER * delays[k])
        if (now := now + wait) - _TOGETHER * delays[due] > horizon:
            return
        for k in running:
            left[k] -= wait
        if (state, due) not in known:
            after = np.array(state)
            after[[model.rows[name] for name in own[due]]] = updates[due](after[:, None])[:, 0]
            known[state, due] = after.tolist()
        left[due], state = delays[due], tuple(known[state, due])
        yield Tick(now, numbers[due], state, tuple(left))
    raise UnsupportedError(f"a calendar has more than {MOST_TICKS:,} dates")


def cycle(firings: Iterable[Tick]) -> tuple[list[Tick], int | None]:
    """The firings until one repeats an earlier one, and the place of that; None if they end."""
    seen: dict[Hashable, int] = {}
    listed: list[Tick] = []
    for place, tick in enumerate(firings):
        listed.append(tick)
        if (first := seen.setdefault(tick[2:], place)) < place:
            return listed, first
    return listed, None


def _simplest(delay: Fraction) -> Fraction:
    if delay <= 0:
        raise UnsupportedError("a fixed delay is not positive")
    simple = delay.limit_denominator(10**6)
    return simple if abs(simple - delay) < 1e-15 * delay else delay


class Calendars:
    """The calendars of a chain, each with its own period.

    Attributes:
        events: Their numbers in the chain.
        longest: The longest period, or the last date of a calendar that ends.

    Raises:
        UnsupportedError: One does not repeat within `MOST_TICKS`.
    """

    def __init__(self, chain: Chain, meter: Meter) -> None:
        self._chain, self._periodic, self.longest = chain, [], 0.0
        events, (numbers, dates) = chain.model.events, find(chain.model, meter)
        order = sorted(numbers.intersection(chain.numbers))
        own = [dates.intersection(events[k].updates) for k in order]
        scopes = [reads(events[k], names) | names for k, names in zip(order, own, strict=True)]
        self.events = [chain.numbers.index(k) for k in order]
        for members in clusters(scopes):
            listed, first = cycle(ticks(chain, [order[k] for k in members], dates, meter))
            if first is not None:
                self._periodic.append(([self.events[k] for k in members], listed[first:]))
            if listed:
                self.longest = max(
                    self.longest,
                    float(listed[-1].time - (first is not None and listed[first].time)),
                )

    @property
    def count(self) -> int:
        """Of the clocks that fire again and again."""
        return sum(len(numbers) for numbers, _ in self._periodic)

    def scatter(self, state: np.ndarray, age: np.ndarray, rng: np.random.Generator) -> None:
        """Set the calendars of each new path as they stand at one random time, far ahead.

        Periods in a simple ratio keep their phases, and others take every offset alike.
        """
        chain, exact = self._chain, Arithmetic(self._chain.model.parameters).constant
        now = rng.random(state.shape[1]) * _PERIODS * self.longest
        for numbers, listed in self._periodic:
            events = [chain.events[k] for k in numbers]
            clocks = [event.clock for event in events if event.clock]
            times = np.array([float(tick.time - listed[0].time) for tick in listed])
            into = (now - float(listed[0].time)) % times[-1]
            last = np.searchsorted(times, into, side="right").clip(1, len(times) - 1) - 1
            states = np.array([tick.state for tick in listed], np.int32).T
            tests = [*(e.guard for e in events), *(clock.keep for clock in clocks)]
            runs, keeps = np.split(chain.program(tests, "bool")(states)[:, last], 2)
            left = np.array([tick.left for tick in listed], float).T[:, last]
            speeds = np.array([[exact(event.rate)] for event in events], float)
            delays = np.array([[exact(clock.arguments["delay"])] for clock in clocks], float)
            age[numbers] = (
                np.maximum(delays - speeds * (left - runs * (into - times[last])), 0) * keeps
            )
            moved = (states != chain.start[:, None]).any(axis=1)
            state[moved] = states[moved][:, last]
