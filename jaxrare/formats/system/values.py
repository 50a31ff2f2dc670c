"""Quantities: units, arithmetic over the file's parameters, and the model's named parameters."""

from __future__ import annotations

import contextlib
import dataclasses
import graphlib
import math
import operator
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrare.errors import InvalidInputError, JaxrareError, TooLargeError, suggest
from jaxrare.formats.system import language, uncertain
from jaxrare.formats.system.document import (
    LONGEST_QUANTITY,
    MAX_COUNT,
    MAX_NESTING,
    Document,
    Key,
    dotted,
)
from jaxrare.formats.system.fields import quantity
from jaxrare.formats.system.language import UNITS, Node
from jaxrare.model import expr, laws
from jaxrare.model.expr import Expr
from jaxrare.model.model import Clock
from jaxrare.model.uncertain import Uncertain

RATE, PLAIN, TIME = -1, 0, 1
_DIMENSIONS = {RATE: "a rate", PLAIN: "a plain number", TIME: "a time"}
_LAW_POWERS = dict.fromkeys(("mean", "delay", "low", "high", "scale"), TIME) | {"rate": RATE}
_ARITHMETIC = {"add": operator.add, "mul": operator.mul, "div": operator.truediv}
_MOST_TERMS = 1000
_NEGLIGIBLE = 3.1  # the normal score past which a law of a fraction may be cut off at 1
_LARGEST_AFR = 0.1  # data sheets give 0.44 for 0.44%, so a larger plain number could be either
_LOST_SUPERSCRIPT = re.compile(r"(?<![\w.^])10[-−]\s?([0-9]{1,2})(?![\d.eE])")


class Value(NamedTuple):
    """A quantity in the system's unit of time.

    Attributes:
        tree: As an expression over parameters.
        number: At the parameters' present values.
        power: The power of time in its unit; None if it was written with no unit.
        law: If it is uncertain, and not yet a parameter. `number` is then at the mean.
    """

    tree: Expr
    number: float
    power: int | None = None
    law: Uncertain | None = None

    def combine(self, op: str, other: Value, power: int | None) -> Value:
        if op in _ARITHMETIC and self.tree.op == other.tree.op == "const" and other.number:
            law = None
            if self.law:  # it is only ever put in another unit, or inverted
                law = dataclasses.replace(
                    self.law, scale=_ARITHMETIC[op](self.law.scale, other.number)
                )
            elif other.law:
                law = dataclasses.replace(other.law, scale=self.number / other.law.scale, power=-1)
            return literal(_ARITHMETIC[op](self.number, other.number), power)._replace(law=law)
        tree = expr.apply(op, self.tree, other.tree)
        if len(tree.args) > _MOST_TERMS:
            raise TooLargeError(f"the quantity has more than {_MOST_TERMS:,} terms")
        return Value(tree, float(expr.apply(op, self.number, other.number).value), power)


def literal(number: float, power: int | None = None) -> Value:
    return Value(expr.const(number), float(number), power)


