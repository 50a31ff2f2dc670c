"""The system as a tree of boxes, opened towards its main causes as far as one page holds."""

from __future__ import annotations

import collections
import dataclasses
import functools
import heapq
import itertools
from collections.abc import Iterable, Iterator

from jaxrare.model import expr
from jaxrare.model.description import ALL, ANY, PRESENT, Element
from jaxrare.model.expr import Expr
from jaxrare.report.names import Names
from jaxrare.results.findings import Explanation
from jaxrare.structure import conditions

MAIN = 0.05  # the share from which a part is marked
_MOST_BOXES, _MOST_CHILDREN, _DEEPEST = 30, 8, 5
_ONLY_MARKED = 4  # children that a gate shows at the least, where it has too many to show all


def parts(names: Names, variables: Iterable[str]) -> list[Element]:
    """Those whose failures some variables are."""
    owned = collections.defaultdict(set)
    for variable in variables:
        if (name := names.of(variable)) is None or name.role in ("", PRESENT, "uncovered"):
            owned[names.owner(variable)].add(variable)
    return [Element(owner, own=frozenset(own)) for owner, own in owned.items()]


class Blame:
    """The share of the measure in which some variables have a failed one among them.

    That is at least the largest of their own shares and at most their sum. Within those bounds it
    is taken from the cut sets.

    Args:
        whole: The answer.
    """

    def __init__(self, names: Names, found: Explanation | None, whole: float) -> None:
        self._names = names
        self._each: list[tuple[frozenset[str], float]] = []
        self._cuts: list[tuple[frozenset[str], float]] = []

        def read(name: str) -> frozenset[str]:
            return expr.variables_of(found.conditions[name]) if found else frozenset()

        if found and found.components:
            self._each = [(frozenset([one.name]), one.share) for one in found.components]
            self._cuts = [(read(mode.name), mode.share) for mode in found.modes]
        elif found and found.parts:
            self._each = [(read(one.name), max(one.share, 0)) for one in found.parts]
        elif found and whole > 0:
            self._each = [(read(one.name), max(one.fussell_vesely, 0)) for one in found.importances]
            whole = max(sum(cut.chance for cut in found.cut_sets), whole)
            self._cuts = [(read(" & ".join(c.failures)), c.chance / whole) for c in found.cut_sets]
        self._numbers = collections.defaultdict(list)
        for number, (variables, _) in enumerate(self._each):
            for variable in variables:
                self._numbers[variable].append(number)

    def __bool__(self) -> bool:
        return bool(self._each)

    def of(self, variables: frozenset[str]) -> float:
        if not self._each:
            return 0.0
        own = [self._each[k] for k in {k for v in variables for k in self._numbers.get(v, ())}]
        cuts = sum(share for cut, share in self._cuts if not variables.isdisjoint(cut))
        # A module's share is no bound for one of the several parts in it.
        whole = (s for read, s in own if read <= variables or len(parts(self._names, read)) == 1)
        return min(max(cuts, *whole, 0.0), sum(share for _, share in own), 1.0)

    @functools.cached_property
    def main(self) -> dict[Element, float]:
        """The parts that are marked, the most telling first."""
        each = parts(self._names, (v for read, share in self._each if share for v in sorted(read)))
        shares = sorted(((part, self.of(part.own)) for part in each), key=lambda pair: -pair[1])
        return {part: share for part, share in shares if share >= MAIN}


@dataclasses.dataclass
class Box:
    """What the page shows of an element. `leads` says that a marked part is beneath it."""

    name: str
    rule: str = ""
    note: str = ""
    share: float = 0.0
    leads: bool = False
    is_rest: bool = False
    children: list[Box] = dataclasses.field(default_factory=list)


