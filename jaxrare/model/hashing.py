"""Digests of expressions that are the same in every process."""

from __future__ import annotations

import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxrare.model.expr import Expr, walk

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)


def digest(trees: Iterable[Expr], *extras: Any, calls_by_name: bool = False) -> str:
    """A SHA-256 of expressions and plain values.

    Args:
        calls_by_name: Know a called function by its name alone, as files of format 1 do.
    """
    trees = list(trees)
    numbers: dict[Expr, int] = {}
    distinct: dict[tuple[Any, ...], int] = {}  # literals may differ in hidden digits alone
    sha, known = hashlib.sha256(repr(extras).encode()), dict[Any, str]()
    for node in walk(trees):
        value = None if node.op in ("lt", "le") else node.value
        operands, count = [numbers[arg] for arg in node.args], len(distinct)
        numbers[node] = distinct.setdefault((node.op, node.kind, value, *operands), count)
        if numbers[node] < count:
            continue
        if node.op == "call" and calls_by_name:
            value = getattr(value, "__qualname__", value)
        elif node.op == "call":
            if value not in known:
                known[value] = _fingerprint(value)
            value = known[value], node.kind
        elif node.op == "pow" and node.args[0].value == 1:
            # A base such as 1-1e-17 is all in its hidden digits.
            value = getattr(node.args[0].value, "exact", None)
        sha.update(repr((node.op, value, operands)).encode())
    sha.update(repr([numbers[tree] for tree in trees]).encode())
    return sha.hexdigest()


def _fingerprint(function: Any) -> str:
    """A digest of a function's code, and of every value and function that it reads."""
    sha, stack = hashlib.sha256(), [function]
    seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that no id is used again
    while stack:
        item = stack.pop()
        if isinstance(item, _PLAIN):
            sha.update(repr(item).encode() + b"\0")
        elif id(item) in seen:
            sha.update(f"<again {seen[id(item)][0]}>".encode())
        else:
            if callable(item) or isinstance(item, list | dict) or hasattr(item, "__dict__"):
                seen[id(item)] = len(seen), item
            parts = _parts(item)
            sha.update(f"<{type(item).__qualname__} {len(parts)}>".encode())
            stack.extend(parts)
    return sha.hexdigest()


def _parts(item: Any) -> list[Any]:
    """What decides how an object behaves."""
    if isinstance(item, types.CodeType):
        return [item.co_code, item.co_consts, item.co_names, item.co_argcount]
    if isinstance(item, types.ModuleType):
        return [item.__name__]
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, Mapping):
        return list(item.items())
    if isinstance(item, set | frozenset):
        return sorted(map(_fingerprint, item))
    if isinstance(item, list | tuple):
        return list(item)
    if name := _library_name(item):
        return [name]
    if isinstance(item, types.FunctionType):
        return [item.__code__, item.__defaults__, item.__kwdefaults__, *_read_by(item)]
    if isinstance(item, type):
        members = [m for base in item.__mro__[:-1] for m in vars(base).items()]
        own = [m for m in members if m[0] == "__call__" or not m[0].startswith(("__", "_abc"))]
        return [item.__qualname__, *own]
    if isinstance(item, property):
        return [item.fget]
    if hasattr(item, "__wrapped__"):  # such as the result of `jax.jit`
        return [item.__wrapped__]
    if hasattr(item, "__array__") and hasattr(item, "dtype"):
        array = np.asarray(item)
        return [str(array.dtype), array.shape, array.tolist()]
    try:
        return [type(item), item.__getstate__() or item.__reduce_ex__(2)[1:3]]
    except TypeError:  # a lock or an open file, which holds no part of a formula
        return []


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    """The values in a function's closure, and the globals that its code names."""
    names, codes = list[str](), [function.__code__]
    for code in codes:
        names += code.co_names
        codes += filter(inspect.iscode, code.co_consts)
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            values.append(None)
    for value in values:
        yield value
        if isinstance(value, types.ModuleType) and not _is_library(value):
            yield from (vars(value)[name] for name in names if name in vars(value))


def _library_name(item: Any) -> str | None:
    """The name under which an installed library exports `item`, if one does."""
    home = getattr(item, "__module__", None)
    name = getattr(item, "__qualname__", None) or getattr(item, "__name__", None)
    module = sys.modules.get(home) if isinstance(home, str) else None
    if module and isinstance(name, str) and getattr(module, name, None) is item:
        return f"{module.__name__.partition('.')[0]}.{name}" if _is_library(module) else None
    return None


def _is_library(module: types.ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    if file is None:
        return module.__name__ in sys.builtin_module_names
    return "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
