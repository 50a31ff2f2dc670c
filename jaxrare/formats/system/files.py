"""The readers of system files. pydantic is imported only when one is read."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from jaxrare.errors import InvalidInputError
from jaxrare.formats.system import parts_list, toml_file
from jaxrare.formats.system.document import Document
from jaxrare.formats.text import Files
from jaxrare.model.model import Model


def read_toml(
    text: str,
    source: str,
    *,
    constants: Mapping[str, Any] | None = None,
    files: Files | None = None,
) -> Model:
    """The system that a TOML file describes. `source` is its path, for `parts_file` and errors."""
    from jaxrare.formats.system.assemble import assemble

    document = toml_file.parse(text, source)
    if isinstance(name := document.tables.get("parts_file"), str):
        _add_parts(document, name, files or Files())
    return assemble(document, constants)


def read_csv(text: str, source: str, *, constants: Mapping[str, Any] | None = None) -> Model:
    """The system that is down when any part of a parts list has fewer units than it needs."""
    from jaxrare.formats.system.assemble import assemble

    return assemble(parts_list.parse(text, source), constants)


def _add_parts(document: Document, name: str, files: Files) -> None:
    relative = PureWindowsPath(name)  # which takes either kind of slash
    if relative.anchor or ".." in relative.parts:
        raise document.error(("parts_file",), "the file must be in this file's folder, or below it")
    path = Path(document.source).parent.joinpath(*relative.parts)
    try:
        text = files.read(path)
    except InvalidInputError as error:
        raise document.error(("parts_file",), f"{path}: {error.cause}", error.hint) from None
    listed = parts_list.parse(text, str(path))
    parts = document.tables.setdefault("parts", {})
    if not isinstance(parts, dict):
        raise document.error(("parts",), "expected a table")
    for part, row in listed.tables["parts"].items():
        own = parts.setdefault(part, {})
        if not isinstance(own, dict):
            raise document.error(("parts", part), "expected a table")
        for key in row:
            if key in own:
                there = listed.place(("parts", part, key))
                raise document.error(("parts", part, key), f"this is also given in {there}")
        own.update(row)
    document.places = listed.places | document.places
    document.assumptions += listed.assumptions
    document.unused += listed.unused
