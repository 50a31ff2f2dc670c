"""The keys that say how a system is used and kept: its mission, standby, upkeep and supply."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from jaxrare.errors import TooLargeError
from jaxrare.formats.system import schema, testing
from jaxrare.formats.system.document import MAX_OUTCOMES, Key
from jaxrare.formats.system.items import (
    Code,
    Delay,
    Demand,
    Environment,
    Mode,
    Part,
    Phase,
    Schedule,
    Stock,
)
from jaxrare.formats.system.reader import Reader
from jaxrare.formats.system.values import RATE, literal
from jaxrare.model import expr
from jaxrare.model.expr import Expr

_WIDEST = 500  # disks of a code
_BIT = 1.25e-13  # terabytes
_MOST_PHASES = 1000


def _duration(reader: Reader, key: Key, row: schema.Spell) -> Delay:
    if row.mean_duration is None:
        if (span := reader.span(key, row, "duration")) is None:
            raise reader.error(key, "give its duration or mean_duration")
        return span
    reader.forbid(key, row, ["duration"], "beside mean_duration")
    return Delay(literal(1.0).combine("div", reader.time(key, row, "mean_duration"), RATE).tree)


def _own_stress(reader: Reader, key: Key, row: schema.Spell) -> Expr:
    return expr.ONE if row.stress is None else reader.factor((*key, "stress"), row.stress)


def phases(reader: Reader) -> dict[str, Phase]:
    table, found = reader.table, {}
    if len(table.mission) > _MOST_PHASES:
        place = reader.document.place(("mission",))
        raise TooLargeError(f"the mission has more than {_MOST_PHASES:,} phases", place)
    if table.repeat and len(table.mission) < 2:
        raise reader.error(("repeat",), "this needs a mission of two or more phases")
    for number, name in enumerate(table.mission):
        reader.known(("mission", number), name, "phase", table.phases)
    for name, row in table.phases.items():
        key = ("phases", name)
        if name not in table.mission:
            hint = 'List the phases in order above the first table: mission = ["a", "b"]'
            raise reader.error(key, "this phase is not in the mission", hint)
        duration, stress = _duration(reader, key, row), _own_stress(reader, key, row)
        found[name] = Phase(name=name, key=key, scope=(), duration=duration, stress=stress)
    if found and all(row.down is not None for row in table.phases.values()):
        reader.forbid((), table, ["down"], "when every phase gives its own")
    if found and not table.repeat:
        reader.assume(
            "once its last phase is over, nothing fails and nothing is down", ("mission",)
        )
    return found


def environment(reader: Reader, name: str) -> Environment:
    key, row = ("environments", name), reader.table.environments[name]
    onset, duration, dates = reader.delay(key, row, schema.SHOCK), None, None
    if row.every is not None:
        reader.forbid(key, row, [*schema.SHOCK, "mean_duration"], "beside every")
        if row.duration is None:
            raise reader.error(key, "give its duration")
        dates = reader.schedule(key, row)
    elif onset:
        reader.forbid(key, row, ["first"], "without every")
        duration = _duration(reader, key, row)
    elif row.when is None:
        raise reader.error(key, "say when it comes, with rate, mean_time, every or when")
    else:
        timing = ["first", "duration", "mean_duration"]
        reader.forbid(key, row, timing, "without rate, mean_time or every")
    return Environment(
        **reader.item("environments", name, row.within),
        onset=onset,
        duration=duration,
        schedule=dates,
        when=row.when,
        stress=_own_stress(reader, key, row),
    )


def stress(reader: Reader, key: Key, factors: Mapping[str, Any]) -> dict[str, Expr]:
    key, known = (*key, "stress"), (reader.table.phases, reader.table.environments)
    for name in factors:
        reader.known((*key, name), name, "phase or environment", *known)
    return {name: reader.factor((*key, name), written) for name, written in factors.items()}


def stock(reader: Reader, name: str) -> Stock:
    key, row = ("stocks", name), reader.table.stocks[name]
    lead_time = reader.delay(key, row, ("delivery_rate", "lead_time"))
    assert lead_time is not None
    size = reader.integer(key, row, "size", low=0)
    return Stock(**reader.item("stocks", name, row.within), size=size, lead_time=lead_time)


def maintenance(
    reader: Reader, owner: Key, row: schema.MaintenanceTable | None, *, ages: bool
) -> Schedule | None:
    if row is None:
        return None
    key = (*owner, "maintenance")
    if row.duration is None:
        raise reader.error(key, "give its duration")
    if row.renews and not ages:
        raise reader.error((*key, "renews"), "only a part whose life has a law can be renewed")
    return reader.schedule(key, row, restores=bool(row.renews))


def capacity(reader: Reader, key: Key, row: schema.PartTable | schema.GroupTable) -> Expr | None:
    number = reader.number(key, row, "capacity")
    return None if number is None else expr.const(number)


def demand(
    reader: Reader, key: Key, row: schema.PartTable, modes: Mapping[str, Mode]
) -> Demand | None:
    if row.modes:
        reader.forbid(key, row, ["fail_to_start"], "beside modes; give it in one of them")
    owners: list[tuple[str, Key, Any]] = [(testing.DETECTED * ("" not in modes), key, row)]
    owners += [(name, (*key, "modes", name), mode) for name, mode in row.modes.items()]
    owners = [owner for owner in owners if owner[2].fail_to_start is not None]
    for _, inner, mode in owners[1:]:
        reader.forbid(inner, mode, ["fail_to_start"], "in a second mode")
    if not owners:
        reader.forbid(key, row, ["start_beta"], "without fail_to_start")
    if (row.fail_to_switch is None) != (row.manual_switch_time is None):
        raise reader.error(key, "fail_to_switch and manual_switch_time need each other")
    if not owners and row.fail_to_switch is None:
        return None
    if row.dormant_when is None and not row.depends_on and "spares" not in row.model_fields_set:
        cause = "nothing calls on this part, so it cannot fail to start or to switch"
        raise reader.error(key, cause, "Give it spares, or dormant_when.")
    count = reader.integer(key, row, "count", high=MAX_OUTCOMES)
    several = count > 1 or reader.values.varies((*key, "count"), row.count)
    if row.start_beta is not None and not (several or "spares" in row.model_fields_set):
        hint = "For units of other parts or copies, add a cause with on."
        raise reader.error((*key, "start_beta"), "the part has only one unit", hint)
    name, inner, starting = owners[0] if owners else ("", key, row)
    return Demand(
        mode=name,
        start=reader.fraction(inner, starting, "fail_to_start", expr.ZERO),
        beta=reader.fraction(key, row, "start_beta", expr.ZERO),
        switch=reader.fraction(key, row, "fail_to_switch", expr.ZERO),
        manual=reader.delay(key, row, ("manual_switch_rate", "manual_switch_time")),
    )


def check_spares(reader: Reader, part: Part, *, ages: bool) -> None:
    """Refuse what would need to know which unit is the spare."""
    if part.spares and part.demand and ages:
        cause = "spares that can fail to start or to switch need a constant failure rate"
        raise reader.error((*part.key, "life"), cause)
    turns = part.maintenance and part.maintenance.stagger is not False
    if turns and (part.code or (part.spares and (part.demand or part.standby is not expr.ONE))):
        cause = "units cannot take turns where they have a code, or spares that wait"
        raise reader.error((*part.key, "maintenance", "stagger"), cause)


def code(reader: Reader, owner: Key, part: schema.PartTable) -> Code | None:
    if (row := part.code) is None:
        return None
    sizes = [field for field in ("count", "needed", "spares") if field in part.model_fields_set]
    reader.forbid(owner, part, [*sizes, "fail_to_start", "fail_to_switch"], "beside code")
    key = (*owner, "code")
    data = reader.integer(key, row, "data", high=_WIDEST)
    local_groups = reader.integer(key, row, "local_groups", low=0, high=data) or 0
    if local_groups and data % local_groups:
        cause = f"{data} data disks do not make {local_groups} equal groups"
        raise reader.error((*key, "local_groups"), cause)
    parity, errors = reader.integer(key, row, "parity", low=0, high=_WIDEST), None
    if (row.bit_error_rate is None) != (row.terabytes is None):
        raise reader.error(key, "bit_error_rate and terabytes need each other")
    if row.terabytes is not None:
        if not parity + local_groups:
            raise reader.error((*key, "bit_error_rate"), "a code with no parity is never rebuilt")
        size = reader.factor((*key, "terabytes"), row.terabytes, zero=False)
        errors = reader.fraction(key, row, "bit_error_rate") * size / _BIT
        reader.assume("a read error loses data only where no other disk can make it good", owner)
    return Code(data=data, parity=parity, local_groups=local_groups, read_errors=errors)


def bandwidth(
    reader: Reader, key: Key, row: schema.PartTable, modes: Mapping[str, Mode]
) -> Expr | None:
    crews = [mode.crew for mode in modes.values() if mode.crew and mode.crew.bandwidth is not None]
    if not crews:
        reader.forbid(key, row, ["bandwidth"], "unless its crew has a bandwidth")
        return None
    if row.bandwidth is None:
        cause = f"give the bandwidth that one repair takes of the crew '{crews[0].name}'"
        raise reader.error(key, cause)
    return reader.factor((*key, "bandwidth"), row.bandwidth, zero=False)


def check_uses(reader: Reader, parts: Collection[Part]) -> None:
    """Refuse a stock that nothing draws on, and a stress that every part replaces."""
    table = reader.table
    drawn = {mode.stock.name for part in parts for mode in part.modes.values() if mode.stock}
    for name in sorted(table.stocks.keys() - drawn):
        hint = f'Give the parts that use it stock = "{name}".'
        raise reader.error(("stocks", name), "nothing draws on this stock", hint)
    for section in ("phases", "environments"):
        for name, row in getattr(table, section).items():
            within = getattr(row, "within", None)
            inside = (part for part in parts if within is None or within in part.scope)
            if row.stress is not None and all(name in part.stress for part in inside):
                cause = "this has no effect, since it reaches no part that lacks its own"
                raise reader.error((section, name, "stress"), cause)
