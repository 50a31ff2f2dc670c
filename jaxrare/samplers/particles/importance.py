"""A first guess at what a state is worth. Particles are unbiased whatever it is.

Where the failure condition has a decision diagram, the guess is the time that the system would go
on to spend down if each variable moved by itself. The diagram's slopes give that for the state
after every event at once. Elsewhere the guess falls with the distance to the condition.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.program import Program
from jaxrare.samplers.particles.circuit import FIRST_INPUT, Circuit
from jaxrare.solver.diagram import Diagram, compile_diagram
from jaxrare.structure import conditions
from jaxrare.structure.moves import LocalRates, Moves, mean_rates
from jaxrare.structure.regimes import banded
from jaxrare.structure.work import Meter

_MOST_VALUES = 64  # of a variable in a diagram
_MOST_TIMES, _TIME_RATIO, _STAGES = 5, 3.0, 8
_FIRST, _LAST = 0.3, 0.6  # of the shortest and of the longest stay
_NEVER = 1e-30  # the relative rate of a step that was not seen
_FLOOR = 1e-290
_CELLS = 2**19  # of the arrays for one batch of states
_MANY_PRODUCTS = 2000  # from which nodes that matter little are taken as constants
_NEGLIGIBLE = 1e-4  # the sum of their shares of the guess; what they carry is seldom sampled


class Distance:
    """Halves with each step that is still to go.

    Attributes:
        work: For one state, in array elements.
        calls: Of NumPy, for a batch.
    """

    work, calls = 0, 0

    def __init__(self, moves: Moves, local: LocalRates, condition: Expr) -> None:
        read = [moves.chain.model.rows[name] for name in expr.variables_of(condition)]
        jumps = np.abs(local.new - local.old)[np.isin(local.row, read)]
        self._jump = int(np.median(jumps)) if len(jumps) else 1
        steps = conditions.distance(conditions.normal_form(condition))
        self._steps = moves.chain.program([steps], "int")

    def values(self, states: np.ndarray) -> np.ndarray:
        return 0.5 ** banded(-(-self._steps(states)[0].clip(0, 2**30) // self._jump))

    def levels(self, values: np.ndarray) -> np.ndarray:
        return np.rint(np.log2(values)).astype(np.int64)

    def ahead(self, states: np.ndarray, written: np.ndarray) -> np.ndarray | None:
        """The guess after each event, if that is cheap."""
        return None

    def adapt(self, states: np.ndarray, unit_rates: np.ndarray) -> None:
        """Fit the guess to states through which the gain passes."""


class Independent:
    """The sum, over a few times, of the chance that the condition holds then."""

    def __init__(
        self, moves: Moves, local: LocalRates, diagram: Diagram, low: np.ndarray, horizon: float
    ) -> None:
        self._rows = rows = np.array([each.module for each in diagram.inputs])
        self._low = low[rows, None]
        self._top = np.array([len(each.classes) - 1 for each in diagram.inputs])[:, None]
        self._moves, self._local, self._diagram, self._lows = moves, local, diagram, low
        self._horizon, self._constants = horizon, np.array([0.0, 1.0, -1.0])
        widths = [len(each.worsens) for each in diagram.inputs]
        # Each class of each input has a row of the table for each value of the input's variable.
        self._input = np.repeat(np.arange(len(rows)), widths)
        self._first = np.cumsum([0, *(self._top[self._input, 0] + 1)])[:-1, None]
        chances, start = self._tabulate(local), moves.chain.start[rows] - low[rows]
        usual = [each[:, value, -1:] for each, value in zip(chances, start, strict=True)]
        self._whole = Circuit.of(diagram, usual)
        self._link(moves, widths)
        self._use_whole()

    def _tabulate(self, local: LocalRates) -> list[np.ndarray]:
        times, self._weights = _times(local, self._moves.chain.start, self._rows, self._horizon)
        chances = _chances(local, self._diagram, self._lows, times)
        self._table = np.concatenate([each.reshape(-1, len(times)) for each in chances])
        return chances

    def _use_whole(self) -> None:
        self._circuit, self._frozen, self.floor = (
            self._whole,
            np.zeros((0, len(self._weights))),
            _FLOOR,
        )
        self.floor = max(float(self.values(self._moves.chain.start[:, None])[0]) * 1e-6, _FLOOR)

    def _link(self, moves: Moves, widths: list[int]) -> None:
        """Pair each write to an input with each of that input's classes."""
        from scipy import sparse

        number = np.full(len(moves.chain.start), -1)
        number[self._rows] = np.arange(len(self._rows))
        writes = np.flatnonzero(number[moves.row] >= 0)
        inputs, starts = number[moves.row[writes]], np.cumsum([0, *widths])
        self._writes, self._written_input = writes, inputs
        counts = np.array(widths)[inputs]
        self._pair_write = np.repeat(np.arange(len(writes)), counts)
        self._pair_class = np.arange(counts.sum()) + np.repeat(
            starts[inputs + 1] - counts.cumsum(), counts
        )
        pairs, events = np.arange(counts.sum()), len(moves.chain.events) + 1
        self._by_write = sparse.csr_array(
            (np.ones(len(pairs)), (self._pair_write, pairs)), (len(writes), len(pairs))
        )
        places = (moves.event[writes], np.arange(len(writes)))
        self._by_event = sparse.csr_array((np.ones(len(writes)), places), (events, len(writes)))
        self._several = np.bincount(moves.event[writes], minlength=events) > 1

    @property
    def work(self) -> int:
        return (12 * self._circuit.products + 8 * len(self._pair_write)) * len(self._weights)

    @property
    def calls(self) -> int:
        return 8 * len(self._circuit.stages)

    def _places(self, values: np.ndarray, inputs: np.ndarray | slice) -> np.ndarray:
        return np.minimum(np.maximum(values - self._low[inputs], 0), self._top[inputs])

    def _given(self, states: np.ndarray) -> np.ndarray:
        """The circuit's fixed slots, with a column for each state and time."""
        given = np.empty((self._circuit.fixed, states.shape[1], len(self._weights)))
        end = FIRST_INPUT + len(self._input)
        given[:FIRST_INPUT], given[end:] = self._constants[:, None, None], self._frozen[:, None]
        places = self._first + self._places(states[self._rows], slice(None))[self._input]
        np.take(self._table, places, axis=0, out=given[FIRST_INPUT:end], mode="clip")
        return given.reshape(len(given), -1)

    def _batches(self, count: int) -> list[slice]:
        size = max(_CELLS // (self._circuit.size * len(self._weights)), 32)
        return [slice(first, first + size) for first in range(0, count, size)]

    def _root(self, values: np.ndarray) -> np.ndarray:
        return values[self._circuit.root].reshape(-1, len(self._weights)) @ self._weights

    def values(self, states: np.ndarray) -> np.ndarray:
        found = np.empty(states.shape[1])
        for some in self._batches(len(found)):
            found[some] = self._root(self._circuit.forward(self._given(states[:, some])))
        return np.maximum(found, self.floor)

    def levels(self, values: np.ndarray) -> np.ndarray:
        return np.floor(np.log10(values / self.floor) + 0.5).astype(np.int64)

    def ahead(self, states: np.ndarray, written: np.ndarray) -> np.ndarray:
        """The guess after each event and after none; negative where it is only a guess at that."""
        found = np.empty((len(self._several), states.shape[1]))
        for some in self._batches(states.shape[1]):
            values, slopes = self._circuit.slopes(self._given(states[:, some]))
            here, slots = self._root(values), FIRST_INPUT + self._pair_class
            places = self._places(written[self._writes, some], self._written_input)
            after = self._table[self._first[self._pair_class] + places[self._pair_write]]
            after -= values[slots].reshape(after.shape)
            after *= slopes[slots].reshape(after.shape)
            rise = self._by_write @ (after @ self._weights)
            found[:, some] = own = np.maximum(here + self._by_event @ rise, 1e-12 * here)
            if self._several.any():  # as if all that an event changes were needed together
                ratios = np.log(np.maximum(1 + rise / np.maximum(here, _FLOOR), 1e-3))
                joint = here * np.exp(np.minimum((self._by_event @ ratios)[self._several], 300))
                joint = np.maximum(np.minimum(joint, self._weights.sum()), own[self._several])
                found[self._several, some] = joint
        found = np.maximum(found, self.floor)
        found[self._several] *= -1
        return found

    def adapt(self, states: np.ndarray, unit_rates: np.ndarray) -> None:
        """Take the rates that these states have, and as constants the nodes that hardly matter."""
        self._tabulate(mean_rates(self._moves, self._local, states, unit_rates))
        self._use_whole()
        circuit, count = self._circuit, len(self._weights)
        if circuit.products < _MANY_PRODUCTS:
            return
        share, usual = np.zeros(circuit.size), None
        for some in self._batches(states.shape[1]):
            values, slopes = circuit.slopes(self._given(states[:, some]))
            usual = values[:, :count] if usual is None else usual
            through = np.abs(values * slopes).reshape(circuit.size, -1, count) @ self._weights
            share += through @ (1 / np.maximum(self._root(values), self.floor))
        assert usual is not None
        least = np.sort(share)
        most = least[np.searchsorted(least.cumsum(), _NEGLIGIBLE * states.shape[1])]
        self._circuit, frozen = circuit.pruned(share >= most)
        self._frozen = usual[frozen]


def importance(
    moves: Moves, local: LocalRates, condition: Expr, horizon: float, meter: Meter
) -> Independent | Distance:
    """The better guess, if its diagram fits the work allowed."""
    chain = moves.chain
    low, high = chain.start.copy(), chain.start.copy()
    np.minimum.at(low, local.row, local.new)
    np.maximum.at(high, local.row, local.new)
    small = chain.high.astype(np.int64) - chain.low < _MOST_VALUES
    low, high = np.where(small, chain.low, low), np.where(small, chain.high, high)
    read = [chain.model.rows[name] for name in expr.variables_of(condition)]
    if (high - low)[read].max(initial=0) >= _MOST_VALUES:
        return Distance(moves, local, condition)

    def table(row: int, tree: Expr) -> np.ndarray:
        values = np.arange(low[row], high[row] + 1)[None]
        if tree.op == "var":
            return values[0]
        if tree.op in ("eq", "ne") and [arg.op for arg in tree.args] == ["var", "const"]:
            return (values[0] == tree.args[1].value) == (tree.op == "eq")
        rows = {chain.model.variables[row].name: 0}
        return Program([tree], rows, chain.model.parameters, "real")(values)[0]

    try:
        diagram = compile_diagram(condition, chain.model.rows, table, chain.model.parameters, meter)
    except UnsupportedError:
        return Distance(moves, local, condition)
    if not diagram.inputs:
        return Distance(moves, local, condition)
    return Independent(moves, local, diagram, low, horizon)


def _times(
    local: LocalRates, start: np.ndarray, rows: np.ndarray, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times that span the stays away from the start, and their weights in an integral."""
    away = np.isin(local.row, rows) & (local.old != start[local.row])
    back = np.abs(local.new - start[local.row]) < np.abs(local.old - start[local.row])
    rates = local.rate[away & back]
    lasting = len(set(local.row[away & back])) < len(rows)
    slowest = 1 / rates.min() if len(rates) else 1 / (local.rate.sum() or 1)
    last = horizon / 2 if lasting and horizon < math.inf else min(_LAST * slowest, horizon / 2)
    first = min(_FIRST / rates.max() if len(rates) else last, last / _TIME_RATIO)
    count = min(1 + math.ceil(math.log(last / first, _TIME_RATIO) - 1e-9), _MOST_TIMES)
    times = np.geomspace(first, last, count)
    return times, times / times.sum()


def _chances(
    local: LocalRates, diagram: Diagram, low: np.ndarray, times: np.ndarray
) -> list[np.ndarray]:
    """For each input, the chance of each class from each value at each time, on those axes."""
    ends = np.searchsorted(local.row, np.arange(len(low) + 1))
    by_size, found = defaultdict(list), {}
    for each in diagram.inputs:
        by_size[len(each.classes)].append(each)
    for size, inputs in by_size.items():
        rates = np.zeros((len(inputs), size, size))
        rates += (np.eye(size, k=1) + np.eye(size, k=-1)) * _NEVER / times[-1]
        for own, each in zip(rates, inputs, strict=True):
            jumps = slice(ends[each.module], ends[each.module + 1])
            old, new = (v[jumps] - low[each.module] for v in (local.old, local.new))
            np.add.at(own, (old.clip(0, size - 1), new.clip(0, size - 1)), local.rate[jumps])
        generator = rates - np.eye(size) * rates.sum(axis=2, keepdims=True)
        # A few exponential stages stand in for each time, so that few times cover every rate.
        stage = np.linalg.inv(np.eye(size) - generator[:, None] * times[:, None, None] / _STAGES)
        for each, moved in zip(inputs, np.linalg.matrix_power(np.abs(stage), _STAGES), strict=True):
            found[each.module] = (moved @ np.eye(len(each.worsens))[each.classes]).T
    return [found[each.module] for each in diagram.inputs]
