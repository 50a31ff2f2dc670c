"""What can be asked of a model: the named measures, and the queries they stand for."""

from __future__ import annotations

import dataclasses
import enum
import math
import numbers
import re
import sys
from collections.abc import Mapping
from typing import ClassVar

from jaxrare.errors import InvalidInputError, Place, UnsupportedError, suggest
from jaxrare.model import expr
from jaxrare.model.aftermath import Aftermath
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model, Reward

_SHORTEST_TIME = 1e-100


class Ask(enum.StrEnum):
    """The kinds of query."""

    REACH = "reach"  # the chance of `target` before `avoid`, by `time` if there is one
    GAMMA = "gamma"  # the chance of `target` before the first return to the start state
    TOTAL = "total"  # the reward earned until `target`; infinite unless `target` is certain
    CUMULATIVE = "cumulative"  # the reward earned until `time`
    INSTANT = "instant"  # the rate of reward at `time`
    LONG_RUN = "long_run"  # the reward per unit of time, in the limit


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Query:
    """A question in the form that solvers and estimators answer.

    The answer is `offset + scale * v`, with v the quantity that `ask` names.

    Attributes:
        name: What the result calls its measure.
        target: A state in both `target` and `avoid` counts as reached.
        reward: c(x) in (R + s) v = c + sum of r v, from `reward_rate`. Never negative.
        earliest: For REACH, `target` counts only from this time on; `avoid` counts throughout.
        model: The model to ask, if the query needed it changed (by a step counter, say).
        down: The condition of the named measure that this stands for; None for a property.
        frequency: `reward` is the rate at which `down` turns true.
        impulses: What each event pays, by its number. `reward` includes it.
        success: If 1 minus the answer is what was asked for, its name. Only the final result is
            turned round, so that no digit is lost on the way.
        unit: What the answer counts, such as "hours a year", if not in the model's unit of time.
        per: The answer is this query's without it, divided by that one's.
    """

    ask: Ask
    name: str
    target: Expr = expr.FALSE
    avoid: Expr = expr.FALSE
    reward: Expr = expr.ZERO
    time: float | None = None
    earliest: float = 0.0
    scale: float = 1.0
    offset: float = 0.0
    model: Model | None = None
    down: Expr | None = None
    frequency: bool = False
    impulses: Mapping[int, Expr] = dataclasses.field(default_factory=dict)
    success: str = ""
    unit: str = ""
    per: Query | None = None

    @property
    def is_chance(self) -> bool:
        """Whether it is a named measure that lies from 0 to 1."""
        named = self.down is not None
        return named and not (self.ask is Ask.TOTAL or self.frequency or self.per or self.unit)

    def require_single(self) -> None:
        """Refuse a ratio, for all that follows one kind of path or one reward."""
        if self.per:
            raise UnsupportedError(
                f"{self.name} is the ratio of two estimates, and this takes only one",
                hint="Ask for unavailability and for failure_frequency in turn.",
            )

    @property
    def stops_at_target(self) -> bool:
        return self.ask in (Ask.REACH, Ask.GAMMA, Ask.TOTAL)

    @property
    def largest(self) -> float:
        """A bound on v: 1 for a chance."""
        return 1.0 if self.ask in (Ask.REACH, Ask.GAMMA) else math.inf


def reward_rate(model: Model, reward: Reward) -> Expr:
    """A reward structure as one function of the state: each firing adds its rate times its pay."""
    firings = (model.firing_rate(model.events[k]) * pay for k, pay in reward.impulses.items())
    return expr.add(expr.where(model.vanishing, 0, reward.rate), *firings)


@dataclasses.dataclass(frozen=True, eq=False)
class Measure:
    """The base of the measures.

    Attributes:
        down: When the system is down: a label, an expression as text, or a built expression.
            The default is the label "down".
    """

    name: ClassVar[str]
    down: str | Expr | None = dataclasses.field(default=None, kw_only=True)

    def query(self, model: Model, down: Expr) -> Query:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class TimedMeasure(Measure):
    """A measure with a horizon, in the model's unit of time or as text such as "10 years"."""

    time: float | str

    def __post_init__(self) -> None:
        if isinstance(self.time, str) and re.search(r"\d\s*[^\W\d]", self.time):
            return  # it is read with the model, whose unit it needs
        if not (isinstance(self.time, numbers.Real) and 0 <= self.time <= sys.float_info.max):
            raise InvalidInputError(
                f"the time of {self.name} must be a finite number, 0 or more, not {self.time!r}"
            )
        check_not_tiny(self.time)


