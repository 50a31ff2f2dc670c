"""Particles that keep the time and the age of every clock.

A step lasts until the next fixed delay ends, or until the running clocks have gathered a little
hazard. Each event is a branch, with a time of its own, and so is surviving them all. So the far
tail of a law is reached step by step, and its cells keep particles as any other regime's do.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxrare.model.chain import spread
from jaxrare.model.measures import Ask
from jaxrare.samplers.particles.clocks import Clocks, waits
from jaxrare.samplers.particles.ensemble import GAIN, LENGTH, LOST, Jumps, Particles, Step, stays
from jaxrare.structure.timing import Timing
from jaxrare.structure.work import Meter

_HAZARD = 2.0  # that one clock gathers in a step, and the width of a band of hazard
_MEMORYLESS = 60.0  # the same where nothing ages
_BRIEF = 1e-7  # of an age: over less than this, a difference of hazards would lose its digits


class Ages(NamedTuple):
    """The rest of a particle.

    Attributes:
        hazard: The cumulative hazard of each clock that has one.
        until: When its window closes. After that it lasts only until it is home.
        counts: It has been at home in its window, so what it scores belongs to that window.
    """

    age: np.ndarray
    hazard: np.ndarray
    time: np.ndarray
    until: np.ndarray
    home: np.ndarray
    counts: np.ndarray


class _Race(NamedTuple):
    """One step of each particle. `clock`, `particle` and `gained` list the clocks that age."""

    speeds: np.ndarray
    span: np.ndarray
    steady: np.ndarray  # the hazard of the events without memory
    total: np.ndarray
    last: np.ndarray  # the event at the end of the span, if any
    closes: np.ndarray
    clock: np.ndarray
    particle: np.ndarray
    gained: np.ndarray


class Timed(Step):
    """From the start state to the horizon, or without one until the system is as new."""

    def __init__(self, timing: Timing, meter: Meter) -> None:
        super().__init__(timing.setting, timing.unit_rates, meter)
        self.timing, self.clocks, self.horizon = timing, Clocks(timing), timing.horizon
        self.error = timing.table_error
        self._is_life = timing.is_life[self.clocks.events[: self.clocks.aged]]
        self._clock_of = np.full(len(timing.events) + 1, -1)
        self._clock_of[self.clocks.events[: self.clocks.aged]] = np.arange(self.clocks.aged)
        self._each = (
            self._each[0] + 300 * self.clocks.aged,
            self._each[1] + 100 * len(self.clocks.events) + 400,
        )
        self._calls += 150

    def start(self, replications: int, population: float, rng: np.random.Generator) -> Particles:
        state, owner = (
            np.repeat(self.chain.start[:, None], replications, 1),
            np.arange(replications),
        )
        age, zeros = np.zeros((len(self.clocks.events), replications)), np.zeros(replications)
        ages = Ages(
            age, age[: self.clocks.aged], zeros, zeros + self.horizon, zeros > 0, zeros == 0
        )
        return self.particles(state, zeros + 1, owner, ages)

    def is_home(self, particles: Particles) -> np.ndarray:
        return np.zeros(len(particles.owner), bool)

    def at_home(self, particles: Particles) -> np.ndarray:
        return particles.clocks.home

    def _gained(
        self, clock: np.ndarray, age: np.ndarray, hazard: np.ndarray, run: np.ndarray
    ) -> np.ndarray:
        least = np.maximum(run, _BRIEF * (age - self.clocks.shift[clock]))
        whole = np.maximum(self.clocks.hazard(clock, age + least) - hazard, 0)
        return whole * np.divide(run, least, out=np.zeros_like(run), where=least > 0)

    def exits(self, particles: Particles, rates: np.ndarray) -> tuple[np.ndarray, Any, list[Jumps]]:
        clocks, ages, count = self.clocks, particles.clocks, len(particles.weight)
        speeds, steady = rates[clocks.events], rates * clocks.unit[:, None]
        particle, clock = np.nonzero(speeds[: clocks.aged].T)
        speed, age, hazard = (a[clock, particle] for a in (speeds, ages.age, ages.hazard))
        rate, ageing = steady.sum(axis=0), np.bincount(particle, minlength=count) > 0
        left = clocks.shift[clocks.aged :, None] - ages.age[clocks.aged :]
        room = np.maximum(
            np.where(ages.counts & ~ages.home, self.horizon, ages.until) - ages.time, 0
        )
        limit = np.minimum(room, waits(left, speeds[clocks.aged :]).min(axis=0, initial=np.inf))
        allowed = np.where(ageing, _HAZARD, _MEMORYLESS)
        for _ in range(4):
            own = np.maximum(clocks.age(clock, hazard + allowed[particle]) - age, 0) / speed
            span = np.minimum(limit, waits(allowed, rate))
            np.minimum.at(span, particle, own)
            dead, span = span == np.inf, np.where(span == np.inf, 0, span)
            gained = self._gained(clock, age, hazard, speed * span[particle])
            total = rate * span + np.bincount(particle, gained, count)
            if not (over := ageing & (total > 2.1 * _HAZARD)).any():
                break
            allowed[over] *= 1.4 * _HAZARD / total[over]
        instant = rates[self.timing.is_immediate].any(axis=0)
        span[instant], total[instant] = 0, 0
        last = clocks.first_due(left - speeds[clocks.aged :] * span, speeds[clocks.aged :])
        spent = own * speed <= 1e-13 * age  # a bounded law, at the end of what a double can show
        last[particle[spent]] = clocks.events[clock[spent]]
        each = np.divide(-np.expm1(-total), total, out=np.zeros(count), where=total > 0)
        chances = np.zeros((len(rates) + 1, count))
        chances[:-1] = steady * np.where(instant, 1 / np.where(instant, rate, 1), span * each)
        chances[clocks.events[clock], particle] = gained * each[particle] * ~spent
        chances[last, np.arange(count)] = np.exp(-total) * ~(instant | dead)
        race = _Race(speeds, span, rate * span, total, last, span >= room, clock, particle, gained)
        return chances, race, [stays(particles.weight * dead, LOST)]

    def _times(
        self, ages: Ages, race: _Race, jumps: Jumps, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """When each jump happens, and the share of the step's hazard that was taken to go by."""
        source, total = jumps.source, race.total[jumps.source]
        part = np.ones(len(source))
        early = np.flatnonzero((jumps.event != race.last[source]) & (total > 0))
        part[early] = -np.log1p(rng.random(len(early)) * np.expm1(-total[early])) / total[early]
        time = part * race.span[source]
        own = early[self._clock_of[jumps.event[early]] >= 0]
        at = (clock := self._clock_of[jumps.event[own]]), source[own]
        age, hazard, run = ages.age[at], ages.hazard[at], race.speeds[at] * race.span[source[own]]
        later = self.clocks.age(clock, hazard + part[own] * self._gained(clock, age, hazard, run))
        exact = np.clip(later - age, 0, run) / race.speeds[at]
        time[own] = np.where(run < _BRIEF * (age - self.clocks.shift[clock]), time[own], exact)
        return time, part

    def arrive(
        self,
        parents: Particles,
        exits: Any,
        jumps: Jumps,
        children: Particles,
        rng: np.random.Generator,
    ) -> tuple[Jumps, Particles, np.ndarray, list[Jumps]]:
        race, ages, source, clocks = exits, parents.clocks, jumps.source, self.clocks
        time, part = self._times(ages, race, jumps, rng)
        ends = np.searchsorted(race.particle, np.arange(len(parents.weight) + 1))
        jump, entry = spread(ends[source], ends[source + 1])
        at = (clock := race.clock[entry]), source[jump]
        gained = self._gained(clock, ages.age[at], ages.hazard[at], race.speeds[at] * time[jump])
        span = race.span[source]
        steady = race.steady[source] * np.divide(time, span, out=part.copy(), where=span > 0)
        # The chance of the event was reckoned as if all hazards kept their ratios.
        true = steady + np.bincount(jump, gained, len(source))
        jumps = jumps._replace(weight=jumps.weight * np.exp(part * race.total[source] - true))
        renewed = ~clocks.keep(children.state) | (clocks.events[:, None] == jumps.event)
        age = (ages.age[:, source] + race.speeds[:, source] * time) * ~renewed
        hazard = ages.hazard[:, source]
        hazard[clock, jump] += gained
        hazard *= ~renewed[: clocks.aged]

        counted = jumps._replace(weight=jumps.weight * ages.counts[source])
        over, scores = self.ends(parents, counted, children)
        closed = race.closes[source] & (jumps.event == len(self.chain.events))
        now, until, home = ages.time[source] + time, ages.until[source], self.is_home(children)
        reward, length = self.earnings(parents.state)[:, source] * counted.weight
        final = closed & ((until >= self.horizon) | ~ages.home[source])
        for column, amount in (
            (GAIN, reward * (final if self.query.ask is Ask.INSTANT else time)),
            (LENGTH, length * time),
        ):
            if column == GAIN or self.horizon == np.inf:
                scores.append(Jumps(source, jumps.event, amount, np.full(len(source), column)))
        over = over | closed | (home & (now > until) & (until < self.horizon))
        if self.horizon == np.inf:
            as_new = (children.state == self.chain.start[:, None]).all(axis=0) & ~age.any(axis=0)
            over |= as_new & (until == np.inf) & (jumps.event < len(self.chain.events))
        later = Ages(age, hazard, now, until, home, ages.counts[source] | home)
        return jumps, children._replace(clocks=later), ~over, scores

    def features(self, particles: Particles) -> tuple[np.ndarray, np.ndarray]:
        (features, level), ages = super().features(particles), particles.clocks
        lives, others = ages.hazard[self._is_life], ages.hazard[~self._is_life]
        worn = [some.sum(axis=0) for some in (lives, others) if len(some)]
        worn += [lives.max(axis=0)] if len(lives) > 1 else []
        if worn:
            features = np.vstack([features, (np.array(worn) / _HAZARD + 0.25).astype(np.int32)])
        left = np.maximum(
            1 - ages.time / self.horizon, 1e-4 if self.query.ask is Ask.INSTANT else 0.2
        )
        return features, (level * 32 + (-1.5 * np.log2(left)).astype(int)) * 2 + ages.counts
