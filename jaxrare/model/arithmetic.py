"""One arithmetic for the solver and the sampler: trees rewritten into the form that both run.

- What reads no variable is worked out on the host, in 100 digits (`precise`).
- An integer that could pass 32 bits is held in a double.
- Thresholds allow for rounding (`rounding`).
- A chance such as `1-pow(1-p, x)` or `1-exp(-r*x)` is computed without its cancellation.

A tree of small integers, products and sums of one sign comes out as it went in.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrare.model import expr, intervals, precise, rounding
from jaxrare.model.expr import Expr, walk
from jaxrare.model.intervals import Interval
from jaxrare.model.rounding import Number

LARGEST_VALUE = expr.LARGEST_INT // 2  # of a variable with no bound, so that a runaway shows

_NEAR = 2.0**-6  # within this of 1, a number is known better by its distance from 1
_MOST_FACTORS = 64  # of a product whose distance from 1 is kept
_CALL_ERROR = 16  # of a user's function, in roundings
_COMPARISONS = ("eq", "ne", "lt", "le")


def run_call(xp: Any, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """A user's function of arrays."""
    import jax

    with jax.enable_x64():
        return xp.asarray(function(*xp.broadcast_arrays(*operands)))


class Arithmetic:
    """Rewrites the trees of one model. Each node is worked out once.

    Args:
        parameters: The value of each parameter.
        spans: The range of each variable. One that is missing may be anything.
    """

    def __init__(
        self, parameters: Mapping[str, float], spans: Mapping[str, Interval] | None = None
    ) -> None:
        self._parameters, self._spans = parameters, spans or {}
        self._values: dict[Expr, Any] = {}
        self._done: dict[Expr, Number] = {}
        self._delicate: set[Expr] = set()

    def exact(self, root: Expr) -> Any:
        """The value of a tree that reads no variable, as a `Decimal` or a truth value."""
        values = self._values
        for node in walk([root], values) if root not in values else ():
            args = [values[arg] for arg in node.args]
            if node.op == "param":
                value = self._parameters[node.value]
            elif node.op == "const":
                value = node.value
            elif node.op == "call":
                plain = [arg if isinstance(arg, bool) else float(arg) for arg in args]
                value = run_call(np, node.value, plain).item()
            else:
                values[node] = precise.compute(node.op, args)
                continue
            values[node] = bool(value) if node.kind == "bool" else precise.meant(value)
        return values[root]

    def constant(self, root: Expr) -> Any:
        """The value of a tree that reads no variable, as a double or a truth value."""
        value = self.exact(root)
        return value if isinstance(value, bool) else float(value)

    def numbers(self, roots: Sequence[Expr]) -> list[Number]:
        """How each tree is computed, and what is known of it."""
        done = self._done
        for node in walk(roots, done):
            done[node] = self._rewrite(node) if node.stateful else self._fixed(node)
        return [done[root] for root in roots]

    def delicate_span(self, node: Expr) -> Interval | None:
        """Bounds on a node whose value hangs on digits that its operands, as doubles, have lost."""
        number = self._of(node)
        if node.op in ("pow", "log") and not self._of(node.args[0]).whole:
            base = self._of(node.args[0])
            if base.less_one or self._is_nearly_one(base):
                return number.span
        return number.span if node in self._delicate else None

    def outputs(self, roots: Sequence[Expr], kind: expr.Kind) -> list[Expr]:
        """The trees to run. An integer past 32 bits stops there, which is outside every range."""
        trees, limit = [], expr.LARGEST_INT
        for tree, span, *_ in self.numbers(roots):
            if kind == "int" and max(-span[0], span[1]) > limit:
                for op, end in (("min", limit), ("max", -limit)):
                    tree = Expr(op, (tree, expr.const(end)), None, tree.kind)
            trees.append(tree)
        return trees

    def _of(self, tree: Expr) -> Number:
        return self._done.get(tree) or self.numbers([tree])[0]

    def _fixed(self, node: Expr) -> Number:
        if node.kind == "bool":
            return Number(node, (0, 1))
        value = self.constant(node)
        span = intervals.ANYTHING if math.isnan(value) else (value, value)
        whole = node.kind == "int" and value.is_integer()
        if node.kind == "int" and not (whole and abs(value) <= expr.LARGEST_INT):
            node = Expr("mul", (node, expr.const(1.0)), None, "real")
        if node.op == "const":  # such as 1.0, or an integer past 32 bits
            whole = value.is_integer() and self.exact(node) == int(value)
        return Number(node, span, whole, roundings=int(not whole))

    def _rewrite(self, node: Expr) -> Number:
        op = node.op
        if op == "var":
            span = self._spans.get(node.value, (-LARGEST_VALUE, LARGEST_VALUE))
            return Number(node, span, whole=True)
        parts = [self._done[arg] for arg in node.args]
        if op in _COMPARISONS and node.value == expr.DENIED:
            denied = rounding.compare("le" if op == "lt" else "lt", *parts[::-1])
            return Number(Expr("not", (denied,), None, "bool"), (0, 1))
        if op in _COMPARISONS:
            return Number(rounding.compare(op, *parts), (0, 1))
        if node.kind == "bool" or op == "call":
            whole, kind = node.kind == "int", rounding.WIDE if node.kind == "int" else node.kind
            tree = Expr(op, tuple(part.tree for part in parts), node.value, kind)
            span = (0, 1) if node.kind == "bool" else intervals.ANYTHING
            return Number(tree, span, whole, roundings=_CALL_ERROR * (not whole))
        if op in ("add", "mul", "min", "max"):
            fixed = [arg for arg in node.args if not arg.stateful]
            if len(fixed) > 1:
                parts = [part for part in parts if part.tree.stateful]
                parts.append(self._of(expr.apply(op, *fixed)))
        match op:
            case "add":
                return self._sum(node, parts)
            case "mul":
                return self._product(parts)
            case "div":
                return self._ratio(*parts)
            case "ite":
                return self._choice(parts[0].tree, *parts[1:])
            case "exp":
                return self._exponential(parts[0])
            case "log":
                return self._logarithm(parts[0])
            case "pow":
                return self._power(*parts)
            case "mod":
                return rounding.modulo(*parts)
            case "floor" | "ceil":
                return rounding.to_integer(op, parts[0])
        return rounding.select(op, parts)

    def _less_one(self, number: Number) -> Number | None:
        return number.less_one if number.tree.stateful else self._of(number.tree - 1)

    def _where_near(self, gaps: Sequence[Number], near: Number, far: Number) -> Number:
        limit = expr.const(_NEAR)
        tests = tuple(Expr("lt", (gap.size, limit), None, "bool") for gap in gaps)
        return rounding.choose(Expr("and", tests, None, "bool"), near, far)

    def _sum(self, node: Expr, parts: list[Number]) -> Number:
        total = rounding.add(parts)
        if total.whole:
            return total
        if total.tree.op == "snap":
            total = self._without_cancelling(node, total)
        fixed = [part for part in parts if not part.tree.stateful]
        if fixed and abs(fixed[0].span[0] - 1) < _NEAR:
            rest = [part for part in parts if part.tree.stateful]
            return total._replace(less_one=_sum([*rest, self._of(fixed[0].tree - 1)]))
        return total

    def _without_cancelling(self, node: Expr, plain: Number) -> Number:
        """Write c + f*t, where t is near 1, as (c + f) + f*(t - 1)."""
        constants, gaps, terms = [], [], list[tuple[Number, Expr]]()
        pending = [(arg, expr.ONE) for arg in node.args]
        while pending:
            term, factor = pending.pop()
            if not term.stateful:
                constants.append(term * factor)
                continue
            if term.op == "mul":
                factor = expr.multiply(factor, *(arg for arg in term.args if not arg.stateful))
                term = expr.multiply(*(arg for arg in term.args if arg.stateful))
            if term.op == "add" and len(pending) + len(terms) < _MOST_FACTORS:
                pending += [(arg, factor) for arg in term.args]
                continue
            number = self._of(term)
            if number.less_one:
                constants.append(factor)
                gaps.append(number.less_one)
            terms.append((number.less_one or number, factor))
        if not gaps and not any(_holds_a_constant(arg) for arg in node.args):
            return plain
        parts = [rounding.multiply([number, self._of(factor)]) for number, factor in terms]
        near = _sum([*parts, self._of(expr.add(*constants))])
        self._delicate.add(node)
        return self._where_near(gaps, near, plain) if gaps else near

    def _product(self, factors: list[Number]) -> Number:
        product = rounding.multiply(factors)
        if len(factors) > _MOST_FACTORS or any(f.tree.stateful and not f.less_one for f in factors):
            return product
        gaps = [gap for factor in factors if (gap := self._less_one(factor))]
        both = functools.reduce(lambda a, b: _sum([a, b, rounding.multiply([a, b])]), gaps)
        return product._replace(less_one=both)

    def _ratio(self, top: Number, bottom: Number) -> Number:
        ratio = rounding.divide(top, bottom)
        if not (top.less_one or bottom.less_one):
            return ratio
        above, below = self._less_one(top), self._less_one(bottom)
        if not (above and below):
            return ratio
        near = rounding.divide(_sum([above, _negated(below)]), bottom)
        far = _sum([ratio, rounding.literal(-1)])
        return ratio._replace(less_one=self._where_near([below], near, far))

    def _choice(self, condition: Expr, then: Number, otherwise: Number) -> Number:
        chosen, branches = rounding.choose(condition, then, otherwise), (then, otherwise)
        if not any(b.less_one or self._is_nearly_one(b) for b in branches):
            return chosen
        gaps = [self._less_one(b) or _sum([b, rounding.literal(-1)]) for b in branches]
        return chosen._replace(less_one=rounding.choose(condition, *gaps))

    def _is_nearly_one(self, number: Number) -> bool:
        return not (number.tree.stateful or number.whole) and abs(number.span[0] - 1) < _NEAR**3

    def _exponential(self, power: Number) -> Number:
        gap = rounding.exponential("expm1", power)
        return rounding.exponential("exp", power)._replace(less_one=gap)

    def _logarithm(self, number: Number) -> Number:
        if not number.tree.stateful:
            return self._of(expr.apply("log", number.tree))
        far, gap = rounding.logarithm("log", number), number.less_one
        return self._where_near([gap], rounding.logarithm("log1p", gap), far) if gap else far

    def _power(self, base: Number, exponent: Number) -> Number:
        plain, gap = rounding.power(base, exponent), base.less_one
        if base.whole or not (gap or (not base.tree.stateful and 0 < base.span[0] < math.inf)):
            return plain
        log = rounding.logarithm("log1p", gap) if gap else self._logarithm(base)
        near = self._exponential(rounding.multiply([exponent, log]))
        if not gap:
            return near
        far = _sum([plain, rounding.literal(-1)])
        less_one = self._where_near([gap], near.less_one or far, far)
        return self._where_near([gap], near, plain)._replace(less_one=less_one)


def _holds_a_constant(term: Expr) -> bool:
    """Whether a term is a multiple of a sum with a constant, as in 1-(1-p*x)."""
    inner = [arg for arg in term.args if arg.stateful] if term.op == "mul" else []
    return len(inner) == 1 and inner[0].op == "add" and inner[0].kind == "real"


def _negated(number: Number) -> Number:
    return rounding.multiply([number, rounding.literal(-1)])


def _sum(terms: Sequence[Number]) -> Number:
    terms = [term for term in terms if term.tree.op != "const" or term.tree.value]
    return rounding.add(terms) if len(terms) > 1 else terms[0]


def evaluate_constants(nodes: Sequence[Expr], parameters: Mapping[str, float]) -> list[Any]:
    """The values of expressions that read no variable."""
    return list(map(Arithmetic(parameters).constant, nodes))
