"""One query at many values of the parameters, with the states listed and the diagram built once.

A large module is solved on its likeliest states alone. A cycle that leaves them is bounded by the
time that it needs to come home, and that by a drift condition (Foster's criterion): if h falls at a
rate of at least c in every other state, the mean time to come home is at most h / c. Where the h
of the model's own rates does not fall under a draw's, that time is bounded by iteration.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.model import expr
from jaxrare.model.measures import Query
from jaxrare.model.model import Model
from jaxrare.solver import elimination
from jaxrare.solver.flow import TINY, Flow
from jaxrare.solver.linear import expected_gain
from jaxrare.solver.modular.kinds import Kind, declined
from jaxrare.solver.modular.measures import Found, Group, Modular
from jaxrare.solver.modular.split import Module
from jaxrare.structure.drawn import Drawn
from jaxrare.structure.work import Meter

_MOST_STATES = 200_000  # of a module
_KEPT = (100, 250, 600)  # states of a large module, each tried where the one before was too few
_WEAK = 0.2  # a drift under which the bound from it is too loose to be of use
_MOST_SWEEPS = 400
_CELLS = 1 << 21  # of the arrays for one batch of draws


class _Rates(NamedTuple):
    """The rate of jump j in draw d is `own[j] * ratios[row[j], d]`."""

    own: np.ndarray
    row: np.ndarray
    ratios: np.ndarray

    def of(self, draws: Any, jumps: Any = slice(None)) -> np.ndarray:
        return self.ratios[:, draws][self.row[jumps]].T * self.own[jumps]


class _Varied(Kind):
    """A kind whose rows of numbers end with the rate of each jump."""

    def __init__(self, kind: Kind) -> None:
        vars(self).update(vars(kind))

    def rates(self, numbers: np.ndarray) -> np.ndarray:
        return numbers[:, numbers.shape[1] - len(self.rate) :].copy()


def solve_draws(
    model: Model, query: Query, draws: Mapping[str, np.ndarray], rel_error: float, meter: Meter
) -> np.ndarray:
    """The answer, a lower and an upper bound, of shape (3, draws). NaN where there is none.

    Args:
        rel_error: A draw that is bounded this closely is not worked on further.

    Raises:
        UnsupportedError: The model, the query or the parameters are not of this form.
    """
    drawn = Drawn(model, query, draws)
    if query.offset or query.scale != 1:
        raise declined("the question is not one of being down")
    with np.errstate(all="ignore"):
        problem = _Draws(drawn.model, query, _MOST_STATES, meter)
        if query.stops_at_target and problem.can_mend():
            problem = _Draws(drawn.model, query, _MOST_STATES, meter, merge=True)
        if problem.is_mean_over_time or not problem.diagram.inputs:
            raise declined("the question is not about one instant")
        return problem.at(drawn, rel_error)


class _Draws(Modular):
    def _require_several(self, count: int) -> None:
        """One module gains as much as many do from solving its draws together."""

    def at(self, drawn: Drawn, rel_error: float) -> np.ndarray:
        alike: dict[object, tuple[Group, Module]] = {}
        for group in self.groups:
            for number in group.inputs:
                module = self.modules[self.diagram.inputs[number].module]
                places = [k for k, tree in enumerate(module.fixed) if drawn.moves(tree)]
                read = (*module.numbers, *drawn.factors(module.fixed[k] for k in places))
                key = id(group), *places, *read
                own, _ = alike.setdefault(key, (group._replace(inputs=[], rows=[]), module))
                own.inputs.append(number)
                own.rows.append(0)
        solvers = [self._solver(group, module, drawn) for group, module in alike.values()]
        self.groups = [solver.group for solver in solvers]
        found, left = np.full((3, len(drawn.usable)), np.nan), np.flatnonzero(drawn.usable)
        cells = self.diagram.literals + sum(solver.width for solver in solvers)
        large = any(isinstance(solver, _Large) for solver in solvers)
        for kept in _KEPT if large else _KEPT[:1]:
            batch = max(4 * _CELLS // cells, 1)
            # The draws that are solved stand, if only closer bounds on a few are out of reach.
            with contextlib.suppress(*[TooLargeError] * (kept > _KEPT[0])):
                for some in (left[first : first + batch] for first in range(0, len(left), batch)):
                    found[:, some] = self._bounds(
                        [each.solve(some, kept) for each in solvers], some
                    )
            left = left[~(found[2, left] - found[1, left] <= 2 * rel_error * found[0, left])]
        return np.where(np.isfinite(found).all(axis=0), found, np.nan)

    def _bounds(self, each: list[tuple[Found, Found]], draws: np.ndarray) -> np.ndarray:
        lows, highs = zip(*each, strict=True)
        low, error = high, _ = self._value(lows, len(draws), True)
        if any(one is not other for one, other in each):
            high, _ = self._value(highs, len(draws), True)
        return np.array([(low + high) / 2, low * max(1 - error, 0), high * (1 + error) + TINY])

    def _solver(self, group: Group, module: Module, drawn: Drawn) -> _Small | _Large:
        kind, events = module.kind, [e for _, e in self.split._events(set(module.rows))]
        ticking = (events[k].clock for k in kind.ticks)
        dates = [tree for clock in ticking if clock for tree in clock.arguments.values()]
        if any(map(drawn.moves, [*dates, *(events[k].rate for k in kind.ticks)])):
            raise declined("an uncertain value sets its calendar")
        numbers = np.array(list(map(drawn.column, module.numbers)))
        row, ratios = np.zeros(len(kind.rate), int), [np.ones((1, len(drawn.usable)))]
        for k, event in enumerate(events):
            if drawn.moves(event.rate) and len(jumps := np.flatnonzero(kind.event == k)):
                leaves = drawn.leaves(event.rate)
                values = [kind.evaluate(expr.as_number(leaf), module.rows) for leaf in leaves]
                each = np.array([np.zeros(kind.size), *values])[:, kind.source[jumps]]
                distinct, places = np.unique(each, axis=1, return_inverse=True)
                table = drawn.table(event.rate, dict(zip(leaves, distinct[1:], strict=True)))
                row[jumps] = sum(map(len, ratios)) + places.ravel()
                ratios.append(table[:, 1:] / table[:, :1])
        rates = _Rates(kind.rates(numbers[:, :1].T)[0], row, np.vstack(ratios))
        drawn.usable &= ((rates.ratios > 0) & (rates.ratios < np.inf)).all(axis=0)
        plain = kind.tangible.all() and not kind.model.has_clocks and not self.query.frequency
        if kind.size > _KEPT[0] and plain and self.query.time is None and not kind.closed.any():
            return _Large(group._replace(numbers=numbers[:, :1].T), rates, self.meter)
        return _Small(self, group, numbers[:, 1:].T, rates)


class _Small:
    """A module that is solved whole, with its draws in the place of like modules."""

    def __init__(self, problem: Modular, group: Group, numbers: np.ndarray, rates: _Rates) -> None:
        self._problem, self._numbers, self._rates = problem, numbers, rates
        self.group = group._replace(kind=_Varied(group.kind))
        self.width = group.kind.size + len(group.kind.rate)

    def solve(self, draws: np.ndarray, kept: int) -> tuple[Found, Found]:
        meter, parts = self._problem.meter, list[Found]()
        batch = max(_CELLS // 4 // self.group.kind.size**2, 1)
        for first in range(0, len(draws), batch):
            some, spent = draws[first : first + batch], meter.spent
            numbers = np.hstack([self._numbers[some], self._rates.of(some)])
            parts.append(self._problem.steady(self.group._replace(numbers=numbers)))
            meter.expect((meter.spent - spent) * (len(draws) - first - len(some)) / len(some))
        chances, jumps, errors = zip(*parts, strict=True)
        flows = None if jumps[0] is None else np.concatenate(jumps).swapaxes(0, 1)
        found = Found(np.concatenate(chances).swapaxes(0, 1), flows, max(errors))
        return found, found


class _Large:
    """A module in the long run, between two bounds. Its `group` has one state for each class."""

    def __init__(self, group: Group, rates: _Rates, meter: Meter) -> None:
        from scipy import sparse

        self._kind = kind = group.kind
        self._classes, self._rates, self._meter = group.classes, rates, meter
        self.width = group.classes.shape[1]
        self.group = group._replace(classes=np.eye(self.width))
        self._order = np.argsort(-kind.long_run(group.numbers, meter)[0][0], kind="stable")
        home = self._order[0]
        back = kind.target == home
        leak = np.bincount(kind.source[back], rates.own[back], kind.size)
        flow = Flow(kind.source[~back], kind.target[~back], rates.own[~back], leak)
        self._heights = heights = expected_gain(flow, np.ones((kind.size, 1)), meter)[0][:, 0]
        heights[home] = 0
        falls = rates.own * (heights[kind.source] - heights[kind.target])
        shape = kind.size, len(rates.ratios)
        drift = sparse.csr_array((falls, (kind.source, rates.row)), shape)[self._order[1:]]
        count = rates.ratios.shape[1]
        meter.spend(2 * drift.nnz * count)
        parts = np.array_split(rates.ratios, 1 + count * kind.size // _CELLS, 1)
        self._drifts = np.concatenate([(drift @ part).min(axis=0) for part in parts])
        near = kind.target[np.isin(kind.source, self._order[: _KEPT[-1]])]
        self._near, self._iterated = np.unique(near), dict[int, np.ndarray]()

    def _return_times(self, draw: int, iterate: bool) -> np.ndarray:
        """Bounds on the mean time to come home, from each state that a kept one leads to."""
        if draw not in self._iterated and (self._drifts[draw] > _WEAK or not iterate):
            return self._heights[self._near] / max(self._drifts[draw], 0.0)
        if draw not in self._iterated:
            self._iterated[draw] = self._iterate(self._rates.of([draw])[0])[self._near]
        return self._iterated[draw]

    def _iterate(self, rates: np.ndarray) -> np.ndarray:
        """After k jumps, the time so far is t and home is still ahead with chance p.

        No state then needs more than max t / (1 - max p) in all.
        """
        from scipy import sparse

        kind = self._kind
        stay = 1 / np.bincount(kind.source, rates, kind.size)
        chances = rates * stay[kind.source] * (kind.target != self._order[0])
        jump = sparse.csr_array((chances, (kind.source, kind.target)), (kind.size, kind.size))
        spent, ahead = stay, jump @ np.ones(kind.size)
        stay[self._order[0]] = 0
        for _ in range(_MOST_SWEEPS):
            self._meter.spend(6 * jump.nnz)
            spent, ahead = stay + jump @ spent, jump @ ahead
            if ahead.max() < 0.9:
                return spent + ahead * spent.max() / (1 - ahead.max())
        return np.full(kind.size, np.inf)

    def solve(self, draws: np.ndarray, kept: int) -> tuple[Found, Found]:
        kind, states = self._kind, self._order[:kept]
        size, place = len(states), np.full(kind.size, -1)
        place[states] = np.arange(size)
        jumps = np.flatnonzero(place[kind.source] >= 0)
        source, target = place[kind.source[jumps]], place[kind.target[jumps]]
        inner, away = target > 0, target < 0
        exits = self._near.searchsorted(kind.target[jumps[away]])
        self._meter.spend(len(draws) * (30 * size**2 + size**3 / 12))
        times, beyond = [], []
        for some in np.array_split(draws, 1 + len(draws) * size**2 // _CELLS):
            self._meter.expect(0)
            rates = self._rates.of(some, jumps)
            matrix, leak = np.zeros((len(some), size, size)), np.zeros((len(some), size))
            every: Any = slice(None)
            np.add.at(matrix, (every, source[inner], target[inner]), rates[:, inner])
            np.add.at(leak, (every, source[~inner]), rates[:, ~inner])
            spent = elimination.inverse(matrix, leak)[:, 0]
            back = [self._return_times(draw, kept > _KEPT[0])[exits] for draw in some.tolist()]
            times.append(spent @ self._classes[states])
            beyond.append((spent[:, source[away]] * rates[:, away] * back).sum(axis=1))
        inside, more = np.concatenate(times), np.concatenate(beyond)[:, None]
        whole, error = inside.sum(axis=1, keepdims=True), 2 * elimination.inverse_error(size)
        low, high = inside / (whole + more), np.minimum((inside + more) / whole, 1)
        return Found(low[None], None, error), Found(high[None], None, error)
