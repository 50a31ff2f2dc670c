"""The solved values of the modes, laid out for the value after every event."""

from __future__ import annotations

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt64

from jaxrare.engine.arrays import Array
from jaxrare.engine.draw import once
from jaxrare.engine.dynamics import Dynamics
from jaxrare.engine.table import Index, padded
from jaxrare.methods.learned.aggregation import Aggregation, Solved
from jaxrare.methods.learned.region import Region, Values

_FEW_SLOTS = 6  # up to which choosing among them beats copying a row for each event


class AggregatedTable(eqx.Module):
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
    def of(cls, aggregation: Aggregation, solved: Solved) -> AggregatedTable:
        index, values = Index.of(aggregation.keys), padded([solved.value])
        values[-1] = -1
        return cls(index, values, aggregation.shifts, aggregation.general, aggregation.scopes.salts)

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
        values = once(
            jnp.take(self.values, self.index.find(keys, len(self.values) - 1), mode="clip")
        )
        stay = jnp.where(values[-1] > 0, values[-1], 1e-3 * values.max(axis=0))
        return jnp.where(values[:-1] >= 0, values[:-1], jnp.where(stay > 0, stay, 1))


class RegionTable(eqx.Module):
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
    def of(cls, region: Region, values: Values) -> RegionTable:
        touches = region.scopes.touches & region.scopes.closed
        slot = _colour(touches)
        events = np.full((slot.max() + 1, touches.shape[1]), -1, np.int32)
        event, mode = np.nonzero(touches)
        events[slot[event], mode] = event

        rows = padded([np.zeros((region.size, len(events) + 1))])
        rows[region.edges.source, slot[region.edges.event]] = values.ahead
        rows[: region.size, -1], rows[-1] = values.value, -1
        return cls(Index.of(region.keys), rows, slot, events)

    def ahead(
        self, key: UInt64[Array, " lanes"], mode: Int[Array, " lanes"]
    ) -> Float[Array, "events lanes"]:
        """The value after each event, or -1 throughout for a state that is not listed."""
        columns = self.rows.shape[1]
        row = self.index.find(key, len(self.rows) - 1)
        cells = row * columns + jnp.arange(columns, dtype=jnp.int32)[:, None]
        values = once(jnp.take(self.rows.reshape(-1), cells, mode="clip"))
        own = once(jnp.take(self.events, mode, axis=1, mode="clip"))
        number = jnp.arange(len(self.slot), dtype=jnp.int32)[:, None]
        if len(own) <= _FEW_SLOTS:
            return functools.reduce(
                lambda rest, k: jnp.where(own[k] == number, values[k], rest),
                range(len(own)),
                jnp.broadcast_to(values[-1], (len(number), len(mode))),
            )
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
