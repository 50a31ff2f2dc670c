"""Long-run rewards of independent modules, such as a shortfall of capacity or a sum of costs.

Where an expression reads each module in one place only, its operands are independent, and its
distribution follows from theirs. The calendars together count as one such module, provided that
no other follows them. The mean of a sum needs no independence between its terms.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Query, Unavailability
from jaxrare.model.model import Model
from jaxrare.model.operations import ASSOCIATIVE, OPERATIONS
from jaxrare.solver.bounds import Bounds
from jaxrare.solver.flow import EPSILON, TINY
from jaxrare.solver.modular import spreads, timers
from jaxrare.solver.modular.kinds import Kind, declined
from jaxrare.solver.modular.measures import modular
from jaxrare.solver.modular.split import Split
from jaxrare.solver.modular.spreads import Spread
from jaxrare.structure import calendars
from jaxrare.structure.cones import Cones
from jaxrare.structure.parts import clusters
from jaxrare.structure.work import Meter

_CALENDARS = -1
_MOST_STATES = 200_000  # of a module
_DEEPEST = 60  # of an expression, well inside Python's stack


def _counted(model: Model, query: Query) -> Expr:
    if query.frequency and query.down is not None:
        return expr.as_number(query.down)
    reward = query.reward
    if reward.op == "ite" and reward.args[0] is model.vanishing and reward.args[1] is expr.ZERO:
        return reward.args[2]
    return reward


def suits(model: Model, query: Query) -> bool:
    """Whether it is a long-run question of a kind that a decision diagram cannot hold."""
    if query.ask is not Ask.LONG_RUN or model.discrete or query.offset:
        return False
    counted = _counted(model, query)
    while_timed = counted is not query.reward or model.vanishing is expr.FALSE
    if not query.frequency and (query.impulses or not while_timed):
        return False  # it pays for jumps
    is_condition = counted.op == "ite" and counted is expr.as_number(counted.args[0])
    return not is_condition or any(n.op == "call" and n.stateful for n in expr.walk([counted]))


class Sums:
    """Making one lists the modules' states, and computes nothing.

    Raises:
        UnsupportedError: The model or the query is not of this form.
    """

    def __init__(self, model: Model, query: Query, max_states: int, meter: Meter) -> None:
        self._model, self._query, self._meter = model, query, meter
        self._max_states, counted = min(max_states, _MOST_STATES), _counted(model, query)
        self._split = split = Split(model, counted, self._max_states, meter)
        if (len(split.parts) < 2 and not model.has_clocks) or counted.depth > _DEEPEST:
            raise declined("it is all one module, or its reward nests too deep")
        self._owners = {name: k for k, part in enumerate(split.parts) for name in part}
        self._owners |= dict.fromkeys(split.dates, _CALENDARS)
        self._module = functools.cache(lambda k: split.module(split.parts[k]))
        self._long_run = functools.cache(self._solved)
        self.states = 0
        self.answer = self._frequency(counted.args[0]) if query.frequency else self._mean(counted)

    def _reads(self, tree: Expr) -> set[int]:
        return {self._owners[name] for name in expr.variables_of(tree)}

    def _frequency(self, down: Expr) -> Callable[[], Bounds]:
        def answer() -> Bounds:
            found = spread()
            falls = found.rates[found.values[found.after] > 0].sum()
            return Bounds.exactly(falls).widened(found.error, TINY)

        spread = self._spread(down)
        return answer

    def _mean(self, tree: Expr) -> Callable[[], Bounds]:
        """What computes the mean of a number that is never negative."""
        fixed = [arg for arg in tree.args if not arg.stateful]
        rest = [arg for arg in tree.args if arg.stateful]
        if len(self._reads(tree)) > 1 or any(map(self._follows_calendar, self._reads(tree))):
            if tree.op == "add":
                terms = [self._mean(term) for term in tree.args]
                return lambda: functools.reduce(Bounds.plus, (t() for t in terms)).widened(
                    len(terms) * EPSILON
                )
            if tree.op == "mul" and len(rest) == 1:
                return self._scaled(self._mean(rest[0]), expr.multiply(*fixed))
            if tree.op == "ite" and tree.args[2] is expr.ZERO and not tree.args[1].stateful:
                return self._scaled(self._chance(tree.args[0]), tree.args[1])
            if (
                tree.op == "max"
                and tree.args[-1] is expr.ZERO
                and [a.op for a in tree.args] == ["add", "const"]
            ):
                first, *others = self._apart(rest[0])
                if others:
                    sides = self._spread(first), self._spread(expr.add(*others))
                    return lambda: _bounded(*spreads.mean_excess(sides[0](), sides[1]()))
        spread = self._spread(tree)
        return lambda: _mean_of(spread())

    def _scaled(self, mean: Callable[[], Bounds], factor: Expr) -> Callable[[], Bounds]:
        if not 0 <= (number := self._split.value(factor)) < np.inf:
            raise declined("a term of its reward is negative, or not finite")
        return lambda: Bounds(*(number * part for part in mean())).widened(EPSILON)

    def _chance(self, condition: Expr) -> Callable[[], Bounds]:
        def by_diagram() -> Callable[[], Bounds]:
            query = Unavailability().query(self._model, condition)
            problem = modular(self._model, query, self._meter, self._max_states)
            problem.require_known_laws()
            return problem.answer

        if any(node.op == "call" for node in expr.walk([condition])):
            spread = self._spread(condition)
            return lambda: _mean_of(spread())
        try:
            return by_diagram()
        except UnsupportedError:
            spread = self._spread(condition)
            return lambda: _mean_of(spread())

    def _follows_calendar(self, number: int) -> bool:
        return number != _CALENDARS and bool(self._module(number).kind.ticks)

    def _apart(self, tree: Expr) -> list[Expr]:
        """The operands, with those that read the same module as one."""
        if tree.op not in (*ASSOCIATIVE, "not", "ite", "lt", "le"):
            raise declined(f"it takes '{tree.op}' of several modules")
        groups = clusters([set(map(str, self._reads(arg))) for arg in tree.args])
        if len(groups) == len(tree.args):
            return list(tree.args)
        if tree.op in ASSOCIATIVE:
            joined = [expr.apply(tree.op, *(tree.args[k] for k in group)) for group in groups]
            if len(joined) > 1:
                return joined
        raise declined("its reward reads a module in more than one place")

    def _spread(self, tree: Expr) -> Callable[[], Spread]:
        """What computes the distribution of an expression."""
        self._meter.expect(0)
        if not tree.stateful:
            return lambda: spreads.certain(self._split.arithmetic.constant(tree))
        if len(owners := self._reads(tree)) == 1:
            return self._of_module(tree, owners.pop())
        operands = [self._spread(arg) for arg in self._apart(tree)]
        function = functools.partial(OPERATIONS[tree.op].of, np)

        def spread() -> Spread:
            found = [operand() for operand in operands]
            if tree.op in ("lt", "le"):
                return spreads.below(found[0], found[1], strictly=tree.op == "lt")
            if tree.op not in ASSOCIATIVE:
                return spreads.combined(function, found, self._meter)
            return functools.reduce(
                lambda *two: spreads.combined(function, two, self._meter), found
            )

        return spread

    def _of_module(self, tree: Expr, number: int) -> Callable[[], Spread]:
        if number == _CALENDARS:
            return lambda: self._of_calendars(tree)
        if self._follows_calendar(number):
            raise declined("a module that its reward reads follows a calendar")
        module = self._module(number)
        numbers = tuple(map(self._split.value, module.numbers))
        timers.require_long_run(module.kind, np.array([numbers]))

        def spread() -> Spread:
            kind, table = module.kind, self._split.table(module, tree)
            chances, rates, error = self._long_run(kind, numbers)
            jumps = slice(None if self._query.frequency else 0)
            ends = kind.source[jumps], kind.target[jumps]
            return spreads.merged(Spread(table, chances[0], *ends, rates[0][jumps], error))

        return spread

    def _solved(
        self, kind: Kind, numbers: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray, float]:
        self.states += kind.size
        return timers.long_run(kind, np.array([numbers]), self._meter)

    def _of_calendars(self, tree: Expr) -> Spread:
        """Over one period of those that the expression reads."""
        model, names, size = self._split.model, set(expr.variables_of(tree)), 0
        while size < (size := len(names)):
            own = [e for e in model.events if not names.isdisjoint(e.updates)]
            names.update(*(calendars.reads(e, names.intersection(e.updates)) for e in own))
        timed = tuple(e for e in model.events if not e.immediate)
        alone = Cones(dataclasses.replace(model, events=timed)).restrict(frozenset(names))
        chain = Chain(alone)
        listed, first = calendars.cycle(calendars.ticks(chain, range(len(own)), names, self._meter))
        if first is None:
            raise declined("its calendar ends")
        period, listed = float(listed[-1].time - listed[first].time), listed[first:]
        waits = np.array([float(b.time - a.time) for a, b in itertools.pairwise(listed)])
        values = chain.program([tree], "real")(np.array([tick.state for tick in listed[:-1]]).T)[0]
        self.states += len(values)
        steps = np.arange(len(values) * self._query.frequency)
        jumps = steps, (steps + 1) % len(values), np.full(len(steps), 1 / period)
        return spreads.merged(Spread(values, waits / period, *jumps, 4 * EPSILON))


def _bounded(mean: float, error: float) -> Bounds:
    return Bounds.exactly(mean).widened(error, TINY)


def _mean_of(spread: Spread) -> Bounds:
    if (spread.values[spread.chances > 0] < 0).any():
        raise declined("a term of its reward is negative")
    return _bounded(spread.mean, spread.error + (len(spread.values) + 64) * EPSILON)
