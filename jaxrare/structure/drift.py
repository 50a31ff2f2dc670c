"""Shortens the way of counters that only ever move one way, such as wear or a stock.

Between two of the values that it is compared with, such a counter changes nothing else. So the long
run is the same however many steps it takes to cross, as long as the system cannot be lost for good
on the way. With a few steps in place of thousands, each stretch is a phase like any other.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict

from jaxrare.model import expr
from jaxrare.model.chain import increment
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Query
from jaxrare.model.model import Model, Variable

_LONG, _KEPT = 12, 1  # steps between two values: from so many, to so many


def shortened(model: Model, query: Query) -> tuple[Model, Query]:
    """A model and a long-run query with the same answer."""
    steps = defaultdict(set)
    for event in model.events:
        for name, update in event.updates.items():
            steps[name].add(increment(name, update))
    counters = [
        v
        for v in model.variables
        if steps[v.name] in ({1}, {-1})
        and v.low is not None
        and v.high is not None
        and v.high - v.low > _LONG
    ]
    # Two counters may race, and who wins would depend on their lengths.
    one_way = [v for v in model.variables if len(steps[v.name]) == 1 and None not in steps[v.name]]
    if len(counters) != 1 or len(one_way) != 1 or model.requirements:
        return model, query
    (counter,), own = counters, expr.var(counters[0].name)
    trees = [query.reward, *([] if query.down is None else [query.down])]
    trees += [
        t
        for e in model.events
        for t in (e.guard, e.rate, *(u for n, u in e.updates.items() if n != counter.name))
    ]
    readers = [node for node in expr.walk(trees) if any(arg is own for arg in node.args)]
    if any(tree is own for tree in trees) or not all(map(_is_threshold, readers)):
        return model, query
    marks = {arg.value for node in readers for arg in node.args if arg is not own}
    marks = sorted(marks | {counter.start, *counter.span})  # type: ignore[assignment]
    gaps = (b - a if b - a <= _LONG else _KEPT + 1 for a, b in itertools.pairwise(marks))
    moved = dict(zip(marks, itertools.accumulate(gaps, initial=0), strict=True))
    new = {
        n: expr.with_operands(n, [a if a is own else expr.const(moved[a.value]) for a in n.args])
        for n in readers
    }

    def changed(tree: Expr) -> Expr:
        return expr.substitute([tree], new)[0]

    short = Variable(
        counter.name,
        moved[counter.low],
        moved[counter.high],
        moved[counter.start],
        place=counter.place,
    )
    events = (
        dataclasses.replace(
            e,
            guard=changed(e.guard),
            rate=changed(e.rate),
            updates={n: changed(u) for n, u in e.updates.items()},
        )
        for e in model.events
    )
    variables = tuple(short if v is counter else v for v in model.variables)
    down = None if query.down is None else changed(query.down)
    query = dataclasses.replace(query, reward=changed(query.reward), down=down)
    return dataclasses.replace(model, variables=variables, events=tuple(events)), query


def _is_threshold(node: Expr) -> bool:
    return node.op in ("lt", "le", "eq", "ne") and any(
        a.op == "const" and a.kind == "int" for a in node.args
    )
