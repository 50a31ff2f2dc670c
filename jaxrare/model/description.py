"""A system as its author wrote it, for showing to people. No method reads it."""

from __future__ import annotations

import dataclasses
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from jaxrare.model.expr import Expr

ANY, ALL = "any of", "all of"
BOOKS, PRESENT = "bookkeeping", "present"


class Name(NamedTuple):
    """What a variable stands for.

    Attributes:
        owner: The part or the event, as the file names it.
        copy, unit: As in "pump in line 2", and "unit 1 of pump in line 2".
        role: Empty for a count of failed units, and `BOOKS` for what only keeps them.
        values: What each of its values means, if they have names.
    """

    owner: str
    copy: str
    unit: str
    role: str = ""
    values: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Element:
    """A gate, a group, a part or a network.

    Attributes:
        name: Empty for a gate that has none.
        rule: How its children take it down, as in "any of".
        own: The variables that are its own failure.
        condition: Stands in for the children, which are then read from it.
        links: Of a network, the two ends of each of its first children. The others are nodes.
    """

    name: str
    rule: str = ""
    children: tuple[Element, ...] = ()
    note: str = ""
    own: frozenset[str] = frozenset()
    condition: Expr | None = None
    links: tuple[tuple[str, str], ...] = ()


class Description(NamedTuple):
    """By the name of a variable; and by the name of a label."""

    names: Mapping[str, Name]
    elements: Mapping[str, Element]

    @classmethod
    def of_events(cls, variables: Iterable[str], events: Container[str]) -> Description:
        """For variables that are named `event`, `event.role`, or `group.a+b` for a common cause."""
        names = {}
        for variable in variables:
            owner, _, role = variable.rpartition(".")
            if variable in events or not owner:
                owner, role = variable, ""
            elif owner not in events:
                owner, role = f"{owner} ({role.replace('+', ', ')})", ""
            names[variable] = Name(owner, owner, owner, role and BOOKS)
        return cls(names, {})
