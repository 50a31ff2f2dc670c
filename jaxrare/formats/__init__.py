"""Model files and the questions asked of them. Each reader is imported when it is needed."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import glob
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxrare.errors import InvalidInputError, JaxrareError, Place, suggest
from jaxrare.formats.queries import resolve
from jaxrare.formats.text import Files, read_text
from jaxrare.model.model import Model

__all__ = ["load", "resolve"]

EXAMPLES = Path(__file__).parent.parent / "examples"

_SUFFIXES = {
    **dict.fromkeys([".prism", ".sm", ".pm", ".nm"], "prism"),
    **{".jani": "jani", ".dft": "galileo", ".toml": "toml", ".csv": "csv"},
    **{".tsv": "csv", ".xml": "openpsa"},
}
_SIGNS = (  # tried in order
    ("openpsa", r"(?s)\A\s*<.*?\bopsa-mef\b"),
    ("galileo", r'(?s)\A(?=\s*\{)(?!.*"jani-version"\s*:).*"toplevel"\s*:'),  # Storm's JSON
    ("jani", r"\A\s*\{"),
    ("prism", r"\bendmodule\b"),
    ("galileo", r"(?im)^[ \t]*toplevel\b"),
    ("toml", r"(?m)^[ \t]*\[\[?[\w.\" -]+\]\]?[ \t]*(?:#.*)?$"),
    ("csv", r"(?im)^(?=[^\n]*[,;\t])[^\n]*\b(?:count|quantity|qty|mttf|mtbf|fit|afr)\b"),
)
_NAMES_PARTS = r"(?im)(?:^|[,;\t|])\W*(?:part|component|name|equipment|device|item|description)\b"


def load(
    path: str | os.PathLike[str],
    *,
    constants: Mapping[str, Any] | None = None,
    dialect: str | None = None,
    properties: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    include: Iterable[str | os.PathLike[str]] = (),
    requirements: str | os.PathLike[str] | None = None,
) -> Model:
    """Read a model from a PRISM, JANI, Galileo, Open-PSA, TOML or CSV file.

    Args:
        path: The file. A bare name that is no file is looked for among the bundled examples,
            unless a model of that name lies in the current folder.
        constants: Values for the model's constants: numbers, truth values, or text such as
            "1/6000". They replace any values in the file.
        dialect: For a Galileo fault tree, whose reading to follow where tools differ.
        properties: A file in PRISM's property language, whose properties can then be asked by name.
        encoding: The encoding of the files, where it is neither UTF nor Windows-1252.
        include: Further Open-PSA files that belong to the model.
        requirements: A TOML file of requirements and options, in place of the model's own.

    Raises:
        InvalidInputError: The file or a constant is wrong.
        UnsupportedError: The file is valid, but uses something that jaxrare does not cover.

    Example:
        >>> load("dds", constants={"n": 2, "lam": "1/6000", "mu": 1})
        <Model dds: 9 variables, 18 events>
    """
    if not isinstance(constants, Mapping | None):
        raise InvalidInputError("constants must map names to values, as in {'n': 6}")
    source, files = _locate(path), Files(encoding)
    text = files.read(source)
    form = _format_of(source, text)
    if dialect is not None and form != "galileo":
        raise InvalidInputError("a dialect applies only to a Galileo fault tree", Place(source))
    further = [_name(p) for p in ([include] if isinstance(include, str | os.PathLike) else include)]
    if further and form != "openpsa":
        raise InvalidInputError("only an Open-PSA model includes further files", Place(source))
    if source != os.fspath(path):
        files.assumptions.append(f"This is the bundled example {Path(source).name}.")
    read = functools.partial(_read, form, text, source, dialect, further)
    return _whole(read, files, properties, requirements, constants or {}, {})


def load_function(
    path: str,
    name: str,
    *,
    constants: Mapping[str, Any],
    properties: str | None,
    requirements: str | None,
    encoding: str | None,
) -> Model:
    """Run a Python file, and call one of its functions with the constants as keywords."""
    from jaxrare.formats import python

    (files := Files(encoding)).read(path)
    make = python.reader(path, name)
    return _whole(lambda _, given: make(given), files, properties, requirements, constants, {})


def _whole(
    read: Callable[[Files, Mapping[str, Any]], Model],
    first: Files,
    properties: str | os.PathLike[str] | None,
    requirements: str | os.PathLike[str] | None,
    constants: Mapping[str, Any],
    more: Mapping[str, Any],
) -> Model:
    """A model with the files that go with it. `first` has read its own."""
    files, given = copy.deepcopy(first), {**constants, **more}
    if properties is None:
        model = read(files, given)
    else:
        from jaxrare.formats.prism.properties import PropertiesFile

        file = PropertiesFile(files.read(properties), os.fspath(properties))
        for_file = {name: value for name, value in given.items() if name in file.constants}
        for_model = {name: value for name, value in given.items() if name not in for_file}
        model = file.add_to(read(files, for_model), for_file)
    if requirements is not None:
        from jaxrare.formats.system import goals

        model = goals.from_file(model, files.read(_name(requirements)), _name(requirements))
    return dataclasses.replace(
        model,
        assumptions=(*model.assumptions, *files.assumptions),
        files=tuple(dict.fromkeys([*files.paths, *model.files])),
        remake=functools.partial(_whole, read, first, properties, requirements, given),
    )


def _name(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InvalidInputError(f"expected the path of a file, not {type(path).__name__}")
    return os.fspath(path)


def _locate(path: str | os.PathLike[str]) -> str:
    """The path itself, or that of the example that it names and that cannot be the user's own."""
    name = _name(path)
    if os.path.isfile(name) or os.path.basename(name) != name:
        return name
    examples = sorted(file for file in EXAMPLES.iterdir() if file.suffix in _SUFFIXES)
    examples.sort(key=lambda file: file.suffix != ".prism")
    example = next((file for file in examples if name in (file.name, file.stem)), None)
    if example is None and os.path.exists(name):
        return name
    if own := _namesake(name):
        clash = f", and '{own}' here is not the bundled example of that name" if example else ""
        hint = f"Write {own} for your own file" + (f", or {example}." if example else ".")
        raise InvalidInputError(f"there is no such file{clash}", Place(name), hint)
    if example is None:
        hint = suggest(name, [file.name if "." in name else file.stem for file in examples])
        raise InvalidInputError("there is no such file, or bundled example", Place(name), hint)
    if name.endswith(".csv"):  # a spreadsheet under an everyday name is the user's own
        hint = f"For the bundled example, write {example.stem}."
        raise InvalidInputError("there is no such file", Place(name), hint)
    return str(example)


