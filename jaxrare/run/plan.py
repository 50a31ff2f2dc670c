"""The routes to try for a job, in order, each with its reason and its share of the time."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from jaxrare import memory, solver
from jaxrare.deadline import CancelledError
from jaxrare.errors import TooLargeError, UnsupportedError
from jaxrare.limits import Limits
from jaxrare.methods import registry
from jaxrare.methods.method import Method
from jaxrare.results.result import Attempt, Interrupted, Result, Status
from jaxrare.run import ratios, routes, stopping
from jaxrare.run.checkpoint import Checkpoint
from jaxrare.run.run import Run
from jaxrare.run.simulations import IMPLICANTS, PARTICLES, TWISTED, Simulations
from jaxrare.run.targets import Target
from jaxrare.run.workers import within_time
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.structure.counts import is_open

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal


@dataclasses.dataclass(frozen=True)
class Route:
    """A way to an answer.

    Attributes:
        reason: When it gives one.
        share: Of the time that is left when its turn comes.
        follow: From a job to its run, or to the reason why there is none.
    """

    name: str
    reason: str
    follow: Callable[[Job], Run | str]
    share: float = 1.0


class Plan:
    """A proof, and then the method. `auto` tries the solver before `learned`, and after it.

    Args:
        target: Ends a simulation as soon as it is decided.
        solutions: How many solutions like this one a study needs, which share the solver's work.
        share: Of the time, for simulating.
        build: Stands in for `registry.build`.

    Raises:
        InvalidInputError: The method or an option is wrong.
        UnsupportedError: The method does not cover the job.
    """

    def __init__(
        self,
        job: Job,
        method: str | Proposal = "auto",
        options: Mapping[str, Any] | None = None,
        *,
        target: Target | None = None,
        solutions: int = 1,
        share: float = 1.0,
        build: Callable[[Method, Job], Estimator] = registry.build,
    ) -> None:
        self.job, self.method = job, registry.choose(method, job, options or {})
        self.simulations = simulations = Simulations(job, self.method, build, target, answer)
        self._part = lambda part: Plan(part, method, options, share=share, build=build)
        proof = Route("proof", "the model's structure shows the answer", _prove)
        self.routes = [proof, Route(self.method.name, self.method.summary, simulations.own, share)]
        if simulations.has_particles:
            first = functools.partial(simulations.particles_first, only_if_needed=share < 1)
            self.routes[1:] = [
                Route(
                    PARTICLES,
                    "the failure modes are too many or too large to list cheaply",
                    first,
                    share,
                ),
                self.routes[1],
                Route(
                    PARTICLES, "the value function gave no promise", simulations.particles, share
                ),
            ]
            if share == 1 and not job.model.has_clocks:  # no study can go on from its paths
                reason = "the model is a network of counts that are too large to list"
                self.routes.insert(
                    2, Route(TWISTED, reason, simulations.twisted, Limits.network_share)
                )
        if isinstance(method, str) and method == "auto" and not job.model.has_clocks:
            patience = job.max_seconds * Limits.work_per_second / solutions
            states = int(min(Limits.patient_states, max(memory.free(), 0) / Limits.bytes_per_state))
            patient = _solver(reason := f"the model has up to {states:,} states", states, patience)
            work = min(Limits.quick_work, Limits.study_work / solutions)
            quick = _solver("it costs less than compiling a sampler", Limits.quick_states, work)
            if job.query.earliest:  # no sampler covers it
                self.routes.insert(1, _solver(reason, states, math.inf))
            else:
                self.routes[1:] = [
                    quick,
                    self.routes[1],
                    self._sooner(patient),
                    *self.routes[2:],
                    patient,
                ]
        if simulations.has_particles and share == 1:
            reason = "its parts are many, and the diagram of its cut sets fits"
            place = [route.name for route in self.routes].index(PARTICLES)
            self.routes.insert(place, Route(IMPLICANTS, reason, simulations.implicants))
        if isinstance(method, str) and method == "auto" and not job.query.earliest:
            reason = "its parts run independently, and their decision diagram fits"
            modules = Route("independent modules", reason, _by_modules, Limits.tuning_share)
            self.routes.insert(1 if job.model.has_clocks else 2, modules)

    def _sooner(self, solver: Route) -> Route:
        """The solver's turn comes before the samplers', where a pilot shows that they are slow."""

        def follow(job: Job) -> Run | str:
            pilot = self.simulations.exploration.made or self.simulations.light_exploration.made
            if pilot is None or pilot.cost < Limits.work_per_second * job.max_seconds:
                return "simulating may cost less"
            if is_open(job.setting(prune=True)):
                return "a count has no bound"
            return solver.follow(job)

        return dataclasses.replace(solver, follow=follow, share=Limits.first_share)

    def run(self, accept: Callable[[Run], str] = lambda run: "") -> Run:
        """The first run that makes a promise, or else the best of the others.

        Args:
            accept: Looks at a promise, and may give a reason to go on all the same.

        Raises:
            Interrupted: On Ctrl-C during a simulation. It holds the estimate so far.
        """
        job, best = self.job, None
        if job.query.per:
            return ratios.run(job, lambda part: self._part(part).run())
        with Checkpoint.held(job, self.method.name) as self.simulations.checkpoint:
            for run, route, place in self._runs():
                status = run.result.status
                if status.is_promise and (objection := accept(run)):
                    job.attempts.insert(place, Attempt(route.name, False, objection))
                    continue
                reason = (
                    route.reason
                    if status.is_promise
                    else f"it ended as {status}. {run.result.advice}"
                )
                inner = job.attempts[place:]
                job.attempts[place:] = [Attempt(route.name, status.is_promise, reason.strip())]
                job.attempts += [
                    dataclasses.replace(a, taken=a.taken and status.is_promise) for a in inner
                ]
                if status.is_promise or status is Status.INTERRUPTED:
                    best = run
                    break
                if run.solver is None:
                    best = max(filter(None, [run, best]), key=_merit)
        if self.simulations.refusal and not (best and best.result.interval):
            raise self.simulations.refusal
        if best is None:
            best = Run(
                job, routes.unanswered(job, self.method.name, Status.TRUNCATED, stopping.UNFINISHED)
            )
        seconds = dataclasses.replace(best.result.seconds, total=job.elapsed)
        best.result = dataclasses.replace(best.result, plan=tuple(job.attempts), seconds=seconds)
        if best.result.status is Status.INTERRUPTED:
            raise Interrupted(best.result)
        return best

    def _runs(self) -> Iterator[tuple[Run, Route, int]]:
        """Each run, with its route and that route's place among the attempts."""
        job = self.job
        for route in self.routes:
            found: Run | str = "the time had run out"
            place = len(job.attempts)
            job.remarks.clear()
            with contextlib.suppress(CancelledError):
                found = found if job.cancelled() else route.follow(job.within(route.share))
            if isinstance(found, str):
                job.note(route.name, False, found)
            else:
                found.job = job
                yield found, route, place


