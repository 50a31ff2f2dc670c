"""The keys of a system, version 1. `system.schema.json` is made from these classes."""

from __future__ import annotations

from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field, WithJsonSchema

from jaxrare.formats.system.fields import (
    ANY_CASE,
    Down,
    Figure,
    LawTable,
    Names,
    Node,
    Quantity,
    Stagger,
    Table,
    TimeOrLaw,
    described,
)

VERSION = 1

# The ways to give one time. The first names its parameter.
LIFE = ("failure_rate", "mttf", "fit", "afr", "life")
REPAIR = ("repair_rate", "mttr", "repair")
SHOCK = ("rate", "mean_time")
RECOVERY = ("recovery_rate", "recovery_time")


class EffectTable(Table):
    """Units that fail at the same moment."""

    parts: Names = Field(description="The parts that are struck, all or none.")
    units: Quantity = described('How many working units of each fail, or "all".')
    probability: Quantity = described("The chance that they are struck; 1 by default.")
    mode: str | None = described("The mode that they fail in, if they have several.")


class ScheduleTable(Table):
    every: Quantity = Field(description="The time from one start to the next.")
    first: Quantity = described("When the first one starts; after one interval by default.")
    duration: Quantity = described("How long each one lasts.")


class VisitTable(ScheduleTable):
    stagger: Stagger = described("true spreads the units over the interval; or the time between.")
    cost: Quantity = described("Of one, for one unit or copy.")


class MaintenanceTable(VisitTable):
    """Planned times out of service."""

    renews: bool | None = described("A working unit's life starts again from age 0.")


class TestTable(VisitTable):
    """Tests that reveal undetected faults. A unit is out of service for their duration."""

    coverage: Quantity = described("The fraction of undetected faults that it reveals.")
    restores: bool | None = described("What it reveals is put right at once, with no repair.")


class CodeTable(Table):
    """An erasure code over the part's units."""

    data: Quantity = Field(description="Data disks.")
    parity: Quantity = Field(description="Parity disks over all of the data.")
    local_groups: Quantity = described("Equal groups of data disks, each with one more parity.")
    bit_error_rate: Quantity = described("The chance that a bit cannot be read.")
    terabytes: Quantity = described("What a rebuild reads from each disk.")


class Repairable(Table):
    repair_rate: Quantity = described("Repairs per unit of time, by one repairer.")
    mttr: Quantity = described("The mean time of one repair, without waiting.")
    repair: LawTable | None = described("The law of one repair's time.")


class Failing(Repairable):
    failure_rate: Quantity = described("Failures per unit of time, of one unit in service.")
    mttf: Quantity = described("The mean life of one unit in service.")
    fit: Quantity = described("Failures in 1e9 hours.")
    afr: Quantity = described('Failures per unit and year, as 0.02 or "2%".')
    life: LawTable | None = described("The law of one unit's life.")
    crew: str | None = described("The crew that repairs it.")
    priority: Quantity = described("Its rank with a priority crew; 1 is served first.")
    coverage: Quantity = described("The chance that the other units survive a failure.")
    beta: Quantity = described("The fraction of the failure rate that takes all units at once.")
    affects: list[EffectTable] = described("What a failure propagates to.", [])
    detection_time: TimeOrLaw = described("The mean time until a failure is noticed, or its law.")
    stock: str | None = described("The stock from which each repair takes a spare.")
    repair_cost: Quantity = described("Of one repair.")
    fail_to_start: Quantity = described("The chance that a unit fails when it is called on.")


class ModeTable(Failing):
    """One way in which a part fails. Keys that are left out are the part's."""

    share: Quantity = described("The fraction of the part's failures that are of this mode.")


