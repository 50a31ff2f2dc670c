"""Answers related jobs one after another, carrying over what the earlier ones found out."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxrare.methods import registry
from jaxrare.methods.method import Method
from jaxrare.model.model import digest
from jaxrare.results.result import Result
from jaxrare.run import ratios
from jaxrare.run.plan import Plan
from jaxrare.run.run import Run
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal
    from jaxrare.samplers.cycles.retimed import SharedPaths
    from jaxrare.samplers.particles.pilot import Pilot

_PILOT_SEED = 2**20  # no method's own pilot has it


def key_of(job: Job) -> tuple[str, str]:
    """The same for jobs that differ only in their rates and their horizon."""
    query = job.query
    question = digest([query.target, query.avoid, query.reward], query.ask, query.earliest)
    return (query.model or job.model).structure_hash, question


@dataclasses.dataclass
class _Known:
    """About one structure and question, whatever the rates and the horizon.

    Attributes:
        simulated: The solver has been tried in vain.
        checked: Particles have agreed with the method, and found nothing that hangs on the rates.
        reusable: What the method kept from an earlier job.
        parameters: The rates at which `paths` were drawn.
    """

    simulated: bool = False
    checked: bool = False
    reusable: Any = None
    paths: SharedPaths | None = None
    parameters: Mapping[str, float] | None = None


class Series:
    """Every job goes through the same plan, stopping rule and gate as a lone one.

    Args:
        share_paths: Let a horizon use the paths of the one before, if that was a little longer.

    Attributes:
        run: The latest.
        pilot: Its particles, if it had any.
    """

    def __init__(
        self, method: str | Proposal, options: Mapping[str, Any], *, share_paths: bool = False
    ) -> None:
        self.method, self.options, self.share_paths = method, options, share_paths
        self.run: Run | None = None
        self.pilot: Pilot | None = None
        self._known: dict[Any, _Known] = {}

    def answer(self, job: Job) -> Result:
        if job.query.per:
            self.run = ratios.run(job, self._follow)
            return self.run.result
        return self._follow(job).result

    def _follow(self, job: Job) -> Run:
        job = job.anew()
        known, reused = self._known.setdefault(key_of(job), _Known()), False

        def build(method: Method, job: Job) -> Estimator:
            nonlocal reused
            shared, known.simulated = self._shared(job, known), True
            reused, job.reuse = bool(shared or known.reusable), known.reusable
            if reused:
                job.note("the paths" if shared else "the fit", True, "an earlier point left them")
            return shared or self._built(method, job, known)

        def afresh(job: Job) -> Run | str:
            # A short cut must never cost a point the promise that it would have had alone.
            known.reusable = known.paths = None
            return simulation.follow(job) if reused else "nothing had been reused"

        plan = Plan(job, self.method, self.options, build=build)
        place = [route.name for route in plan.routes].index(plan.method.name)
        simulation, job.was_checked = plan.routes[place], known.checked
        if known.simulated:  # then the routes before it were left, and would be again
            again = dataclasses.replace(simulation, follow=afresh)
            plan.routes[1 : place + 1] = [simulation, again]
        self.run = plan.run()
        estimator, pilot = self.run.estimator, plan.simulations.exploration.made
        self.pilot = pilot
        if isinstance(estimator, Estimator) and not estimator.compiles:
            known.simulated = False
        elif pilot and self.run.result.status.is_promise:
            known.checked = not pilot.may_oscillate
        return self.run

    def _shared(self, job: Job, known: _Known) -> Estimator | None:
        from jaxrare.samplers.cycles.retimed import EARLIEST, Retimed

        shared, time = known.paths, job.query.time
        if not (shared and time and known.parameters == job.model.parameters):
            return None
        if not EARLIEST <= time / shared.time <= 1:
            return None
        # The setting turns a question round, and scales it, by its own horizon.
        estimator = Retimed(shared, job.setting(prune=True).query)
        pilot = shared.sample(job.tuning_seed(_PILOT_SEED), max(estimator.first_chunk // 2, 128))
        return estimator if estimator.suits(pilot, job.rel_error) else None

    def _built(self, method: Method, job: Job, known: _Known) -> Estimator:
        from jaxrare.samplers.cycles.regenerative import Regenerative
        from jaxrare.samplers.cycles.retimed import Retimed, SharedPaths

        estimator = registry.build(method, job)
        known.reusable = estimator.reusable or known.reusable
        if self.share_paths and type(estimator) is Regenerative and estimator.contour:
            known.paths, known.parameters = SharedPaths(estimator), job.model.parameters
            return Retimed(known.paths, estimator.query)
        return estimator
