"""The table `[load]`: what the capacities must meet, and by how much they fall short."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.formats.system import schema
from jaxrare.formats.system.layout import Layout
from jaxrare.formats.system.profiles import MAX_STEPS
from jaxrare.formats.system.reader import Reader, fixed_delay
from jaxrare.formats.system.values import PLAIN
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model

_KEY = ("load",)
_YEARS = (52 * 168.0, 366 * 24.0)  # hours; a profile of such a length is a year


class Shortfall(NamedTuple):
    """`amount` is the load that is not served, and `year` the hours in a year."""

    amount: Expr
    year: float


@dataclasses.dataclass(frozen=True)
class Profile:
    """The load in each step, for arrays of NumPy or JAX."""

    loads: tuple[float, ...] = dataclasses.field(repr=False)

    def __call__(self, step: Any) -> Any:
        xp = step.__array_namespace__()
        return xp.take(xp.asarray(np.array(self.loads)), step.astype(np.int32), mode="clip")


def meet(layout: Layout, blackout: Expr) -> tuple[Expr, Shortfall]:
    """When the system is down, given when it supplies nothing; and its shortfall."""
    inventory, row = layout.inventory, layout.inventory.table.load
    assert row is not None
    peak, year = inventory.number(_KEY, row, "peak"), Model.hours_per_year
    if loads := _profile(inventory, row):
        if row.step is None:
            cause = "give the time that each value of the profile lasts"
            raise inventory.error(_KEY, cause, 'For example: step = "1 hour"')
        step, place = inventory.time(_KEY, row, "step"), layout.document.place(_KEY)
        hours = inventory.values.fixed(step) * inventory.values.hours * len(loads)
        if _YEARS[0] <= round(hours, 6) <= _YEARS[1] and round(hours, 6) != year:
            year = round(hours, 6)
            inventory.assume(f"a year is the {year:,g} hours of the profile", _KEY)
        if (peak is None) == (max(loads) <= 1):  # fractions with no peak, or loads with one
            highest = max(loads) * (1 if peak is None else peak)
            inventory.assume(f"the highest load is {highest:,g}", _KEY)
        now = layout.declare("load_step", len(loads) - 1, place)
        onward = {now.value: expr.where(now < len(loads) - 1, now + 1, 0)}
        change = fixed_delay(expr.const(step.number)).event(
            "the load changes", expr.TRUE, onward, place, failure=False
        )
        layout.timetable.others.append(change)
        load = expr.call(Profile(tuple(x * (1 if peak is None else peak) for x in loads)), now)
    elif peak is None:
        raise inventory.error(_KEY, "give peak for a constant load, or a file or profile")
    else:
        inventory.forbid(_KEY, row, ["step"], "without a file or profile")
        load = expr.const(peak)
    load, supply = expr.where(layout.timetable.under_way, load, 0), layout.supply()
    amount = expr.apply("max", load - expr.where(blackout, 0, supply), 0)
    return blackout | (supply < load), Shortfall(amount, year)


def _profile(reader: Reader, row: schema.LoadTable) -> tuple[float, ...]:
    key = (*_KEY, "profile")
    if row.file is not None:
        reader.forbid(_KEY, row, ["profile"] * bool(row.profile), "beside file")
        return reader.document.profile
    reader.forbid(_KEY, row, ["column"], "without file")
    if len(row.profile) > MAX_STEPS:
        place = reader.document.place(key)
        raise TooLargeError(f"the profile has more than {MAX_STEPS:,} values", place)
    loads = []
    for number, written in enumerate(row.profile):
        loads.append(reader.values.fixed(reader.values.read((*key, number), written, PLAIN)))
        if loads[-1] < 0:
            raise reader.error((*key, number), "a load cannot be negative")
    return tuple(loads)