def _merit(run: Run) -> tuple[bool, ...]:
    """Of a run that made no promise."""
    result = run.result
    refuted = result.status is Status.AUDIT_FAILED
    has_value = math.isfinite(result.value)
    return (
        bool(result.interval),
        has_value and not refuted,
        result.status is not Status.TRUNCATED,
        has_value,
    )


def _prove(job: Job) -> Run | str:
    return routes.prove(job) or "none was found"


def _by_modules(job: Job) -> Run | str:
    if not within_time(job, lambda: solver.is_modular(job.model, job.query)):
        return "the question does not split among independent parts"
    return _solver("", Limits.quick_states, job.max_seconds * Limits.work_per_second).follow(job)


def _solver(reason: str, max_states: int, max_work: float) -> Route:
    def follow(job: Job) -> Run | str:
        try:
            return routes.solve(job, max_states, max_work)
        except UnsupportedError as refusal:
            return refusal.cause

    return Route("solve", reason, follow)


def answer(
    job: Job, method: str | Proposal = "auto", options: Mapping[str, Any] | None = None
) -> Result:
    return Plan(job, method, options).run().result


def solved(job: Job, max_states: int) -> Result:
    """By a proof or by the solver.

    Raises:
        UnsupportedError: The solver does not cover the model, or it is too large for the limits.
    """
    if job.query.per:
        return ratios.run(job, lambda part: Run(part, solved(part, max_states))).result
    try:
        run = routes.prove(job) or routes.solve(job, max_states)
    except CancelledError:
        raise TooLargeError("the time ran out before the model was solved") from None
    attempt = Attempt(run.result.method, True, "`solve` was asked for")
    return dataclasses.replace(run.result, plan=(attempt,))
