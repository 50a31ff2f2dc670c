"""The calendar of a module, and the period that several have in common."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

from jaxrare.solver.modular.kinds import Kind, declined
from jaxrare.structure import calendars
from jaxrare.structure.calendars import MOST_TICKS, Tick
from jaxrare.structure.work import Meter


def ticks(kind: Kind, meter: Meter, horizon: float = math.inf) -> Iterator[Tick]:
    return calendars.ticks(kind.chain, kind.ticks, kind.dates, meter, horizon)


def cycle(kind: Kind, meter: Meter) -> tuple[int, int, Fraction, Fraction]:
    """The counts of firings after which the first period begins and ends, and those times."""
    listed, first = calendars.cycle(ticks(kind, meter))
    if first is None:
        raise declined("its calendar ends")
    return first + 1, len(listed), listed[first].time, listed[-1].time


def common_period(periods: Sequence[Fraction]) -> Fraction:
    top, bottom = zip(*(period.as_integer_ratio() for period in periods), strict=True)
    if (common := Fraction(math.lcm(*top), math.gcd(*bottom))) > MOST_TICKS * min(periods):
        raise declined("its calendars have no short common period")
    return common
