"""Repair events: which failed units each crew works on, and how fast."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterator, Mapping, Sequence

from jaxrare.formats.system.banks import At, Bank, Slot, ready
from jaxrare.formats.system.items import Crew
from jaxrare.formats.system.layout import Layout
from jaxrare.formats.system.queue import Queue, Service
from jaxrare.model import expr, laws
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event


class Shop:
    """One copy of a crew, with the slots that it serves.

    Attributes:
        queue: The order of the failed units, where that matters.
        called: 1 from when a deferred crew is called until nothing is left to repair.
        here: 1 from when a crew that travels has come until then.
    """

    def __init__(
        self, layout: Layout, crew: Crew, names: tuple[str, str], slots: list[Slot]
    ) -> None:
        self.layout, self.crew, self.slots = layout, crew, slots
        self.title, stem = names
        self.place = layout.document.place(crew.key)
        self.by_bank: dict[Bank, list[Slot]] = collections.defaultdict(list)
        for slot in slots:
            self.by_bank[slot.bank].append(slot)
        self.paused = {bank: _paused(layout, bank) for bank in self.by_bank}
        self.total = ready(slots)
        common = sum(slot in slot.bank.common.values() for slot in slots)
        self.units = sum(bank.part.units for bank in self.by_bank) + common
        self.queue: Queue | None = None
        if crew.policy in ("fcfs", "dedicated") and len(slots) > 1 and crew.size < self.units:
            self.queue = Queue(layout, slots, crew.size, self.paused, self.place)
        self.called: Expr | None = None
        thresholds = {"start_at": crew.start_at, "start_at_total": crew.start_at_total}
        largest = max(bank.part.units for bank in self.by_bank)
        for field, most in zip(thresholds, (largest, self.units), strict=True):
            if (thresholds[field] or 0) > most:
                cause = f"at most {most} units can fail, so the crew would never be called"
                raise layout.document.error((*crew.key, field), cause)
        if min(filter(None, thresholds.values()), default=1) > 1:
            self.called = layout.declare(f"{stem}_called", 1, self.place)
        self.here = layout.declare(f"{stem}_on_site", 1, self.place) if crew.travel else None

    def admit(self, hits: Sequence[tuple[Slot, Expr]]) -> dict[str, Expr]:
        """The updates of the queue and the call, when each slot gains so many failed units."""
        updates = self.queue.admit(hits) if self.queue else {}
        if self.called is not None:
            reasons = [self.called >= 1]
            gains: dict[Bank, list[Expr]] = collections.defaultdict(list)
            for slot, amount in hits:
                gains[slot.bank].append(amount)
            if limit := self.crew.start_at:
                for bank, amounts in gains.items():
                    reasons.append(expr.add(ready(self.by_bank[bank]), *amounts) >= limit)
            if limit := self.crew.start_at_total:
                reasons.append(self.total >= limit - expr.add(*(amount for _, amount in hits)))
            updates[self.called.value] = expr.as_number(expr.any_of(reasons))
        return updates

    def events(self) -> Iterator[Event]:
        present = expr.TRUE if self.called is None else self.called >= 1
        if self.here is not None and (travel := self.crew.travel):
            coming = present & (self.total >= 1) & (self.here < 1)
            name, present = f"{self.title} arrives", self.here >= 1
            updates = {self.here.value: self.here + 1}
            yield travel.event(name, coming, updates, self.place, failure=False)
        if self.crew.policy == "group":
            yield self._visit(present)
            return
        leave = self._stays(self.total >= 2)
        services = self.queue.services() if self.queue else self._by_rank()
        if self.crew.bandwidth is not None:
            services = self._by_bandwidth(self.crew.bandwidth)
        for slot, served, effort, updates in services:
            guard = expr.all_of([present, served, ~self.paused[slot.bank]])
            yield _repair(self.layout, slot, guard, effort, updates | leave)

    def _stays(self, has_work: Expr) -> dict[str, Expr]:
        flags = (flag for flag in (self.called, self.here) if flag is not None)
        return {flag.value: expr.as_number(has_work) for flag in flags}

    def _visit(self, present: Expr) -> Event:
        left = {slot: expr.where(self.paused[slot.bank], slot.ready, 0) for slot in self.slots}
        updates = {slot.failed.value: rest + slot.held_up for slot, rest in left.items()}
        remaining = expr.add(*left.values())
        updates |= self._stays(remaining >= 1)
        delay = self.crew.repair
        assert delay is not None
        guard, clock = present & (self.total > remaining), delay.kept(present & (self.total >= 1))
        for slot, rest in left.items():
            if cost := slot.mode.repair_cost:
                if clock:
                    cause = "this needs a mean repair time from the group crew, and not a law"
                    raise self.layout.document.error((*slot.mode.key, "repair_cost"), cause)
                rate = cost * delay.rate * (slot.ready - rest)
                self.layout.costs.append(expr.where(present, rate, 0))
        name = f"{self.title} restores all failed units"
        return Event(name, guard, delay.rate, updates, failure=False, clock=clock, place=self.place)

    def _by_bandwidth(self, whole: Expr) -> Iterator[Service]:
        """Where the repairs ask for more than there is, all slow down by one factor."""
        asking = collections.defaultdict(list)
        for slot in self.slots:
            each = slot.bank.part.bandwidth
            assert each is not None
            asking[each].append(expr.where(self.paused[slot.bank], 0, slot.ready))
        asked = expr.add(*(each * expr.add(*counts) for each, counts in asking.items()))
        speed = whole / expr.apply("max", asked, whole)
        return ((slot, expr.TRUE, slot.ready * speed, {}) for slot in self.slots)

    def _by_rank(self) -> Iterator[Service]:
        """Repairers go to the first ranks, and units of one rank share those that are left."""
        size, ahead = self.crew.size, expr.ZERO
        ranked = sorted(self.slots, key=lambda slot: slot.mode.priority or 0)
        for _, members in itertools.groupby(ranked, key=lambda slot: slot.mode.priority):
            rank = list(members)
            self.layout.budget.spend(len(ahead.args) // 2, self.place)
            waiting = expr.add(*(expr.where(self.paused[s.bank], 0, s.ready) for s in rank))
            served = ahead < size
            free = expr.ONE if size == 1 else size - ahead
            crowd = expr.apply("max", waiting, free, 1)
            for slot in rank:
                if size >= self.units:
                    effort = slot.ready
                elif len(rank) == 1:
                    effort = expr.ONE if size == 1 else expr.apply("min", slot.ready, free)
                else:
                    effort = slot.ready * free / crowd
                yield slot, served, effort, {}
            ahead = ahead + waiting


def _paused(layout: Layout, bank: Bank) -> Expr:
    part = bank.part
    if not part.repair_depends_on:
        return expr.FALSE
    return layout.any_down(part.repair_depends_on, bank.at, (*part.key, "repair_depends_on"))


def _repair(
    layout: Layout, slot: Slot, guard: Expr, effort: Expr, updates: Mapping[str, Expr]
) -> Event:
    """One repair of a slot, which `effort` repairers work on."""
    delay, broken = slot.mode.repair, slot.ready >= 1
    assert delay is not None
    if slot.size == 1 and effort is slot.ready:
        effort = expr.ONE
    if cost := slot.mode.repair_cost:  # no work is ever lost, so in the long run the mean counts
        rate = effort * delay.rate / (laws.mean_of(delay.clock) if delay.clock else 1)
        layout.costs.append(expr.where(broken & guard, cost * rate, 0))
    return Event(
        f"{slot.title} is repaired" + (f" ({slot.mode.name})" if slot.mode.name else ""),
        broken & guard,
        effort * delay.rate,
        {slot.failed.value: slot.failed - 1, **updates},
        failure=False,
        clock=delay.kept(broken),
        place=slot.bank.place,
    )


def open_shops(layout: Layout) -> dict[Slot, Shop]:
    """The shop of each slot that has a crew."""
    served: dict[tuple[Crew, At, Bank | None], list[Slot]] = collections.defaultdict(list)
    for bank in layout.banks.values():
        for slot in bank.slots:
            if crew := slot.mode.crew:
                with layout.inventory.values.at((*slot.mode.key, "crew")):
                    at = layout.find_one(crew, bank.at)
                served[crew, at, bank if crew.policy == "dedicated" else None].append(slot)
    shops: dict[Slot, Shop] = {}
    for (crew, at, own), slots in served.items():
        names = (own.title, own.stem) if own else layout.names(crew, at)
        shops |= dict.fromkeys(slots, Shop(layout, crew, names, slots))
    return shops


def repair_events(layout: Layout, shops: Mapping[Slot, Shop]) -> Iterator[Event]:
    for shop in dict.fromkeys(shops.values()):
        yield from shop.events()
    for bank in layout.banks.values():
        paused = _paused(layout, bank)
        for slot in bank.slots:
            if slot.mode.repair and slot not in shops:
                yield _repair(layout, slot, ~paused, slot.ready, {})
        if (recovery := bank.part.recovery) and bank is bank.family[0]:
            flag, name = bank.uncovered, f"{bank.title} recovers"
            updates = {flag.value: flag - 1}
            yield Event(name, flag >= 1, recovery.rate, updates, failure=False, place=bank.place)
