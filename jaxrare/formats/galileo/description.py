"""A tree's own gates, for drawing."""

from __future__ import annotations

from jaxrare.formats.galileo.elements import Node
from jaxrare.formats.galileo.layout import Layout
from jaxrare.model.description import ALL, ANY, BOOKS, Description, Element, Name

_RULES = {
    "or": ANY,
    "and": ALL,
    "pand": "all of, in this order",
    "por": "the first, before the others",
    "spare": "the first and its spares",
    "seq": "all of, one after another",
}
_FAILURES = {"": "", "forced": "through a dependency"}


def describe(layout: Layout) -> Description:
    tree, names, made = layout.tree, {}, dict[Node, Element]()
    for (node, role), variable in layout.slots.items():
        names[variable.value] = Name(node.name, node.name, node.name, _FAILURES.get(role, BOOKS))
    triggers = {
        dependent: f"also fails with {gate.children[0].name}"
        for gate in tree.of_kind("fdep")
        for dependent in gate.children[1:]
    }
    for node in layout.order:
        own = (layout.slots.get((node, role)) for role in _FAILURES)
        made[node] = Element(
            node.name,
            f"at least {node.count} of" if node.kind == "vote" else _RULES.get(node.kind, ""),
            tuple(made[child] for child in node.children if child in made),
            triggers.get(node, ""),
            frozenset(each.value for each in own if each is not None),
        )
    elements = {node.name: element for node, element in made.items()}
    return Description(names, elements | {"down": made[tree.top]})
