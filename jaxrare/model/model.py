"""The one model type that every reader and builder yields."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from jaxrare.errors import InvalidInputError, Place, UnsupportedError, suggest
from jaxrare.model import expr, precise
from jaxrare.model.arithmetic import LARGEST_VALUE
from jaxrare.model.description import Description
from jaxrare.model.expr import Expr
from jaxrare.model.hashing import digest
from jaxrare.model.uncertain import Uncertain


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """An integer of the state. A Boolean is 0 or 1, and a missing bound means there is none."""

    name: str
    low: int | None
    high: int | None
    start: int
    is_bool: bool = False
    place: Place | None = None

    @property
    def span(self) -> tuple[int, int]:
        """Its least and greatest value. Where there is no bound, a limit stands for it."""
        low = -LARGEST_VALUE if self.low is None else self.low
        return low, LARGEST_VALUE if self.high is None else self.high

    @property
    def read(self) -> Expr:
        """The variable as an expression: a condition if it is Boolean."""
        return expr.var(self.name) != 0 if self.is_bool else expr.var(self.name)

    is_roster: bool = False  # it only says which of some like units does what


@dataclasses.dataclass(frozen=True, eq=False)
class Clock:
    """A delay with a general distribution.

    The event fires when the clock's age reaches a delay drawn from the law. The age grows at the
    event's `rate` (1 in service, less when dormant) while the guard holds, and stands still
    otherwise. Firing renews the clock, and so does entering a state where `keep` is false.

    Attributes:
        law: The distribution's name, such as "weibull".
        arguments: Its parameters by name. They read no variable.
        keep: Where the age is remembered.
    """

    law: str
    arguments: Mapping[str, Expr]
    keep: Expr


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """A change of state. Updates read the old state.

    Attributes:
        name: For people; it need not be unique.
        guard: Where it is enabled.
        rate: Its rate; for an immediate event, its weight against the other enabled ones.
        updates: The new integer value of each variable that it writes.
        immediate: It takes no time, and pre-empts every event that does.
        failure: Whether classical methods count it as a failure; inferred when None.
        clock: Its delay, where that is not exponential.
    """

    name: str
    guard: Expr
    rate: Expr
    updates: Mapping[str, Expr]
    immediate: bool = False
    failure: bool | None = None
    clock: Clock | None = None
    place: Place | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Reward:
    """A reward per unit of time, and one per firing (by event number, read before the jump)."""

    rate: Expr = expr.ZERO
    impulses: Mapping[int, Expr] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, eq=False)
class Requirement:
    """A condition that a valid model meets in every state it can reach."""

    holds: Expr
    complaint: str
    place: Place | None = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Model:
    """A system: integer variables, named parameters, and the events that change them.

    Get one from `load` or a builder. Its fields other than `name`, `parameters` and `constants`
    are the form that methods work on, and may change between releases.

    Attributes:
        name: For people.
        parameters: The real numbers that expressions name. Changing one compiles nothing.
        constants: The values that the user supplied when loading.
        labels: Named conditions. Measures default to the one named "down".
        formulas: Other names that a user's expression may use, integer constants included.
        properties: The `Query` of each question that came with the model, by name.
        discrete: Time counts steps. The rates in each state then sum to 1, or to 0.
        assumptions: What the reader had to decide; results repeat them.
        unused: What the file declares and nothing reads.
        files: The path of every file that was read for it, the model's own first.
        hours_per_unit: The hours in its unit of time, if it states one.
        hours_per_year: For measures by the year: 8,760, or the length of a yearly load profile.
        uncertain: The law of each parameter that is known only roughly.
        goals, options: Each `goals.Requirement` and each `goals.Option` that came with it.
        remake: From further constants to the model with those, if its source is at hand.
        describe: Gives its structure and names as the author wrote them, if a reader kept those.
    """

    variables: tuple[Variable, ...]
    events: tuple[Event, ...]
    name: str = "model"
    parameters: Mapping[str, float] = dataclasses.field(default_factory=dict)
    constants: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    labels: Mapping[str, Expr] = dataclasses.field(default_factory=dict)
    formulas: Mapping[str, Expr] = dataclasses.field(default_factory=dict)
    rewards: Mapping[str, Reward] = dataclasses.field(default_factory=dict)
    properties: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    requirements: tuple[Requirement, ...] = ()
    discrete: bool = False
    assumptions: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    hours_per_unit: float | None = None
    hours_per_year: float = 8760.0
    uncertain: Mapping[str, Uncertain] = dataclasses.field(default_factory=dict)
    goals: tuple[Any, ...] = ()
    options: tuple[Any, ...] = ()
    remake: Callable[..., Model] | None = None
    describe: Callable[[], Description] | None = None

    def __post_init__(self) -> None:
        for variable in self.variables:
            low, high, start = variable.low, variable.high, variable.start
            if max(abs(low or 0), abs(high or 0), abs(start)) > expr.LARGEST_INT:
                raise UnsupportedError(
                    f"the range of '{variable.name}' passes the limit of ±{expr.LARGEST_INT:,}",
                    variable.place,
                    "For a count with no bound, give high=None.",
                )
            if (low is not None and start < low) or (high is not None and start > high):
                raise InvalidInputError(
                    f"'{variable.name}' starts at {start}, outside its range [{low}..{high}]",
                    variable.place,
                )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "remake": None, "describe": None}  # no use to workers

    def __repr__(self) -> str:
        return f"<Model {self.name}: {len(self.variables)} variables, {len(self.events)} events>"

    @functools.cached_property
    def rows(self) -> dict[str, int]:
        """The row of each variable in a state array."""
        return {variable.name: row for row, variable in enumerate(self.variables)}

    @functools.cached_property
    def spans(self) -> dict[str, tuple[int, int]]:
        return {variable.name: variable.span for variable in self.variables}

    @functools.cached_property
    def vanishing(self) -> Expr:
        """Where an immediate event is enabled, so that no time passes."""
        return expr.any_of(e.guard & (e.rate != 0) for e in self.events if e.immediate)

    @property
    def has_clocks(self) -> bool:
        return any(event.clock for event in self.events)

    def firing_rate(self, event: Event) -> Expr:
        """The event's rate where it can fire, and 0 elsewhere."""
        enabled = event.guard if event.immediate else event.guard & ~self.vanishing
        return expr.where(enabled, event.rate, 0.0)

    def with_parameters(self, values: Mapping[str, float]) -> Model:
        """The same model with other values for some of its real parameters."""
        for name in values:
            if name not in self.parameters:
                raise InvalidInputError(
                    f"'{name}' is not a real parameter of {self.name}",
                    hint=suggest(name, self.parameters),
                )
        changed = {name: precise.double(expr.const(value).value) for name, value in values.items()}
        return dataclasses.replace(
            self,
            parameters={**self.parameters, **changed},
            constants={**self.constants, **changed},
            uncertain={name: law for name, law in self.uncertain.items() if name not in changed},
        )

    @functools.cached_property
    def structure_hash(self) -> str:
        """A digest of the variables and events, without the values of the parameters."""
        return self._digest(calls_by_name=False)

    @functools.cached_property
    def structure_hash_format1(self) -> str:
        """The digest in files of format 1, which cannot tell two called functions of one name."""
        return self._digest(calls_by_name=True)

    def _digest(self, *, calls_by_name: bool) -> str:
        parts: list[Any] = [(v.name, v.low, v.high, v.start) for v in self.variables]
        trees: list[Expr] = []
        for event in self.events:
            clock = event.clock
            parts.append((list(event.updates), event.immediate, clock and clock.law))
            trees += [event.guard, event.rate, *event.updates.values()]
            trees += [clock.keep, *clock.arguments.values()] if clock else []
        return digest(trees, parts, self.discrete, calls_by_name=calls_by_name)