class PartTable(Failing):
    """A type of component, with any number of like units."""

    within: str | None = described("The group that holds it; each copy has its own units.")
    count: Quantity = described("The units in service.", 1)
    needed: Quantity = described("It is down with fewer working units than this; count by default.")
    spares: Quantity = described("Further units, on standby.", 0)
    standby: Quantity = described('"cold", "hot", or a warm spare\'s fraction of the failure rate.')
    repairers: Quantity = described("Repairers of its own; by default no failed unit waits.")
    recovery_time: Quantity = described("The mean time that it is down after an uncovered failure.")
    depends_on: Names = described("It is down and dormant while any of these is down.", [])
    dormant_when: str | None = described("A condition under which it is dormant, but not down.")
    dormancy: Quantity = described("The fraction of the failure rate while dormant; 0 by default.")
    repair_depends_on: Names = described("Its repairs pause while any of these is down.", [])
    common_across: str | None = described("A group: beta and coverage act over all of its copies.")
    modes: dict[str, ModeTable] = described("Its failure modes, by name.", {})
    start_beta: Quantity = described("The fraction of fail_to_start that takes all units at once.")
    fail_to_switch: Quantity = described("The chance that the units called on are not switched in.")
    manual_switch_time: TimeOrLaw = described("The mean time until they then are, or its law.")
    diagnostic_coverage: Quantity = described("The fraction of failures that are detected at once.")
    beta_detected: Quantity = described("The beta of detected failures; beta by default.")
    proof_test: TestTable | None = described("Periodic tests for undetected faults.")
    partial_test: TestTable | None = described("Further tests, of a lower coverage.")
    maintenance: MaintenanceTable | None = described("Planned times out of service.")
    stress: dict[str, Quantity] = described("Its wear's factor, by phase or environment.", {})
    capacity: Quantity = described("What one working unit supplies.")
    code: CodeTable | None = described("Makes its units the disks of one stripe.")
    bandwidth: Quantity = described("What one repair at full speed takes of its crew's bandwidth.")


class LinkTable(PartTable):
    """A part that joins two nodes."""

    tail: Node = Field(alias="from", description="One end.")
    to: Node = Field(description="The other end.")
    directed: bool | None = described("Whether it leads one way only; as the network's by default.")
    duct: Names = described("Parts or groups; the link carries nothing while any is down.", [])


class NetworkTable(PartTable):
    """Links between nodes. A part's keys given here hold for each link that lacks them."""

    links_file: str | None = described(
        "A CSV table, a list of pairs or GraphML, in this file's folder."
    )
    links: Annotated[dict[str, LinkTable], WithJsonSchema({"type": ["object", "array"]})] = (
        described("The links: by name, or as a list of tables or pairs.", {})
    )
    directed: bool = described("Whether links lead one way only.", False)
    nodes: PartTable | None = described(
        "Makes every node a part, with these keys where it lacks them."
    )


class LogicTable(PartTable):
    """A fault tree to take the logic from. A part's keys hold for each event that lacks them."""

    file: str = Field(description="An Open-PSA or Galileo file, in this file's folder.")
    include: Names = described("Further files of an Open-PSA model.", [])
    constants: dict[str, float | bool | str] = described("Values for the tree's own constants.", {})


class GroupTable(Table):
    """An assembly of parts and other groups, in any number of copies."""

    within: str | None = described("The group that holds it.")
    count: Quantity = described("The number of copies.", 1)
    needed: Quantity = described("It is down with fewer copies up than this; count by default.")
    down: str | None = described("When one copy is down; by default, when anything within it is.")
    ride_through: TimeOrLaw = described("A copy is down only once that has held for so long.")
    maintenance: MaintenanceTable | None = described("Planned times at which a copy is down.")
    capacity: Quantity = described("What one copy supplies while it is up.")


class CrewTable(Repairable):
    """A class of repairers. Its repair time serves the parts that give none."""

    policy: Annotated[Literal["dedicated", "shared", "priority", "fcfs", "group"], ANY_CASE]
    within: str | None = described("The group that holds it; each copy has its own crew.")
    size: Quantity = described("The number of repairers; 1 by default.")
    start_at: Quantity = described("Defer work until one part has this many failed units.")
    start_at_total: Quantity = described("Defer work until this many units have failed in all.")
    travel_time: TimeOrLaw = described("The mean time that it takes to come, or its law.")
    bandwidth: Quantity = described("In place of size: what its repairs share.")


class StockTable(Table):
    """Spare parts on a shelf. Each failure orders one more."""

    within: str | None = described("The group that holds it; each copy has its own stock.")
    size: Quantity = Field(description="The spares on the shelf at the start.")
    lead_time: TimeOrLaw = Field(description="The mean time that an order takes, or its law.")


class Spell(Table):
    duration: TimeOrLaw = described("How long it lasts: a fixed time, or a law.")
    mean_duration: Quantity = described("In place of duration: the mean of an exponential time.")
    stress: Quantity = described("The factor on the wear of parts that give none for it.")


class PhaseTable(Spell):
    """A stage of the mission."""

    down: Down = described("When the system is down in it, or false; by default, as in all.")


