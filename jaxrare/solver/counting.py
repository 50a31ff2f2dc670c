"""Replaces like independent parts by the number of them in each state.

Parts are alike if their chains are the same, and the query reads the same from each, into the same
sums, conjunctions and disjunctions. Which of them is in which state then changes no answer.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Query
from jaxrare.model.model import Event, Model, Variable
from jaxrare.solver.parts import Exchange, alone, exchanged, separate
from jaxrare.solver.space import Space, explore
from jaxrare.structure.parts import Part, parts_of, sizes
from jaxrare.structure.work import Meter

_WORTHWHILE = 1e5  # combinations of values, below which the whole is as quickly solved
_MOST_VALUES = 64  # combinations of a part's values, each of which may become a variable
_NEUTRAL = {"or": expr.FALSE, "and": expr.TRUE, "add": expr.ZERO}

_Users = defaultdict[Expr, list[Expr]]  # the nodes that have a placeholder among their operands


class _Member(NamedTuple):
    """A part, its states, and for each of its placeholders the value in every state."""

    part: Part
    space: Space
    tables: dict[Expr, np.ndarray]


def counted(model: Model, query: Query, max_states: int, meter: Meter) -> tuple[Model, Query]:
    """An equivalent model and query. Nothing is done unless the result may fit `max_states`."""
    spans = sizes(model)
    if math.prod(spans.values()) < _WORTHWHILE or model.vanishing is not expr.FALSE:
        return model, query
    part_of = parts_of(model)
    trees, seen = separate([query.target, query.avoid, query.reward], part_of)
    users: _Users = defaultdict(list)
    for node in expr.walk(trees):
        for operand in node.args:
            users[operand].append(node)

    candidates: defaultdict[Hashable, list[Part]] = defaultdict(list)
    combinations = 1.0
    for part in dict.fromkeys(part_of[variable.name] for variable in model.variables):
        values = math.prod(spans[name] for name in part)
        if values <= _MOST_VALUES and all(_pooled(one, users, trees) for one in seen[part]):
            like = candidates[values, tuple(_uses(one, users) for one in seen[part])]
            like.append(part)
            values = (values + len(like) - 1) / len(like)  # so the product counts multisets
        combinations *= values
    if combinations > max_states:
        return model, query

    kinds: defaultdict[Hashable, list[_Member]] = defaultdict(list)
    allowed = Meter(min(meter.left / 4, 1e9), meter.deadline)
    try:
        for shape, like in candidates.items():
            for part in like if len(like) > 1 else ():
                space = explore(Chain(alone(model, part)), meter=allowed)
                tables = {one: space.evaluate(piece) for one, piece in seen[part].items()}
                arrays = (space.source, space.target, space.rate, *tables.values())
                if all(np.isfinite(table).all() for table in tables.values()):
                    kind = (shape, *(array.tobytes() for array in arrays))
                    kinds[kind].append(_Member(part, space, tables))
    except TooLargeError:
        pass
    meter.spend(allowed.spent)
    done = [_counts(members, users) for members in kinds.values() if len(members) > 1]
    return exchanged(model, query, trees, seen, done)


def _pooled(placeholder: Expr, users: _Users, roots: Sequence[Expr]) -> bool:
    """Whether every use is of one operation, for which the order of the operands is nothing."""
    operations = {node.op for node in users[placeholder]}
    is_root = any(placeholder is root for root in roots)
    return not is_root and len(operations) == 1 and operations <= _NEUTRAL.keys()


def _uses(placeholder: Expr, users: _Users) -> Hashable:
    return placeholder.kind, tuple(map(id, users[placeholder]))


def _counts(members: list[_Member], users: _Users) -> Exchange:
    """The first member's placeholders stand for all members, and the others' for nothing."""
    part, space, tables = members[0]
    names, total = [f"<{min(part)} in {state}>" for state in range(space.size)], len(members)
    counts = [expr.var(name) for name in names]
    variables = [Variable(name, 0, total, 0 if i else total) for i, name in enumerate(names)]
    jumps = zip(space.source.tolist(), space.target.tolist(), space.rate.tolist(), strict=True)
    events = [
        Event(
            names[i],
            counts[i] > 0,
            counts[i] * rate,
            {names[i]: counts[i] - 1, names[j]: counts[j] + 1},
        )
        for i, j, rate in jumps
        if i != j
    ]
    readings = {one: _NEUTRAL[users[one][0].op] for member in members for one in member.tables}
    for one, table in tables.items():
        pairs = list(zip(counts, table.tolist(), strict=True))
        match users[one][0].op:
            case "or":
                readings[one] = expr.any_of(count > 0 for count, value in pairs if value)
            case "and":
                readings[one] = expr.all_of(count == 0 for count, value in pairs if not value)
            case _:
                number = float if one.kind == "real" else int
                readings[one] = expr.add(*(count * number(value) for count, value in pairs))
    return Exchange(frozenset().union(*(m.part for m in members)), variables, events, readings)
