"""One copy of a part, and the variables that count its failed units."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable
from typing import TypeAlias

from jaxrare.errors import Place
from jaxrare.formats.system.items import Mode, Part
from jaxrare.model import expr
from jaxrare.model.expr import Expr

# Which copy of each group round an item: (group, number) pairs, outermost first.
At: TypeAlias = tuple[tuple[str, int], ...]


@dataclasses.dataclass(eq=False)
class Slot:
    """A variable that counts the failed units of one mode: all of a part's, or just one."""

    bank: Bank
    mode: Mode
    failed: Expr
    size: int
    title: str


@dataclasses.dataclass(eq=False)
class Bank:
    """One copy of a part.

    Attributes:
        cells: Its slots by mode: in one cell where units are alike, else in a cell for each unit.
        uncovered: 1 while it recovers from an uncovered failure.
        family: The copies that share its common causes and uncovered failures, itself included.
    """

    part: Part
    at: At
    title: str
    stem: str
    place: Place
    cells: list[dict[str, Slot]] = dataclasses.field(default_factory=list)
    uncovered: Expr = expr.ZERO
    family: list[Bank] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def slots(self) -> list[Slot]:
        return [slot for cell in self.cells for slot in cell.values()]

    @functools.cached_property
    def failed(self) -> Expr:
        return total(self.slots)


def total(slots: Iterable[Slot]) -> Expr:
    return expr.add(*(slot.failed for slot in slots))
