"""What a query reads of each independent part of a model, and the exchange of parts."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Query
from jaxrare.model.model import Event, Model, Variable
from jaxrare.model.operations import ASSOCIATIVE
from jaxrare.structure.parts import Part

Readings = defaultdict[Part, dict[Expr, Expr]]  # each part's placeholders, and their pieces


class Exchange(NamedTuple):
    """New variables and events for some old variables, and the trees for their placeholders."""

    old: Part
    variables: list[Variable]
    events: list[Event]
    readings: Mapping[Expr, Expr]


def alone(model: Model, part: Part) -> Model:
    """The model of one part."""
    return dataclasses.replace(
        model,
        variables=tuple(v for v in model.variables if v.name in part),
        events=tuple(e for e in model.events if part.intersection(e.updates)),
        requirements=tuple(r for r in model.requirements if expr.variables_of(r.holds) & part),
    )


def exchanged(
    model: Model, query: Query, trees: Iterable[Expr], seen: Readings, done: Sequence[Exchange]
) -> tuple[Model, Query]:
    """The model and query after some exchanges. `trees` and `seen` come from `separate`."""
    if not done:
        return model, query
    gone = frozenset().union(*(exchange.old for exchange in done))
    variables = [v for v in model.variables if v.name not in gone]
    events = [e for e in model.events if gone.isdisjoint(e.updates)]
    pieces = {name: tree for readings in seen.values() for name, tree in readings.items()}
    for exchange in done:
        variables += exchange.variables
        events += exchange.events
        pieces |= exchange.readings
    target, avoid, reward = expr.substitute(trees, pieces)
    smaller = dataclasses.replace(
        model,
        variables=tuple(variables),
        events=tuple(event for event in events if event.updates),
        requirements=tuple(r for r in model.requirements if not expr.variables_of(r.holds) & gone),
    )
    return smaller, dataclasses.replace(
        query, target=target, avoid=avoid, reward=reward, model=None
    )


def separate(trees: list[Expr], part_of: dict[str, Part]) -> tuple[list[Expr], Readings]:
    """The trees with a placeholder for each largest piece that reads one part, and the pieces."""
    seen: Readings = defaultdict(dict)
    only: dict[Expr, Part] = {}
    mixed: dict[Expr, Expr] = {}

    def outer(node: Expr) -> Expr:
        if node not in only:
            return mixed.get(node, node)
        placeholder = Expr("var", (), f"<{id(node)}>", node.kind)
        seen[only[node]][placeholder] = node
        return placeholder

    for node in expr.walk(trees):
        owners = {only.get(arg) for arg in node.args if arg.stateful}
        if node.op == "var":
            only[node] = part_of[node.value]
        elif len(owners) == 1 and (owner := owners.pop()):
            only[node] = owner
        elif node.stateful:
            args = list(node.args)
            if node.op in ASSOCIATIVE:
                groups = defaultdict(list)
                for arg in args:
                    groups[only.get(arg)].append(arg)
                args = groups.pop(None, [])
                for owner, group in groups.items():
                    args.append(expr.apply(node.op, *group))
                    only[args[-1]] = owner  # type: ignore[assignment]
            mixed[node] = Expr(node.op, tuple(map(outer, args)), node.value, node.kind)
    return [outer(tree) for tree in trees], seen
