"""When each element is in service, and when it waits as part of a spare."""

from __future__ import annotations

from collections import defaultdict

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.formats.galileo.elements import Node
from jaxrare.formats.galileo.logic import Logic, Present
from jaxrare.formats.galileo.tree import bottom_up, reach
from jaxrare.model import expr
from jaxrare.model.expr import Expr


def in_use(logic: Logic, gate: Node) -> dict[Node, Expr]:
    """For each child that a spare gate may use, whether it does."""
    layout = logic.layout
    return {
        child: logic.owned(child, gate) if layout.shared(child) else turn & ~logic.failed(child)
        for child, turn in zip(gate.children, logic.turns(gate), strict=True)
        if gate in layout.holders[child]
    }


class Dormancy:
    """The rules of activation.

    In DFTCalc it flows down from the top, and ends when a spare is given up; where that tool is
    named, it flows from every trigger too. In Storm all that is joined to a spare by gates other
    than spare gates is one module, which starts as a whole and never stops.

    Attributes:
        active: Where each element is in service.
        exposed: The children of spare gates with parts that something else watches.
        latched: In Storm, the spare gates of each module that needs a variable, `started`.
    """

    def __init__(self, present: Present) -> None:
        self._layout = layout = present.layout
        self._uses = {gate: in_use(present, gate) for gate in layout.tree.of_kind("spare")}
        self.active: dict[Node, Expr] = {}
        self.latched: dict[Node, list[Node]] = {}
        self.module: dict[Node, Node] = {}
        self.exposed = self._exposed()
        if layout.rules == "storm":
            self._by_module()
        else:
            self._from_above()

    def _exposed(self) -> list[Node]:
        layout = self._layout
        seen = (
            node
            for node in layout.order
            if len(layout.parents[node]) > 1
            or node in layout.pools
            or node in layout.triggers
            or node in layout.restrictions
        )
        above = reach(
            (p for node in seen for p in layout.parents[node]), layout.parents.__getitem__
        )
        return [
            child
            for child in layout.holders
            if child in above or any(parent.kind != "spare" for parent in layout.parents[child])
        ]

    def _through(self, gate: Node, child: Node, active: Expr) -> Expr:
        """Where a gate that is in service where `active` holds puts a child in service."""
        if gate.kind != "spare" or (active is expr.TRUE and child is gate.children[0]):
            return active
        return active & self._uses[gate].get(child, expr.FALSE)

    def _from_above(self) -> None:
        layout = self._layout
        named = layout.tree.named
        for node in reversed(layout.order):
            gates = [p for p in layout.parents[node] if node not in layout.masks.get(p, ())]
            if not gates or node is layout.tree.top or (named and layout.triggers.get(node)):
                self.active[node] = expr.TRUE
            else:
                self.active[node] = expr.any_of(
                    self._through(g, node, self.active[g]) for g in gates
                )
                layout.spend(len(self.active[node].args), node)
        under = reach((c for gate in layout.pools for c in gate.children), layout.inputs)
        for gate in layout.pools:
            if gate in under or self.active[gate] is not expr.TRUE:
                raise UnsupportedError(
                    f"'{gate.name}' shares a spare and is itself under a spare gate, "
                    "which only the storm dialect supports",
                    gate.place,
                )

    def _by_module(self) -> None:
        layout = self._layout

        def joined(node: Node) -> list[Node]:
            parents = [parent for parent in layout.parents[node] if parent.kind != "spare"]
            return parents if node.kind == "spare" else parents + node.children

        # A module goes by one of its members.
        for node in (layout.tree.top, *layout.order):
            if node not in self.module:
                self.module.update(dict.fromkeys(reach([node], joined), node))
        roots, nested = defaultdict(list), defaultdict(list)
        for child in layout.holders:
            if self.module[child] is not layout.tree.top:
                roots[self.module[child]].append(child)
        for gate in self._uses:
            nested[self.module[gate]].append(gate)

        def starters(module: Node) -> list[Node]:
            return [self.module[g] for root in roots[module] for g in layout.holders[root]]

        try:
            order = bottom_up(dict.fromkeys(self.module.values()), starters)
        except InvalidInputError as error:
            raise UnsupportedError(
                "this is part of a spare that is joined to its own spare gate, "
                "so Storm's rules never start it",
                error.place,
                "Give --dialect dftcalc.",
            ) from None
        exposed = set(self.exposed)
        active: dict[Node, Expr] = {}
        started: dict[Node, bool] = {}
        for module in order:
            held = [(gate, root) for root in roots[module] for gate in layout.holders[root]]
            ways = (self._through(gate, root, active[self.module[gate]]) for gate, root in held)
            active[module] = expr.any_of(ways) if held else expr.TRUE
            layout.spend(len(active[module].args), module)
            started[module] = not held or any(
                root is gate.children[0] and started[self.module[gate]] for gate, root in held
            )
            if active[module] is not expr.TRUE and not exposed.isdisjoint(roots[module]):
                latch = layout.declare(roots[module][0], "started", start=int(started[module]))
                layout.slots[module, "started"] = latch
                active[module], self.latched[module] = latch != 0, nested[module]
        self.active = {node: active[module] for node, module in self.module.items()}
