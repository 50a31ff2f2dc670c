"""The chances of like modules' states as time goes on.

An instant is an anchor plus an offset, with no date of a calendar between them. A date that falls
on the anchor has passed. Chances are arrays of shape (modules, instants, states).
"""

from __future__ import annotations

import collections
import functools
import math
from fractions import Fraction
from typing import Protocol

import numpy as np

from jaxrare.solver import elimination
from jaxrare.solver.flow import EPSILON, TINY, Flow
from jaxrare.solver.modular import calendars
from jaxrare.solver.modular.calendars import moves_of
from jaxrare.solver.modular.kinds import DENSE, EVERY_ROW, Kind, declined
from jaxrare.solver.transient import transient
from jaxrare.structure.work import Meter

_MOST_CELLS = 1e8


class Transient(Protocol):
    """Attributes:
    dates: When the calendar fires, from 0 on.
    speed: A bound on the rate out of any state.
    """

    dates: np.ndarray
    speed: float

    def at(self, anchors: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, float]:
        """The chances, and their relative error."""


def from_start(
    kind: Kind, numbers: np.ndarray, classes: np.ndarray, horizon: float, meter: Meter
) -> Transient:
    """The chances from the start state. Only sums over each column of `classes` need be right."""
    if kind.by_law.any():
        return Life(kind, numbers, horizon, meter)
    if kind.size > DENSE and kind.tangible.all() and not kind.ticks:
        return _Sparse(kind, numbers, classes, meter)
    return Markov(kind, numbers, horizon, meter)


def _schedule(kind: Kind, horizon: float, meter: Meter) -> tuple[list[calendars.Tick], np.ndarray]:
    ticks = list(calendars.ticks(kind, meter, horizon))
    return ticks, np.minimum([0.0, *(float(tick.time) for tick in ticks)], horizon)


