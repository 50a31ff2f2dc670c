"""The end of a run's time, which every loop on the host looks at through `check`."""

from __future__ import annotations

import concurrent.futures
import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeAlias, TypeVar

Cancelled: TypeAlias = Callable[[], bool]
_Out = TypeVar("_Out")
_POLLING = 0.05  # seconds

_cancelled: contextvars.ContextVar[Cancelled] = contextvars.ContextVar("cancelled")


class CancelledError(Exception):
    """The time ran out, or the run was stopped. Nothing of the work in hand counts."""


@contextlib.contextmanager
def scope(cancelled: Cancelled) -> Iterator[None]:
    """Let `check` ask `cancelled`, on this thread and until the block ends."""
    token = _cancelled.set(cancelled)
    try:
        yield
    finally:
        _cancelled.reset(token)


def check() -> None:
    """Raise CancelledError if the work in hand is no longer wanted."""
    if _cancelled.get(bool)():
        raise CancelledError


def wait(future: concurrent.futures.Future[_Out], cancelled: Cancelled) -> _Out:
    """The result of work on another thread, which may be in a call that cannot be stopped.

    Raises:
        CancelledError: `cancelled()` became true first.
    """
    while not concurrent.futures.wait([future], _POLLING).done:
        if cancelled():
            raise CancelledError
    return future.result()
