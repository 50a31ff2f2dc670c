"""Runs any number of paths to their ends, through a compiled step of a fixed number of lanes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxrare.engine.clock_step import End
from jaxrare.engine.compiler import to_host


def select(lanes: Any, index: Any) -> Any:
    """Some lanes of a pytree on the host."""
    if isinstance(index, slice):
        return jax.tree.map(lambda a: a[..., index], lanes)
    return jax.tree.map(lambda a: np.take(a, index, axis=-1), lanes)


def join(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)


def drive(lanes: Any, width: int, advance: Callable[[Any], Any]) -> Iterator[tuple[Any, Any]]:
    """Advance lanes until all have ended. None is cut short.

    Args:
        lanes: A named tuple with `owner` and `end`, and the lanes on every last axis.

    Yields:
        A batch on the host, and the positions in it of lanes that have just ended.
    """
    taken, total, kept = 0, len(lanes.end), select(lanes, slice(0))
    while taken < total or len(kept.end):
        more = slice(taken, taken + width - len(kept.end))
        batch, taken = join([kept, select(lanes, more)]), more.stop
        real = np.arange(width) < len(batch.end)
        if not real.all():
            batch = select(batch, np.where(real, np.arange(width), 0))
            batch = batch._replace(end=np.where(real, batch.end, np.int32(End.LOST)))
        enough = width // 2 if taken < total else 0
        while np.count_nonzero(np.asarray(batch.end) == 0) > enough:
            batch = advance(batch)
        batch = to_host(batch)
        yield batch, np.flatnonzero(real & (batch.end > 0))
        kept = select(batch, np.flatnonzero(batch.end == 0))
