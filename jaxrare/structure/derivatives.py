"""Derivatives of expressions in the parameters, and how far each parameter can move smoothly."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Query
from jaxrare.model.model import Model
from jaxrare.model.program import Program
from jaxrare.structure import conditions

_ROOMS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12)  # relative changes, tried in turn
_LISTED = 200_000  # combinations of variables over which a comparison is checked


@dataclasses.dataclass(frozen=True)
class _Partial:
    """The derivative of a user's elementwise JAX function in one of its arguments."""

    function: Callable[..., Any]
    position: int

    def __call__(self, *args: Any) -> Any:
        import jax
        import jax.numpy as jnp

        before, point, after = args[: self.position], args[self.position], args[self.position + 1 :]
        point = jnp.asarray(point, float)
        return jax.jvp(lambda x: self.function(*before, x, *after), [point], [point * 0 + 1])[1]


def derivatives(trees: Sequence[Expr]) -> list[dict[str, Expr]]:
    """Each tree's derivative in every parameter that it varies with, between its jumps."""
    found: dict[Expr, dict[str, Expr]] = {}
    for node in expr.walk(trees):
        if node.op == "param" or node.kind != "real":
            found[node] = {node.value: expr.ONE} if node.op == "param" else {}
            continue
        terms: defaultdict[str, list[Expr]] = defaultdict(list)
        for position, arg in enumerate(node.args):
            for name, slope in found[arg].items():
                terms[name].append(_chained(node, position, slope))
        found[node] = {name: expr.add(*parts) for name, parts in terms.items()}
    return [found[tree] for tree in trees]


def _chained(node: Expr, position: int, slope: Expr) -> Expr:
    """The part of a node's derivative that comes through one operand."""
    args, own = node.args, node.args[position]
    earlier, later = args[:position], args[position + 1 :]
    match node.op:
        case "add":
            return slope
        case "mul":
            return expr.multiply(slope, *earlier, *later)
        case "ite":
            return expr.where(args[0], *((slope, 0.0) if position == 1 else (0.0, slope)))
        case "div":
            return (slope if position == 0 else -node * slope) / args[1]
        case "pow" if position == 0:
            return expr.where(args[1] == 0, 0.0, args[1] * own ** (args[1] - 1.0) * slope)
        case "pow":
            return expr.where(args[0] == 0, 0.0, node * expr.apply("log", args[0]) * slope)
        case "exp":
            return node * slope
        case "log":
            return slope / own
        case "abs":
            return expr.where(own < 0, -slope, slope)
        case "mod":
            return slope if position == 0 else (node - args[0]) / own * slope
        case "min" | "max":
            wins = [own < a if node.op == "min" else own > a for a in earlier]
            wins += [own <= a if node.op == "min" else own >= a for a in later]
            return expr.where(expr.all_of(wins), slope, 0.0)
    return expr.call(_Partial(node.value, position), *args) * slope


@dataclasses.dataclass(frozen=True)
class Smoothness:
    """Which parameters have a derivative.

    Attributes:
        room: For each that has, a relative change within which no guard, label or update changes
            and no rate becomes 0.
        refused: For each other, the reason.
    """

    room: dict[str, float]
    refused: dict[str, str]


