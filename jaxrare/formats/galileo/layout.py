"""The state of a fault tree: which elements need variables, and how the elements are related."""

from __future__ import annotations

import dataclasses
from collections import defaultdict

from jaxrare.errors import InvalidInputError, TooLargeError, UnsupportedError
from jaxrare.formats.galileo.dialects import is_silent
from jaxrare.formats.galileo.elements import Node
from jaxrare.formats.galileo.tree import Tree, bottom_up, names, reach
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Variable

MAX_WORK = 3_000_000


@dataclasses.dataclass(eq=False)
class Pool:
    """Spare gates that compete for spares, in the order of the file."""

    gates: list[Node]
    repairable: bool
    passes: int  # how many turns each gate needs before no repair leaves a better spare free


class Layout:
    """What the events of a tree share.

    Attributes:
        order: The elements that can fail, each after its inputs.
        masks: The triggers during whose failure an element counts as failed.
        parents: The elements that have each as an input.
        holders: The spare gates that may use each child. A primary has just its own gate.
        repairable: The elements whose failure can end.
        slots: Each variable, by its element and its role there.
    """

    def __init__(self, tree: Tree) -> None:
        self.tree, self.rules = tree, tree.rules
        self.variables: list[Variable] = []
        self.slots: dict[tuple[Node, str], Expr] = {}
        self._names = {node.name for node in tree.nodes}
        self._work = 0
        self.inspections = self._listed_by("inspection")
        mended = [n for n in tree.of_kind("basic") if n.repair or n in self.inspections]
        self.masks: defaultdict[Node, list[Node]] = defaultdict(list)
        self.dependencies = self._split_dependencies(mended)
        self.order = self._in_order()
        self.parents: defaultdict[Node, list[Node]] = defaultdict(list)
        for gate in self.order:
            for child in dict.fromkeys(self.inputs(gate)):
                self.parents[child].append(gate)
        self.triggers: defaultdict[Node, list[Node]] = defaultdict(list)
        for dependency in self.dependencies:
            self.triggers[dependency.children[0]].append(dependency)
        self.dependents = {child for node in self.dependencies for child in node.children[1:]}
        self.restrictions = self._listed_by("seq", "mutex")
        self.crews = self._listed_by("crew")
        self.holders = self._listed_by("spare")
        self._reserve_primaries()
        self.repairable = reach(mended, self.parents.__getitem__)
        self.pools = self._pools()
        self.repairable.update(
            reach(
                (g for g, pool in self.pools.items() if pool.repairable), self.parents.__getitem__
            )
        )
        self._refuse_undefined()
        self._declare_failures()
        for crew in tree.of_kind("crew"):
            crew.children = [event for event in crew.children if (event, "") in self.slots]
            if crew.policy == "prio":
                crew.children.sort(key=lambda event: -event.whole("prio"))

    def inputs(self, node: Node) -> list[Node]:
        return node.children + self.masks[node] if node in self.masks else node.children

    def shared(self, child: Node) -> bool:
        return len(self.holders.get(child, ())) > 1

    def declare(self, node: Node, role: str, high: int = 1, start: int = 0) -> Expr:
        """Add the variable `node.role`, or the one with the node's own name if there is no role."""
        name = node.name
        if role:
            name = f"{name}.{role}"
            while name in self._names:
                name += "_"
            self._names.add(name)
        flag = high == 1 and role not in ("serving", "queue", "drawn")
        self.variables.append(Variable(name, 0, high, start, flag, node.place))
        self.slots[node, role] = expr.var(name)
        return self.slots[node, role]

    def spend(self, work: int, node: Node) -> None:
        """Count terms, so that a tree whose events expand too far is refused early."""
        self._work += work
        if self._work > MAX_WORK:
            raise TooLargeError(
                f"the tree expands to more than {MAX_WORK:,} terms, here at '{node.name}'",
                node.place,
                "Put fewer events under each priority gate, trigger, spare gate and repair unit.",
            )

    def _listed_by(self, *kinds: str) -> dict[Node, list[Node]]:
        found: dict[Node, list[Node]] = {}
        for gate in self.tree.of_kind(*kinds):
            for child in gate.children:
                found.setdefault(child, []).append(gate)
        return found

    def _split_dependencies(self, mended: list[Node]) -> list[Node]:
        """Make masks of the dependents that are repaired, and return what is left to act once."""
        tree = self.tree
        if tree.named or not (mended or tree.rules == "kepler"):
            return tree.of_kind("fdep")
        parents = self._listed_by("and", "or", "vote", "pand", "por", "spare", "seq")
        repaired = reach(mended, lambda node: parents.get(node, ()))
        left = []
        for gate in tree.of_kind("fdep"):
            trigger, *dependents = gate.children
            kept = [trigger]
            for dependent in dependents:
                if not gate.chance and (tree.rules == "kepler" or dependent in repaired):
                    self.masks[dependent].append(trigger)
                else:
                    kept.append(dependent)
            if len(kept) > 1:
                left.append(dataclasses.replace(gate, children=kept))
        return left

    def _in_order(self) -> list[Node]:
        try:
            return bottom_up(
                (n for n in self.tree.nodes if not is_silent(n, self.rules)), self.inputs
            )
        except InvalidInputError as error:  # the gates alone have no cycle
            raise UnsupportedError(
                f"through an fdep, {error.cause}, so no repair could end its failure",
                error.place,
                "Write each dependent as an or of its own failure and the trigger's.",
            ) from None

    def _reserve_primaries(self) -> None:
        for child, gates in self.holders.items():
            first = [gate for gate in gates if gate.children[0] is child]
            if len(first) > 1:
                raise InvalidInputError(
                    f"'{child.name}' is the primary of several spare gates: {names(first)}",
                    first[1].place,
                )
            self.holders[child] = first or gates

    def _pools(self) -> dict[Node, Pool]:
        def links(node: Node) -> list[Node]:
            spares = [c for c in node.children if self.shared(c)] if node.kind == "spare" else []
            rivals = self.holders[node] if self.shared(node) else []
            return spares + rivals

        position = {node: k for k, node in enumerate(self.tree.nodes)}
        pools: dict[Node, Pool] = {}
        for gate in self.tree.of_kind("spare"):
            if gate in pools or not any(map(self.shared, gate.children)):
                continue
            members = sorted(reach([gate], links), key=position.__getitem__)
            lists = {
                member: own
                for member in members
                if member.kind == "spare" and (own := list(filter(self.shared, member.children)))
            }
            # Gates that rank the same spares alike settle one spare a pass. Otherwise a pass
            # moves at least one gate up its list.
            alike = all(own == lists[gate] for own in lists.values())
            moves = len(lists[gate]) if alike else sum(map(len, lists.values()))
            repairable = any(member in self.repairable for member in lists)
            pools.update(
                dict.fromkeys(lists, Pool(list(lists), repairable, 1 + moves * repairable))
            )
        return pools

    def _refuse_undefined(self) -> None:
        for child, crews in self.crews.items():
            if len(crews) > 1:
                raise UnsupportedError(
                    f"'{child.name}' is in several repair units: {names(crews)}",
                    crews[1].place,
                )
        for gate in self.dependencies:
            trigger, dependent = gate.children[:2]
            if trigger in self.repairable and not gate.chance and not self.tree.named:
                raise InvalidInputError(
                    f"the fdep '{gate.name}' does not say whether '{dependent.name}', which has no "
                    f"repair, works again once '{trigger.name}' is repaired",
                    gate.place,
                    "If it does, write an or of the two in its place. "
                    "If it is lost for good, give --dialect dftcalc.",
                )
        coins = [gate for gate in self.dependencies if gate.chance]
        for gate in self.tree.of_kind("por", "seq", "mutex") + coins:
            for child in gate.children:
                if child in self.repairable:
                    raise UnsupportedError(
                        f"'{gate.name}' is {gate.word}, which has no meaning with repair, "
                        f"and '{child.name}' can be repaired",
                        gate.place,
                    )

    def _declare_failures(self) -> None:
        for node in self.tree.nodes:
            if node.kind == "basic":
                possible = node.delay or node.dormant or node.drawn_at_start
                struck = node in self.dependents and node not in self.repairable
                if struck or (possible and not (node.chance and node.chance.equals(0))):
                    self.declare(node, "", node.count)
                if node in self.dependents and not struck:
                    self.declare(node, "forced")  # in DFTCalc it only looks failed
            elif node in self.dependents:
                self.declare(node, "forced")
            if node.kind == "pand" and node in self.repairable:
                for number in range(2, len(node.children) + 1):
                    self.declare(node, f"early{number}")
            elif node.kind in ("pand", "por") and len(node.children) > 1:
                self.declare(node, "blocked")
            if self.shared(node):
                self.declare(node, "owner", len(self.holders[node]))
