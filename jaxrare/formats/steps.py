"""Questions about a count of steps, as questions with no horizon."""

from __future__ import annotations

import dataclasses

from jaxrare.errors import InvalidInputError, TooLargeError
from jaxrare.model import expr
from jaxrare.model.measures import Ask, Query
from jaxrare.model.model import Event, Model, Variable

MOST_STEPS = 10**9


def count_steps(model: Model, query: Query) -> Query:
    """On a discrete model, move the query's bounds into a variable that counts the steps."""
    model = query.model or model
    if not model.discrete or (query.time is None and not query.earliest):
        return query
    last = query.earliest if query.time is None else query.time
    for bound in (last, query.earliest):
        if bound != int(bound):
            raise InvalidInputError(f"a dtmc counts whole steps, so a time cannot be {bound:g}")
    if last > MOST_STEPS:
        raise TooLargeError(f"{last:g} steps is past the limit of {MOST_STEPS:,}")
    name = "step"
    while name in model.rows or name in model.parameters or name in model.formulas:
        name += "_"
    step, high = expr.var(name), int(last)
    ask, reward, target, avoid = Ask.TOTAL, query.reward, step >= high, expr.FALSE
    if query.ask is Ask.REACH:
        ask, target, avoid = Ask.REACH, query.target, query.avoid
        if query.earliest:
            target &= step >= int(query.earliest)
        if query.time is not None:
            avoid |= step >= high
    elif query.ask is Ask.INSTANT:
        if reward.op == "ite" and reward.args[1] is expr.ONE and reward.args[2] is expr.ZERO:
            ask, reward, target, avoid = Ask.REACH, expr.ZERO, target & reward.args[0], target
        else:
            reward, target, high = expr.where(target, reward, 0), step > high, high + 1

    # A deadlock still takes its steps. With no horizon, the count stops and the chain goes on.
    endless = query.time is None
    running = expr.TRUE if endless else step < high
    tick = {name: expr.apply("min", step + 1, high) if endless else step + 1}
    events = [
        dataclasses.replace(event, guard=event.guard & running, updates={**event.updates, **tick})
        for event in model.events
    ]
    stuck = ~expr.any_of(event.guard for event in model.events)
    events.append(Event("wait", stuck & running, expr.ONE, tick))
    counted = dataclasses.replace(
        model, variables=(*model.variables, Variable(name, 0, high, 0)), events=tuple(events)
    )
    parts = {"ask": ask, "target": target, "avoid": avoid, "reward": reward, "model": counted}
    return dataclasses.replace(query, time=None, earliest=0.0, down=None, **parts)  # type: ignore[arg-type]
