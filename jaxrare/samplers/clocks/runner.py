"""Draws the walks and excursions of one chunk, from one seed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrare import deadline
from jaxrare.engine import draw
from jaxrare.engine.clock_step import End, fresh_paths
from jaxrare.engine.compiler import to_device, to_host
from jaxrare.engine.driver import Driver, select
from jaxrare.errors import UnsupportedError
from jaxrare.model.measures import Ask
from jaxrare.samplers.clocks import excursion, walk
from jaxrare.samplers.clocks.excursion import Excursions
from jaxrare.samplers.clocks.steering import ClockProposal, Decision
from jaxrare.samplers.clocks.walk import Setup, Walks
from jaxrare.structure.calendars import Calendars
from jaxrare.structure.timing import Timing

STRETCH = 16  # steps of a walk for each excursion
STAGES = 3  # a warm-up and two windows; other plans use the first alone


def driver_for(timing: Timing) -> Driver:
    return Driver.of(1 << len(timing.events).bit_length(), fewest=64)


class Runner:
    """Every method yields batches on the host, with the positions of the lanes that have ended."""

    def __init__(self, timing: Timing, setup: Setup, seed: np.random.SeedSequence) -> None:
        self.timing, self.setup, self.driver = timing, setup, driver_for(timing)
        self.lanes, self.rng = self.driver.lanes, np.random.default_rng(seed)
        own = np.random.SeedSequence(self.rng.integers(2**63, size=2).tolist())
        self.stream, self.on_device = draw.new_stream(own, self.lanes), to_device(setup)

    def fresh(self, count: int, calendars: Calendars | None = None) -> Walks:
        """Walks from the start state, with any `calendars` at a random date."""
        paths = fresh_paths(self.timing, count, self.rng)
        if calendars:
            calendars.scatter(paths.state, paths.age, self.rng)
            means = self.setup.dynamics.means[:, None]
            paths = paths._replace(left=np.where(paths.age > 0, means - paths.age, paths.left))
        return walk.start(self.setup, paths)

    def stretch(self, walks: Walks, steps: int) -> tuple[Walks, Any]:
        """One call of the walk, on exactly its own number of lanes."""
        deadline.check()
        walks, launches, self.stream = walk.advance(
            self.on_device, walks, self.stream, np.int32(steps)
        )
        return walks, launches

    def walks(
        self, walks: Walks, steps: int, launch: Callable[[Excursions], None] | None
    ) -> Iterator[tuple[Walks, np.ndarray]]:
        """Walk in stretches of `steps`, and hand the excursions that leave each to `launch`."""

        def advance(batch: Walks) -> Walks:
            batch, launches = self.stretch(batch, steps)
            if launch is not None:
                lanes = excursion.start(to_host(launches), np.asarray(batch.owner))
                leaving = np.flatnonzero(np.asarray(launches.flux))
                launch(lanes if len(leaving) == self.lanes else select(lanes, leaving))
            return batch

        return self.run(walks, advance)

    def excursions(
        self,
        proposal: ClockProposal,
        lanes: Excursions,
        record: Callable[[Excursions, Excursions, Decision], None] | None = None,
    ) -> Iterator[tuple[Excursions, np.ndarray]]:
        """Steer each excursion to its end. `record` gets the lanes round each decision."""
        dynamics, tables, proposal = (
            self.on_device.dynamics,
            self.on_device.tables,
            to_device(proposal),
        )
        assert tables is not None

        def advance(batch: Excursions) -> Excursions:
            after, decision, self.stream = excursion.step(
                dynamics, tables, proposal, batch, self.stream
            )
            if record is not None:
                record(*to_host((batch, after, decision)))
            return after

        return self.run(lanes, advance)

    def run(self, lanes: Any, advance: Callable[[Any], Any]) -> Iterator[tuple[Any, np.ndarray]]:
        for batch, ended in self.driver.refill(advance, lanes):
            self.check(batch)
            yield batch, ended

    def check(self, lanes: Any) -> None:
        self.require_sound(lanes.end, lanes.paths.state)

    def require_sound(self, ends: np.ndarray, states: np.ndarray) -> None:
        """Raise the error for any lane that could not go on."""
        setting = self.timing.setting
        for lane in np.flatnonzero(ends == End.INVALID)[:1]:
            setting.explain_invalid(states[:, lane])
        if setting.query.ask is not Ask.GAMMA:
            for lane in np.flatnonzero(ends == End.DEADLOCK)[:1]:
                where = setting.chain.describe(states[:, lane])
                raise UnsupportedError(
                    f"the system can come to rest for ever, {where}, so {setting.query.name} "
                    "cannot be simulated",
                    hint="Ask for a measure with a horizon.",
                )
