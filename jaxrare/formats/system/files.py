"""The readers of system files. pydantic is imported only when one is read."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from jaxrare.errors import InvalidInputError
from jaxrare.formats.system import graphs, language, parts_list, profiles, toml_file
from jaxrare.formats.system.document import Document, Key
from jaxrare.formats.text import Files
from jaxrare.model.model import Model


def read_toml(
    text: str,
    source: str,
    *,
    constants: Mapping[str, Any] | None = None,
    files: Files | None = None,
) -> Model:
    """The system that a TOML file describes. `source` is its path, for the files that it names."""
    from jaxrare.formats.system.assemble import assemble

    document, files = toml_file.parse(text, source), files or Files()
    if isinstance(name := document.tables.get("parts_file"), str):
        document.merge(parts_list.parse(*_beside(document, ("parts_file",), name, files)))
    for network, row in document.networks():
        if isinstance(name := row.get("links_file"), str):
            key = ("networks", network, "links_file")
            document.merge_links(network, graphs.parse(*_beside(document, key, name, files)))
    if isinstance(load := document.tables.get("load"), dict) and isinstance(load.get("file"), str):
        found = _beside(document, ("load", "file"), load["file"], files)
        document.profile = profiles.parse(*found, load.get("column"), document.assumptions)
    tree = _tree(document, files) if "logic" in document.tables else None
    return assemble(document, constants, tree)


def read_csv(text: str, source: str, *, constants: Mapping[str, Any] | None = None) -> Model:
    """The system that is down when any part of a parts list has fewer units than it needs."""
    from jaxrare.formats.system.assemble import assemble

    return assemble(parts_list.parse(text, source), constants)


def _tree(document: Document, files: Files) -> Model:
    from jaxrare.formats.system import logic, networks, schema, validation

    networks.name_links(document)
    table = validation.validate(document)
    assert table.logic is not None
    texts = [_beside(document, ("logic", "file"), table.logic.file, files)]
    texts += [_beside(document, ("logic", "include"), name, files) for name in table.logic.include]
    if texts[0][0].lstrip().startswith("<"):
        if language.UNITS.get(table.time_unit.lower()) != language.UNITS["hours"]:
            raise document.error(("time_unit",), "the times of an Open-PSA model are in hours")
    elif table.logic.include:
        raise document.error(("logic", "include"), "only an Open-PSA model includes further files")
    every = not table.logic.model_fields_set.isdisjoint(schema.LIFE)
    return logic.read_tree(texts, table.logic.constants, lambda name: every or name in table.parts)


def _beside(document: Document, key: Key, name: str, files: Files) -> tuple[str, str]:
    """The text and path of a file that a key names."""
    relative = PureWindowsPath(name)  # which takes either kind of slash
    if relative.anchor or ".." in relative.parts:
        raise document.error(key, "the file must be in this file's folder, or below it")
    path = Path(document.source).parent.joinpath(*relative.parts)
    try:
        return files.read(path), str(path)
    except InvalidInputError as error:
        raise document.error(key, f"{path}: {error.cause}", error.hint) from None
