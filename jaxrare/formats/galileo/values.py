"""The numbers of a fault tree: literals, arithmetic over `param`s, and the user's constants."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxrare.errors import InvalidInputError, Place, TooLargeError, suggest
from jaxrare.formats.constants import constant_value
from jaxrare.formats.galileo.syntax import Token
from jaxrare.model import expr
from jaxrare.model.arithmetic import evaluate_constants
from jaxrare.model.expr import Expr

MAX_TERMS = 100
MAX_COUNT = 1_000_000
FILE_ORDER = "file_order"  # the constant by which a user lets the order of the file settle races

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NAME = r"[^\W\d]\w*"
_LITERAL = re.compile(rf"[-+]?{NUMBER}")
_TERM = re.compile(rf"({NUMBER})|({_NAME})|([-+*/^()])|(\S)")
_OPERATORS = {ast.Add: "add", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}


class Range(NamedTuple):
    """The finite values that a number may take."""

    wording: str
    holds: Callable[[float], bool]


ANY = Range("a finite number", lambda x: True)
NOT_NEGATIVE = Range("a finite number, 0 or more", lambda x: x >= 0)
POSITIVE = Range("a finite number above 0", lambda x: x > 0)
FRACTION = Range("between 0 and 1", lambda x: 0 <= x <= 1)
FLAG = Range("0 or 1", lambda x: x in (0, 1))
COUNT = Range(
    f"a whole number from 1 to {MAX_COUNT:,}", lambda x: 1 <= x <= MAX_COUNT and x % 1 == 0
)
WHOLE = Range(f"a whole number from 0 to {MAX_COUNT:,}", lambda x: x == 0 or COUNT.holds(x))


class Number(NamedTuple):
    """A value, and the expression over parameters that stands for it in the model."""

    value: float
    tree: Expr
    free: bool  # it reads a `param`, so no value of it may change the model's structure

    def equals(self, value: float) -> bool:
        return self.value == value and not self.free


class Values:
    """Turns each number into a parameter named after its owner, which a constant may override."""

    def __init__(self, constants: Mapping[str, Any], source: str) -> None:
        self.constants = {name: constant_value(name, value) for name, value in constants.items()}
        self.file_order = bool(self.constants.get(FILE_ORDER))
        self.source = source
        self.parameters: dict[str, float] = {}
        self.declared: dict[str, Place] = {}

    def declare(self, token: Token) -> None:
        """Read `param x;`."""
        name = token.text
        if not re.fullmatch(_NAME, name):
            raise InvalidInputError(f"'{name}' cannot name a parameter", token.place)
        if name in self.declared:
            raise InvalidInputError(f"the parameter '{name}' is declared twice", token.place)
        if name not in self.constants:
            raise InvalidInputError(
                f"the parameter '{name}' has no value", token.place, f"Give --const {name}=VALUE."
            )
        self.declared[name] = token.place
        self.parameters[name] = self._given(name, token.place)

    def read(self, owner: Token, key: str, token: Token | None, allowed: Range) -> Number | None:
        """The number `key` of an element, or None if neither the file nor a constant gives it."""
        name, place = f"{owner.text}.{key}", (token or owner).place
        tree = self._arithmetic(token) if token else None
        if name in self.constants:
            value, tree = self._given(name, place), None
        elif tree is None:
            return None
        elif tree.op == "const":
            value, tree = float(tree.value), None
        else:
            value = float(evaluate_constants([tree], self.parameters)[0])
        if not (math.isfinite(value) and allowed.holds(value)):
            percent = allowed is FRACTION and 1 < value <= 100
            raise InvalidInputError(
                f"{key} of '{owner.text}' must be {allowed.wording}, not {value:g}",
                place,
                f"For {value:g}%, write {value / 100:g}." if percent else "",
            )
        if tree is not None:
            return Number(value, tree, True)
        if name in self.parameters:
            raise InvalidInputError(f"two numbers would both be named '{name}'", place)
        self.parameters[name] = value
        return Number(value, expr.param(name), False)

    def need(self, owner: Token, key: str, token: Token, allowed: Range) -> Number:
        """A number that the file gives."""
        number = self.read(owner, key, token, allowed)
        assert number is not None
        return number

    def check_constants(self) -> None:
        """Refuse a constant that named nothing."""
        for name in self.constants:
            if name not in self.parameters and name != FILE_ORDER:
                raise InvalidInputError(
                    f"the fault tree has no parameter '{name}'",
                    Place(self.source),
                    suggest(str(name), self.parameters) or "Names have the form Pump.lambda.",
                )

    def _given(self, name: str, place: Place) -> float:
        value = self.constants[name]
        if isinstance(value, bool):
            raise InvalidInputError(f"the constant '{name}' must be a number", place)
        return float(value)

    def _arithmetic(self, token: Token) -> Expr:
        text = token.text.strip().replace("−", "-")
        if _LITERAL.fullmatch(text):
            return literal(text, token.place)
        comma = "Write decimals with a point, and no separator of thousands." if "," in text else ""
        refusal = InvalidInputError(f"'{token.text}' is not a number", token.place, comma)
        # Python's parser sees only operators and numbered operands, never the user's text.
        operands: list[Expr] = []
        words: list[str] = []
        for number, name, operator, stray in _TERM.findall(text):
            if stray or (name and not self.declared):
                raise refusal
            if name and name not in self.declared:
                hint = suggest(name, self.declared) or f"Declare it with: param {name};"
                raise InvalidInputError(f"unknown parameter '{name}'", token.place, hint)
            words.append(operator.replace("^", "**") or f"v{len(operands)}")
            if not operator:
                operands.append(expr.param(name) if name else literal(number, token.place))
        if len(words) > MAX_TERMS:
            raise TooLargeError(f"a value has more than {MAX_TERMS} terms", token.place)

        def convert(node: ast.expr) -> Expr:
            match node:
                case ast.Name():
                    return operands[int(node.id[1:])]
                case ast.UnaryOp():
                    return convert(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
                case ast.BinOp(op=ast.Sub()):
                    return convert(node.left) - convert(node.right)
                case ast.BinOp():
                    op = _OPERATORS[type(node.op)]
                    return expr.apply(op, convert(node.left), convert(node.right))
            raise refusal

        try:
            return convert(ast.parse(" ".join(words), mode="eval").body)
        except SyntaxError:
            raise refusal from None


def literal(text: str, place: Place) -> Expr:
    """A decimal number, which must not be rounded to 0."""
    value = float(text)
    if value == 0 and re.match(r"[^eE]*[1-9]", text):
        raise InvalidInputError(f"{text} is too small for a 64-bit number, and would be 0", place)
    return expr.const(value)
