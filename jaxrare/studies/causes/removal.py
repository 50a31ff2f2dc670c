"""What each part means for a solved answer, from a solution in which it never fails."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Mapping

from jaxrare import formats, solver
from jaxrare.deadline import CancelledError
from jaxrare.errors import JaxrareError
from jaxrare.limits import Limits
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Measure, Property
from jaxrare.model.model import Event, Model
from jaxrare.results.findings import Share
from jaxrare.results.result import Result
from jaxrare.run import ratios
from jaxrare.run.workers import within_time
from jaxrare.samplers.job import Job, Progress
from jaxrare.structure import proofs

MOST_PARTS = 60  # each of which costs a solution


def parts_of(model: Model) -> dict[str, frozenset[str]]:
    """By the name of each part, the variables that count its failed units in all its copies."""
    names = model.describe().names if model.describe else {}
    failing = {name for event in model.events if event.failure for name in event.updates}
    found = collections.defaultdict(set)
    for variable in (name for name in model.rows if name in failing):
        if variable not in names:
            found[variable].add(variable)
        elif not names[variable].role:
            found[names[variable].owner].add(variable)
    return {name: frozenset(own) for name, own in found.items()}


def failed(model: Model, variables: frozenset[str]) -> Expr:
    starts = ((name, model.variables[model.rows[name]].start) for name in sorted(variables))
    return expr.any_of(expr.var(name) != start for name, start in starts)


def shares(
    job: Job, measure: Measure | Property, whole: Result, parts: Mapping[str, frozenset[str]]
) -> tuple[Share, ...]:
    """The share of `whole` that would go with each part, for those that the time reaches."""
    found, every = [], frozenset().union(*parts.values())
    for number, (name, own) in enumerate(parts.items()):
        job.report(Progress("explaining", number / len(parts)))
        with contextlib.suppress(JaxrareError, CancelledError):
            if whole.interval and (ends := _solved_without(job, measure, own, every - own)):
                above, below = ends, (whole.value, *whole.interval)
                if job.query.ask is Ask.TOTAL:  # then it is the rate of failure that is shared
                    above, below = below, above
                share, low, high = (1 - above[a] / below[b] for a, b in ((0, 0), (2, 1), (1, 2)))
                found.append(Share(name, share, 0.0, (low, high)))
    return tuple(sorted(found, key=lambda one: -one.share))


def _solved_without(
    job: Job, measure: Measure | Property, own: frozenset[str], others: frozenset[str]
) -> tuple[float, float, float] | None:
    """The value and its bounds."""
    if (model := _without(job.model, own, others)) is None:
        return None
    query = formats.resolve(model, measure)  # anew, since a reward may hold the events' rates
    if query.per:
        query = ratios.parts(job.anew(model=model, query=query))[0].query

    def work() -> tuple[float, float, float]:
        if (value := proofs.prove(model, query)) is not None:
            return value, value, value
        deadline = job.began + job.max_seconds
        found = solver.solve(model, query, max_states=Limits.quick_states, deadline=deadline)
        return found.value, found.low, found.high

    return within_time(job, work)


def _without(model: Model, own: frozenset[str], others: frozenset[str]) -> Model | None:
    """What strikes this part and others from outside still strikes the others.

    Returns:
        None if such a one also keeps books, as for a queue, which would then be wrong.
    """
    events = list(model.events)
    for number, event in enumerate(events):
        if not event.failure or own.isdisjoint(event.updates):
            continue
        if others.isdisjoint(event.updates) or _begins_in(model, event, own, others):
            events[number] = dataclasses.replace(event, guard=expr.FALSE)
        elif event.updates.keys() <= own | others:
            kept = {name: new for name, new in event.updates.items() if name in others}
            events[number] = dataclasses.replace(event, updates=kept)
        else:
            return None
    return dataclasses.replace(model, events=tuple(events))


def _begins_in(model: Model, event: Event, own: frozenset[str], others: frozenset[str]) -> bool:
    """Whether a failure is the part's own: it strikes that first, and needs a sound unit of it."""
    first = next(name for name in event.updates if name in own or name in others)
    lost = {expr.var(name): model.variables[model.rows[name]].span[1] for name in own}
    return first in own and expr.substitute([event.guard], lost)[0] is expr.FALSE
