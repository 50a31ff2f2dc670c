"""Arithmetic that has no value in some states, as requirements that no reachable state has it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence

from jaxrare.errors import Place
from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.expr import Expr, walk
from jaxrare.model.measures import Query
from jaxrare.model.model import Model, Requirement

_EXACT = 2.0**53  # up to here a double holds every integer
_BAD_DIVISOR = "the divisor of mod is not positive"
_TOO_LARGE = "an integer is too large to be exact (past 2^53), where its last digits matter,"


def with_checks(model: Model, query: Query) -> Query:
    """`query`, on a model that requires every `mod` and every large integer to have a value."""
    model = query.model or model
    parts: list[tuple[Expr, Place | None]] = [
        (tree, None) for tree in (query.target, query.avoid, query.reward)
    ]
    for event in model.events:
        if event.guard is not expr.FALSE:
            values = (event.rate, *event.updates.values())
            parts += [
                (Expr("ite", (event.guard, v, expr.ZERO), None, v.kind), event.place)
                for v in values
            ]
    parts.sort(key=lambda part: part[1] is None)  # an event names the place better than a query
    nodes = list(walk(tree for tree, _ in parts))
    if not any(map(_is_risky, nodes)):
        return query
    arithmetic = Arithmetic(model.parameters, model.spans)
    arithmetic.numbers([tree for tree, _ in parts])
    found = {requirement.holds: requirement for requirement in model.requirements}
    for complaint, needs in ((_BAD_DIVISOR, _positive_divisor), (_TOO_LARGE, _exact_digits)):
        defined = _defined(nodes, needs, arithmetic)
        for tree, place in parts:
            if defined[tree] is not expr.TRUE:
                found.setdefault(defined[tree], Requirement(defined[tree], complaint, place))
    added = [check for check in found.values() if check not in model.requirements]
    if not added:
        return query
    checked = dataclasses.replace(model, requirements=(*model.requirements, *added))
    return dataclasses.replace(query, model=checked)


def fault_in_constant(tree: Expr, arithmetic: Arithmetic) -> str | None:
    """Why a tree that reads no variable has no value, if it has none."""
    defined = _defined(walk([tree]), _positive_divisor, arithmetic)
    return None if arithmetic.constant(defined[tree]) else _BAD_DIVISOR


def _is_risky(node: Expr) -> bool:
    """Whether a node is a remainder, or may be an integer of many digits."""
    if node.op == "mul" and all(arg.kind == "int" or _is_whole(arg) for arg in node.args):
        large = (arg.op == "const" and abs(arg.value) > 1e3 for arg in node.args)
        return sum(arg.stateful for arg in node.args) > 1 or any(large)
    return node.op in ("mod", "pow", "floor", "ceil") or (
        _is_whole(node) and abs(node.value) > 1e12
    )


def _is_whole(node: Expr) -> bool:
    return node.op == "const" and float(node.value).is_integer()


def _defined(
    nodes: Iterable[Expr],
    needs: Callable[[Expr, Arithmetic], Iterator[Expr]],
    arithmetic: Arithmetic,
) -> dict[Expr, Expr]:
    """Where each of `nodes`, which come operands first, has a value."""
    defined: dict[Expr, Expr] = {}
    for node in nodes:
        holds, own = _operands_defined(node, defined), list(needs(node, arithmetic))
        defined[node] = expr.all_of([holds, *own]) if own else holds
    return defined


def _operands_defined(node: Expr, defined: dict[Expr, Expr]) -> Expr:
    """Where the operands that decide `node` have values. A branch that is not taken needs none."""
    own = [defined[arg] for arg in node.args]
    if all(condition is expr.TRUE for condition in own):
        return expr.TRUE
    if node.op == "ite":
        return own[0] & (~node.args[0] | own[1]) & (node.args[0] | own[2])
    if node.op in ("and", "or"):
        deciding = (~arg if node.op == "and" else arg for arg in node.args)
        return expr.any_of([expr.all_of(own), *(a & b for a, b in zip(own, deciding, strict=True))])
    return expr.all_of(own)


def _positive_divisor(node: Expr, arithmetic: Arithmetic) -> Iterator[Expr]:
    if node.op == "mod" and arithmetic.numbers(node.args[1:])[0].span[0] <= 0:
        yield node.args[1] > 0


def _exact_digits(node: Expr, arithmetic: Arithmetic) -> Iterator[Expr]:
    """A remainder, a difference or a comparison of integers that doubles have rounded."""
    if not node.stateful or node.op not in ("mod", "add", "eq", "ne", "lt", "le"):
        return
    numbers = arithmetic.numbers(node.args)
    huge = [
        (arg, number.span)
        for arg, number in zip(node.args, numbers, strict=True)
        if number.whole and max(-number.span[0], number.span[1]) > _EXACT
    ]
    if node.op == "mod":
        yield from (_size([arg]) <= _EXACT for arg, _ in huge if arg is node.args[0])
    elif len(huge) > 1 and (node.op != "add" or min(span[0] for _, span in huge) < 0):
        size = _size([arg for arg, _ in huge])
        gap = node if node.op == "add" else node.args[0] - node.args[1]
        yield (size <= _EXACT) | (size * 1e-12 <= _size([gap]))


def _size(numbers: Sequence[Expr]) -> Expr:
    return expr.apply("max", *(expr.apply("abs", number) for number in numbers))
