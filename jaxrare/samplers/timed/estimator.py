"""A measure with a horizon, as the mean score of timed paths."""

from __future__ import annotations

import dataclasses
import functools
import operator
from typing import Any

import jax
import numpy as np

from jaxrare.engine.compiler import to_device, to_host
from jaxrare.engine.driver import Driver, power_of_two
from jaxrare.engine.dynamics import Dynamics
from jaxrare.engine.timed_proposal import TimedProposal
from jaxrare.errors import UnsupportedError
from jaxrare.model.measures import Ask
from jaxrare.samplers.estimator import Review
from jaxrare.samplers.job import Job
from jaxrare.samplers.steered import Recorder, Recording, Steered, path_numbers, require_supported
from jaxrare.samplers.timed import recording, step
from jaxrare.stats.tally import Summary, Tally
from jaxrare.structure.setting import Setting

_WORK_PER_BATCH = 2**21  # array elements in a step of tuning


def require_horizon(setting: Setting) -> float:
    require_supported(setting)
    if not setting.query.time:
        raise UnsupportedError(
            f"timed paths need a horizon, and {setting.query.name} has none",
            hint="Ask for unreliability or interval_unavailability, or use a time-free method.",
        )
    return setting.query.time


def _sums(lanes: step.Lanes) -> tuple[Any, ...]:
    return lanes.total, lanes.quota, lanes.transitions, lanes.hits


class Timed(Steered):
    """Draws each path from the start state to the horizon, under a prepared proposal.

    Attributes:
        unseen: How far the score of a path too rare to be in the sample may differ from the
            value, as a share of it.
    """

    unseen = 1.0

    def __init__(self, setting: Setting, proposal: TimedProposal) -> None:
        horizon: Any = np.float64(require_horizon(setting))
        self.setting, self.query, self.proposal = setting, setting.query, proposal
        instant, chain = self.query.ask is Ask.INSTANT, setting.chain
        self.setup = step.Setup(Dynamics.of(setting), proposal, horizon, instant)
        self.driver = Driver.of(32 + len(chain.events) + len(chain.start) + proposal._width())

    @classmethod
    def of(cls, job: Job, proposal: Any) -> Timed:
        require_horizon(setting := job.setting())
        estimator = cls(setting, proposal.prepare(setting))
        pilot = estimator.sample(job.tuning_seed(), estimator.driver.lanes)
        estimator.size_chunks(1 + pilot.transitions / pilot.paths)
        estimator.batch = power_of_two(_WORK_PER_BATCH / estimator.work, 256, 2**13)
        return estimator

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        advance = functools.partial(step.advance, to_device(self.setup))
        lanes = self.driver.finish(advance, step.start(self.setup, self.driver.quota(count), seed))
        return self._tally(_sums(lanes), lanes.flaw, lanes.state)

    def sample_on_card(self, seed: np.random.SeedSequence, count: int, lanes: int) -> Tally:
        from jaxrare.engine import wide

        driver = self.driver._replace(lanes=lanes)
        quota, advance = driver.quota(count), functools.partial(step.advance, to_device(self.setup))
        ended = driver.run(advance, wide.spread(step.start(self.setup, quota, seed), quota, lanes))
        return self._tally(*to_host(wide.fold(_sums(ended), ended.flaw, ended.state)))

    def _tally(self, sums: tuple[Any, ...], flaw: Any, state: Any) -> Tally:
        self.require_sound(flaw, state)
        total, quota, *counted = sums
        transitions, hits = (int(each.sum(dtype=np.int64)) for each in counted)
        return Tally(total[:, None], quota.astype(np.int64), transitions, hits)

    def recorder(self, seed: np.random.SeedSequence) -> Recorder:
        return self._record

    def _record(self, proposal: Any, seed: np.random.SeedSequence, count: int) -> Recording:
        setup = dataclasses.replace(self.setup, proposal=proposal)
        quota = self.driver.quota(count, uneven=True)
        found = Recording(count, recording.replay, self.setup, self.driver.width)
        advance = functools.partial(recording.watch, to_device(setup))
        for call in self.driver.calls(advance, step.start(setup, quota, seed)):
            lanes, _, block = to_host(call)
            self.require_sound(lanes.flaw, lanes.state)
            at, lane = np.nonzero(block.event >= 0)
            kept = jax.tree.map(operator.itemgetter((..., at, lane)), block)
            found.add(kept, path_numbers(quota, lane, kept.left), kept.earned, len(kept.state) + 8)
            found.transitions = int(lanes.transitions.sum(dtype=np.int64))
        return found

    def value(self, means: np.ndarray) -> np.ndarray:
        return means[:, 0]

    def review(self, tally: Tally, summary: Summary) -> Review:
        return Review(self.unseen * abs(summary.value) / tally.paths)
