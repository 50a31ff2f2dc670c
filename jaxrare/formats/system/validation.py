"""Checks a document against the schema, and words the first complaint."""

from __future__ import annotations

from typing import Any, get_args

import pydantic

from jaxrare.errors import UnsupportedError, suggest
from jaxrare.formats.system.document import Document, Key
from jaxrare.formats.system.fields import LawTable, Table
from jaxrare.formats.system.schema import VERSION, SystemTable


def validate(document: Document, kind: Any = SystemTable) -> Any:
    """The document's tables, with every key known and of the right type."""
    version = document.tables.get("format")
    if type(version) is not int or version < 1:
        raise document.error(
            ("format",),
            "a system file must state its version, as a whole number",
            f"Begin the file with the line: format = {VERSION}",
        )
    if version > VERSION:
        raise UnsupportedError(
            f"the file's format is newer than {VERSION}, the last that this jaxrare reads",
            document.place(("format",)),
            "Upgrade jaxrare.",
        )
    try:
        return kind.model_validate(document.tables)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the more useful complaint.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key, hint = fault["loc"], ""
    cause = fault["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if fault["type"] == "extra_forbidden":
        known = _keys_beside(key, kind)
        cause = f"unknown key '{key[-1]}'"
        hint = suggest(str(key[-1]).lower(), known) or f"The keys here are {', '.join(known)}."
        if len(key) > 1 and key[-1] in kind.model_fields:
            hint += f" The system's own '{key[-1]}' goes above the first table."
    elif fault["type"] == "missing":
        cause = "this key is required"
    elif fault["type"] in ("model_type", "dict_type"):
        cause = "expected a table"
        if key[-1] in ("life", "repair"):
            hint = 'For example: { law = "weibull", shape = 1.5, mean = "5 years" }'
    elif key[-1] == "policy" and isinstance(fault["input"], str) and fault["input"] == "deferred":
        hint = "Any policy is deferred by giving start_at."
    raise document.error(key, cause, hint)


def _keys_beside(key: Key, table: Any) -> list[str]:
    steps = iter(key[:-1])
    for step in steps:
        annotation = table.model_fields[step].annotation
        inner = get_args(annotation)
        if annotation is Any:
            return list(LawTable.model_fields)
        if type(None) not in inner:
            next(steps)  # the name in a table of tables, or the position in a list
        table = next(kind for kind in inner if issubclass(kind, Table))
    return [field.alias or name for name, field in table.model_fields.items()]
