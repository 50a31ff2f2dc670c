"""Erasure-coded storage, and durability in nines."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxrare.errors import InvalidInputError, Place, TooLargeError
from jaxrare.formats.system.builder import caller
from jaxrare.formats.system.document import MAX_VARIABLES, Document
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.laws import Law
from jaxrare.model.model import Event, Model, Variable
from jaxrare.results.result import Result

_WIDEST = 500  # disks in a stripe group


def nines(loss: float | Result) -> float:
    """Durability or availability in nines: -log10 of the chance of loss.

    Args:
        loss: A probability, or a result that is `converged` or `exact`. Durability is usually
            quoted for one year: `Unreliability(8760)`.

    Example:
        >>> nines(1e-11)
        11.0
    """
    if isinstance(loss, Result):
        if not loss.status.is_promise:
            cause = f"a result whose status is {loss.status} supports no count of nines"
            raise InvalidInputError(cause, hint=loss.advice)
        loss = (loss.complement or loss).value
    if not (isinstance(loss, numbers.Real) and 0 <= float(loss) <= 1):
        raise InvalidInputError(f"nines are counted for a probability, not for {loss!r}")
    return abs(math.log10(loss)) if loss else math.inf


def erasure_coded_storage(
    data: int,
    parity: int,
    *,
    groups: int = 1,
    afr: float | str | None = None,
    mttf: float | str | None = None,
    life: Law | None = None,
    rebuild_time: float | str | Law,
    parallel_rebuilds: int | None = None,
    latent_error_rate: float | str | None = None,
    scrub_interval: float | str | None = None,
    disks_per_rack: int | None = None,
    rack_outage_rate: float | str | None = None,
    rack_outage_time: float | str | None = None,
    rack_loss_rate: float | str | None = None,
) -> Model:
    """Stripe groups of `data + parity` disks each. Time is in hours; text may give other units.

    The label "down" is loss of data: some group has more than `parity` failed disks, or exactly
    `parity` and a latent error on another. "unavailable" also counts disks in racks that are out.

    Args:
        groups: How many groups there are. They share nothing but the racks.
        afr: A disk's failures per year, as 0.02 or "2%". Or give `mttf`, or a law as `life`.
        rebuild_time: The mean time from a disk's failure until it is rebuilt, or its law.
        parallel_rebuilds: How many rebuilds a group runs at full speed; more share that effort.
            By default there is no limit.
        latent_error_rate: The rate at which a sound disk gains an unreadable sector.
        scrub_interval: The time between scrubs. A latent error lasts half of it on average.
        disks_per_rack: How many disks of a group are in one rack. All groups span the same racks.
        rack_outage_rate: The rate at which a rack goes out, keeping its data. A rebuild pauses
            while its own rack is out, or while outages leave too few disks to read from.
        rack_outage_time: The mean length of an outage.
        rack_loss_rate: The rate at which a rack is destroyed with all of its disks.

    Example:
        >>> erasure_coded_storage(17, 3, groups=50, afr="2%", rebuild_time="1 day")
        <Model storage 17+3: 50 variables, 100 events>
    """
    given = {name: value for name, value in locals().items() if value is not None}
    return _Storage(given, caller(1)).model()


class _Cell(NamedTuple):
    """Disks of one group that are exchangeable."""

    title: str
    size: int
    rack: int
    failed: Expr
    latent: Expr


class _Storage:
    def __init__(self, given: dict[str, Any], place: Place) -> None:
        from jaxrare.formats.system.values import Values

        self.given, self.place = given, place
        self.values = Values(Document(place.source, {}, {(): place}), {}, "hours")
        self.variables: list[Variable] = []
        self._check_combination()
        self.parity = self._integer("parity", 0, _WIDEST - 1)
        self.width = self._integer("data", 1, _WIDEST - self.parity) + self.parity
        self.groups = self._integer("groups", 1, MAX_VARIABLES)
        self.per_rack = self._integer("disks_per_rack", 1, self.width) or self.width
        self.parallel = self._integer("parallel_rebuilds", 1, self.width)
        self.life = self._delay(("afr", "mttf", "life"), "disk", "failure_rate", "life")
        self.rebuild = self._delay(("rebuild_time",), "disk", "repair_rate", "repair")
        self.latent = self._delay(("latent_error_rate",), "disk", "latent_error_rate")
        self.scrub = self._delay(("scrub_interval",), "disk", "scrub_rate")
        self.outage = self._delay(("rack_outage_rate",), "rack", "outage_rate")
        self.recovery = self._delay(("rack_outage_time",), "rack", "recovery_rate")
        self.loss = self._delay(("rack_loss_rate",), "rack", "loss_rate")
        self.racks = math.ceil(self.width / self.per_rack)
        self.cell_size = 1 if self.life.clock or self.rebuild.clock else self.per_rack
        cells = self.groups * math.ceil(self.width / self.cell_size)
        if cells * (2 if self.latent else 1) > MAX_VARIABLES:
            raise TooLargeError(f"the storage needs more than {MAX_VARIABLES:,} variables", place)
        self.out = [self._declare(f"rack_{r + 1}_out", 1, self.outage) for r in range(self.racks)]

    def _check_combination(self) -> None:
        given = self.given.keys()
        if len(given & {"afr", "mttf", "life"}) != 1:
            raise InvalidInputError("give exactly one of afr, mttf and life", self.place)
        needs = {
            "scrub_interval": ["latent_error_rate"],
            "rack_outage_time": ["rack_outage_rate"],
            "rack_outage_rate": ["rack_outage_time", "disks_per_rack"],
            "rack_loss_rate": ["disks_per_rack"],
        }
        for name, others in needs.items():
            for other in others:
                if name in given and other not in given:
                    raise InvalidInputError(f"{name} needs {other}", self.place)
        if "disks_per_rack" in given and not given & {"rack_outage_rate", "rack_loss_rate"}:
            cause = "disks_per_rack needs rack_outage_rate or rack_loss_rate"
            raise InvalidInputError(cause, self.place)
        if missing := {"data", "parity", "groups", "rebuild_time"} - given:
            raise InvalidInputError(f"{min(missing)} cannot be None", self.place)

    def _integer(self, name: str, low: int, high: int) -> int:
        if name not in self.given:
            return 0
        return self.values.integer((name,), self.given[name], low, high)

    def _delay(self, spellings: tuple[str, ...], owner: str, rate: str, law: str = "") -> Any:
        """The delay that one of the arguments gives, or None."""
        from jaxrare.formats.system.items import Delay

        for name in (name for name in spellings if name in self.given):
            written = self.given[name]
            if isinstance(written, Law) and name in ("life", "rebuild_time"):
                return Delay(expr.ONE, self.values.clock((owner, law), written))
            if name == "life":
                raise InvalidInputError("life must be a law; for a mean, give mttf", self.place)
            return Delay(self.values.name((owner, rate), self.values.rate((name,), written)))
        return None

    def _declare(self, name: str, high: int, wanted: object = True) -> Expr:
        if not wanted:
            return expr.ZERO
        self.variables.append(Variable(name, 0, high, 0, place=self.place))
        return expr.var(name)

    def _cells(self, group: int) -> Iterator[_Cell]:
        for number, first in enumerate(range(0, self.width, self.cell_size), 1):
            size, rack = min(self.cell_size, self.width - first), first // self.per_rack
            suffix, title = f"{group}_{number}", f"a disk of group {group} in rack {rack + 1}"
            if size == self.width:
                suffix, title = str(group), f"a disk of group {group}"
            elif self.cell_size == 1:
                title = f"disk {number} of group {group}"
            failed = self._declare(f"failed_{suffix}", size)
            latent = self._declare(f"latent_{suffix}", size, self.latent)
            yield _Cell(title, size, rack, failed, latent)

    def model(self) -> Model:
        events: list[Event] = []
        lost, unreadable, everything = [], [], []
        for group in range(1, self.groups + 1):
            cells = list(self._cells(group))
            failed = expr.add(*(cell.failed for cell in cells))
            latent = expr.add(*(cell.latent for cell in cells))
            missing = expr.add(
                *(expr.where(self.out[c.rack] >= 1, c.size, c.failed) for c in cells)
            )
            starved = (missing > self.parity) & (failed <= self.parity)
            paused = [(out >= 1) | (starved if self.outage else False) for out in self.out]
            running = expr.add(*(expr.where(paused[c.rack], 0, c.failed) for c in cells))
            share = (
                self.parallel / expr.apply("max", running, self.parallel) if self.parallel else 1
            )
            for cell in cells:
                events += self._disk_events(cell, paused[cell.rack], share)
            lost += [failed >= self.parity + 1, (failed >= self.parity) & (latent >= 1)]
            unreadable.append(missing >= self.parity + 1)
            everything += cells
        events += self._rack_events(everything)
        assumptions = []
        if self.latent:
            found = "last half a scrub interval on average" if self.scrub else "are never scrubbed"
            assumptions.append(
                f"latent errors {found}, and those of two disks never share a stripe"
            )
        return Model(
            name=f"storage {self.width - self.parity}+{self.parity}",
            variables=tuple(self.variables),
            events=tuple(dataclasses.replace(event, place=self.place) for event in events),
            parameters=self.values.parameters,
            uncertain=self.values.uncertain,
            hours_per_unit=1.0,
            labels={"down": expr.any_of(lost), "unavailable": expr.any_of(unreadable + lost)},
            assumptions=tuple(assumptions),
        )

    def _disk_events(self, cell: _Cell, paused: Expr, share: expr.Like) -> Iterator[Event]:
        title, size, _, failed, latent = cell
        fails, working, sound = {failed.value: failed + 1}, failed < size, size - failed - latent
        if size == 1:
            cleared = {latent.value: expr.ZERO} if self.latent else {}
            clock = self.life.kept(working)
            yield Event(
                f"{title} fails", working, self.life.rate, fails | cleared, False, True, clock
            )
        else:
            guard = failed + latent < size
            yield Event(f"{title} fails", guard, sound * self.life.rate, fails, failure=True)
        if self.latent:
            gains, loses = {latent.value: latent + 1}, {latent.value: latent - 1}
            name, rate = f"{title} gains a latent error", sound * self.latent.rate
            yield Event(name, failed + latent < size, rate, gains, failure=True)
            if size > 1:
                name, rate = f"{title} fails with a latent error", latent * self.life.rate
                yield Event(name, latent >= 1, rate, fails | loses, failure=True)
            if self.scrub:
                rate = 2 * latent * self.scrub.rate
                yield Event(f"{title} is scrubbed", latent >= 1, rate, loses, failure=False)
        yield Event(
            f"{title} is rebuilt",
            (failed >= 1) & ~paused,
            (failed if size > 1 else expr.ONE) * share * self.rebuild.rate,
            {failed.value: failed - 1},
            failure=False,
            clock=self.rebuild.kept(failed >= 1),
        )

    def _rack_events(self, cells: list[_Cell]) -> Iterator[Event]:
        for rack, out in enumerate(self.out):
            name = f"rack {rack + 1}"
            if self.outage:
                starts, ends = {out.value: out + 1}, {out.value: out - 1}
                yield Event(f"{name} goes out", out < 1, self.outage.rate, starts, failure=True)
                yield Event(f"{name} comes back", out >= 1, self.recovery.rate, ends, failure=False)
            if self.loss:
                own = [cell for cell in cells if cell.rack == rack]
                updates = {cell.failed.value: expr.const(cell.size) for cell in own}
                updates |= {cell.latent.value: expr.ZERO for cell in own if self.latent}
                yield Event(
                    f"{name} is destroyed", expr.TRUE, self.loss.rate, updates, failure=True
                )
