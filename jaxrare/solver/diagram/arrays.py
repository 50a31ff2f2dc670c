"""A compiled diagram as plain arrays, and the passes over it.

A literal is twice a node's number, plus one if it is negated. Node 0 is false. The passes take,
for each input, the chance of each of its classes, of shape (classes, columns). Columns are separate
cases, such as instants.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.solver.flow import EPSILON
from jaxrare.structure.work import Meter

_SIGNS = np.array([0, 1])


class Input(NamedTuple):
    """A module, as the condition sees it.

    Attributes:
        classes: The class of each state. The condition cannot tell those of a class apart.
        worsens: True at [a, b] if the gates show that going from class a to b never makes the
            condition false.
    """

    module: int
    classes: np.ndarray
    worsens: np.ndarray


class Level(NamedTuple):
    """The nodes that test one thing: an input, or the truth of an earlier block.

    Attributes:
        test: The number of the input, or ~number of the block, whose classes are false and true.
        first: The literal of the first node. The others follow it.
        children: The literal that each node leads to in each class, of shape (nodes, classes).
    """

    test: int
    first: int
    children: np.ndarray

    @property
    def literals(self) -> slice:
        return slice(self.first, self.first + 2 * len(self.children))

    @property
    def branches(self) -> np.ndarray:
        """The children of each literal."""
        return (self.children[:, None] ^ _SIGNS[:, None]).reshape(-1, self.children.shape[1])


class Block(NamedTuple):
    """The diagram of a gate that shares no input with the rest. Its levels run bottom up."""

    root: int
    levels: list[Level]


@dataclasses.dataclass(frozen=True, eq=False)
class Diagram:
    """An ordered, many-valued decision diagram in blocks, of which the last is the condition.

    One block at most tests each input and each other block. So a path from the last root, which
    enters each block that it tests, meets an input at most once.
    """

    inputs: list[Input]
    blocks: list[Block]

    @functools.cached_property
    def levels(self) -> list[Level]:
        return [level for block in self.blocks for level in block.levels]

    @property
    def root(self) -> int:
        return self.blocks[-1].root

    @property
    def literals(self) -> int:
        return self.levels[-1].literals.stop if self.levels else 2

    @functools.cached_property
    def rounding(self) -> float:
        """The relative error that `values` adds."""
        return EPSILON * sum(level.children.shape[1] + 1 for level in self.levels)

    def chances_of(
        self, test: int, chances: Sequence[np.ndarray], values: np.ndarray
    ) -> np.ndarray:
        """The chance of each class of what a level tests."""
        return chances[test] if test >= 0 else values[self.blocks[~test].root ^ 1 ^ _SIGNS]

    def values(self, chances: Sequence[np.ndarray], columns: int = 1) -> np.ndarray:
        """The chance of each literal, with no subtraction; of masks, whether it can be true."""
        values = np.empty((self.literals, columns), chances[0].dtype if chances else float)
        values[0], values[1] = 0, 1
        for level in self.levels:
            weights = self.chances_of(level.test, chances, values)
            np.einsum("ncj,cj->nj", values[level.branches], weights, out=values[level.literals])
        return values

    def _descend(
        self, block: Block, chances: Sequence[np.ndarray], values: np.ndarray, reach: np.ndarray
    ) -> Iterator[tuple[Level, np.ndarray, np.ndarray, np.ndarray]]:
        """Each level from the top, its chances, and the children and weight of literals met."""
        for level in reversed(block.levels):
            weights = self.chances_of(level.test, chances, values)
            met = reach[level.literals].any(axis=1)
            children, weight = level.branches[met], reach[level.literals][met]
            yield level, weights, children, weight
            np.add.at(reach, children, weight[:, None] * weights)

    def effects(self, chances: Sequence[np.ndarray], bases: Sequence[int]) -> list[np.ndarray]:
        """By how much each class of each input, against its base class, raises the chance."""
        values = self.values(chances)
        found = [np.zeros(len(chance)) for chance in chances]
        reach = np.zeros_like(values)
        reach[self.root] = 1.0
        for block in reversed(self.blocks):
            for level, _, children, weight in self._descend(block, chances, values, reach):
                base = children[:, [bases[level.test] if level.test >= 0 else 0]]
                rise = values[children, 0] - values[base, 0]
                fall = values[base ^ 1, 0] - values[children ^ 1, 0]
                effect = weight[:, 0] @ np.where(values[base, 0] < 0.5, rise, fall)
                if level.test >= 0:
                    found[level.test] = effect
                else:
                    reach[self.blocks[~level.test].root] = effect[1]
        return found

    def crossings(
        self, chances: Sequence[np.ndarray], flows: Sequence[np.ndarray], columns: int, meter: Meter
    ) -> tuple[np.ndarray, float]:
        """The rates at which the condition turns false and true, and the relative error added.

        A jump splits a path in two, for before and after. Pairs are followed until they end
        differently, so this too subtracts nothing, and holds under negation.

        Args:
            flows: For each input, the rate from class to class: (classes, classes, columns).
        """
        values = self.values(chances, columns)
        reach, additions = np.zeros_like(values), 0
        turns: list[np.ndarray] = []
        for block in self.blocks:
            reach[block.root] = 1.0
            pairs, mass = np.zeros((0, 2), np.int64), np.zeros((0, columns))
            for level, weights, children, weight in self._descend(block, chances, values, reach):
                flow = flows[level.test] if level.test >= 0 else turns[~level.test]
                jumps = np.argwhere(flow.any(axis=2))
                here = (inside := pairs >= level.first).any(axis=1)
                count = len(jumps) * len(children) + len(weights) * int(here.sum())
                meter.spend(count * (300 + 30 * columns) + mass.size * 10)
                additions += count
                ends = pairs[here, :, None]
                onward = level.branches[np.maximum(pairs[here] - level.first, 0)]
                onward = np.where(inside[here, :, None], onward, ends).transpose(0, 2, 1)
                new = np.concatenate([children[:, jumps].reshape(-1, 2), onward.reshape(-1, 2)])
                shares = weight[:, None] * flow[tuple(jumps.T)], mass[here, None] * weights
                gained = np.concatenate([share.reshape(-1, columns) for share in shares])
                live = (new[:, 0] != new[:, 1]) & gained.any(axis=1)
                pairs, mass = _merged(
                    np.concatenate([pairs[~here], new[live]]),
                    np.concatenate([mass[~here], gained[live]]),
                )
            turns.append(np.zeros((2, 2, columns)))
            turns[-1][tuple(pairs.T)] = mass
        return turns[-1][[1, 0], [0, 1]], 2 * self.rounding + 2 * additions * EPSILON


def _merged(pairs: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(pairs) < 2:
        return pairs, mass
    keys = pairs[:, 0] << 32 | pairs[:, 1]
    order = keys.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return pairs[order[starts]], np.add.reduceat(mass[order], starts)
