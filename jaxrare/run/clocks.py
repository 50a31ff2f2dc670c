"""Builds and tunes the methods for models with general delays."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrare.engine.clock_step import World
from jaxrare.engine.compiler import to_host
from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.methods.biasing.clocks import BiasedClocks, LearnedClocks, RatedClocks
from jaxrare.methods.biasing.thinning import Biasing
from jaxrare.model.measures import Ask, FailureFrequency
from jaxrare.results.result import Result
from jaxrare.run import answer, opinions
from jaxrare.run.second_opinion import SecondOpinion
from jaxrare.samplers.clocks.replicas import Replicas
from jaxrare.samplers.clocks.runner import Runner
from jaxrare.samplers.clocks.scheme import Plan, make_plan, plain_plan
from jaxrare.samplers.clocks.steering import ClockProposal
from jaxrare.samplers.job import Job, Progress
from jaxrare.structure.timing import Timing
from jaxrare.tuning import clocks as tuning
from jaxrare.tuning.descent import Batch, Step, Tuned, default_optimizer, descend

_BATCH = 1024
_GUIDED = 30, 0.1  # steps and learning rate, from the charts' guess
_BLIND = 60, 0.25  # from no guess
_POOR = 15.0  # a relative variance that earns a second round of tuning
_FLOORED = 0.1  # a relative variance that is mostly the price of the proposal's floors
_FARTHEST = 8.0  # the largest logarithm of a factor on a mode's launches


def _timing(job: Job) -> Timing:
    """Refuse what has no meaning with clocks, or no method."""
    query, model = job.query, job.query.model or job.model
    place = next((event.place for event in model.events if event.clock), None)
    unbounded = query.ask is Ask.REACH and query.time is None
    if unbounded or query.earliest or query.name == FailureFrequency.name:
        raise UnsupportedError(
            f"{query.name} is not supported where some delays are not exponential",
            place,
            "Ask for unreliability, mttf, or one of the unavailabilities.",
        )
    named = job.options.get("failures") or None
    names = [name.strip() for name in named.split(";")] if isinstance(named, str) else named
    timing = Timing(job.setting(), names)
    if query.ask is Ask.GAMMA:
        world = World.of(timing)
        for number in np.flatnonzero(world.keep(world.start)[:, 0] & ~timing.is_memoryless):
            event = timing.events[number]
            raise UnsupportedError(
                f"gamma needs a start state that forgets the past, and '{event.name}' ages there",
                event.place,
                "Ask for unreliability or mttf.",
            )
    return timing


def _plan(job: Job, timing: Timing | None = None) -> Plan:
    return make_plan(timing or _timing(job), job.tuning_seed(0), job.cancelled)


def _fitted(plan: Plan, proposal: ClockProposal) -> ClockProposal:
    """The proposal with every parameter, as a NumPy array of the shape that the model needs."""
    arrays = {}
    for name, shape in proposal.shapes(len(plan.timing.events), plan.modes).items():
        given = getattr(proposal, name)
        arrays[name] = np.zeros(shape) if given is None else np.asarray(given, np.float64)
        if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
            raise InvalidInputError(
                f"{type(proposal).__name__}.{name} must be finite, of shape {shape}",
                hint="It may have been tuned for another model or condition. Tune it again.",
            )
    return dataclasses.replace(proposal, **arrays)


def _estimator(plan: Plan, proposal: ClockProposal) -> Replicas:
    proposal, atlas = _fitted(plan, proposal), plan.course.atlas
    if atlas is not None:
        assert proposal.modes is not None
        factors = np.exp(np.clip(proposal.modes, -_FARTHEST, _FARTHEST))[:, None]
        atlas = dataclasses.replace(atlas, appeal=atlas.appeal * factors)
        plan = dataclasses.replace(plan, course=dataclasses.replace(plan.course, atlas=atlas))
    estimator = Replicas(plan, proposal)
    estimator.trusted = isinstance(proposal, LearnedClocks)
    return estimator


def _descend(
    job: Job,
    plan: Plan,
    proposal: ClockProposal,
    optimizer: Any,
    steps: int,
    batch: int,
    enough: float = 0.0,
) -> Tuned:
    """Descend on the second moment, unless the relative variance is already under `enough`."""
    proposal = _fitted(plan, proposal)
    runner = Runner(plan.timing, plan.course, job.tuning_seed(1), job.cancelled)
    stock = tuning.stock_of(plan, runner) if plan.course.launches else None
    if stock is None:
        return Tuned(proposal, ())
    if enough:
        trial = tuning.draw_batch(runner, stock, proposal, 4 * batch, slope=False).step
        if trial.relative_variance < enough:
            return Tuned(proposal, (trial,))

    def one_round(start: Any, count: int, rate: float) -> Tuned:
        def draw(trial: Any, number: int) -> Batch:
            job.report(Progress("tuning", number / count))
            return tuning.draw_batch(runner, stock, trial, batch)

        chosen = optimizer or default_optimizer(count, rate)
        return descend(start, draw, steps=count, optimizer=chosen, cancelled=job.tuning_cancelled)

    count, rate = _GUIDED if isinstance(proposal, LearnedClocks) else _BLIND
    tuned = one_round(proposal, steps or count, rate)
    history = tuned.history
    if not (steps or optimizer) and history and _POOR < _variance(history) < math.inf:
        # The first guess was far off, as where a repair must outlast a fixed reserve.
        second = one_round(tuned.proposal, *_BLIND)
        history += second.history
        if second.history and _variance(second.history) < _variance(tuned.history):
            tuned = second
    return Tuned(to_host(tuned.proposal), history)


def _variance(history: Sequence[Step]) -> float:
    return float(np.median([step.relative_variance for step in history[-8:]]))


def _audited(job: Job, estimator: Replicas) -> Replicas:
    """Hold a method that may be blind to some routes against `learned`."""

    def independently(own: Job) -> Result:
        return answer.simulate(own, *answer.builder(own, "learned", {}))

    if not estimator.trusted:
        # Asked now, so that its time does not count as the method's sampling.
        opinion = opinions.opinion(job, estimator.query, independently)
        estimator.audits += (SecondOpinion(lambda: opinion, job.cancelled),)
    return estimator


def with_proposal(job: Job, proposal: ClockProposal) -> Replicas:
    return _audited(job, _estimator(_plan(job), proposal))


def tune(job: Job, proposal: ClockProposal, *, optimizer: Any, steps: int) -> Tuned:
    return _descend(job, _plan(job), proposal, optimizer, steps, job.paths or _BATCH)


def _tuned(job: Job, proposal: ClockProposal) -> Replicas:
    plan, steps = _plan(job), job.options["steps"]
    # Tuning does not pay where the whole estimate takes fewer excursions than it would.
    enough = _GUIDED[0] * _BATCH * (job.rel_error / 2) ** 2 if job.paths is None else 0.0
    enough = 0.0 if steps else min(max(enough, _FLOORED), 1.0)
    tuned: Any = _descend(job, plan, proposal, None, steps, _BATCH, enough).proposal
    return _audited(job, _estimator(plan, tuned))


def initial_learned(job: Job) -> ClockProposal:
    return LearnedClocks()


def initial_bias(job: Job) -> ClockProposal:
    return BiasedClocks()


def initial_rates(job: Job) -> ClockProposal:
    return RatedClocks()


def learned(job: Job) -> Replicas:
    return _tuned(job, LearnedClocks())


def tuned_bias(job: Job) -> Replicas:
    return _tuned(job, BiasedClocks())


def tuned_rates(job: Job) -> Replicas:
    return _tuned(job, RatedClocks())


def crude(job: Job) -> Replicas:
    timing = _timing(job)
    return Replicas(plain_plan(timing) if timing.horizon < math.inf else _plan(job, timing), None)


def thinning(job: Job) -> Replicas:
    timing = _timing(job)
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


def exponential_transform(job: Job) -> Replicas:
    timing = _timing(job)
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


def _classical(job: Job, timing: Timing, *, thins: bool) -> Replicas:
    p, forcing = job.options["p"], job.options["forcing"]
    if not 0 < p < 1:
        raise InvalidInputError(f"the option 'p' must be between 0 and 1, not {p!r}")
    if not 0 < forcing < math.inf:
        raise InvalidInputError(f"the option 'forcing' must be a positive number, not {forcing!r}")
    plan = plain_plan(timing) if timing.horizon < math.inf else _plan(job, timing)
    if plan.warm_up or (timing.horizon == math.inf and plan.doubt):
        raise UnsupportedError(
            "the classical methods reach the long run only through a start state that is often "
            "seen again with every clock new",
            hint="Use the method learned.",
        )
    if thins:
        world = World.of(timing, asked=~timing.is_immediate)
        plan = dataclasses.replace(plan, course=dataclasses.replace(plan.course, world=world))
    return _audited(job, Replicas(plan, Biasing.of(timing, p, forcing, thins=thins)))
