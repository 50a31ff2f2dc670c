"""Interval arithmetic on expressions: what they can be, in every state that meets a condition."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic, evaluate_constants
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event, Model

Interval: TypeAlias = tuple[float, float]
# Known intervals of integer expressions, and of sums of them, keyed by their terms.
Facts: TypeAlias = dict[Any, Interval]
_Terms: TypeAlias = frozenset[tuple[Expr, int]]

ANYTHING: Interval = (-math.inf, math.inf)  # also stands for a value that may not be a number
NEVER: Interval = (0, 0)
ALWAYS: Interval = (1, 1)
MAYBE: Interval = (0, 1)
_COMPARISONS = ("eq", "ne", "lt", "le")
_DEEPEST = 60  # keeps recursion within Python's limit
_MOST_SPLITS = 4  # of nested conditionals, whose cost can double with each
_PASSES = 8
_WORK, _WORK_PER_EVENT = 150_000, 500  # nodes bounded under assumptions


class Ranges:
    """Bounds the expressions of one model. Conditions are bounded as 0 or 1."""

    def __init__(self, model: Model) -> None:
        self.parameters = model.parameters
        limit = expr.LARGEST_INT // 2
        self.declared: dict[str, Interval] = {
            v.name: (-limit if v.low is None else v.low, limit if v.high is None else v.high)
            for v in model.variables
        }
        self._work = _WORK + _WORK_PER_EVENT * len(model.events)
        self._arithmetic = Arithmetic(model.parameters, model.spans)
        self._plain: dict[Expr, Interval] = {}
        self._sums: dict[tuple[Expr, Expr], tuple[_Terms, int]] = {}

    def of(self, tree: Expr, facts: Facts | None = None) -> Interval:
        """An interval that holds the value in every state that agrees with `facts`."""
        if facts is None:
            return self._bound(tree, {}, self._plain, 0, _MOST_SPLITS)
        return self._bound(tree, facts, {}, 0, 0)

    def assume(self, condition: Expr, facts: Facts | None = None) -> Facts | None:
        """`facts` and what a condition adds to them, or None if it cannot hold."""
        known = dict(facts or {})
        for _ in range(_PASSES if condition.op == "and" else 1):
            before = dict(known)
            if not self._narrow(condition, True, known, 0):
                return None
            if known == before:
                break
        return known

    def change(self, name: str, update: Expr, facts: Facts) -> Interval:
        """Bounds on what an update adds to its variable."""
        if update.op == "ite":
            condition, *branches = update.args
            cases = (self.assume(c, facts) for c in (condition, ~condition))
            return _hull(
                self._difference(branch, expr.var(name), case, {}, 0, 0)
                for branch, case in zip(branches, cases, strict=True)
                if case is not None
            )
        return self._difference(update, expr.var(name), facts, {}, 0, 0)

    def _bound(self, node: Expr, facts: Facts, memo: Facts, depth: int, splits: int) -> Interval:
        if (found := memo.get(node)) is not None:
            return found
        if not node.stateful:
            return self._constant(node)
        if node.op == "var":
            return facts.get(node) or self.declared[node.value]
        self._work -= 1
        if self._work < 0 and memo is not self._plain:
            found = self.of(node)  # the facts go unused, which is sound and costs nothing more
        elif depth > _DEEPEST or node.op == "call":
            found = MAYBE if node.kind == "bool" else ANYTHING
        else:
            found = self._compute(node, facts, memo, depth + 1, splits)
        if node.kind == "int" and max(-found[0], found[1]) > expr.LARGEST_INT:
            found = ANYTHING  # it may wrap round
        if known := facts.get(node):
            found = max(found[0], known[0]), min(found[1], known[1])
        memo[node] = found
        return found

    def _constant(self, node: Expr) -> Interval:
        if (found := self._plain.get(node)) is None:
            value = float(evaluate_constants([node], self.parameters)[0])
            found = self._plain[node] = (value, value) if math.isfinite(value) else ANYTHING
        return found

    def _compute(self, node: Expr, facts: Facts, memo: Facts, depth: int, splits: int) -> Interval:
        op, args = node.op, node.args
        if op == "ite":
            low, high = self._bound(args[0], facts, memo, depth, splits)
            if low == high:
                return self._bound(args[1 if low else 2], facts, memo, depth, splits)
            if splits >= _MOST_SPLITS or not (args[1].stateful or args[2].stateful):
                return _hull(self._bound(arg, facts, memo, depth, splits) for arg in args[1:])
            cases = ((args[1], True, dict(facts)), (args[2], False, dict(facts)))
            return _hull(
                self._bound(branch, case, {}, depth, splits + 1)
                for branch, truth, case in cases
                if self._narrow(args[0], truth, case, depth)
            )
        cancels = node.kind == "real" and op in ("add", "pow", "log")
        if cancels and (span := self._arithmetic.delicate_span(node)):
            return span if all(map(math.isfinite, span)) else ANYTHING
        if op == "add" and node.kind == "int":
            return self._difference(node, expr.ZERO, facts, memo, depth, splits)
        if op in _COMPARISONS and args[0].kind == args[1].kind == "int":
            return _sign_test(op, self._difference(args[0], args[1], facts, memo, depth, splits))
        parts = [self._bound(arg, facts, memo, depth, splits) for arg in args]
        if op in _COMPARISONS:
            (a, b), (c, d) = (_rounded(*pair) for pair in zip(args, parts, strict=True))
            return _sign_test(op, (a - d, b - c))
        if op in ("floor", "ceil"):
            parts = [_rounded(args[0], parts[0])]
        if ANYTHING in parts:
            return ANYTHING
        try:
            low, high = _arithmetic(op, parts, node.kind == "int")
        except (ArithmeticError, ValueError):
            return ANYTHING
        return (low, high) if math.isfinite(low) and math.isfinite(high) else ANYTHING

    def _linear(self, left: Expr, right: Expr) -> tuple[_Terms, int]:
        """`left - right` as integer multiples of expressions, plus a constant."""
        if (found := self._sums.get((left, right))) is None:
            terms: dict[Expr, int] = {}
            constant, pending = 0, [(left, 1), (right, -1)]
            while pending:
                node, times = pending.pop()
                if node.op == "const":
                    constant += times * node.value
                elif node.op == "add":
                    pending += [(arg, times) for arg in node.args]
                elif node.op == "mul" and len(node.args) == 2 and node.args[1].op == "const":
                    pending.append((node.args[0], times * node.args[1].value))
                else:
                    terms[node] = terms.get(node, 0) + times
            found = frozenset(item for item in terms.items() if item[1]), constant
            self._sums[left, right] = found
        return found

    def _difference(
        self, left: Expr, right: Expr, facts: Facts, memo: Facts, depth: int, splits: int
    ) -> Interval:
        terms, constant = self._linear(left, right)
        low = high = 0.0
        for node, times in terms:
            a, b = _scaled(self._bound(node, facts, memo, depth, splits), times)
            low, high = low + a, high + b
        if max(-low, high) + abs(constant) > expr.LARGEST_INT:
            return ANYTHING
        if len(terms) > 1 and (known := facts.get(terms)):
            low, high = max(low, known[0]), min(high, known[1])
        return low + constant, high + constant

    def _narrow(self, node: Expr, truth: bool, facts: Facts, depth: int) -> bool:
        """Add to `facts` what follows if `node` has this truth value. False if it cannot."""
        op, args = node.op, node.args
        if node.stateful and depth <= _DEEPEST:
            if op == "not":
                return self._narrow(args[0], not truth, facts, depth + 1)
            if op == ("and" if truth else "or"):
                return all(self._narrow(arg, truth, facts, depth + 1) for arg in args)
            if op in ("and", "or"):
                return self._narrow_any(args, truth, facts, depth + 1)
            if op in _COMPARISONS and args[0].kind == args[1].kind == "int":
                return self._narrow_comparison(node if truth else ~node, facts, depth + 1)
        return self._bound(node, facts, {}, depth, _MOST_SPLITS) != (NEVER if truth else ALWAYS)

    def _narrow_any(self, args: tuple[Expr, ...], truth: bool, facts: Facts, depth: int) -> bool:
        shared: Facts | None = None
        for arg in args:
            case = dict(facts)
            if self._narrow(arg, truth, case, depth + 3):
                if shared is None:
                    shared = {key: new for key, new in case.items() if facts.get(key) != new}
                else:
                    shared = {k: _hull((old, case[k])) for k, old in shared.items() if k in case}
                if all(facts.get(key) == new for key, new in shared.items()):
                    return True
        facts.update(shared or {})
        return shared is not None

    def _narrow_comparison(self, node: Expr, facts: Facts, depth: int) -> bool:
        memo: Facts = {}
        left, right = node.args
        low, high = found = self._difference(left, right, facts, memo, depth, _MOST_SPLITS)
        if (verdict := _sign_test(node.op, found)) != MAYBE or found == ANYTHING:
            return verdict != NEVER
        if node.op == "ne":
            low, high = low + (low == 0), high - (high == 0)
        else:
            low, high = (0, 0) if node.op == "eq" else (low, -1 if node.op == "lt" else 0)
        terms, constant = self._linear(left, right)
        low, high = low - constant, high - constant
        if len(terms) > 1:
            facts[terms] = low, high
            facts[frozenset((term, -times) for term, times in terms)] = -high, -low
        parts = [
            (term, times, _scaled(self._bound(term, facts, memo, depth, _MOST_SPLITS), times))
            for term, times in terms
        ]
        least, most = (sum(part[end] for _, _, part in parts) for end in (0, 1))
        for term, times, (a, b) in parts:
            room = max(a, low - (most - b)), min(b, high - (least - a))
            if room != (a, b):
                first, last = sorted(end / times for end in room)
                if room[0] > room[1] or math.ceil(first) > math.floor(last):
                    return False
                facts[term] = math.ceil(first), math.floor(last)
                if term.op == "ite" and not self._narrow_choice(term, facts, depth):
                    return False
        return True

    def _narrow_choice(self, node: Expr, facts: Facts, depth: int) -> bool:
        """If what is known of a conditional rules out a branch, its condition follows."""
        low, high = facts[node]
        for branch, truth in ((node.args[1], False), (node.args[2], True)):
            if branch.op == "const" and not low <= branch.value <= high:
                return self._narrow(node.args[0], truth, facts, depth + 1)
        return True


def _hull(intervals: Iterable[Interval]) -> Interval:
    lows, highs = zip(*list(intervals) or [ANYTHING], strict=True)
    return min(lows), max(highs)


def _scaled(interval: Interval, times: int) -> Interval:
    low, high = interval[0] * times, interval[1] * times
    return (low, high) if times > 0 else (high, low)


def _rounded(node: Expr, interval: Interval) -> Interval:
    """Leave room for the order of rounding, which may differ in a compiled program."""
    if node.kind != "real" or not node.stateful:
        return interval
    low, high = interval
    room = 1e-12 * (1 + max(-low, high)) if node.op == "add" else 0.0
    return low - room - 1e-12 * abs(low), high + room + 1e-12 * abs(high)


def _sign_test(op: str, difference: Interval) -> Interval:
    """The truth of `difference op 0`."""
    low, high = difference
    if op == "lt":
        sure, possible = high < 0, low < 0
    elif op == "le":
        sure, possible = high <= 0, low <= 0
    else:
        sure, possible = low == high == 0, low <= 0 <= high
        if op == "ne":
            sure, possible = not possible, not sure
    return int(sure), int(possible)


def _arithmetic(op: str, parts: list[Interval], integer: bool) -> Interval:
    lows, highs = zip(*parts, strict=True)
    low, high = parts[0]
    corners: list[float]
    match op:
        case "and" | "min":
            return min(lows), min(highs)
        case "or" | "max":
            return max(lows), max(highs)
        case "not":
            return 1 - high, 1 - low
        case "add":
            return sum(lows), sum(highs)
        case "mul":
            for factor in parts[1:]:
                corners = [float(a) * b for a in (low, high) for b in factor]
                low, high = min(corners), max(corners)
                if math.isinf(high - low):
                    return ANYTHING
            return low, high
        case "abs":
            return max(low, -high, 0), max(-low, high)
        case "floor" | "ceil" | "exp" | "log":
            return getattr(math, op)(low), getattr(math, op)(high)
        case "mod" if lows[1] > 0:
            return (low, high) if low >= 0 and high < lows[1] else (0, highs[1] - integer)
        case "div" if lows[1] > 0 or highs[1] < 0:
            corners = [a / b for a in parts[0] for b in parts[1]]
            return min(corners), max(corners)
        case "pow" if low > 0 or (low == 0 and lows[1] >= 0):
            corners = [math.pow(a, b) for a in parts[0] for b in parts[1]]
            return math.floor(min(corners)) if integer else min(corners), max(corners)
    return ANYTHING


def nonzero(number: Expr, depth: int = 0) -> Expr:
    """`number != 0`, in terms of its factors and branches, about which intervals say more."""
    if number.stateful and depth < _DEEPEST:
        if number.op == "mul":
            return expr.all_of(nonzero(factor, depth + 1) for factor in number.args)
        if number.op == "div":
            return nonzero(number.args[0], depth + 1)
        if number.op == "ite":
            then, otherwise = (nonzero(arg, depth + 8) for arg in number.args[1:])
            return expr.where(number.args[0], then, otherwise)
    return number != 0


def enabled(event: Event) -> Expr:
    """Where an event can fire, unless an immediate one pre-empts it."""
    return event.guard & nonzero(event.rate)
