"""A system's tables with the place of each key, and the limits on a system's size."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeAlias

from jaxrare.errors import InvalidInputError, Place, TooLargeError

Key: TypeAlias = tuple[str | int, ...]

SECTIONS = (  # one set of names
    *("parameters", "groups", "crews", "networks", "parts", "causes"),
    *("stocks", "phases", "environments"),
)

MAX_CHARACTERS = 2_000_000
LONGEST_QUANTITY = 500
MAX_KEYS = 100_000
MAX_PARTS = 10_000  # types, before groups are expanded
MAX_NESTING = 40
MAX_COUNT = 1_000_000  # the units of one part, which one variable counts
MAX_VARIABLES = 50_000
MAX_OUTCOMES = 256  # the different results of one failure
MAX_TERMS = 1_000_000  # the size of the expanded model


@dataclasses.dataclass
class Document:
    """Nested tables, whether they came from TOML, from a parts list or from Python.

    Attributes:
        overridden: The keys whose values are the user's constants.
        sources: For a key that a part inherits, the key that was written.
        profile: The loads in the file that `[load]` names.
        is_file: A file has one `down`, where a program may build the same parts under several.
    """

    source: str
    tables: dict[str, Any]
    places: dict[Key, Place] = dataclasses.field(default_factory=dict)
    assumptions: list[str] = dataclasses.field(default_factory=list)
    unused: list[str] = dataclasses.field(default_factory=list)
    overridden: set[Key] = dataclasses.field(default_factory=set)
    sources: dict[Key, Key] = dataclasses.field(default_factory=dict)
    is_file: bool = True
    profile: tuple[float, ...] = ()

    def place(self, key: Key) -> Place:
        """Where the key was written, or else the nearest table round it."""
        while key and key not in self.places:
            key = key[:-1]
        return self.places.get(key, Place(self.source))

    def error(self, key: Key, cause: str, hint: str = "") -> InvalidInputError:
        """An error that begins with the key's name."""
        name = dotted(key)
        return InvalidInputError(f"{name}: {cause}" if name else cause, self.place(key), hint)

    def networks(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The networks that are tables; the schema complains of any other."""
        networks = self.tables.get("networks")
        for name, row in networks.items() if isinstance(networks, dict) else ():
            if isinstance(row, dict):
                yield name, row

    def add_part(self, name: str, row: dict[str, Any], origin: Document, key: Key) -> None:
        """Take the keys of a part from `key` in `origin`. None may be given here already."""
        parts = self.tables.setdefault("parts", {})
        if not isinstance(parts, dict):
            raise self.error(("parts",), "expected a table")
        if not isinstance(own := parts.setdefault(name, {}), dict):
            raise self.error(("parts", name), "expected a table")
        self.places.setdefault(("parts", name), origin.place(key))
        for field, value in row.items():
            there = origin.place((*key, field))
            if field in own:
                raise self.error(("parts", name, field), f"this is also given in {there}")
            own[field], self.places["parts", name, field] = value, there

    def merge(self, other: Document) -> None:
        """Take the parts of another document, and its remarks."""
        for name, row in other.tables["parts"].items():
            self.add_part(name, row, other, ("parts", name))
        self.assumptions += other.assumptions
        self.unused += other.unused

    def merge_links(self, network: str, other: Document) -> None:
        """Take a network's links, and the nodes that can fail, from another document."""
        row, key = self.tables["networks"][network], ("networks", network)
        if "links" in row:
            raise self.error((*key, "links"), "links_file is given too; keep one of them")
        if row.get("directed") and other.tables.get("undirected"):
            raise self.error((*key, "directed"), "the graph's links have no direction")
        row["links"] = other.tables["links"]
        for number in range(len(row["links"])):
            self.places[(*key, "links", number)] = other.place(("links", number))
        self.merge(other)


def dotted(key: Key) -> str:
    """The name that a key has as a constant, such as `disk.count` or `cpu.software.mttr`."""
    steps = list(key)
    if len(steps) > 3 and steps[0] == "parts" and steps[2] == "modes":
        del steps[2]
    if len(steps) > 1 and steps[0] in SECTIONS:
        del steps[0]
    return ".".join(str(step + 1) if isinstance(step, int) else step for step in steps)


def check_size(text: str, source: str) -> None:
    if len(text) > MAX_CHARACTERS:
        raise TooLargeError(f"the file has more than {MAX_CHARACTERS:,} characters", Place(source))


class Budget:
    """Counts the terms of the expanded model, so that a runaway is refused before it is built."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, terms: int, place: Place) -> None:
        self.foresee(terms, place)
        self.spent += terms

    def foresee(self, terms: int, place: Place) -> None:
        """Refuse now if `terms` more would not fit."""
        if self.spent + terms > MAX_TERMS:
            raise TooLargeError(
                f"the system expands to more than {MAX_TERMS:,} terms",
                place,
                "Long queues, dense networks and failures that affect many parts cost most. "
                'A crew with policy = "shared" needs no queue.',
            )
