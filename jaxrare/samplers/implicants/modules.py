"""The small sets of variables whose jumps can be forced, each with its states and rough rates.

A *part* is a set of variables that the failure condition reads, and that events write together.
A *regime*, such as the weather, is a set that it does not read, that only its own events write, and
that is seldom away from its start.
"""

from __future__ import annotations

import math

import numpy as np

from jaxrare import deadline
from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.program import Program
from jaxrare.samplers.implicants.sparse_chain import Lists, SparseChain
from jaxrare.structure import conditions
from jaxrare.structure.moves import Moves
from jaxrare.structure.parts import clusters, sizes
from jaxrare.structure.ranges import Ranges
from jaxrare.structure.timing import Timing

_MOST_STATES = 256  # of a module
_MOST_PHASES = 12
_SELDOM = 0.2  # the odds of being away, up to which a regime is forced
_MOST_BOOST = 1e6  # by which a rate with no bound is taken to rise
_CELLS = 2**24
_HALTED = 1e-4  # of its rate elsewhere, for a jump that seems impossible in some phase


class Modules:
    """All states of all modules in one numbering. The parts come first.

    A *phase* is a state of a regime other than its start. Phase 0 is for none.

    Attributes:
        origin: The start state of each module.
        module, depth: Of each state; the fewest jumps that lead to it, or -1 if none do.
        of_event: The module that each event writes, or -1.
        event, source, target: Of each jump that the module's own variables do not rule out.
        rates: Of each jump in each phase, with all else at its start. None is 0.
        highest: A bound on each failure's rate, whatever the other variables are.
        phase: Of each state.
        changes: Whether each event would change its module, from the nth state of that.
        can_idle: Whether some event can fire and leave its module as it is.

    Raises:
        UnsupportedError: A part is too large, or some of its jumps cannot be forced.
    """

    def __init__(self, timing: Timing, sparse: SparseChain, condition: Expr) -> None:
        self._timing, self._sparse, self.chain = timing, sparse, sparse.chain
        parts, others = self._split(expr.variables_of(condition))
        self.parts = len(parts)
        self._list([*parts, *others])
        odds = self.odds(self._rates_in(0), 0.0)
        away = np.bincount(self.module, odds) - 1
        regimes = [each for k, each in enumerate(others, self.parts) if 0 < away[k] < _SELDOM]
        if len(regimes) < len(others):
            self._list([*parts, *regimes])
        stirred = np.flatnonzero((self.module >= self.parts) & (self.depth > 0))
        if len(stirred) >= _MOST_PHASES:
            raise UnsupportedError(f"it has {len(stirred)} rare regimes, which is too many")
        self.phases = np.append(0, stirred)
        self.phase = np.zeros(len(self.module), int)
        self.phase[stirred] = np.arange(1, len(self.phases))
        self._estimate_rates()

    def _split(self, read: frozenset[str]) -> tuple[list[list[str]], list[list[str]]]:
        """The parts; and what may be regimes."""
        model, events, size = self.chain.model, self.chain.events, sizes(self.chain.model)
        scopes = [read.intersection(e.updates) or frozenset(e.updates) for e in events]
        ties = [*scopes, *([name] for name in model.rows)]
        tied = {name for e in events if read.intersection(e.updates) for name in e.updates}
        parts, others = [], []
        for cluster in clusters(ties):
            if not (names := sorted({n for k in cluster for n in ties[k]}, key=model.rows.get)):  # type: ignore[arg-type]
                continue
            own, cause = [k for k in cluster if k < len(events)], ""
            if math.prod(size[name] for name in names) > _MOST_STATES:
                cause = f"'{names[0]}' and what changes with it have too many states"
            for k in own:
                updates = (events[k].updates[name] for name in scopes[k])
                if events[k].immediate or not expr.variables_of(*updates) <= set(names):
                    cause = f"'{events[k].name}' cannot be forced"
            if names[0] in read and cause:
                raise UnsupportedError(cause)
            if names[0] in read:
                parts.append(names)
            elif not (cause or tied.intersection(names) or self._timing.is_fixed[own].any()):
                others.append(names)
        return parts, others

    def _list(self, modules: list[list[str]]) -> None:
        """Number the states and find the jumps, with the nth state of all modules in one column."""
        chain, rows = self.chain, self.chain.model.rows
        self.owners = {name: k for k, names in enumerate(modules) for name in names}
        self.of_row = np.full(len(self._sparse.start), -1)
        self._stride, count = np.zeros(len(chain.start), int), np.ones(len(modules), int)
        for name, k in self.owners.items():
            self.of_row[at := rows[name]], self._stride[at] = k, count[k]
            count[k] *= chain.high[at] - chain.low[at] + 1
        own = np.flatnonzero(self.of_row >= 0)
        self.rows = Lists(len(modules), np.column_stack([self.of_row[own], own]))
        self.first, self.count = np.cumsum(count) - count, count
        self.module = np.repeat(np.arange(len(modules)), count)
        self._grid = grid = np.repeat(chain.start[:, None], count.max(), axis=1)
        low, high = chain.low[own, None], chain.high[own, None]
        grid[own] = low + np.arange(count.max()) // self._stride[own, None] % (high - low + 1)
        steps = (chain.start[own] - chain.low[own]) * self._stride[own]
        self.origin = self.first + np.bincount(self.of_row[own], steps).astype(int)

        moves = Moves(chain)
        write = np.flatnonzero(self.of_row[moves.row] >= 0)
        event, row, new = moves.event[write], moves.row[write], moves.written(grid)[write]
        self.of_event = np.full(len(chain.events), -1)
        self.of_event[event] = self.of_row[row]
        step = np.zeros((len(chain.events), count.max()), int)
        np.add.at(step, event, (new - grid[row]) * self._stride[row, None])
        guards = [
            expr.all_of(p for p in conditions.parts(e.guard, "and") if self._is_own(p, module))
            for e, module in zip(chain.events, self.of_event.tolist(), strict=True)
        ]
        possible = chain.program(guards, "bool")(grid) & (self.of_event[:, None] >= 0)
        possible &= np.arange(count.max()) < count[self.of_event, None]
        self.can_idle = bool((possible & (step == 0)).any())
        possible &= step != 0
        inside = (new >= chain.low[row, None]) & (new <= chain.high[row, None])
        np.logical_and.at(possible, event, inside)
        self.changes = step != 0
        fires, local = np.nonzero(possible)
        source = self.first[self.of_event[fires]] + local
        target = source + step[fires, local]
        self.depth = depth = np.full(len(self.module), -1)
        depth[self.origin] = 0
        while len(reached := target[(depth[source] >= 0) & (depth[target] < 0)]):
            depth[reached] = depth.max() + 1
        live = depth[source] >= 0
        self.event, self.source, self.target = fires[live], source[live], target[live]
        for k in self.event[self._timing.is_fixed[self.event] & (depth[self.target] > 0)][:1]:
            raise UnsupportedError(f"'{chain.events[k].name}' has a fixed delay")

    def _is_own(self, tree: Expr, module: int) -> bool:
        return all(self.owners.get(name) == module for name in expr.variables_of(tree))

    def table(self, module: int, tree: Expr) -> np.ndarray:
        """The value of an expression that reads only one module, in each of its states."""
        model = self.chain.model
        own = self.rows.of(np.array([module]))[1]
        values = self._grid[own, : self.count[module]]
        if tree.op == "var":
            return self._grid[model.rows[tree.value], : self.count[module]]
        whole = all(a.op in ("var", "const") and a.kind == "int" for a in tree.args)
        if tree.op in _COMPARISONS and whole:
            sides = (a.value if a.op == "const" else self.table(module, a) for a in tree.args)
            return _COMPARISONS[tree.op](*sides)
        rows = {model.variables[row].name: k for k, row in enumerate(own)}
        return Program([tree], rows, model.parameters, "real")(values)[0]

    def state_of(self, states: np.ndarray, lanes: np.ndarray, modules: np.ndarray) -> np.ndarray:
        """The state of a module in each of some lanes."""
        place, row = self.rows.of(modules)
        steps = (states[lanes[place], row] - self.chain.low[row]) * self._stride[row]
        if len(row) > len(modules):
            steps = np.bincount(place, steps).astype(int)
        return self.first[modules] + steps

    def _set(self, states: np.ndarray, lanes: np.ndarray, wanted: np.ndarray) -> None:
        place, row = self.rows.of(module := self.module[wanted])
        values = self._grid[row, (wanted - self.first[module])[place]]
        self._sparse.write(states, lanes[place], row, values)

    def _rates_in(self, phase: int) -> np.ndarray:
        """Of each jump, with a regime in the state numbered `phase`, and the rest at the start."""
        sparse, found = self._sparse, np.zeros(len(self.event))
        base = sparse.start[None].copy()
        if phase:
            self._set(base, np.zeros(1, int), np.array([phase]))
        size = max(_CELLS // base.size, 1)
        for first in range(0, len(found), size):
            deadline.check()
            event = self.event[some := slice(first, first + size)]
            states, lanes = np.repeat(base, len(event), axis=0), np.arange(len(event))
            self._set(states, lanes, self.source[some])
            found[some] = sparse.rates(states, lanes, event) * self._timing.unit_rates[event]
        return np.nan_to_num(found, posinf=0).clip(0)

    def _estimate_rates(self) -> None:
        sparse, onward = self._sparse, self.is_onward
        rates = np.array([self._rates_in(phase) for phase in self.phases.tolist()])
        anywhere, largest = rates.max(axis=0), np.zeros(len(self.of_event))
        np.maximum.at(largest, self.event, anywhere)
        bounds, ranges = largest.copy(), Ranges(self.chain.model)
        for k in np.unique(self.event[onward | (anywhere == 0)]).tolist():
            read = self.of_row[sparse.reads[k]]
            if ((read != self.of_event[k]) & (read < self.parts)).any():
                bounds[k] = ranges.of(self.chain.rate_trees[k])[1] * self._timing.unit_rates[k]
        bounds, largest = (
            np.nan_to_num(bounds, nan=np.inf, posinf=np.inf)[self.event],
            largest[self.event],
        )
        guess = np.where(anywhere > 0, anywhere, np.where(bounds < np.inf, bounds, 0))
        for way in (onward, ~onward):
            known = guess[way & (guess > 0)]
            guess[way & (guess == 0)] = np.median(known) if len(known) else 1.0
        self.rates = np.where(rates > 0, rates, guess * np.where(anywhere > 0, _HALTED, 1))
        boost = (bounds / np.where(largest > 0, largest, guess)).clip(1, _MOST_BOOST)
        self.highest = self.rates[0] * np.where(onward, boost, 1)

    @property
    def is_onward(self) -> np.ndarray:
        """Whether each jump leads further from its module's start."""
        return self.depth[self.target] > self.depth[self.source]

    def exits(self, rates: np.ndarray) -> np.ndarray:
        return np.bincount(self.source, rates, len(self.module))

    def odds(
        self, rates: np.ndarray, leak: np.ndarray | float, fed: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The time in each state, for a unit of time at the module's start.

        Args:
            leak, fed: A further rate out of each state, and a further flow into it.
        """
        odds = (start := self.depth == 0) * 1.0
        stay = 1 / np.maximum(self.exits(rates) + leak, 1e-100)
        for _ in range(2 * self.depth.max() + 20):
            flow = np.bincount(self.target, odds[self.source] * rates, len(odds)) + fed
            odds = np.where(start, 1, np.minimum(flow * stay, 1e3))
        return np.maximum(odds, 1e-280 * (self.depth >= 0))

    @property
    def all_return(self) -> bool:
        """Whether every module can get back to its start from every state."""
        back = self.depth == 0
        while len(more := self.source[back[self.target] & ~back[self.source]]):
            back[more] = True
        return bool(back[self.depth >= 0].all())


_COMPARISONS = {"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal}
