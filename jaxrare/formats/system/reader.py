"""Reads the keys of a system's tables, each with its place."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from jaxrare.errors import TooLargeError, suggest
from jaxrare.formats.system import schema
from jaxrare.formats.system.document import MAX_NESTING, Document, Key, dotted
from jaxrare.formats.system.fields import LawTable
from jaxrare.formats.system.items import Delay, Schedule
from jaxrare.formats.system.values import PLAIN, TIME, Value, Values
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Clock


def fixed_delay(time: Expr) -> Delay:
    return Delay(expr.ONE, Clock("fixed", {"delay": time}, expr.TRUE))


class Reader:
    """Most methods take a table's key, the table and one of its fields, which may be absent.

    Attributes:
        assumptions: Each sentence, with the things that it is about.
    """

    def __init__(self, table: schema.SystemTable, document: Document, values: Values) -> None:
        self.table, self.document, self.values = table, document, values
        self.error = document.error
        self.assumptions: dict[str, dict[str, None]] = {}

    def known(self, key: Key, name: str, kind: str, *known: Any) -> str:
        if not any(name in names for names in known):
            hint = suggest(name, (other for names in known for other in names))
            hint = hint or "It needs a table of its own in the system's TOML file."
            raise self.error(key, f"there is no {kind} named '{name}'", hint)
        return name

    def item(self, section: str, name: str, within: str | None) -> dict[str, Any]:
        scope: list[str] = []
        key: Key = (section, name, "within")
        while within is not None:
            if within in scope:
                raise self.error(key, f"the group '{within}' is within itself")
            if len(scope) == MAX_NESTING:
                place = self.document.place(key)
                raise TooLargeError(f"groups nest more than {MAX_NESTING} deep", place)
            scope.append(self.known(key, within, "group", self.table.groups))
            key, within = ("groups", within, "within"), self.table.groups[within].within
        return {"name": name, "key": (section, name), "scope": tuple(reversed(scope))}

    def integer(self, key: Key, row: Any, field: str, **limits: int) -> Any:
        written = getattr(row, field)
        return None if written is None else self.values.integer((*key, field), written, **limits)

    def fraction(self, key: Key, row: Any, field: str, default: Any = None) -> Any:
        written = getattr(row, field)
        return default if written is None else self.values.fraction((*key, field), written).tree

    def forbid(self, key: Key, row: Any, fields: Iterable[str], reason: str) -> None:
        for field in fields:
            if getattr(row, field) is not None:
                raise self.error((*key, field), f"this has no meaning {reason}")

    def assume(self, sentence: str, key: Key) -> None:
        self.assumptions.setdefault(sentence, {})[dotted(key)] = None

    def delay(self, key: Key, row: Any, spellings: tuple[str, ...]) -> Delay | None:
        given = [field for field in spellings if getattr(row, field, None) is not None]
        if not given:
            return None
        if len(given) > 1:
            raise self.error((*key, given[1]), f"{given[0]} is given too; keep one of them")
        written = getattr(row, given[0])
        if isinstance(written, LawTable):
            return Delay(expr.ONE, self.values.clock((*key, given[0]), written.as_law()))
        if given[0] == "afr":
            self.assume("afr counts failures in 8,760 hours of service", key)
        rate = self.values.rate((*key, given[0]), written)
        return Delay(self.values.name((*key, spellings[0]), rate))

    def _amount(self, key: Key, written: Any, power: int, zero: bool) -> Value:
        value = self.values.read(key, written, power)
        if value.number < 0 or not (zero or value.number):
            wanted = "0 or more" if zero else "above 0"
            raise self.error(key, f"this must be {wanted}, not {value.number:g}")
        return value

    def factor(self, key: Key, written: Any, *, zero: bool = True) -> Expr:
        """A plain number that is not negative, as a parameter."""
        return self.values.name(key, self._amount(key, written, PLAIN, zero))

    def number(self, key: Key, row: Any, field: str, power: int = PLAIN) -> Any:
        """A number that is not negative, and that only a reload changes."""
        if (written := getattr(row, field)) is None:
            return None
        key = (*key, field)
        number = self.values.fixed(
            self.values.certain(key, self._amount(key, written, power, True))
        )
        return int(number) if number.is_integer() and number < 1e6 else number

    def time(self, key: Key, row: Any, field: str, *, zero: bool = False) -> Value:
        """A time that is given, as a parameter."""
        key = (*key, field)
        value = self._amount(key, getattr(row, field), TIME, zero)
        return value._replace(tree=self.values.name(key, value))

    def span(self, key: Key, row: Any, field: str) -> Delay | None:
        """A delay that is fixed, unless it is given as a law."""
        if isinstance(getattr(row, field), LawTable | None):
            return self.delay(key, row, (field,))
        return fixed_delay(self.time(key, row, field).tree)

    def schedule(self, key: Key, row: Any, **more: Any) -> Schedule:
        """The dates of a table that has `every`."""
        for field in ("every", "first", "duration"):
            if isinstance(getattr(row, field), LawTable | dict):
                raise self.error((*key, field), "a time on a calendar is fixed, and has no law")
        every, first, duration = self.time(key, row, "every"), None, None
        if row.duration is not None:
            duration = self.time(key, row, "duration")
            if duration.number >= every.number:
                raise self.error((*key, "duration"), "this must be shorter than every")
        if row.first is not None:
            first = self.time(key, row, "first", zero=True)
            first = (
                first
                if first.number
                else first._replace(tree=expr.const(int(self.values.fixed(first))))
            )
        if isinstance(row, schema.VisitTable):
            more["cost"] = self.number(key, row, "cost") or 0.0
            if row.stagger is not None:
                more["stagger"] = row.stagger is True or self.time(key, row, "stagger").tree
        return Schedule(
            key=key,
            every=every.tree,
            first=first and first.tree,
            duration=duration and duration.tree,
            **more,
        )
