"""Whether the ways to read a tree give one answer: each is built, and their chains are compared."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

from jaxrare.errors import InvalidInputError, JaxrareError
from jaxrare.formats.galileo.dormancy import Dormancy
from jaxrare.formats.galileo.doubts import Doubt, Reading
from jaxrare.formats.galileo.elements import Node
from jaxrare.formats.galileo.equivalence import Likeness, Unfolding, compare
from jaxrare.formats.galileo.events import Events
from jaxrare.formats.galileo.layout import Layout
from jaxrare.formats.galileo.logic import Present
from jaxrare.formats.galileo.tree import Tree, reach
from jaxrare.formats.galileo.values import FILE_ORDER
from jaxrare.model.model import Model

MAX_MODULE = 150  # elements; the states of a larger module are too many to list


def settle(layout: Layout, doubts: Sequence[Doubt], parameters: dict[str, float]) -> set[Node]:
    """Show that no doubt changes the top, and return the other elements that one does change.

    Raises:
        InvalidInputError: A doubt changes the top, or the tree is too large to show that it cannot.
    """
    if not doubts:
        return set()
    tree, modules = layout.tree, _Modules(layout)
    changed: set[Node] = set()
    for doubt in doubts:
        if doubt.readings:
            changed |= _changed_by(doubt, tree, modules, parameters)
        else:
            changed.update(doubt.nodes)
    tree.assume(
        (node for node in tree.nodes if node in changed),
        "The file leaves open a choice that cannot change the top, but can change {}, so these are "
        f"not labels. Make one the top to be told the choice; --const {FILE_ORDER}=true settles a "
        "race.",
    )
    return changed


def _changed_by(
    doubt: Doubt, tree: Tree, modules: _Modules, parameters: dict[str, float]
) -> set[Node]:
    verb = "may depend"
    for root, members in modules.around(doubt.nodes):
        likeness, differing = _compare(tree, root, members, doubt.readings, parameters)
        if likeness is Likeness.SAME:
            return {node for node in members if node.name in differing}
        if likeness is Likeness.UNKNOWN:
            break
        if root is tree.top:
            verb = "depends"
    cause = f"the answer {verb} on {doubt.question}"
    raise InvalidInputError(cause, doubt.nodes[0].place, doubt.mend)


class _Modules:
    """The subtrees that share nothing with the rest of a tree, and are always in service."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._position = {node: k for k, node in enumerate(layout.tree.nodes)}
        self._height = {node: k for k, node in enumerate(layout.order)}
        self._listers: defaultdict[Node, list[Node]] = defaultdict(list)
        for gate in layout.tree.nodes:
            for child in gate.children:
                self._listers[child].append(gate)
        self._waiting = reach(layout.holders, lambda node: node.children)

    def around(self, nodes: Sequence[Node]) -> Iterator[tuple[Node, list[Node]]]:
        """The small modules that hold `nodes`, each with its root, from the smallest up."""
        top, parents = self._layout.tree.top, self._layout.parents
        starts = [n for node in nodes for n in ([node] if node in self._height else node.children)]
        for root in sorted(reach(starts, parents.__getitem__), key=self._height.__getitem__):
            if root is not top and root not in self._waiting:
                members = self._cut_off_by(root)
                if top not in members and all(node in members for node in nodes):
                    yield root, sorted(members, key=self._position.__getitem__)
        if len(self._layout.tree.nodes) <= MAX_MODULE:
            yield top, self._layout.tree.nodes

    def _cut_off_by(self, root: Node) -> set[Node]:
        """All that is joined to a gate other than through its parents; nothing if that is much."""
        parents = set(self._layout.parents[root])
        found, stack = {root}, [root]
        while stack:
            node = stack.pop()
            listers = [g for g in self._listers[node] if node is not root or g not in parents]
            stack += (fresh := {*node.children, *listers} - found)
            found |= fresh
            if len(found) > MAX_MODULE or not parents.isdisjoint(fresh):
                return set()
        return found


def _unfold(tree: Tree, parameters: dict[str, float]) -> Unfolding:
    layout = Layout(tree)
    present = Present(layout)
    events = tuple(Events(present, Dormancy(present)).all())
    labels = {node.name: present.failed(node) for node in layout.order}
    return Unfolding(
        Model(
            variables=tuple(layout.variables), events=events, parameters=parameters, labels=labels
        )
    )


def _compare(
    tree: Tree,
    root: Node,
    members: list[Node],
    readings: Sequence[Reading],
    parameters: dict[str, float],
) -> tuple[Likeness, set[str]]:
    """Whether a module's root behaves alike in all readings, and if so, which elements do not."""
    own = _unfold(tree.part(root, members), parameters)
    verdict, differing = Likeness.SAME, set()
    for reading in readings:
        reading(copy := tree.part(root, members))
        try:
            other = _unfold(copy, parameters)
        except JaxrareError:  # under those rules the tree has no meaning, so they are not meant
            continue
        labels = [name for name in own.labels if name in other.labels]
        if compare(own, other, labels) is Likeness.SAME:
            continue
        likeness = compare(own, other, [root.name])
        if likeness is Likeness.DIFFERENT:
            return likeness, set()
        if likeness is Likeness.UNKNOWN:
            verdict = likeness
            continue
        unsure = (name for name in labels if name not in differing)
        differing |= {name for name in unsure if compare(own, other, [name]) is not Likeness.SAME}
    return verdict, differing
