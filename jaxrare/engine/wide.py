"""A card's lanes: many copies of a few groups, which are all that the host ever sees.

The host builds one lane for each group. The card copies them, seeds the copies and shares each
group's paths among them. When all have ended, it adds the copies up again.
"""

from __future__ import annotations

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import compiled
from jaxrare.limits import Limits

_Lanes = TypeVar("_Lanes")


def _by_group(array: Array) -> Array:
    return array.reshape(*array.shape[:-1], array.shape[-1] // Limits.groups, Limits.groups)


def copied(groups: _Lanes, lanes: int) -> _Lanes:
    """Each leaf that has lanes, repeated until there are so many."""
    copies = lanes // Limits.groups
    return jax.tree.map(lambda a: jnp.tile(a, copies) if jnp.ndim(a) else a, groups)


def shared(quota: Array, lanes: int) -> Array:
    """Each group's paths, shared evenly among its copies."""
    copies = lanes // Limits.groups
    return (quota // copies + (jnp.arange(copies)[:, None] < quota % copies)).ravel()


def seeded(groups: draw.Stream, lanes: int) -> draw.Stream:
    """A stream of its own for each copy."""
    return draw.Stream(*(draw.scrambled(word, lanes // Limits.groups).ravel() for word in groups))


@compiled
def spread(groups: Any, quota: Array, lanes: int) -> Any:
    """Lanes with `left`, `quota` and `stream`, for which each group has `quota` paths to draw."""
    left = shared(quota, lanes).astype(np.int32)
    stream = seeded(groups.stream, lanes)
    return copied(groups, lanes)._replace(left=left, quota=left, stream=stream)


@compiled
def fold(sums: _Lanes, flaw: Array, state: Array) -> tuple[_Lanes, Array, Array]:
    """Each group's sums, and the flaw and the state of a lane that gave up, if any did."""

    def total(array: Array) -> Array:
        return _by_group(array).sum(axis=-2, dtype=np.result_type(array.dtype, np.int64))

    worst = _by_group(flaw).argmax(axis=0)
    state = jnp.take_along_axis(_by_group(state), worst[None, None], axis=1)[:, 0]
    return jax.tree.map(total, sums), _by_group(flaw).max(axis=0), state
