"""The sparse step: its cost follows the parts that have failed, and not the parts that there are.

An event *sleeps* while the variables that it reads are at their start. The rates of sleeping events
are in a table, for each value of the few variables that many of them read: the *context*. Only
events that are awake are evaluated. A sleeper is drawn from the table, and dropped if it is awake.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxrare.model import expr
from jaxrare.samplers.implicants.modules import Modules
from jaxrare.samplers.implicants.sparse_chain import Lists, SparseChain, distinct, pick
from jaxrare.samplers.particles.clocks import Clocks, waits
from jaxrare.structure import conditions
from jaxrare.structure.keys import salts
from jaxrare.structure.timing import Timing

NONE = -1  # in place of an event
_SHIFT, _MASK = 24, 2**24 - 1  # a key holds a lane and a row, or a lane and an event
_WIDELY, _SHARE = 8, 1 / 16  # how many sleepers, and what share of them, read a context
_TABLE_CELLS = 2**23
_CALL, _CALLS, _PAIR, _LANE, _CLOCK = 4000, 130, 90, 150, 25  # work


class SparseStep:
    """Which variables wake which events."""

    def __init__(self, timing: Timing, sparse: SparseChain, modules: Modules) -> None:
        self.timing, self.sparse, self.modules = timing, sparse, modules
        self.clocks, count, rows = Clocks(timing), len(sparse.trees), len(sparse.start)
        self.clock_of = np.full(count, -1)
        self.clock_of[self.clocks.events] = np.arange(len(self.clocks.events))
        keys = self._keys()
        loose = [k for k in range(count) if k not in keys]
        readers = np.bincount([row for k in loose for row in sparse.reads[k]], minlength=rows)
        shared = readers > max(_WIDELY, _SHARE * len(loose))
        self.context = np.flatnonzero(shared)
        at_start = sparse.rates(sparse.start[None], np.zeros(count, int), np.arange(count))
        always = modules.of_event >= modules.parts
        wakers = [(row, k) for k, row in keys.items() if not always[k]]
        for k in loose:
            read = sparse.reads[k]
            always[k] |= timing.is_immediate[k] and (at_start[k] > 0 or shared[read].any())
            own = modules.rows.of(modules.of_event[[k] * int(modules.of_event[k] >= 0)])[1]
            wakers += [
                (row, k) for row in {*own, *(r for r in read if not shared[r])} if not always[k]
            ]
        self.always = np.flatnonzero(always)
        self.sleepers = np.array([k for k in loose if not always[k]], int)
        self.woken, self.wakers = Lists(rows, wakers), Lists(count, (pair[::-1] for pair in wakers))
        self.is_listed = (self.woken.sizes > 0) | (modules.of_row >= 0)

    def _keys(self) -> dict[int, int]:
        """The events that need one variable to be away from its start; and that variable's row."""
        sparse, chain = self.sparse, self.sparse.chain
        found = []
        for k, event in enumerate(chain.events):
            needed = (
                set(conditions.parts(sparse.keeps[k], "and")) if self.clock_of[k] >= 0 else None
            )
            for part in conditions.parts(event.guard, "and"):
                is_needed = needed is None or part in needed or expr.FALSE in needed
                if is_needed and part.depth < 4 and len(rows := sparse.rows_of(part)) == 1:
                    is_own = self.modules.of_row[rows[0]] == self.modules.of_event[k]
                    found.append((is_own, k, rows[0], part))
        found.sort(key=lambda each: each[0])
        holds = chain.program([part for *_, part in found], "bool")(chain.start[:, None])[:, 0]
        return {k: row for (_, k, row, _), on in zip(found, holds, strict=True) if not on}


