"""The places where a tree can be read in more than one way, found from its structure alone.

A doubt only says that the readings may differ. `readings` finds out whether they do.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import operator
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from jaxrare.formats.galileo.dialects import ASK
from jaxrare.formats.galileo.dormancy import Dormancy
from jaxrare.formats.galileo.elements import Node
from jaxrare.formats.galileo.layout import Layout, Pool
from jaxrare.formats.galileo.tree import Tree, names, reach
from jaxrare.formats.galileo.values import FILE_ORDER
from jaxrare.model import expr

Reading = Callable[[Tree], None]  # changes a copy of the tree into another way to read it

_LET_ORDER_DECIDE = f"give --const {FILE_ORDER}=true to let the order of the file decide."


@dataclasses.dataclass(frozen=True)
class Doubt:
    """Something that the file leaves open.

    Attributes:
        nodes: The gates where it arises.
        question: What is open, to follow "the answer depends on".
        mend: How the user settles it.
        readings: The other ways to read the tree. Empty if only `nodes` themselves can differ.
    """

    nodes: Sequence[Node]
    question: str
    mend: str
    readings: Sequence[Reading]


def of_meaning(layout: Layout, dormancy: Dormancy, spoken: set[str]) -> list[Doubt]:
    """Where the tools disagree. `spoken` holds the dialects that the file's words belong to."""
    tree = layout.tree
    if tree.follows("storm") or (spoken == {"storm"} and not tree.named):
        return []
    plain = [gate for gate in tree.of_kind("pand", "por") if gate.word == gate.kind]
    below = _spread(layout, _own_bits(layout), layout.inputs) if plain else {}
    doubts = [
        Doubt(
            [gate],
            f"whether children of '{gate.name}' that fail at the same instant are in order",
            f"Write {gate.kind}-incl if they are, as in Storm, or {gate.kind}-excl if not.",
            [_exclusive],
        )
        for gate in plain
        if _overlap(below[child] for child in gate.children)
    ]
    if spoken or tree.named:
        return doubts
    triggers = reach(layout.triggers, layout.inputs)
    watched = {*dormancy.exposed, *(n for n in triggers if dormancy.active[n] is not expr.TRUE)}
    for gate in tree.of_kind("spare") if watched else ():
        parts = reach(gate.children[1:], layout.inputs)
        layout.spend(len(parts), gate)
        slowed = any(n.kind == "basic" and n.unless("dorm", 1) is not None for n in parts)
        if slowed and not watched.isdisjoint(parts):
            question = f"the dialect, since a spare of '{gate.name}' is also used outside it"
            doubts.append(Doubt([gate], question, f"{ASK}.", [_as_dftcalc]))
    return doubts


def of_order(layout: Layout) -> list[Doubt]:
    """Where several things are due at one instant, and no rule says which comes first."""
    tree = layout.tree
    doubts = [
        Doubt(
            [crew],
            f"the order in which '{crew.name}' repairs, which {crew.word} leaves open",
            f"Write ru_f, ru_p or rbox rand, or {_LET_ORDER_DECIDE}",
            _orders(crew.children),
        )
        for crew in tree.of_kind("crew")
        if crew.policy == "open"
        and len(crew.children) > (1 if any(c in layout.inspections for c in crew.children) else 2)
    ]
    ordered, pools = tree.of_kind("pand", "por", "mutex"), dict.fromkeys(layout.pools.values())
    if not (ordered or pools):
        return doubts
    causes, late = _causes(layout)
    doubts += [
        Doubt(
            [gate],
            f"the order in which children of '{gate.name}' fail when one cause fails several",
            f"Model that order, or {_LET_ORDER_DECIDE}",
            _orders([child for child in gate.children if late[child]]),
        )
        for gate in ordered
        if _overlap(late[child] for child in gate.children)
    ]
    doubts += [
        Doubt(
            pool.gates,
            f"the order in which {names(pool.gates)} take a spare that they want at the same time",
            f"Define first the gate that comes first, and {_LET_ORDER_DECIDE}",
            () if _only_counted(layout, pool) else _orders(pool.gates),
        )
        for pool in pools
        if _contested(layout, pool, causes)
    ]
    return doubts


def _overlap(masks: Iterable[int]) -> bool:
    union = 0
    for mask in masks:
        if union & mask:
            return True
        union |= mask
    return False


def _own_bits(layout: Layout) -> dict[Node, int]:
    """A bit for each element that can fail otherwise than through its inputs."""
    own = (n for n in layout.order if (n, "") in layout.slots or n in layout.dependents)
    return {node: 1 << k for k, node in enumerate(own)}


