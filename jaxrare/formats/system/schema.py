"""The keys of a system, version 1. `system.schema.json` is made from these classes."""

from __future__ import annotations

import contextlib
import math
import numbers
from typing import Annotated, Any, Literal, get_args

import pydantic
from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from jaxrare.errors import UnsupportedError, suggest
from jaxrare.formats.system import uncertain
from jaxrare.formats.system.document import Document, Key
from jaxrare.model.laws import Law

VERSION = 1
BRANCHES = {"p": "probabilities", "rate": "rates"}  # the lists that hold p1, rate1, p2, ...

# The ways to give one time. The first names its parameter.
LIFE = ("failure_rate", "mttf", "fit", "afr", "life")
REPAIR = ("repair_rate", "mttr", "repair")
SHOCK = ("rate", "mean_time")
RECOVERY = ("recovery_rate", "recovery_time")


def quantity(value: Any) -> float | str | dict[str, Any]:
    """A finite number as a float, text as it is, or a law's table; all else is a ValueError."""
    if table := uncertain.table_in(value):
        return table
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError('expected a number, or text such as "2*n" or "5 years"')
    with contextlib.suppress(OverflowError):
        if math.isfinite(value):
            return float(value)
    raise ValueError("expected a finite number")


def _figure(value: Any) -> Any:
    if isinstance(value, dict):
        raise ValueError('expected a number, or text such as "99.9%" or "5 years"')
    return value if isinstance(value, str) else quantity(value)


def _names(value: Any) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError("expected a name or a list of names")
    return list(dict.fromkeys(names))


def _node(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral) or value == "":
        raise ValueError("expected the name or number of a node")
    return str(value)


_ANY_CASE = BeforeValidator(lambda word: word.lower() if isinstance(word, str) else word)
Node = Annotated[str, PlainValidator(_node), WithJsonSchema({"type": ["string", "integer"]})]
Quantity = Annotated[
    Any, PlainValidator(quantity), WithJsonSchema({"type": ["number", "string", "object"]})
]
Figure = Annotated[Any, PlainValidator(_figure), WithJsonSchema({"type": ["number", "string"]})]
Names = Annotated[
    list[str],
    PlainValidator(_names),
    WithJsonSchema({"type": ["string", "array"], "items": {"type": "string"}}),
]


def _key(description: str, default: Any = None) -> Any:
    return Field(default, description=description)


class Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, defer_build=True)


class LawTable(Table):
    """The distribution of a time that is not exponential."""

    law: Annotated[
        Literal["fixed", "uniform", "weibull", "lognormal", "gamma", "erlang", "hyperexponential"],
        _ANY_CASE,
    ]
    mean: Quantity = _key("The mean time.")
    cv: Quantity = _key("The standard deviation over the mean.")
    delay: Quantity = _key("Fixed: the time.")
    low: Quantity = _key("Uniform: the shortest time.")
    high: Quantity = _key("Uniform: the longest time.")
    shape: Quantity = _key("Weibull and gamma: the shape.")
    scale: Quantity = _key("Weibull: the characteristic life.")
    mu: Quantity = _key("Lognormal: the mean of the logarithm of the time, in time_unit.")
    sigma: Quantity = _key("Lognormal: the standard deviation of the logarithm.")
    rate: Quantity = _key("Gamma and Erlang: the rate of one phase.")
    phases: Quantity = _key("Erlang: the number of phases.")
    probabilities: list[Quantity] = _key("Hyperexponential: the chance of each branch.", [])
    rates: list[Quantity] = _key("Hyperexponential: the rate of each branch.", [])

    def as_law(self) -> Law:
        given = {key: value for key, value in self if key != "law" and value is not None}
        for stem, key in BRANCHES.items():
            given |= {f"{stem}{i}": value for i, value in enumerate(given.pop(key), 1)}
        return Law(self.law, given)


class EffectTable(Table):
    """Units that fail at the same moment."""

    parts: Names = Field(description="The parts that are struck, all or none.")
    units: Quantity = _key('How many working units of each fail, or "all".')
    probability: Quantity = _key("The chance that they are struck; 1 by default.")
    mode: str | None = _key("The mode that they fail in, if they have several.")


class Repairable(Table):
    repair_rate: Quantity = _key("Repairs per unit of time, by one repairer.")
    mttr: Quantity = _key("The mean time of one repair, without waiting.")
    repair: LawTable | None = _key("The law of one repair's time.")


