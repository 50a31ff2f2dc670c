"""Random numbers and weighted choices, one per lane, in elementwise operations only."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt64

from jaxrare.engine import devices

_Tree = TypeVar("_Tree")

_TICKETS = 2.0**30
_ONE = np.float64(1).view(np.uint64)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_STIRRERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SCANNED = 32  # longer lists are searched in two levels


class Stream(NamedTuple):
    """The state of one xoroshiro128+ generator (Blackman and Vigna) in each lane.

    It costs five integer operations a number. JAX's own generator, on a CPU, costs more than all
    the rest of a transition.
    """

    low: UInt64[Array, " lanes"]
    high: UInt64[Array, " lanes"]


def new_stream(seed: np.random.SeedSequence, lanes: int) -> Stream:
    low, high = np.random.default_rng(seed).integers(1, 2**64, (2, lanes), dtype=np.uint64)
    return Stream(low, high)


def uniform(stream: Stream) -> tuple[Stream, Float[Array, " lanes"]]:
    """The advanced stream, and 52 random bits strictly between 0 and 1."""
    low, high = stream
    bits = low + high
    mixed = high ^ low
    low = ((low << 24) | (low >> 40)) ^ mixed ^ (mixed << 16)
    return Stream(low, (mixed << 37) | (mixed >> 27)), _fraction(bits)


def _fraction(bits: Array) -> Array:
    # As the digits of a number from 1 to 2, since AVX2 cannot convert 64-bit integers.
    return jax.lax.bitcast_convert_type((bits >> 12) | _ONE, np.float64) - (1 - 2.0**-53)


def scrambled(word: UInt64[Array, " lanes"], count: int) -> UInt64[Array, "count lanes"]:
    """The first outputs of SplitMix64 (Steele, Lea and Flood) from each word."""
    bits = word + np.arange(1, count + 1, dtype=np.uint64)[:, None] * _GOLDEN
    bits = (bits ^ (bits >> 30)) * _STIRRERS[0]
    bits = (bits ^ (bits >> 27)) * _STIRRERS[1]
    return bits ^ (bits >> 31)


def many(stream: Stream, count: int) -> tuple[Stream, Float[Array, "count lanes"]]:
    """Many numbers for each lane at once, for one turn of its stream."""
    return uniform(stream)[0], _fraction(scrambled(stream.low + stream.high, count))


def once(value: _Tree) -> _Tree:
    """Make a CPU compute a value once. Otherwise XLA repeats cheap work inside every user of it."""
    return value if devices.on_card() else settled(value)


def settled(value: _Tree) -> _Tree:
    """`once` on every device, for what a choice rests on: copies of it might round differently."""
    return jax.lax.optimization_barrier(value)


def uniforms(stream: Stream, count: int) -> tuple[Stream, Float[Array, "count lanes"]]:
    """Several numbers for each lane, in a loop, which compiles far faster than its unrolling."""
    return jax.lax.scan(lambda state, _: uniform(state), stream, length=count)


def where(mask: Array, then: Any, otherwise: _Tree) -> _Tree:
    """`jnp.where` on every leaf, which keeps its type."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b).astype(b.dtype), then, otherwise)


def blend(mask: Array, then: Array, otherwise: Array) -> Array:
    """`where` on integers, for programs that are compiled `thoroughly`.

    There a select in place becomes a masked store, which takes five times as long with AVX2.
    """
    if devices.on_card():
        return where(mask, then, otherwise)
    return otherwise ^ ((then ^ otherwise) & once(-mask.astype(otherwise.dtype)))


def look_up(table: Any, index: Any) -> Any:
    """`table[..., index]`, for an index that is known to be in range."""
    return jnp.take(table, index, axis=-1, mode="clip")


def pick(rows: Array, index: Int[Array, " lanes"]) -> Array:
    """`rows[index[lane], lane]`, and 0 where the index is past the end."""
    if len(rows) <= _SCANNED:
        chosen = jnp.arange(len(rows), dtype=jnp.int32)[:, None] == index
        return once(
            jnp.where(chosen, rows, jnp.zeros((), rows.dtype)).sum(axis=0, dtype=rows.dtype)
        )
    return jnp.take_along_axis(rows, index[None], axis=0, mode="fill", fill_value=0)[0]


class Choice(NamedTuple):
    """An index, the chance it had, and the chance that the last alternative had."""

    index: Int[Array, " lanes"]  # type: ignore[assignment]
    chance: Float[Array, " lanes"]
    chance_of_other: Float[Array, " lanes"]


def choose(
    masses: Float[Array, "options lanes"],
    other: Float[Array, " lanes"],
    u: Float[Array, " lanes"],
    mass: Float[Array, " lanes"] | None = None,
) -> Choice:
    """Draw a row in proportion to `masses`, or index `len(masses)` in proportion to `other`.

    Each mass is rounded up to a whole number of about 2^30 tickets and one ticket is drawn. So
    the returned chances are those really sampled, in any precision, and none is below 1e-9.
    Where every mass is 0, the result is the last index.

    Args:
        mass: The sum of `masses`, up to rounding, if it is known.
    """
    total = once((masses.sum(axis=0) if mass is None else mass) + other)
    scale = once(_TICKETS / jnp.where(total > 0, total, 1))
    tickets = settled(jnp.ceil(masses * scale).astype(jnp.int32))
    spare = settled(jnp.where(total > 0, jnp.ceil(other * scale).astype(jnp.int32), 1))
    count = (once(tickets.sum(axis=0, dtype=jnp.int32)) + spare).astype(jnp.float64)
    index = once(_holder(tickets, once((u * count).astype(jnp.int32))))
    held = jnp.where(index < len(masses), pick(tickets, index), spare)
    return once(Choice(index, held / count, spare / count))


def _holder(tickets: Int[Array, "options lanes"], ticket: Int[Array, " lanes"]) -> Array:
    size = len(tickets)
    if size <= _SCANNED:
        index = jnp.zeros_like(ticket)
        for row in tickets:
            ticket = ticket - row
            index += ticket >= 0
        return index
    width = math.isqrt(size) + 1
    blocks = jnp.pad(tickets, ((0, -size % width), (0, 0))).reshape(-1, width, len(ticket))
    sums = blocks.sum(axis=1, dtype=jnp.int32)
    block = _holder(sums, ticket)
    before = jnp.arange(len(sums), dtype=jnp.int32)[:, None] < block
    ticket -= jnp.where(before, sums, 0).sum(axis=0, dtype=jnp.int32)
    inside = jnp.take_along_axis(blocks, block[None, None], axis=0, mode="clip")[0]
    return jnp.minimum(block * width + _holder(inside, ticket), size)
