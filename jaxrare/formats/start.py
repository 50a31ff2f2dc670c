"""The one state that meets a condition: an `init` block, or a property's filter."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.formats.scope import Node, Scope
from jaxrare.model import expr, intervals
from jaxrare.model.expr import Expr
from jaxrare.model.intervals import Interval
from jaxrare.model.model import Variable

_MOST_WORK = 1_000_000  # operands bounded in one search
_Box = dict[str, tuple[int, int]]


def single_start(
    scope: Scope,
    variables: Sequence[Variable],
    free: Iterable[str],
    condition: Expr,
    at: Node,
    what: str = "a start",
) -> list[Variable]:
    """`variables`, with the `free` ones starting at the only values that meet `condition`."""
    open_ = set(free)
    known = {
        v.name: v.start for v in variables if v.name not in open_ or v.low == v.high is not None
    }
    scope.fixed |= expr.parameters_of(condition)
    values = {expr.param(name): value for name, value in scope.parameters.items()}
    settled = dict(known)
    while True:
        values |= {expr.var(name): value for name, value in settled.items()}
        scope.spend(len(values), at)
        (condition,) = expr.substitute([condition], values)
        settled = _forced(condition, {v.name: v for v in variables if v.name not in known})
        if not settled:
            break
        known |= settled
    states = _states(condition, {v.name: v.span for v in variables if v.name not in known})
    hint = "jaxrare answers for one state. Give each variable a value, as in x=0 & !b."
    try:
        first, second = next(states, None), next(states, None)
    except _TooLongError:
        cause = f"{what} whose state takes so long to find is not supported"
        raise UnsupportedError(cause, at.place, hint) from None
    if first is None:
        raise InvalidInputError("no state meets this condition", at.place)
    if second is not None:
        name = next(name for name in first if first[name] != second[name])
        cause = f"{what} with several states is not supported: '{name}' is given no single value"
        raise UnsupportedError(cause, at.place, hint)
    known |= first
    return [dataclasses.replace(variable, start=known[variable.name]) for variable in variables]


class _TooLongError(Exception):
    pass


def _forced(condition: Expr, variables: Mapping[str, Variable]) -> dict[str, int]:
    forced = {}
    for part in condition.args if condition.op == "and" else [condition]:
        if part.op in ("eq", "ne") and part.args[0].op == "var" and part.args[1].kind == "int":
            name, value = part.args[0].value, part.args[1]
            if value.op == "const" and part.op == "eq":
                forced[name] = value.value
            elif value is expr.ZERO and variables[name].is_bool:
                forced[name] = 1
    return forced


def _states(condition: Expr, box: _Box) -> Iterator[dict[str, int]]:
    """The states of `box` that meet `condition`, by halving the boxes that may hold one."""
    nodes, read = list(expr.walk([condition])), expr.variables_of(condition)
    box = dict(sorted(box.items(), key=lambda item: item[0] not in read))
    size, work, boxes = sum(1 + len(node.args) for node in nodes), 0, [box]
    while boxes:
        box = boxes.pop()
        if (work := work + size + len(box) // 16) > _MOST_WORK:
            raise _TooLongError
        if not _may_hold(nodes, box):
            continue
        # The widest first: narrow variables tell little while a wide one may be anything.
        open_ = (name for name, (low, high) in box.items() if low < high)
        name = max(open_, key=lambda n: (n in read, box[n][1] - box[n][0]), default=None)
        if name is not None:
            low, high = box[name]
            middle = (low + high) // 2
            boxes += [box | {name: (middle + 1, high)}, box | {name: (low, middle)}]
            continue
        state = {name: low for name, (low, _) in box.items()}
        if expr.substitute([condition], {expr.var(n): v for n, v in state.items()})[0] is expr.TRUE:
            yield state


def _may_hold(nodes: Sequence[Expr], box: _Box) -> bool:
    """Whether the last of `nodes` may be true in `box`. A condition is bounded as 0 or 1."""
    spans: dict[Expr, Interval] = {}
    for node in nodes:
        parts = [spans[arg] for arg in node.args]
        if not parts:
            spans[node] = box[node.value] if node.op == "var" else (node.value, node.value)
        elif node.op == "not":
            spans[node] = 1 - parts[0][1], 1 - parts[0][0]
        elif node.op == "ite":
            sure, possible = parts[0]
            spans[node] = intervals.bound("ite", parts[1 + (not possible) : 3 - int(sure)])
        elif node.op in ("eq", "ne", "lt", "le"):
            spans[node] = _truth(node, *parts)
        else:
            spans[node] = intervals.bound({"and": "min", "or": "max"}.get(node.op, node.op), parts)
    return bool(spans[nodes[-1]][1])


def _truth(node: Expr, left: Interval, right: Interval) -> Interval:
    room = 0.0
    if any(arg.kind == "real" for arg in node.args):  # for rounding
        room = 1e-9 * (1 + max(map(abs, (*left, *right))))
    low, high = left[0] - right[1] - room, left[1] - right[0] + room
    if not low <= high:
        return 0, 1
    if node.op == "lt":
        return high < 0, low < 0
    if node.op == "le":
        return high <= 0, low <= 0
    sure, possible = low == high == 0, low <= 0 <= high
    return (sure, possible) if node.op == "eq" else (not possible, not sure)