class EnvironmentTable(Spell):
    """Weather, a season or a load, which is present at some times."""

    within: str | None = described("The group that holds it; each copy has its own.")
    rate: Quantity = described("How often it begins, while it is absent.")
    mean_time: Quantity = described("The mean time for which it is absent.")
    every: Quantity = described("In place of a rate: the time from one start to the next.")
    first: Quantity = described("With every: when it first starts.")
    when: str | None = described("A condition outside which it is absent.")


class LoadTable(Table):
    """What the capacities must meet."""

    peak: Quantity = described("The load; or the factor on each value of a profile.")
    file: str | None = described("A CSV file of the profile, in this file's folder.")
    column: str | None = described("The heading of the file's column of loads.")
    profile: list[Figure] = described("In place of a file: the load in each step.", [])
    step: Quantity = described("How long each value of the profile lasts.")
    supply: str | None = described("What meets the load; the sum of all capacities by default.")


class CostsTable(Table):
    """Costs beside those of repairs, tests and maintenance, in any one currency."""

    downtime: Quantity = described("For each unit of time that the system is down.")
    unserved: Quantity = described("For each unit of capacity that is short for an hour.")
    fixed: Quantity = described("For each unit of time.")


class CauseTable(Table):
    """A common cause: a shock that fails several units at once."""

    within: str | None = described("The group that holds it; each copy has its own shocks.")
    rate: Quantity = described("Shocks per unit of time.")
    mean_time: Quantity = described("The mean time between shocks.")
    on: str | None = described("In place of a rate: it strikes each time that this turns true.")
    stress: dict[str, Quantity] = described("Its rate's factor, by phase or environment.", {})
    affects: list[EffectTable] = Field(description="What a shock strikes.", min_length=1)


class RequirementTable(Table):
    """A limit on one side of a measure, which `verify` decides."""

    name: str = described("For people.", "")
    measure: str | None = described("Such as availability, reliability or mttf.")
    time: Figure = described("The measure's horizon, if it has one.")
    down: str | None = described("A label or a condition; by default, the model's own down.")
    property: str | None = described("In place of a measure: a property, or the name of one.")
    at_least: Figure = described('A lower limit, such as "99.999%", "5 nines" or "10 years".')
    at_most: Figure = described("An upper limit.")
    chance: Figure = described(
        "The least chance that the limit holds; by default it limits the mean."
    )


class OptionTable(Table):
    """Something to buy, for `choose`."""

    name: str
    cost: float = Field(description="In any one currency.")
    set: dict[str, Any] = Field(description="New values of constants, such as pump.count.")


class GoalsFile(Table):
    """Requirements and options for a model in any format."""

    format: Literal[1]
    time_unit: str | None = None
    requirements: list[RequirementTable] = described("What the model must achieve.", [])
    options: list[OptionTable] = described("What can be bought.", [])


class SystemTable(Table):
    """A system of components, for jaxrare."""

    model_config = pydantic.ConfigDict(title="jaxrare system")

    format: Literal[1] = Field(description="The version of this format.")
    name: str | None = described("For reports; the file's name by default.")
    time_unit: str = described("The unit of plain numbers, of horizons and of results.", "hours")
    down: str | None = described("When the system is down; by default, when any part or group is.")
    parts_file: str | None = described("A CSV file of further parts, in this file's folder.")
    mission: list[str] = described("The phases, in order.", [])
    repeat: bool = described("Whether the mission starts again when it ends.", False)
    parameters: dict[str, Quantity] = described("Named numbers, which constants can override.", {})
    parts: dict[str, PartTable] = described("The types of component, by name.", {})
    groups: dict[str, GroupTable] = described("The assemblies, by name.", {})
    crews: dict[str, CrewTable] = described("The repair crews, by name.", {})
    causes: dict[str, CauseTable] = described("The common causes, by name.", {})
    networks: dict[str, NetworkTable] = described("The networks, by name.", {})
    stocks: dict[str, StockTable] = described("The stocks of spare parts, by name.", {})
    phases: dict[str, PhaseTable] = described("The stages of the mission, by name.", {})
    environments: dict[str, EnvironmentTable] = described("Weather and the like, by name.", {})
    load: LoadTable | None = described("What the capacities must meet.")
    costs: CostsTable | None = described("What down time and the like cost.")
    logic: LogicTable | None = described("A fault tree over the parts.")
    labels: dict[str, str] = described("Further named conditions.", {})
    requirements: list[RequirementTable] = described("What the system must achieve.", [])
    options: list[OptionTable] = described("What can be bought.", [])


def json_schema() -> dict[str, Any]:
    """The contents of `system.schema.json`."""
    draft = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": draft, **SystemTable.model_json_schema()}
