"""Finds, on many lanes, the rows of tables over local chains: now, and after each event."""

from __future__ import annotations

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrare.engine.dynamics import Function
from jaxrare.methods.zva.local_chains import LocalChain
from jaxrare.model import expr
from jaxrare.structure.setting import Setting


class Lookup(eqx.Module):
    """A table has `size + 2` rows for each chain, the last two for states that were not listed.

    An event changes few chains, so a step reads one *entry* for each chain, and one for each
    pair of an event and a chain that it changes.

    Attributes:
        spread: Which entries add up to the value after each event.
    """

    slots: Function
    rows: Int[Array, " slots"]
    spread: Float[Array, "events entries"]

    @classmethod
    def of(cls, setting: Setting, chains: Sequence[LocalChain]) -> Lookup:
        events, slots, rows, columns = setting.chain.events, [], [], []
        offset = first = 0
        for local in chains:
            slot, numbers = local.index(offset)
            read = expr.variables_of(slot)
            changes = np.array([not read.isdisjoint(event.updates) for event in events])
            if not changes.all():
                slots.append(slot)
                columns.append(~changes)
            for number in np.flatnonzero(changes):
                after = {expr.var(name): new for name, new in events[number].updates.items()}
                slots += expr.substitute([slot], after)
                columns.append(np.arange(len(events)) == number)
            rows.append(numbers + first)
            offset, first = offset + len(numbers), first + local.size + 2
        fields = Function.of(setting.chain.program(slots, "int")), padded(rows), np.array(columns)
        return cls(fields[0], fields[1], fields[2].T.astype(float))  # type: ignore[arg-type]

    def __call__(self, state: Int[Array, "variables lanes"]) -> Int[Array, "entries lanes"]:
        return read(self.rows, self.slots(state))

    @property
    def entries(self) -> int:
        return int(self.spread.shape[1])


def read(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="clip")


def padded(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Joined, and lengthened to a round size, so that like models share a compiled program."""
    whole = np.concatenate(parts)
    length = max(256, 1 << (len(whole) - 1).bit_length())
    return np.concatenate([whole, np.zeros((length - len(whole), *whole.shape[1:]), whole.dtype)])


def table_of(chains: Sequence[LocalChain], values: Sequence[np.ndarray]) -> Array:
    """A table from each chain's values."""
    parts = [value[local.stand_ins] for local, value in zip(chains, values, strict=True)]
    return padded(parts)  # type: ignore[return-value]