class Failing(Repairable):
    failure_rate: Quantity = _key("Failures per unit of time, of one unit in service.")
    mttf: Quantity = _key("The mean life of one unit in service.")
    fit: Quantity = _key("Failures in 1e9 hours.")
    afr: Quantity = _key('Failures per unit and year, as 0.02 or "2%".')
    life: LawTable | None = _key("The law of one unit's life.")
    crew: str | None = _key("The crew that repairs it.")
    priority: Quantity = _key("Its rank with a priority crew; 1 is served first.")
    coverage: Quantity = _key("The chance that the other units survive a failure.")
    beta: Quantity = _key("The fraction of the failure rate that takes all units at once.")
    affects: list[EffectTable] = _key("What a failure propagates to.", [])


class ModeTable(Failing):
    """One way in which a part fails. Keys that are left out are the part's."""

    share: Quantity = _key("The fraction of the part's failures that are of this mode.")


class PartTable(Failing):
    """A type of component, with any number of like units."""

    within: str | None = _key("The group that holds it; each copy has its own units.")
    count: Quantity = _key("The units in service.", 1)
    needed: Quantity = _key("It is down with fewer working units than this; count by default.")
    spares: Quantity = _key("Further units, on standby.", 0)
    standby: Quantity = _key('"cold", "hot", or a warm spare\'s fraction of the failure rate.')
    repairers: Quantity = _key("Repairers of its own; by default no failed unit waits.")
    recovery_time: Quantity = _key("The mean time that it is down after an uncovered failure.")
    depends_on: Names = _key("It is down and dormant while any of these is down.", [])
    dormant_when: str | None = _key("A condition under which it is dormant, but not down.")
    dormancy: Quantity = _key("The fraction of the failure rate while dormant; 0 by default.")
    repair_depends_on: Names = _key("Its repairs pause while any of these is down.", [])
    common_across: str | None = _key("A group: beta and coverage act over all of its copies.")
    modes: dict[str, ModeTable] = _key("Its failure modes, by name.", {})


class LinkTable(PartTable):
    """A part that joins two nodes."""

    tail: Node = Field(alias="from", description="One end.")
    to: Node = Field(description="The other end.")
    directed: bool | None = _key("Whether it leads one way only; as the network's by default.")
    duct: Names = _key("Parts or groups; the link carries nothing while any is down.", [])


class NetworkTable(PartTable):
    """Links between nodes. A part's keys given here hold for each link that lacks them."""

    links_file: str | None = _key("A CSV table, a list of pairs or GraphML, in this file's folder.")
    links: Annotated[dict[str, LinkTable], WithJsonSchema({"type": ["object", "array"]})] = _key(
        "The links: by name, or as a list of tables or pairs.", {}
    )
    directed: bool = _key("Whether links lead one way only.", False)
    nodes: PartTable | None = _key("Makes every node a part, with these keys where it lacks them.")


class LogicTable(PartTable):
    """A fault tree to take the logic from. A part's keys hold for each event that lacks them."""

    file: str = Field(description="An Open-PSA or Galileo file, in this file's folder.")
    include: Names = _key("Further files of an Open-PSA model.", [])
    constants: dict[str, float | bool | str] = _key("Values for the tree's own constants.", {})


class GroupTable(Table):
    """An assembly of parts and other groups, in any number of copies."""

    within: str | None = _key("The group that holds it.")
    count: Quantity = _key("The number of copies.", 1)
    needed: Quantity = _key("It is down with fewer copies up than this; count by default.")
    down: str | None = _key("When one copy is down; by default, when anything within it is.")


class CrewTable(Repairable):
    """A class of repairers. Its repair time serves the parts that give none."""

    policy: Annotated[Literal["dedicated", "shared", "priority", "fcfs", "group"], _ANY_CASE]
    within: str | None = _key("The group that holds it; each copy has its own crew.")
    size: Quantity = _key("The number of repairers; 1 by default.")
    start_at: Quantity = _key("Defer work until one part has this many failed units.")
    start_at_total: Quantity = _key("Defer work until this many units have failed in all.")


class CauseTable(Table):
    """A common cause: a shock that fails several units at once."""

    within: str | None = _key("The group that holds it; each copy has its own shocks.")
    rate: Quantity = _key("Shocks per unit of time.")
    mean_time: Quantity = _key("The mean time between shocks.")
    affects: list[EffectTable] = Field(description="What a shock strikes.", min_length=1)


