"""Long-run rewards of independent modules, such as a shortfall of capacity or a sum of costs.

Where an expression reads each module in one place only, its operands are independent, and its
distribution follows from theirs. So it is between the dates of calendars that no module follows.
A profile counts as one more module. The mean of a sum needs no independence between its terms.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Query, Unavailability
from jaxrare.model.model import Model
from jaxrare.model.operations import ASSOCIATIVE, OPERATIONS
from jaxrare.solver.bounds import Bounds
from jaxrare.solver.flow import EPSILON, TINY
from jaxrare.solver.modular import spreads, timers
from jaxrare.solver.modular.kinds import Kind, declined
from jaxrare.solver.modular.measures import modular
from jaxrare.solver.modular.periods import Period, period
from jaxrare.solver.modular.split import Split
from jaxrare.solver.modular.spreads import Spread
from jaxrare.structure.parts import clusters
from jaxrare.structure.ranges import Ranges
from jaxrare.structure.work import Meter

_Solver = Callable[[Period], Bounds]
_CALENDARS = -1
_MOST_STATES = 200_000  # of a module
_MOST_KEPT = 10_000_000  # values and jumps, of distributions that later dates may need again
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
        self._known: dict[Expr, Spread] = {}
        self.states = self._kept = 0
        self.answer = self._frequency(counted.args[0]) if query.frequency else self._mean(counted)

    def _reads(self, tree: Expr) -> set[int]:
        return {self._owners[name] for name in expr.variables_of(tree)}

    def _by_date(self, tree: Expr, solve: Callable[[Expr], _Solver]) -> _Solver:
        """What solves a tree in some states of its period, in which only profiles change."""
        held, solver = self._held(tree), functools.cache(solve)

        def given(values: Iterable[int]) -> _Solver:
            known = dict(zip(map(expr.var, held), values, strict=True))
            return solver(expr.substitute([tree], known)[0])

        model = self._split.model
        given(model.variables[model.rows[name]].start for name in held)  # to refuse it now
        return lambda some: given(some.values(held)[some.places[0]].tolist())(some)

    def _held(self, tree: Expr) -> list[str]:
        """The variables of the calendars that an expression reads, other than its profiles'."""
        profiles = expr.variables_of(*(node for node in expr.walk([tree]) if node.op == "call"))
        return sorted(expr.variables_of(tree) & self._split.dates - profiles)

    def _period(self, tree: Expr) -> Period:
        whole = period(self._split.model, expr.variables_of(tree) & self._split.dates, self._meter)
        self.states += len(whole.waits) * bool(whole.rows)
        return whole

    def _over(self, whole: Period, tree: Expr, solver: _Solver) -> Bounds:
        some = [each for each in whole.stretches(self._held(tree)) if each.share]
        terms = [Bounds(*(each.share * part for part in solver(each))) for each in some]
        return functools.reduce(Bounds.plus, terms).widened(whole.error + len(terms) * EPSILON)

    def _frequency(self, down: Expr) -> Callable[[], Bounds]:
        def falls(tree: Expr) -> _Solver:
            def solver(some: Period) -> Bounds:
                found = spread(some)
                return _bounded(found.rates[found.values[found.after] > 0].sum(), found.error)

            spread = self._spread(tree)
            return solver

        def answer() -> Bounds:
            whole = self._period(down)
            return self._over(whole, down, between).plus(self._falls_at_dates(whole, down))

        between = self._by_date(down, falls)
        return answer

    def _falls_at_dates(self, whole: Period, down: Expr) -> Bounds:
        """A date that cannot bring the system up takes it down with the rise in its chance."""
        held, total = whole.values(self._held(down)), Bounds.exactly(0.0)
        dates = (held != np.roll(held, -1, axis=0)).any(axis=1)
        for some in whole.stretches(self._held(down)):
            dates[some.places] |= not some.share  # `_over` leaves these out
        harms, mends = whole.signs(down, Ranges(self._split.model)) & dates
        if (harms & mends).any():
            raise declined("one of its dates can take the system both down and up")
        chance = self._by_date(down, self._plain_mean)
        for place in np.flatnonzero(harms).tolist():
            before, after = (chance(whole.only([k % len(dates)])) for k in (place, place + 1))
            rises = after.value - before.value, after.low - before.high, after.high - before.low
            total = total.plus(Bounds(*(max(rise, 0.0) / whole.length for rise in rises)))
        return total.widened(whole.error)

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
        return self._long_run_mean(tree)

    def _long_run_mean(self, tree: Expr) -> Callable[[], Bounds]:
        solver = self._by_date(tree, self._plain_mean)
        return lambda: self._over(self._period(tree), tree, solver)

    def _plain_mean(self, tree: Expr) -> _Solver:
        is_excess = tree.op == "max" and [arg.op for arg in tree.args] == ["add", "const"]
        if is_excess and tree.args[1] is expr.ZERO and len(self._reads(tree)) > 1:
            first, *others = self._apart(tree.args[0])
            left, right = self._spread(first), self._spread(expr.add(*others))
            return lambda some: _bounded(*spreads.mean_excess(left(some), right(some)))
        spread = self._spread(tree)
        return lambda some: _mean_of(spread(some))

    def _scaled(self, mean: Callable[[], Bounds], factor: Expr) -> Callable[[], Bounds]:
        if not 0 <= (number := self._split.value(factor)) < np.inf:
            raise declined("a term of its reward is negative, or not finite")
        return lambda: Bounds(*(number * part for part in mean())).widened(EPSILON)

    def _chance(self, condition: Expr) -> Callable[[], Bounds]:
        if not any(node.op == "call" for node in expr.walk([condition])):
            with contextlib.suppress(UnsupportedError):
                query = Unavailability().query(self._model, condition)
                problem = modular(self._model, query, self._meter, self._max_states)
                problem.require_known_laws()
                return problem.answer
        return self._long_run_mean(condition)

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

    def _spread(self, tree: Expr) -> Callable[[Period], Spread]:
        """What computes the distribution of an expression, in some states of a period."""
        self._meter.expect(0)
        if not tree.stateful:
            return lambda _: spreads.certain(self._split.arithmetic.constant(tree))
        if len(owners := self._reads(tree)) == 1:
            return self._of_module(tree, owners.pop())
        operands = [self._spread(arg) for arg in self._apart(tree)]
        function = functools.partial(OPERATIONS[tree.op].of, np)

        def spread(some: Period) -> Spread:
            if tree not in self._known or _CALENDARS in owners:
                found = joined([operand(some) for operand in operands])
                self._kept += len(found.values) + len(found.rates)
                if self._kept > _MOST_KEPT:
                    self._known, self._kept = {}, 0
                self._known[tree] = found
            return self._known[tree]

        def joined(found: list[Spread]) -> Spread:
            if tree.op in ("lt", "le"):
                return spreads.below(found[0], found[1], strictly=tree.op == "lt")
            if tree.op not in ASSOCIATIVE:
                return spreads.combined(function, found, self._meter)
            return functools.reduce(
                lambda *two: spreads.combined(function, two, self._meter), found
            )

        return spread

    def _of_module(self, tree: Expr, number: int) -> Callable[[Period], Spread]:
        if number == _CALENDARS:
            return lambda some: some.spread(tree, jumps=self._query.frequency)
        if self._follows_calendar(number):
            raise declined("a module that its reward reads follows a calendar")
        module = self._module(number)
        numbers = tuple(map(self._split.value, module.numbers))
        timers.require_long_run(module.kind, np.array([numbers]))

        def spread(_: Period) -> Spread:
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


def _bounded(mean: float, error: float) -> Bounds:
    return Bounds.exactly(mean).widened(error, TINY)


def _mean_of(spread: Spread) -> Bounds:
    if (spread.values[spread.chances > 0] < 0).any():
        raise declined("a term of its reward is negative")
    return _bounded(spread.mean, spread.error + (len(spread.values) + 64) * EPSILON)
