"""One copy of a part, and the variables that count its failed units."""

from __future__ import annotations

import dataclasses
import functools
import itertools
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
    """A variable that counts the failed units of one mode: all of a part's, or just one.

    Attributes:
        hidden, waiting: Of those, the ones not yet noticed, and the ones that lack a spare.
    """

    bank: Bank
    mode: Mode
    failed: Expr
    size: int
    title: str
    hidden: Expr = expr.ZERO
    waiting: Expr = expr.ZERO

    @property
    def held_up(self) -> Expr:
        return self.hidden + self.waiting

    @functools.cached_property
    def ready(self) -> Expr:
        """The failed units that a crew can work on."""
        return self.failed - self.held_up


@dataclasses.dataclass(eq=False)
class Bank:
    """One copy of a part.

    Attributes:
        cells: Its slots by mode: in one cell where units are alike, else in a cell for each unit.
        uncovered: 1 while it recovers from an uncovered failure.
        family: The copies that share its common causes and uncovered failures, itself included.
        common: Of a tested part, the family's common fault in each mode.
        out: For each cell, when it is out of service for a test or for maintenance.
        renewed: For each cell, when its life is being set back to 0.
        calls: The spares that are being called on.
        stalled: The units that were called on, and wait to be switched in by hand.
        restarting: 1 from when it is cut off until its units have been called on again, so that
            it is not up for an instant before they fail to start.
        unreadable: 1 once a rebuild has met a read error that nothing can make good.
    """

    part: Part
    at: At
    title: str
    stem: str
    place: Place
    cells: list[dict[str, Slot]] = dataclasses.field(default_factory=list)
    uncovered: Expr = expr.ZERO
    family: list[Bank] = dataclasses.field(default_factory=list)
    common: dict[str, Slot] = dataclasses.field(default_factory=dict)
    out: list[Expr] = dataclasses.field(default_factory=list)
    renewed: list[Expr] = dataclasses.field(default_factory=list)
    calls: Expr = expr.ZERO
    stalled: Expr = expr.ZERO
    restarting: Expr = expr.ZERO
    unreadable: Expr = expr.ZERO

    @functools.cached_property
    def slots(self) -> list[Slot]:
        own = [slot for cell in self.cells for slot in cell.values()]
        return own + [slot for slot in self.common.values() if slot.bank is self]

    @functools.cached_property
    def sizes(self) -> list[int]:
        return [next(iter(cell.values())).size for cell in self.cells]

    def lost(self, counts: Iterable[Expr]) -> Expr:
        """The failed units of a cell, from the count in each mode."""
        if self.part.is_tested:
            return expr.as_number(expr.any_of(count >= 1 for count in counts))
        return expr.add(*counts)

    @functools.cached_property
    def by_cell(self) -> list[Expr]:
        return [self.lost(slot.failed for slot in cell.values()) for cell in self.cells]

    @functools.cached_property
    def common_fault(self) -> Expr:
        return expr.any_of(slot.failed >= 1 for slot in self.common.values())

    @functools.cached_property
    def failed(self) -> Expr:
        return expr.where(self.common_fault, self.part.units, expr.add(*self.by_cell))

    @functools.cached_property
    def stopped(self) -> Expr:
        """When no unit works, for a reason of the part's own other than their failures."""
        together = self.out[0] if len(set(self.out)) == 1 else expr.FALSE
        return expr.any_of([self.uncovered >= 1, self.restarting >= 1, self.common_fault, together])

    @functools.cached_property
    def absent(self) -> list[Expr]:
        """The units of each cell that have failed, or whose turn it is to be out."""
        if len(set(self.out)) == 1:
            return self.by_cell
        pairs = zip(self.out, self.by_cell, strict=True)
        return [expr.as_number(out | (lost != 0)) for out, lost in pairs]

    @functools.cached_property
    def by_local_group(self) -> list[Expr]:
        """Of a code, the failed disks in each of its `sizes`."""
        assert self.part.code is not None
        starts = [0, *itertools.accumulate(self.sizes)]
        ends = [starts.index(end) for end in itertools.accumulate(self.part.code.sizes)]
        return [expr.add(*self.by_cell[a:b]) for a, b in itertools.pairwise([0, *ends])]

    @functools.cached_property
    def erasures(self) -> Expr:
        """Of a code, the failed disks that their local group cannot rebuild."""
        *local, rest = self.by_local_group
        return expr.add(*(expr.apply("max", failed - 1, 0) for failed in local), rest)


def total(slots: Iterable[Slot]) -> Expr:
    return expr.add(*(slot.failed for slot in slots))


def ready(slots: Iterable[Slot]) -> Expr:
    return expr.add(*(slot.ready for slot in slots))
