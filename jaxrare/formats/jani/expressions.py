"""JANI's expressions and types."""

from __future__ import annotations

import math
from typing import Any

from jaxrare.errors import InvalidInputError, UnsupportedError, suggest
from jaxrare.formats.jani.document import Record
from jaxrare.formats.scope import Definition, Node
from jaxrare.model.expr import Kind

HOLE = "#"  # no name in a file begins so

_ONE, _TWO = ("exp",), ("left", "right")
_OPERATORS: dict[str, tuple[str, tuple[str, ...]]] = {
    **{op: (op, _TWO) for op in ("+", "*", "/", "<", ">", "=", "min", "max", "pow", "log")},
    **{op: (op, _ONE) for op in ("floor", "ceil", "abs", "sgn", "trc", "exp")},
    **{"∧": ("&", _TWO), "∨": ("|", _TWO), "⇒": ("=>", _TWO), "¬": ("!", _ONE)},
    **{"≤": ("<=", _TWO), "≥": (">=", _TWO), "≠": ("!=", _TWO), "%": ("mod", _TWO)},
    **{"-": ("+", _TWO), "ite": ("?", ("if", "then", "else"))},
}
_CONSTANTS = {"e": math.e, "π": math.pi}
_CIRCULAR = [f"{a}{name}" for a in ("", "a") for name in ("sin", "cos", "tan", "cot", "sec", "csc")]
_OTHERS = {
    "arrays": ("aa", "av", "ac"),
    "datatypes": ("da", "dv", "oa", "ov", "empty"),
    "nondeterministic selection": ("nondet",),
    "continuous variables": ("der",),
    "trigonometry": (*_CIRCULAR, *(f"{name}h" for name in _CIRCULAR)),
    "a nested path operator": ("U", "W", "R", "F", "G"),
    "a property inside another": ("Pmin", "Pmax", "Smin", "Smax", "Emin", "Emax", "filter"),
    "a path quantifier": ("∀", "∃"),
    "a predicate on states": ("initial", "deadlock", "timelock"),
}


def expression(holder: Record, key: str, hole: Record | None = None) -> Node:
    """The expression under `key`. In place of its part `hole` it has the name `HOLE`."""
    root: list[Node] = []
    stack = [(holder.need(key, object), holder, key, root)]
    while stack:
        value, parent, key, siblings = stack.pop()
        if key == "right" and parent.get("op") == "-":
            negated: list[Node] = []
            siblings.append(Node("-", negated, None, parent.source, parent.at))
            siblings = negated
        if hole is not None and value is hole:
            node = hole.node(None, "name", HOLE)
        elif isinstance(value, Record):
            node, operands = _operator(value)
            args: list[Node] = []
            node.args = args
            stack.extend((operand, value, name, args) for name, operand in reversed(operands))
        elif isinstance(value, str | int | float):
            node = parent.node(key, "name" if isinstance(value, str) else "literal", value)
        else:
            raise InvalidInputError(f"'{key}' must be an expression", parent.place(key))
        siblings.append(node)
    return root[0]


def _operator(record: Record) -> tuple[Node, list[tuple[str, Any]]]:
    if "constant" in record:
        name = record.only("constant").need("constant", str)
        value = _CONSTANTS[record.known("constant", name, "constant", _CONSTANTS)]
        return record.node("constant", "literal", value), []
    if "distribution" in record:
        raise UnsupportedError("sampling from a distribution is not supported", record.place())
    if "op" not in record and "name" in record and "exp" in record:
        raise UnsupportedError("named expressions are not supported", record.place())
    op = record.need("op", str)
    if op == "call":
        record.only("op", "function", "args").need("function", str)
        return record.node("function", "call"), [("args", a) for a in record.need("args", list)]
    for feature, ops in _OTHERS.items():
        if op in ops:
            cause = f"the operator '{op}' ({feature}) is not supported"
            raise UnsupportedError(cause, record.place("op"))
    if op not in _OPERATORS:
        hint = suggest(op, _OPERATORS)
        if (
            not op.isascii()
            and op.encode("cp1252", "replace").decode(errors="replace") in _OPERATORS
        ):
            hint = "The file was once read in the wrong encoding. Export it again, as UTF-8."
        raise InvalidInputError(f"unknown operator '{op}'", record.place("op"), hint)
    ours, keys = _OPERATORS[op]
    record.only("op", *keys)
    return record.node("op", ours), [(key, record.need(key, object)) for key in keys]


def functions_of(holder: Record) -> dict[str, Definition]:
    """The functions that the model, or one automaton, declares."""
    functions: dict[str, Definition] = {}
    for record in holder.each("functions", Record):
        name = record.only("name", "type", "parameters", "body").need("name", str)
        parameters = record.each("parameters", Record)
        arguments = tuple(
            (p.only("name", "type").need("name", str), type_of(p)[0]) for p in parameters
        )
        if name in functions or len(dict(arguments)) < len(arguments):
            what = "the function" if name in functions else "a parameter of"
            raise InvalidInputError(f"{what} '{name}' is declared twice", record.place("name"))
        body = expression(record, "body")
        functions[name] = Definition(record.node("name"), body, type_of(record)[0], arguments)
    return functions


def optional(holder: Record, key: str) -> Node | None:
    return expression(holder, key) if key in holder else None


def wrapped(holder: Record, key: str) -> Node | None:
    """The expression in an optional `{"exp": ...}`."""
    return expression(holder.need(key, Record).only("exp"), "exp") if key in holder else None


def type_of(declaration: Record) -> tuple[Kind, list[Node | None]]:
    """A declaration's kind, and its two bounds."""
    written, bounds = declaration.need("type", object), [None, None]
    if isinstance(written, Record):
        record, written = written, written.need("kind", str)
        if written == "bounded":
            written = record.only("kind", "base", "lower-bound", "upper-bound").need("base", str)
            bounds = [optional(record, key) for key in ("lower-bound", "upper-bound")]  # type: ignore[misc]
    if written in ("bool", "int", "real"):
        return written, bounds  # type: ignore[return-value]
    if written in ("clock", "continuous", "array", "datatype", "option"):
        raise UnsupportedError(f"the type '{written}' is not supported", declaration.place("type"))
    raise InvalidInputError("this is not a type", declaration.place("type"))
