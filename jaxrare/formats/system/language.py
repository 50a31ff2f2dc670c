"""The text inside a system: quantities such as "2*n" or "5 years", and conditions."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxrare.errors import InvalidInputError, TooLargeError

if TYPE_CHECKING:
    import lark


def _times(hours: dict[str, float]) -> dict[str, tuple[float, int | None]]:
    return {name: (size, 1) for names, size in hours.items() for name in names.split()}


# Each unit's size in hours to a power, and that power. No parameter may take one of these names.
RESERVED = {
    **_times({"s sec second seconds": 1 / 3600, "min minute minutes": 1 / 60}),
    **_times({"h hr hrs hour hours": 1.0, "d day days": 24.0, "week weeks": 168.0}),
    **_times({"month months": 730.0, "y yr yrs year years": 8760.0}),
    **{"fit": (1e-9, -1), "fpmh": (1e-6, -1), "percent": (0.01, 0)},
}
UNITS = {
    **RESERVED,
    **_times({"ms": 1 / 3.6e6, "secs": 1 / 3600, "mins": 1 / 60, "wk wks": 168.0}),
    **_times({"mo mos": 730.0, "annum": 8760.0, "kh khr khrs khours": 1e3}),
    **{"fits": (1e-9, -1), "thousand": (1e3, None), "million": (1e6, None), "billion": (1e9, None)},
    **dict.fromkeys(("failure", "failures", "repair", "repairs"), (1.0, None)),
}
KEYWORDS = ("and", "or", "not", "per")
_COMPARISONS = {"<": "lt", "<=": "le", "≤": "le", "=": "eq", "==": "eq", "!=": "ne"}
_COMPARISONS |= {">=": "ge", "≥": "ge", ">": "gt"}
_LONGEST_TEXT = 200_000
_LONGEST_PRODUCT = 100
_TALLEST = 120
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_NAME_HINT = (
    "The units are seconds, minutes, hours, days, weeks, months, years, FIT, FPMH and %. "
    "A name with spaces goes in 'single quotes'."
)
_NUMBER_HINT = "Write numbers with a decimal point, and without separators."

_GRAMMAR = r"""
?either: both (_OR both)*
?both: negation (_AND negation)*
?negation: _NOT negation -> negated | sum COMPARISON sum -> compared | sum
?sum: product (SIGN product)*
?product: factor ((OPERATOR | PER) factor | unit | NUMBER)*
unit: (NAME | PERCENT) (_POWER factor)?
?factor: SIGN factor -> signed | atom _POWER factor -> power | atom
?atom: NUMBER -> number | (NAME | QUOTED | PERCENT) -> name | "(" either ")"
    | NAME "(" either ("," either)* ")" -> call

