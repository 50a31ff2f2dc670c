"""The logical shape of a failure condition: its terms, its cut sets, and distances to its atoms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

from jaxrare.model import expr
from jaxrare.model.expr import Expr

_MOST_CUT_SETS = 400


def normal_form(condition: Expr) -> Expr:
    """The condition with every negation pushed down to the comparisons."""
    return normal_forms([condition])[0]


def normal_forms(conditions: Sequence[Expr]) -> list[Expr]:
    forms: dict[Expr, tuple[Expr, Expr]] = {}  # each condition, and its negation
    for node in expr.walk(conditions):
        if node.op == "not":
            forms[node] = forms[node.args[0]][::-1]
        elif node.op in ("and", "or"):
            dual = "or" if node.op == "and" else "and"
            same, negated = zip(*(forms[arg] for arg in node.args), strict=True)
            forms[node] = (expr.apply(node.op, *same), expr.apply(dual, *negated))
        elif node.kind == "bool":
            forms[node] = (node, ~node)
    return [forms[condition][0] for condition in conditions]


def parts(condition: Expr, op: str) -> tuple[Expr, ...]:
    """The operands of a top-level "and" or "or"; otherwise the condition alone."""
    if condition is (expr.FALSE if op == "or" else expr.TRUE):
        return ()
    return condition.args if condition.op == op else (condition,)


def support(number: Expr) -> Expr:
    """A condition that holds wherever `number` is not 0."""
    found: dict[Expr, Expr] = {}
    for node in expr.walk([number]):
        if node.kind == "bool":
            continue
        if not node.stateful:
            found[node] = expr.const(node.op != "const" or node.value != 0)
        elif node.op == "ite":
            found[node] = expr.where(node.args[0], found[node.args[1]], found[node.args[2]])
        elif node.op == "add" and all(arg.stateful for arg in node.args):
            found[node] = expr.any_of(found[arg] for arg in node.args)
        elif node.op == "mul":
            found[node] = expr.all_of(found[arg] for arg in node.args)
        else:
            found[node] = found[node.args[0]] if node.op == "div" else node != 0
    return found[number]


def indicated(number: Expr) -> Expr | None:
    """The condition, if `number` is 1 where some condition holds and 0 elsewhere."""
    if number.op == "const" and number.value in (0, 1):
        return expr.const(number.value == 1)
    if number.op != "ite":
        return None
    then, otherwise = (indicated(branch) for branch in number.args[1:])
    if then is None or otherwise is None:
        return None
    return expr.where(number.args[0], then, otherwise)


def linear_form(number: Expr) -> tuple[dict[Expr, float], float]:
    """`number` as a constant plus multiples of parts that are neither sums nor multiples."""
    weights: dict[Expr, float] = {}
    constant, pending = 0.0, [(number, 1.0)]
    while pending:
        node, factor = pending.pop()
        if node.op == "const":
            constant += factor * node.value
        elif node.op == "add":
            pending.extend((arg, factor) for arg in reversed(node.args))
        elif node.op == "mul" and len(node.args) == 2 and node.args[1].op == "const":
            pending.append((node.args[0], factor * node.args[1].value))
        else:
            weights[node] = weights.get(node, 0.0) + factor
    return weights, constant


def voting(atom: Expr) -> tuple[int, list[Expr]] | None:
    """(k, conditions), if the atom says that at least k of those conditions hold."""
    if atom.op not in ("lt", "le"):
        return None
    weights, constant = linear_form(atom.args[1] - atom.args[0])
    voters = []
    for part, weight in weights.items():
        if abs(weight) != 1 or (condition := indicated(part)) is None:
            return None
        voters.append(normal_form(condition if weight > 0 else ~condition))
        constant -= weight < 0
    needed = math.ceil(-constant) if atom.op == "le" else math.floor(-constant) + 1
    return (needed, voters) if 0 < needed <= len(voters) else None


def distance(atom: Expr) -> Expr:
    """An integer that is 0 where a condition holds, and elsewhere counts the way left to go."""
    return distances([atom])[0]


def distances(conditions: Sequence[Expr]) -> list[Expr]:
    """Of conditions in normal form, which may share their gates."""
    found: dict[Expr, Expr] = {}
    for node in expr.walk(conditions):
        if node.op in ("and", "or"):
            ways = [found[arg] for arg in node.args]
            # Shared gates are not flattened into each other, which could take exponential room.
            found[node] = Expr("add" if node.op == "and" else "min", tuple(ways), None, "int")
        elif node.kind == "bool":
            found[node] = _gap(node)
    return [found[condition] for condition in conditions]


def _gap(atom: Expr) -> Expr:
    if atom.op not in ("lt", "le", "eq"):
        return expr.as_number(~atom)
    gap = expr.apply("ceil", atom.args[0] - atom.args[1])
    if atom.op == "eq":
        return expr.apply("abs", gap)
    return expr.apply("max", gap + int(atom.op == "lt"), 0)


def cut_sets(condition: Expr) -> list[Expr] | None:
    """The minimal conjunctions of atoms whose union is the condition; None if they are too many."""
    found: dict[Expr, list[frozenset[Expr]]] = {}
    rank: dict[Expr, int] = {}

    def expand(node: Expr) -> list[frozenset[Expr]]:
        if node in found:
            return found[node]
        vote = voting(node)
        if node.op == "or":
            sets = _minimal(cut for arg in node.args for cut in expand(arg))
        elif node.op == "and":
            sets = _product(map(expand, node.args))
        elif vote and math.comb(len(vote[1]), vote[0]) <= _MOST_CUT_SETS:
            groups = itertools.combinations(vote[1], vote[0])
            sets = _minimal(cut for group in groups for cut in _product(map(expand, group)))
        else:
            rank[node], sets = len(rank), [frozenset([node])]
        return found.setdefault(node, sets)

    try:
        return [expr.all_of(sorted(cut, key=rank.__getitem__)) for cut in expand(condition)]
    except (OverflowError, RecursionError):
        return None


def _product(factors: Iterable[list[frozenset[Expr]]]) -> list[frozenset[Expr]]:
    sets: list[frozenset[Expr]] = [frozenset()]
    for factor in factors:
        sets = _minimal(left | right for left in sets for right in factor)
    return sets


def _minimal(sets: Iterable[frozenset[Expr]]) -> list[frozenset[Expr]]:
    candidates = list(itertools.islice(sets, 20 * _MOST_CUT_SETS + 1))
    kept: list[frozenset[Expr]] = []
    for candidate in sorted(dict.fromkeys(candidates), key=len):
        if not any(smaller <= candidate for smaller in kept):
            kept.append(candidate)
        if len(kept) > _MOST_CUT_SETS or len(candidates) > 20 * _MOST_CUT_SETS:
            raise OverflowError
    return kept
