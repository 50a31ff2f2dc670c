"""The states and jumps that like modules share, and their chances in the long run.

`numbers` holds a row for each module, as `split.Module` describes it.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model import expr, laws
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model
from jaxrare.model.program import Program
from jaxrare.solver import elimination
from jaxrare.solver.flow import EPSILON, Flow
from jaxrare.solver.linear import expected_time
from jaxrare.solver.size import has_more_states
from jaxrare.solver.space import explore, require_time_to_pass
from jaxrare.structure.graphs import bottom_components
from jaxrare.structure.state_space import too_many_states
from jaxrare.structure.work import SIMULATE, Meter

DENSE = 600  # states
EVERY_ROW: Any = slice(None)  # NumPy's annotations allow no slice in `ufunc.at`


def declined(reason: str) -> UnsupportedError:
    return UnsupportedError(
        f"this model cannot be solved module by module: {reason}", hint=SIMULATE
    )


class Kind:
    """The graph of a module. The states in which it is stopped are one, and the start is 0.

    Args:
        model: One module, with rates that lack their factors.
        ticks: Which of its events belong to its calendar.
        dates: The variables of its calendar.

    Attributes:
        source, target, event, rate: The jumps. Events are numbered as in `model`.
        by_calendar, by_law: The jumps of the calendar, and those of other clocks.
        tangible: The states in which time passes.
        merged: The stopped state, if it stands for several. Its values are those of any one.
    """

    def __init__(
        self,
        model: Model,
        ticks: Sequence[bool],
        dates: set[str],
        stop: Expr,
        max_states: int,
        meter: Meter,
    ) -> None:
        self.model, self.ticks, self.dates = model, np.flatnonzero(ticks).tolist(), dates
        self.chain = chain = Chain(model)
        try:
            if has_more_states(chain, stop, max_states):
                raise too_many_states(max_states)
            space = explore(chain, stop=stop, max_states=max_states, meter=meter)
            require_time_to_pass(space)
        except InvalidInputError as error:  # a calendar may rule the path out
            raise declined(error.cause) from None
        kept = ~space.stopped
        kept[space.stopped.argmax()] = True
        number = np.cumsum(kept) - 1
        number[space.stopped] = space.stopped.argmax()
        self.merged = int(space.stopped.argmax()) if space.stopped.sum() > 1 else None
        self.size, self.states = int(kept.sum()), space.states[:, kept]
        self.tangible = ((space.pace > 0) | space.stopped)[kept]
        self.source, self.target, self.rate = number[space.source], number[space.target], space.rate
        self.event = np.array(chain.numbers, int)[space.event]
        self.by_calendar = np.array(ticks, bool)[self.event]
        self.by_law = np.array([bool(e.clock) for e in model.events], bool)[self.event]
        self.by_law &= ~self.by_calendar

    def evaluate(self, tree: Expr, rows: Mapping[str, int] | None = None) -> np.ndarray:
        """An expression in every state."""
        rows = rows or self.model.rows
        return Program([tree], rows, self.model.parameters, "real")(self.states)[0]

    def rates(self, numbers: np.ndarray) -> np.ndarray:
        """The rate, weight or speed of each jump."""
        return numbers[:, self.event] * self.rate

    def law(self, event: int, numbers: np.ndarray) -> tuple[str, dict[str, np.ndarray]]:
        """The name and the arguments of an event's law."""
        columns = iter(numbers.T[len(self.model.events) :])
        found = {
            k: (e.clock.law, {name: next(columns) for name in e.clock.arguments})
            for k, e in enumerate(self.model.events)
            if e.clock and k not in self.ticks
        }
        return found[event]

    def keeps(self, event: int) -> np.ndarray:
        """The states in which an event's clock keeps its age."""
        clock = self.model.events[event].clock
        return self.evaluate(clock.keep if clock else expr.TRUE) > 0

    @functools.cached_property
    def closed(self) -> np.ndarray:
        """The number of the closed class of each state, or -1."""
        return bottom_components(self.size, self.source, self.target)

    def mean_rates(self, numbers: np.ndarray) -> np.ndarray:
        """Rates with the same long run: a clock that races with nothing counts by its mean."""
        rates, source = self.rates(numbers), self.source
        if not self.by_law.any():
            return rates
        regular = ~self.tangible[source]
        for event in np.unique(self.event[self.by_law]).tolist():
            (law, arguments), jumps = self.law(event, numbers), self.event == event
            if (np.bincount(source)[source[jumps]] > 1).any() or not self.keeps(event)[
                source[jumps]
            ].all():
                raise declined(f"'{self.model.events[event].name}' races with other events")
            each = (
                dict(zip(arguments, row, strict=True))
                for row in zip(*arguments.values(), strict=True)
            )
            rates[:, jumps] /= np.array([[laws.mean(law, values)] for values in each])
            regular |= jumps & (law == "fixed")
        if set(self.closed[source]) - set(self.closed[source[~regular]]) - {-1}:
            raise declined("a cycle of fixed delays never forgets its start")
        return rates

    def long_run(self, numbers: np.ndarray, meter: Meter) -> tuple[np.ndarray, np.ndarray, float]:
        """The chance of each state, the frequency of each jump, and their relative error."""
        rates, label = self.mean_rates(numbers), self.closed
        closed = label >= 0
        homes = np.flatnonzero(closed)[np.unique(label[closed], return_index=True)[1]]
        member = label[:, None] == label[homes]
        shares, error = np.ones((len(numbers), 1)), 64 * EPSILON * self.by_law.any()
        if len(homes) > 1:
            passing, error = self._times(rates, ~closed, closed[self.target], [0], meter)
            shares = (passing[:, self.source] * rates) @ member[self.target]
        times, more = self._times(rates, closed, np.isin(self.target, homes), homes, meter)
        times *= (shares / ((times * self.tangible) @ member)) @ member.T
        error += 2 * more + 4 * (self.size + len(self.rate)) * EPSILON
        return times * self.tangible, times[:, self.source] * rates, error

    def _times(
        self,
        rates: np.ndarray,
        among: np.ndarray,
        ending: np.ndarray,
        starts: Sequence[int] | np.ndarray,
        meter: Meter,
    ) -> tuple[np.ndarray, float]:
        """The time in each of some states until a jump that is `ending`, summed over `starts`."""
        size, live = self.size, among[self.source]
        inner, out = live & ~ending & (self.source != self.target), live & ending
        source, target = self.source[inner], self.target[inner]
        leak = np.zeros((len(rates), size)) + (np.bincount(self.source[live], minlength=size) == 0)
        np.add.at(leak, (EVERY_ROW, self.source[out]), rates[:, out])
        if size > DENSE:
            start = np.isin(np.arange(size), starts)[:, None] * 1.0
            flows = (Flow(source, target, r[inner], z) for r, z in zip(rates, leak, strict=True))
            times, errors = zip(*(expected_time(flow, start, meter) for flow in flows), strict=True)
            return np.hstack(times).T, max(errors)
        meter.spend(elimination.inverse_cost(size) + len(rates) * (30 * size**2 + size**3 / 12))
        found = []
        for some in np.array_split(np.arange(len(rates)), 1 + len(rates) * size**2 // 2**22):
            matrix = np.zeros((len(some), size, size))
            np.add.at(matrix, (EVERY_ROW, source, target), rates[some][:, inner])
            found.append(elimination.inverse(matrix, leak[some])[:, starts].sum(axis=1))
        return np.concatenate(found), elimination.inverse_error(size)