_OR.2: /(?i:or)\b|\|\|?/
_AND.2: /(?i:and)\b|&&?/
_NOT.2: /(?i:not)\b|!(?!=)/
PER.2: /(?i:per)\b/
_POWER.2: /\^|\*\*/
COMPARISON: /[<>=!]=|[<>=≤≥]/
SIGN: /[-+−]/
OPERATOR: /[*\/×·⋅]/
PERCENT: "%"
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−]?[0-9]+)?/
NAME: /[^\W\d][\w\u0300-\u036f]*/
QUOTED: /'[^']*'|"[^"]*"/
%ignore /\s+/
"""


class Node(NamedTuple):
    """A piece of parsed text.

    Attributes:
        op: "number", "name", "unit", "call", "or", "and", "not", "compare", "sum", "product" or
            "power".
        value: The number or name; the comparison; or the sign before each term or factor.
    """

    op: str
    value: Any = None
    args: tuple[Node, ...] = ()
    height: int = 0


def parse(text: str) -> Node:
    """The tree of a quantity or condition. The caller adds the place to any error."""
    if len(text) > _LONGEST_TEXT:
        raise TooLargeError(f"the text has more than {_LONGEST_TEXT:,} characters")
    import lark

    try:
        node: Any = _parser().parse(text)
    except lark.UnexpectedCharacters as error:
        raise _surprise(error.char, "") from None
    except lark.UnexpectedToken as error:
        if error.token.type == "$END":
            raise InvalidInputError("the text ends too soon") from None
        raise _surprise(error.token, _NUMBER_HINT if error.token == "," else "") from None
    return node


def with_carets(text: str) -> str:
    """The text with 10⁻⁶ written as 10^-6."""
    return re.sub("[⁻⁺]?[⁰¹²³⁴-⁹]+", lambda found: "^" + found[0].translate(_SUPERSCRIPTS), text)


def names_in(node: Node) -> list[str]:
    """The names that a tree reads."""
    own = [node.value] if node.op == "name" else []
    return own + [name for arg in node.args for name in names_in(arg)]


def _surprise(word: str, hint: str) -> InvalidInputError:
    return InvalidInputError(f"unexpected '{word[:40]}'", hint=hint)


@functools.cache
def _parser() -> lark.Lark:
    import lark

    return lark.Lark(
        _GRAMMAR,
        start="either",
        parser="lalr",
        lexer="basic",
        maybe_placeholders=False,
        transformer=_Builder(),
    )


def _node(op: str, value: Any, args: Sequence[Node]) -> Node:
    height = 1 + max(arg.height for arg in args)
    if height > _TALLEST:
        raise TooLargeError(f"the text nests more than {_TALLEST} operations deep")
    return Node(op, value, tuple(args), height)


class _Builder:
    """Makes the node of each rule of the grammar."""

    def either(self, parts: list[Any]) -> Node:
        return _node("or", None, parts)

    def both(self, parts: list[Any]) -> Node:
        return _node("and", None, parts)

    def negated(self, parts: list[Any]) -> Node:
        return _node("not", None, parts)

    def compared(self, parts: list[Any]) -> Node:
        return _node("compare", _COMPARISONS[parts[1]], parts[::2])

    def sum(self, parts: list[Any]) -> Node:
        return _node("sum", ("+", *("+" if s == "+" else "-" for s in parts[1::2])), parts[::2])

    def signed(self, parts: list[Any]) -> Node:
        return _node("sum", ("+" if parts[0] == "+" else "-",), parts[1:])

    def power(self, parts: list[Any]) -> Node:
        return _node("power", None, parts)

    def number(self, parts: list[Any]) -> Node:
        return Node("number", float(parts[0].replace("−", "-")))

    def name(self, parts: list[Any]) -> Node:
        word = parts[0]
        return Node("name", {"QUOTED": word[1:-1], "PERCENT": "percent"}.get(word.type, str(word)))

    def call(self, parts: list[Any]) -> Node:
        return _node("call", str(parts[0]), parts[1:])

    def unit(self, parts: list[Any]) -> Node:
        if (word := self.name(parts).value.lower()) not in UNITS:
            raise _surprise(parts[0], _NAME_HINT)
        unit = Node("unit", word)
        return self.power([unit, parts[1]]) if parts[1:] else unit

    def product(self, parts: list[Any]) -> Node:
        if len(parts) > 2 * _LONGEST_PRODUCT:
            raise TooLargeError(f"a product has more than {_LONGEST_PRODUCT} factors")
        terms: list[list[tuple[str, Node]]] = [[("*", parts[0])]]
        rest = iter(parts[1:])
        for part in rest:
            if isinstance(part, Node):
                terms[-1].append((" ", part))
            elif part.type != "NUMBER":
                sign = "per" if part.type == "PER" else "/" if part == "/" else "*"
                terms[-1].append((sign, next(rest)))
            elif _power(terms[-1][-1][1]) == 1:  # "1 h 30 min"
                terms.append([("*", self.number([part]))])
            else:
                raise _surprise(part, _NUMBER_HINT)
        if len(terms) == 1:
            return _measured(terms[0])
        if any(_power(term[-1][1]) != 1 for term in terms):
            raise InvalidInputError("each part of a time needs its unit, as in 1 h 30 min")
        return _node("sum", ("+",) * len(terms), [_measured(term) for term in terms])


def _power(node: Node) -> int | None:
    """The power of time, if the node is a unit."""
    if node.op == "unit" or (node.op == "name" and node.value.lower() in RESERVED):
        return UNITS[node.value.lower()][1]
    return None


def _measured(factors: Sequence[tuple[str, Node]]) -> Node:
    """A product, in which "1/2 day" is a time, and "2 per 3 days" and "2%/3 days" are rates.

    A divisor after `per` runs to its unit, so "2 per year * 3" is six a year.
    """
    runs: list[tuple[str, list[tuple[str, Node]]]] = []
    dividing = measured = False
    for number, (sign, factor) in enumerate(factors):
        has_unit = any(after == " " for after, _ in factors[number + 1 : number + 2])
        if sign == "per" or (sign == "/" and measured and has_unit and not dividing):
            runs.append(("/", [("*", factor)]))
            dividing = True
        elif dividing or len(runs) == 1:
            runs[-1][1].append((sign, factor))
        else:
            runs.append((sign, [("*", factor)]))
        measured |= sign == " " or _power(factor) is not None
        dividing &= not _power(factor)
    return _product([(sign, _times_unit(run)) for sign, run in runs])


def _times_unit(run: Sequence[tuple[str, Node]]) -> Node:
    """An amount times its whole unit. The grouping decides the last bit, which checkpoints pin."""
    at = next((number for number, (sign, _) in enumerate(run) if sign == " "), len(run))
    return _product([("*", _product(side)) for side in (run[:at], run[at:]) if side])


def _product(factors: Sequence[tuple[str, Node]]) -> Node:
    if len(factors) == 1:
        return factors[0][1]
    signs = tuple("/" if sign == "/" else "*" for sign, _ in factors)
    return _node("product", signs, [factor for _, factor in factors])
