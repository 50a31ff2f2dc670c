"""Solved values as hash tables that lanes can read."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt64

from jaxrare.engine.arrays import Array
from jaxrare.engine.draw import once
from jaxrare.engine.dynamics import Dynamics
from jaxrare.methods.learned.aggregation import Solved, Summary
from jaxrare.methods.learned.region import Region, Values

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FEWEST_ROWS = 256  # sizes are rounded up to powers of 2, so that like models share a program


class Index(eqx.Module):
    """Finds the position of a 64-bit key in a list.

    Attributes:
        keys: Padded; the last position stands for every key that is absent.
        first: Where the keys with each value of the hash begin.
        probes: The offsets from there that cover the longest such run.
    """

    keys: UInt64[Array, " rows"]
    first: Int[Array, " buckets"]
    probes: Int[Array, " probes"]

    @classmethod
    def of(cls, keys: np.ndarray) -> tuple[Index, np.ndarray]:
        """The index, and the row that it gives each key."""
        size = max(_FEWEST_ROWS, 1 << len(keys).bit_length())
        bucket = _bucket(keys, 2 * size)
        order = np.argsort(bucket, kind="stable")
        first = np.searchsorted(bucket[order], np.arange(2 * size)).astype(np.int32)
        longest = int(np.bincount(bucket).max(initial=1))
        probes = np.arange(max(4, 1 << (longest - 1).bit_length()), dtype=np.int32)
        return cls(np.pad(keys[order], (0, size - len(keys))), first, probes), np.argsort(order)

    def find(self, key: UInt64[Array, "*lanes"]) -> Int[Array, "*lanes"]:
        first = once(jnp.take(self.first, once(_bucket(key, len(self.first))), mode="clip"))
        nearby = first + self.probes.reshape(-1, *(1 for _ in key.shape))
        found = once(jnp.take(self.keys, nearby, mode="clip") == key)
        return once(jnp.where(found, nearby, len(self.keys) - 1).min(axis=0))


def _bucket(key: Any, count: int) -> Any:
    # Keys that end in a sum differ only in their last bits, so they are spread out first.
    return ((key * _GOLDEN) >> np.uint64(65 - count.bit_length())).astype(np.int32)


class SummaryTable(eqx.Module):
    """The value at each key of the open modes, read once for each event.

    Attributes:
        values: -1 in the last row.
        shifts: What each event adds to each mode's key, unless it is one of `general`.
    """

    index: Index
    values: Float[Array, " rows"]
    shifts: UInt64[Array, "events modes"]
    general: Int[Array, " general"]
    salts: UInt64[Array, "variables modes"]

    @classmethod
    def of(cls, summary: Summary, solved: Solved) -> SummaryTable:
        index, row = Index.of(summary.keys)
        values = np.full(len(index.keys), -1.0)
        values[row] = solved.value
        return cls(index, values, summary.shifts, summary.general, summary.stepper.salts)

    def ahead(
        self, dynamics: Dynamics, state: Array, key: Array, mode: Array
    ) -> Float[Array, "events lanes"]:
        """The value after each event. Past the keys listed, nothing is steered."""
        shifts = once(jnp.take(self.shifts, mode, axis=1, mode="clip"))
        if len(self.general):
            events = jnp.broadcast_to(self.general[:, None], (len(self.general), len(mode)))
            before = jnp.broadcast_to(state[:, None], (len(state), *events.shape))
            change = once(dynamics.jump(before, events) - before).astype(jnp.uint64)
            salts = once(jnp.take(self.salts, mode, axis=1, mode="clip"))
            own = np.arange(len(shifts))[:, None] == self.general
            moved = jnp.take((change * salts[:, None]).sum(axis=0), own.argmax(axis=1), axis=0)
            shifts = jnp.where(own.any(axis=1)[:, None], moved, shifts)
        keys = once(jnp.concatenate([key + shifts, key[None]]))
        values = once(jnp.take(self.values, self.index.find(keys), mode="clip"))
        stay = jnp.where(values[-1] > 0, values[-1], 1e-3 * values.max(axis=0))
        return jnp.where(values[:-1] >= 0, values[:-1], jnp.where(stay > 0, stay, 1))


class Table(eqx.Module):
    """For each listed state of each mode, the value that each event leads to.

    Attributes:
        rows: For each key, a value per slot and then the state's own. The last is all -1.
        slot: Each event's column. Events of one mode have different ones.
        events: The event in each slot of each mode, or -1.
    """

    index: Index
    rows: Float[Array, "rows columns"]
    slot: Int[Array, " events"]
    events: Int[Array, "slots modes"]

    @classmethod
    def of(cls, region: Region, values: Values) -> Table:
        touches = region.stepper.touches & region.stepper.closed
        slot = _colour(touches)
        events = np.full((slot.max() + 1, touches.shape[1]), -1, np.int32)
        event, mode = np.nonzero(touches)
        events[slot[event], mode] = event

        (index, row), edges = Index.of(region.nodes[2]), region.edges
        rows = np.zeros((len(index.keys), len(events) + 1))
        rows[row[edges.source], slot[edges.event]] = values.ahead
        rows[row, -1], rows[-1] = values.value, -1
        return cls(index, rows, slot, events)

    def ahead(
        self, key: UInt64[Array, " lanes"], mode: Int[Array, " lanes"]
    ) -> Float[Array, "events lanes"]:
        """The value after each event, or -1 throughout for a state that is not listed."""
        columns = self.rows.shape[1]
        cells = self.index.find(key) * columns + jnp.arange(columns, dtype=jnp.int32)[:, None]
        values = once(jnp.take(self.rows.reshape(-1), cells, mode="clip"))
        own = once(jnp.take(self.events, mode, axis=1, mode="clip"))
        number = jnp.arange(len(self.slot), dtype=jnp.int32)[:, None]
        touched = jnp.take(own, self.slot, axis=0, mode="clip") == number
        return jnp.where(touched, jnp.take(values, self.slot, axis=0, mode="clip"), values[-1])


def _colour(touches: np.ndarray) -> np.ndarray:
    """The lowest slot for each event that no earlier event of any of its modes has."""
    taken = np.zeros(touches.shape, bool)
    slot = np.zeros(len(touches), np.int32)
    for event, modes in enumerate(touches):
        slot[event] = taken[:, modes].any(axis=1).argmin()
        taken[slot[event]] |= modes
    return slot
