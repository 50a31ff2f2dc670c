"""Adds what the solver can say of modules, cut sets and parts to an explanation."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxrare import solver
from jaxrare.deadline import CancelledError
from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.model import expr
from jaxrare.model.measures import Measure, Property
from jaxrare.model.model import Model
from jaxrare.results.findings import CutSet, Explanation, Importance
from jaxrare.results.result import Result
from jaxrare.run import plan, ratios
from jaxrare.run.workers import within_time
from jaxrare.samplers.job import Job
from jaxrare.studies.causes import analysis, removal

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

_SHARE = 0.3  # of the time; the value itself takes as long again
_CUT_SETS = 25
_MOST_PARTS = 60  # past which drawing paths costs far more than it adds
_OF_DOWN_TIME = "The figures are those of the time spent down."
_SOLVED = "Paths gave no ranking in the time, so the figures are from the solver."
_NO_PATHS = "The answer is from a decision diagram, so no path was drawn."


def answer(
    job: Job, measure: Measure | Property, method: str | Proposal, options: Mapping[str, Any]
) -> Explanation:
    """Under `auto`, the solver stands in for the paths where those are too costly or no use."""
    if job.query.per:
        found_above = answer((parts := ratios.parts(job))[0], measure, method, options)
        result = ratios.quotient(job, found_above.result, plan.answer(parts[1], method, options))
        note = f"{found_above.note} {_OF_DOWN_TIME}".strip()
        return dataclasses.replace(found_above, result=result, note=note)
    auto = isinstance(method, str) and method == "auto"
    found = _importances(job.within(_SHARE))
    static = all(event.immediate for event in job.model.events)
    if auto and found and (job.model.has_clocks or static or len(found.modules) > _MOST_PARTS):
        explained = Explanation(result=plan.answer(job, method, options), note=_NO_PATHS)
    elif auto and job.model.has_clocks and (solved := _solved(job.within(_SHARE))):
        explained = analysis.answer(job.within(_SHARE), method, options)
        if not explained.modes:
            explained = Explanation(result=solved, note=_SOLVED)
    else:
        explained = analysis.answer(job, method, options)
        if auto and not explained.result.interval and (solved := _solved(job)):
            explained = Explanation(result=solved, note=_SOLVED)
    if found:
        explained = _with_importances(job.model, explained, found)
    return explained if explained.modes else _with_parts(job, measure, explained, found)


def _solved(job: Job) -> Result | None:
    with contextlib.suppress(UnsupportedError):
        if (found := plan.solved(job, Limits.quick_states)).status.is_promise:
            return found if found.method == "solve" else None
    return None


def _with_parts(
    job: Job, measure: Measure | Property, explained: Explanation, found: solver.Importances | None
) -> Explanation:
    """Unless each part is a module, which has its figure already."""
    result = explained.result
    if result.method != "solve" or not 0 < result.value < math.inf:
        return explained
    parts = removal.parts_of(job.model)
    every = frozenset().union(*parts.values())
    modules = {every.intersection(module.variables) for module in found.modules} if found else set()
    if len(parts) > removal.MOST_PARTS or all(own in modules for own in parts.values()):
        return explained
    shares = removal.shares(job, measure, result, parts)
    left = len(parts) - len(shares)
    return dataclasses.replace(
        explained,
        parts=shares,
        note=explained.note
        + f" {left} of {len(parts)} parts could not be solved for." * (left > 0),
        conditions={**explained.conditions}
        | {one.name: removal.failed(job.model, parts[one.name]) for one in shares},
    )


def _with_importances(
    model: Model, explained: Explanation, found: solver.Importances
) -> Explanation:
    conditions: dict[str, expr.Expr] = {}

    def failure(state: Mapping[str, int | None]) -> tuple[str, expr.Expr]:
        own = {name: value for name, value in state.items() if name in model.rows}
        if None in own.values():
            return f"down in {', '.join(own)}", removal.failed(model, frozenset(own))
        moved = (n for n, value in own.items() if value != model.variables[model.rows[n]].start)
        condition = expr.all_of(expr.var(name) == own[name] for name in moved)
        if len(own) == 1 and own.keys() <= found.two_state:
            return next(iter(own)), condition
        return " & ".join(f"{name}={value}" for name, value in own.items()), condition

    importances, cut_sets = [], []
    for states, chance in found.cut_sets:
        failures = dict(map(failure, states))
        conditions[" & ".join(failures)] = expr.all_of(failures.values())
        cut_sets.append(CutSet(tuple(failures), chance))
    for variables, *numbers in found.modules:
        own = [name for name in variables if name in model.rows]
        conditions.setdefault(", ".join(own), removal.failed(model, frozenset(own)))
        importances.append(Importance(", ".join(own), *numbers))
    return dataclasses.replace(
        explained,
        importances=tuple(importances),
        cut_sets=tuple(cut_sets),
        conditions=conditions | {**explained.conditions},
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