class Markov:
    """Exponential and immediate events between the dates of a calendar, by sums of products.

    Args:
        settled: Begin the first period of the calendar as periods begin in the long run.

    Attributes:
        rates: Between the states in which time passes, of shape (modules, states, states).
    """

    def __init__(
        self, kind: Kind, numbers: np.ndarray, horizon: float, meter: Meter, settled: bool = False
    ) -> None:
        size, rows, self._meter = kind.size, len(numbers), meter
        if kind.by_law.any() or size > DENSE or rows * size**2 > _MOST_CELLS / 10:
            raise declined("a module is too large, or has other clocks beside its calendar")
        rates, plain = np.zeros((rows, size, size)), ~kind.by_calendar
        np.add.at(
            rates,
            (EVERY_ROW, kind.source[plain], kind.target[plain]),
            kind.rates(numbers)[:, plain],
        )
        self._eye = np.broadcast_to(np.eye(size), rates.shape)
        rest, passing = self._eye * kind.tangible, np.flatnonzero(~kind.tangible)
        self._base = 8 * size * EPSILON
        if len(passing):  # `rest` is where each state comes to rest
            out = rates[:, passing] * kind.tangible
            rest[:, passing] = (
                elimination.inverse(rates[:, passing][..., passing], out.sum(2)) @ out
            )
            rates = self._times(rates * kind.tangible[:, None], rest) * (1 - self._eye)
            self._base += elimination.inverse_error(len(passing))
        self.rates, total = rates, rates.sum(axis=2, keepdims=True)
        self.speed = 1.05 * float(total.max())
        if not (self.speed == 0 or 1e-280 < self.speed < 1e280):
            raise declined("its rates are beyond the range of floating point")
        self._jumps = (rates + self._eye * (self.speed - total)) / (self.speed or 1.0)
        # In a large module, a short step makes the series underflow before its end.
        self._step = math.ldexp(1.0, -math.frexp(self.speed)[1] - (3 if size < 64 else 14))
        self._powers: list[np.ndarray] = []

        ticks, self.dates = _schedule(kind, horizon, meter)
        if rows * size * len(self.dates) > _MOST_CELLS:
            raise declined("its calendar has too many dates")
        times = [Fraction(0), *(tick.time for tick in ticks)]
        steps = [
            (float(tick.time - time), tick.event) for tick, time in zip(ticks, times, strict=False)
        ]

        @functools.lru_cache(int(_MOST_CELLS / 4 / rates.size))
        def through(wait: float, event: int) -> tuple[np.ndarray, float]:
            matrix, error = self.advance(self._eye, np.full(size, wait))
            return self._times(matrix, rest[:, moves_of(kind, event)]), error

        first, last = calendars.cycle(kind, meter)[:2] if settled else (0, 0)
        chances, self._error = [rest[:, :1]], self._base
        uses = collections.Counter(steps)
        for count, step in enumerate(steps, 1):
            if uses[step] > 1 or settled:
                matrix, error = through(*step)
                chances.append(self._times(chances[-1], matrix))
            else:  # a wait that comes once, as a phase does, needs no matrix
                ahead, error = self.advance(chances[-1], np.array(step[:1]))
                chances.append(self._times(ahead, rest[:, moves_of(kind, step[1])]))
            self._error += error
            if count == first:
                period, error = self._eye, 0.0
                for matrix, more in (through(*step) for step in steps[first:last]):
                    period, error = self._times(period, matrix), error + more
                chances[-1], more = self._limit(chances[-1], period)
                self._error += 2 * size * error + more
        self._chances = np.concatenate(chances, axis=1)

    def _times(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        self._meter.spend(10_000 + 200 * len(left) + left.size * (10 + left.shape[2] / 16))
        return left @ right

    def _squared(self, matrix: np.ndarray) -> np.ndarray:
        """Rows are rescaled, so a rounding acts as a change of rates and is not doubled."""
        square = self._times(matrix, matrix)
        return square / square.sum(axis=2, keepdims=True)

    def _limit(self, chances: np.ndarray, period: np.ndarray) -> tuple[np.ndarray, float]:
        power, room = period, 16 * len(period[0]) * EPSILON
        for count in range(1, 1100):
            earlier, power = power, self._squared(power)
            if np.allclose(power, earlier, rtol=room, atol=0):
                limit = chances @ power
                if np.allclose(limit @ period, limit, rtol=1e-11, atol=TINY):
                    return limit, room * count * len(period[0])
                break
        raise declined("a module repeats itself only after several periods of its calendar")

    def _series(self, chances: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """Uniformisation over short waits. Past the longest path, terms fall as 8^-k / k!."""
        means, total, term = self.speed * waits[:, None], chances.copy(), chances
        for count in range(1, chances.shape[2] + 11):
            term = self._times(term, self._jumps) * (means / count)
            total += term
            if term.max() < TINY * EPSILON:
                break
        return total * np.exp(-means)

    def advance(self, chances: np.ndarray, waits: np.ndarray) -> tuple[np.ndarray, float]:
        if not self.speed:
            return chances, self._base
        steps, remainder = np.divmod(waits, self._step)
        chances, digits = self._series(chances, remainder), math.frexp(steps.max())[1]
        if not np.isfinite(steps).all() or digits * self._eye.size > _MOST_CELLS:
            raise declined("a module is too large for so long a time")
        for digit in range(digits):
            if digit == len(self._powers):
                short = np.full(chances.shape[2], self._step)
                self._powers.append(
                    self._squared(self._powers[-1]) if digit else self._series(self._eye, short)
                )
            steps, odd = np.divmod(steps, 2)
            chances[:, odd > 0] = self._times(chances[:, odd > 0], self._powers[digit])
        # A chance exp(-x) changes by x times the change in the rates, and x < 745.
        depth = chances.shape[2] + min(self.speed * waits.max(), 745)
        return chances, depth * (self._base + 8 * (digits + 4) * EPSILON)

    def at(self, anchors: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, float]:
        last = self.dates.searchsorted(anchors, "right") - 1
        chances, error = self.advance(self._chances[:, last], anchors - self.dates[last] + offsets)
        return chances, error + self._error


class _Sparse:
    """A large module, at one instant. Each class's chance is put on its first state."""

    dates, speed = np.zeros(1), 0.0

    def __init__(self, kind: Kind, numbers: np.ndarray, classes: np.ndarray, meter: Meter) -> None:
        self._kind, self._rates, self._classes, self._meter = (
            kind,
            kind.rates(numbers),
            classes,
            meter,
        )

    def at(self, anchors: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, float]:
        if len(anchors) > 1:
            raise declined("a module is too large to follow through time")
        kind, time, error = self._kind, float(anchors[0] + offsets[0]), 0.0
        chances, start = np.zeros((len(self._rates), 1, kind.size)), np.arange(kind.size) == 0
        for rates, row in zip(self._rates, chances[:, 0], strict=True):
            flow = Flow(kind.source, kind.target, rates, np.zeros(kind.size))
            for inside in self._classes.T:
                found = transient(
                    flow, inside, time, cumulative=False, wanted=start, meter=self._meter
                )
                row[inside.argmax()], spread = found.value[0], found.at(0).spread()
                error = max(error, 2 * spread if spread < 0.5 else math.inf)
        return chances, error


class Life:
    """A part that fails once, under any law, and ages at a speed that a calendar may set."""

    speed = 0.0

    def __init__(self, kind: Kind, numbers: np.ndarray, horizon: float, meter: Meter) -> None:
        event = int(kind.event[kind.by_law][0])
        self._size, self._law = kind.size, kind.law(event, numbers)
        if (
            (kind.event[~kind.by_calendar] != event).any()
            or any(kind.model.events[k].updates.keys() - kind.dates for k in kind.ticks)
            or self._law[0] == "fixed"
        ):
            raise declined(f"'{kind.model.events[event].name}' is not the one event of its part")
        ticks, self.dates = _schedule(kind, horizon, meter)
        moves = functools.cache(functools.partial(moves_of, kind))
        speeds = np.bincount(kind.source[kind.by_law], kind.rate[kind.by_law], kind.size)
        keeps, alive, dead, path = kind.keeps(event), 0, -1, []
        for tick in [None, *ticks]:
            if tick:
                alive, dead = moves(tick.event)[alive], moves(tick.event)[dead] if dead >= 0 else -1
            if speeds[alive] and dead < 0:
                dead = moves(event)[alive]
            if dead >= 0 and (
                speeds[dead] or not keeps[alive] or (speeds[alive] and moves(event)[alive] != dead)
            ):
                raise declined(f"'{kind.model.events[event].name}' can begin anew")
            path.append((alive, dead))
        self._alive, self._dead = np.array(path).T
        self._speeds, self._factors = speeds[self._alive], numbers[:, [event]]
        self._ages = np.append(0.0, np.cumsum(self._speeds[:-1] * np.diff(self.dates)))

    def at(self, anchors: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, float]:
        last, instants = self.dates.searchsorted(anchors, "right") - 1, np.arange(len(anchors))
        ages = self._ages[last] + self._speeds[last] * (anchors - self.dates[last] + offsets)
        law, arguments = self._law[0], {name: a[:, None] for name, a in self._law[1].items()}
        found, later = (
            np.array(_distribution(law, arguments, self._factors * ages * stretch))
            for stretch in (1, 1 + (64 + len(self.dates)) * EPSILON)
        )
        chances = np.zeros((*found.shape[1:], self._size))
        chances[:, instants, self._dead[last]] = found[0]
        chances[:, instants, self._alive[last]] += found[1]
        changes = np.abs(later - found)[found > TINY] / found[found > TINY]
        return chances, float(changes.max(initial=0.0)) + 1e-12


def _distribution(law: str, of: dict[str, np.ndarray], age: np.ndarray) -> tuple[np.ndarray, ...]:
    """The chances that a delay is at most `age`, and more. Neither is taken from the other."""
    if law == "weibull":
        hazard = (age / of["scale"]) ** of["shape"]
        return -np.expm1(-hazard), np.exp(-hazard)
    if law == "uniform":
        ends = age - of["low"], of["high"] - age
        return tuple(np.clip(end / (of["high"] - of["low"]), 0, 1) for end in ends)
    if law == "hyperexponential":
        branches = [(of[f"p{k + 1}"], -of[f"rate{k + 1}"] * age) for k in range(len(of) // 2)]
        return tuple(np.sum([(-p * np.expm1(x), p * np.exp(x)) for p, x in branches], axis=0))
    from scipy import special

    if law == "lognormal":
        score = (np.log(age) - of["mu"]) / of["sigma"]
        return special.ndtr(score), special.ndtr(-score)
    shape = of["shape" if law == "gamma" else "phases"]
    return special.gammainc(shape, of["rate"] * age), special.gammaincc(shape, of["rate"] * age)
