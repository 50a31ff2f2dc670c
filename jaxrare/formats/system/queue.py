"""First come, first served: the place in line of each failed unit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from jaxrare.errors import Place
from jaxrare.formats.system.banks import Bank, Slot, ready
from jaxrare.formats.system.layout import Layout
from jaxrare.model import expr
from jaxrare.model.expr import Expr

# A slot, where it is worked on, by how many repairers, and what else its repair updates.
Service: TypeAlias = tuple[Slot, Expr, Expr, dict[str, Expr]]


class Queue:
    """The order of a crew's failed units.

    Each slot lists the places of its own failed units, earliest first, and then zeros. So one
    situation is one state, and a failure writes only variables of its own slot. All units in
    repair have place 1, unless repairs can pause: then every unit has a place of its own.
    """

    def __init__(
        self,
        layout: Layout,
        slots: Sequence[Slot],
        size: int,
        paused: Mapping[Bank, Expr],
        place: Place,
    ) -> None:
        self.size, self.paused, self.total = size, paused, ready(slots)
        self.skips = len(paused) > 1 and any(when is not expr.FALSE for when in paused.values())
        self.budget, self.place = layout.budget, place
        units = sum(slot.size for slot in slots)
        self.budget.spend(units * len(slots) * (8 if self.skips else 2), place)
        self.places = {
            slot: [
                layout.declare(f"{slot.failed.value}_place{j}", units, place)
                for j in (range(1, slot.size + 1) if slot.size > 1 else [""])
            ]
            for slot in slots
        }
        self._next = self._place_behind(self.total)

    def _place_behind(self, ahead: Expr) -> Expr:
        if self.skips or self.size == 1:
            return ahead + 1
        return expr.apply("max", ahead + (2 - self.size), 1)

    def admit(self, hits: Sequence[tuple[Slot, Expr]]) -> dict[str, Expr]:
        """The updates when each slot in turn gains so many failed units."""
        updates: dict[str, Expr] = {}
        counts: dict[Slot, Expr] = {}
        arrived = expr.ZERO
        for slot, amount in hits:
            before = counts.get(slot, slot.ready)
            single = amount is expr.ONE and arrived is expr.ZERO
            cost = 3 if single else 8 + (len(self.places) + len(hits)) // 4
            self.budget.spend(slot.size * cost, self.place)
            for j, place in enumerate(self.places[slot]):
                if single:
                    taken, value = before == j if slot.size > 1 else expr.TRUE, self._next
                else:
                    taken = (before <= j) & (before + amount > j)
                    value = self._place_behind(self.total + arrived + (j - before))
                updates[place.value] = expr.where(taken, value, updates.get(place.value, place))
            counts[slot], arrived = before + amount, arrived + amount
        return updates

    def services(self) -> Iterator[Service]:
        """Repairers go to the first units whose repair is not paused."""
        everyone = [place for places in self.places.values() for place in places]
        moved = _closing_up(everyone, expr.ONE)
        for slot, own in self.places.items():
            served = own[0] == 1
            if self.skips:
                moved = _closing_up(everyone, own[0])
                ahead = (
                    (place >= 1) & (place < own[0]) & ~self.paused[other.bank]
                    for other, places in self.places.items()
                    if other is not slot
                    for place in places
                )
                served = expr.add(*ahead) < self.size
            following = [*(moved[place.value] for place in own[1:]), expr.ZERO]
            updates = moved | {p.value: after for p, after in zip(own, following, strict=True)}
            busy = own[: self.size]
            effort = expr.ONE if len(busy) == 1 else expr.add(*(place == 1 for place in busy))
            yield slot, served, effort, updates


def _closing_up(places: Sequence[Expr], vacated: Expr) -> dict[str, Expr]:
    return {place.value: expr.where(place > vacated, place - 1, place) for place in places}
