"""The values that a user gives to a model's constants."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrare.errors import InvalidInputError, suggest
from jaxrare.formats.scope import Definition, Scope
from jaxrare.formats.text import Source
from jaxrare.model import precise


def constant_value(name: str, given: Any) -> bool | int | float:
    """A number, a truth value or text such as "1/6000", as a plain finite number or bool."""
    if isinstance(given, str):
        given = _from_text(name, given)
    elif getattr(given, "shape", None) == () and "Tracer" not in type(given).__name__:
        given = given.item()
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if not isinstance(given, numbers.Real):
        raise InvalidInputError(
            f"the constant '{name}' must be a number, true or false, not {type(given).__name__}",
            hint="jaxrare cannot run under jit, grad or vmap." * ("Tracer" in str(type(given))),
        )
    if not abs(given) < 1e308:  # type: ignore[operator]
        raise InvalidInputError(f"the constant '{name}' must be finite")
    return int(given) if isinstance(given, numbers.Integral) else precise.double(given)


def _from_text(name: str, text: str) -> Any:
    from jaxrare.formats.prism.syntax import parse_expression

    if text.strip().lower() in ("true", "false"):
        return text.strip().lower() == "true"
    source = Source(f"the constant '{name}'", text, numbered=False)
    scope, written = Scope(), parse_expression(source)
    tree = scope.evaluate(written)
    return tree.value if tree.op == "const" else scope.fix(written, tree.kind, "it")


def supplied_values(
    given: Mapping[str, Any] | None, definitions: Mapping[str, Definition]
) -> dict[str, bool | int | float]:
    """The user's values, each checked against its constant's declaration."""
    declared = {name: definition for name, definition in definitions.items() if definition.kind}
    values: dict[str, bool | int | float] = {}
    for name, raw in (given or {}).items():
        if name not in declared:
            listed = f"Its constants are: {', '.join(list(declared)[:30]) or 'none'}."
            raise InvalidInputError(
                f"the model has no constant '{name}'", hint=suggest(str(name), declared) or listed
            )
        value, kind = constant_value(name, raw), declared[name].kind
        wrong = isinstance(value, bool) != (kind == "bool")
        if wrong or (kind == "int" and value != math.floor(value)):
            wanted = {"bool": "true or false", "int": "an integer"}.get(str(kind), "a number")
            raise InvalidInputError(
                f"the constant '{name}' must be {wanted}, not {str(value).lower()}",
                declared[name].name.place,
            )
        values[name] = (
            value if kind == "bool" else int(value) if kind == "int" else precise.double(value)
        )
    return values
