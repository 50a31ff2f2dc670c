"""Failure events: one for each outcome of a failure, with all that it sets off in its updates."""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxrare.errors import Place, TooLargeError
from jaxrare.formats.system.backlog import Backlog
from jaxrare.formats.system.banks import At, Bank, Slot, total
from jaxrare.formats.system.document import MAX_OUTCOMES
from jaxrare.formats.system.duty import Duty
from jaxrare.formats.system.items import Cause, Delay, Effect, Mode
from jaxrare.formats.system.layout import Layout
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event

_MOST_BLOWS = 20_000  # within one failure, over all of its outcomes


class Blow(NamedTuple):
    """An effect that is yet to be applied.

    Attributes:
        when: Whether the unit that it comes from did fail.
        behind: The parts that it came through. They pass nothing on again, so a cascade ends.
    """

    effect: Effect
    at: At
    when: Expr = expr.TRUE
    behind: frozenset[Bank] = frozenset()


@dataclasses.dataclass
class Outcome:
    """One result of a failure, as expressions of the state before it.

    Attributes:
        is_spare: The first of `hits` is a spare, which nothing need replace.
    """

    chance: Expr = expr.ONE
    notes: list[str] = dataclasses.field(default_factory=list)
    updates: dict[str, Expr] = dataclasses.field(default_factory=dict)
    hits: list[tuple[Slot, Expr]] = dataclasses.field(default_factory=list)
    blows: list[Blow] = dataclasses.field(default_factory=list)
    is_spare: bool = False

    def branch(self, chance: Expr) -> Outcome:
        lists = list(self.notes), dict(self.updates), list(self.hits), list(self.blows)
        return Outcome(self.chance * chance, *lists)

    def now(self, slot: Slot) -> Expr:
        return self.updates.get(slot.failed.value, slot.failed)

    def fail(self, slot: Slot, amount: Expr, after: Expr | None = None) -> None:
        self.updates[slot.failed.value] = self.now(slot) + amount if after is None else after
        self.hits.append((slot, amount))

    def pass_on(self, bank: Bank, mode: Mode, when: Expr, behind: frozenset[Bank]) -> None:
        if bank not in behind:
            self.blows += [Blow(effect, bank.at, when, behind | {bank}) for effect in mode.affects]

    def title(self, start: str) -> str:
        return ", ".join([start, *list(dict.fromkeys(self.notes))[:8]])


