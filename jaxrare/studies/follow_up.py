"""The plan for an estimate whose paths a study goes on from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.methods import registry
from jaxrare.methods.method import Method
from jaxrare.run.plan import Plan
from jaxrare.run.simulations import IMPLICANTS
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal


def plan_for(
    wanted: str,
    job: Job,
    method: str | Proposal,
    options: Mapping[str, Any],
    solutions: int = 1,
    *,
    needs_cycles: bool = True,
) -> Plan:
    """It keeps time for the study, and refuses a method that draws no time-free cycles.

    Args:
        needs_cycles: With clocks too.
    """

    def build(method: Method, job: Job) -> Estimator:
        from jaxrare.samplers.cycles.regenerative import Regenerative

        estimator = registry.build(method, job)
        if method.name == IMPLICANTS or (
            estimator.compiles and type(estimator).sample is not Regenerative.sample
        ):
            raise UnsupportedError(
                f"the method '{method.name}' gives no {wanted} here",
                hint="Use `learned`, or another method that draws cycles, such as `bfb`.",
            )
        return estimator

    share = Limits.estimate_share
    if job.model.has_clocks and not needs_cycles:
        return Plan(job, method, options, solutions=solutions, share=share)
    return Plan(job, method, options, solutions=solutions, share=share, build=build)
