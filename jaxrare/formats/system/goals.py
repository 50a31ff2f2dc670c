"""The tables [[requirements]] and [[options]], in a system's file or in one of their own."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from jaxrare.errors import InvalidInputError
from jaxrare.formats import units
from jaxrare.formats.system import schema, toml_file, uncertain, validation
from jaxrare.formats.system.document import Document, Key
from jaxrare.formats.system.values import Values
from jaxrare.model.goals import Option, Requirement
from jaxrare.model.measures import Measure, Property, TimedMeasure, measure_named
from jaxrare.model.model import Model


def from_file(model: Model, text: str, source: str) -> Model:
    """The model with a file's requirements, and with its options, in place of any that it had."""
    document = toml_file.parse(text, source)
    document.tables.setdefault("format", 1)
    table = validation.validate(document, schema.GoalsFile)
    if not (table.requirements or table.options):
        raise document.error((), "the file has no [[requirements]] and no [[options]]")
    if table.time_unit is not None:
        hours = Values(document, {}, table.time_unit).hours
        if model.hours_per_unit not in (None, hours):
            raise document.error(("time_unit",), "the model states another unit of time")
        model = dataclasses.replace(model, hours_per_unit=hours)
    return with_goals(model, table, document)


def with_goals(
    model: Model, table: schema.SystemTable | schema.GoalsFile, document: Document
) -> Model:
    goals, options, at = [], [], Values(document, {}, "hours").at
    for number, row in enumerate(table.requirements):
        with at(key := ("requirements", number)):
            given = {name: getattr(row, name) for name in ("at_least", "at_most", "chance", "name")}
            goals.append(
                Requirement(_measure(row, key, model, at), **given, place=document.place(key))
            )
    for number, each in enumerate(table.options):
        place = document.place(("options", number))
        options.append(Option(each.name, each.cost, dict(_flat(each.set)), place=place))
    return dataclasses.replace(
        model, goals=tuple(goals) or model.goals, options=tuple(options) or model.options
    )


def _measure(row: schema.RequirementTable, key: Key, model: Model, at: Any) -> Measure | Property:
    if row.property is not None and row.measure is row.time is row.down is None:
        return Property(row.property)
    if row.measure is None or row.property is not None:
        raise InvalidInputError("give a measure, with its time and down, or else a property")
    with at((*key, "measure")):
        kind = measure_named(row.measure)
    with at((*key, "time")):
        if not issubclass(kind, TimedMeasure):
            if row.time is not None:
                raise InvalidInputError(f"{kind.name} has no horizon")
            return kind(down=row.down)
        if row.time is None or not (found := units.amount(str(row.time), model.hours_per_unit)):
            raise InvalidInputError(f"{kind.name} needs a horizon", hint='Write time = "1 year".')
        return kind(found.of(units.TIME, str(row.time)), down=row.down)


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads pump.count = 3 as a table in a table, where one dotted name is meant."""
    for name, value in table.items():
        if isinstance(value, dict) and not uncertain.is_law(value):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