def check_not_tiny(time: float, place: Place | None = None) -> None:
    """Refuse a horizon so short that its inverse, or its product with a rate, is no double."""
    if 0 < time < _SHORTEST_TIME:
        cause = f"a time of {time:.3g} is too short: it must be 0, or {_SHORTEST_TIME:g} or more"
        raise InvalidInputError(cause, place)


def _while(model: Model, condition: Expr) -> Expr:
    return reward_rate(model, Reward(expr.as_number(condition)))


class Gamma(Measure):
    """The chance of going down before the first return to the start state."""

    name = "gamma"

    def query(self, model: Model, down: Expr) -> Query:
        return Query(ask=Ask.GAMMA, name=self.name, down=down, target=down)


class MTTF(Measure):
    """The mean time from the start state to the first failure of the system."""

    name = "mttf"

    def query(self, model: Model, down: Expr) -> Query:
        return Query(
            ask=Ask.TOTAL, name=self.name, down=down, target=down, reward=_while(model, expr.TRUE)
        )


class Unreliability(TimedMeasure):
    """The chance that the system has been down by `time`."""

    name = "unreliability"

    def query(self, model: Model, down: Expr) -> Query:
        return Query(ask=Ask.REACH, name=self.name, down=down, target=down, time=float(self.time))


class Unavailability(Measure):
    """The long-run fraction of time that the system is down."""

    name = "unavailability"

    def query(self, model: Model, down: Expr) -> Query:
        return Query(ask=Ask.LONG_RUN, name=self.name, down=down, reward=_while(model, down))


class Reliability(Unreliability):
    """The chance that the system has never been down by `time`."""

    name = "reliability"

    def query(self, model: Model, down: Expr) -> Query:
        return dataclasses.replace(Unreliability(self.time).query(model, down), success=self.name)


class Availability(Unavailability):
    """The long-run fraction of time that the system is up."""

    name = "availability"

    def query(self, model: Model, down: Expr) -> Query:
        return dataclasses.replace(Unavailability().query(model, down), success=self.name)


class IntervalUnavailability(TimedMeasure):
    """The expected fraction of [0, `time`] that the system is down."""

    name = "interval_unavailability"

    def query(self, model: Model, down: Expr) -> Query:
        time, reward = float(self.time), _while(model, down)
        if time == 0:
            return Query(ask=Ask.INSTANT, name=self.name, down=down, reward=reward, time=time)
        return Query(
            ask=Ask.CUMULATIVE, name=self.name, down=down, reward=reward, time=time, scale=1 / time
        )


class PointUnavailability(TimedMeasure):
    """The chance that the system is down at `time`."""

    name = "point_unavailability"

    def query(self, model: Model, down: Expr) -> Query:
        reward = _while(model, down)
        return Query(
            ask=Ask.INSTANT, name=self.name, down=down, reward=reward, time=float(self.time)
        )


class FailureFrequency(Measure):
    """The long-run number of times that the system goes down, per unit of time."""

    name = "failure_frequency"

    def query(self, model: Model, down: Expr) -> Query:
        after = Aftermath(down).of_each([event.updates for event in model.events])
        crossings = dict(enumerate(map(expr.as_number, after)))
        reward = expr.where(down, 0, reward_rate(model, Reward(impulses=crossings)))
        return Query(
            ask=Ask.LONG_RUN,
            name=self.name,
            down=down,
            reward=reward,
            frequency=True,
            impulses={k: expr.where(down, 0, pay) for k, pay in crossings.items()},
        )


class MeanDownTime(Measure):
    """The mean length of an outage in the long run: the unavailability over the frequency."""

    name = "mean_down_time"

    def query(self, model: Model, down: Expr) -> Query:
        above, below = (kind().query(model, down) for kind in (Unavailability, FailureFrequency))
        return dataclasses.replace(above, name=self.name, per=below)


