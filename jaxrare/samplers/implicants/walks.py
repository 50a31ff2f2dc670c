"""Plain walks that stop to be looked at, and walks that are forced to keep a schedule."""

from __future__ import annotations

import numpy as np

from jaxrare import deadline
from jaxrare.model.chain import spread
from jaxrare.model.program import Program
from jaxrare.samplers.implicants.cut_sets import CutSets
from jaxrare.samplers.implicants.lanes import NONE, Lanes, SparseStep
from jaxrare.samplers.implicants.schedules import Scheduler, Schedules
from jaxrare.structure.work import Meter

_MANY = 2**18  # failed modules in states that are still to be judged
_FOLLOWING = 600  # work, for each failed module


class _Watch:
    """Collects states, and judges them together.

    Attributes:
        first: The earliest time given at which each lane was down.
    """

    def __init__(self, lanes: Lanes, sets: CutSets) -> None:
        self._lanes, self._sets, self.first = lanes, sets, np.full(len(lanes.on), np.inf)
        self._found: list[tuple[np.ndarray, ...]] = []
        self._count = self._size = 0

    def add(self, lanes: np.ndarray, times: np.ndarray) -> None:
        """The states of some lanes, which must rise."""
        lane, _, state = self._lanes.failed(lanes)
        at = np.searchsorted(lanes, lane)
        enough = np.bincount(at, self._sets.slot[state] > 0)[at] >= self._sets.fewest
        self._found.append((lanes, times, self._count + at[enough], state[enough]))
        self._count, self._size = self._count + len(lanes), self._size + int(enough.sum())
        if self._size + self._count > _MANY:
            self.judge()

    def judge(self) -> np.ndarray:
        if self._found:
            lanes, times, at, state = map(np.concatenate, zip(*self._found, strict=True))
            down = self._sets.count(len(lanes), at, state) > 0
            np.minimum.at(self.first, lanes[down], times[down])
            self._lanes.growing += _FOLLOWING * len(state)
        self._found, self._count, self._size = [], 0, 0
        return self.first


def begun(step: SparseStep, count: int, settled: np.ndarray, rng: np.random.Generator) -> Lanes:
    """Lanes in the start state. The `settled` events start at their stationary ages."""
    clocks, age = step.clocks, np.zeros((count, len(step.clocks.events)))
    for event in settled.tolist():
        age[:, step.clock_of[event]] = step.timing.delays[event].settled_ages(
            rng.random((2, count))
        )
    clock = np.indices(age.shape)[1]
    spent = clocks.hazard(clock, age) * (age > 0)
    due = clocks.age(clock, spent + rng.standard_exponential(age.shape))
    return Lanes(step, np.repeat(step.sparse.start[None], count, axis=0), age, due)


def look(
    lanes: Lanes,
    times: np.ndarray,
    rng: np.random.Generator,
    watched: CutSets | None = None,
    meter: Meter | None = None,
) -> tuple[Lanes, np.ndarray]:
    """Walk past the times in each lane's row.

    Returns:
        A lane for each time, which is off if the `watched` condition had held by then; and how
        often each event fired.
    """
    step, (count, looks), order = lanes.step, times.shape, np.argsort(times, axis=1)
    rising, order = np.take_along_axis(times, order, 1), order + looks * np.arange(count)[:, None]
    state, age, due = (
        np.empty((times.size, a.shape[1]), a.dtype) for a in (lanes.state, lanes.age, lanes.due)
    )
    now, seen, fired = np.zeros(count), np.zeros(count, int), np.zeros(len(step.clock_of), int)
    watch = watched and _Watch(lanes, watched)
    while lanes.on.any():
        deadline.check()
        if meter:
            meter.expect(lanes.fixed + lanes.growing)
        race = lanes.race(rng)
        own = race.lanes
        near = np.flatnonzero(rising[own, seen[own]] < now[own] + race.wait)
        passed = (rising[own[near]] < (now[own] + race.wait)[near, None]).sum(axis=1)
        at, number = spread(seen[own[near]], passed)
        lane, into = own[at := near[at]], order[own[at], number]
        state[into], due[into] = lanes.state[lane], lanes.due[lane]
        age[into] = lanes.age[lane] + race.speeds[at] * (rising[lane, number] - now[lane])[:, None]
        seen[own[near]] = passed
        lanes.on[own] = goes = seen[own] < looks
        lanes.wait(race, wait := np.where(goes, race.wait, 0))
        now[own] += wait
        own, event = (each[goes & (race.event != NONE)] for each in (own, race.event))
        lanes.fire(own, event, rng)
        np.add.at(fired, event, 1)
        if watch:
            watch.add(own := own[step.modules.of_event[event] >= 0], now[own])
    found = Lanes(step, state, age, due)
    if watch:
        found.on = (times < watch.judge()[:, None]).ravel()
    return found, fired


