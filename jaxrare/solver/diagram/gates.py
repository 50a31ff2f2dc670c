"""A condition as a graph of conjunctions, over tests that each read one module.

A literal is twice a node's number, plus one if it is negated. Node 0 is false.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.model import expr, precise
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.expr import Expr
from jaxrare.model.operations import ASSOCIATIVE
from jaxrare.structure.work import SIMULATE, Meter

FALSE, TRUE = 0, 1
Table: TypeAlias = Callable[[int, Expr], np.ndarray]
_Cases: TypeAlias = dict[Decimal, int]  # each value of a number, and where it has that value
_MIXED = -1
_GATE_COST = 30_000  # work
_GRAIN, _TIE, _DOUBT = 10**40, 10**10, 10**28  # of a real sum: its size, and parts of that


class Gates:
    """Lowers conditions. The arguments are those of `compile_diagram`.

    Attributes:
        operands: The literals of each conjunction.
        tests: The module of each test, and a bit for each of its states in which the test holds.
        sizes: The number of states of each module that is read.
    """

    def __init__(
        self, owners: Mapping[str, int], table: Table, parameters: Mapping[str, float], meter: Meter
    ) -> None:
        self.operands: dict[int, list[int]] = {}
        self.tests: dict[int, tuple[int, int]] = {}
        self.sizes: dict[int, int] = {}
        self._owners, self._table, self._meter = owners, table, meter
        self._constant = Arithmetic(parameters).exact
        self._numbers: dict[object, int] = {}
        self._owner: dict[Expr, int] = {}
        self._truths: dict[Expr, int] = {}
        self._cases: dict[Expr, _Cases] = {}

    def lower(self, condition: Expr) -> int:
        """The literal of a condition."""
        for node in expr.walk([condition]):
            if node.op == "var":
                self._owner[node] = self._owners[node.value]
            elif node.stateful:
                owners = {self._owner[arg] for arg in node.args if arg.stateful}
                self._owner[node] = owners.pop() if len(owners) == 1 else _MIXED
                if self._owner[node] == _MIXED and node.kind == "bool":
                    self._meter.expect(0)
                    self._truths[node] = self._connect(node)
        return self._truth(condition)

    def fresh(self, literals: list[int]) -> int:
        """A conjunction that is shared with no other."""
        node = self._node(object())
        self.operands[node] = literals
        return 2 * node

    def _node(self, key: object) -> int:
        return self._numbers.setdefault(key, len(self._numbers) + 1)

    def _test(self, module: int, mask: int) -> int:
        if mask & 1:
            return self._test(module, mask ^ (1 << self.sizes[module]) - 1) ^ 1
        if not mask:
            return FALSE
        node = self._node((module, mask))
        self.tests[node] = module, mask
        return 2 * node

    def _where(self, module: int, holds: np.ndarray) -> int:
        self.sizes[module] = len(holds)
        return self._test(module, int.from_bytes(np.packbits(holds, bitorder="little"), "little"))

    def _all(self, literals: Iterable[int]) -> int:
        kept: dict[int, int] = {}  # by node; or by module, so that its tests become one
        for literal in literals:
            key = ~self.tests[literal >> 1][0] if literal >> 1 in self.tests else literal >> 1
            if (other := kept.setdefault(key, literal)) != literal:
                if key >= 0:
                    return FALSE
                a, b = (self.tests[x >> 1][1] ^ -(x & 1) for x in (literal, other))
                literal = kept[key] = self._test(~key, a & b & (1 << self.sizes[~key]) - 1)
            if literal == FALSE:
                return FALSE
        kept.pop(0, None)
        if len(kept) < 2:
            return next(iter(kept.values()), TRUE)
        node = self._node(frozenset(kept.values()))
        self.operands.setdefault(node, list(kept.values()))
        return 2 * node

    def _any(self, literals: Iterable[int]) -> int:
        return self._all(literal ^ 1 for literal in literals) ^ 1

    def _truth(self, node: Expr) -> int:
        if not node.stateful:
            return int(self._constant(node))
        if node not in self._truths:
            self._meter.expect(0)
            module = self._owner[node]
            self._truths[node] = self._where(module, self._table(module, node) != 0)
        return self._truths[node]

    def _connect(self, node: Expr) -> int:
        match node.op:
            case "and" | "or":
                return (self._all if node.op == "and" else self._any)(map(self._truth, node.args))
            case "not":
                return self._truth(node.args[0]) ^ 1
            case "ite":
                test, then, otherwise = map(self._truth, node.args)
                return self._any([self._all([test, then]), self._all([test ^ 1, otherwise])])
            case "lt" | "le":
                return self._exceeds(node.args[0], node.args[1], strictly=node.op == "le") ^ 1
            case "eq" | "ne":
                least, more = (self._exceeds(node.args[0], node.args[1], s) for s in (False, True))
                return self._all([least, more ^ 1]) ^ (node.op == "ne")
        raise _unsupported("calls a function of several modules")

    def _is_opened(self, number: Expr) -> bool:
        """Whether a number is worked out here. Real arithmetic is, since a table would round it."""
        real = number.kind == "real" and number.stateful and number.op != "call"
        return real or self._owner.get(number) == _MIXED

    def _terms(self, left: Expr, right: Expr) -> tuple[list[list[tuple[int, int]]], bool]:
        """`left - right` as terms of whole values, each sorted; and whether it had to be scaled."""
        terms, pending = [], [(right, -1), (left, 1)]
        while pending:
            node, times = pending.pop()
            mixed = self._is_opened(node)
            if mixed and node.op == "add":
                pending += [(arg, times) for arg in reversed(node.args)]
            elif mixed and node.op == "mul" and sum(arg.stateful for arg in node.args) == 1:
                inner, *factors = sorted(node.args, key=lambda arg: not arg.stateful)
                (factor,) = self._values(expr.multiply(*factors))
                pending.append((inner, times * _rational(factor)))
            else:
                terms.append([(times * _rational(v), at) for v, at in self._values(node).items()])
        real = any(value.denominator > 1 for term in terms for value, _ in term)
        scale = Fraction(_GRAIN) / sum(max(abs(v) for v, _ in t) for t in terms) if real else 1
        if real and any(0 < abs(value) * scale < _DOUBT for term in terms for value, _ in term):
            raise _unsupported("adds reals of very different sizes")
        return [sorted((round(value * scale), at) for value, at in term) for term in terms], real

    def _exceeds(self, left: Expr, right: Expr, strictly: bool) -> int:
        """A weighted threshold, with a gate for each partial sum that leaves it undecided."""
        terms, real = self._terms(left, right)
        terms.sort(key=lambda term: (len(term) > 1, term[0][0] - term[-1][0]))
        least, most = (
            [0, *itertools.accumulate(term[end][0] for term in reversed(terms))][::-1]
            for end in (0, -1)
        )

        def verdict(layer: int, total: int) -> int | None:
            low, high = total + least[layer], total + most[layer]
            if low > real * _DOUBT or (abs(low) <= real * _TIE and not strictly):
                return TRUE
            return (
                FALSE if -high > real * _DOUBT or (abs(high) <= real * _TIE and strictly) else None
            )

        layers = [{0: verdict(0, 0)}]
        for layer, term in enumerate(terms, 1):
            undecided = [total for total, known in layers[-1].items() if known is None]
            self._meter.spend(_GATE_COST * len(undecided) * (len(term) - 1))
            layers.append({s + v: verdict(layer, s + v) for s in undecided for v, _ in term})
        if None in layers[-1].values():
            raise _unsupported("compares reals that differ by little more than rounding")
        for term in reversed(terms):
            after, steps, reached = layers.pop(), [], FALSE
            for value, at in term[:0:-1]:
                steps.append((value, reached := self._any([at, reached])))
            steps.append((term[0][0], TRUE))
            for total in [total for total, known in layers[-1].items() if known is None]:
                self._meter.expect(0)
                ways = (self._all([at, after[total + value] or FALSE]) for value, at in steps)
                layers[-1][total] = self._any(ways)
        return layers[0][0] or FALSE

    def _values(self, root: Expr) -> _Cases:
        pending = [root]
        while pending:
            node = pending.pop()
            if node in self._cases:
                continue
            mixed = self._is_opened(node)
            numbers = [arg for arg in node.args if mixed and arg.kind != "bool"]
            if missing := [arg for arg in numbers if arg not in self._cases]:
                pending += [node, *missing]
                continue
            if mixed:
                cases = self._combine(node, [self._cases[arg] for arg in numbers])
            elif node.stateful:
                table = self._table(module := self._owner[node], node)
                cases = {precise.meant(v): self._where(module, table == v) for v in set(table)}
            else:
                cases = {self._constant(node): TRUE}
            if not all(value.is_finite() for value in cases):
                raise _unsupported("has a number that is not finite")
            self._cases[node] = cases
        return self._cases[root]

    def _combine(self, node: Expr, operands: list[_Cases]) -> _Cases:
        def merged(pairs: Iterable[tuple[Decimal, int]]) -> _Cases:
            ways = defaultdict(list)
            for value, at in pairs:
                if at != FALSE:
                    ways[value].append(at)
            return {value: self._any(some) for value, some in ways.items()}

        def result(*values: Decimal) -> Decimal:
            value = precise.compute(node.op, values)
            if node.kind == "int" and value != value.to_integral_value():
                raise _unsupported("has an integer that is not whole")
            return value

        if node.op == "call":
            raise _unsupported("calls a function of several modules")
        if node.op == "ite":
            test = self._truth(node.args[0])
            sides = zip((test, test ^ 1), operands, strict=True)
            return merged((v, self._all([side, at])) for side, of in sides for v, at in of.items())
        cases = operands[0]
        if len(operands) == 1 and node.op not in ASSOCIATIVE:
            return merged((result(value), at) for value, at in cases.items())
        for other in operands[1:]:
            self._meter.spend(_GATE_COST * len(cases) * len(other))
            pairs = itertools.product(cases.items(), other.items())
            cases = merged((result(a, b), self._all([x, y])) for (a, x), (b, y) in pairs)
        return cases


def _rational(value: Decimal) -> Any:
    return whole if (whole := int(value)) == value else Fraction(value)


def _unsupported(reason: str) -> UnsupportedError:
    return UnsupportedError(f"no decision diagram fits a condition that {reason}", hint=SIMULATE)
