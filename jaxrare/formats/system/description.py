"""A system's parts, groups and networks by their own names, for drawing. Copies stand once."""

from __future__ import annotations

import collections
import dataclasses
import re
from collections.abc import Iterable

from jaxrare.formats.system.items import Group, Network, Part, Tree
from jaxrare.formats.system.language import Node
from jaxrare.formats.system.layout import Layout
from jaxrare.formats.system.wiring import reads
from jaxrare.model.description import ALL, ANY, BOOKS, PRESENT, Description, Element, Name

_RULES = {"or": ANY, "and": ALL, "not": "none of"}
_ROLES = ("uncovered", "not switched", "unreadable", "exhausted", "without spare", "unnoticed")
_SIGNS = {"lt": "<", "le": "≤", "eq": "=", "ne": "≠", "ge": "≥", "gt": ">"}


def describe(layout: Layout) -> Description:
    names, table = _names(layout), layout.inventory.table
    drawing = _Drawing(layout, names)
    elements = {name: drawing.scope(text, ()) for name, text in table.labels.items()}
    tops = [
        drawing.scope(text, (), f"in {key[-1]}" if key else "")
        for key, text in layout.wiring.downs().items()
    ]
    if table.load:
        tops.append(Element("", "too little supply from", drawing.read(layout.wiring.supply())))
    return Description(names, elements | {"down": _gate(ANY, tops)})


def _names(layout: Layout) -> dict[str, Name]:
    """A variable that counts no failures starts with the name of what it belongs to."""
    found, stems = {}, {}
    if tree := layout.inventory.tree:
        rest = tree.logic.rest()
        found = {**Description.of_events(rest.rows, rest.labels).names}
    for item in layout.wiring.items.values():
        for at in () if isinstance(item, Tree) else layout.find(item, ()):
            title, stem = layout.names(item, at)
            copies = {stem: title}
            if isinstance(item, Group) and item.count > 1:
                tail = title.removeprefix(item.name)
                copies = {f"{stem}_{n}": f"{item.name} {n}{tail}" for n in range(1, item.count + 1)}
            for stem, title in copies.items():
                stems[_stem(stem)] = Name(item.name, title, title)
    for bank in layout.banks.values():
        for slot in bank.slots:
            unit = slot.title + f" ({slot.mode.name.replace('_', ' ')})" * (
                len(bank.part.modes) > 1
            )
            stems[slot.failed.value] = found[slot.failed.value] = Name(
                bank.part.name, bank.title, unit
            )
    crews = layout.inventory.crews
    keepers = sorted([*crews, *layout.inventory.stocks], key=len, reverse=True)
    for name in (v.name for v in layout.variables if v.name not in found):
        words = name.removeprefix("part_").split("_")
        cut = next((k for k in range(len(words), 0, -1) if "_".join(words[:k]) in stems), 0)
        role = " ".join(words[cut:])
        if cut:
            found[name] = stems["_".join(words[:cut])]._replace(
                role=role if role in _ROLES else BOOKS if role else PRESENT
            )
        elif owner := next((n for n in keepers if name.startswith(_stem(n) + "_")), None):
            found[name] = Name(owner, owner, owner, BOOKS if owner in crews else PRESENT)
        else:
            phases = tuple(layout.inventory.table.mission) * (name == "phase")
            found[name] = Name(role, role, role, PRESENT, phases)
    return found


def _stem(name: str) -> str:
    return re.sub(r"\W+", "_", name).strip("_")


def _gate(rule: str, children: Iterable[Element]) -> Element:
    listed = tuple(children)
    return listed[0] if len(listed) == 1 and rule in (ANY, ALL) else Element("", rule, listed)


def _counted(count: int, needed: int, what: str) -> str:
    return f"{count:,} {what}, {'all' if needed == count else f'{needed:,}'} needed" * (count > 1)


