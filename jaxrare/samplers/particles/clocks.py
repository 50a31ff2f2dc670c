"""A model's clocks on the host: their hazards, and plain walks that stop to be looked at."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxrare import deadline
from jaxrare.model.chain import Chain
from jaxrare.structure import delays
from jaxrare.structure.delays import LEVELS
from jaxrare.structure.moves import Moves
from jaxrare.structure.timing import Timing
from jaxrare.structure.work import Meter

TOGETHER = 1e-9  # of its delay: how near to its end a fixed clock counts as having reached it
STEP_WORK = 6e5  # of the walks, however few
_TINY = 1e-300


class Clocks:
    """The events that keep an age: first those with a hazard, then the fixed ones in their order.

    Attributes:
        unit: The rate at speed 1 of each event that has no memory; 0 for the others.
    """

    def __init__(self, timing: Timing) -> None:
        self.timing, self.chain = timing, timing.setting.chain
        fixed = sorted(np.flatnonzero(timing.is_fixed), key=self.chain.numbers.__getitem__)
        aged = np.flatnonzero(~timing.is_memoryless & ~timing.is_fixed)
        self.events, self.aged = np.array([*aged, *fixed], int), len(aged)
        own, keeps = [timing.delays[k] for k in self.events], timing.keeps()
        self.keep = self.chain.program([keeps[k] for k in self.events], "bool")
        self.unit = timing.is_memoryless / np.array([delay.mean for delay in timing.delays])
        self.offset, self.power, self.shift = (
            np.array([getattr(delay, name) for delay in own])
            for name in ("offset", "power", "shift")
        )
        families = list(dict.fromkeys(delay.family for delay in own if delay.family))
        self._curves = [delays.curve(family) for family in families]
        self._family = np.array([families.index(d.family) if d.family else -1 for d in own], int)

    def _bent(self, clock: np.ndarray, values: np.ndarray, back: bool) -> np.ndarray:
        for number, curve in enumerate(self._curves):
            own = self._family[clock] == number
            values[own] = np.interp(values[own], *((curve, LEVELS) if back else (LEVELS, curve)))
        return values

    def hazard(self, clock: np.ndarray, age: np.ndarray) -> np.ndarray:
        """The cumulative hazard of each clock at each age."""
        past = age - self.shift[clock]
        level = (np.log(np.maximum(past, _TINY)) - self.offset[clock]) / self.power[clock]
        return np.exp(np.minimum(self._bent(clock, level, True), LEVELS[-1])) * (past > 0)

    def age(self, clock: np.ndarray, hazard: np.ndarray) -> np.ndarray:
        """The inverse of `hazard`; for a fixed clock, its delay."""
        bent = self._bent(clock, np.log(np.maximum(hazard, _TINY)), False)
        return self.shift[clock] + np.exp(
            np.minimum(self.offset[clock] + self.power[clock] * bent, 700)
        )

    def first_due(self, left: np.ndarray, speeds: np.ndarray) -> np.ndarray:
        """The event of the first fixed clock that has run out; past the last event for none."""
        due = (left <= TOGETHER * self.shift[self.aged :, None]) & (speeds > 0)
        first = np.vstack([due, np.ones((1, due.shape[1]), bool)]).argmax(axis=0)
        return np.append(self.events[self.aged :], len(self.chain.events))[first]


def lane_work(chain: Chain) -> int:
    return 30 * len(chain.events) + 200


def waits(left: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """The time until each clock has run so far; infinite where it stands still."""
    return np.divide(np.maximum(left, 0), speeds, out=np.full(left.shape, np.inf), where=speeds > 0)


class Snapshots(NamedTuple):
    """Walks at some times, with axes (..., times, lanes).

    Attributes:
        alive: The walk had not met the target or the avoided set.
        steps: The mean number that a walk took.
        kept, run: For how long each clock kept its age, and how far it ran, over all the walks.
    """

    state: np.ndarray
    age: np.ndarray
    alive: np.ndarray
    steps: float
    kept: np.ndarray
    run: np.ndarray


def walk(
    clocks: Clocks,
    moves: Moves,
    begin: tuple[np.ndarray, np.ndarray],
    times: np.ndarray,
    rng: np.random.Generator,
    meter: Meter,
) -> Snapshots:
    """Walk at the true rates from some states and ages, past rising `times` of each lane."""
    chain, query, aged = clocks.chain, clocks.timing.setting.query, clocks.aged
    ending = chain.program([query.target | query.avoid], "bool")
    lanes: np.ndarray = np.arange(times.shape[1])
    (state, age), steps = begin, 0
    now, seen, due = np.zeros(len(lanes)), np.zeros(len(lanes), int), np.full(age.shape, -1.0)
    states, ages = (np.zeros((len(a), *times.shape), a.dtype) for a in begin)
    alive, (kept, run) = np.zeros(times.shape, bool), np.zeros((2, len(age)))
    timed, keeps = ~clocks.timing.is_immediate, clocks.keep(state)
    while len(lanes):
        deadline.check()
        meter.spend(STEP_WORK + len(lanes) * lane_work(chain))
        rates = chain.rates(state)
        speeds, running = rates[clocks.events], np.cumsum(rates * clocks.unit[:, None], axis=0)
        clock, lane = np.nonzero(due < 0)
        spent = clocks.hazard(clock, age[clock, lane]) * (clock < aged) if not steps else 0
        due[clock, lane] = clocks.age(clock, spent + rng.standard_exponential(len(clock)))
        each = np.vstack([waits(due - age, speeds), times[seen, lanes] - now])
        drawn = waits(rng.standard_exponential(len(lanes)), running[-1]) * ~rates[~timed].any(
            axis=0
        )
        wait = np.minimum(each.min(axis=0), drawn)
        age = age + speeds * wait
        event = clocks.first_due((due - age)[aged:], speeds[aged:])
        if aged:
            event = np.where(
                each[:aged].min(axis=0) <= wait, clocks.events[each[:aged].argmin(axis=0)], event
            )
        chosen = (running <= running[-1] * rng.random(len(lanes))).sum(axis=0)
        event = np.where(drawn <= wait, chosen, event)
        now, looks = now + wait, np.flatnonzero(event == len(chain.events))
        kept, run, steps = kept + keeps @ wait, run + speeds @ wait, steps + len(lanes) - len(looks)
        at = (seen[looks], lanes[looks])
        states[:, *at], ages[:, *at], alive[at] = state[:, looks], age[:, looks], True
        now[looks], seen[looks] = times[at], seen[looks] + 1
        own = np.arange(len(lanes))
        state = moves.after(state, own, moves.changes(state, moves.written(state), own, event))
        renewed = ~(keeps := clocks.keep(state)) | (clocks.events[:, None] == event)
        due[renewed & (age > 0)], age[renewed] = -1, 0
        if not (on := (seen < len(times)) & ~ending(state)[0]).all():
            lanes, now, seen, state, age, due, keeps = (
                a[..., on] for a in (lanes, now, seen, state, age, due, keeps)
            )
    return Snapshots(states, ages, alive, steps / times.shape[1], kept, run)
