"""Rewrites two forms that tie parts together in the text, though not in behaviour."""

from __future__ import annotations

import dataclasses
import functools
from collections import defaultdict

from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.chain import increment
from jaxrare.model.model import Event, Model, Variable
from jaxrare.structure.ranges import Ranges


def untied(model: Model, read: frozenset[str]) -> Model:
    """A model in which the variables `read` take the same values at every time."""
    return _drawn_apart(_renewed_regardless(model) if model.has_clocks else model, read)


def _renewed_regardless(model: Model) -> Model:
    """Drop the condition of `x = (worn ? 0 : x)`, where x is 0 anyway if nothing is worn."""
    ranges = Ranges(model)
    assume = functools.cache(lambda condition: ranges.assume(~condition))

    def plain(name: str, update: expr.Expr) -> expr.Expr:
        if update.op == "ite" and update.args[2] is expr.var(name):
            condition, new, _ = update.args
            if (facts := assume(condition)) and ranges.change(name, new, facts) == (0, 0):
                return new
        return update

    events = (
        dataclasses.replace(e, updates={name: plain(name, new) for name, new in e.updates.items()})
        if e.clock
        else e
        for e in model.events
    )
    return dataclasses.replace(model, events=tuple(events))


def _drawn_apart(model: Model, read: frozenset[str]) -> Model:
    """Give each draw of the start state a flag of its own, in place of a counter of draws."""
    draws = [event for event in model.events if event.immediate]
    if not draws or draws[0].guard.op != "eq" or draws[0].guard.args[0].op != "var":
        return model
    counter, value = draws[0].guard.args[0], Arithmetic(model.parameters).constant
    turns: defaultdict[int, list[Event]] = defaultdict(list)
    turn_of: dict[str, int] = {}
    for event in draws:
        guard, updates = event.guard, dict(event.updates)
        turn = guard.args[1].value if guard.op == "eq" and guard.args[0] is counter else None
        if (
            not isinstance(turn, int)
            or event.rate.stateful
            or increment(counter.value, updates.pop(counter.value, counter)) != 1
            or any(
                new.stateful or turn_of.setdefault(x, turn) != turn for x, new in updates.items()
            )
        ):
            return model
        turns[turn].append(dataclasses.replace(event, updates=updates))
    timed = [event for event in model.events if not event.immediate]
    trees = [tree for e in timed for tree in (e.guard, e.rate, *e.updates.values())]
    trees += [e.clock.keep for e in timed if e.clock] + [r.holds for r in model.requirements]
    own = model.variables[model.rows[counter.value]]
    if (
        own.name in read.union(expr.variables_of(*trees), *(event.updates for event in timed))
        or (own.start, own.high, sorted(turns)) != (0, len(turns), list(range(len(turns))))
        or not all(any(value(event.rate) > 0 for event in turn) for turn in turns.values())
    ):
        return model
    flags = {turn: Variable(f"<draw {turn}>", 0, 1, 0) for turn in turns}
    apart = (
        dataclasses.replace(e, guard=flag.read == 0, updates={**e.updates, flag.name: expr.ONE})
        for turn, flag in flags.items()
        for e in turns[turn]
    )
    variables = (*(v for v in model.variables if v is not own), *flags.values())
    return dataclasses.replace(model, variables=variables, events=(*timed, *apart))
