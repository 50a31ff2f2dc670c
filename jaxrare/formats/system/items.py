"""The named things of a system, with their quantities evaluated."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

from jaxrare.errors import Place
from jaxrare.formats.system.connectivity import Link
from jaxrare.formats.system.document import Key
from jaxrare.formats.system.logic import Logic
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Clock, Event


@dataclasses.dataclass(frozen=True, eq=False)
class Delay:
    """An exponential rate; or a clock, and a rate of 1."""

    rate: Expr
    clock: Clock | None = None

    def kept(self, keep: Expr) -> Clock | None:
        return self.clock and dataclasses.replace(self.clock, keep=keep)

    def event(
        self,
        name: str,
        guard: Expr,
        updates: Mapping[str, Expr],
        place: Place,
        *,
        failure: bool | None = None,
        speed: Expr = expr.ONE,
    ) -> Event:
        """What happens once the guard has held for this delay without a break."""
        return Event(
            name, guard, speed * self.rate, updates, False, failure, self.kept(guard), place
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """Dates on a calendar.

    Attributes:
        first: None for the default, which depends on the stagger.
        stagger: The time from one unit's date to the next one's; True spreads them evenly.
        reveals: Of a test, the modes that it finds.
        restores: A test puts right what it finds; maintenance renews a unit's life.
    """

    key: Key
    every: Expr
    first: Expr | None
    duration: Expr | None
    stagger: Expr | bool = False
    cost: float = 0.0
    reveals: tuple[str, ...] = ()
    restores: bool = False


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Code:
    """`read_errors` is the mean number of unreadable bits in what is read of one disk."""

    data: int
    parity: int
    local_groups: int
    read_errors: Expr | None

    @property
    def sizes(self) -> list[int]:
        """The disks in each local group, and then those that are in none."""
        if not self.local_groups:
            return [self.data + self.parity]
        return [self.data // self.local_groups + 1] * self.local_groups + [self.parity]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Demand:
    """What can go wrong when units are called on. `mode` is the one that they then fail in."""

    mode: str
    start: Expr
    beta: Expr
    switch: Expr
    manual: Delay | None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Item:
    """Anything with a name. `scope` lists the groups round it, outermost first."""

    name: str
    key: Key
    scope: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Group(Item):
    count: int
    needed: int
    down: str | None
    ride_through: Delay | None
    maintenance: Schedule | None
    capacity: Expr | None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Phase(Item):
    duration: Delay
    stress: Expr


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Environment(Item):
    """It comes at random (`onset`, `duration`), by a `schedule`, or is just its `when`."""

    onset: Delay | None
    duration: Delay | None
    schedule: Schedule | None
    when: str | None
    stress: Expr


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Stock(Item):
    size: int
    lead_time: Delay


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Network(Item):
    """`nodes` are in the order of a sweep. `elements` are its links, ducts and failing nodes."""

    links: list[Link]
    nodes: list[str]
    elements: list[str]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Tree(Item):
    """A fault tree, which is down when its top is. `elements` are the parts that it reads."""

    logic: Logic
    elements: list[str]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Crew(Item):
    policy: str
    size: int
    repair: Delay | None = None
    start_at: int | None = None
    start_at_total: int | None = None
    travel: Delay | None = None
    bandwidth: Expr | None = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Effect:
    """`units` is None for all, and `probability` is None for certain."""

    parts: list[str]
    mode: str
    units: int | None
    probability: Expr | None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Cause(Item):
    rate: Expr
    affects: list[Effect]
    on: str | None
    stress: dict[str, Expr]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Mode:
    """A way to fail. A part that lists none has one, named "". Modes may share one `life`."""

    name: str
    key: Key
    life: Delay | None = None
    share: Expr = expr.ONE
    repair: Delay | None = None
    crew: Crew | None = None
    priority: int | None = None
    coverage: Expr | None = None
    beta: Expr | None = None
    affects: Sequence[Effect] = ()
    detection: Delay | None = None
    stock: Stock | None = None
    repair_cost: float | None = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Part(Item):
    """A type of component.

    Attributes:
        common: The groups of which each copy has its own common causes and uncovered failures.
        is_lone: As written, it is one unit in all.
        is_tested: Its modes are faults that come independently, so one unit may have several, and
            each common cause is a fault of its own.
    """

    common: tuple[str, ...]
    is_lone: bool
    count: int
    spares: int
    needed: int
    standby: Expr
    dormancy: Expr
    recovery: Delay | None
    depends_on: list[str]
    dormant_when: str | None
    repair_depends_on: list[str]
    modes: dict[str, Mode]
    is_tested: bool
    tests: list[Schedule]
    maintenance: Schedule | None
    demand: Demand | None
    stress: dict[str, Expr]
    capacity: Expr | None
    code: Code | None
    bandwidth: Expr | None

    @property
    def units(self) -> int:
        return self.count + self.spares
