"""Some variables of a model, with the states of theirs that a search has listed, and their jumps.

Every search of states in the package is a `SubChain` with a key and an order of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrare import deadline
from jaxrare.model.chain import Chain
from jaxrare.structure.keys import Numbering, Packing

BATCH_CELLS = 1 << 21  # the size of the largest temporary array


class Jumps(NamedTuple):
    """Jumps out of listed states, one a column, with the states that they enter."""

    source: np.ndarray
    event: np.ndarray
    rate: np.ndarray
    after: np.ndarray

    def take(self, which: np.ndarray) -> Jumps:
        return Jumps(*(part[..., which] for part in self))


class SubChain:
    """Listed states, numbered from 0, and the jumps that have been linked between them.

    Each state has a label, such as its mode. States of one key count as one, and the first that
    was met represents them all.

    Args:
        key: From states and their labels to 64-bit keys. By default every state is itself.
        checked: Raise the error of a bad rate or update. A search that can meet states which the
            model never has passes over bad rates instead, and asks `in_range`.
    """

    def __init__(
        self,
        chain: Chain,
        key: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
        *,
        checked: bool = True,
    ) -> None:
        self.chain, self._key, self._checked, self.packing = chain, key, checked, Packing(chain)
        self.numbering = Numbering(np.dtype(np.uint64) if key else self.packing.dtype)
        # A representative is a row, with its label last. A packed key needs none.
        self._rows = np.zeros((0, len(chain.start) + 1), np.int32)
        none = np.zeros(0, np.int32)
        self._links = [(none, none, np.zeros(0), none)]
        self._grown = 0

    @property
    def size(self) -> int:
        return self.numbering.count

    @property
    def keys(self) -> np.ndarray:
        return self.numbering.keys

    @property
    def labels(self) -> np.ndarray:
        return self._rows[: self.size, -1]

    def states_at(self, nodes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Of shape (variables, nodes)."""
        if self._key is None:
            return self.packing.unpack(self.keys[nodes])
        return np.ascontiguousarray(self._rows[: self.size][nodes, :-1].T)

    def keys_of(self, states: np.ndarray, labels: np.ndarray | int = 0) -> np.ndarray:
        if self._key is None:
            return self.packing.pack(states)
        return self._key(states, np.broadcast_to(labels, states.shape[1:]))

    def add(self, states: np.ndarray, labels: np.ndarray | int = 0) -> np.ndarray:
        """List the states whose keys are new. Returns the number of every one."""
        known, numbers = self.size, self.numbering.number(self.keys_of(states, labels))
        if self._key is not None:
            if self.size > len(self._rows):
                self._rows = np.resize(self._rows, (2 * self.size, self._rows.shape[1]))
            new = np.flatnonzero(numbers >= known)[::-1]  # the first of a key is written last
            self._rows[numbers[new], :-1] = states[:, new].T
            self._rows[numbers[new], -1] = np.broadcast_to(labels, len(numbers))[new]
        return numbers

    def rates(self, states: np.ndarray) -> np.ndarray:
        deadline.check()
        if self._checked:
            return self.chain.rates(states)
        rates = self.chain.rate_program(states)
        return np.where((rates > 0) & (rates < np.inf), rates, 0)

    def in_range(self, states: np.ndarray) -> np.ndarray:
        low, high = self.chain.low[:, None], self.chain.high[:, None]
        return np.asarray(((states >= low) & (states <= high)).all(axis=0))

    def allowed(self, nodes: np.ndarray, states: np.ndarray) -> np.ndarray | None:
        """Which events the search follows from some listed states, if not all."""
        return None

    def jumps(self, nodes: np.ndarray) -> Jumps:
        """The jumps out of some listed states, in their order."""
        states, chain = self.states_at(nodes), self.chain
        rates, allowed = self.rates(states), self.allowed(nodes, states)
        column, event = (rates > 0 if allowed is None else (rates > 0) & allowed).T.nonzero()
        step = chain.successors if self._checked else chain.unchecked_successors
        after = step(states.take(column, axis=1), event)
        return Jumps(nodes[column], event, rates[event, column], after)

    def link(self, jumps: Jumps, target: np.ndarray) -> None:
        """Keep some jumps. A negative target is no listed state."""
        self._links.append(
            (jumps.source.astype("i4"), jumps.event.astype("i4"), jumps.rate, target)
        )

    def _linked(self, column: int) -> np.ndarray:
        if len(self._links) > 1:
            self._links = [tuple(map(np.concatenate, zip(*self._links, strict=True)))]  # type: ignore[list-item]
        return self._links[0][column]

    source = property(lambda self: self._linked(0))
    event = property(lambda self: self._linked(1))
    rate = property(lambda self: self._linked(2))
    target = property(lambda self: self._linked(3))

    def total(self, per_jump: np.ndarray) -> np.ndarray:
        """The sum over each state's jumps."""
        return np.bincount(self.source, per_jump, self.size).astype(float)

    def entered(self, jumps: Jumps) -> tuple[np.ndarray | int, np.ndarray]:
        """The labels of the states that some jumps enter, and whether to list each."""
        return 0, np.ones(len(jumps.event), bool)

    @property
    def batch(self) -> int:
        """How many states to expand at once."""
        return 16 * BATCH_CELLS // max(len(self.chain.start) * len(self.chain.events), 1) + 1

    def grow(self, limit: float = math.inf) -> bool:
        """List breadth first. Says whether that came to its end within `limit` states."""
        while self._grown < self.size <= limit:
            first, self._grown = self._grown, min(self._grown + self.batch, self.size)
            jumps = self.jumps(np.arange(first, self._grown))
            labels, wanted = self.entered(jumps)
            self.add(jumps.after[:, wanted], np.broadcast_to(labels, len(wanted))[wanted])
            self.link(jumps, self.numbering.find(self.keys_of(jumps.after, labels)))
        return self.size <= limit
