"""Draws minimal cut sets from their diagram, and counts those that a state includes.

Both go from one failed part to the next, skipping the others by powers of two, so neither costs
more with more parts.
"""

from __future__ import annotations

import itertools

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.samplers.implicants.modules import Modules
from jaxrare.samplers.implicants.sparse_chain import Lists, pick
from jaxrare.solver.diagram import Diagram
from jaxrare.solver.diagram.minimal import minimal_cut_sets
from jaxrare.structure.work import Meter

_DONE = 1  # the node of the empty set


class CutSets:
    """Every state in which the system is down includes one. Its members are its *culprits*.

    Attributes:
        slot: Of each state of a module. It is 0 where the condition sees it as the start.
        fewest: The culprits that any set has.
        is_monotone: Whether no part can bring the system down by going back to its usual class. A
            state that includes a cut set is then down.
    """

    def __init__(self, diagram: Diagram, modules: Modules, meter: Meter) -> None:
        starts = modules.origin - modules.first
        usual = [int(each.classes[starts[each.module]]) for each in diagram.inputs]
        if not usual:
            raise UnsupportedError("the system is always down, or never")
        self.is_monotone = all(
            i.worsens[k].all() for i, k in zip(diagram.inputs, usual, strict=True)
        )
        self.families = families = minimal_cut_sets(diagram, usual, meter)
        self.slot = np.zeros(len(modules.module), int)
        for each, slots in zip(diagram.inputs, families.slots, strict=True):
            self.slot[modules.first[each.module] + np.arange(len(each.classes))] = slots[
                each.classes
            ]
        self.states = Lists(
            len(families.block), np.column_stack([self.slot, range(len(self.slot))])
        )
        self._slot_of, self._height = np.zeros((2, len(families.roots)), int)
        for slot in np.flatnonzero(families.tested >= 0).tolist():
            block, tested = families.block[slot], families.tested[slot]
            self._slot_of[tested] = slot
            self._height[block] = max(self._height[block], self._height[tested] + 1)
        self.skips = [families.without.astype(np.int32)]  # by 1, 2, 4... nodes
        while self.skips[-1].max() > _DONE:
            self.skips.append(self.skips[-1][self.skips[-1]])
        self.fewest = self.values(np.ones((len(families.block), 1)), least=True)[
            families.roots[-1], 0
        ]

    def values(self, weights: np.ndarray, *, least: bool = False) -> np.ndarray:
        """The sum over each node's sets of the product of their weights; or the least sum."""
        roots, slots, without, within, *_, tested = self.families
        values = np.empty((len(slots), weights.shape[1]))
        values[0], values[1] = (np.inf, 0) if least else (0, 1)
        join, both = (np.minimum, np.add) if least else (np.add, np.multiply)
        for first, end in itertools.pairwise([*np.flatnonzero(np.diff(slots)) + 1, len(slots)]):
            slot, own = slots[first], slice(first, end)
            weight = weights[slot] if tested[slot] < 0 else values[roots[tested[slot]]]
            values[own] = join(values[without[own]], both(weight, values[within[own]]))
        return values

    def count(self, size: int, lanes: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The cut sets in each of `size` lanes, from each module that is away from its start."""
        found, slots, families = np.zeros(size), self.slot[states], self.families
        lanes, slots, ways = lanes[slots > 0], slots[slots > 0], np.ones(np.count_nonzero(slots))
        while len(slots):
            height = self._height[families.block[slots]]
            now = np.flatnonzero(is_now := height == height.min())
            now = now[np.argsort(lanes[now] * len(families.block) - slots[now])]
            lane, block, own = self._in_blocks(lanes[now], slots[now], ways[now])
            found[lane[block == len(families.roots) - 1]] = own[block == len(families.roots) - 1]
            above = np.flatnonzero(self._slot_of[block] * (own > 0))
            new = lane[above], self._slot_of[block[above]], own[above]
            lanes, slots, ways = (
                np.append(old[~is_now], more)
                for old, more in zip((lanes, slots, ways), new, strict=True)
            )
        return found

    def _in_blocks(
        self, lanes: np.ndarray, slots: np.ndarray, ways: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each lane and block, and its count, from slots that fall within each lane."""
        families, block = self.families, self.families.block[slots]
        is_first = np.diff(lanes * len(families.roots) + block, prepend=-1) != 0
        first, is_last = np.flatnonzero(is_first), np.append(is_first[1:], True)
        at, node, count, found = (
            first,
            families.roots[block[first]],
            np.ones(len(first)),
            0.0 * ways,
        )
        while len(at):
            slot = slots[at]
            for skip in self.skips[-2::-1]:
                node = np.where(families.slot[further := skip[node]] > slot, further, node)
            node = np.where(families.slot[node] > slot, self.skips[0][node], node)
            met = np.flatnonzero(families.slot[node] == slot)
            count = np.append(count, count[met] * ways[at[met]])
            at, node = np.append(at, at[met]), np.append(node, families.within[node[met]])
            over = is_last[at] | (node <= _DONE)
            np.add.at(found, at[over], count[over] * (self.skips[-1][node[over]] == _DONE))
            at, node, count = at[~over] + 1, node[~over], count[~over]
            if len(at) > 4 * len(first):
                keys, same = np.unique(at * len(families.slot) + node, return_inverse=True)
                at, node = np.divmod(keys, len(families.slot))
                count = np.bincount(same, count).astype(float)
        return lanes[first], block[first], np.add.reduceat(found, first)


class Weighed:
    """Draws a cut set, and a state for each culprit, in proportion to the product of their odds.

    Args:
        odds: Of each state of each module, in some columns.

    Attributes:
        totals: The sum of that product over all sets, for each column.
    """

    def __init__(self, sets: CutSets, odds: np.ndarray) -> None:
        weights = np.zeros((len(sets.families.block), odds.shape[1]))
        np.add.at(weights, sets.slot, odds)
        self._sets, self._odds, self._values = sets, odds, sets.values(weights)
        self.totals = self._values[sets.families.roots[-1]]

    def draw(self, columns: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A set for each of some columns, as the lane and the state of each culprit."""
        families, values, width = self._sets.families, self._values.ravel(), len(self.totals)
        lane, node, found = np.arange(len(columns)), np.full(len(columns), families.roots[-1]), []
        while len(lane):
            # From node to node without its slot, the value falls by that of the sets with it.
            column = columns[lane]
            level = values[node * width + column] * (1 - rng.random(len(lane)))
            for skip in self._sets.skips[::-1]:
                node = np.where(
                    values[(further := skip[node]) * width + column] >= level, further, node
                )
            lane, node = lane[node > _DONE], node[node > _DONE]
            inner = (block := families.tested[slot := families.slot[node]]) >= 0
            found.append((lane[~inner], slot[~inner]))
            lane = np.append(lane, lane[inner])
            node = np.append(families.within[node], families.roots[block[inner]])
            lane, node = lane[node > _DONE], node[node > _DONE]
        lane, slot = map(np.concatenate, zip(*found, strict=True))
        place, state = self._sets.states.of(slot)
        if len(place) > len(slot):
            state = state[pick(place, self._odds[state, columns[lane[place]]], len(slot), rng)]
        return lane, state
