"""A fault tree in Storm's JSON format, as the statements that Galileo text would give."""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from jaxrare.errors import InvalidInputError, Place, UnsupportedError, suggest
from jaxrare.formats.galileo.syntax import Token, check_token
from jaxrare.formats.text import Source

# The keys that each distribution needs, with their names in Galileo.
_DISTRIBUTIONS = {
    "exponential": {"rate": "lambda"},
    "exp": {"rate": "lambda"},
    "erlang": {"rate": "lambda", "phases": "phases"},
    "probability": {"prob": "prob"},
    "const": {"failed": "prob"},
    "weibull": {"shape": "shape", "rate": "rate"},
    "lognormal": {"mean": "mean", "stddev": "stddev"},
}
_OPTIONAL = ("dorm", "repair", "transient")
_GATE_KEYS = {"vot": "voting", "pdep": "probability", "pand": "inclusive", "por": "inclusive"}
_GATES = ("and", "or", "spare", "seq", "mutex", "fdep", *_GATE_KEYS)
_MEANINGFUL = {"children", *_OPTIONAL, *_GATE_KEYS.values()}.union(*_DISTRIBUTIONS.values())


def is_json(text: str) -> bool:
    return text.lstrip().startswith("{")


def is_repaired(statements: Iterable[list[Token]]) -> bool:
    """Whether some event has a repair rate, which Storm's editor writes and Storm cannot use."""
    return any(token.keyword == "repair" for tokens in statements for token in tokens)


def json_statements(text: str, source: str) -> Iterator[list[Token]]:
    """The statements, each placed at the line where its node's data begins."""
    whole = Place(source)
    try:
        document = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except json.JSONDecodeError as error:
        place = Source(source, text).place(error.pos)
        raise InvalidInputError(f"this is not valid JSON: {error.msg}", place) from None
    except RecursionError:
        raise InvalidInputError("the JSON is nested too deeply", whole) from None
    lines = Source(source, text)
    starts = (lines.place(match.start(), 6) for match in re.finditer(r'"data"\s*:', text))
    nodes = [(node, next(starts, whole)) for node in _field(document, "nodes", list, whole)]
    elements = [(_field(node, "data", dict, place), place) for node, place in nodes]
    names: dict[str, str] = {}
    for data, place in elements:
        if (key := _field(data, "id", str, place)) in names:
            raise InvalidInputError(f"two nodes have the id '{key}'", place)
        names[key] = _field(data, "name", str, place)

    def named(key: Any, place: Place) -> Token:
        if not isinstance(key, str) or key not in names:
            raise InvalidInputError(f"no node has the id '{key}'", place)
        check_token(token := Token("quoted", names[key], place), 0)
        return token

    yield [Token("word", "toplevel", whole), named(_field(document, "toplevel", str, whole), whole)]
    for name in _field(document, "parameters", list, whole) if document.get("parameters") else ():
        yield [Token("word", "param", whole), Token("word", str(name), whole)]
    for data, place in elements:
        kind, name = _field(data, "type", str, place).strip().lower(), named(data["id"], place)
        if kind in ("be", "be_exp"):
            yield [name, *_attributes(data, place)]
        elif kind != "compound":  # a box that the editor draws round other nodes
            gate = _gate(kind, data, place)
            children = (named(child, place) for child in _field(data, "children", list, place))
            yield [name, *gate, *children]


def _field(owner: Any, key: str, kind: Any, place: Place) -> Any:
    if not isinstance(owner, dict) or key not in owner:
        raise InvalidInputError(f'"{key}" is missing', place)
    if not isinstance(owner[key], kind):
        wanted = {list: "a list", dict: "an object", bool: "true or false"}
        raise InvalidInputError(f'"{key}" must be {wanted.get(kind, "text or a number")}', place)
    return owner[key]


def _refuse_idle(data: dict[str, Any], read: Iterable[str], place: Place) -> None:
    known = {"id", "name", "type", "distribution", "label", "relevant", *read}
    for key, value in data.items():
        # Editors add keys of their own, so only one that looks meaningful is refused.
        if key not in known and value and difflib.get_close_matches(key, _MEANINGFUL, cutoff=0.75):
            hint = "Remove it." if key in _MEANINGFUL else suggest(key, _MEANINGFUL)
            raise InvalidInputError(f"\"{key}\" has no effect on '{data['name']}'", place, hint)


def _assignment(key: str, value: str, place: Place) -> list[Token]:
    check_token(token := Token("quoted", value, place), 0)
    return [Token("word", key, place), Token("mark", "=", place), token]


def _attributes(data: dict[str, Any], place: Place) -> Iterator[Token]:
    law = _field(data, "distribution", str, place) if "distribution" in data else "exponential"
    if law not in _DISTRIBUTIONS:
        raise UnsupportedError(
            f"the distribution '{law}' of '{data['name']}' is not supported",
            place,
            suggest(law, _DISTRIBUTIONS),
        )
    keys = {**_DISTRIBUTIONS[law], **{key: key for key in _OPTIONAL if key in data}}
    _refuse_idle(data, keys, place)
    for key, attribute in keys.items():
        if key in ("failed", "transient"):
            value = str(int(_field(data, key, bool, place)))
        else:
            value = _field(data, key, str, place)
        if key != "repair" or value.strip("0."):
            yield from _assignment(attribute, value, place)


def _gate(kind: str, data: dict[str, Any], place: Place) -> list[Token]:
    if kind not in _GATES:
        raise UnsupportedError(
            f"the gate '{kind}' of '{data['name']}' is not supported", place, suggest(kind, _GATES)
        )
    _refuse_idle(data, ["children", _GATE_KEYS.get(kind, "")], place)
    if kind == "pdep":
        return _assignment(kind, _field(data, "probability", str, place), place)
    if kind == "vot":
        kind += _field(data, "voting", str, place)
    elif kind in ("pand", "por"):
        inclusive = "inclusive" not in data or _field(data, "inclusive", bool, place)
        kind += "-incl" if inclusive else "-excl"
    check_token(token := Token("word", kind, place), 0)
    return [token]