class _Drawing:
    def __init__(self, layout: Layout, names: dict[str, Name]) -> None:
        self._layout, self._wiring, self._made = layout, layout.wiring, dict[str, Element]()
        self._own = collections.defaultdict(set)
        for variable, name in names.items():
            if name.role in ("", PRESENT, *_ROLES[:3]):
                self._own[name.owner].add(variable)

    def scope(self, text: str | None, scope: tuple[str, ...], note: str = "") -> Element:
        if text is None:
            found = _gate(ANY, (self.item(member.name) for member in self._wiring.members(scope)))
        else:
            found = self._logic(self._wiring.parse(text))
        if not note:
            return found
        plain = not found.name and found.condition is None
        return dataclasses.replace(found, note=note) if plain else Element("", "", (found,), note)

    def read(self, node: Node) -> tuple[Element, ...]:
        names = dict.fromkeys(name for _, name in reads(node))
        return tuple(self.item(name) for name in names if name in self._wiring.items)

    def _logic(self, node: Node) -> Element:
        if node.op == "name":
            return self.item(node.value)
        if node.op == "not" and (inner := node.args[0]).op == "call" and inner.value == "connected":
            ends = " and ".join(
                f"{n.value:.15g}" if n.op == "number" else n.value for n in inner.args[1:]
            )
            return Element("", f"no path between {ends or 'two nodes'} in", self.read(inner))
        if node.op in _RULES:
            return _gate(_RULES[node.op], map(self._logic, node.args))
        if node.op == "call" and node.value == "at_least":
            return Element(
                "", f"at least {_text(node.args[0])} of", tuple(map(self._logic, node.args[1:]))
            )
        return Element("", _text(node), self.read(node))

    def item(self, name: str) -> Element:
        if name not in self._made:
            self._made[name] = Element(name)  # stands in where a part reads its own group
            self._made[name] = self._item(name)
        return self._made[name]

    def _item(self, name: str) -> Element:
        item, own = self._wiring.items.get(name), frozenset(self._own[name])
        if isinstance(item, Tree) or (item is None and name in self._wiring.gates):
            (condition,) = self._layout.gates(["down" if item else name])
            return Element("" if item else name, condition=condition)
        if isinstance(item, Network):
            links = [link.name for link in item.links]
            rest = dict.fromkeys(item.elements).keys() - links
            return Element(
                name,
                "a cut through",
                tuple(map(self.item, [*links, *sorted(rest)])),
                f"{len(item.nodes):,} nodes, {len(links):,} links",
                links=tuple((link.tail, link.head) for link in item.links),
            )
        if isinstance(item, Group):
            inner = self.scope(item.down, (*item.scope, name))
            notes = [
                _counted(item.count, item.needed, "copies"),
                "rides through" * bool(item.ride_through),
            ]
            plain = not inner.name and inner.condition is None
            rule, children = (inner.rule, inner.children) if plain else ("", (inner,))
            return Element(name, rule, children, "; ".join(filter(None, notes)))
        if isinstance(item, Part):
            needs = tuple(map(self.item, item.depends_on))
            note = _counted(item.units, item.needed, "units")
            if item.code or item.capacity is not None:  # then no count of them is what is needed
                note = f"{item.units:,} units" * (item.units > 1)
            return Element(name, "also needs" * bool(needs), needs, note, own)
        return Element(name, own=own)


def _text(node: Node) -> str:
    """A comparison, or a number in one, much as it was written."""
    args = [
        f"({_text(a)})" if a.op == "sum" and node.op != "compare" else _text(a) for a in node.args
    ]
    match node.op:
        case "number":
            return f"{node.value:.15g}"
        case "call":
            return f"{node.value}({', '.join(args)})"
        case "compare":
            return f" {_SIGNS[node.value]} ".join(args)
        case "sum" | "product":
            signed = " ".join(f"{sign} {arg}" for sign, arg in zip(node.value, args, strict=True))
            return signed.removeprefix("+ ").removeprefix("* ")
        case "name" | "unit":
            return str(node.value)
    return f"({' ^ '.join(args)})" if node.op == "power" else f"{node.op}({', '.join(args)})"
