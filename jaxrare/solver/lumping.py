"""Shrinks each independent part of a model, by merging the states that a query cannot tell apart.

Two states merge if the query reads the same from both, and their rates into each other class of
states are equal (ordinary lumpability). No answer changes, except gamma.
"""

from __future__ import annotations

import math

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
_MOST_STATES = 50_000  # of a part
_MOST_ROUNDS = 40
_MOST_EVENTS = 400  # of a lumped part


def lumped(model: Model, query: Query, meter: Meter) -> tuple[Model, Query]:
    """An equivalent model and query, with one variable for each part that shrinks."""
    spans = sizes(model)
    if math.prod(spans.values()) < _WORTHWHILE or model.vanishing is not expr.FALSE:
        return model, query
    trees = [query.target, query.avoid, query.reward]
    part_of = parts_of(model)
    _join_small_parts(trees, part_of, spans)
    parts = dict.fromkeys(part_of[variable.name] for variable in model.variables)
    if len(parts) < 2 or all(len(part) < 3 for part in parts):
        return model, query
    trees, seen = separate(trees, part_of)
    done, allowed = [], Meter(min(meter.left / 4, 1e9), meter.deadline)
    for part in parts:
        if len(part) < 3:
            continue
        try:
            merged = _merge(alone(model, part), list(seen[part].values()), allowed)
        except TooLargeError:
            break
        if merged:
            variable, events, tables = merged
            readings = dict(zip(seen[part], tables, strict=True))
            done.append(Exchange(part, [variable], events, readings))
    meter.spend(allowed.spent)
    return exchanged(model, query, trees, seen, done)


def _join_small_parts(trees: list[Expr], part_of: dict[str, Part], spans: dict[str, float]) -> None:
    """Treat parts as one where a subtree, such as a gate, reads them and they are small."""
    member: dict[Expr, str] = {}  # a variable of the one part that a node reads
    for node in expr.walk(trees):
        operands = [arg for arg in node.args if arg.stateful]
        if node.op == "var":
            member[node] = node.value
        elif operands and all(arg in member for arg in operands):
            joined = {part_of[member[arg]] for arg in operands}
            if len(joined) > 1:
                whole = frozenset().union(*joined)
                if math.prod(spans[name] for name in whole) > _MOST_STATES:
                    continue
                part_of |= dict.fromkeys(whole, whole)
            member[node] = member[operands[0]]


def _merge(
    part: Model, readings: list[Expr], meter: Meter
) -> tuple[Variable, list[Event], list[Expr]] | None:
    """A part as one variable, its events, and the readings anew; None if that gains little."""
    space = explore(Chain(part), max_states=_MOST_STATES, meter=meter)
    values = np.array([np.zeros(space.size), *(space.evaluate(tree) for tree in readings)])
    if not np.isfinite(values).all():
        return None
    block = _classes(values.T)
    for _ in range(_MOST_ROUNDS):
        if block.max() >= min(space.size // 2, _MOST_EVENTS):
            return None
        meter.spend(300_000 + 600 * len(space.rate))
        source, target, rate = _rates_between(space, block)
        column = 2 * (np.arange(len(source)) - np.searchsorted(source, source)) + 1
        signature = np.zeros((space.size, column.max(initial=0) + 2))
        signature[:, 0], signature[source, column], signature[source, column + 1] = (
            block,
            target,
            rate,
        )
        earlier, block = block, _classes(signature)
        if block.max() == earlier.max():
            break
    else:
        return None
    leaders = np.unique(earlier, return_index=True)[1]
    if (jumps := np.isin(source, leaders)).sum() > _MOST_EVENTS:
        return None
    name = part.variables[0].name
    state = expr.var(name)
    moves = zip(earlier[source[jumps]].tolist(), target[jumps].tolist(), rate[jumps], strict=True)
    events = [Event(name, state == i, expr.const(r), {name: state + (j - i)}) for i, j, r in moves]
    tables = []
    for tree, row in zip(readings, values[1:, leaders], strict=True):
        cases = [(state == i, value) for i, value in enumerate(row.tolist()) if value]
        number = int if tree.kind == "int" else float
        tables.append(
            expr.any_of(here for here, _ in cases)
            if tree.kind == "bool"
            else expr.add(*(expr.where(here, number(value), 0) for here, value in cases))
        )
    return Variable(name, 0, len(leaders) - 1, int(earlier[0])), events, tables


def _classes(rows: np.ndarray) -> np.ndarray:
    """A number for each row, the same for equal rows."""
    whole = np.ascontiguousarray(rows).view(f"S{8 * rows.shape[1]}")[:, 0]
    return np.unique(whole, return_inverse=True)[1]


def _rates_between(space: Space, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rate from each state into each other block, summed in an order that equal sets share."""
    out = block[space.source] != block[space.target]
    count, rate = int(block.max()) + 1, space.rate[out]
    pairs = space.source[out].astype(np.int64) * count + block[space.target[out]]
    order = np.argsort(rate, kind="stable")
    distinct, pair = np.unique(pairs[order], return_inverse=True)
    return distinct // count, distinct % count, np.bincount(pair, rate[order])
