"""Properties once they are read, whatever their language, and the queries they become."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxrare.errors import InvalidInputError, JaxrareError, Place, UnsupportedError
from jaxrare.formats.ranges import Ranges
from jaxrare.formats.scope import Definition, Node, Scope
from jaxrare.formats.start import single_start
from jaxrare.formats.steps import count_steps
from jaxrare.model import expr
from jaxrare.model.arithmetic import evaluate_constants
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Query, check_not_tiny, reward_rate
from jaxrare.model.model import Model, Requirement, Reward

VALUE = Expr("var", (), "<value>", "real")  # stands for a property in arithmetic on it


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
        complement: The quantity is 1 minus the chance.
        scale, offset: The answer is `offset + scale * quantity`.
        start: The state that it is asked of, if that is not the model's start.
    """

    ask: Ask
    place: Place
    target: Expr = expr.FALSE
    avoid: Expr = expr.FALSE
    reward: Reward = dataclasses.field(default_factory=Reward)
    lower: Bound | None = None
    upper: Bound | None = None
    complement: bool = False
    scale: Expr = expr.ONE
    offset: Expr = expr.ZERO
    start: Mapping[str, int] | None = None

    def within(self, formula: Expr, written: Node) -> Question:
        """This question, put for `VALUE` in a multiple of it plus a constant."""
        scale, offset, place = expr.ONE, expr.ZERO, written.place
        while formula is not VALUE:
            moving = [arg for arg in formula.args if arg.stateful]
            fixed = [arg for arg in formula.args if not arg.stateful]
            if formula.kind == "bool":
                hint = "Ask for the value alone."
                raise UnsupportedError(
                    "a comparison with a threshold is not supported", place, hint
                )
            if len(moving) == 1 and formula.op == "add":
                offset += scale * expr.add(*fixed)
            elif len(moving) == 1 and formula.op == "mul":
                scale = expr.multiply(scale, *fixed)
            elif formula.op == "div" and fixed and moving[0] is formula.args[0]:
                scale /= fixed[0]
            else:
                raise UnsupportedError(
                    "this arithmetic on a property is not supported",
                    place,
                    "A property may be multiplied by a constant other than 0, and added to one.",
                )
            formula = moving[0]
        offset += scale * self.offset
        return dataclasses.replace(self, scale=scale * self.scale, offset=offset)

    def starting(self, model: Model, scope: Scope, states: Node) -> Question:
        """This question under a filter, which must pick one state."""
        condition = scope.typed(states, "bool", "a filter")
        if self.start is not None:  # an inner filter has made it one number
            return self
        variables = single_start(scope, model.variables, model.rows, condition, states, "a filter")
        return dataclasses.replace(self, start={v.name: v.start for v in variables})

    def query(self, model: Model, name: str) -> Query:
        earliest, time = self._interval(model)
        ask, target, reward = self.ask, self.target, self.reward
        if ask is Ask.REACH and earliest and earliest == time and self.avoid is expr.FALSE:
            ask, target, reward = Ask.INSTANT, expr.FALSE, Reward(expr.as_number(target))
            earliest = 0.0
        scale, offset = self._scale_and_offset(model)
        query = Query(
            ask=ask,
            name=name,
            target=target,
            avoid=self.avoid,
            reward=reward_rate(model, reward),
            time=time,
            earliest=earliest,
            scale=scale,
            offset=offset,
            impulses=reward.impulses,
            model=self._started(model, self._never_negative(model)),
        )
        return count_steps(model, query)

    def _scale_and_offset(self, model: Model) -> tuple[float, float]:
        trees = [self.scale, self.offset]
        if self.complement:
            trees = [-self.scale, self.offset + self.scale]
        if read := expr.parameters_of(*trees):
            parts = [self.target, self.avoid, self.reward.rate, *self.reward.impulses.values()]
            parts += [t for e in model.events for t in (e.guard, e.rate, *e.updates.values())]
            # A sensitivity would miss the part that comes through the factor.
            if both := read & expr.parameters_of(*parts):
                raise UnsupportedError(
                    f"arithmetic on a property with '{min(both)}', which the model also reads, "
                    "is not supported",
                    self.place,
                    "Write its value as a number, or put the factor in a reward.",
                )
        scale, offset = evaluate_constants(trees, model.parameters)
        if not (scale and math.isfinite(scale) and math.isfinite(offset)):
            cause = f"this is the property times {scale:g}, plus {offset:g}, which asks nothing"
            raise InvalidInputError(cause, self.place)
        return scale, offset + 0.0

    def _started(self, model: Model, changed: Model | None) -> Model | None:
        start = self.start
        if start is None or all(start[v.name] == v.start for v in model.variables):
            return changed
        variables = tuple(dataclasses.replace(v, start=start[v.name]) for v in model.variables)
        return dataclasses.replace(changed or model, variables=variables)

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


def until(op: str, left: Expr, right: Expr) -> dict[str, Any]:
    """The fields of a question for until ("U"), weak until ("W") or release ("R")."""
    avoid, target = {
        "U": (~left, right),
        "W": (~left | right, ~left & ~right),
        "R": (left, ~right),
    }[op]
    return {"ask": Ask.REACH, "avoid": avoid, "target": target, "complement": op != "U"}


@dataclasses.dataclass(frozen=True, eq=False)
class PropertyTable(Mapping[str, Query]):
    """A model's properties by name. One that could not be read raises when it is looked up.

    Attributes:
        unset: The constants that have no value, and what is defined from them.
        vet: Checks that no choice which the model leaves open changes a query's answer.
    """

    questions: Mapping[str, Question | JaxrareError]
    unset: Mapping[str, Definition]
    model: Model
    vet: Callable[[Model, Query], Query] | None = None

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
    model: Model,
    questions: Mapping[str, Question | JaxrareError],
    scope: Scope,
    vet: Callable[[Model, Query], Query] | None = None,
) -> Model:
    """`model` with these properties."""
    unset = {name: what for name, what in scope.definitions.items() if name not in scope.values}
    return dataclasses.replace(model, properties=PropertyTable(questions, unset, model, vet))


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
