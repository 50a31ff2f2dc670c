"""Properties once they are read, whatever their language, and the queries they become."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxrare.errors import InvalidInputError, JaxrareError, Place, UnsupportedError
from jaxrare.formats.ranges import Ranges
from jaxrare.formats.scope import Definition, Node, Scope
from jaxrare.formats.steps import count_steps
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Query, check_not_tiny, reward_rate
from jaxrare.model.model import Model, Requirement, Reward
from jaxrare.model.program import evaluate_constants


class Bound(NamedTuple):
    """One end of a time interval. It may read parameters, which can change after loading."""

    time: Expr
    strict: bool
    place: Place

    @classmethod
    def read(cls, scope: Scope, node: Node, *, strict: bool = False) -> Bound:
        time = scope.typed(node, "real", "a time bound")
        if time.stateful:
            cause = f"a time bound must be constant, but reads '{min(expr.variables_of(time))}'"
            raise InvalidInputError(cause, node.place)
        return cls(time, strict, node.place)

    def value(self, model: Model, inwards: int) -> float:
        time = float(evaluate_constants([self.time], model.parameters)[0])
        if not 0 <= time < math.inf:
            cause = f"a time bound must be a finite number, 0 or more, not {time:g}"
            raise InvalidInputError(cause, self.place)
        check_not_tiny(time, self.place)
        if model.discrete and time != int(time):
            cause = f"a dtmc counts whole steps, so a bound cannot be {time:g}"
            raise InvalidInputError(cause, self.place)
        return time + inwards * (self.strict and model.discrete)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """A `Query` that is not yet tied to the values of the parameters.

    Attributes:
        complement: The answer is 1 minus the quantity.
    """

    ask: Ask
    place: Place
    target: Expr = expr.FALSE
    avoid: Expr = expr.FALSE
    reward: Reward = dataclasses.field(default_factory=Reward)
    lower: Bound | None = None
    upper: Bound | None = None
    complement: bool = False

    def query(self, model: Model, name: str) -> Query:
        earliest, time = self._interval(model)
        ask, target, reward = self.ask, self.target, self.reward
        if ask is Ask.REACH and earliest and earliest == time and self.avoid is expr.FALSE:
            ask, target, reward = Ask.INSTANT, expr.FALSE, Reward(expr.as_number(target))
            earliest = 0.0
        query = Query(
            ask=ask,
            name=name,
            target=target,
            avoid=self.avoid,
            reward=reward_rate(model, reward),
            time=time,
            earliest=earliest,
            scale=-1.0 if self.complement else 1.0,
            offset=1.0 if self.complement else 0.0,
            model=self._never_negative(model),
        )
        return count_steps(model, query)

    def _interval(self, model: Model) -> tuple[float, float | None]:
        lower, upper = self.lower, self.upper
        earliest = lower.value(model, +1) if lower else 0.0
        if lower and lower.strict and not earliest and self.avoid is not expr.FALSE:
            raise UnsupportedError("U>0 is not supported; leave the bound out", lower.place)
        if upper is None:
            return earliest, None
        time = upper.value(model, -1)
        open_ended = not model.discrete and (upper.strict or (lower and lower.strict))
        if time < earliest or (time == earliest and open_ended):
            raise InvalidInputError("this time interval is empty", upper.place)
        return earliest, time

    def _never_negative(self, model: Model) -> Model | None:
        """The model with a check on the reward's sign, if the ranges do not settle it."""
        ranges, reward = Ranges(model.parameters, model.variables), self.reward
        parts = [(expr.TRUE, reward.rate)]
        parts += [(model.events[k].guard, pay) for k, pay in reward.impulses.items()]
        holds = expr.all_of(~on | (pay >= 0) for on, pay in parts if not ranges.never_negative(pay))
        if holds is expr.TRUE:
            return None
        complaint = "negative rewards are not supported, and this one is negative"
        if holds is expr.FALSE:
            raise UnsupportedError(complaint, self.place)
        check = Requirement(holds, complaint, self.place)
        return dataclasses.replace(model, requirements=(*model.requirements, check))


@dataclasses.dataclass(frozen=True, eq=False)
class PropertyTable(Mapping[str, Query]):
    """A model's properties by name. One that could not be read raises when it is looked up.

    Attributes:
        unset: The constants that have no value, and what is defined from them.
    """

    questions: Mapping[str, Question | JaxrareError]
    unset: Mapping[str, Definition]
    model: Model

    def query(self, model: Model, name: str) -> Query:
        """The property `name` at the parameters of `model`."""
        question = self.questions[name]
        if isinstance(question, JaxrareError):
            raise copy.copy(question)
        return question.query(model, name)

    def __getitem__(self, name: str) -> Query:
        return self.query(self.model, name)

    def __contains__(self, name: object) -> bool:
        return name in self.questions

    def __iter__(self) -> Iterator[str]:
        return iter(self.questions)

    def __len__(self) -> int:
        return len(self.questions)


def with_questions(
    model: Model, questions: Mapping[str, Question | JaxrareError], scope: Scope
) -> Model:
    """`model` with these properties."""
    unset = {name: what for name, what in scope.definitions.items() if name not in scope.values}
    return dataclasses.replace(model, properties=PropertyTable(questions, unset, model))


def scope_of(model: Model) -> Scope:
    """The names that a user's text may use with `model`."""
    scope = Scope()
    scope.values |= {name: expr.param(name) for name in model.parameters}
    scope.values |= model.formulas
    scope.values |= {variable.name: variable.read for variable in model.variables}
    scope.labels |= model.labels
    scope.parameters |= model.parameters
    for variable in model.variables:
        scope.ranges.declare(variable)
    if isinstance(model.properties, PropertyTable):
        scope.definitions |= model.properties.unset
    return scope
