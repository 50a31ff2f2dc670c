"""The expressions of an Open-PSA model, as numbers over parameters or as curves in time."""

from __future__ import annotations

import dataclasses
import itertools
import math
import operator
import re
import statistics
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.formats.galileo.values import (
    ANY,
    FRACTION,
    NOT_NEGATIVE,
    NUMBER,
    POSITIVE,
    Range,
    literal,
)
from jaxrare.formats.openpsa import laws
from jaxrare.formats.openpsa.definitions import Definition, Definitions, descendants, in_order
from jaxrare.formats.openpsa.document import Element
from jaxrare.formats.openpsa.laws import Curve
from jaxrare.formats.openpsa.numbers import MISSION_TIME, Numbers
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.uncertain import Uncertain

Value = Expr | Curve

# Each with its number of operands, or None for one or more.
_SMOOTH: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    "neg": (1, operator.neg),
    "add": (None, expr.add),
    "sub": (None, lambda first, *rest: first - expr.add(*rest)),
    "mul": (None, expr.multiply),
    "div": (None, lambda first, *rest: first / expr.multiply(*rest)),
    "mean": (None, lambda *parts: expr.add(*parts) / len(parts)),
    "min": (None, lambda *parts: expr.apply("min", *parts)),
    "max": (None, lambda *parts: expr.apply("max", *parts)),
    "abs": (1, lambda x: expr.apply("abs", x)),
    "exp": (1, lambda x: expr.apply("exp", x)),
    "log": (1, lambda x: expr.apply("log", x)),
    "log10": (1, lambda x: expr.apply("log", x) / math.log(10)),
    "sqrt": (1, lambda x: x**0.5),
    "pow": (2, operator.pow),
}
_OF_ONE = ("acos", "asin", "atan", "cos", "cosh", "sin", "sinh", "tan", "tanh", "ceil", "floor")
_COMPARISONS = {"eq": "eq", "df": "ne", "lt": "lt", "gt": "gt", "leq": "le", "geq": "ge"}
_NUMERIC: dict[str, tuple[int | None, Callable[..., float]]] = {
    **{name: (1, getattr(math, name)) for name in _OF_ONE},
    **{name: (2, getattr(operator, own)) for name, own in _COMPARISONS.items()},
    "pi": (0, lambda: math.pi),
    "mod": (2, math.fmod),
    "not": (1, operator.not_),
    "and": (None, lambda *parts: all(parts)),
    "or": (None, lambda *parts: any(parts)),
}


def _by_error_factor(mean: float, factor: float, level: float) -> tuple[Uncertain, float]:
    if not (0.5 < level < 1 and factor >= 1):
        raise ValueError("its error factor must be 1 or more, at a level between 0.5 and 1")
    sigma = math.log(factor) / statistics.NormalDist().inv_cdf(level)
    return Uncertain("lognormal", (-(sigma**2) / 2, sigma), scale=mean), mean


# By tag and number of arguments: the range of each, and from them the law and its mean.
_DEVIATES: dict[
    tuple[str, int], tuple[tuple[Range, ...], Callable[..., tuple[Uncertain, float]]]
] = {
    ("uniform-deviate", 2): ((ANY, ANY), lambda a, b: (Uncertain("uniform", (a, b)), (a + b) / 2)),
    ("normal-deviate", 2): ((ANY, NOT_NEGATIVE), lambda m, s: (Uncertain("normal", (m, s)), m)),
    ("lognormal-deviate", 3): ((POSITIVE, POSITIVE, FRACTION), _by_error_factor),
    ("lognormal-deviate", 2): (
        (ANY, NOT_NEGATIVE),
        lambda mu, sigma: (Uncertain("lognormal", (mu, sigma)), math.exp(mu + sigma * sigma / 2)),
    ),
    ("gamma-deviate", 2): ((POSITIVE, POSITIVE), lambda k, s: (Uncertain("gamma", (k, s)), k * s)),
    ("beta-deviate", 2): (
        (POSITIVE, POSITIVE),
        lambda a, b: (Uncertain("beta", (a, b)), a / (a + b)),
    ),
}
_DEVIATE_TAGS = {tag for tag, _ in _DEVIATES}
_OTHERS = ("float", "int", "bool", "parameter", "system-mission-time", "ite", "switch", "histogram")
_TIME_UNITS = ("hours", "hours-1", "years", "years-1", "fit")


class Progress(NamedTuple):
    """A walk's initiating event, and the state of each functional event that it has passed."""

    initiator: str
    states: Mapping[str, str]


