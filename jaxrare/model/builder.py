"""Models written in Python."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import linecache
import numbers
from collections.abc import Mapping

from jaxrare.errors import InvalidInputError, Place
from jaxrare.model import expr
from jaxrare.model.expr import Expr, Like
from jaxrare.model.laws import Law
from jaxrare.model.model import Event, Model, Reward, Variable


def _caller() -> Place:
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_code.co_filename == __file__:
        frame = frame.f_back
    file, line = (frame.f_code.co_filename, frame.f_lineno) if frame else ("builder", 0)
    return Place(file, line, text=linecache.getline(file, line).strip())


class Builder:
    """Collects variables, parameters and events into a model.

    Example:
        >>> pair = Builder("pair")
        >>> lam = pair.parameter("lam", 1e-6)
        >>> failed = pair.integer("failed", high=2)
        >>> pair.event("fail", when=failed < 2, rate=(2 - failed) * lam, then={failed: failed + 1})
        >>> pair.event("repair", when=failed > 0, rate=1.0, then={failed: failed - 1})
        >>> pair.build(down=failed == 2)
        <Model pair: 1 variables, 2 events>
    """

    def __init__(self, name: str = "model") -> None:
        self._name = name
        self._variables: dict[Expr, Variable] = {}
        self._parameters: dict[str, float] = {}
        self._events: list[Event] = []
        self._priorities: dict[int, int] = {}  # of each immediate event, by its number
        self._labels: dict[str, Expr] = {}
        self._rewards: dict[str, Reward] = {}
        self._names: set[str] = set()

    def parameter(self, name: str, value: float) -> Expr:
        """A named real number, which can be swept and differentiated."""
        literal = expr.const(value)
        if literal.op != "const":
            raise InvalidInputError(f"the value of '{name}' must be a number", _caller())
        self._claim(name)
        self._parameters[name] = float(literal.value)
        return expr.param(name)

    def integer(
        self, name: str, *, high: int | None, low: int = 0, start: int | None = None
    ) -> Expr:
        """A variable from `low` to `high` (None for no bound), which starts at `low` by default."""
        start = low if start is None else start
        if not all(isinstance(n, numbers.Integral) for n in (low, start, high or 0)):
            raise InvalidInputError(f"the range and start of '{name}' must be integers", _caller())
        return self._declare(Variable(name, low, high, start, place=_caller()))

    def boolean(self, name: str, *, start: bool = False) -> Expr:
        """A variable that is true or false."""
        return self._declare(Variable(name, 0, 1, int(start), is_bool=True, place=_caller()))

    def event(
        self,
        name: str,
        *,
        then: Mapping[Expr, Like],
        rate: Like = 1.0,
        when: Like = True,
        immediate: bool = False,
        failure: bool | None = None,
        delay: Law | None = None,
        keep: Like | None = None,
        chance: Like | None = None,
        otherwise: Mapping[Expr, Like] | None = None,
        priority: int = 0,
    ) -> None:
        """Add an event.

        Args:
            name: For messages and reports.
            then: The new value of each variable that changes, read from the old state.
            rate: Per unit of time; for an immediate event, a weight.
            when: Where it can happen.
            immediate: It takes no time, and pre-empts every event that does.
            failure: Whether failure biasing favours it. Inferred by default.
            delay: A law such as `Weibull(shape=2, scale=1e5)`, in place of an exponential delay.
                The event fires when its clock reaches a draw from the law. The clock runs at the
                speed `rate` where `when` holds, and firing sets it back to 0.
            keep: Where the clock remembers its age; elsewhere it goes back to 0. The default is
                `when`, so that an interrupted delay starts afresh.
            chance: The event does `then` with this chance, and else does `otherwise`.
            priority: An immediate event waits while one of a higher priority can happen.
        """
        place, updates = _caller(), self._updates(name, then)
        if (chance is None) != (otherwise is None) or (chance is not None and delay is not None):
            cause = f"'{name}' needs both chance and otherwise or neither, and with them no delay"
            raise InvalidInputError(cause, place)
        if not isinstance(priority, numbers.Integral) or (priority and not immediate):
            cause = f"the priority of '{name}' must be an integer, and its event immediate"
            raise InvalidInputError(cause, place)
        guard, speed = self._condition(when), expr.as_number(self._own(rate))
        clock = None
        if delay is not None:
            if immediate or not isinstance(delay, Law):
                cause = "an immediate event has none" if immediate else "it must be a law"
                hint = "" if immediate else "For a delay that never varies, write Fixed(delay)."
                raise InvalidInputError(f"'{name}' is given a delay, but {cause}", place, hint)
            for argument in delay.given.values():
                if isinstance(argument, Expr):
                    self._own(argument)
            kept = guard if keep is None else self._condition(keep)
            clock = delay.clock(kept, self._parameters, f"'{name}'", place)
        elif keep is not None:
            raise InvalidInputError(f"'{name}' is given keep, but no delay", place)
        events = [Event(name, guard, speed, updates, immediate, failure, clock, place)]
        if chance is not None and otherwise is not None:
            odds, missed = expr.as_number(self._own(chance)), self._updates(name, otherwise)
            known = {expr.param(key): self._parameters[key] for key in expr.parameters_of(odds)}
            if not odds.stateful and not 0 <= expr.substitute([odds], known)[0].value <= 1:
                raise InvalidInputError(f"the chance of '{name}' must be from 0 to 1", place)
            events = [
                dataclasses.replace(events[0], rate=speed * odds),
                Event(f"not: {name}", guard, speed * (1 - odds), missed, immediate, place=place),
            ]
        for event in events:
            if immediate:
                self._priorities[len(self._events)] = priority
            self._events.append(event)

    def label(self, name: str, condition: Like) -> None:
        """Name a condition, for measures and properties."""
        self._labels[name] = self._condition(condition)

    def reward(self, name: str, rate: Like) -> None:
        """Name a reward per unit of time, for properties."""
        self._rewards[name] = Reward(expr.as_number(self._own(rate)))

    def build(self, *, down: Like | None = None) -> Model:
        """The model. `down` is the condition that measures default to."""
        labels = self._labels if down is None else {**self._labels, "down": self._condition(down)}
        return Model(
            name=self._name,
            variables=tuple(self._variables.values()),
            events=self._by_priority(),
            parameters=dict(self._parameters),
            labels=dict(labels),
            rewards=dict(self._rewards),
        )

    def _by_priority(self) -> tuple[Event, ...]:
        events, ahead = list(self._events), expr.FALSE
        ranked = sorted(self._priorities, key=self._priorities.__getitem__, reverse=True)
        for _, rank in itertools.groupby(ranked, key=self._priorities.__getitem__):
            own = {number: events[number] for number in rank}
            for number, event in own.items():
                events[number] = dataclasses.replace(event, guard=event.guard & ~ahead)
            ahead |= expr.any_of(event.guard & (event.rate != 0) for event in own.values())
        return tuple(events)

    def _updates(self, name: str, then: Mapping[Expr, Like]) -> dict[str, Expr]:
        place, updates = _caller(), {}
        for target, value in then.items():
            variable, update = self._variables.get(target), self._own(value)
            if variable is None:
                raise InvalidInputError(f"'{name}' sets '{target}', which is no variable", place)
            if update.kind != ("bool" if variable.is_bool else "int"):
                wanted = "a condition" if variable.is_bool else "an integer"
                raise InvalidInputError(
                    f"'{name}' sets '{variable.name}' to '{update}', which is not {wanted}", place
                )
            updates[variable.name] = expr.as_number(update)
        return updates

    def _claim(self, name: str) -> None:
        if name in self._names:
            raise InvalidInputError(f"'{name}' is declared twice", _caller())
        self._names.add(name)

    def _declare(self, variable: Variable) -> Expr:
        self._claim(variable.name)
        self._variables[variable.read] = variable
        return variable.read

    def _own(self, value: Like) -> Expr:
        tree = expr.const(value)
        if foreign := (expr.variables_of(tree) | expr.parameters_of(tree)) - self._names:
            raise InvalidInputError(f"'{min(foreign)}' belongs to another builder", _caller())
        return tree

    def _condition(self, value: Like) -> Expr:
        tree = self._own(value)
        if tree.kind != "bool":
            raise InvalidInputError(f"'{tree}' is a number where a condition is needed", _caller())
        return tree
