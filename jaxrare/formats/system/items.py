"""The named things of a system, with their quantities evaluated."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from jaxrare.formats.system.connectivity import Link
from jaxrare.formats.system.document import Key
from jaxrare.formats.system.logic import Logic
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Clock


@dataclasses.dataclass(frozen=True, eq=False)
class Delay:
    """An exponential rate; or a clock, and a rate of 1."""

    rate: Expr
    clock: Clock | None = None

    def kept(self, keep: Expr) -> Clock | None:
        return self.clock and dataclasses.replace(self.clock, keep=keep)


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


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Part(Item):
    """A type of component.

    Attributes:
        common: The groups of which each copy has its own common causes and uncovered failures.
        is_lone: As written, it is one unit in all.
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

    @property
    def units(self) -> int:
        return self.count + self.spares