class Expressions:
    """Evaluates expressions. A deviate is a parameter, which stands at its mean.

    Attributes:
        parameters: The value of each parameter that has been read.
    """

    def __init__(self, definitions: Definitions, numbers: Numbers) -> None:
        self._definitions, self.numbers = definitions, numbers
        self.parameters: dict[Definition, Value] = {}

    def value(self, element: Element, progress: Progress | None = None) -> Value:
        tag = element.tag
        if tag in ("float", "int", "bool"):
            return _constant(element)
        if tag == "parameter":
            return self.parameter(self._reference(element))
        if tag == "system-mission-time":
            time = self.numbers.given(MISSION_TIME)
            return Curve("linear", {"lambda": expr.const(1.0)}) if time is None else time
        if tag in ("ite", "switch"):
            return self.value(self._chosen(element, progress), progress)
        if tag in ("test-initiating-event", "test-functional-event"):
            return self._test(element, progress)
        if tag in laws.FORMS:
            return self._law(element, progress)
        if tag in _DEVIATE_TAGS or tag == "histogram":
            return (self._histogram if tag == "histogram" else self._deviate)(element, progress)
        if tag in _SMOOTH or tag in _NUMERIC:
            return self._operation(element, progress)
        if tag == "extern-function":
            raise element.unsupported()
        known = [*_SMOOTH, *_NUMERIC, *laws.FORMS, *_DEVIATE_TAGS, *_OTHERS]
        raise element.misplaced("an expression", known)

    def number(self, element: Element, progress: Progress | None = None) -> Expr:
        """The value of an expression that must not change with time."""
        if isinstance(value := self.value(element, progress), Curve):
            raise no_process(element)
        return value

    def holds(self, element: Element, progress: Progress | None) -> bool:
        return bool(self.numbers.fixed(self.number(element, progress)))

    def parameter(self, wanted: Definition) -> Value:
        for parameter in in_order([wanted], self._needs, self.parameters):
            given = self.numbers.given(parameter.name)
            value = self.value(parameter.element.only) if given is None else given
            if isinstance(value, Expr):
                self.numbers.check(f"'{parameter.name}'", value, ANY, parameter.element)
                value = self.numbers.named(parameter.name, value)
            self.parameters[parameter] = value
        return self.parameters[wanted]

    def _needs(self, parameter: Definition) -> Iterator[Definition]:
        inner = () if parameter.name in self.numbers.constants else descendants(parameter.element)
        return (self._definitions.find(part) for part in inner if part.tag == "parameter")

    def _reference(self, element: Element) -> Definition:
        parameter = self._definitions.find(element)
        units = {part.attributes.get("unit") for part in (element, parameter.element)} - {None}
        if len(units) > 1:
            raise InvalidInputError(
                f"'{parameter.name}' is defined in {parameter.element['unit']}, "
                f"and read in {element['unit']}",
                element.place,
            )
        return parameter

    def _unit(self, element: Element) -> str:
        """The unit of time that an argument states, directly or through parameters."""
        while element.tag == "parameter" and "unit" not in element.attributes:
            parameter = self._definitions.find(element)
            if "unit" in parameter.element.attributes or parameter.name in self.numbers.constants:
                element = parameter.element
                break
            element = parameter.element.only
        unit = element.attributes.get("unit", "")
        return unit.removesuffix("-1") if unit in _TIME_UNITS else ""

    def _chosen(self, element: Element, progress: Progress | None) -> Element:
        if element.tag == "ite":
            condition, then, otherwise = element.operands(3, 3)
            return then if self.holds(condition, progress) else otherwise
        *cases, otherwise = element.operands(1)
        for case in cases:
            if case.tag != "case":
                raise case.misplaced("<case>", ["case"])
            if self.holds(case.operands(2, 2)[0], progress):
                return case.children[1]
        return otherwise

    def _test(self, element: Element, progress: Progress | None) -> Expr:
        if progress is None:
            raise UnsupportedError(
                f"<{element.tag}> is supported only in an event tree's instructions", element.place
            )
        if element.tag == "test-initiating-event":
            initiator = self._definitions.find(element, "initiating-event")
            return expr.const(float(initiator.name == progress.initiator))
        return expr.const(float(progress.states.get(element["name"]) == element["state"]))

    def _operation(self, element: Element, progress: Progress | None) -> Value:
        count = (_SMOOTH.get(element.tag) or _NUMERIC[element.tag])[0]
        operands = element.operands(1 if count is None else count, count)
        values = [self.value(operand, progress) for operand in operands]
        plain = [value for value in values if isinstance(value, Expr)]
        if len(plain) < len(values):
            return self._of_curve(element, values, plain)
        if element.tag in _SMOOTH:
            return _SMOOTH[element.tag][1](*plain)
        try:
            return expr.const(float(_NUMERIC[element.tag][1](*map(self.numbers.fixed, plain))))
        except (ValueError, OverflowError):
            raise InvalidInputError(f"<{element.tag}> has no value here", element.place) from None

    def _of_curve(self, element: Element, values: list[Value], plain: list[Expr]) -> Curve:
        """An operation on one curve, where that gives another."""
        tag, (curve, *others) = element.tag, (v for v in values if isinstance(v, Curve))
        if others:
            raise no_process(element)
        first = values[0] is curve
        if tag in ("mul", "neg"):
            return curve.times(expr.multiply(-1.0 if tag == "neg" else 1.0, *plain))
        if tag == "div" and first:
            return curve.times(1 / expr.multiply(*plain))
        if tag == "exp" and curve.law == "linear":
            rate = {"lambda": -curve.arguments["lambda"]}
            return Curve("decay", rate, expr.apply("exp", curve.start))
        if tag not in ("add", "sub"):
            raise no_process(element)
        if tag == "sub" and first:
            plain = [-part for part in plain]
        elif tag == "sub":
            curve, plain = curve.times(expr.const(-1.0)), [plain[0], *(-part for part in plain[1:])]
        start = expr.add(curve.start, *plain)
        if curve.law == "decay" and self.numbers.value(curve.share) < 0:
            return Curve("exponential", curve.arguments, -curve.share, start + curve.share)
        return dataclasses.replace(curve, start=start)

    def _law(self, element: Element, progress: Progress | None) -> Value:
        forms = {len(form) + 1: form for form in laws.FORMS[element.tag]}
        if len(element.children) not in forms:
            raise InvalidInputError(
                f"<{element.tag}> has {len(element.children)} arguments",
                element.place,
                f"Give {'; or '.join(', '.join([*form, 'time']) for form in forms.values())}.",
            )
        *operands, last = element.children
        written = dict(zip(forms[len(element.children)], operands, strict=True))
        arguments = {key: self.number(operand, progress) for key, operand in written.items()}
        time = self.value(last, progress)
        for key, operand in written.items():
            self.numbers.check(
                f"{key} of <{element.tag}>", arguments[key], laws.RANGES[key], operand
            )
            if (unit := self._unit(operand)) not in ("", base := self._unit(last) or "hours"):
                raise InvalidInputError(
                    f"{key} of <{element.tag}> is stated in {unit}, and its time in {base}",
                    operand.place,
                    "Open-PSA converts no units. Convert it with <mul> or <div>.",
                )
        if "pi" in arguments:
            between = arguments["tau"] - arguments["pi"]
            self.numbers.check("the time between tests, tau - pi,", between, POSITIVE, element)
        if isinstance(time, Expr):
            self.numbers.check(f"the time of <{element.tag}>", time, NOT_NEGATIVE, last)
            return laws.chance_at(element.tag, arguments, time, self.numbers)
        pace = time.arguments.get("lambda", expr.ZERO)
        if time.law != "linear" or self.numbers.fixed(time.start) or self.numbers.value(pace) <= 0:
            raise no_process(last)
        if pace is not expr.const(1.0):
            arguments |= {key: arguments[key] * pace for key in laws.RATES if key in arguments}
            arguments |= {key: arguments[key] / pace for key in laws.TIMES if key in arguments}
        return Curve(element.tag, arguments)

    def _deviate(self, element: Element, progress: Progress | None) -> Expr:
        operands = element.operands(2, 3 if element.tag == "lognormal-deviate" else 2)
        ranges, make = _DEVIATES[element.tag, len(operands)]
        arguments = [self.number(operand, progress) for operand in operands]
        for operand, argument, allowed in zip(operands, arguments, ranges, strict=True):
            self.numbers.check(f"this argument of <{element.tag}>", argument, allowed, operand)
        try:
            return self.numbers.deviate(*make(*map(self.numbers.fixed, arguments)), element)
        except (OverflowError, ValueError) as error:
            cause = "its mean is too large" if isinstance(error, OverflowError) else error
            raise InvalidInputError(f"<{element.tag}>: {cause}", element.place) from None

    def _histogram(self, element: Element, progress: Progress | None) -> Expr:
        first, *bins = element.operands(2)
        bounds, values = [self.number(first, progress)], []
        for part in bins:
            if part.tag != "bin":
                raise part.misplaced("<bin>", ["bin"])
            bound, value = (self.number(operand, progress) for operand in part.operands(2, 2))
            self.numbers.check("the width of this bin", bound - bounds[-1], POSITIVE, part)
            bounds.append(bound)
            values.append(value)
        edges, sizes = ([*map(self.numbers.fixed, trees)] for trees in (bounds, values))
        widths = [high - low for low, high in itertools.pairwise(edges)]
        mean = sum(map(operator.mul, widths, sizes)) / (edges[-1] - edges[0])
        ordered, weights = zip(*sorted(zip(sizes, widths, strict=True)), strict=True)
        return self.numbers.deviate(Uncertain("discrete", ordered + weights), mean, element)


def no_process(element: Element) -> UnsupportedError:
    """The refusal of a function of the mission time that describes no failure process."""
    return UnsupportedError(
        f"<{element.tag}> depends on the mission time in a way that is no law of failure",
        element.place,
        f"Give --const {MISSION_TIME}=HOURS, which makes every chance a fixed one.",
    )


def _constant(element: Element) -> Expr:
    element.operands(0, 0)
    if element.tag == "bool":
        return expr.const(float(element.truth()))
    text = element["value"]
    if not re.fullmatch(rf"[-+]?{NUMBER}", text):
        comma = "Write decimals with a point, and no separator of thousands." * ("," in text)
        raise InvalidInputError(f"'{text}' is not a number", element.place, comma)
    return literal(text, element.place)
