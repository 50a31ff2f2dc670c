"""The variables that hold the state of each copy of each part."""

from __future__ import annotations

from jaxrare.formats.system.banks import At, Bank, Slot
from jaxrare.formats.system.copies import Copies
from jaxrare.formats.system.inventory import Inventory
from jaxrare.formats.system.items import Mode, Part
from jaxrare.formats.system.testing import DETECTED
from jaxrare.formats.system.timetable import Timetable
from jaxrare.model import expr


def lay_out(copies: Copies, timetable: Timetable) -> dict[tuple[str, At], Bank]:
    """The bank of each part in each copy of its groups."""
    parts, apart, needed = copies.inventory.parts.values(), _told_apart(copies.inventory), 0
    for part in parts:
        cells = part.units if part.name in apart else 1
        needed += copies.copies(part) * cells * len(part.modes)
        copies.check_variables(needed, copies.document.place(part.key))
    families: dict[tuple[str, At], list[Bank]] = {}
    banks = {}
    for part in parts:
        for at in copies.find(part, ()):
            bank = Bank(part, at, *copies.names(part, at), copies.document.place(part.key))
            bank.family = families.setdefault((part.name, at[: len(part.common)]), [])
            _declare(copies, bank, part.name in apart)
            bank.family.append(bank)
            _enter(timetable, bank)
            banks[part.name, at] = bank
    return banks


def _told_apart(inventory: Inventory) -> set[str]:
    """The parts whose units are not exchangeable."""
    pairs = [(part, mode) for part in inventory.parts.values() for mode in part.modes.values()]
    pausing = {mode.crew for part, mode in pairs if part.repair_depends_on}

    def differs(mode: Mode) -> bool:
        crew = mode.crew
        if any(delay and delay.clock for delay in (mode.life, mode.detection)):
            return True
        if crew and crew.policy == "group":
            return False
        # Where a queue skips units, it matters which of several in repair is finished first.
        skips = crew in pausing and crew and crew.policy == "fcfs" and crew.size > 1
        return bool(skips or (mode.repair and mode.repair.clock))

    def takes_turns(part: Part) -> bool:
        return part.is_tested or bool(part.maintenance and part.maintenance.stagger is not False)

    return {part.name for part, mode in pairs if differs(mode) or takes_turns(part)}


def _slot(copies: Copies, bank: Bank, mode: Mode, stem: str, size: int, title: str) -> Slot:
    name = "_".join(filter(None, [stem, mode.name]))
    slot = Slot(bank, mode, copies.declare(name, size, bank.place), size, title)
    if mode.detection:
        slot.hidden = copies.declare(f"{name}_unnoticed", size, bank.place)
    if mode.stock:
        slot.waiting = copies.declare(f"{name}_without_spare", size, bank.place)
    return slot


def _cells(bank: Bank, apart: bool) -> list[tuple[str, int, str]]:
    """The stem, size and title of each."""
    part, stem, title = bank.part, bank.stem, bank.title
    if apart and part.units > 1:
        return [(f"{stem}_unit{n}", 1, f"unit {n} of {title}") for n in range(1, part.units + 1)]
    if not (part.code and part.code.local_groups):
        return [(stem, part.units, title)]
    *local, parity = part.code.sizes
    cells = [(f"{stem}_local{n}", k, f"{title} of local group {n}") for n, k in enumerate(local, 1)]
    return cells + [(f"{stem}_global", parity, f"{title} of global parity")] * (parity > 0)


def _declare(copies: Copies, bank: Bank, apart: bool) -> None:
    part, modes = bank.part, bank.part.modes.values()
    for cell in _cells(bank, apart):
        bank.cells.append({mode.name: _slot(copies, bank, mode, *cell) for mode in modes})
    if bank.family:
        bank.uncovered, bank.common = bank.family[0].uncovered, bank.family[0].common
    elif part.recovery:
        bank.uncovered = copies.declare(f"{bank.stem}_uncovered", 1, bank.place)
    elif part.is_tested:
        title = f"a common fault of {bank.title if part.common == part.scope else part.name}"
        shared = [mode for mode in modes if mode.beta is not None]
        bank.common = {
            m.name: _slot(copies, bank, m, f"{bank.stem}_common", 1, title) for m in shared
        }
    if part.demand and part.spares:
        bank.calls = copies.declare(f"{bank.stem}_calls", part.count, bank.place)
    if part.demand and part.demand.manual:
        bank.stalled = copies.declare(f"{bank.stem}_not_switched", part.count, bank.place)
    if part.demand and part.depends_on:
        bank.restarting = copies.declare(f"{bank.stem}_restarting", 1, bank.place)
    if part.code and part.code.read_errors is not None:
        bank.unreadable = copies.declare(f"{bank.stem}_unreadable", 1, bank.place)


def _enter(timetable: Timetable, bank: Bank) -> None:
    """Put each unit's tests and maintenance on their calendars."""
    part = bank.part
    for number, cell in enumerate(bank.cells):
        out = renewed = expr.FALSE
        for schedule in filter(None, [*part.tests, part.maintenance]):
            calendar = timetable.visit(schedule, part, bank.at, number, bank.sizes[number])
            out |= calendar.during
            if schedule is part.maintenance and schedule.restores:
                renewed = calendar.during
            for slots in (cell, bank.common):
                for name in filter(slots.__contains__, schedule.reveals):
                    calendar.reveals[slots[name]] = None if schedule.restores else slots[DETECTED]
        bank.out.append(out)
        bank.renewed.append(renewed)
