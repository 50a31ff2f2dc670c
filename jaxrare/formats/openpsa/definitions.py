"""What an Open-PSA model defines, and which definition each reference means."""

from __future__ import annotations

import dataclasses
import graphlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator

from jaxrare.errors import InvalidInputError, suggest
from jaxrare.formats.openpsa.document import Element

EVENTS = ("gate", "basic-event", "house-event")

_CONTAINERS = ("define-fault-tree", "define-component")
_KINDS = (
    *EVENTS,
    "parameter",
    "CCF-group",
    "event-tree",
    "initiating-event",
    "rule",
    "consequence",
    "consequence-group",
)
_UNSUPPORTED = {
    "define-substitution": "Write the rule into the gates, as with <not>.",
    "define-alignment": "Solve each phase with --const for its house events, and weigh them.",
    "define-initiating-event-group": "Give each initiating event its event-tree.",
    "define-extern-library": "",
    "define-extern-function": "",
}


@dataclasses.dataclass(eq=False)
class Definition:
    """Something with a name.

    Attributes:
        kind: Its tag, without "define-".
        name: What a user calls it: its name if it is public, and its full path if not.
        group: For a basic event, its common-cause group.
    """

    kind: str
    name: str
    element: Element
    group: Definition | None = None


def descendants(element: Element) -> Iterator[Element]:
    """All that an element holds, in the order of the file."""
    stack = element.children[::-1]
    while stack:
        yield (found := stack.pop())
        stack += reversed(found.children)


def in_order(
    roots: Iterable[Definition],
    needs: Callable[[Definition], Iterable[Definition]],
    done: Container[Definition],
) -> list[Definition]:
    """The roots and what they need, but for those that are done, each after what it needs."""
    graph: dict[Definition, list[Definition]] = {}
    stack = list(roots)
    while stack:
        if (definition := stack.pop()) not in graph and definition not in done:
            graph[definition] = [other for other in needs(definition) if other not in done]
            stack += graph[definition]
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        first, *rest = error.args[1]
        cycle = ", ".join(f"'{other.name}'" for other in rest[:6])
        raise InvalidInputError(
            f"'{first.name}' depends on itself, in a cycle of {cycle}", first.element.place
        ) from None


class Definitions:
    """Events of the three kinds share their names; every other kind has names of its own."""

    def __init__(self, elements: Iterable[Element]) -> None:
        self.of_kind: defaultdict[str, list[Definition]] = defaultdict(list)
        self._named: dict[tuple[str, str], Definition] = {}
        self._collect(elements, (), private=False)

    def _collect(self, elements: Iterable[Element], scope: tuple[str, ...], private: bool) -> None:
        for element in elements:
            role = element.attributes.get("role", "private" if private else "public")
            kind = element.tag.removeprefix("define-")
            if role not in ("public", "private"):
                raise InvalidInputError(
                    f"role must be public or private, not '{role}'", element.place
                )
            if element.tag == "model-data":
                self._collect(element.children, scope, private)
            elif element.tag in _CONTAINERS:
                self._collect(element.children, (*scope, element["name"]), role == "private")
            elif element.tag in _UNSUPPORTED:
                raise element.unsupported(_UNSUPPORTED[element.tag])
            elif kind in _KINDS and kind != element.tag:
                for inner in descendants(element):
                    inner.scope = scope
                self._members(self._define(kind, element, scope, role), scope, role)
            else:
                known = [*_CONTAINERS, "model-data", *(f"define-{kind}" for kind in _KINDS)]
                raise element.misplaced("a definition", known)

    def _members(self, owner: Definition, scope: tuple[str, ...], role: str) -> None:
        for part in owner.element.children:
            if (owner.kind, part.tag) == ("CCF-group", "members"):
                for member in part.children:
                    if member.tag not in ("basic-event", "event"):
                        raise member.misplaced("<basic-event>", [])
                    self._define("basic-event", member, scope, role).group = owner
            elif (owner.kind, part.tag) == ("event-tree", "define-sequence"):
                self._define("sequence", part, (owner.name,), "private")
            elif (owner.kind, part.tag) == ("event-tree", "define-branch"):
                self._define("branch", part, (owner.name,), "private")

    def _define(self, kind: str, element: Element, scope: tuple[str, ...], role: str) -> Definition:
        path = ".".join((*scope, element["name"]))
        definition = Definition(kind, path if role == "private" else element["name"], element)
        for name in {path, definition.name}:
            earlier = self._named.setdefault((_space(kind), name), definition)
            if earlier is not definition:
                first = earlier.element
                where = "" if first.source == element.source else f" of {first.source}"
                member = "define" not in first.tag or "define" not in element.tag
                raise InvalidInputError(
                    f"'{name}' is already defined on line {first.line}{where}",
                    element.place,
                    "A common-cause group defines its members." if member else "",
                )
        self.of_kind[kind].append(definition)
        return definition

    def lookup(self, kind: str, name: str, scope: tuple[str, ...] = ()) -> Definition | None:
        """The definition of a name in the innermost container that has one."""
        for depth in range(len(scope), -1, -1):
            if found := self._named.get((_space(kind), ".".join((*scope[:depth], name)))):
                return found
        return None

    def find(self, reference: Element, kind: str = "", key: str = "name") -> Definition:
        """What a reference means. Its tag says the kind, unless that is given."""
        kind, name = kind or reference.attributes.get("type", reference.tag), reference[key]
        found = self.lookup(kind, name, reference.scope)
        if found is None:
            known = (other for space, other in self._named if space == _space(kind))
            raise InvalidInputError(
                f"the {kind} '{name}' is not defined",
                reference.place,
                f"{suggest(name, itertools.islice(known, 2000))} "
                "If another file defines it, give that with --include.".lstrip(),
            )
        if kind not in ("event", found.kind):
            raise InvalidInputError(f"'{name}' is a {found.kind}, not a {kind}", reference.place)
        return found

    def declare_undefined_events(self) -> None:
        """Take each event that a gate names, and that nothing defines, as a basic event."""
        for gate in self.of_kind["gate"]:
            for part in descendants(gate.element):
                basic = part.attributes.get("type", part.tag) in ("event", "basic-event")
                if basic and not self.lookup("event", part["name"], part.scope):
                    self._define("basic-event", part, (), "public")


def _space(kind: str) -> str:
    return "event" if kind in EVENTS else kind
