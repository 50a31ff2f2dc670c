"""When a graph is cut, as a small circuit of AND and OR over its links' and nodes' conditions."""

from __future__ import annotations

import collections
import heapq
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxrare.model import expr
from jaxrare.model.expr import Expr

_SWEEP_WORK = 20_000  # links visited, over all the nodes from which a sweep is tried
_CANDIDATES = 64


class Link(NamedTuple):
    name: str
    tail: str
    head: str
    directed: bool
    ducts: Sequence[str] = ()


def sweep(links: Collection[Link]) -> list[str]:
    """The nodes, in an order that keeps few of them half-visited at a time.

    A decision diagram that meets the links in this order grows exponentially in that number only.
    The order does not depend on how the links were listed.
    """
    beside: dict[str, list[str]] = collections.defaultdict(list)
    for a, b in sorted({tuple(sorted((link.tail, link.head))) for link in links}):
        beside[a].append(b)
        beside[b].append(a)
    nodes = sorted(beside, key=lambda node: (len(beside[node]), node))
    starts = nodes[: max(2, _SWEEP_WORK // len(links))]
    return min(_sweep_from(start, nodes, beside) for start in starts)[1]


def _sweep_from(
    start: str, nodes: list[str], beside: Mapping[str, list[str]]
) -> tuple[int, list[str]]:
    """A greedy order, after an estimate of its diagram's size."""
    left = {node: len(beside[node]) for node in nodes}  # neighbours not yet visited
    visited: dict[str, None] = {}

    def growth(node: str) -> tuple[int, int]:
        finished = sum(left[other] == 1 for other in beside[node] if other in visited)
        return (left[node] > 0) - finished, left[node] - len(beside[node])

    cost = width = 0
    for first in (start, *nodes):
        candidates = {} if first in visited else {first: None}
        while candidates:
            node = min(itertools.islice(candidates, _CANDIDATES), key=growth)
            width += growth(node)[0]
            cost += 3 ** min(width, 40)
            visited[node] = candidates.pop(node)
            for other in beside[node]:
                left[other] -= 1
                if other not in visited:
                    candidates[other] = None
    return cost, list(visited)


def cut(
    links: Iterable[tuple[Link, Expr]],
    nodes: Mapping[str, Expr],
    terminals: Sequence[str],
    spend: Callable[[int], None],
) -> Expr:
    """True where a terminal is down, or no working path leads from the first to another.

    Nodes are eliminated one at a time, those with fewest neighbours first, as in Gaussian
    elimination: each pair of a node's neighbours gains the path through it. With w neighbours at
    most, that takes about w² gates a node, and none of them is a negation.

    Args:
        links: Each link, and when it is down.
        nodes: When each node is down, in the order of `sweep`.
        terminals: The nodes that matter.
        spend: Is told the circuit's size, nearly all of it before any is built.
    """
    # routes[a][b] has the condition for losing each way from a to b through eliminated nodes.
    routes: dict[str, dict[str, list[Expr]]] = {node: {} for node in nodes}
    directed = False
    for link, down in links:
        directed |= link.directed
        routes[link.tail].setdefault(link.head, []).append(down)
        routes[link.head].setdefault(link.tail, []).append(expr.TRUE if link.directed else down)
    wanted, reasons = set(terminals), [nodes[node] for node in terminals]
    beside = {node: set(others) for node, others in routes.items()}
    for node in _eliminations(beside, terminals, terminals[0] if directed else None, spend):
        outward = {other: expr.all_of(ways) for other, ways in routes.pop(node).items()}
        inward = {other: expr.all_of(routes[other].pop(node)) for other in outward}
        through = expr.FALSE if node in wanted else nodes[node]
        if node in wanted:
            reasons.append(expr.all_of(inward.values()))
        for a, b in itertools.combinations(outward, 2):
            there = back = expr.any_of([inward[a], through, outward[b]])
            if directed:
                back = expr.any_of([inward[b], through, outward[a]])
            spend(len(there.args) // 8)
            routes[a].setdefault(b, []).append(there)
            routes[b].setdefault(a, []).append(back)
    return expr.any_of(reasons)


def _eliminations(
    beside: dict[str, set[str]],
    terminals: Sequence[str],
    kept: str | None,
    spend: Callable[[int], None],
) -> list[str]:
    """The nodes to eliminate until one terminal is left.

    A terminal goes only when all of its neighbours are terminals. It is then reached exactly if
    one of them leads to it, since they must all be reached.
    """
    wanted, order = set(terminals), []
    rank = {node: -number for number, node in enumerate(beside)}
    changes = collections.Counter[str]()

    def urgency(node: str) -> tuple[int, int, int, str]:
        # Among nodes in series, the least changed goes first, so that a long chain folds in halves.
        degree = len(beside[node])
        return degree, changes[node] if degree <= 2 else 0, rank[node], node

    queue = sorted(map(urgency, beside))
    while len(wanted) > 1:
        entry = heapq.heappop(queue)
        if (node := entry[-1]) not in beside or node == kept or entry != urgency(node):
            continue
        if node in wanted and not wanted.issuperset(beside[node]):
            continue  # it comes up again when a neighbour has gone
        neighbours = beside.pop(node)
        spend(3 * len(neighbours) ** 2)
        wanted.discard(node)
        order.append(node)
        for other in neighbours:
            beside[other] |= neighbours
            beside[other] -= {node, other}
            changes[other] += 1
            heapq.heappush(queue, urgency(other))
    return order
