"""The memory that a run may take. Routes size themselves by it, and stop if they pass it."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import numbers
import os
import re
from collections.abc import Iterator
from typing import Any

from jaxrare.errors import InvalidInputError, TooLargeError

_OF_THE_MACHINE = 0.8
_LEAST = 2**28  # bytes, which the libraries take by themselves
_UNITS = {"": 1, "K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}

_limit: contextvars.ContextVar[float | None] = contextvars.ContextVar("memory", default=None)


def limit_to(size: float | str | None) -> contextvars.Token[float | None]:
    """Set this context's limit, in bytes or as in "2 GB". None leaves it as it is."""
    found = size
    if isinstance(size, str) and (
        parts := re.fullmatch(r"(?i)\s*(\d{1,15}(?:\.\d*)?)\s*([KMGT]?)i?B?\s*", size)
    ):
        found = float(parts[1]) * _UNITS[parts[2].upper()]
    if found is not None and not (isinstance(found, numbers.Real) and float(found) >= _LEAST):
        raise InvalidInputError(f"max_memory must be 256 MB or more, as in '2 GB', not {size!r}")
    return _limit.set(_limit.get() if found is None else float(found))


@contextlib.contextmanager
def limited(size: float | str | None) -> Iterator[None]:
    token = limit_to(size)
    try:
        yield
    finally:
        _limit.reset(token)


@functools.cache
def _default() -> float:
    import psutil

    return _OF_THE_MACHINE * psutil.virtual_memory().total


@functools.cache
def _process(pid: int) -> Any:
    import psutil

    return psutil.Process(pid)


def free() -> float:
    """The bytes that the process may still take."""
    return (_limit.get() or _default()) - _process(os.getpid()).memory_info().rss


def check() -> None:
    if free() < 0:
        cause = f"this needs more than the {(_limit.get() or _default()) / 2**30:.3g} GB allowed"
        raise TooLargeError(cause, hint="Raise `--max-memory`.")