class PFD(IntervalUnavailability):
    """The mean probability of failure on demand over [0, `time`]: PFDavg of IEC 61508."""

    name = "pfd"


class PFH(TimedMeasure):
    """The mean number of times that the system goes down in [0, `time`], per hour."""

    name = "pfh"

    def query(self, model: Model, down: Expr) -> Query:
        if self.time == 0:
            raise InvalidInputError("pfh is a mean over some time, so that must be above 0")
        return dataclasses.replace(
            FailureFrequency().query(model, down),
            ask=Ask.CUMULATIVE,
            name=self.name,
            time=float(self.time),
            scale=1 / (float(self.time) * _hours(model, self.name)),
            unit="failures an hour",
        )


class LOLE(Measure):
    """The loss of load expectation: the hours a year that the system is down, in the long run."""

    name = "lole"

    def query(self, model: Model, down: Expr) -> Query:
        reward, year = _while(model, down), model.hours_per_year
        return Query(
            ask=Ask.LONG_RUN, name=self.name, reward=reward, scale=year, unit="hours a year"
        )


class LOLF(Measure):
    """The loss of load frequency: the times a year that the system goes down, in the long run."""

    name = "lolf"

    def query(self, model: Model, down: Expr) -> Query:
        year, query = model.hours_per_year / _hours(model, self.name), FailureFrequency().query
        return dataclasses.replace(
            query(model, down), name=self.name, scale=year, unit="times a year"
        )


class EENS(Measure):
    """The expected energy not served in a year, in the unit of capacity times hours."""

    name = "eens"

    def query(self, model: Model, down: Expr) -> Query:
        reward = _named_reward(model, self, "unserved", "Give the system a table [load].")
        year, unit = model.hours_per_year, "capacity times hours a year"
        return Query(ask=Ask.LONG_RUN, name=self.name, reward=reward, scale=year, unit=unit)


class Cost(Measure):
    """The mean cost of a year, in the long run."""

    name = "cost"

    def query(self, model: Model, down: Expr) -> Query:
        reward = _named_reward(model, self, "cost", "Give the system [costs], or a repair_cost.")
        year = model.hours_per_year / _hours(model, self.name)
        return Query(
            ask=Ask.LONG_RUN, name=self.name, reward=reward, scale=year, unit="money a year"
        )


def _hours(model: Model, measure: str) -> float:
    if model.hours_per_unit is None:
        raise InvalidInputError(
            f"{measure} is by the hour or the year, and {model.name} states no unit of time",
            hint="Ask for failure_frequency or a property, which are in the model's own unit.",
        )
    return model.hours_per_unit


def _named_reward(model: Model, measure: Measure, name: str, hint: str) -> Expr:
    if measure.down is not None:
        raise InvalidInputError(f"{measure.name} goes by the model's own down, and takes no other")
    if name not in model.rewards:
        cause = f"{model.name} has no reward '{name}', which {measure.name} needs"
        raise InvalidInputError(cause, hint=hint)
    if any(model.events[k].clock for k in model.rewards[name].impulses):
        cause = f"{measure.name} cannot count what an event with a clock pays"
        raise InvalidInputError(cause, hint="Ask for the reward with a property.")
    return reward_rate(model, model.rewards[name])


@dataclasses.dataclass(frozen=True)
class Property:
    """A question in PRISM's property language, or the name of one that came with the model."""

    text: str


MEASURES: dict[str, type[Measure]] = {
    measure.name: measure
    for measure in (
        Gamma,
        MTTF,
        Unreliability,
        Unavailability,
        IntervalUnavailability,
        PointUnavailability,
        FailureFrequency,
        MeanDownTime,
        Availability,
        Reliability,
        PFD,
        PFH,
        LOLE,
        LOLF,
        EENS,
        Cost,
    )
}


def measure_named(text: str) -> type[Measure]:
    name = text.lower().replace("-", "_")
    if name not in MEASURES:
        hint = suggest(name, MEASURES) or f"Choose from {', '.join(MEASURES)}."
        raise InvalidInputError(f"there is no measure '{text}'", hint=hint)
    return MEASURES[name]
