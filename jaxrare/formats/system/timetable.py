"""What goes by the clock: calendars, the phases of a mission, environments and reserves."""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from fractions import Fraction

from jaxrare.errors import Place
from jaxrare.formats.system.banks import At, Slot
from jaxrare.formats.system.copies import Copies
from jaxrare.formats.system.document import Key
from jaxrare.formats.system.items import Environment, Group, Part, Schedule
from jaxrare.formats.system.reader import fixed_delay
from jaxrare.model import expr
from jaxrare.model.arithmetic import evaluate_constants
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event

_BETWEEN, _DURING, _BEFORE = range(3)


@dataclasses.dataclass(eq=False)
class Calendar:
    """One series of dates, which all that keep the same dates share.

    Attributes:
        ends: The events at which a spell ends, or a date with no duration comes.
        reveals: The faults that are then found, each with the slot in which it is repaired.
    """

    during: Expr
    starts: list[Event]
    ends: list[Event]
    reveals: dict[Slot, Slot | None] = dataclasses.field(default_factory=dict)


class Timetable:
    """Attributes:
    under_way: The mission, if there is one, has not ended.
    others: The events that are on no calendar.
    """

    def __init__(self, copies: Copies) -> None:
        self.copies, self.inventory = copies, copies.inventory
        self._calendars: dict[tuple[Expr, Expr, Expr | None], Calendar] = {}
        self._spells: dict[tuple[Expr, Expr, Expr], Key] = {}
        self.others: list[Event] = []
        self.under_way, self._phase = expr.TRUE, expr.ZERO
        table = self.inventory.table
        if count := len(table.mission):
            place = copies.document.place(("mission",))
            self._phase = phase = copies.declare("phase", count - table.repeat, place)
            self.under_way = expr.TRUE if table.repeat else phase < count
            for number, name in enumerate(table.mission):
                after = {phase.value: expr.const((number + 1) % (count + 1 - table.repeat))}
                delay = self.inventory.phases[name].duration
                self.others.append(delay.event(f"{name} ends", phase == number, after, place))

    def in_phases(self, names: Collection[str]) -> Expr:
        table, phase, runs = self.inventory.table, self._phase, []
        last = len(table.mission) - table.repeat
        for wanted, run in itertools.groupby(enumerate(table.mission), lambda p: p[1] in names):
            numbers = [number for number, _ in run]
            low, high = numbers[0], numbers[-1]
            if wanted and low == high:
                runs.append(phase == low)
            elif wanted:
                runs.append(expr.all_of([low == 0 or phase >= low, high == last or phase <= high]))
        return expr.any_of(runs)

    def visit(
        self, schedule: Schedule, item: Part | Group, at: At, number: int, units: int = 1
    ) -> Calendar:
        """The calendar of one of an item's units or copies, or of all where they take no turns."""
        every, first, turn = schedule.every, schedule.first, 0
        title = f"{str(schedule.key[-1]).replace('_', ' ')} of {item.name}"
        if (gap := schedule.stagger) is not False:
            turn, turns = self._turn(schedule, item, at, number)
            title += f" {turn + 1}"
            if gap is True:
                gap = every / turns
                first = every * ((turn + 1) / turns) if first is None else first + turn * gap
                first = every if schedule.first is None and turn + 1 == turns else first
            else:
                first = (every if first is None else first) + turn * gap
        elif schedule.duration is not None and self._has_several(item, at):
            words = "all units or copies are out at once, since no stagger is given"
            self.inventory.assume(words, schedule.key)
        if schedule.cost:
            self.copies.costs.append(units * schedule.cost / every)
        return self._calendar(schedule, every if first is None else first, title)

    def _has_several(self, item: Part | Group, at: At) -> bool:
        own = item.units if isinstance(item, Part) else item.count
        return own > 1 or any(self.inventory.groups[name].count > 1 for name, _ in at)

    def _turn(self, schedule: Schedule, item: Part | Group, at: At, number: int) -> tuple[int, int]:
        """An item's own units take turns; a single one does so with its nearest copies."""
        if (own := item.units if isinstance(item, Part) else item.count) > 1:
            return number, own
        for name, copy in reversed(at):
            if (count := self.inventory.groups[name].count) > 1:
                return copy - 1, count
        if self.inventory.values.sizing or self.inventory.document.overridden:
            return 0, 1  # one size among many
        cause = "there is only one unit or copy, so none can take turns"
        raise self.inventory.error(
            (*schedule.key, "stagger"), cause, "To move its dates, give first."
        )

    def _calendar(self, schedule: Schedule, first: Expr, title: str) -> Calendar:
        every, duration = schedule.every, schedule.duration
        if duration is None and first is expr.ZERO:
            first = every  # nothing can be found at the start
        if (every, first, duration) not in self._calendars:
            place = self.copies.document.place(schedule.key)
            self.copies.budget.spend(30, place)
            made = self._dates(every, first, duration, title, place)
            self._calendars[every, first, duration] = made
            if duration is not None:
                self._spells[every, first, duration] = schedule.key
        return self._calendars[every, first, duration]

    def _dates(
        self, every: Expr, first: Expr, duration: Expr | None, title: str, place: Place
    ) -> Calendar:
        def after(time: Expr, name: str, old: int, new: int) -> Event:
            updates = {step.value: expr.const(new)}
            return fixed_delay(time).event(name, step == old, updates, place, failure=False)

        if duration is None and first is every:
            date = fixed_delay(every).event(title, expr.TRUE, {}, place, failure=False)
            return Calendar(expr.FALSE, [], [date])
        if duration is None:
            step = self.copies.declare(f"{title} begun", 1, place)
            return Calendar(expr.FALSE, [], [after(first, title, 0, 1), after(every, title, 1, 1)])
        start = _DURING if first is expr.ZERO else _BEFORE
        step = self.copies.declare(title, start, place, start)
        starts = [after(every - duration, f"{title} starts", _BETWEEN, _DURING)]
        if start == _BEFORE:
            starts.append(after(first, f"{title} starts", _BEFORE, _DURING))
        ends = [after(duration, f"{title} ends", _DURING, _BETWEEN)]
        return Calendar(step == _DURING, starts, ends)

    def spell(self, environment: Environment, at: At) -> Expr:
        """When one copy of an environment is present, apart from its `when`."""
        (title, stem), dates = self.copies.names(environment, at), environment.schedule
        if dates:
            first = dates.every if dates.first is None else dates.first
            return self._calendar(dates, first, environment.name).during
        if not (environment.onset and environment.duration):
            return expr.TRUE
        place = self.copies.document.place(environment.key)
        flag = self.copies.declare(stem, 1, place)
        begun, ended = {flag.value: flag + 1}, {flag.value: flag - 1}
        self.others += [
            environment.onset.event(f"{title} begins", flag < 1, begun, place, failure=True),
            environment.duration.event(f"{title} ends", flag >= 1, ended, place, failure=False),
        ]
        return flag >= 1

    def outlasted(self, group: Group, at: At, lost: Expr) -> Expr:
        """When `lost` has held for a group's `ride_through` without a break."""
        assert group.ride_through is not None
        place = self.copies.document.place((*group.key, "ride_through"))
        title, stem = self.copies.names(group, at)
        flag = self.copies.declare(f"{stem}_exhausted", 1, place)
        spent, full = {flag.value: flag + 1}, {flag.value: flag - 1}
        back = ~lost & (flag >= 1)
        self.others += [
            group.ride_through.event(
                f"{title} runs out of reserve", lost & (flag < 1), spent, place
            ),
            Event(f"{title} regains its reserve", back, expr.ONE, full, True, False, place=place),
        ]
        self.inventory.assume("a reserve is full again as soon as it is not needed", group.key)
        return flag >= 1

    def _say_where_spells_touch(self) -> None:
        """The system is up for an instant between the two, which only a frequency shows."""
        starts, ends = defaultdict(list), defaultdict(list)
        for dates, key in self._spells.items():
            numbers = evaluate_constants(dates, self.inventory.values.parameters)
            every, first, duration = (Fraction(float(n)).limit_denominator(10**6) for n in numbers)
            starts[every].append(first)
            ends[every].append((first + duration, key))
        for one, other in itertools.product(filter(None, starts), repeat=2):
            beat = one / (one / other).numerator  # both periods are multiples of it
            begun = {date % beat for date in starts[one]}
            for key in (key for date, key in ends[other] if date % beat in begun):
                words = "an outage through two spells that touch counts as two in a frequency"
                self.inventory.assume(words, key)

    def events(
        self, reveal: Callable[[Mapping[Slot, Slot | None]], dict[str, Expr]]
    ) -> Iterator[Event]:
        """Where dates coincide, spells end before others start, so that they never overlap."""
        self._say_where_spells_touch()
        for calendar in self._calendars.values():
            found = reveal(calendar.reveals)
            yield from (
                dataclasses.replace(e, updates={**e.updates, **found}) for e in calendar.ends
            )
        yield from self.others
        for calendar in self._calendars.values():
            yield from calendar.starts
