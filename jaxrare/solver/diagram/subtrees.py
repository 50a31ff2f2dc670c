"""Finds the gates that share no input with the rest of a graph, and makes more of them.

References:
    Dutuit and Rauzy, "A linear-time algorithm to find modules of fault trees", 1996.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from jaxrare.solver.diagram.gates import Gates


def depth_first(root: int, below: Callable[[int], Iterable[int]]) -> list[int]:
    """The nodes under `root`, each after those below it."""
    order, seen, stack = [], {root}, [(root, iter(below(root)))]
    while stack:
        for child in stack[-1][1]:
            if child not in seen:
                seen.add(child)
                stack.append((child, iter(below(child))))
                break
        else:
            order.append(stack.pop()[0])
    return order


def gates_under(gates: Gates, root: int) -> list[int]:
    """The conjunctions under one, operands first."""
    operands = gates.operands
    return depth_first(root, lambda node: [x >> 1 for x in operands[node] if x >> 1 in operands])


def regroup(gates: Gates, root: int) -> None:
    """Open each conjunction into its only user, and join operands that always occur together."""
    operands, order = gates.operands, gates_under(gates, root)
    uses = Counter(literal >> 1 for node in order for literal in operands[node])
    users, opened = defaultdict(list), set()
    for node in reversed(order):
        if node in opened:
            continue
        flat: dict[int, None] = {}
        pending = operands[node][::-1]
        while pending:
            literal = pending.pop()
            if not literal & 1 and literal >> 1 in operands and uses[literal >> 1] == 1:
                opened.add(literal >> 1)
                pending += operands[literal >> 1][::-1]
            else:
                flat[literal] = None
        operands[node] = list(flat)
        for literal in flat:
            users[literal].append(node)
    together = defaultdict(list)
    for literal, nodes in users.items():
        if len(nodes) > 1:
            together[tuple(nodes)].append(literal)
    joint: dict[int, int] = {}
    for literals in together.values():
        if len(literals) > 1:
            joint |= dict.fromkeys(literals, gates.fresh(literals))
    for node in order:
        operands[node] = list(dict.fromkeys(joint.get(x, x) for x in operands[node]))


def independent_gates(gates: Gates, root: int) -> set[int]:
    """The gates through which alone their inputs are read, after grouping operands into such."""
    operands, clock = gates.operands, itertools.count()
    first: dict[int, int] = {}  # dates of visits; a module counts as the node ~module
    last: dict[int, int] = {}
    left: dict[int, int] = {}

    def below(node: int) -> list[int]:
        if node in operands:
            return [literal >> 1 for literal in operands[node]]
        return [~gates.tests[node][0]] if node > 0 else []

    stack = [(root, False)]
    while stack:
        node, leaving = stack.pop()
        last[node] = date = next(clock)
        if leaving:
            left[node] = date
        elif node not in first:
            first[node] = date
            stack += [(node, True), *((child, False) for child in reversed(below(node)))]

    found = set()
    span: dict[int, tuple[int, int]] = {}  # the dates of all visits to a node and to those below it
    for node, end in left.items():
        children = below(node)
        low = min((span[child][0] for child in children), default=end)
        high = max((span[child][1] for child in children), default=0)
        span[node] = min(low, first[node]), max(high, last[node])
        if node not in operands:
            continue
        if first[node] < low and high < end:
            found.add(node)
        groups = _private_groups(operands[node], span, first, left, node)
        if len(groups) == 1 and len(groups[0]) == len(children):
            continue
        parts = [group[0] if len(group) == 1 else gates.fresh(group) for group in groups]
        private = {literal for group in groups for literal in group}
        found.update(part >> 1 for part in parts if part not in private)
        if (rest := [x for x in operands[node] if x not in private]) and len(parts) > 1:
            parts = [gates.fresh(parts)]
            found.add(parts[0] >> 1)
        operands[node] = parts + rest
    return found


def _private_groups(
    literals: list[int],
    span: dict[int, tuple[int, int]],
    first: dict[int, int],
    left: dict[int, int],
    gate: int,
) -> list[list[int]]:
    """The sets of a gate's operands whose inputs nothing else reads."""
    runs: list[tuple[int, int, list[int]]] = []
    alone = []
    for literal in sorted(literals, key=lambda literal: span[literal >> 1]):
        start, end = span[node := literal >> 1]
        if (start, end) == (first[node], left[node]):
            alone.append([literal])
        elif runs and start <= runs[-1][1]:
            runs[-1][2].append(literal)
            runs[-1] = runs[-1][0], max(end, runs[-1][1]), runs[-1][2]
        else:
            runs.append((start, end, [literal]))
    place = {literal: number for number, literal in enumerate(literals)}
    inside = (some for start, end, some in runs if first[gate] < start and end < left[gate])
    return alone + [sorted(some, key=place.__getitem__) for some in inside]
