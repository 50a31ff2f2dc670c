"""Draws the walks and excursions of one chunk, from one seed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrare.engine import draw
from jaxrare.engine.clock_step import End, fresh_paths
from jaxrare.engine.compiler import to_device, to_host
from jaxrare.errors import UnsupportedError
from jaxrare.methods.biasing import thinning
from jaxrare.model.measures import Ask
from jaxrare.samplers.clocks import excursion, pool, walk
from jaxrare.samplers.clocks.excursion import Excursions
from jaxrare.samplers.clocks.steering import ClockProposal, Decision
from jaxrare.samplers.clocks.walk import Course, Walks
from jaxrare.samplers.estimator import Cancelled, CancelledError
from jaxrare.structure.timing import Timing

STRETCH = 16  # steps of a walk for each excursion


def width_for(timing: Timing) -> int:
    """The lanes of a compiled step: as many as keep its arrays in the cache."""
    return int(np.clip(2 ** (16 - len(timing.events).bit_length()), 64, 1024))


class Runner:
    """Every method yields batches on the host, with the positions of the lanes that have ended."""

    def __init__(
        self, timing: Timing, course: Course, seed: np.random.SeedSequence, cancelled: Cancelled
    ) -> None:
        self.timing, self.course, self.cancelled = timing, course, cancelled
        self.width, self.rng = width_for(timing), np.random.default_rng(seed)
        own = np.random.SeedSequence(self.rng.integers(2**63, size=2).tolist())
        self.stream, self.on_device = draw.new_stream(own, self.width), to_device(course)

    def fresh(self, count: int) -> Walks:
        return walk.start(self.course, fresh_paths(self.timing, count, self.rng))

    def stretch(self, walks: Walks, steps: int) -> tuple[Walks, Any]:
        """One call of the walk, on exactly `width` lanes."""
        self._check_time()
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
                launch(lanes if len(leaving) == self.width else pool.select(lanes, leaving))
            return batch

        return self._drive(walks, advance)

    def excursions(
        self,
        proposal: ClockProposal,
        lanes: Excursions,
        record: Callable[[np.ndarray, Decision], None] | None = None,
    ) -> Iterator[tuple[Excursions, np.ndarray]]:
        """Steer each excursion to its end. `record` gets each step's owners and decisions."""
        world, atlas, proposal = self.on_device.world, self.on_device.atlas, to_device(proposal)
        assert atlas is not None

        def advance(batch: Excursions) -> Excursions:
            self._check_time()
            batch, decision, self.stream = excursion.step(
                world, atlas, proposal, batch, self.stream
            )
            if record is not None:
                record(np.asarray(batch.owner), to_host(decision))
            return batch

        return self._drive(lanes, advance)

    def biased(
        self, rule: thinning.Biasing, count: int
    ) -> Iterator[tuple[thinning.Lanes, np.ndarray]]:
        """Whole paths under a classical change of measure."""
        rule, new = to_device(rule), self.fresh(count)

        def advance(batch: thinning.Lanes) -> thinning.Lanes:
            self._check_time()
            batch, self.stream = thinning.advance(self.on_device.world, rule, batch, self.stream)
            return batch

        lanes = thinning.Lanes(
            new.paths, new.owner, new.end, new.end < 0, new.length + 1, new.gain, new.transitions
        )
        return self._drive(lanes, advance)

    def _check_time(self) -> None:
        if self.cancelled():
            raise CancelledError

    def _drive(self, lanes: Any, advance: Callable[[Any], Any]) -> Iterator[tuple[Any, np.ndarray]]:
        for batch, ended in pool.drive(lanes, self.width, advance):
            self.check(batch)
            yield batch, ended

    def check(self, lanes: Any) -> None:
        """Raise the error for any lane that could not go on."""
        setting = self.timing.setting
        for lane in np.flatnonzero(lanes.end == End.INVALID)[:1]:
            setting.explain_invalid(lanes.paths.state[:, lane])
        if setting.query.ask is not Ask.GAMMA:
            for lane in np.flatnonzero(lanes.end == End.DEADLOCK)[:1]:
                where = setting.chain.describe(lanes.paths.state[:, lane])
                raise UnsupportedError(
                    f"the system can come to rest for ever, {where}, so {setting.query.name} "
                    "cannot be simulated",
                    hint="Ask for a measure with a horizon.",
                )
