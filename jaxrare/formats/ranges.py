"""Bounds on the numbers in a model, from the ranges of its variables.

They decide which products a reader writes as reals, and so are part of a model's structure hash:
tighter ones would turn stored proposals and checkpoints away.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Variable


class Ranges:
    """Sound bounds on trees. Each node is worked out once."""

    def __init__(self, parameters: Mapping[str, float], variables: Iterable[Variable] = ()) -> None:
        self._parameters = parameters
        self._known: dict[Expr, tuple[float, float]] = {}
        self._widened: dict[Expr, Expr] = {}
        for variable in variables:
            self.declare(variable)

    def declare(self, variable: Variable) -> None:
        low, high = variable.span
        self._known[expr.var(variable.name)] = float(low), float(high)

    def never_negative(self, tree: Expr) -> bool:
        return self.of(tree)[0] >= 0

    def of(self, tree: Expr) -> tuple[float, float]:
        for node in expr.walk([tree], self._known):
            self._known[node] = self._combine(node)
        return self._known[tree]

    def widen(self, tree: Expr) -> Expr:
        """`tree`, with real arithmetic wherever 32-bit integers could wrap or drop a fraction."""
        done = self._widened
        for node in expr.walk([tree], done):
            args = [done[arg] for arg in node.args]
            if node.kind == "int" and node.op in ("mul", "pow") and not self._fits(node):
                args[0] = args[0] * 1.0
            same = all(new is old for new, old in zip(args, node.args, strict=True))
            done[node] = node if same or node.op == "call" else expr.apply(node.op, *args)
        return done[tree]

    def _fits(self, node: Expr) -> bool:
        low, high = self.of(node)
        whole = node.op == "mul" or self.never_negative(node.args[1])
        return whole and -expr.LARGEST_INT <= low <= high <= expr.LARGEST_INT

    def _combine(self, node: Expr) -> tuple[float, float]:
        if node.op in ("const", "param"):
            value = float(node.value if node.op == "const" else self._parameters[node.value])
            return value, value
        spans = [self._known[arg] for arg in node.args[node.op == "ite" :]]
        lows, highs = [span[0] for span in spans], [span[1] for span in spans]
        if node.op == "add":
            return sum(lows), sum(highs)
        if node.op in ("ite", "min", "max"):
            return (max if node.op == "max" else min)(lows), max(highs)
        if node.op == "mod":
            return 0.0, max(-lows[1], highs[1])
        if node.op == "div" and lows[1] > 0:
            return _product([spans[0], (1 / highs[1], 1 / lows[1])])
        if node.op == "mul":
            return _product(spans)
        positive = node.op in ("div", "pow", "floor", "ceil") and min(lows) >= 0
        if node.op == "pow" and lows[1] >= 0:
            small = highs[1] * math.log2(max(-lows[0], highs[0], 1)) <= 30
            high = 2.0**30 if small else math.inf
            return 0.0 if positive else -high, high
        if node.op in ("floor", "ceil"):
            return 0.0 if positive else lows[0] - 1, highs[0] + 1
        return 0.0 if positive or node.op in ("abs", "exp") else -math.inf, math.inf


def _product(spans: list[tuple[float, float]]) -> tuple[float, float]:
    low = high = 1.0
    for span in spans:
        corners = [a * b if a and b else 0.0 for a in (low, high) for b in span]
        low, high = min(corners), max(corners)
    return low, high
