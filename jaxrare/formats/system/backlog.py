"""What comes between a failure and its repair: being noticed, and getting a spare part."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Iterator, Mapping

from jaxrare.formats.system.banks import At, Slot
from jaxrare.formats.system.items import Stock
from jaxrare.formats.system.layout import Layout
from jaxrare.formats.system.repair import Shop
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event


class Backlog:
    """Hands failed units on from stage to stage, and at last to their crews."""

    def __init__(self, layout: Layout, shops: Mapping[Slot, Shop]) -> None:
        self.layout, self.shops = layout, shops

    def admit(self, hits: Iterable[tuple[Slot, Expr]], passed: int = 0) -> dict[str, Expr]:
        """The updates when each slot gains so many units, which have `passed` some stages."""
        updates: dict[str, Expr] = {}
        arrivals: dict[Shop, list[tuple[Slot, Expr]]] = collections.defaultdict(list)
        for slot, amount in hits:
            stages = [s for s in (slot.hidden, slot.waiting)[passed:] if s is not expr.ZERO]
            if stages:
                updates[stages[0].value] = updates.get(stages[0].value, stages[0]) + amount
            elif slot in self.shops:
                arrivals[self.shops[slot]].append((slot, amount))
        for shop, own in arrivals.items():
            updates |= shop.admit(own)
        return updates

    def reveal(self, faults: Mapping[Slot, Slot | None]) -> dict[str, Expr]:
        """The updates of a test. A unit that is in repair already gets no second one."""
        updates = {slot.failed.value: expr.ZERO for slot in faults}
        found, hits = collections.defaultdict(list), []
        for slot, known in faults.items():
            if known:
                found[known].append(slot.failed >= 1)
        for known, faulty in found.items():
            updates[known.failed.value] = expr.where(expr.any_of(faulty), 1, known.failed)
            hits.append((known, expr.as_number(expr.any_of(faulty) & (known.failed < 1))))
        return updates | self.admit(hits)

    def events(self) -> Iterator[Event]:
        layout = self.layout
        shelves: dict[tuple[Stock, At], list[Slot]] = collections.defaultdict(list)
        for bank in layout.banks.values():
            for slot in bank.slots:
                if delay := slot.mode.detection:
                    hidden, name = slot.hidden, f"the failure of {slot.title} is noticed"
                    updates = {hidden.value: hidden - 1} | self.admit([(slot, expr.ONE)], 1)
                    speed = hidden if slot.size > 1 else expr.ONE
                    yield delay.event(
                        name, hidden >= 1, updates, bank.place, failure=False, speed=speed
                    )
                if stock := slot.mode.stock:
                    with layout.inventory.values.at((*slot.mode.key, "stock")):
                        shelves[stock, layout.find_one(stock, bank.at)].append(slot)
        for (stock, at), slots in shelves.items():
            yield from self._of_stock(stock, at, slots)

    def _of_stock(self, stock: Stock, at: At, slots: list[Slot]) -> Iterator[Event]:
        """Orders keep the spares on the shelf and on their way, less those owed, at `size`."""
        layout, most = self.layout, max(stock.size, 1)
        place, (title, stem) = layout.document.place(stock.key), layout.names(stock, at)
        shelf = layout.declare(f"{stem}_on_shelf", most, place, stock.size)
        for slot in slots:
            waiting, name = slot.waiting, f"{slot.title} gets a spare part"
            updates = {waiting.value: waiting - 1, shelf.value: shelf - 1}
            updates |= self.admit([(slot, expr.ONE)], 2)
            yield Event(
                name, (waiting >= 1) & (shelf >= 1), waiting, updates, True, False, None, place
            )
        owed = stock.size - shelf + expr.add(*(slot.waiting for slot in slots))
        delay, name = stock.lead_time, f"an order for {title} arrives"
        delivered = {shelf.value: expr.apply("min", shelf + 1, most)}
        if not delay.clock:
            yield delay.event(name, owed >= 1, delivered, place, failure=False, speed=owed)
            return
        count = stock.size + sum(slot.size for slot in slots)
        layout.budget.spend(count * (20 + count // 4), place)
        orders = [layout.declare(f"{stem}_order{n + 1}", 1, place) for n in range(count)]
        for number, order in enumerate(orders):
            is_next = (expr.add(*orders[:number]) >= number) & (order < 1)
            due, placed = is_next & (expr.add(*orders) < owed), {order.value: order + 1}
            yield Event(f"{title} places an order", due, expr.ONE, placed, True, False, None, place)
            updates = {**delivered, order.value: order - 1}
            yield delay.event(name, order >= 1, updates, place, failure=False)
