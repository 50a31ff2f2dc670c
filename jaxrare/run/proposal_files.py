"""Tuned proposals as safetensors files, with a version and a checksum. Nothing is pickled."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import json
import os
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import safetensors
import safetensors.numpy

from jaxrare.engine.proposal import Proposal
from jaxrare.errors import InvalidInputError, Place, UnsupportedError
from jaxrare.files import require_replaceable, write_file
from jaxrare.methods import registry
from jaxrare.model.model import Model

FORMAT = 3
_KEY = "jaxrare"


def _classes() -> dict[str, str]:
    """A file names its classes by words, so that the classes themselves are free to move."""
    return {word: home for family in registry.FAMILIES for word, home in family.PROPOSALS.items()}


def save_proposal(path: str | os.PathLike[str], proposal: Proposal, model: Model) -> None:
    """Write a proposal, with a hash of the structure of the model that it was tuned for."""
    if not isinstance(proposal, Proposal):
        raise InvalidInputError(
            f"expected a Proposal, not {type(proposal).__name__}",
            hint="After `tune`, pass `tuned.proposal`.",
        )
    arrays: dict[str, np.ndarray] = {}
    try:
        layout = _describe(proposal, arrays)
    except LookupError:  # a class of the user's, which only its own instance can rebuild
        leaves = [leaf for leaf in jax.tree.leaves(proposal) if _is_number(leaf)]
        arrays = {str(number): np.array(leaf, order="C") for number, leaf in enumerate(leaves)}
        layout = {"own": type(proposal).__qualname__, "plain": _plain_fields(proposal)}
    header = {"format": FORMAT, "kind": "proposal", "structure": model.structure_hash}
    header |= {"model": model.name, "layout": layout}
    header["checksum"] = _checksum(header, arrays)
    require_replaceable(path, "proposal", model.files)
    write_file(path, safetensors.numpy.save(arrays, {_KEY: json.dumps(header)}))


def load_proposal(
    path: str | os.PathLike[str], model: Model, *, like: Proposal | None = None
) -> Proposal:
    """Read a proposal for a model of the same structure. Its rates may differ.

    Args:
        like: For a class of your own, an instance with arrays of the saved shapes.

    Raises:
        InvalidInputError: The file is damaged, or was tuned for another model.
    """
    place = Place(os.fspath(path))
    try:
        with safetensors.safe_open(path, "np") as file:
            header = json.loads((file.metadata() or {})[_KEY])
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        newer, checksum = header["format"] > FORMAT, header.pop("checksum")
        layout, structure = header["layout"], header["structure"]
    except OSError as error:
        raise InvalidInputError(f"the file cannot be read: {error}", place) from None
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise InvalidInputError("this is not a proposal file, or it is damaged", place) from None
    if newer:
        raise UnsupportedError(f"the file has format {header['format']}", place, "Upgrade jaxrare.")
    if checksum != _checksum(header, arrays):
        raise InvalidInputError("the file is damaged: its checksum does not match", place)
    if structure != (
        model.structure_hash if header["format"] > 1 else model.structure_hash_format1
    ):
        raise InvalidInputError(
            f"the proposal was tuned for a model ('{header['model']}') of another structure",
            place,
            "Real parameters may differ, but not variables, ranges or events. Tune it again.",
        )
    if "own" not in layout:
        return _rebuild(layout, arrays, place)
    if type(like).__qualname__ != layout["own"]:
        hint = "Load it in Python, with an instance of that class as `like`."
        raise InvalidInputError(f"the proposal is of the class {layout['own']}", place, hint)
    leaves, tree = jax.tree.flatten(like)
    saved = [arrays[str(number)] for number in range(len(arrays))]
    if [np.shape(leaf) for leaf in leaves if _is_number(leaf)] != [a.shape for a in saved]:
        raise InvalidInputError("the arrays of `like` do not have the saved shapes", place)
    loaded = jax.tree.unflatten(tree, [saved.pop(0) if _is_number(x) else x for x in leaves])
    if "plain" not in layout:  # before format 3
        return loaded
    if [name for name, _ in _plain_fields(loaded)] != [name for name, _ in layout["plain"]]:
        raise InvalidInputError("`like` does not have the saved fields", place)
    values = (_tuples(value) for _, value in layout["plain"])
    return _map_plain(loaded, lambda *_: next(values))


def _plain_fields(tree: Any) -> list[tuple[str, Any]]:
    found = []

    def note(name: str, value: Any) -> Any:
        found.append((name, value))
        return value

    _map_plain(tree, note)
    return found


def _map_plain(tree: Any, visit: Callable[[str, Any], Any]) -> Any:
    """A tree with `visit(name, value)` for each integer, truth value, text and static field."""

    def mapped(path: Any, node: Any) -> Any:
        if isinstance(node, eqx.Module):
            return _map_plain(node, visit)
        return visit(jax.tree_util.keystr(path), node) if type(node) in (bool, int, str) else node

    def is_inner(node: Any) -> bool:
        return isinstance(node, eqx.Module) and node is not tree

    new = copy.copy(jax.tree.map_with_path(mapped, tree, is_leaf=is_inner))
    for field in dataclasses.fields(new):
        if field.metadata.get("static") and _is_plain(value := getattr(new, field.name)):
            object.__setattr__(new, field.name, visit(field.name, value))
    return new


def _is_plain(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float)


def _checksum(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    sha = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        sha.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return sha.hexdigest()


def _describe(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A JSON description of a value, whose arrays are moved to `arrays`."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if _is_number(value):
        arrays[name := str(len(arrays))] = np.array(value, order="C")
        return {"array": name}
    if type(value) is tuple:
        return [_describe(item, arrays) for item in value]
    words = {home: word for word, home in _classes().items()}
    word = words[f"{type(value).__module__}:{type(value).__qualname__}"]
    names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
    derived = getattr(value, "_derived", ())
    fields = {n: None if n in derived else _describe(getattr(value, n), arrays) for n in names}
    return {"class": word, "fields": fields}


def _rebuild(layout: Any, arrays: Mapping[str, np.ndarray], place: Place) -> Any:
    if isinstance(layout, list):
        return tuple(_rebuild(item, arrays, place) for item in layout)
    if not isinstance(layout, dict):
        return layout
    if "array" in layout:
        return arrays[layout["array"]]
    if layout["class"] not in _classes():
        raise UnsupportedError(
            f"'{layout['class']}' is an unknown proposal", place, "Upgrade jaxrare."
        )
    kind = pkgutil.resolve_name(_classes()[layout["class"]])
    fields = {key: _rebuild(item, arrays, place) for key, item in layout["fields"].items()}
    if issubclass(kind, tuple):
        return kind(**fields)
    proposal = object.__new__(kind)  # its constructor may take other arguments than its fields
    for field in dataclasses.fields(kind):  # None where an earlier format did not store one
        value = fields.get(field.name)
        if field.metadata.get("static") and isinstance(value, np.ndarray):  # before format 3
            value = _tuples(value.tolist())
        object.__setattr__(proposal, field.name, value)
    return proposal
