"""All the minimal cut sets of a diagram, as a zero-suppressed diagram.

References:
    Rauzy, "New algorithms for fault trees analysis", 1993.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.solver.diagram.arrays import Diagram
from jaxrare.solver.diagram.compiler import MOST_NODES
from jaxrare.structure.work import Meter

_NODE_COST = 10_000  # work
_FIRST_ROOM = 1 << 18


class Families(NamedTuple):
    """For each block, the sets of *slots* that turn it from what it usually is.

    A slot is a class of an input other than its usual one, or an earlier block that has turned.
    Whatever turns a block includes one of its sets. If no input is ever better than usual, they are
    just the minimal ones. Slot 0 stands for none. Node 0 has no set, and node 1 the empty one.

    Attributes:
        slot, without, within: Of each node, in the order of the slots: its sets without that slot,
            and what the others have besides.
        slots: Of each class of each input.
        block, tested: Of each slot; and the block that it stands for, or -1.
    """

    roots: np.ndarray
    slot: np.ndarray
    without: np.ndarray
    within: np.ndarray
    slots: list[np.ndarray]
    block: np.ndarray
    tested: np.ndarray


def minimal_cut_sets(diagram: Diagram, usual: Sequence[int], meter: Meter) -> Families:
    """Raises TooLargeError if they pass `MOST_NODES`, or if `meter` runs out."""
    from oxidd.util import DDMemoryError

    pairs = zip(diagram.inputs, usual, strict=True)
    true = diagram.values([np.eye(len(each.worsens), dtype=bool)[:, [k]] for each, k in pairs])[
        :, 0
    ]
    roots = [block.root ^ int(true[block.root]) for block in diagram.blocks]
    needed = np.zeros(diagram.literals, bool)
    needed[roots] = True
    for level in reversed(diagram.levels):
        needed[level.branches[needed[level.literals]]] = True
    slots, owners = [np.zeros(len(each.worsens), int) for each in diagram.inputs], [(0, -1)]
    rows = []  # each literal, its usual child, and its other children with their slots
    for number, block in enumerate(diagram.blocks):
        for level in block.levels:
            test, width = level.test, level.children.shape[1]
            own = usual[test] if test >= 0 else int(true[diagram.blocks[~test].root])
            order, numbers = (
                np.roll(np.arange(width), -own),
                range(len(owners), len(owners) + width - 1),
            )
            owners += [(number, -1 if test >= 0 else ~test)] * (width - 1)
            if test >= 0:
                slots[test][order[1:]] = numbers
            kept = np.flatnonzero(needed[level.literals])
            rows.append((level.first + kept, level.branches[kept][:, order], numbers))
    room = _FIRST_ROOM + 4 * len(owners)
    while True:
        try:
            nodes = _built(rows, roots, len(owners), room, meter)
            return Families(*nodes, slots, *np.array(owners).T)  # type: ignore[call-arg,arg-type]
        except DDMemoryError:
            if (room := 8 * room) > MOST_NODES:
                raise TooLargeError("its cut sets need too large a diagram") from None


def _built(
    rows: list[tuple[np.ndarray, np.ndarray, range]],
    roots: list[int],
    slots: int,
    room: int,
    meter: Meter,
) -> list[np.ndarray]:
    from oxidd.zbdd import ZBDDManager

    manager = ZBDDManager(room, room // 4, 1)
    manager.add_vars(slots)
    sets: dict[int, Any] = {0: manager.empty(), 1: manager.base()}
    for literals, children, numbers in rows:
        meter.spend(children.size * _NODE_COST)
        singles = [manager.singleton(slots - 1 - slot) for slot in numbers]
        for literal, (first, *others) in zip(literals.tolist(), children.tolist(), strict=True):
            found = without = sets[first]
            for single, child in zip(singles, others, strict=True):
                if (more := without.imp_strict(sets[child])) != sets[0]:  # the difference
                    found = single.make_node(more, found)
            sets[literal] = found
    known = list(dict.fromkeys([sets[0], sets[1], *(sets[root] for root in roots)]))
    number, table = {node: k for k, node in enumerate(known)}, [(0, 0, 0), (0, 1, 1)]
    while len(table) < len(known):
        meter.spent += _NODE_COST
        within, without = (node := known[len(table)]).cofactors()
        for child in (within, without):
            if number.setdefault(child, len(known)) == len(known):
                known.append(child)
        table.append((slots - 1 - node.node_var(), number[without], number[within]))
    slot, *branches = np.array(table).T
    place = np.argsort(order := np.argsort(slot, kind="stable"))
    return [
        place[[number[sets[root]] for root in roots]],
        slot[order],
        *(place[b[order]] for b in branches),
    ]
