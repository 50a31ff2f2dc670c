"""Basic events as independent parts, whose unavailability at each time is their expression."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

from jaxrare.formats.galileo.values import FRACTION
from jaxrare.formats.openpsa import laws
from jaxrare.formats.openpsa.document import Element
from jaxrare.formats.openpsa.expressions import Value, no_process
from jaxrare.formats.openpsa.laws import Curve
from jaxrare.formats.openpsa.numbers import Numbers
from jaxrare.model import expr
from jaxrare.model.expr import Expr, Like
from jaxrare.model.model import Clock, Event, Variable

# A test with instant repair comes this share of its first delay late. So a mission that ends on the
# date of a test ends before it, and its unavailability is not 0.
_LATE = 1e-9
_ROUNDING = 1e-12


class Parts:
    """Collects variables and events.

    Attributes:
        drawn: The variables that are 0 until they are drawn at the start.
        partial: The events that only some share of all missions can see.
    """

    def __init__(self, numbers: Numbers) -> None:
        self.numbers = numbers
        self.variables: dict[str, Variable] = {}
        self.events: list[Event] = []
        self.drawn: set[str] = set()
        self.partial: list[str] = []

    def declare(self, name: str, high: int, element: Element, *, start: int = 0) -> Expr:
        while name in self.variables:
            name += "_"
        self.variables[name] = Variable(name, 0, high, start, high == 1, element.place)
        return expr.var(name)

    def name_numbers(self, name: str, value: Value, element: Element) -> Value:
        """An event's expression, with a checked parameter for each of its numbers."""
        if isinstance(value, Expr):
            return self.numbers.argument(f"{name}.prob", value, FRACTION, element)
        if value.law == "decay":
            raise no_process(element)
        arguments = {
            key: self.numbers.argument(f"{name}.{key}", tree, laws.RANGES[key], element)
            for key, tree in value.arguments.items()
        }
        return dataclasses.replace(value, arguments=arguments)

    def failure(self, name: str, value: Value, element: Element) -> Expr:
        """Add a part that is failed with the chance `value`, and return where it is."""
        if isinstance(value, Expr):
            if value.op == "const" and value.value in (0, 1):
                return expr.const(value.value == 1)
            value = Curve("", {}, expr.ZERO, value)
        elif _is_zero(value.share):
            return self.failure(name, value.start, element)
        return _Part(self, name, element).build(value)

    def choice(self, name: str, chances: Sequence[Expr], element: Element) -> list[Expr]:
        """Draw at most one of several outcomes, and return the condition of each."""
        rest = 1 - expr.add(*chances)
        weights = [*chances, *[rest] * (self.numbers.value(rest) > _ROUNDING)]
        if len(weights) == len(chances):
            self.numbers.fixed(rest)
        state = self.declare(name, max(len(weights), 2), element)
        self.drawn.add(state.value)
        for number, weight in enumerate(weights, 1):
            updates = {state.value: expr.const(number)}
            self.events.append(
                Event(
                    f"{name} takes path {number}",
                    state == 0,
                    weight,
                    updates,
                    True,
                    place=element.place,
                )
            )
        return [state == number for number in range(1, len(chances) + 1)]

    def once_drawn(self, labels: Mapping[str, Expr]) -> dict[str, Expr]:
        """The labels, held false while an event that they negate has not yet been drawn.

        Otherwise an event would count as sound at time 0 before it proves failed, and a measure
        of first failure would see that.
        """
        negations, mixed = [], set()
        for node in expr.walk(labels.values()):
            if node.op in ("not", "lt") or (node.op == "ne" and node.args[0].value in self.drawn):
                negations.append(node)
                mixed.add(node)
            elif not mixed.isdisjoint(node.args):
                mixed.add(node)
        negated = sorted(expr.variables_of(*negations) & self.drawn)
        ready = ~expr.any_of(expr.var(name) == 0 for name in negated)
        return {name: tree & ready if tree in mixed else tree for name, tree in labels.items()}


def _is_zero(tree: Expr) -> bool:
    return tree.op == "const" and tree.value == 0