def _spread(
    layout: Layout, bits: Mapping[Node, int], sources: Callable[[Node], Iterable[Node]]
) -> dict[Node, int]:
    """For each element, the bits of all that `sources` lead to from it. They may form cycles."""
    found = {node: bits.get(node, 0) for node in layout.order}
    while True:
        before = dict(found)
        for node in layout.order:
            layout.spend(1, node)
            found[node] = functools.reduce(
                operator.or_, map(found.__getitem__, sources(node)), found[node]
            )
        if found == before:
            return found


def _triggers(dependencies: Iterable[Node]) -> dict[Node, list[Node]]:
    """The triggers of each dependent."""
    found = defaultdict(list)
    for dependency in dependencies:
        for dependent in dependency.children[1:]:
            found[dependent].append(dependency.children[0])
    return found


def _causes(layout: Layout) -> tuple[dict[Node, int], dict[Node, int]]:
    """The causes that can fail each element at once, and those that do so after a wait in line."""
    triggers = _triggers(layout.dependencies)
    start = {node: 1 for node in layout.order if node.drawn_at_start and (node, "") in layout.slots}
    own = {node: bit << 1 for node, bit in _own_bits(layout).items()} | start
    causes = _spread(layout, own, lambda node: layout.inputs(node) + triggers.get(node, []))
    queued = {
        node: functools.reduce(operator.or_, (causes[t] for t in found), start.get(node, 0))
        for node, found in triggers.items()
    }
    return causes, _spread(layout, start | queued, layout.inputs)


def _contested(layout: Layout, pool: Pool, causes: Mapping[Node, int]) -> bool:
    """Whether two gates of a pool can want a free spare at the same instant."""
    children = dict.fromkeys(child for gate in pool.gates for child in gate.children)
    if pool.repairable:
        events = [n for n in reach(children, layout.inputs) if (n, "") in layout.slots]
        upkeep = {tuple(layout.inspections.get(event, ())) for event in events}
        if len(upkeep) > 1 or any(event.repair for event in events):  # not all renewed at once
            return True
    shared = [child for child in children if layout.shared(child)]
    rivals = [child for child in children if [child] != shared]
    return _overlap(causes[child] for child in rivals)


def _only_counted(layout: Layout, pool: Pool) -> bool:
    """Whether the tree reads only how many gates of a pool have failed, which no order changes."""
    first, static = pool.gates[0], ("and", "or", "vote")
    parents, spares = layout.parents[first], first.children[1:]
    watched = (layout.triggers, layout.restrictions, layout.dependents, layout.masks)
    # Storm starts a subtree for good, so there it matters whether one was taken for an instant.
    plain = ("basic",) if layout.rules == "storm" else ("basic", *static)
    return (
        all(gate.children[1:] == spares and layout.parents[gate] == parents for gate in pool.gates)
        and not any(gate in found for gate in pool.gates for found in (*watched, [layout.tree.top]))
        and all(parent.kind in static and parent not in layout.masks for parent in parents)
        and all(node.kind in plain for node in reach(spares, layout.inputs))
    )


def _exclusive(tree: Tree) -> None:
    for gate in tree.of_kind("pand", "por"):
        if gate.word == gate.kind:
            gate.word += "-excl"


def _as_dftcalc(tree: Tree) -> None:
    tree.rules, tree.named = "dftcalc", True


def _orders(racers: Sequence[Node]) -> list[Reading]:
    """Readings that let the racers go in each order, or in a few if they are many."""
    ranked = sorted(node.name for node in racers)
    if len(ranked) <= 3:
        orders = [list(order) for order in itertools.permutations(ranked)]
    else:
        orders = [[node.name for node in racers], random.Random(0).sample(ranked, len(ranked))]
        orders += [order[::-1] for order in orders] + [order[1:] + order[:1] for order in orders]
    return [functools.partial(_reorder, order) for order in orders]


def _reorder(racers: list[str], tree: Tree) -> None:
    """Let all that leads to the first racer's failure happen first, and so on."""
    triggers = _triggers(tree.of_kind("fdep"))
    named = {node.name: node for node in tree.nodes}
    rank: dict[Node, int] = {}
    for start in [*(named[name] for name in racers), *tree.nodes]:
        if start not in rank:
            for node in reach([start], lambda node: node.children + triggers.get(node, [])):
                rank.setdefault(node, len(rank))
    for gate in tree.of_kind("fdep"):
        trigger, *dependents = gate.children
        dependents.sort(key=rank.__getitem__)
        gate.children, rank[gate] = [trigger, *dependents], rank[dependents[0]]
        if not gate.chance:  # other dependents may come between its own
            gate.children = [trigger, dependents[0]]
            for dependent in dependents[1:]:
                name = f"{gate.name} of {dependent.name}"
                single = dataclasses.replace(gate, name=name, children=[trigger, dependent])
                tree.nodes.append(single)
                rank[single] = rank[dependent]
    for crew in tree.of_kind("crew"):
        if crew.policy == "open":
            crew.children.sort(key=rank.__getitem__)
    tree.nodes.sort(key=rank.__getitem__)
    tree.stepwise = True
