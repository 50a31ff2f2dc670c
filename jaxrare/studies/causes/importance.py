"""Adds the exact importances and cut sets of independent parts to an explanation."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxrare import solver
from jaxrare.deadline import CancelledError
from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.results.findings import CutSet, Explanation, Importance
from jaxrare.run import plan, ratios
from jaxrare.run.workers import within_time
from jaxrare.samplers.job import Job
from jaxrare.studies.causes import analysis

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

_SHARE = 0.3  # of the time; the value itself takes as long again
_CUT_SETS = 25
_MOST_PARTS = 60  # past which drawing paths costs far more than it adds
_OF_DOWN_TIME = "The figures are those of the time spent down."
_NO_PATHS = "The answer is from a decision diagram, so no path was drawn."


def answer(job: Job, method: str | Proposal, options: Mapping[str, Any]) -> Explanation:
    """Under `auto`, a diagram stands in for the paths where those are too costly or no use."""
    if job.query.per:
        found_above = answer((parts := ratios.parts(job))[0], method, options)
        result = ratios.quotient(job, found_above.result, plan.answer(parts[1], method, options))
        note = f"{found_above.note} {_OF_DOWN_TIME}".strip()
        return dataclasses.replace(found_above, result=result, note=note)
    if (found := _importances(job.within(_SHARE))) is None:
        return analysis.answer(job, method, options)
    known = job.model.rows

    def failure(state: Mapping[str, int]) -> str:
        names = [name for name in state if name in known]
        if len(names) == 1 and names[0] in found.two_state:
            return names[0]
        return " & ".join(f"{name}={state[name]}" for name in names)

    importances = tuple(
        Importance(", ".join(name for name in names if name in known), *numbers)
        for names, *numbers in found.modules
    )
    cut_sets = tuple(
        CutSet(tuple(map(failure, states)), chance) for states, chance in found.cut_sets
    )
    conditions = {
        part.name: expr.any_of(expr.var(name) != 0 for name in names if name in known)
        for part, (names, *_) in zip(importances, found.modules, strict=True)
    }
    starts = {variable.name: variable.start for variable in job.model.variables}
    for cut, (states, _) in zip(cut_sets, found.cut_sets, strict=True):
        moved = ((n, v) for state in states for n, v in state.items() if v != starts.get(n, v))
        conditions[" & ".join(cut.failures)] = expr.all_of(expr.var(n) == v for n, v in moved)
    static = all(event.immediate for event in job.model.events)
    pathless = job.model.has_clocks or static or len(importances) > _MOST_PARTS
    if pathless and isinstance(method, str) and method == "auto":
        explained = Explanation(result=plan.answer(job, method, options), note=_NO_PATHS)
    else:
        explained = analysis.answer(job, method, options)
    conditions |= explained.conditions
    return dataclasses.replace(
        explained, importances=importances, cut_sets=cut_sets, conditions=conditions
    )


def _importances(job: Job) -> solver.Importances | None:
    def work() -> solver.Importances:
        deadline = job.began + job.max_seconds
        return solver.importances(
            job.model, job.query, cut_sets=_CUT_SETS, slopes=False, deadline=deadline
        )

    with contextlib.suppress(UnsupportedError, CancelledError):
        if (found := within_time(job, work)).value > 0:
            return found
    return None
