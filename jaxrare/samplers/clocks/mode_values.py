"""A first guess at a mode's value, by row and by the time left to the next scheduled event.

With r that time, the value is the power series that solves dV(x)/dr = Σ rate V(y) over the lives
that lead from x to y, from the value after the scheduled event at r = 0. It is kept as

    after + linear * r + power * (r / window) ** order.

Where failures start clocks of their own, a long r helps them little, and the last term gives way
to `ceiling * r`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxrare.samplers.clocks.mode_chains import ModeChain
from jaxrare.structure.timing import Timing

_LEAK = 1e-11  # per move, so that a class with no way out still has a finite value
_TERMS = 40
_OVERTAKES = 4  # a failure that starts clocks this much faster than the running ones resets r
_RARE = 1e-3
_STAGES = 8
_HAZARDS = np.geomspace(1e-3, 300, 64)
_MASSES = _HAZARDS * np.exp(-_HAZARDS)


def _visits(moves: np.ndarray) -> np.ndarray:
    """The mean number of visits to each row from each row, given the chances of moves."""
    live, visits = moves.any(axis=1), np.eye(len(moves))
    # Transposed, the matrix is dominant by columns: no pivoting, so tiny entries keep their digits.
    inner = np.eye(live.sum()) - (1 - _LEAK) * moves[np.ix_(live, live)].T
    inner = np.maximum(np.linalg.inv(inner).T, 0)
    visits[np.ix_(live, live)] = inner
    visits[np.ix_(live, ~live)] = inner @ moves[np.ix_(live, ~live)]
    return visits


def saturate(power: Any, ceiling: Any) -> tuple[Any, Any]:
    """Split a term that bends from `power` to `ceiling` into its linear part and the rest."""
    ratio = (power / (ceiling + 1e-300)).clip(0, 1e50)
    total, bent = power / (1 + ratio * ratio) ** 0.5, 1 / (1 + ratio * ratio)
    return total * (1 - bent), total * bent


def _over(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


class ModeValues:
    """The values of a listed mode's rows.

    Attributes:
        lives: The mode's lives, as positions in the chain.
        others: Its scheduled and immediate events.
        home: The rows at which an excursion ends.
        value: The chance of the mode's failure before home, or its down time; 0 at home.
        depth: How many more lives end on the way to that failure.
        flux: The value that leaves each row through its lives, per unit of time.
        excess: The part of `flux` that the true rates would not deliver by themselves.
        span: The longest time over which the series is used.
    """

    def __init__(self, timing: Timing, listed: ModeChain, homes: np.ndarray | None = None) -> None:
        self.timing, self.listed, self.size = timing, listed, len(listed.fails)
        self.stops = timing.setting.query.stops_at_target
        self.lives = listed.events[timing.is_life[listed.events]]
        self.others = listed.events[~timing.is_life[listed.events]]
        self.rate = listed.speed * timing.unit_rates[listed.event]
        self.total = self._sum(self.rate)
        self.rest = self._first_rest()
        self.home = np.isin(np.arange(self.size), [0, self.rest])
        if homes is not None:
            self.home |= homes & ~listed.fails & ~listed.vanishing
        with np.errstate(all="ignore"):
            self._solve()
            self._expand()

    def _sum(self, numbers: np.ndarray) -> np.ndarray:
        return np.bincount(self.listed.source, numbers, self.size).astype(float)

    def _matrix(self, rates: np.ndarray) -> np.ndarray:
        cells = self.listed.source * self.size + self.listed.target
        return np.bincount(cells, rates, self.size**2).reshape(self.size, -1).astype(float)

    def _first_rest(self) -> int:
        """The likeliest row in which time first passes."""
        row, listed = 0, self.listed
        for _ in range(self.size):
            own = np.flatnonzero(listed.source == row)
            if not (listed.vanishing[row] and len(own)):
                break
            row = int(listed.target[own[self.rate[own].argmax()]])
        return 0 if listed.fails[row] else row

    def _values(self, discount: float) -> tuple[np.ndarray, np.ndarray]:
        listed, is_life = self.listed, self.timing.is_life[self.listed.event]
        leave = self.total + discount * ~listed.vanishing
        chance = self.rate / leave[listed.source] * ~self.home[listed.target]
        stay = _over(1.0 * ~listed.vanishing, leave, 1 / self.rate.min(initial=1.0))
        visits = _visits(self._matrix(chance))
        value = visits @ (listed.fails * (1.0 if self.stops else stay))
        return value, _over(visits @ self._sum(chance * is_life * value[listed.target]), value)

    def _solve(self) -> None:
        horizon = self.timing.horizon or math.inf
        self.discount = 1 / horizon
        value, depth = self._values(self.discount)
        if self.discount:
            # Where k failures must crowd into the horizon, the value falls as discount ** -k.
            crowding = np.log2(value[self.rest] / self._values(2 * self.discount)[0][self.rest])
            if 1.2 < crowding < math.inf:
                self.discount *= crowding
                value, depth = self._values(self.discount)
        self.at_start = float(value[0])
        self.value, self.depth = np.where(self.home, 0, value), np.minimum(depth, 20)

    def _expand(self) -> None:
        listed, timing, value = self.listed, self.timing, self.value
        lives = self.rate * timing.is_life[listed.event]
        scheduled = self.rate * timing.is_scheduled[listed.event]
        onward = value[listed.target]
        self.flux = self._sum(lives * onward)
        self.excess = self._sum(lives * np.maximum(onward - value[listed.source], 0))
        self.span = _over(1 + self.depth, self._sum(lives), math.inf)
        self.pace = self._sum(scheduled)
        closing = self.pace + 1 / (timing.horizon or math.inf)
        self.window = np.minimum(np.minimum(_over(np.ones(1), closing, 1e100), self.span), 1e100)

        ends = listed.fails & self.stops
        passing = listed.vanishing & ~ends & ~self.home
        steps = self._matrix(lives)
        if passing.any():
            chances = self.rate * passing[listed.source] / self.total[listed.source]
            steps = steps @ _visits(self._matrix(chances))
        steps *= ~passing & ~self.home & ~np.eye(self.size, dtype=bool)
        lasts = closing <= _OVERTAKES * closing[:, None]
        term = np.where(ends, 1, _over(self._sum(scheduled * onward), self.pace + self.discount))
        reset, steps = (steps * ~lasts) @ value, steps * lasts
        term = steps @ term + reset + listed.fails * (not self.stops)
        needed = _over(self.excess, self.flux, 1.0)
        self.linear, self.power, moment = term * needed, np.zeros(self.size), np.zeros(self.size)
        for order in range(2, _TERMS):
            term = steps @ term / order
            part = np.exp(np.minimum(np.log(term) + order * np.log(self.window), 600)) * needed
            self.power, moment = self.power + part, moment + order * part
        self.order = _over(moment, self.power, 2.0)
        added = np.maximum(1 - _over(closing[:, None], closing, 1.0), 1e-3)
        self.ceiling = (steps * added ** -np.minimum(self.order, 6)) @ value * needed

    def _by_event(self, events: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The mean of a number over each row's moves by each event; NaN where there is none."""
        listed, own = self.listed, np.isin(self.listed.event, events)
        cells = np.searchsorted(events, listed.event[own]) * self.size + listed.source[own]
        sums, counts = (
            np.bincount(cells, weights, len(events) * self.size) for weights in (numbers[own], None)
        )
        return _over(sums, counts, np.nan).reshape(len(events), self.size)

    def worth(self, events: np.ndarray) -> np.ndarray:
        """The value after each event, of shape (events, rows). A guess errs on the high side."""
        table = self._by_event(events, self.value[self.listed.target])
        return np.where(np.isnan(table), np.fmax.reduce(table, axis=0, initial=0.0), table)

    def stretches(self) -> np.ndarray:
        """The mean cumulative hazard at which each of `others` ends on paths that fail, alone."""
        listed, timing = self.listed, self.timing
        means = np.ones(len(self.rate))
        for event in self.others[(timing.is_scheduled & ~timing.is_fixed)[self.others]]:
            own = np.flatnonzero(listed.event == event)
            row = listed.source[own]
            speed = listed.speed[own]
            if not listed.exact:  # a row's speeds are averages over states that did not run
                speed = np.maximum(speed, np.minimum(self.pace[row] / timing.unit_rates[event], 1))
            longest = np.minimum(self.span[row], timing.horizon)
            left = np.minimum(timing.delays[event].at(_HAZARDS)[:, None] / speed, longest)
            with np.errstate(all="ignore"):
                power = (
                    self.power[row] * np.minimum(left / self.window[row], 1e6) ** self.order[row]
                )
                worth = self.value[listed.target[own]] + self.linear[row] * left
                worth += sum(saturate(power, self.ceiling[row] * left))
                means[own] = _over((_MASSES * _HAZARDS) @ worth, _MASSES @ worth, 1.0)
        table = self._by_event(self.others, np.clip(np.nan_to_num(means, nan=1.0), 1, 50))
        return np.where(np.isnan(table), np.fmax.reduce(table, axis=0, initial=1.0), table)

    def overlooked(self) -> np.ndarray:
        """The scheduled events that are rare, and yet matter: they must be treated as lives."""
        listed, timing = self.listed, self.timing
        leave = (self.total + self.discount)[listed.source]
        carried = self.rate * self.value[listed.target]
        matters = carried > 0.01 * self._sum(carried)[listed.source]
        rises = self.value[listed.target] > 10 * self.value[listed.source]
        free = (timing.is_scheduled & ~timing.is_fixed)[listed.event]
        return listed.event[free & matters & rises & (self.rate < 10 * _RARE * leave)]

    def races(self) -> np.ndarray:
        """The rows that a race of general delays can lead to, without any failure.

        No proposal steers such a race, and an exponential says nothing about its odds.
        """
        listed, timing = self.listed, self.timing
        scheduled = timing.is_scheduled[listed.event]
        random = self._sum(scheduled & ~timing.is_fixed[listed.event]) > 0
        general = self._sum(scheduled & ~timing.is_memoryless[listed.event]) > 0
        reached = self.home.copy()
        for _ in range(self.size):
            moves = scheduled & reached[listed.source]
            if reached[listed.target[moves]].all():
                break
            reached[listed.target[moves]] = True
        contested = random & general & (self._sum(scheduled) > 1)
        moves &= contested[listed.source] & (self.rate > _RARE * self.total[listed.source])
        return np.unique(listed.target[moves & (self.value[listed.target] > 0)])

    def shares_at(self, time: float) -> np.ndarray:
        """The share of each row at about a time, among the paths that have not yet stopped."""
        listed = self.listed
        live = ~listed.vanishing & ~listed.stopped
        leave = self.total + _STAGES / time * ~listed.vanishing
        visits = _visits(self._matrix(self.rate / leave[listed.source])) * _over(1.0 * live, leave)
        shares = np.eye(1, self.size)[0]
        for _ in range(_STAGES):
            shares = shares @ visits
            shares = _over(shares, shares.sum(keepdims=True))
        return shares

    def times(self, discount: float = 0.0) -> np.ndarray:
        """From each row, the time spent in each until the mode stops, or for at most 1e11 moves."""
        listed = self.listed
        live = ~listed.vanishing & ~listed.stopped
        leave = self.total + discount * ~listed.vanishing
        leave = np.where(leave > 0, leave, _LEAK * self.rate.min(initial=1.0))
        return _visits(self._matrix(self.rate / leave[listed.source])) * live / leave


def guess_values(timing: Timing, listings: list[ModeChain]) -> list[ModeValues]:
    """Guess each mode's values. Rare events that matter become lives in `timing`."""
    guesses = [ModeValues(timing, listed) for listed in listings]
    overlooked = [event for guess in guesses for event in guess.overlooked()]
    if not overlooked:
        return guesses
    timing.is_life[overlooked] = True
    return [ModeValues(timing, listed) for listed in listings]
