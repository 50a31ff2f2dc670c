"""A model as a jump chain, evaluated with NumPy on arrays of shape (variables, count)."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from jaxrare.errors import InvalidInputError
from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.expr import Expr, Kind
from jaxrare.model.model import Event, Model
from jaxrare.model.program import Program, Shapes

CHOSEN = "<event>"  # the extra state row that tells `Chain.jump` which event fires


def increment(name: str, update: Expr) -> int | None:
    """The constant that an update adds to its variable, or None if it does anything else."""
    own = expr.var(name)
    if update is own:
        return 0
    if update.op == "add" and len(update.args) == 2 and update.args[0] is own:
        step = update.args[1]
        return step.value if step.op == "const" and step.kind == "int" else None
    return None


def spread(first: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the numbers of some ranges, each after the position of its range."""
    counts = end - first
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (end - np.cumsum(counts))[owner]


def changes_state(event: Event) -> Expr:
    if any(increment(name, update) for name, update in event.updates.items()):
        return expr.TRUE
    return expr.any_of(update != expr.var(name) for name, update in event.updates.items())


class Chain:
    """The jumps of a model. A self-loop is not a jump, so its rate here is 0.

    Attributes:
        events: The events that can move, sorted so that rates of one shape are adjacent.
        numbers: The position of each in `model.events`.
        rate_trees: The rate of each: 0 where it is disabled, pre-empted or would change nothing.
        start: The start state, of shape (variables,).
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        trees = [
            model.firing_rate(event)
            if (moves := changes_state(event)) is expr.TRUE or event.clock
            else expr.where(moves, model.firing_rate(event), 0.0)
            for event in model.events
        ]
        shapes = Shapes(trees)
        live = [k for k, tree in enumerate(trees) if tree.op != "const" or tree.value != 0]
        self.numbers = sorted(live, key=lambda k: shapes.of[trees[k]])
        self.events = [model.events[k] for k in self.numbers]
        self.rate_trees = [trees[k] for k in self.numbers]
        self.start = np.array([variable.start for variable in model.variables], np.int32)
        self.low = np.array([variable.span[0] for variable in model.variables], np.int32)
        self.high = np.array([variable.span[1] for variable in model.variables], np.int32)
        self._rows = {**model.rows, CHOSEN: len(self.start)}
        self._arithmetic = Arithmetic(model.parameters, model.spans)

    def program(self, outputs: Sequence[Expr], kind: Kind) -> Program:
        """Compile expressions over this model's variables and parameters."""
        return Program(outputs, self._rows, self._arithmetic, kind)

    @functools.cached_property
    def rate_program(self) -> Program:
        return self.program(self.rate_trees, "real")

    @functools.cached_property
    def jump(self) -> Program:
        """The next state, from a state with the event's number as one more row.

        A number that no event has leaves the state as it is.
        """
        changes: dict[str, list[Expr]] = {name: [] for name in self.model.rows}
        for number, event in enumerate(self.events):
            for name, update in event.updates.items():
                step = increment(name, update)
                change = update - expr.var(name) if step is None else step
                changes[name].append(expr.where(expr.var(CHOSEN) == number, change, 0))
        return self.program([expr.add(expr.var(n), *parts) for n, parts in changes.items()], "int")

    @functools.cached_property
    def writes(self) -> np.ndarray:
        """1 where an event writes a variable, of shape (variables, events)."""
        writes = np.zeros((len(self.start), len(self.events)), np.float32)
        for number, event in enumerate(self.events):
            writes[[self.model.rows[name] for name in event.updates], number] = 1
        return writes

    @functools.cached_property
    def _pace(self) -> Program:
        return self.program([~self.model.vanishing], "real")

    @functools.cached_property
    def _requirements(self) -> Program:
        return self.program([requirement.holds for requirement in self.model.requirements], "bool")

    @functools.cached_property
    def _simple_updates(self) -> tuple[np.ndarray, ...]:
        """Each event's first write; and each write's row, old value's factor, and constant."""
        writes = [
            (
                number,
                self.model.rows[name],
                step is not None,
                update.value if step is None else step,
            )
            for number, event in enumerate(self.events)
            for name, update in event.updates.items()
            if (step := increment(name, update)) is not None or update.op == "const"
        ]
        number, *rest = np.array(writes, np.int32).reshape(-1, 4).T
        return np.searchsorted(number, np.arange(len(self.events) + 1)), *rest

    @functools.cached_property
    def _other_updates(self) -> dict[int, tuple[list[int], Program]]:
        general, program = {}, functools.cache(lambda *updates: self.program(updates, "int"))
        for number, event in enumerate(self.events):
            rest = {
                n: u
                for n, u in event.updates.items()
                if increment(n, u) is None and u.op != "const"
            }
            if rest:
                general[number] = (
                    [self.model.rows[name] for name in rest],
                    program(*rest.values()),
                )
        return general

    @functools.cached_property
    def increments(self) -> tuple[np.ndarray, np.ndarray]:
        """The constants that events add, by variable; and the events that also do other things."""
        first, row, kept, added = self._simple_updates
        number = np.repeat(np.arange(len(self.events)), np.diff(first))
        steps = np.zeros((len(self.start), len(self.events)), np.int32)
        steps[row, number] = kept * added
        return steps, np.union1d(number[kept == 0], list(self._other_updates)).astype(np.int32)

    def pace(self, states: np.ndarray) -> np.ndarray:
        """1 where time passes, and 0 where an immediate event is enabled."""
        return self._pace(states)[0]

    def rates(self, states: np.ndarray) -> np.ndarray:
        """The rate of each event, of shape (events, count).

        Raises:
            InvalidInputError: A rate is negative or not finite, or a requirement is broken.
        """
        rates = self.rate_program(states)
        if rates.size and not (rates.min() >= 0 and rates.max() < np.inf):
            number, column = np.argwhere(~((rates >= 0) & (rates < np.inf)))[0]
            event, rate = self.events[number], rates[number, column]
            raise InvalidInputError(
                f"the rate of '{event.name}' is {'negative' if rate < 0 else 'not finite'} "
                f"({rate:g}) {self.describe(states[:, column])}",
                event.place,
            )
        if self.model.requirements and not (met := self._requirements(states)).all():
            number, column = np.argwhere(~met)[0]
            broken = self.model.requirements[number]
            raise InvalidInputError(
                f"{broken.complaint} {self.describe(states[:, column])}", broken.place
            )
        return rates

    def successors(self, states: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The state that event `events[i]` leads to from `states[:, i]`.

        Raises:
            InvalidInputError: An update leaves its variable's range.
        """
        after = self.unchecked_successors(states, events)
        if after.size and ((after.min(axis=1) < self.low) | (after.max(axis=1) > self.high)).any():
            row, column = np.argwhere((after < self.low[:, None]) | (after > self.high[:, None]))[0]
            event = self.events[events[column]]
            raise InvalidInputError(
                f"'{event.name}' sets '{self.model.variables[row].name}' to {after[row, column]}, "
                f"outside its range [{self.low[row]}..{self.high[row]}], "
                f"{self.describe(states[:, column])}",
                event.place,
            )
        return after

    def unchecked_successors(self, states: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The same, for states that the model may never reach."""
        (first, row, kept, added), general = self._simple_updates, self._other_updates
        column, write = spread(first[events], first[events + 1])
        after = states.astype(np.int32)
        after[row[write], column] = states[row[write], column] * kept[write] + added[write]
        if general:
            order = np.argsort(events, kind="stable")
            bounds = np.searchsorted(events[order], np.arange(len(self.events) + 1))
            for number, (rows, program) in general.items():
                columns = order[bounds[number] : bounds[number + 1]]
                if len(columns):
                    after[np.ix_(np.array(rows), columns)] = program(states[:, columns])
        return after

    def describe(self, state: np.ndarray) -> str:
        """Name a state for a message, by how it differs from the start."""
        changed = [
            f"{variable.name}={str(bool(value)).lower() if variable.is_bool else value}"
            for variable, value in zip(self.model.variables, state, strict=True)
            if value != variable.start
        ]
        return f"in the state with {', '.join(changed)}" if changed else "in the start state"