class _Part:
    """One basic event. Its variable numbers the named states that it needs."""

    def __init__(self, parts: Parts, name: str, element: Element) -> None:
        self._parts, self._numbers, self._name, self._element = parts, parts.numbers, name, element
        self._state = parts.declare(name, 1, element)
        self._states: dict[str, int] = {}
        self._down = ["failed"]
        self._first = "up"

    def build(self, curve: Curve) -> Expr:
        curve = self._simplest(curve)
        prone, failed = curve.share, curve.start
        if "gamma" in curve.arguments and curve.law == "GLM":
            failed, prone = (
                failed + prone * curve.arguments["gamma"],
                prone * (1 - curve.arguments["gamma"]),
            )
        if "pi" in curve.arguments and self._numbers.is_zero(curve.arguments["theta"]):
            self._first = "entering a test"
        if prone.op != "const" or prone.value != 1:
            self._draw(curve, prone, failed)
        self._number(self._first)
        match curve.law:
            case "exponential" | "GLM":
                self._move("fails", "up", "failed", curve.arguments["lambda"])
                self._move("is repaired", "failed", "up", curve.arguments.get("mu", expr.ZERO))
            case "linear":
                self._linear(curve)
            case "Weibull":
                self._weibull(curve.arguments)
            case "periodic-test":
                (self._long_tests if "pi" in curve.arguments else self._tests)(curve.arguments)
        down = [self._number(state) for state in self._down]
        name, high = self._state.value, len(self._states) - 1
        self._parts.variables[name] = Variable(name, 0, high, 0, high == 1, self._element.place)
        return self._state != 0 if high == 1 else expr.any_of(self._state == k for k in down)

    def _simplest(self, curve: Curve) -> Curve:
        value, arguments = self._numbers.value, curve.arguments
        if curve.law == "linear":
            curve = dataclasses.replace(curve, share=1 - curve.start)
        start, share = value(curve.start), value(curve.share)
        if not (start >= 0 and share >= 0 and start + share <= 1 + _ROUNDING):
            raise no_process(self._element)
        if curve.law in ("GLM", "periodic-test") and self._numbers.fixed(curve.start):
            raise no_process(self._element)
        if curve.law == "GLM" and curve.share is not expr.ONE and value(arguments["mu"]) > 0:
            # A share of a repairable part's unavailability is that of a part which fails less.
            rate = arguments["lambda"] * curve.share
            repair = arguments["mu"] + arguments["lambda"] * (1 - curve.share)
            return Curve(
                "GLM", {"gamma": arguments["gamma"] * curve.share, "lambda": rate, "mu": repair}
            )
        if curve.law and start + share < 1 - _ROUNDING:
            self._parts.partial.append(self._name)
        return curve

    def _number(self, state: str) -> int:
        return self._states.setdefault(state, len(self._states))

    def _in(self, state: str) -> Expr:
        return self._state == self._number(state)

    def _add(
        self, verb: str, guard: Expr, rate: Expr, updates: Mapping[str, Like], **how: object
    ) -> None:
        if not _is_zero(rate):
            new = {name: expr.const(value) for name, value in updates.items()}
            name, place = f"{self._name} {verb}", self._element.place
            self._parts.events.append(Event(name, guard, rate, new, place=place, **how))  # type: ignore[arg-type]

    def _move(self, verb: str, old: str, new: str, rate: Expr, immediate: bool = False) -> None:
        if not _is_zero(rate):
            guard, updates = self._in(old), {self._state.value: self._number(new)}
            self._add(verb, guard, rate, updates, immediate=immediate, failure="failed" in new)

    def _after(
        self, verb: str, guard: Expr, updates: Mapping[str, Like], law: str, **arguments: Expr
    ) -> None:
        clock = Clock(law, arguments, guard)
        self._add(verb, guard, expr.ONE, updates, clock=clock, failure=verb == "fails")

    def _draw(self, curve: Curve, prone: Expr, failed: Expr) -> None:
        self._parts.drawn.add(self._state.value)
        self._number("not drawn")
        self._number(self._first)
        self._move("starts failed", "not drawn", "failed", failed, True)
        if not curve.law:
            self._move("starts sound", "not drawn", "up", 1 - failed, True)
            return
        self._move("starts sound", "not drawn", self._first, prone, True)
        if curve.law != "linear":
            immune = expr.apply("max", 1 - curve.share - curve.start, 0.0)
            self._move("proves immune", "not drawn", "immune", immune, True)

    def _fails_after(self, guard: Expr, law: str, **arguments: Expr) -> None:
        guard &= self._in("up")
        self._after("fails", guard, {self._state.value: self._number("failed")}, law, **arguments)

    def _linear(self, curve: Curve) -> None:
        if not (
            self._numbers.is_zero(rate := curve.arguments["lambda"])
            or self._numbers.is_zero(curve.share)
        ):
            self._fails_after(expr.TRUE, "uniform", low=expr.const(0.0), high=curve.share / rate)

    def _weibull(self, given: Mapping[str, Expr]) -> None:
        ageing = expr.TRUE
        if not self._numbers.is_zero(given["shift"]):
            begun = self._parts.declare(f"{self._name}.begun", 1, self._element)
            self._after(
                "begins to age", begun == 0, {begun.value: 1}, "fixed", delay=given["shift"]
            )
            ageing = begun != 0
        self._fails_after(ageing, "weibull", shape=given["shape"], scale=given["scale"])

    def _turned(self, turns: Mapping[str, str]) -> dict[str, Like]:
        """The update that takes each of some states to another, and leaves the rest."""
        new = self._state
        for old, state in turns.items():
            new = expr.where(self._in(old), self._number(state), new)
        return {self._state.value: new}

    def _tests(self, given: Mapping[str, Expr]) -> None:
        """Tests that take no time, and find every failure."""
        self._move("fails", "up", "failed", given["lambda"])
        first = given["tau"] if self._numbers.is_zero(given["theta"]) else given["theta"]
        if "mu" in given:
            self._down.append("in repair")
            self._move("is repaired", "in repair", "up", given["mu"])
        else:
            first *= 1 + _LATE
        test = self._turned({"failed": "in repair" if "mu" in given else "up"})
        begun = self._parts.declare(f"{self._name}.begun", 1, self._element)
        self._after(
            "has its first test", begun == 0, {**test, begun.value: 1}, "fixed", delay=first
        )
        self._after("is tested", begun != 0, test, "fixed", delay=given["tau"])

    def _long_tests(self, given: Mapping[str, Expr]) -> None:
        """The full form: a test lasts, may do harm, and may miss a failure."""
        between = given["tau"] - given["pi"]
        self._down += ["in repair", "failed in a test", "leaving a test"]
        if not self._numbers.fixed(given["x"]):
            self._down += ["in a test", "entering a test"]
        self._move("fails", "up", "failed", given["lambda"])
        self._move("fails in a test", "in a test", "failed in a test", given["lambda_test"])
        self._move("is repaired", "in repair", "up", given["mu"] * (1 - given["omega"]))
        self._move("restarts badly", "in repair", "failed", given["mu"] * given["omega"])
        self._move("is harmed", "entering a test", "failed in a test", given["gamma"], True)
        self._move("is not harmed", "entering a test", "in a test", 1 - given["gamma"], True)
        self._move("is found failed", "leaving a test", "in repair", given["sigma"], True)
        self._move("is not found failed", "leaving a test", "failed", 1 - given["sigma"], True)
        at_once = self._first != "up"
        phase = self._parts.declare(f"{self._name}.phase", 2, self._element, start=int(at_once))
        begin = {
            **self._turned({"up": "entering a test", "failed": "failed in a test"}),
            phase.value: 1,
        }
        end = {
            **self._turned({"in a test": "up", "failed in a test": "leaving a test"}),
            phase.value: 2,
        }
        if not at_once:
            self._after("begins its first test", phase == 0, begin, "fixed", delay=given["theta"])
        self._after("ends a test", phase == 1, end, "fixed", delay=given["pi"])
        self._after("begins a test", phase == 2, begin, "fixed", delay=between)