class RequirementTable(Table):
    """A limit on one side of a measure, which `verify` decides."""

    name: str = _key("For people.", "")
    measure: str | None = _key("Such as availability, reliability or mttf.")
    time: Figure = _key("The measure's horizon, if it has one.")
    down: str | None = _key("A label or a condition; by default, the model's own down.")
    property: str | None = _key("In place of a measure: a property, or the name of one.")
    at_least: Figure = _key('A lower limit, such as "99.999%", "5 nines" or "10 years".')
    at_most: Figure = _key("An upper limit.")
    chance: Figure = _key("The least chance that the limit holds; by default it limits the mean.")


class OptionTable(Table):
    """Something to buy, for `choose`."""

    name: str
    cost: float = Field(description="In any one currency.")
    set: dict[str, Any] = Field(description="New values of constants, such as pump.count.")


class GoalsFile(Table):
    """Requirements and options for a model in any format."""

    format: Literal[1]
    time_unit: str | None = None
    requirements: list[RequirementTable] = _key("What the model must achieve.", [])
    options: list[OptionTable] = _key("What can be bought.", [])


class SystemTable(Table):
    """A system of components, for jaxrare."""

    model_config = pydantic.ConfigDict(title="jaxrare system")

    format: Literal[1] = Field(description="The version of this format.")
    name: str | None = _key("For reports; the file's name by default.")
    time_unit: str = _key("The unit of plain numbers, of horizons and of results.", "hours")
    down: str | None = _key("When the system is down; by default, when any part or group is.")
    parts_file: str | None = _key("A CSV file of further parts, in this file's folder.")
    parameters: dict[str, Quantity] = _key("Named numbers, which constants can override.", {})
    parts: dict[str, PartTable] = _key("The types of component, by name.", {})
    groups: dict[str, GroupTable] = _key("The assemblies, by name.", {})
    crews: dict[str, CrewTable] = _key("The repair crews, by name.", {})
    causes: dict[str, CauseTable] = _key("The common causes, by name.", {})
    networks: dict[str, NetworkTable] = _key("The networks, by name.", {})
    logic: LogicTable | None = _key("A fault tree over the parts.")
    labels: dict[str, str] = _key("Further named conditions.", {})
    requirements: list[RequirementTable] = _key("What the system must achieve.", [])
    options: list[OptionTable] = _key("What can be bought.", [])


def json_schema() -> dict[str, Any]:
    """The contents of `system.schema.json`."""
    draft = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": draft, **SystemTable.model_json_schema()}


def validate(document: Document, kind: Any = SystemTable) -> Any:
    """The document's tables, with every key known and of the right type."""
    version = document.tables.get("format")
    if type(version) is not int or version < 1:
        raise document.error(
            ("format",),
            "a system file must state its version, as a whole number",
            f"Begin the file with the line: format = {VERSION}",
        )
    if version > VERSION:
        raise UnsupportedError(
            f"the file's format is newer than {VERSION}, the last that this jaxrare reads",
            document.place(("format",)),
            "Upgrade jaxrare.",
        )
    try:
        return kind.model_validate(document.tables)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the more useful complaint.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key, hint = fault["loc"], ""
    cause = fault["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if fault["type"] == "extra_forbidden":
        known = _keys_beside(key, kind)
        cause = f"unknown key '{key[-1]}'"
        hint = suggest(str(key[-1]).lower(), known) or f"The keys here are {', '.join(known)}."
        if len(key) > 1 and key[-1] in kind.model_fields:
            hint += f" The system's own '{key[-1]}' goes above the first table."
    elif fault["type"] == "missing":
        cause = "this key is required"
    elif fault["type"] in ("model_type", "dict_type"):
        cause = "expected a table"
        if key[-1] in ("life", "repair"):
            hint = 'For example: { law = "weibull", shape = 1.5, mean = "5 years" }'
    elif key[-1] == "policy" and isinstance(fault["input"], str) and fault["input"] == "deferred":
        hint = "Any policy is deferred by giving start_at."
    raise document.error(key, cause, hint)


def _keys_beside(key: Key, table: Any) -> list[str]:
    steps = iter(key[:-1])
    for step in steps:
        annotation = table.model_fields[step].annotation
        inner = get_args(annotation)
        if type(None) not in inner:
            next(steps)  # the name in a table of tables, or the position in a list
        table = next(kind for kind in inner if issubclass(kind, Table))
    return [field.alias or name for name, field in table.model_fields.items()]