class Failures:
    """Makes the failure events of a layout.

    Attributes:
        due: For each bank, when a cause `on` a condition is about to strike it.
    """

    def __init__(self, layout: Layout, backlog: Backlog) -> None:
        self.layout, self.backlog, self.budget = layout, backlog, layout.budget
        self.duty = Duty(layout)
        self.due: dict[Bank, list[Expr]] = collections.defaultdict(list)
        self._failing: dict[Bank, list[Expr]] = collections.defaultdict(list)

    def events(self) -> Iterator[Event]:
        yield from self.duty.relieving(self._failures())
        yield from self.duty.events(self._failing)

    def _failures(self) -> Iterator[Event]:
        layout = self.layout
        for part in layout.inventory.parts.values():
            for at in layout.paced(layout.find(part, ()), layout.document.place(part.key)):
                yield from self._of_bank(layout.banks[part.name, at])
        for cause in layout.inventory.causes.values():
            for at in layout.paced(layout.find(cause, ()), layout.document.place(cause.key)):
                yield from self._of_cause(cause, at)

    def _of_cause(self, cause: Cause, at: At) -> Iterator[Event]:
        place = self.layout.document.place(cause.key)
        start = Outcome(blows=[Blow(effect, at) for effect in cause.affects])
        layout, (title, stem) = self.layout, self.layout.names(cause, at)
        if cause.on is not None:
            on = layout.condition(cause.on, at, (*cause.key, "on")) & layout.timetable.under_way
            spent = layout.declare(f"{stem}_spent", 1, place, int(layout.holds_at_start(on)))
            start.updates[spent.value] = spent + 1
            outcomes, due = self._spread([start], place), on & (spent < 1)
            for bank in {slot.bank for outcome in outcomes for slot, _ in outcome.hits}:
                self.due[bank].append(due)
            yield from self.at_once(f"{title} strikes", due, outcomes, place)
            rearmed = Outcome(updates={spent.value: spent - 1})
            yield from self.at_once(f"{title} is over", ~on & (spent >= 1), [rearmed], place)
            return
        rate = cause.rate * layout.stress(cause, at)
        for outcome in self._spread([start], place):
            if banks := dict.fromkeys(slot.bank for slot, _ in outcome.hits):
                guard = expr.any_of(bank.failed < bank.part.units for bank in banks)
                guard &= layout.timetable.under_way
                yield self._event(f"{title} strikes", guard, rate, outcome, place)

    def at_once(
        self, name: str, guard: Expr, outcomes: list[Outcome], place: Place
    ) -> Iterator[Event]:
        """Immediate events that choose among outcomes, with all that those set off."""
        for outcome in self._spread(outcomes, place):
            if outcome.chance is not expr.ZERO:
                event = self._event(name, guard, expr.ONE, outcome, place)
                yield dataclasses.replace(event, immediate=True, failure=bool(outcome.hits))

    def _wear(self, bank: Bank) -> tuple[Expr, Expr, Expr]:
        """Where units can fail at all, and the speeds at which serving and spare ones wear."""
        part, layout = bank.part, self.layout
        dormant, stress = layout.dormant(bank), layout.stress(part, bank.at)
        awake = ~dormant if part.dormancy is expr.ZERO else expr.TRUE
        dormant = expr.FALSE if part.dormancy is expr.ZERO else dormant
        serving = expr.where(dormant, part.dormancy, 1)
        idle = expr.where(dormant, expr.apply("min", part.standby, part.dormancy), part.standby)
        return awake & layout.timetable.under_way, serving * stress, idle * stress

    def _of_bank(self, bank: Bank) -> Iterator[Event]:
        part, layout = bank.part, self.layout
        awake, serving, idle = self._wear(bank)
        lives: dict[Delay, list[Mode]] = collections.defaultdict(list)
        for mode in part.modes.values():
            assert mode.life is not None
            if mode.share is not expr.ZERO:
                lives[mode.life].append(mode)
        for number in layout.paced(range(len(bank.cells)), bank.place):
            slots = list(bank.cells[number].values())
            working = (total(slots) < slots[0].size) & ~bank.renewed[number]
            load = self._load(bank, number, serving, idle)
            loads = {False: load}
            if bank.calls is not expr.ZERO:  # only the loss of a serving unit calls on a spare
                both = {False: (serving, expr.ZERO), True: (expr.ZERO, idle)}
                loads = {key: self._load(bank, number, *pair) for key, pair in both.items()}
                loads = {key: wear for key, wear in loads.items() if wear is not expr.ZERO}
            if bank in self.duty.serving and part.standby is expr.ZERO:
                working &= self.duty.serving[bank][number] >= 1  # a cold spare has no age to keep
            for life, modes in lives.items():
                own = [bank.cells[number][mode.name] for mode in modes]
                if part.is_tested and life.clock:
                    working = (own[0].failed < 1) & ~bank.renewed[number]
                if life.clock:
                    yield from self._clocked(own, life, working, awake, load)
                    continue
                for slot, (is_spare, wear) in itertools.product(own, loads.items()):
                    guard = (slot.failed < 1 if part.is_tested else working) & awake
                    name = f"{'a spare of ' * is_spare}{slot.title} fails"
                    for outcome in self._outcomes(slot, fails=True):
                        outcome.is_spare = is_spare
                        yield self._event(name, guard, wear * life.rate, outcome, bank.place)
        for mode in part.modes.values() if bank is bank.family[0] else ():
            if mode.beta is not None and mode.share is not expr.ZERO:
                yield from self._common_cause(bank.family, mode, mode.beta)

    def _common_cause(self, banks: Sequence[Bank], mode: Mode, beta: Expr) -> Iterator[Event]:
        """It keeps pace with the copy that wears fastest, and spares any that cannot fail."""
        assert mode.life is not None
        start, first = Outcome(mode.share * beta, [mode.name] if mode.name else []), banks[0]
        exposed, speeds = [], []
        for bank in banks:
            awake, serving, _ = self._wear(bank)
            speeds.append(serving)
            if bank.part.is_tested:
                exposed.append((bank.common[mode.name].failed < 1) & awake)
            else:
                exposed.append((bank.failed < bank.part.units) & awake)
                self.strike(start, bank, mode, None, awake if banks[1:] else expr.TRUE)
            start.pass_on(bank, mode, exposed[-1] if banks[1:] else expr.TRUE, frozenset())
        if first.part.is_tested:
            start.fail(first.common[mode.name], expr.ONE)
        name = f"all units of {first.part.name if banks[1:] else first.title} fail"
        rate = expr.apply("max", *speeds) * mode.life.rate
        for outcome in self._spread([start], first.place):
            yield self._event(name, expr.any_of(exposed), rate, outcome, first.place)

    def _load(self, bank: Bank, number: int, serving: Expr, idle: Expr) -> Expr:
        """How many units' worth of wear a cell takes, where it has a working unit."""
        part = bank.part
        alike = not part.spares or (part.standby is expr.ONE and not part.demand)
        if bank.sizes[number] > 1 and len(bank.cells) > 1:
            return (bank.sizes[number] - bank.by_cell[number]) * serving
        if len(bank.cells) == 1:
            working = expr.ONE if part.units == 1 else part.units - bank.failed
            if alike:
                return working * serving
            waiting = expr.apply("max", part.spares - bank.failed, 0)
            return expr.apply("min", working, part.count) * serving + waiting * idle
        if bank in self.duty.serving:
            return expr.where(self.duty.serving[bank][number] >= 1, serving, idle)
        if alike or number < part.count:
            return serving
        # Without ages it is all one which units serve, so the first `count` working ones do.
        self.budget.spend(number // 4, bank.place)
        earlier = total(bank.slots[: number * len(part.modes)])
        return expr.where(earlier > number - part.count, serving, idle)

    def _clocked(
        self, slots: Sequence[Slot], life: Delay, working: Expr, awake: Expr, speed: Expr
    ) -> Iterator[Event]:
        """A clock fires one event, so immediate events choose among several outcomes."""
        first, place = slots[0], slots[0].bank.place
        name, clock = f"{first.title} fails", life.kept(working)
        choices = [outcome for slot in slots for outcome in self._outcomes(slot, fails=True)]
        if len(choices) == 1:
            only = dataclasses.replace(choices[0], chance=expr.ONE)
            event = self._event(name, working & awake, speed, only, place)
            yield dataclasses.replace(event, clock=clock)
            return
        flag = self.layout.declare(f"{first.failed.value}_failing", 1, place)
        self._failing[first.bank].append(flag)
        start = Outcome(updates={flag.value: flag + 1})
        if len(slots) == 1:
            start.fail(first, expr.ONE)
            choices = self._outcomes(first, fails=False)
        event = self._event(name, working & awake & (flag < 1), speed, start, place)
        yield dataclasses.replace(event, clock=clock)
        for outcome in choices:
            outcome.updates[flag.value] = flag - 1
            event = self._event(f"{first.title} has failed", flag >= 1, expr.ONE, outcome, place)
            yield dataclasses.replace(event, immediate=True)

    def _outcomes(self, slot: Slot, *, fails: bool) -> list[Outcome]:
        """The results of one unit's own failure; without that failure itself unless `fails`."""
        bank, mode = slot.bank, slot.mode
        chance = mode.share if mode.beta is None else mode.share * (1 - mode.beta)
        start = Outcome(chance, [mode.name] if mode.name else [])
        if fails:
            start.fail(slot, expr.ONE)
        start.pass_on(bank, mode, expr.TRUE, frozenset())
        if mode.coverage is None:
            return self._spread([start], bank.place)
        missed = start.branch(1 - mode.coverage)
        missed.notes.append("uncovered")
        if bank.part.recovery:
            missed.updates[bank.uncovered.value] = expr.ONE
        else:
            for other in bank.family:
                struck = self.strike(missed, other, mode, None, expr.TRUE)
                if other is not bank:
                    missed.pass_on(other, mode, struck, frozenset())
        return self._spread([start.branch(mode.coverage), missed], bank.place)

    def _spread(self, outcomes: list[Outcome], place: Place) -> list[Outcome]:
        """Apply every blow, adding an outcome for each one that may miss."""
        layout, blows = self.layout, 0
        for outcome in outcomes:  # which grows on the way
            while outcome.blows:
                effect, at, when, behind = outcome.blows.pop(0)
                if effect.probability is not None:
                    outcomes.append(outcome.branch(1 - effect.probability))
                    outcome.chance *= effect.probability
                for name in effect.parts:
                    part = layout.inventory.parts[name]
                    outcome.notes.append(f"taking {name}")
                    for found in layout.find(part, at):
                        bank, mode = layout.banks[name, found], part.modes[effect.mode]
                        struck = self.strike(outcome, bank, mode, effect.units, when)
                        outcome.pass_on(bank, mode, struck, behind)
                blows += 1
                if len(outcomes) > MAX_OUTCOMES or blows + len(outcome.blows) > _MOST_BLOWS:
                    raise TooLargeError(
                        f"one failure has more than {MAX_OUTCOMES} outcomes, "
                        f"or a cascade of more than {_MOST_BLOWS:,} steps",
                        place,
                        "Each entry of affects that has a probability doubles the outcomes.",
                    )
        return outcomes

    def strike(
        self, outcome: Outcome, bank: Bank, mode: Mode, units: int | None, when: Expr
    ) -> Expr:
        """Fail up to `units` working units, the first ones. Returns whether any failed."""
        wanted = None if units is None or units >= bank.part.units else units
        cells = len(bank.cells)
        cost = 10 + len(bank.part.modes) + (cells // 8 if wanted else 0) + len(when.args) // 4
        self.budget.spend(cells * cost, bank.place)
        seen: list[Expr] = []
        for cell in bank.cells:
            slot = cell[mode.name]
            working = slot.size - bank.lost(map(outcome.now, cell.values()))
            amount, after = working, expr.const(slot.size)
            if wanted and cells == 1:
                amount = expr.apply("min", working, wanted)
                after = expr.apply("min", outcome.now(slot) + wanted, slot.size)
            elif wanted:
                amount = expr.where(expr.add(*seen) < wanted, working, 0)
            plain = when is expr.TRUE and len(cell) == 1 and (cells == 1 or not wanted)
            outcome.fail(slot, expr.where(when, amount, 0), after if plain else None)
            seen.append(working)
        return when & (expr.add(*seen) >= 1)

    def _event(self, name: str, guard: Expr, rate: Expr, outcome: Outcome, place: Place) -> Event:
        self.budget.spend(10 + len(outcome.updates), place)
        updates = outcome.updates | self.backlog.admit(outcome.hits)
        for slot, amount in outcome.hits[outcome.is_spare :]:
            if (calls := slot.bank.calls) is not expr.ZERO:
                more = updates.get(calls.value, calls) + amount
                updates[calls.value] = expr.apply("min", more, slot.bank.part.count)
        title = outcome.title(name)
        return Event(title, guard, rate * outcome.chance, updates, failure=True, place=place)
