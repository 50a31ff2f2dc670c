"""Whether two small models behave alike, by refining a partition of their states.

Two states are alike if they have the same labels, and the same total rate into each class of
alike states (ordinary lumpability). Where the start states are alike, every measure of those
labels is the same in both models.
"""

from __future__ import annotations

import enum
import zlib
from collections.abc import Sequence

import numpy as np

from jaxrare.model.chain import Chain
from jaxrare.model.model import Model

MAX_STATES = 30_000
_MAX_JUMPS = 20 * MAX_STATES
_MAX_DEPTH = 1_000


class Likeness(enum.Enum):
    SAME = enum.auto()
    DIFFERENT = enum.auto()
    UNKNOWN = enum.auto()  # alike as far as their states were listed


class Unfolding:
    """The states nearest the start in which time passes, and the jumps between them.

    State 0 stands before the start, and jumps to where the first immediate events lead.

    Attributes:
        depth: All jumps are listed of the states that are fewer than this many from state 0.
        complete: No state is left out.
        clocks: For each jump, a number for the clock that makes it, or 0 if it is exponential.
    """

    def __init__(self, model: Model) -> None:
        chain = self._chain = Chain(model)
        clock_of = [zlib.crc32(e.name.encode()) + 1 if e.clock else 0 for e in chain.events]
        layers, numbers = [chain.start[:, None]], dict[bytes, int]()
        empty = np.zeros(0, np.int64)
        jumps = [(empty, empty, empty, np.zeros(0))]
        sources, clocks, rates, states = np.zeros(1, int), np.zeros(1, int), np.ones(1), layers[0]
        self.depth, self.complete = 0, False
        while self.depth < _MAX_DEPTH and (rested := self._rest(states)):
            origins, states, chances = rested
            first = len(numbers) + 1
            keys = map(bytes, np.ascontiguousarray(states.T))
            targets = np.array([numbers.setdefault(key, len(numbers) + 1) for key in keys], int)
            jumps.append((sources[origins], targets, clocks[origins], rates[origins] * chances))
            found, where = np.unique(targets, return_index=True)
            layers.append(states[:, where[found >= first]])
            self.depth += 1
            self.complete = first > len(numbers)
            if self.complete or len(numbers) > MAX_STATES:
                break
            columns, events, rates, states = self._step(layers[-1])
            sources, clocks = first + columns, np.array(clock_of, int)[events]
        self.sources, self.targets, self.clocks, self.rates = map(
            np.concatenate, zip(*jumps, strict=True)
        )
        truths = chain.program(list(model.labels.values()), "bool")(np.hstack(layers))
        self.labels = dict(zip(model.labels, truths, strict=True))

    def _step(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        rates = self._chain.rates(states)
        events, columns = np.nonzero(rates)
        after = self._chain.successors(states[:, columns], events)
        return columns, events, rates[events, columns], after

    def _rest(self, states: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """Where immediate events lead: each end's column in `states`, the end, and its chance."""
        origins, chances = np.arange(states.shape[1]), np.ones(states.shape[1])
        while len(origins) <= _MAX_JUMPS:
            still = self._chain.pace(states) > 0
            if still.all():
                return origins, states, chances
            columns, _, weights, after = self._step(states[:, ~still])
            shares = weights / np.bincount(columns, weights)[columns]
            origins = np.concatenate([origins[still], origins[~still][columns]])
            chances = np.concatenate([chances[still], chances[~still][columns] * shares])
            states = np.hstack([states[:, still], after])
        return None


def compare(one: Unfolding, other: Unfolding, labels: Sequence[str]) -> Likeness:
    """Whether two models give the same process of these labels."""
    offset = len(one.labels[labels[0]])
    sources = np.concatenate([one.sources, other.sources + offset])
    targets = np.concatenate([one.targets, other.targets + offset])
    clocks = np.concatenate([one.clocks, other.clocks]).astype(np.uint64)
    rates = np.concatenate([one.rates, other.rates])
    classes = np.zeros(offset + len(other.labels[labels[0]]), np.uint64)
    for name in labels:
        classes = _mix(classes + np.concatenate([one.labels[name], other.labels[name]]))
    classes[[0, offset]] = 0
    # After k rounds, a state's class depends only on what lies within k jumps of it.
    depths = [side.depth for side in (one, other) if not side.complete]
    for _ in range(min(depths, default=len(classes))):
        moves = (classes[sources] != classes[targets]) | (clocks != 0)
        into = _mix(classes[targets[moves]] + clocks[moves])
        pairs = _mix(into + sources[moves].astype(np.uint64))
        _, first, pair = np.unique(pairs, return_index=True, return_inverse=True)
        # Sums that differ only in the order of their terms agree in their first 30 bits.
        totals = (np.bincount(pair, rates[moves]).view(np.uint64) + np.uint64(1_234_567)) >> 22
        refined = _mix(classes)
        np.add.at(refined, sources[moves][first], _mix(into[first] + totals))
        if refined[0] != refined[offset]:
            return Likeness.DIFFERENT
        if len(np.unique(refined)) == len(np.unique(classes)):
            break
        classes = refined
    return Likeness.UNKNOWN if depths else Likeness.SAME


def _mix(values: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each value: SplitMix64's."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> 27)) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> 31)
