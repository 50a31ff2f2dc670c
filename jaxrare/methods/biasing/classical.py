"""The estimator of the published methods for general delays, and what each refuses."""

from __future__ import annotations

import dataclasses
import math

import jax
import numpy as np

from jaxrare.engine.clock_step import ClockDynamics
from jaxrare.engine.compiler import to_device
from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.methods.biasing.thinning import Biasing, Lanes, advance
from jaxrare.model.measures import Ask
from jaxrare.samplers.clocks.replicas import Replicas, Scores, walk_stages
from jaxrare.samplers.clocks.runner import STAGES, Runner
from jaxrare.samplers.clocks.scheme import Scheme, choose_scheme, timing_of
from jaxrare.samplers.clocks.walk import Walks
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Tally
from jaxrare.structure.timing import Timing


class BiasedPaths(Replicas):
    """A replication is one biased path, and for a ratio also a plain walk for its length."""

    def __init__(self, scheme: Scheme, rule: Biasing) -> None:
        super().__init__(scheme, None)
        self.rule, self.paths_each = rule, 1 + (self.query.ask in (Ask.TOTAL, Ask.LONG_RUN))

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        scheme, rule = self.scheme, to_device(self.rule)
        runner, scores = Runner(scheme.timing, scheme.setup, seed), Scores(count, scheme.modes)
        if self.paths_each > 1:
            walk_stages(scheme, runner, count, scores, None)
            scores.gain[:], scores.all_hits = 0, 0

        def step(lanes: Lanes) -> Lanes:
            lanes, runner.stream = advance(runner.on_device.dynamics, rule, lanes, runner.stream)
            return lanes

        for lanes, ended in runner.run(_biased(runner.fresh(count)), step):
            scores.add(0, lanes, ended)
        return scores.tally()

    def sample_on_card(self, seed: np.random.SeedSequence, count: int, lanes: int) -> Tally:
        own, plain = seed.spawn(2)
        step = jax.tree_util.Partial(advance, self.scheme.setup.dynamics, self.rule)
        found = self._on_card(own, count, lanes, other=(_biased, step))
        if self.paths_each == 1:
            return found
        walks = self._on_card(plain, count, lanes)
        # A group's walks are not as many as its biased paths. The mean makes up the difference.
        missing = (found.counts - walks.counts) * walks.means[STAGES]
        found.sums[:, STAGES] = walks.sums[:, STAGES] + missing
        return dataclasses.replace(found, transitions=found.transitions + walks.transitions)


def _biased(new: Walks) -> Lanes:
    return Lanes(*new[:3], new.end < 0, new.length + 1, new.gain, new.transitions)


def thinning(job: Job) -> BiasedPaths:
    timing = timing_of(job)
    for event, delay in zip(timing.events, timing.delays, strict=True):
        if not delay.has_bounded_hazard:
            other = "" if _too_steep(timing) else " or exponential-transform"
            raise UnsupportedError(
                f"thinning needs bounded hazard rates, and the {delay.law} law of '{event.name}' "
                "has no bound",
                event.place,
                f"Use the method learned{other}.",
            )
    return _classical(job, timing, thins=True)


def exponential_transform(job: Job) -> BiasedPaths:
    timing = timing_of(job)
    for number in _too_steep(timing):
        event = timing.events[number]
        raise UnsupportedError(
            f"exponential-transform has infinite variance on '{event.name}', whose shape is "
            "0.5 or less",
            event.place,
            "Use the method learned.",
        )
    return _classical(job, timing, thins=False)


def _too_steep(timing: Timing) -> list[int]:
    return [int(k) for k in np.flatnonzero(timing.is_life) if timing.delays[k].start_shape <= 0.5]


def _classical(job: Job, timing: Timing, *, thins: bool) -> BiasedPaths:
    p, forcing = job.options["p"], job.options["forcing"]
    if not 0 < p < 1:
        raise InvalidInputError(f"the option 'p' must be between 0 and 1, not {p!r}")
    if not 0 < forcing < math.inf:
        raise InvalidInputError(f"the option 'forcing' must be a positive number, not {forcing!r}")
    scheme = choose_scheme(job, timing, steered=False)
    if scheme.warm_up or (timing.horizon == math.inf and scheme.doubt):
        raise UnsupportedError(
            "the classical methods reach the long run only through a start state that is often "
            "seen again with every clock new",
            hint="Use the method learned.",
        )
    if thins:
        dynamics = ClockDynamics.of(timing, asked=~timing.is_immediate)
        scheme = dataclasses.replace(
            scheme, setup=dataclasses.replace(scheme.setup, dynamics=dynamics)
        )
    return BiasedPaths(scheme, Biasing.of(timing, p, forcing, thins=thins))
