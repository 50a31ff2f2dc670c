"""Reachability in a directed graph that is given as arrays of edges.

Importing SciPy takes a third as long as the whole process for a small model, so a few edges are
searched without it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable
from typing import Any

import numpy as np

_FEW_EDGES = 20_000


def adjacency(count: int, source: np.ndarray, target: np.ndarray) -> Any:
    """The graph as a SciPy matrix."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(source)), (source, target)), shape=(count, count))


def _successors(source: np.ndarray, target: np.ndarray) -> dict[int, list[int]]:
    after = defaultdict(list)
    for node, other in zip(source.tolist(), target.tolist(), strict=True):
        after[node].append(other)
    return after


def _search(after: dict[int, list[int]], seeds: Iterable[int], among: Container[int]) -> set[int]:
    found = set(pending := list(seeds))
    for node in pending:
        new = [other for other in after[node] if other not in found and other in among]
        found.update(new)
        pending += dict.fromkeys(new)
    return found


def components(
    count: int, source: np.ndarray, target: np.ndarray, connection: str = "weak"
) -> np.ndarray:
    """For each node, the number of its weakly or strongly connected component."""
    if count + len(source) < _FEW_EDGES:
        if connection == "weak":
            source, target = np.append(source, target), np.append(target, source)
        after, before = _successors(source, target), _successors(target, source)
        left, label = set(range(count)), np.empty(count, np.int32)
        for node in reversed(range(count)):  # later states lead to fewer
            if node in left:
                left -= (own := _search(before, [node], _search(after, [node], left)))
                label[list(own)] = node
        return np.unique(label, return_inverse=True)[1]
    from scipy.sparse import csgraph

    return csgraph.connected_components(adjacency(count, source, target), connection=connection)[1]


def reachable(source: np.ndarray, target: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """A mask of the nodes that the mask `seeds` leads to. Swap the ends for those leading to it."""
    count, first = len(seeds), np.flatnonzero(seeds)
    if len(first) in (0, count):
        return seeds.copy()
    found = np.zeros(count + 1, bool)
    if len(source) < _FEW_EDGES:
        found[list(_search(_successors(source, target), first.tolist(), range(count)))] = True
        return found[:count]
    from scipy.sparse import csgraph

    root = np.full(len(first), count, source.dtype)
    graph = adjacency(count + 1, np.append(source, root), np.append(target, first))
    found[csgraph.breadth_first_order(graph, count, return_predecessors=False)] = True
    return found[:count]


def bottom_components(count: int, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each node, the number of the closed communicating class that holds it, or -1."""
    label = components(count, source, target, "strong")
    closed = np.ones(label.max(initial=-1) + 1, bool)
    closed[label[source[label[source] != label[target]]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[label]