class Sleepers:
    """The sleeping events' rates, speeds and memories, in each context that has been met."""

    def __init__(self, step: SparseStep) -> None:
        self._step, self._width = step, len(step.sleepers) + 1
        self._clear()

    def _clear(self) -> None:
        clocks = len(self._step.clocks.events)
        self._known: dict[int, int] = {}
        self.totals, self._ends = np.zeros(0), np.zeros(0)
        self.speeds, self.keeps = np.zeros((0, clocks)), np.zeros((0, clocks), bool)

    def contexts(self, states: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """The number of each lane's."""
        step = self._step
        values = states[lanes[:, None], step.context]
        keys = values.astype(np.int64) @ salts(len(step.context)).view(np.int64)
        met = distinct(keys)
        if len(self._ends) > _TABLE_CELLS:
            self._clear()
        if new := [key for key in met.tolist() if key not in self._known]:
            self._known |= {key: number for number, key in enumerate(new, len(self._known))}
            self._add(states, lanes[[(keys == key).argmax() for key in new]])
        return np.array([self._known[key] for key in met.tolist()])[np.searchsorted(met, keys)]

    def _add(self, states: np.ndarray, lanes: np.ndarray) -> None:
        step, sparse = self._step, self._step.sparse
        own = np.repeat(sparse.start[None], len(lanes), axis=0)
        own[:, step.context] = states[lanes[:, None], step.context]
        lane, event = (
            a.ravel() for a in np.meshgrid(range(len(own)), step.sleepers, indexing="ij")
        )
        rates, keeps = np.zeros((2, len(own), len(sparse.trees)))
        rates[lane, event] = np.nan_to_num(found := sparse.rates(own, lane, event), posinf=0).clip(
            0
        )
        keeps[lane, event] = sparse.keep(own, lane, event)
        for k in np.unique(lane[rates[lane, event] != found]):
            sparse.chain.rates(sparse.plain(states, lanes[[k]]))  # raises, if the rate is in use
        ends = np.cumsum(
            (rates * step.clocks.unit * ~step.timing.is_immediate)[:, step.sleepers], 1
        )
        totals = ends[:, -1] if ends.size else np.zeros(len(own))
        ends = np.column_stack(
            [ends / np.where(totals > 0, totals, 1)[:, None], np.full(len(own), 2)]
        )
        ends += 2 * np.arange(len(self.totals), len(self.totals) + len(own))[:, None]
        self.totals, self._ends = np.append(self.totals, totals), np.append(self._ends, ends)
        self.speeds = np.vstack([self.speeds, rates[:, step.clocks.events]])
        self.keeps = np.vstack([self.keeps, keeps[:, step.clocks.events] > 0])

    def draw(self, contexts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        place = np.searchsorted(self._ends, 2 * contexts + rng.random(len(contexts)), "right")
        return np.append(self._step.sleepers, NONE)[place - contexts * self._width]


class Race(NamedTuple):
    """What would happen next in some lanes.

    Attributes:
        event: NONE where a sleeper was dropped.
        barred: The total rate of the memoryless events that may not happen.
        pace: The same of all that may not, with an exponential in place of each clock.
        speeds: Of each clock.
        held: The lanes, by their position, and the clocks that may not fire.
    """

    lanes: np.ndarray
    wait: np.ndarray
    event: np.ndarray
    barred: np.ndarray
    pace: np.ndarray
    speeds: np.ndarray
    held: tuple[np.ndarray, np.ndarray]


class Lanes:
    """States, with the age of each clock and the age at which it is due.

    Attributes:
        away: The keys of the listed variables that are not at their start, in lanes that are on.
        fixed, growing: The work so far that does not grow with the lanes, and the rest.
    """

    def __init__(
        self, step: SparseStep, state: np.ndarray, age: np.ndarray, due: np.ndarray
    ) -> None:
        self.step, self.state, self.age, self.due = step, state, age, due
        self._sleepers, self.on = Sleepers(step), np.ones(len(state), bool)
        lane, row = np.divmod(np.flatnonzero(state != step.sparse.start), state.shape[1])
        self.away = (lane << _SHIFT | row)[step.is_listed[row]]
        self.fixed, self.growing, self.transitions = 0.0, 2.0 * state.size + 10 * age.size, 0

    def _awake(self, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = self.step
        self.away = self.away[self.on[self.away >> _SHIFT]]
        place, event = step.woken.of(self.away & _MASK)
        lane = self.away[place] >> _SHIFT
        if step.wakers.sizes.max() > 1:
            lane, event = (keys := distinct(lane << _SHIFT | event)) >> _SHIFT, keys & _MASK
        if len(step.always):
            lane = np.append(lane, np.repeat(lanes, len(step.always)))
            event = np.append(event, np.tile(step.always, len(lanes)))
        return lane, event

    def race(self, rng: np.random.Generator, held: np.ndarray | None = None) -> Race:
        """In the lanes that are on. No event may change a module that is `held` in its lane."""
        step, sparse, modules, lanes = (
            self.step,
            self.step.sparse,
            self.step.modules,
            np.flatnonzero(self.on),
        )
        (lane, event), count = self._awake(lanes), len(lanes)
        at, rates = (np.cumsum(self.on) - 1)[lane], sparse.rates(self.state, lane, event)
        if len(rates) and not (rates.min() >= 0 and rates.max() < np.inf):
            wrong = ~((rates >= 0) & (rates < np.inf))
            sparse.chain.rates(sparse.plain(self.state, lane[wrong]))  # raises, if it is in use
            rates[wrong] = 0
        self.fixed += _CALL * _CALLS * (2 if self.age.size else 1)
        self.growing += count * (_LANE + _CLOCK * self.age.shape[1] + 6 * sparse.jump_work)
        self.growing += len(event) * _PAIR + 3 * sparse.rates.work[event].sum()
        contexts = self._sleepers.contexts(self.state, lanes)
        speeds = self._speeds(lanes, contexts, (at, event, rates), rng)
        at, event, rates = (each[rates > 0] for each in (at, event, rates))
        barred = np.zeros(len(event), bool)
        if held is not None:
            barred = held[lanes[at], module := modules.of_event[event]] & (module >= 0)
            if modules.can_idle:
                state = modules.state_of(self.state, lanes[at[barred]], module[barred])
                barred[barred] = modules.changes[
                    event[barred], state - modules.first[module[barred]]
                ]
        pace = np.bincount(at, rates * step.timing.unit_rates[event] * barred, count)
        rates = rates * step.clocks.unit[event]
        free, asleep = rates * ~barred, self._sleepers.totals[contexts]
        instant = np.bincount(at[immediate := step.timing.is_immediate[event]], minlength=count) > 0
        if immediate.any():
            free[instant[at] & ~immediate], asleep[instant] = 0, 0
        total = asleep + np.bincount(at, free, count)
        wait = waits(rng.standard_exponential(count), total) * ~instant
        chosen = np.append(event, NONE)[pick(at, free, count, rng)]
        sleeping = np.flatnonzero(rng.random(count) * total < asleep)
        chosen[sleeping] = self._unless_awake(
            lanes[sleeping], self._sleepers.draw(contexts[sleeping], rng)
        )
        clocked = barred & (step.clock_of[event] >= 0)
        clocks = at[clocked], step.clock_of[event[clocked]]
        if speeds.size:
            self._first_clock(lanes, speeds, clocks, wait, chosen)
        return Race(
            lanes, wait, chosen, np.bincount(at, rates * barred, count), pace, speeds, clocks
        )

    def _unless_awake(self, lanes: np.ndarray, events: np.ndarray) -> np.ndarray:
        place, row = self.step.wakers.of(events)
        events[place[self.state[lanes[place], row] != self.step.sparse.start[row]]] = NONE
        return events

    def _speeds(
        self,
        lanes: np.ndarray,
        contexts: np.ndarray,
        awake: tuple[np.ndarray, ...],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Of each clock. Those that keep no age in this state are renewed."""
        step, speeds = self.step, self._sleepers.speeds[contexts]
        if speeds.size:
            at, event, rates = (each[step.clock_of[awake[1]] >= 0] for each in awake)
            keeps, clock = self._sleepers.keeps[contexts], step.clock_of[event]
            speeds[at, clock], keeps[at, clock] = (
                rates,
                step.sparse.keep(self.state, lanes[at], event),
            )
            at, clock = np.divmod(np.flatnonzero(~keeps & (self.age[lanes] > 0)), speeds.shape[1])
            self._renew(lanes[at], clock, rng)
        return speeds

    def _renew(self, lanes: np.ndarray, clocks: np.ndarray, rng: np.random.Generator) -> None:
        self.age[lanes, clocks] = 0
        self.due[lanes, clocks] = self.step.clocks.age(clocks, rng.standard_exponential(len(lanes)))

    def _first_clock(
        self,
        lanes: np.ndarray,
        speeds: np.ndarray,
        held: tuple[np.ndarray, np.ndarray],
        wait: np.ndarray,
        chosen: np.ndarray,
    ) -> None:
        clocks, left = self.step.clocks, self.due[lanes] - self.age[lanes]
        left[held] = np.inf
        each = waits(left, speeds)
        first = each.argmin(axis=1)
        won = np.flatnonzero((least := each[np.arange(len(lanes)), first]) < wait)
        wait[won], chosen[won] = least[won], clocks.events[first[won]]
        if len(tied := won[first[won] >= clocks.aged]):
            left, speed = left[tied, clocks.aged :].T, speeds[tied, clocks.aged :].T
            chosen[tied] = clocks.first_due(left - speed * wait[tied], speed)

    def wait(self, race: Race, time: np.ndarray) -> np.ndarray:
        """Let time pass. Returns the hazard that the events which may not happen have gathered."""
        hazard, clocks = race.barred * time, self.step.clocks
        if race.speeds.size:
            (at, clock), lane = race.held, race.lanes[race.held[0]]
            before = self.age[lane, clock]
            self.age[race.lanes] += race.speeds * time[:, None]
            after, aged = self.age[lane, clock], clock < clocks.aged
            gained = np.where(after >= self.due[lane, clock], np.inf, 0)
            both = clocks.hazard(np.tile(clock[aged], 2), np.append(after[aged], before[aged]))
            gained[aged] = np.subtract(*both.reshape(2, -1))
            hazard = hazard + np.bincount(at, gained, len(time))
        return hazard

    def intensity(self, lanes: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The rate of an event in each of some lanes; of a clock, at its age."""
        step, clocks = self.step, self.step.clocks
        unit = clocks.unit[events]
        if len(own := np.flatnonzero(step.clock_of[events] >= 0)):
            clock = step.clock_of[events[own]]
            age = self.age[lanes[own], clock]
            more = 1e-6 * np.maximum(np.abs(age - clocks.shift[clock]), 1e-200)
            rise = clocks.hazard(clock, age + more) - clocks.hazard(clock, age)
            unit[own] = rise / more * (clock < clocks.aged)
        return step.sparse.rates(self.state, lanes, events) * unit

    def fire(self, lanes: np.ndarray, events: np.ndarray, rng: np.random.Generator) -> None:
        step, start = self.step, self.step.sparse.start
        lane, row = step.sparse.jump(self.state, lanes, events)
        keys = distinct(np.append(self.away, (lane << _SHIFT | row)[step.is_listed[row]]))
        self.away = keys[self.state[keys >> _SHIFT, keys & _MASK] != start[keys & _MASK]]
        self.transitions += len(lanes)
        if len(own := np.flatnonzero(step.clock_of[events] >= 0)):
            self._renew(lanes[own], step.clock_of[events[own]], rng)

    def failed(self, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lane, module and state of each module that is away from its start in some lanes."""
        modules, wanted = self.step.modules, np.zeros(len(self.on), bool)
        wanted[lanes] = True
        keys = self.away[wanted[self.away >> _SHIFT]]
        module = modules.of_row[keys & _MASK]
        keys = distinct((keys & ~_MASK | module)[module >= 0])
        lane, module = keys >> _SHIFT, keys & _MASK
        return lane, module, modules.state_of(self.state, lane, module)