def force(
    lanes: Lanes,
    scheduler: Scheduler,
    drawn: Schedules,
    rng: np.random.Generator,
    down: Program | None,
    *,
    first: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """For each lane: the log density of keeping its schedule, over the history's shares; its time.

    Args:
        down: The failure condition, if a cut set does not settle it.
        first: The system must not have been down before the end.
    """
    modules, sets, count = scheduler.modules, scheduler.sets, len(lanes.on)
    end = np.cumsum(drawn.sizes)
    at, (left, logs, span) = end - drawn.sizes, np.zeros((3, count))
    held = np.zeros((count, len(modules.origin)), bool)
    held[:, modules.parts :] = True
    lane, module, _ = lanes.failed(np.arange(count))
    lanes.on[lane[module >= modules.parts]] = False
    before, ended = _Watch(lanes, sets), []
    own = np.flatnonzero(lanes.on)
    event, forced = np.full(len(own), NONE), np.ones(len(own), bool)
    while len(own):
        deadline.check()
        over = forced & (at[own] == end[own])
        lane = own[forced := forced & ~over]
        jump = drawn.jump[at[lane]]
        event[forced], event[over], left[lane] = modules.event[jump], NONE, drawn.after[at[lane]]
        module = modules.module[modules.source[jump]]
        fits = modules.state_of(lanes.state, lane, module) == modules.source[jump]
        with np.errstate(divide="ignore"):
            logs[lane] += np.log(lanes.intensity(lane, event[forced]) * fits)
        held[lane, module], at[lane] = True, at[lane] + 1
        possible = logs[own] > -np.inf
        if scheduler.crossing:
            over = forced & (at[own] == end[own])
            before.add(own[over], np.zeros(over.sum()))
        fires = possible & (event != NONE)
        lanes.fire(own[fires], event[fires], rng)
        if first:
            lane = own[fires & ~over & (modules.of_event[event] >= 0)]
            before.add(lane, np.zeros(len(lane)))
        ended.append(lanes.failed(own[over & possible]))
        lanes.on[own] = possible & ~over
        if not lanes.on.any():
            break
        race = lanes.race(rng, held)
        own, event = race.lanes, race.event
        speed = (race.pace / drawn.pace[at[own] - 1]).clip(scheduler.slowest, 1)
        forced, time = left[own] / speed < race.wait, np.minimum(left[own] / speed, race.wait)
        logs[own] -= lanes.wait(race, time) + np.log(speed) * forced
        left[own] -= time * speed
        span[own] += time
    if not ended:
        return np.full(count, -np.inf), span
    lane, _, state = map(np.concatenate, zip(*ended, strict=True))
    overlap, chain = sets.count(count, lane, state), modules.chain
    lanes.growing += _FOLLOWING * len(state)
    own = np.flatnonzero((overlap > 0) & (before.judge() == np.inf))
    if chain.model.requirements:
        chain.rates(lanes.step.sparse.plain(lanes.state, own[:256]))
    if down:
        own = own[down(lanes.step.sparse.plain(lanes.state, own))[0]]
    found = np.full(count, -np.inf)
    shares = 1 + (np.bincount(lane, scheduler.queues.gains[state], count) - drawn.gains).clip(0)
    found[own] = logs[own] - np.log(overlap[own] * shares[own])
    return found, span
