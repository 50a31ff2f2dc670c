"""Particles that start from plain walks, where the horizon is long or the system never renews.

*Home* is a set of ordinary states, which walks sample well. Whatever is scored belongs to the
window of time in which the system was last at home. So particles start from a walk at the opening
of a window, and go on after it closes until they are home.
"""

from __future__ import annotations

import math

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.limits import Limits
from jaxrare.model.measures import Ask
from jaxrare.samplers.particles.clocks import STEP_WORK, Snapshots, lane_work, waits, walk
from jaxrare.samplers.particles.ensemble import Particles, Step
from jaxrare.samplers.particles.timed import Ages, Timed
from jaxrare.structure.calendars import Calendars
from jaxrare.structure.timing import Timing
from jaxrare.structure.work import Meter

_LANES, _LOOKS = 32, 8  # of a pilot; and the windows that each walk opens
_STEPS = 12  # of a window within a horizon


class Windows(Timed):
    """Without a horizon, the earlier and the later windows of a walk are two origins.

    Attributes:
        window: The length of one; infinite where particles need none.
    """

    def __init__(self, timing: Timing, meter: Meter, rng: np.random.Generator) -> None:
        super().__init__(timing, meter)
        self.window, self._steps = math.inf, 0.0
        self._calendars: Calendars | None = None
        self._free = np.zeros(0, int)
        start = self.chain.start[:, None]
        if self.horizon < math.inf:
            seen = self._look(self.horizon, rng, meter)
            count = math.ceil(seen.steps / _STEPS)
            # A window that opened on a date of a calendar would split a tie.
            self.window = self.horizon / (count - 0.0314159) if count > 1 else math.inf
        elif self.query.ask in (Ask.LONG_RUN, Ask.TOTAL) and (
            self.clocks.keep(start).any() or not self._recurs(rng, meter)
        ):
            seen = self._settle(rng, meter)
        else:
            seen = self._look(0.0, rng, meter)
        self._usual = states = seen.state[:, seen.alive] if seen.alive.any() else start
        features = self.regimes.features(states)
        self._box = np.quantile(features, [0.05, 0.95], axis=1, keepdims=True, method="nearest")
        self._set_ceiling()

    def _set_ceiling(self) -> None:
        self._ceiling = np.quantile(self.importance.values(self._usual), 0.6) * 1.001

    def adapt(self, states: np.ndarray) -> None:
        super().adapt(states)
        self._set_ceiling()

    def guess_as(self, other: Step) -> None:
        super().guess_as(other)
        self._set_ceiling()

    def _walk(self, times: np.ndarray, rng: np.random.Generator, meter: Meter) -> Snapshots:
        lanes = times.shape[1]
        state, age = (
            np.repeat(self.chain.start[:, None], lanes, 1),
            np.zeros((len(self.chain.events), lanes)),
        )
        if self._calendars:
            self._calendars.scatter(state, age, rng)
            for event in self._free:
                age[event] = self.timing.delays[event].settled_ages(rng.random((2, lanes)))
        return walk(self.clocks, self.moves, (state, age[self.clocks.events]), times, rng, meter)

    def _look(
        self, end: float, rng: np.random.Generator, meter: Meter, begin: float = 0.0
    ) -> Snapshots:
        seen = self._walk(
            np.sort(rng.uniform(begin, end, (4 * _LOOKS, _LANES)), axis=0), rng, meter
        )
        self._steps = seen.steps
        return seen

    @property
    def _pace(self) -> float:
        """About the time of a step from the start."""
        rates = self.chain.rates(self.chain.start[:, None])[:, 0] * self.timing.unit_rates
        return 1 / (rates[~self.timing.is_immediate].sum() or 1.0)

    def _recurs(self, rng: np.random.Generator, meter: Meter) -> bool:
        seen = self._look(64 * self._pace, rng, meter, 32 * self._pace)
        return (seen.state == self.chain.start[:, None, None]).all(axis=0).mean() > 0.02

    def _settle(self, rng: np.random.Generator, meter: Meter) -> Snapshots:
        """Lengthen the warm-up until it outlasts the memory of every clock that keeps an age."""
        timing, clocks = self.timing, self.clocks
        self._calendars = Calendars(self.chain, meter)
        memory = np.array([timing.delays[k].memory() for k in clocks.events])
        if self.query.ask is Ask.LONG_RUN:  # a mean life depends on how young parts fail, too
            self._free = timing.free_lives()
        memory[np.isin(clocks.events, [*self._calendars.events, *self._free])] = 0
        warm_up = max(32 * self._pace, 3 * self._calendars.longest)
        while True:
            seen = self._look(2 * warm_up, rng, meter, warm_up)
            if seen.alive[-1].mean() < 0.8:  # the system's whole life is one short path
                self._calendars = None
                return seen
            lasting = seen.kept > 0.01 * 2 * warm_up * _LANES
            # A cold spare ages only while it serves, and so takes far longer to settle.
            needed = waits(memory * seen.kept, seen.run)[lasting & (memory > 0)].max(initial=0)
            if not clocks.events.size:
                needed = self.setting.phases.cycle_time * bool(self.setting.phases.window)
            if needed <= 1.2 * warm_up:
                self.warm_up, self.window, self.origins = warm_up, 4 * warm_up / seen.steps, 2
                return seen
            if needed > Limits.longest_warm_up * 2 * warm_up / seen.steps:
                raise TooLargeError("some ages change too slowly for any warm-up")
            warm_up = needed

    def is_home(self, particles: Particles) -> np.ndarray:
        features = self.regimes.features(particles.state)
        inside = ((self._box[0] <= features) & (features <= self._box[1])).all(axis=0)
        return inside & (particles.guess <= self._ceiling) & (self.window < math.inf)

    def starting_work(self, population: float, replications: int) -> tuple[float, float]:
        steps, lanes = (1.3 * self._steps + _LOOKS) * (self.window < math.inf), _lanes(population)
        return steps * STEP_WORK, steps * lanes * replications * lane_work(self.chain)

    def start(self, replications: int, population: float, rng: np.random.Generator) -> Particles:
        if self.window == math.inf:
            return super().start(replications, population, rng)
        each = _lanes(population)
        shape = (_LOOKS, each * replications)
        spots = (np.arange(_LOOKS)[:, None] + rng.random(shape)) / _LOOKS
        owner = np.broadcast_to(np.arange(shape[1]) // each * self.origins, shape)
        if self.warm_up:
            times, weight, owner = (
                self.warm_up * (1 + spots),
                np.ones(shape),
                owner + (spots >= 0.5),
            )
        else:
            count = math.ceil(self.horizon / self.window)
            chances = np.ones(count) / count
            if self.query.ask is Ask.INSTANT:  # most of it begins just before
                chances += 3 / np.arange(count, 0, -1) ** 2
            number = np.searchsorted(np.cumsum(chances)[:-1], spots * chances.sum())
            times, weight = number * self.window, chances.sum() / chances[number]
        seen = self._walk(times, rng, Meter())
        on, aged = seen.alive, self.clocks.aged
        found = self.particles(seen.state[:, on], weight[on] / (each * _LOOKS), owner[on])
        age, time, home = seen.age[:, on], times[on], self.is_home(found)
        hazard = self.clocks.hazard(np.indices(age[:aged].shape)[0], age[:aged])
        until = np.minimum(time + self.window, self.horizon)
        return found._replace(clocks=Ages(age, hazard, time, until, home, home | (time == 0)))


def _lanes(population: float) -> int:
    """The walks of one replication."""
    return math.ceil(max(population / _LOOKS, 4))
