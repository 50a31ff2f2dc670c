"""Orders in which a diagram may test the leaves of a graph. No one of them is always good."""

from __future__ import annotations

import contextlib
import graphlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from jaxrare.solver.diagram.subtrees import depth_first

Graph: TypeAlias = dict[int, list[int]]  # the literals of each gate; operands first, the root last


def orders(graph: Graph, rank: dict[int, int]) -> Iterator[list[int]]:
    """Lists of the leaves, the likeliest to be good first. `rank` is the model's own order."""
    below = {gate: [literal >> 1 for literal in literals] for gate, literals in graph.items()}
    root = next(reversed(graph))

    def walk(key: Callable[[int], Any]) -> list[int]:
        nodes = depth_first(root, lambda node: sorted(below.get(node, ()), key=key))
        return [node for node in nodes if node not in graph]

    with contextlib.suppress(graphlib.CycleError):
        yield _as_decided(below)
    weight: dict[int, int] = {}
    for gate, nodes in below.items():
        weight[gate] = sum(weight.get(node, 1) for node in nodes)
    uses = Counter(node for nodes in below.values() for node in nodes)
    yield walk(lambda node: -uses[node])
    yield sorted(uses.keys() - graph.keys(), key=rank.__getitem__)
    yield walk(lambda node: weight.get(node, 1))
    yield walk(lambda node: -weight.get(node, 1))
    yield walk(lambda node: node in graph)


def _as_decided(below: dict[int, list[int]]) -> list[int]:
    """The order of a graph that is a decision diagram already, as a vote or a network is."""
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for gate, nodes in below.items():
        leaves = [node for node in nodes if node not in below]
        sorter.add(~gate, gate, *leaves)
        for node in nodes:
            sorter.add(node, ~gate if node in below else gate)
    return [node for node in sorter.static_order() if node > 0 and node not in below]