class Values:
    """Evaluates a document's quantities, and collects the parameters that they make.

    Attributes:
        parameters: The value of each real parameter.
        uncertain: The law of each that is known only roughly.
        sizing: The file's parameters that decide structure, such as a count.
    """

    def __init__(
        self,
        document: Document,
        declared: Mapping[str, Any],
        time_unit: str,
        frozen: frozenset[str] = frozenset(),
    ) -> None:
        """The parameters in `frozen` become plain numbers."""
        self.document = document
        self.hours, power = UNITS.get(time_unit.lower(), (1.0, PLAIN))
        if power != TIME:
            hint = "Choose seconds, minutes, hours, days, weeks, months or years."
            raise document.error(("time_unit",), f"'{time_unit}' is no unit of time", hint)
        self.parameters: dict[str, float] = {}
        self.uncertain: dict[str, Uncertain] = {}
        self.sizing: set[str] = set()
        self.named: dict[str, Value] = {}
        self.mentioned: set[str] = set()
        self._declared = declared
        self._owners: dict[str, Key] = {}
        for name in self._in_order():
            value = self.read(("parameters", name), declared[name])
            if value.tree.op == "const" and name not in frozen:
                value = value._replace(tree=self.name(("parameters", name), value), law=None)
            self.named[name] = value

    def _in_order(self) -> list[str]:
        reads = {}
        for name, written in self._declared.items():
            if name.lower() in (*language.RESERVED, *language.KEYWORDS):
                cause = "this is a unit or a keyword, so it cannot name a parameter"
                raise self.document.error(("parameters", name), cause)
            with self.at(("parameters", name)):
                parts = written.values() if isinstance(written, dict) else [written]
                names = [other for part in parts for other in language.names_in(_parsed(part))]
            reads[name] = [other for other in names if other in self._declared]
        try:
            order = list(graphlib.TopologicalSorter(reads).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            cause = f"defined by itself, through {' -> '.join(cycle[:10])}"
            raise self.document.error(("parameters", cycle[0]), cause) from None
        depths: dict[str, int] = {}
        for name in order:
            depths[name] = 1 + max((depths[other] for other in reads[name]), default=0)
            if depths[name] > MAX_NESTING:
                place = self.document.place(("parameters", name))
                raise TooLargeError(f"parameters nest more than {MAX_NESTING} deep", place)
        return order

    @contextlib.contextmanager
    def at(self, key: Key) -> Iterator[None]:
        """Give the key's name and place to errors that have no place yet."""
        try:
            yield
        except JaxrareError as error:
            if error.place:
                raise
            place = self.document.place(key)
            raise type(error)(f"{dotted(key)}: {error.cause}", place, error.hint) from None

    def read(self, key: Key, written: Any, power: int | None = None) -> Value:
        """A finite quantity. If it has a unit, that must be of the dimension `power`."""
        if type(written) is float and math.isfinite(written):
            return literal(written)
        lost = isinstance(written, str) and power != PLAIN and _LOST_SUPERSCRIPT.search(written)
        if lost:
            cause = f"'{lost[0]}' could be a power that lost its superscript"
            raise self.document.error(key, cause, f"Write 10^-{lost[1]}, or 10 - {lost[1]}.")
        with self.at(key):
            if isinstance(written, dict):
                value = self._uncertain(key, written)
            else:
                spelling = str(key[-1]) if key[0] != "parameters" else ""
                value = self._evaluate(_parsed(written), spelling)
        if not math.isfinite(value.number):
            raise self.document.error(key, "the value is not a finite number")
        self._check_power(key, value, power)
        return value

    def _uncertain(self, key: Key, table: dict[str, Any]) -> Value:
        def read(name: str, power: int | None) -> tuple[float, int | None]:
            if isinstance(table[name], dict):
                raise InvalidInputError(f"{name} must be a number")
            inner = key if name in uncertain.SIZES else (*key, name)
            value = self.read(inner, table[name], power)
            return self.fixed(value), value.power

        try:
            uncertain.table_in(table)
        except ValueError as error:
            raise InvalidInputError(str(error)) from None
        law, mean, power = uncertain.law_of(table, read, str(key[-1]))
        shared = dotted(self.document.sources.get(key, ()))
        return literal(mean, power)._replace(law=dataclasses.replace(law, name=shared))

    def certain(self, key: Key, value: Value) -> Value:
        """The value, which is refused if it is uncertain or reads one that is."""
        if value.law or not self.uncertain.keys().isdisjoint(expr.parameters_of(value.tree)):
            cause = "this cannot be uncertain: it sets a size, a condition, a share or another law"
            raise self.document.error(key, cause)
        return value

    def _check_power(self, key: Key, value: Value, power: int | None) -> None:
        if power is not None and value.power not in (None, power):
            given = _DIMENSIONS.get(value.power or PLAIN, "of another dimension")
            hint = 'Write a time as "5 years", and a rate as "2 per year" or "1/(5 years)".'
            raise self.document.error(key, f"expected {_DIMENSIONS[power]}, not {given}", hint)

    def unit(self, name: str) -> Value:
        size, power = UNITS[name]
        return literal(size / self.hours ** (power or 0), power)

    def name(self, key: Key, value: Value) -> Expr:
        """The value as the parameter that `key` names, unless it follows other parameters."""
        if not math.isfinite(value.number):
            raise self.document.error(key, "the value is not a finite number")
        if value.tree.op != "const":
            return value.tree
        name = dotted(key)
        if self._owners.setdefault(name, key) != key:
            raise self.document.error(key, "two quantities have this name", "Rename a part.")
        self.parameters[name] = value.number
        if law := value.law:
            self.uncertain[name] = dataclasses.replace(law, name=law.name or name)
        return expr.param(name)

    def fixed(self, value: Value) -> float:
        """The value, for a use that cannot follow a change of parameters."""
        self.sizing |= expr.parameters_of(value.tree)
        for name in sorted(self.sizing & self.uncertain.keys()):
            self.certain(self._owners[name], value)
        return value.number

    def integer(self, key: Key, written: Any, low: int = 1, high: int = MAX_COUNT) -> int:
        plain = type(written) in (int, float) and low <= written <= high
        number = (
            float(written)
            if plain
            else self.fixed(self.certain(key, self.read(key, written, PLAIN)))
        )
        if not (number.is_integer() and low <= number <= high):
            cause = f"expected a whole number from {low} to {high:,}, not {number:.12g}"
            raise self.document.error(key, cause)
        return int(number)

    def varies(self, key: Key, written: Any) -> bool:
        """Whether a valid quantity is a constant of the user's, or reads a parameter."""
        names = language.names_in(_parsed(written))
        return key in self.document.overridden or any(name in self.named for name in names)

    def fraction(self, key: Key, written: Any) -> Value:
        value = self.read(key, written, PLAIN)
        if not 0 <= value.number <= 1:
            raise self.document.error(key, f"expected a number from 0 to 1, not {value.number:g}")
        tree = self.name(key, value)
        if tree.op == "param" and (law := self.uncertain.get(tree.value)):
            if dataclasses.replace(law, bounds=(0, 2)).at(np.array(_NEGLIGIBLE)) > 1:
                cause, hint = (
                    "this law is too often above 1",
                    "Give alpha and beta, or low and high.",
                )
                raise self.document.error(key, cause, hint)
            self.uncertain[tree.value] = dataclasses.replace(law, bounds=(0.0, 1.0))
        return value._replace(tree=tree, law=None)

    def rate(self, key: Key, written: Any) -> Value:
        """A rate, from whichever spelling the last step of `key` names."""
        spelling = str(key[-1])
        counted = isinstance(written, dict) and "exposure" in written  # a rate, whatever its key
        if not counted and (
            spelling in ("mttf", "mttr") or spelling.endswith(("_time", "_interval"))
        ):
            time = self.read(key, written, TIME)
            if time.number <= 0:
                raise self.document.error(key, f"a mean time must be above 0, not {time.number:g}")
            return literal(1.0).combine("div", time, RATE)
        value = self.read(key, written)
        if spelling == "afr" and value.power is None and value.number > _LARGEST_AFR:
            cause = f"an AFR of {value.number:g} could be a percentage or a rate"
            hint = f'Write "{value.number:g}%", or "{value.number:g} per year".'
            raise self.document.error(key, cause, hint)
        if value.power is None or (spelling == "afr" and value.power == PLAIN):
            value = self._in_unit_of(spelling, value, RATE)
        else:
            self._check_power(key, value, RATE)
        if value.number < 0:
            raise self.document.error(key, "a rate cannot be negative")
        return value

    def clock(self, key: Key, law: laws.Law) -> Clock:
        """A law's clock, with its arguments as parameters. The caller decides where it is kept."""
        plain = laws.plain_arguments(law.name, list(law.given))
        given: dict[str, Expr | float] = {}
        for name, written in law.given.items():
            inner = (*key, name)
            value = self.read(inner, written, _LAW_POWERS.get(name.rstrip("0123456789"), PLAIN))
            if name in plain or (law.name == "hyperexponential" and name.startswith("p")):
                self.certain(inner, value)
            given[name] = self.fixed(value) if name in plain else self.name(inner, value)
        place = self.document.place(key)
        return laws.Law(law.name, given).clock(expr.TRUE, self.parameters, dotted(key), place)

    def _in_unit_of(self, spelling: str, value: Value, power: int) -> Value:
        """A number without a unit, in the unit that its key implies."""
        if spelling == "afr" and power == RATE:
            return value.combine("div", self.unit("year"), RATE)
        if spelling == "fit" and power == RATE:
            return value.combine("mul", self.unit("fit"), RATE)
        return value._replace(power=power)

    def _terms(self, node: Node, terms: list[Value], spelling: str) -> list[Value]:
        """The terms of a sum in one dimension. A unit binds to its own term only."""
        powers = {term.power for term in terms} - {None}
        if not powers:
            return terms
        power, made = min(filter(None, powers), default=PLAIN), []
        largest = max(abs(term.number) for term in terms if term.power is not None)
        for arg, term in zip(node.args, terms, strict=True):
            doubtful = len(powers) > 1
            if term.power is None:
                term = self._in_unit_of(spelling, term, power)
                # "1 + 2 days" could be three days, and so could a sum of wildly unlike terms.
                doubtful = not language.names_in(arg) or abs(term.number) > 1e7 * largest > 0
                doubtful &= power != PLAIN
            if doubtful:
                raise InvalidInputError(
                    "the terms of a sum need the same kind of unit, or none",
                    hint='Give each its unit, as in "1 h + 2 days", or write "(1 + 2) days".',
                )
            made.append(term)
        return made

    def _evaluate(self, node: Node, spelling: str = "") -> Value:
        if node.op == "number":
            return literal(node.value)
        if node.op == "unit":
            return self.unit(node.value)
        if node.op == "name":
            return self.look_up(node.value)
        if node.op not in ("sum", "product", "power"):
            raise InvalidInputError("a quantity has only numbers, parameters, units and + - * / ^")
        args = [self._evaluate(arg, spelling) for arg in node.args]
        if node.op == "power":
            base, exponent = args
            if exponent.power or (base.power and not self.fixed(exponent).is_integer()):
                raise InvalidInputError("an exponent is a plain number, and a unit's is whole")
            return base.combine("pow", exponent, base.power and base.power * int(exponent.number))
        if node.op == "sum":
            args = self._terms(node, args, spelling)
            total, *rest = (
                arg.combine("mul", literal(-1.0), arg.power) if sign == "-" else arg
                for sign, arg in zip(node.value, args, strict=True)
            )
            for term in rest:
                total = total.combine("add", term, term.power)
            return total
        total = args[0]
        for sign, factor in zip(node.value[1:], args[1:], strict=True):
            power = total.power
            if factor.power is not None:
                power = (power or 0) + (factor.power if sign == "*" else -factor.power)
            total = total.combine("mul" if sign == "*" else "div", factor, power)
        return total

    def look_up(self, name: str) -> Value:
        """A parameter of the file, or a unit."""
        if name in self.named:
            self.mentioned.add(name)
            return self.named[name]
        if name.lower() in UNITS:
            return self.unit(name.lower())
        hint = suggest(name, self._declared) or "Give a number, or a name from [parameters]."
        raise InvalidInputError(f"unknown name '{name}'", hint=hint)


def _parsed(written: Any) -> Node:
    if isinstance(written, str):
        if len(written) > LONGEST_QUANTITY:
            raise TooLargeError(f"the quantity has more than {LONGEST_QUANTITY} characters")
        return language.parse(language.with_carets(written))
    try:
        return Node("number", quantity(written))
    except ValueError as error:
        raise InvalidInputError(str(error)) from None
