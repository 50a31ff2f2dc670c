"""A decision diagram as a sum of products, with its slope in every input, on many columns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxrare.solver.diagram import Diagram

ZERO, ONE, MINUS_ONE, FIRST_INPUT = range(4)
_FEW = 300  # entries of a matrix, which is then quicker dense


class Nodes(NamedTuple):
    """Slots that are each the sum, over the last axis, of the product of two earlier ones."""

    slots: np.ndarray
    factors: np.ndarray  # of shape (2, nodes, terms)


class _Stage(NamedTuple):
    slots: slice
    factors: np.ndarray  # of shape (2, terms, nodes)
    sources: np.ndarray
    gather: Any  # sums the slopes of the factors by their source


class Circuit:
    """Nodes that read only earlier stages are computed together.

    Args:
        fixed: The slots that are given: the three constants, the inputs' classes, and any others.
        nodes: Each after those that it reads. The last is the root.
    """

    def __init__(self, fixed: int, nodes: list[Nodes]) -> None:
        from scipy import sparse

        self.fixed, self.stages = fixed, list[_Stage]()
        size = max(int(some.slots.max()) for some in nodes) + 1
        height, place = np.zeros(size, int), np.arange(size)
        alike: dict[tuple[int, int], list[Nodes]] = {}
        for slots, factors in nodes:
            height[slots] = own = height[factors].max(axis=(0, 2)) + 1
            for each in np.unique(own).tolist():
                part = Nodes(slots[own == each], factors[:, own == each])
                alike.setdefault((each, factors.shape[2]), []).append(part)
        self.size = fixed
        for _, parts in sorted(alike.items()):
            slots = np.concatenate([part.slots for part in parts])
            factors = place[np.hstack([part.factors for part in parts])].transpose(0, 2, 1).copy()
            place[slots] = self.size + np.arange(len(slots))
            sources, into = np.unique(factors[::-1], return_inverse=True)
            gather = sparse.csr_array((np.ones(into.size), (into.ravel(), np.arange(into.size))))
            gather = gather.toarray() if len(sources) * into.size <= _FEW else gather
            self.stages.append(
                _Stage(slice(self.size, self.size + len(slots)), factors, sources, gather)
            )
            self.size += len(slots)
        self.root = int(place[nodes[-1].slots[-1]])
        self.products = sum(stage.factors[0].size for stage in self.stages)

    @classmethod
    def of(cls, diagram: Diagram, usual: list[np.ndarray]) -> Circuit:
        """The chance that a diagram's root is true. `usual` has the chances of each input."""
        starts = FIRST_INPUT + np.cumsum([0, *map(len, usual)])
        fixed, values = int(starts[-1]), diagram.values(usual)[:, 0]
        slot = np.append([ZERO, ONE], fixed + np.arange(diagram.literals - 2))
        # A block is computed on its unlikely side, whose digits a subtraction would lose.
        roots = [block.root ^ int(values[block.root] > 0.5) for block in diagram.blocks[:-1]]
        needed = np.zeros(diagram.literals, bool)
        needed[[*roots, diagram.root]] = True
        for level in reversed(diagram.levels):
            needed[level.branches[needed[level.literals]]] = True
        nodes, truths = list[Nodes](), list[np.ndarray]()
        for number, block in enumerate(diagram.blocks):
            for level in block.levels:
                test, own = level.test, needed[level.literals]
                children = slot[level.branches[own]]
                chances = np.arange(starts[test], starts[test + 1]) if test >= 0 else truths[~test]
                factors = np.stack([np.broadcast_to(chances, children.shape), children])
                nodes += [Nodes(slot[level.literals][own], factors)] * bool(own.any())
            root, other = slot[[*roots, diagram.root][number]], slot[-1] + 1 + number
            if number == len(roots):
                nodes.append(Nodes(np.array([other]), np.array([[[ONE]], [[root]]])))
            else:
                nodes.append(
                    Nodes(np.array([other]), np.array([[[ONE, MINUS_ONE]], [[ONE, root]]]))
                )
                truths.append(
                    np.array([other, root] if roots[number] == block.root else [root, other])
                )
        return cls(fixed, nodes)

    def forward(self, given: np.ndarray, kept: list[np.ndarray] | None = None) -> np.ndarray:
        """Every slot, from the fixed ones, of shape (slots, columns)."""
        values = np.empty((self.size, given.shape[1]))
        values[: self.fixed] = given
        for stage in self.stages:
            factors = values[stage.factors]
            np.einsum("tnc,tnc->nc", *factors, out=values[stage.slots])
            if kept is not None:
                kept.append(factors)
        return values

    def slopes(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every slot, and the slope of the root in each."""
        kept: list[np.ndarray] = []
        values = self.forward(given, kept)
        slopes = np.zeros_like(values)
        slopes[self.root] = 1
        for stage in reversed(self.stages):
            (factors := kept.pop())[:] *= slopes[stage.slots]
            slopes[stage.sources] += stage.gather @ factors.reshape(-1, given.shape[1])
        return values, slopes

    def pruned(self, kept: np.ndarray) -> tuple[Circuit, np.ndarray]:
        """With only some nodes; and the slots of those that it now takes as given."""
        kept = kept | (np.arange(self.size) < self.fixed)
        reached = np.arange(self.size) == self.root
        for stage in reversed(self.stages):
            reached[stage.factors[..., (reached & kept)[stage.slots]]] = True
        frozen, computed = np.flatnonzero(reached & ~kept), reached & kept
        place = np.arange(self.size) + len(frozen) * (np.arange(self.size) >= self.fixed)
        place[frozen] = self.fixed + np.arange(len(frozen))
        nodes = [
            Nodes(place[stage.slots][own], place[stage.factors[..., own]].transpose(0, 2, 1))
            for stage in self.stages
            if (own := computed[stage.slots]).any()
        ]
        return Circuit(self.fixed + len(frozen), nodes), frozen
