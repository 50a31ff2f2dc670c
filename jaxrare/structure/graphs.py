"""Reachability in a directed graph that is given as arrays of edges."""

from __future__ import annotations

from typing import Any

import numpy as np

_SMALL = 50_000  # edges; below this a Python loop is quicker than importing SciPy
_MOST_PEELS = 100


def adjacency(count: int, source: np.ndarray, target: np.ndarray) -> Any:
    """The graph as a SciPy matrix."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(source)), (source, target)), shape=(count, count))


def reachable(source: np.ndarray, target: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """A mask of the nodes that the mask `seeds` leads to. Swap the ends for those leading to it."""
    count, pending = len(seeds), np.flatnonzero(seeds)
    if len(pending) in (0, count):
        return seeds.copy()
    if len(source) > _SMALL:
        from scipy.sparse import csgraph

        root = np.full(len(pending), count, source.dtype)
        graph = adjacency(count + 1, np.append(source, root), np.append(target, pending))
        found = np.zeros(count + 1, bool)
        found[csgraph.breadth_first_order(graph, count, return_predecessors=False)] = True
        return found[:count]
    order = np.argsort(source, kind="stable")
    first = np.searchsorted(source[order], np.arange(count + 1)).tolist()
    ends, seen, stack = target[order].tolist(), seeds.tolist(), pending.tolist()
    while stack:
        node = stack.pop()
        for end in ends[first[node] : first[node + 1]]:
            if not seen[end]:
                seen[end] = True
                stack.append(end)
    return np.array(seen, bool)


def plainly_acyclic(count: int, source: np.ndarray, target: np.ndarray) -> bool:
    """Whether the graph is small, and soon vanishes when edges into dead ends are dropped."""
    if len(source) > _SMALL:
        return False
    for _ in range(_MOST_PEELS):
        onward = np.bincount(source, minlength=count)[target] > 0
        if onward.all():
            break
        source, target = source[onward], target[onward]
    return len(source) == 0


def bottom_components(count: int, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each node, the number of the closed communicating class that holds it, or -1."""
    first = np.arange(count) == 0
    if reachable(target, source, first).all():
        return np.where(reachable(source, target, first), 0, -1)
    dead = np.bincount(source, minlength=count) == 0
    if reachable(target, source, dead).all():
        return np.where(dead, np.cumsum(dead) - 1, -1)
    from scipy.sparse import csgraph

    classes, label = csgraph.connected_components(
        adjacency(count, source, target), connection="strong"
    )
    closed = np.ones(classes, bool)
    closed[label[source[label[source] != label[target]]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[label]