def _namesake(name: str) -> str | None:
    """A model in the current folder whose name differs from `name` only in case or ending."""
    stem = Path(name).stem.casefold()
    for found in sorted(glob.glob("*.*")):
        first, ending = found.casefold().split(".")[:2]
        if first == stem and f".{ending}" in _SUFFIXES:
            with contextlib.suppress(JaxrareError):
                # A sweep's table is often named after its model, and is none itself.
                if ending != "csv" or re.search(_NAMES_PARTS, read_text(found)):
                    return found
    return None


def _format_of(source: str, text: str) -> str:
    if not text.strip():
        raise InvalidInputError("the file is empty", Place(source))
    if form := _SUFFIXES.get(Path(source).suffix.lower()):
        return form
    for form, sign in _SIGNS:
        if re.search(sign, text):
            return form
    raise InvalidInputError(
        "the format of this file cannot be told from its name or its text",
        Place(source),
        "End its name with .prism, .jani, .dft, .xml, .toml or .csv.",
    )


def _read(
    form: str,
    text: str,
    source: str,
    dialect: str | None,
    include: list[str],
    files: Files,
    constants: Mapping[str, Any] | None,
) -> Model:
    if form == "prism":
        from jaxrare.formats.prism import reader as prism

        return prism.read(text, source, constants=constants)
    if form == "jani":
        from jaxrare.formats.jani import reader as jani

        return jani.read(text, source, constants=constants)
    if form == "galileo":
        from jaxrare.formats import galileo

        return galileo.read(text, source, constants=constants, dialect=dialect)
    if form == "openpsa":
        from jaxrare.formats import openpsa

        further = [(files.read(path), path) for path in include]
        return openpsa.read(text, source, constants=constants, include=further)
    from jaxrare.formats import system

    if form == "toml":
        return system.read_toml(text, source, constants=constants, files=files)
    return system.read_csv(text, source, constants=constants)