class Drawing:
    """Makes the boxes of one tree.

    Attributes:
        networks: Those that it came to, which need a map each.
    """

    def __init__(self, names: Names, blame: Blame) -> None:
        self._names, self._blame, self.networks = names, blame, list[Element]()
        self._element = functools.cache(self._from_condition)
        self._beneath = functools.cache(self._variables)

    def top(self, label: str | None, condition: Expr) -> Element:
        described = self._names.description.elements
        return described[label] if label and label in described else self._element(condition)

    def _from_condition(self, condition: Expr) -> Element:
        name, read = self._names.labels.get(condition, ""), expr.variables_of(condition)
        if len(set(map(self._names.owner, read))) > 1 and name not in self._names.model.rows:
            return Element(name, condition=condition)
        if name or not self._is_gate(condition) or any(map(self._names.of, read)):
            return Element(name or self._names.condition(condition), own=read)
        return Element("", condition=condition)

    def _is_gate(self, condition: Expr) -> bool:
        return condition.op in ("and", "or", "not")

    def _opened(self, element: Element) -> tuple[str, list[Element]]:
        if (condition := element.condition) is None:
            return element.rule, list(element.children)
        if condition.op == "not":
            return "none of", [self._element(condition.args[0])]
        if self._is_gate(condition):
            return ANY if condition.op == "or" else ALL, [
                *map(self._element, self._gates(condition))
            ]
        if vote := conditions.voting(condition):
            return f"at least {vote[0]:,} of", [*map(self._element, vote[1])]
        return self._names.condition(condition), parts(
            self._names, self._names.variables(condition)
        )

    def _gates(self, condition: Expr) -> list[Expr]:
        """Its operands, with the named gates that were merged into it taken out again."""
        left = dict.fromkeys(condition.args)
        within = [
            gate
            for gate in self._names.labels
            if gate.op == condition.op
            and len(gate.args) < len(left)
            and left.keys() >= set(gate.args)
        ]
        found = []
        for gate in sorted(within, key=lambda gate: -len(gate.args)):
            if not left.keys().isdisjoint(gate.args):
                found.append(gate)
                left = dict.fromkeys(arg for arg in left if arg not in set(gate.args))
        return [*found, *left]

    def _variables(self, element: Element) -> frozenset[str]:
        if element.condition is not None:
            return expr.variables_of(element.condition)
        return element.own.union(*map(self._beneath, element.children))

    def _weight(self, element: Element) -> float:
        return self._blame.of(self._beneath(element))

    def _box(self, element: Element) -> Box:
        share, leads = self._blame.of(element.own), self._weight(element) >= MAIN
        return Box(element.name, note=element.note, share=share * (share >= MAIN), leads=leads)

    def boxes(self, top: Element) -> list[Box]:
        """The tree; and after it the parts that matter, and yet are nowhere in it."""
        root, ties = self._box(top), itertools.count()
        root.name = root.name or "system down"
        waiting, room, seen = [(0.0, 0, next(ties), top, root)], _MOST_BOXES, set()
        marked = set[str]()
        while waiting:
            _, depth, _, element, box = heapq.heappop(waiting)
            box.rule, children = self._opened(element)
            if not children:
                continue
            if element in seen or element.links:
                self.networks += [element] * (element not in seen)
                box.rule = "see the map" if element.links else "as shown elsewhere"
                seen.add(element)
                continue
            seen.add(element)
            if depth >= _DEEPEST or room < min(len(children), _ONLY_MARKED):
                own = parts(self._names, self._beneath(element) - element.own)
                box.rule = f"{len(own):,} {'parts' if len(own) > 1 else 'part'} beneath"
                new = {part.name for part in own} - marked
                shown = [part for part in self._blame.main if part.name in new][:_MOST_CHILDREN]
                box.children = [] if len(marked) > 2 * _MOST_CHILDREN else [*map(self._box, shown)]
                marked |= {inner.name for inner in box.children}
                room -= len(box.children)
                continue
            shown = self._chosen(children, max(min(room, _MOST_CHILDREN), _ONLY_MARKED))
            for child in shown:
                box.children.append(inner := self._box(child))
                marked |= {inner.name} if inner.share else set()
                rank = -round(self._weight(child), 2) if inner.leads else 0.0
                heapq.heappush(waiting, (rank, depth + 1, next(ties), child, inner))
            if rest := [child for child in children if child not in shown]:
                examples = ", ".join([child.name for child in rest if child.name][:2])
                box.children.append(
                    Box(
                        f"{len(rest):,} more", note=examples and f"such as {examples}", is_rest=True
                    )
                )
            room -= len(box.children)
        return [root, *self._others(top)]

    def _chosen(self, children: list[Element], most: int) -> list[Element]:
        if len(children) <= most + 1:
            return children
        ranked = sorted(children, key=self._weight, reverse=True)
        marked = sum(self._weight(child) >= MAIN for child in ranked[:most])
        chosen = set(ranked[: max(marked, _ONLY_MARKED)])
        return list(dict.fromkeys(child for child in children if child in chosen))

    def _others(self, top: Element) -> Iterator[Box]:
        drawn = set(map(self._names.owner, self._beneath(top)))
        others = [part for part in self._blame.main if part.name not in drawn]
        if others:
            children = list(map(self._box, others[:_MOST_CHILDREN]))
            yield Box("also involved", "through rates or repairs", leads=True, children=children)
