"""A model's numbers at many values of its parameters, where those change no state and no jump."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Query
from jaxrare.model.model import Model
from jaxrare.model.operations import OPERATIONS

_PLAIN = ("add", "mul", "div")


class Drawn:
    """Arrays have a column for the model's own values, and then one for each draw.

    Attributes:
        usable: The draws under which every jump stays possible, and no other becomes so.

    Raises:
        UnsupportedError: A drawn parameter does more than set how fast things happen.
    """

    def __init__(self, model: Model, query: Query, draws: Mapping[str, np.ndarray]) -> None:
        self.model = model = query.model or model
        self._draws = {name: np.append(model.parameters[name], draws[name]) for name in draws}
        self._count = len(next(iter(self._draws.values())))
        self._moving: dict[Expr, bool] = {}
        self._columns: dict[Expr, np.ndarray] = {}
        numbers, others = [query.reward], [query.target, query.avoid]
        others += [requirement.holds for requirement in model.requirements]
        for event in model.events:
            numbers.append(event.rate)
            others += [event.guard, *event.updates.values()]
            if clock := event.clock:
                others.append(clock.keep)
                tied = clock.law in ("uniform", "hyperexponential")  # by an order, or by a sum
                (others if tied else numbers).extend(clock.arguments.values())
        moving = list(filter(self.moves, others))
        inner = (a for node in expr.walk(moving) if node.stateful for a in node.args)
        # A test of the parameters alone, such as `mu > 0`, must come out the same.
        tests = [t for t in dict.fromkeys([*moving, *inner]) if self.moves(t) and not t.stateful]
        if any(test.kind != "bool" for test in tests):
            raise UnsupportedError("an uncertain value does more than set a rate")
        usable = np.ones(self._count, bool)
        for column in map(self.column, [*tests, *self.factors(numbers)]):
            usable &= np.isfinite(column) & (np.sign(column) == np.sign(column[0]))
        self.usable = usable[1:]

    def moves(self, tree: Expr) -> bool:
        """Whether a tree reads a drawn parameter."""
        if tree not in self._moving:
            for node in expr.walk([tree]):
                drawn = node.op == "param" and node.value in self._draws
                self._moving[node] = drawn or any(self._moving[arg] for arg in node.args)
        return self._moving[tree]

    def factors(self, trees: Iterable[Expr]) -> list[Expr]:
        """The largest parts of some numbers that move with the draws and not with the state."""
        moving = list(filter(self.moves, trees))
        found = [tree for tree in moving if not tree.stateful]
        for node in expr.walk(moving):
            if node.stateful and self.moves(node):
                # `x != 0` is how a model asks whether an immediate event has any weight.
                asks = node.op in ("ne", "eq") and any(
                    a.op == "const" and not a.value for a in node.args
                )
                if not (asks or node.op in (*_PLAIN, "ite", "and", "or", "not")):
                    raise UnsupportedError("an uncertain value does more than scale a rate")
                found += [arg for arg in node.args if self.moves(arg) and not arg.stateful]
        return list(dict.fromkeys(found))

    def column(self, tree: Expr) -> np.ndarray:
        """A tree that reads no variable."""
        if tree not in self._columns:
            self._columns[tree] = np.broadcast_to(self._column(tree), self._count)
        return self._columns[tree]

    def _column(self, tree: Expr) -> np.ndarray | float:
        own = {name: self.model.parameters[name] for name in expr.parameters_of(tree)}
        if not self.moves(tree):
            return float(Arithmetic(own).constant(tree))
        if tree.op == "param":
            return self._draws[tree.value]
        if all(node.op in (*_PLAIN, "param", "const", "eq", "ne") for node in expr.walk([tree])):
            with np.errstate(all="ignore"):
                return OPERATIONS[tree.op].of(np, list(map(self.column, tree.args))) * 1.0
        names = own.keys() & self._draws.keys()  # such as 1 - exp(-x), which needs more digits
        each = (own | {n: float(self._draws[n][k]) for n in names} for k in range(self._count))
        return np.array([Arithmetic(values).constant(tree) for values in each], float)

    def leaves(self, tree: Expr) -> list[Expr]:
        """The largest parts of a tree that move with the state and not with the draws."""
        nodes = (node for node in expr.walk([tree]) if self.moves(node))
        found = (arg for node in nodes for arg in node.args if arg.stateful and not self.moves(arg))
        return list(dict.fromkeys(found))

    def table(self, tree: Expr, leaves: Mapping[Expr, np.ndarray]) -> np.ndarray:
        """A tree that moves, with a row for each of the given values of its leaves."""
        found = {leaf: values[:, None] for leaf, values in leaves.items()}
        with np.errstate(all="ignore"):
            for node in expr.walk([tree]):
                if node.stateful and self.moves(node):
                    args = [found[a] if a.stateful else self.column(a)[None] for a in node.args]
                    found[node] = OPERATIONS[node.op].of(np, args)
        return found[tree] if tree.stateful else self.column(tree)[None]
