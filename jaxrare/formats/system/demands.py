"""Failures on demand: of units that are called on, and of disks that a rebuild must read."""

from __future__ import annotations

from collections.abc import Iterator

from jaxrare.formats.system.banks import Bank
from jaxrare.formats.system.failure import Failures, Outcome
from jaxrare.formats.system.items import Code, Demand
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event


def events(failures: Failures) -> Iterator[Event]:
    layout = failures.layout
    for part in layout.inventory.parts.values():
        if part.demand or part.code:
            for at in layout.paced(layout.find(part, ()), layout.document.place(part.key)):
                if part.demand:
                    yield from _Standby(failures, layout.banks[part.name, at], part.demand).events()
                if part.code and part.code.read_errors is not None:
                    yield from _reads(failures, layout.banks[part.name, at], part.code)


class _Standby:
    """A bank whose units are called on when it wakes, or when a serving one is lost.

    Attributes:
        stage: 0 while it is dormant, and `awake` once it has been called on. Units that are told
            apart are drawn one at a time, in the stages between.
        asked: How many units are being called on.
    """

    def __init__(self, failures: Failures, bank: Bank, demand: Demand) -> None:
        self.failures, self.bank, self.demand = failures, bank, demand
        layout, part = failures.layout, bank.part
        self.mode, self.dormant = part.modes.get(demand.mode), layout.dormant(bank)
        self.alone = (1 - demand.beta) * demand.start
        self.in_turn = len(bank.cells) > 1 and not part.spares and self.alone is not expr.ZERO
        self.awake, self.stage = 1 + self.in_turn * len(bank.cells), expr.ONE
        if self.dormant is not expr.FALSE:
            start = 0 if layout.holds_at_start(self.dormant) else self.awake
            self.stage = layout.declare(f"{bank.stem}_called_on", self.awake, bank.place, start)
        self.asked = working = part.units - bank.failed
        if part.spares:
            wanted = expr.where(self.stage < 1, part.count, bank.calls)
            at_hand = expr.apply("max", working - part.count + wanted, 0)
            self.asked = expr.apply("min", wanted, at_hand)

    def _outcome(self, chance: Expr, stage: int, note: str = "") -> Outcome:
        new = ((self.stage, stage), (self.bank.calls, 0))
        updates = {old.value: expr.const(value) for old, value in new if old.op == "var"}
        return Outcome(chance, [note] * bool(note), updates)

    def _failing(self, chance: Expr, units: int | None, note: str) -> Outcome:
        assert self.mode is not None
        outcome = self._outcome(chance, self.awake, note)
        self.failures.strike(outcome, self.bank, self.mode, units, expr.TRUE)
        outcome.pass_on(self.bank, self.mode, expr.TRUE, frozenset())
        return outcome

    def events(self) -> Iterator[Event]:
        bank, demand, at_once = self.bank, self.demand, self.failures.at_once
        title, stalled, place = bank.title, bank.stalled, bank.place
        if self.stage is expr.ONE and bank.calls is expr.ZERO:
            return
        called = ~self.dormant & ((self.stage < 1) | (bank.calls >= 1))
        called &= self.failures.layout.timetable.under_way & ~expr.any_of(self.failures.due[bank])
        yield from at_once(f"{title} is called on", called, list(self._outcomes()), place)
        if self.in_turn:
            yield from self._one_by_one()
        if self.dormant is not expr.FALSE:
            resting = self._outcome(expr.ONE, 0)
            resting.updates |= {stalled.value: expr.ZERO} if demand.manual else {}
            done = self.dormant & ((self.stage >= self.awake) | (bank.calls >= 1))
            yield from at_once(f"{title} stands by again", done, [resting], place)
        if (flag := bank.restarting) is not expr.ZERO:
            cut = self.failures.layout.cut_off(bank)
            settled = self.dormant | ((self.stage >= self.awake) & (bank.calls < 1))
            for name, guard, step in (
                (f"{title} is cut off", cut & (flag < 1), 1),
                (f"{title} is no longer cut off", ~cut & settled & (flag >= 1), -1),
            ):
                yield from at_once(name, guard, [Outcome(updates={flag.value: flag + step})], place)
        if demand.manual:
            name, updates = f"{title} is switched in by hand", {stalled.value: expr.ZERO}
            yield demand.manual.event(name, stalled >= 1, updates, place, failure=False)

    def _outcomes(self) -> Iterator[Outcome]:
        demand, asked, stalled = self.demand, self.asked, self.bank.stalled
        stuck = expr.where(asked >= 1, expr.where(stalled >= 1, 1, demand.switch), 0)
        common = expr.where(asked >= 1, demand.beta * demand.start, 0)
        if demand.manual:
            yield (outcome := self._outcome(stuck, self.awake, "and is not switched in"))
            outcome.updates[stalled.value] = expr.apply(
                "min", stalled + asked, self.bank.part.count
            )
        if common is not expr.ZERO:
            yield self._failing((1 - stuck) * common, None, "and no unit starts")
        rest = (1 - stuck) * (1 - common)
        if self.in_turn or self.alone is expr.ZERO:
            yield self._outcome(rest, 1)
            return
        yield self._outcome(rest * (1 - self.alone) ** asked, 1, "and starts")
        for k in range(1, self.bank.part.count + 1):
            self.failures.budget.spend(k, self.bank.place)
            ways = expr.multiply(*((asked - j) / (j + 1) for j in range(k)))
            chance = ways * self.alone**k * (1 - self.alone) ** expr.apply("max", asked - k, 0)
            note = f"and {k} {'does' if k == 1 else 'do'} not start"
            yield self._failing(rest * expr.where(asked >= k, chance, 0), k, note)

    def _one_by_one(self) -> Iterator[Event]:
        assert self.mode is not None
        bank = self.bank
        for number, cell in enumerate(bank.cells):
            slot, fit = cell[self.mode.name], (bank.by_cell[number] < 1) & ~bank.out[number]
            chance = expr.where(fit, self.alone, 0)
            fails = self._outcome(chance, number + 2, "and does not start")
            fails.fail(slot, expr.ONE, expr.ONE)
            fails.pass_on(bank, self.mode, expr.TRUE, frozenset())
            outcomes = [fails, self._outcome(1 - chance, number + 2)]
            name, turn = f"{slot.title} is called on", self.stage == number + 1
            yield from self.failures.at_once(name, turn, outcomes, bank.place)


def _reads(failures: Failures, bank: Bank, code: Code) -> Iterator[Event]:
    """A disk is read once from when the stripe cannot do without it. Any error then loses data."""
    assert code.read_errors is not None
    *local, rest = bank.by_local_group
    pairs = zip(local, code.sizes, strict=False)
    inner = (expr.where(failed >= 1, size - failed, 0) for failed, size in pairs)
    vital = expr.where(bank.erasures == code.parity, expr.add(*inner, code.sizes[-1] - rest), 0)
    read = failures.layout.declare(f"{bank.stem}_read", bank.part.units, bank.place)
    sound, name = expr.apply("exp", (read - vital) * code.read_errors), f"{bank.title} is read"
    lost = {read.value: vital, bank.unreadable.value: expr.ONE}
    eased = {read.value: vital, bank.unreadable.value: expr.ZERO}
    for title, guard, chance, updates in (
        (name, vital > read, sound, {read.value: vital}),
        (f"{name}, with an error", vital > read, 1 - sound, lost),
        (f"{bank.title} has redundancy again", vital < read, expr.ONE, eased),
    ):
        failures.budget.spend(20, bank.place)
        yield Event(title, guard, chance, updates, True, updates is lost, None, bank.place)
