"""The routes that simulate. `learned` has four, which stand in for each other."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.methods import registry
from jaxrare.methods.method import Method
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask
from jaxrare.results.result import Result, Status
from jaxrare.run import routes
from jaxrare.run.checkpoint import Checkpoint
from jaxrare.run.gate import SecondOpinion
from jaxrare.run.particle_check import Exploration, ParticleCheck
from jaxrare.run.run import Run
from jaxrare.run.targets import Target
from jaxrare.run.workers import within_time
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.structure import conditions, counts
from jaxrare.structure.parts import parts_of, sizes

PARTICLES, IMPLICANTS, TWISTED = "particles", "implicants", "twisted"
_STANDS = "the paths that were drawn stand"
_REFUTED = (Status.AUDIT_FAILED, Status.UNSETTLED)
_MENDED_BY_STEERING = (Status.NO_HITS, Status.HEAVY_TAIL, Status.TRUNCATED, Status.AUDIT_FAILED)


class Simulations:
    """Each method here follows a route, from a job to its run or the reason why there is none.

    Args:
        opinion: Gives an independent result, for a method that does not search.

    Attributes:
        refusal: Why the method's own route did not cover the job, if it did not.
        light_exploration: Too poor to answer. It is for proposals that cover every mode, and for
            networks of counts, whose paths are mostly too long for particles.
    """

    def __init__(
        self,
        job: Job,
        method: Method,
        build: Callable[[Method, Job], Estimator],
        target: Target | None,
        opinion: Callable[[Job], Result],
    ) -> None:
        self.method, self._build, self._target, self._opinion = method, build, target, opinion
        self.checkpoint: Checkpoint | None = None
        self.refusal: UnsupportedError | None = None
        self.exploration, self._left = Exploration(job), ""
        self.light_exploration = Exploration(job, light=True)
        self.has_particles = method.name == "learned"

    def _simulate(
        self, job: Job, route: str, build: Callable[[Job], Estimator], **how: object
    ) -> Run:
        if self.checkpoint:
            self.checkpoint.follow(route)
        how |= {"target": self._target, "checkpoint": self.checkpoint}
        return routes.simulate(job, self.method.name, build, **how)  # type: ignore[arg-type]

    def own(self, job: Job) -> Run | str:
        """The method as it is registered."""
        method, build = self.method, functools.partial(self._build, self.method)
        if method.name == PARTICLES:
            return self._simulate(job, "", build, compiles=False)
        exploration = self.light_exploration if method.name == TWISTED else self.exploration
        check = functools.partial(ParticleCheck, exploration)
        if method.name == IMPLICANTS:
            return self._simulate(job, "", build, compiles=False, check=check)
        if not method.searches:
            run = self._simulate(
                job, "", build, check=functools.partial(SecondOpinion, self._opinion)
            )
            if run.result.status in _MENDED_BY_STEERING:
                advice = f"{run.result.advice} The method `learned` may do better."
                run.result = dataclasses.replace(run.result, advice=advice)
            return run
        if self._left == _STANDS:
            return self._left
        if self.checkpoint and self.checkpoint.route:
            return "the checkpoint holds other paths"
        if (
            job.rival < math.inf and not self.checkpoint
        ):  # no longer than they would take, and not all the time
            job = job.within(
                min(job.rival / Limits.work_per_second / job.max_seconds, Limits.first_share)
            )
        try:
            run = self._simulate(job, "", build, check=check)
        except UnsupportedError as refusal:
            if not self.has_particles:
                raise
            self.refusal = refusal
            return refusal.cause
        self._stand_by(run, job)
        return run

    def implicants(self, job: Job) -> Run | str:
        """Where the parts are many."""
        checkpoint = self.checkpoint
        if checkpoint and checkpoint.stored and checkpoint.route != IMPLICANTS:
            return "the checkpoint holds other paths"
        if job.options.get("effort") or job.options.get("steps"):
            return "the options are for another route"
        if len(expr.variables_of(_condition(job))) < Limits.many_parts:
            return "the parts are few"
        is_listable = not (job.model.has_clocks or _has_many_cut_sets(job))
        if job.paths and is_listable:
            return "so many paths go further on another route"
        from jaxrare.samplers.implicants.pilot import Pilot

        began = job.elapsed
        try:
            pilot, resumes = within_time(job, lambda: Pilot(job)), checkpoint and checkpoint.stored
            if pilot.doubt and not (resumes or job.paths):
                rival = self.exploration.pilot
                if rival and rival.cost < Limits.work_per_second * job.max_seconds:
                    return f"{pilot.doubt}, and particles can answer"
            estimator = within_time(job, pilot.finished)
        except UnsupportedError as refusal:
            return refusal.cause
        most = Limits.work_per_second * job.max_seconds * (0.25 if estimator.doubt else 4)
        most = min(most, 2 * Limits.quick_particles) if is_listable else most
        if estimator.host_work > most and not resumes:
            return "another route may cost less"
        exploration = self.light_exploration if estimator.exhaustive else self.exploration
        check, tuning = functools.partial(ParticleCheck, exploration), job.elapsed - began
        if not (estimator.exhaustive or job.paths or checkpoint):
            job = job.within(Limits.first_share)
        run = self._simulate(job, IMPLICANTS, lambda _: estimator, compiles=False, check=check)
        seconds = dataclasses.replace(run.result.seconds, tune=tuning)
        run.result = dataclasses.replace(run.result, seconds=seconds)
        self._stand_by(run, job)
        return run

    def _stand_by(self, run: Run, job: Job) -> None:
        """Paths that were asked for, or stored, are not given up for those of another route."""
        if (
            (job.paths or self.checkpoint)
            and run.result.paths
            and run.result.status not in _REFUTED
        ):
            self._left = _STANDS

    def particles_first(self, job: Job, *, only_if_needed: bool) -> Run | str:
        """Where modes are too large to list, if particles cost less or a hidden regime matters."""
        if self._left:
            return self._left
        if job.paths or job.options.get("effort") or job.options.get("steps"):
            return "the options are for the other route"
        if self.checkpoint and self.checkpoint.stored:
            is_own = self.checkpoint.route == PARTICLES
            return self.particles(job) if is_own else "the checkpoint holds other paths"
        if not (job.model.has_clocks or _has_a_large_part(job)):
            return "every part of the model can be listed"
        if not job.model.has_clocks and within_time(job, lambda: _is_a_common_chance(job)):
            return "the event is common"
        if not only_if_needed and _is_a_large_network(job):
            turned = counts.on_rare_side(setting := job.setting(prune=True), job.query)
            light = self.light_exploration.pilot if turned is setting else None
            if light is None or not light.cost < Limits.quick_particles:
                return "twisting them may cost less"
        if (pilot := self.exploration.pilot) is None:
            return self.exploration.refusal
        cheap = Limits.quick_particles * (4 if job.model.has_clocks else 1) * (not only_if_needed)
        if pilot.cost < math.inf:
            if _has_many_cut_sets(job) or (pilot.has_hidden_regime and not job.model.has_clocks):
                return self.particles(job)
            if pilot.cost < cheap:  # the cost is a rough figure, so the other route keeps its turn
                return self.particles(job if self.checkpoint else job.within(Limits.first_share))
            job.rival = math.inf if only_if_needed else pilot.cost
        return "listing the failure modes may cost less"

    def twisted(self, job: Job) -> Run | str:
        """Where nothing can be listed, since large counts are always on the move."""
        if self._left == _STANDS:
            return self._left
        if job.options.get("effort"):
            return "the options are for another route"
        if self.checkpoint and self.checkpoint.stored and self.checkpoint.route != TWISTED:
            return "the checkpoint holds other paths"
        if not _is_a_large_network(job):
            return "the model is no large network of counts"
        build = functools.partial(registry.build, registry.variants(TWISTED)[0])
        check = functools.partial(ParticleCheck, self.light_exploration)
        return self._simulate(job, TWISTED, build, check=check)

    def particles(self, job: Job) -> Run | str:
        if self._left:
            return self._left
        if (pilot := self.exploration.pilot) is None:
            return self.exploration.refusal
        self._left = "they have been tried"
        return self._simulate(job, PARTICLES, lambda _: pilot.finished(), compiles=False)


def _has_a_large_part(job: Job) -> bool:
    model = job.query.model or job.model
    size = sizes(model)
    parts = set(parts_of(model).values())
    return any(
        sum(math.log(size[name]) for name in part) > math.log(Limits.listable_mode)
        for part in parts
    )


def _is_a_common_chance(job: Job) -> bool:
    return job.query.ask is Ask.REACH and job.setting(prune=True).phases.hit_chance > Limits.common


def _is_a_large_network(job: Job) -> bool:
    if job.model.has_clocks or job.query.earliest or not _has_a_large_part(job):
        return False
    return within_time(
        job,
        lambda: counts.may_be_network(job.setting(prune=True)) and not _is_a_common_chance(job),
    )


def _condition(job: Job) -> Expr:
    query = job.query
    return (
        (query.target if query.stops_at_target else query.reward)
        if query.down is None
        else query.down
    )


def _has_many_cut_sets(job: Job) -> bool:
    if len(expr.variables_of(condition := _condition(job))) < Limits.many_parts:
        return False
    return conditions.cut_sets(conditions.normal_form(condition)) is None
