"""The calendar of a module, the period that several have in common, and what their dates do."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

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


def moves_of(kind: Kind, event: int) -> np.ndarray:
    """Where an event takes each state."""
    moves, jumps = np.arange(kind.size), kind.event == event
    moves[kind.source[jumps]] = kind.target[jumps]
    return moves


class Step(NamedTuple):
    """A date at which an input of the diagram goes from one class to another.

    Attributes:
        event: Its number in the whole model, which orders the steps of one date.
        is_own: The module is nothing but its calendar, so `before` and `after` are certain.
        harmless: It cannot take the system down.
    """

    time: Fraction
    event: int
    input: int
    before: int
    after: int
    is_own: bool
    harmless: bool


def steps(
    kind: Kind, classes: np.ndarray, worsens: np.ndarray, end: float, meter: Meter
) -> Iterator[Step]:
    """Those of one module, with its own numbers for events. `classes` is by state."""
    state, is_own = 0, len(kind.dates) == len(kind.model.variables)
    moves = functools.cache(functools.partial(moves_of, kind))
    for tick in ticks(kind, meter, end):
        sources = np.array([state]) if is_own else np.arange(kind.size)
        before, after = classes[sources], classes[moves(tick.event)[sources]]
        state = moves(tick.event)[state]
        harmless = bool(worsens[after, before].all())
        if not (harmless or is_own):
            raise declined("its calendar can take the system down")
        if (before != after).any():
            yield Step(tick.time, tick.event, 0, before[0], after[0], is_own, harmless)


def harmful(found: Iterable[Step]) -> Iterator[list[Step]]:
    """Each step that may take the system down, with those that follow it at the same date."""
    dates = [list(own) for _, own in itertools.groupby(sorted(found), lambda step: step.time)]
    for own, later in itertools.pairwise(dates):
        if later[0].time - own[0].time < 1e-9 * later[0].time:
            raise declined("two of its dates differ by rounding alone")
    for own in dates:
        for place in (place for place, step in enumerate(own) if not step.harmless):
            alone = sum(step.event == own[place].event for step in own) == 1
            if not (alone and all(step.is_own for step in own[place:])):
                raise declined("its calendar can take the system down as it changes other parts")
            yield own[place:]
