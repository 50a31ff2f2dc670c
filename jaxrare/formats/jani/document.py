"""JSON whose objects know where they were written.

The standard library's parser keeps no positions, and recurses once for each operator of a long
expression, which generated files nest by the thousand.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Collection
from typing import Any, TypeVar

from jaxrare.errors import InvalidInputError, Place, TooLargeError, suggest
from jaxrare.formats.scope import DEEPEST, Node
from jaxrare.formats.text import Source
from jaxrare.model import precise

_T = TypeVar("_T")
_TOKEN = re.compile(
    r'\s*+(?:([][{}:,])|("(?:[^"\\\n]++|\\.)*+")|(-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?)'
    r"|(true|false|null)|\S|\Z)"
)
_MARK, _STRING, _NUMBER = 1, 2, 3
_WORDS = {"true": True, "false": False, "null": None}
_TYPE_NAMES = {str: "text", bool: "true or false", int: "an integer", list: "a list"}
_REQUIRED: Any = object()


class Record(dict[str, Any]):
    """A JSON object, with the offset of its brace and of each value."""

    __slots__ = ("at", "offsets", "source")

    def __init__(self, source: Source, at: int) -> None:
        self.source, self.at = source, at
        self.offsets: dict[str, int] = {}

    def __repr__(self) -> str:
        return "{...}"

    def node(self, key: str | None = None, op: str = "name", value: Any = None) -> Node:
        """A leaf that points at the value of `key`, or at the object."""
        found = self.get(key or "")
        at, width = self.offsets.get(key or "", self.at), 1
        if isinstance(found, str):
            width = len(found) + 2
        return Node(op, (), found if value is None else value, self.source, at, width)

    def place(self, key: str | None = None) -> Place:
        return self.node(key).place

    def only(self, *keys: str) -> Record:
        """Refuse any other key, but for comments and a tool's own "x-" notes."""
        for key in self:
            if key not in keys and key != "comment" and not key.startswith("x-"):
                hint = suggest(key, keys) or f"The keys here are: {', '.join(keys)}."
                raise InvalidInputError(f"unknown key '{key}'", self.place(key), hint)
        return self

    def need(self, key: str, kind: type[_T], default: Any = _REQUIRED) -> _T:
        if key not in self:
            if default is _REQUIRED:
                raise InvalidInputError(f"this object has no '{key}'", self.place())
            return default
        if not isinstance(self[key], kind):
            wanted = _TYPE_NAMES.get(kind, "an object")
            raise InvalidInputError(f"'{key}' must be {wanted}", self.place(key))
        return self[key]

    def each(self, key: str, kind: type[_T], *, required: bool = False) -> list[_T]:
        items = self.need(key, list, _REQUIRED if required else [])
        if not all(isinstance(item, kind) for item in items):
            wanted = _TYPE_NAMES.get(kind, "an object")
            raise InvalidInputError(f"each item of '{key}' must be {wanted}", self.place(key))
        if required and not items:
            raise InvalidInputError(f"'{key}' is empty", self.place(key))
        return items

    def known(self, key: str, name: str, what: str, names: Collection[str]) -> str:
        """`name`, which was found under `key`, if it is one of `names`."""
        if name not in names:
            cause = f"unknown {what} '{name}'"
            raise InvalidInputError(cause, self.place(key), suggest(name, names))
        return name


def parse(source: Source) -> Record:
    """The object that fills `source`."""
    top: list[Any] = []
    stack: list[Any] = [top]
    key, wanted, may_close = "", "a value", False
    for token in _TOKEN.finditer(source.text):
        text, inside = token[0].lstrip(), stack[-1]
        at, in_list = token.end() - len(text), isinstance(inside, list)
        if may_close and inside is not top and text == ("]" if in_list else "}"):
            stack.pop()
            wanted = "','"
        elif wanted == "a value" and token.lastindex and text not in ("]", "}", ":", ","):
            value = Record(source, at) if text == "{" else _value(token, source, at)
            if in_list:
                inside.append(value)
            else:
                inside[key], inside.offsets[key] = value, at
            wanted, may_close = {"{": "a key", "[": "a value"}.get(text, "','"), True
            if token[_MARK]:
                stack.append(value)
                if len(stack) > DEEPEST:
                    cause = f"this nests deeper than {DEEPEST:,} levels"
                    raise TooLargeError(cause, source.place(at))
        elif wanted == "a key" and token[_STRING]:
            key, wanted, may_close = _value(token, source, at), "':'", False
            if key in inside:
                raise InvalidInputError(f"the key '{key}' is given twice", source.place(at))
        elif text and wanted == f"'{text}'" and inside is not top:
            wanted, may_close = "a value" if in_list or text == ":" else "a key", False
        elif not text and top and inside is top:
            break
        else:
            found = f"unexpected '{text[:40]}'" if text else "the text ends too soon"
            hint = f"Expected {'the end' if top and inside is top else wanted}."
            raise InvalidInputError(f"this is not valid JSON: {found}", source.place(at), hint)
    if not isinstance(top[0], Record):
        raise InvalidInputError("a JANI file holds one JSON object", source.place(0))
    return top[0]


def _value(token: re.Match[str], source: Source, at: int) -> Any:
    if text := token[_STRING]:
        try:
            value = json.loads(text, strict=False) if "\\" in text else text[1:-1]
            value.encode()  # a lone surrogate could not be printed
        except ValueError:
            raise InvalidInputError("this text has a bad escape", source.place(at)) from None
        return value
    if text := token[_NUMBER]:
        value = precise.written(text)
        if math.isinf(value) or (not value and re.match(r"[-0.]*[1-9]", text)):
            cause = "this number is outside the range of a double"
            raise InvalidInputError(cause, source.place(at, len(text)))
        return value
    return [] if token[_MARK] else _WORDS[token[6]]