def smoothness(model: Model, query: Query, wider: Sequence[float] = ()) -> Smoothness:
    """Find the parameters that sit on a threshold, or that switch an event or a reward off.

    Args:
        wider: Relative changes above 1% to try first, in falling order.
    """
    rooms = (*wider, *_ROOMS)
    numbers = [query.reward, *(event.rate for event in model.events)]
    others = [query.target, query.avoid]
    for event in model.events:
        others += [event.guard, *event.updates.values()]
        others += [event.clock.keep, *event.clock.arguments.values()] if event.clock else []
    reads: dict[Expr, frozenset[str]] = {}
    for node in expr.walk([*numbers, *others]):
        own = [node.value] if node.op == "param" else []
        reads[node] = frozenset(own).union(*(reads[arg] for arg in node.args))
    used = frozenset().union(*reads.values())
    pays = (tree for pay in model.rewards.values() for tree in (pay.rate, *pay.impulses.values()))
    elsewhere = expr.parameters_of(*model.labels.values(), *pays)
    room, refused = dict.fromkeys(model.parameters, rooms[0]), {}
    for name, value in model.parameters.items():
        if name not in used:
            if name not in elsewhere:
                refused[name] = (
                    "No rate, delay, guard or reward reads it. If it sets a horizon or a start "
                    "value, compare estimates at several values."
                )
        elif value == 0:
            refused[name] = (
                "It is 0, so the paths that it would open are never taken. "
                "Give it a small positive value."
            )
    in_numbers = set(expr.walk(numbers))
    for node, names in reads.items():
        for test, complaint in _tests(node, node in in_numbers) if names else ():
            for name in sorted(expr.parameters_of(test) - refused.keys()):
                found = _room(model, test, name, rooms)
                if found is None and (node.op != "add" or _subtracts(node)):
                    refused[name] = f"It is in '{node}', which has too many cases to check."
                elif found == 0:
                    refused[name] = f"At this value {complaint.format(node)}."
                elif found:
                    room[name] = min(room[name], found)
    for requirement in model.requirements:
        for name in sorted(expr.parameters_of(requirement.holds) - refused.keys()):
            found = _room(model, requirement.holds, name, rooms)
            # Chances that must sum to 1 are checked with a tolerance, which is no real room.
            if found is not None and found < (_ROOMS[2] if model.discrete else _ROOMS[-1]):
                refused[name] = f"It cannot change alone: {requirement.complaint}."
            room[name] = min(room[name], found or 1)
    return Smoothness({n: size for n, size in room.items() if n not in refused}, refused)


def _subtracts(node: Expr) -> bool:
    weights, constant = conditions.linear_form(node)
    literals = (arg.value for part in weights for arg in part.args if arg.op == "const")
    return min(constant, *weights.values(), *literals) < 0


def _tests(node: Expr, is_number: bool) -> Iterator[tuple[Expr, str]]:
    """Expressions that stay as they are for as long as `node` is smooth, each with a complaint."""
    jump, corner = "'{}' is about to change, so there is no derivative", "'{}' has a corner"
    if node.op in ("lt", "le", "eq", "ne"):
        whole, limit = sorted(node.args, key=lambda arg: arg.kind != "int")
        if whole.kind == "int" and whole.stateful and not limit.stateful:
            yield expr.apply("floor", limit) + expr.apply("ceil", limit), jump
        else:
            yield node, jump
            # An equality is false on both sides of the point where it holds.
            yield node.args[0] < node.args[1], jump
    elif node.op in ("floor", "ceil") or (node.op == "call" and node.kind != "real"):
        yield node, jump
    elif node.op == "mod":
        yield expr.apply("floor", node.args[0] / node.args[1]), jump
    elif node.op in ("min", "max", "abs"):
        pairs = itertools.combinations(
            (*node.args, expr.ZERO) if node.op == "abs" else node.args, 2
        )
        yield from ((left < right, corner) for left, right in pairs)
    elif is_number and node.op in ("add", "log", "call"):
        yield node > 0, "'{}' is 0, so the paths that it would open are never taken"


def _room(model: Model, test: Expr, name: str, rooms: Sequence[float]) -> float | None:
    """How far a parameter moves before `test` changes in any state; None if that is unknown."""
    variables = [model.variables[model.rows[v]] for v in sorted(expr.variables_of(test))]
    spans = [(v.low, v.high + 1) for v in variables if v.low is not None and v.high is not None]
    if len(spans) < len(variables) or math.prod(high - low for low, high in spans) > _LISTED:
        return None
    grids = np.meshgrid(*(np.arange(*span) for span in spans))
    states = np.array([grid.ravel() for grid in grids] or [np.zeros(1, int)])
    rows = {variable.name: row for row, variable in enumerate(variables)}

    def at(factor: float) -> np.ndarray:
        values = {**model.parameters, name: model.parameters[name] * factor}
        return Program([expr.as_number(test)], rows, values, "real")(states)

    here = at(1)
    for room in rooms:
        if all(np.array_equal(at(1 + side), here, equal_nan=True) for side in (room, -room)):
            return room
    return 0.0
