"""The common period of some calendars, as a list of states, and what each date does to a number."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model
from jaxrare.model.program import Program
from jaxrare.solver.flow import EPSILON
from jaxrare.solver.modular import spreads
from jaxrare.solver.modular.calendars import common_period
from jaxrare.solver.modular.kinds import declined
from jaxrare.solver.modular.spreads import Spread
from jaxrare.structure import calendars
from jaxrare.structure.cones import Cones
from jaxrare.structure.parts import clusters
from jaxrare.structure.ranges import Ranges
from jaxrare.structure.work import Meter

_RISING = ("add", "and", "or", "min", "max")


@dataclasses.dataclass(frozen=True)
class Period:
    """The states that follow each other in a ring, or some of them.

    Attributes:
        states: A column for each, with the rows `rows`.
        waits: How long each lasts. Between two events of one date, that is 0.
        places: Those of the states that are meant.
        error: Of the waits, relative.
    """

    rows: Mapping[str, int]
    parameters: Mapping[str, float]
    states: np.ndarray
    waits: np.ndarray
    places: np.ndarray
    error: float

    @property
    def length(self) -> float:
        return float(self.waits.sum())

    @property
    def share(self) -> float:
        return float(self.waits[self.places].sum()) / self.length

    def of(self, tree: Expr) -> np.ndarray:
        return Program([tree], self.rows, self.parameters, "real")(self.states[:, self.places])[0]

    def spread(self, tree: Expr, *, jumps: bool) -> Spread:
        """Given that the time is in one of the states. If they take none, each is as likely."""
        waits, order = self.waits[self.places], np.full(len(self.waits), -1)
        order[self.places] = np.arange(len(waits))
        following = np.roll(order, -1)[self.places]
        before = np.flatnonzero((following >= 0) & jumps)
        waits = waits if waits.any() else np.ones(len(waits))
        rates = np.full(len(before), 1 / waits.sum())
        return spreads.merged(
            Spread(self.of(tree), waits / waits.sum(), before, following[before], rates, self.error)
        )

    def only(self, places: np.ndarray | list[int]) -> Period:
        return dataclasses.replace(self, places=np.array(places))

    def values(self, names: Sequence[str]) -> np.ndarray:
        """A row for each state."""
        return self.states[[self.rows[name] for name in names]].T

    def stretches(self, names: Sequence[str]) -> Iterator[Period]:
        """The states in which some variables have the same values."""
        kinds = np.unique(self.values(names), axis=0, return_inverse=True)[1].ravel()
        return (self.only(np.flatnonzero(kinds == kind)) for kind in range(kinds.max() + 1))

    def signs(self, tree: Expr, ranges: Ranges) -> np.ndarray:
        """The states whose end may raise a number, and those whose end may lower it."""
        names = expr.variables_of(tree)
        if names.isdisjoint(self.rows):
            return np.zeros((2, len(self.waits)), bool)
        if names <= self.rows.keys():
            steps = np.roll(values := self.of(tree), -1) - values
            return np.array([steps > 0, steps < 0])
        found = np.zeros((2, len(self.waits)), bool)
        for arg, sign in zip(tree.args, _monotony(tree, ranges), strict=True):
            own = self.signs(arg, ranges)
            found |= own[::sign] if sign else own.any(axis=0)
        return found


def _monotony(node: Expr, ranges: Ranges) -> list[int]:
    """For each operand: 1 if the node never falls as it rises, -1 if it never rises, or else 0."""
    if node.op in _RISING:
        return [1] * len(node.args)
    if node.op in ("not", "lt", "le"):
        return [-1, 1][: len(node.args)]
    if node.op == "ite":
        (low, high), (least, most) = map(ranges.of, node.args[1:])
        return [1 if low >= most else -1 if high <= least else 0, 1, 1]
    if node.op == "mul":
        signs = [
            1 if low >= 0 else -1 if high <= 0 else 0 for low, high in map(ranges.of, node.args)
        ]
        return [int(np.prod(np.delete(signs, k))) for k in range(len(signs))]
    return [0] * len(node.args)


def period(model: Model, dates: Collection[str], meter: Meter) -> Period:
    """That of the calendars with some variables. The events of one date go by their order."""
    if not dates:
        return Period(
            {}, model.parameters, np.zeros((0, 1), np.int32), np.ones(1), np.arange(1), 0.0
        )
    cones = Cones(model, held_up=False)
    scopes = [cones.closure([name]) for name in sorted(dates)]
    rows: dict[str, int] = {}
    cycles = []
    for members in clusters(scopes):
        names = frozenset().union(*(scopes[k] for k in members))
        numbers, alone = sorted({k for n in names for k in cones.writers[n]}), cones.restrict(names)
        listed, first = calendars.cycle(
            calendars.ticks(Chain(alone), range(len(numbers)), names, meter)
        )
        if first is None:
            raise declined("its calendar ends")
        cycles.append((listed[first + 1 :], listed[-1].time - listed[first].time, numbers))
        rows |= {name: len(rows) + row for name, row in alone.rows.items()}
    whole = common_period([length for _, length, _ in cycles])
    if sum(len(ticks) * whole / length for ticks, length, _ in cycles) > calendars.MOST_TICKS:
        raise declined("its calendars have no short common period")
    firings = sorted(
        (float((tick.time + turn * length) % whole), numbers[tick.event], cycle, place)
        for cycle, (ticks, length, numbers) in enumerate(cycles)
        for place, tick in enumerate(ticks)
        for turn in range(int(whole / length))
    )
    times, _, owners, places = np.array(firings).T
    waits, states = np.diff(times, append=times[0] + float(whole)), []
    if (shortest := waits[waits > 0].min() / float(whole)) < 1e-9:
        raise declined("two of its dates differ by rounding alone")
    for cycle, (ticks, _, _) in enumerate(cycles):
        own = np.flatnonzero(owners == cycle)
        latest = places[own[own.searchsorted(np.arange(len(times)), "right") - 1]].astype(int)
        states.append(np.array([tick.state for tick in ticks], np.int32)[latest].T)
    error = (4 / shortest + len(times)) * EPSILON
    return Period(rows, model.parameters, np.vstack(states), waits, np.arange(len(times)), error)
