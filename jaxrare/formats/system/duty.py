"""Which units are in service, where spares wear more slowly and ages matter.

A unit serves until it fails. A spare drawn at random then takes its place, and the repaired unit
becomes a spare.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping

from jaxrare.formats.system.banks import Bank, total
from jaxrare.formats.system.layout import Layout
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event


class Duty:
    """The rosters of a layout.

    Attributes:
        serving: For each bank that needs a roster, a variable for each unit: 1 while it serves.
    """

    def __init__(self, layout: Layout) -> None:
        self.serving: dict[Bank, list[Expr]] = {}
        self._owner: dict[str, tuple[Expr, list[Expr]]] = {}  # a slot's unit: its duty and slots
        for bank in layout.banks.values():
            part = bank.part
            ages = any(mode.life and mode.life.clock for mode in part.modes.values())
            if ages and part.spares and part.standby is not expr.ONE:
                self.serving[bank] = []
                for number, cell in enumerate(bank.cells):
                    name, start = f"{bank.stem}_unit{number + 1}_serves", int(number < part.count)
                    serves = layout.declare(name, 1, bank.place, start, is_roster=True)
                    self.serving[bank].append(serves)
                    for slot in cell.values():
                        self._owner[slot.failed.value] = serves, [s.failed for s in cell.values()]

    def relieving(self, events: Iterable[Event]) -> Iterator[Event]:
        """The same failure events, each taking the units that it fails out of service."""
        for event in events:
            updates = dict(event.updates)
            for name in filter(self._owner.__contains__, event.updates):
                serves, failed = self._owner[name]
                after = expr.add(*(event.updates.get(mode.value, mode) for mode in failed))
                updates[serves.value] = expr.where(after >= 1, 0, serves)
            yield dataclasses.replace(event, updates=updates)

    def events(self, pending: Mapping[Bank, list[Expr]]) -> Iterator[Event]:
        """Spares take over, once none of a bank's `pending` flags has an outcome left to draw."""
        for bank, roster in self.serving.items():
            short = (expr.add(*roster) < bank.part.count) & (expr.add(*pending[bank]) < 1)
            for cell, serves in zip(bank.cells, roster, strict=True):
                slots = list(cell.values())
                yield Event(
                    f"{slots[0].title} takes over",
                    short & (serves < 1) & (total(slots) < 1),
                    expr.ONE,
                    {serves.value: serves + 1},
                    failure=False,
                    immediate=True,
                    place=bank.place,
                )
