"""A system's tables, checked against each other and with their quantities evaluated."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxrare.formats.system import networks, schema, service, testing
from jaxrare.formats.system.document import SECTIONS, Document, Key
from jaxrare.formats.system.items import (
    Cause,
    Crew,
    Effect,
    Group,
    Mode,
    Network,
    Part,
    Tree,
)
from jaxrare.formats.system.logic import Logic
from jaxrare.formats.system.reader import Reader
from jaxrare.formats.system.schema import LIFE, RECOVERY, REPAIR, SHOCK
from jaxrare.formats.system.values import Values
from jaxrare.model import expr
from jaxrare.model.expr import Expr


class Inventory(Reader):
    """The groups, crews, parts and causes of a system, each once however many copies it has."""

    def __init__(
        self,
        table: schema.SystemTable,
        document: Document,
        values: Values,
        sweeps: Mapping[str, list[str]],
        logic: Logic | None,
    ) -> None:
        """`sweeps` has the nodes of each network."""
        super().__init__(table, document, values)
        self._check_names()
        self.phases = service.phases(self)
        self.environments = {name: service.environment(self, name) for name in table.environments}
        self.stocks = {name: service.stock(self, name) for name in table.stocks}
        self.groups = {name: self._group(name, row) for name, row in table.groups.items()}
        self.crews = {name: self._crew(name, row) for name, row in table.crews.items()}
        self.networks = {name: self._network(name, nodes) for name, nodes in sweeps.items()}
        self.tree: Tree | None = None
        if logic:
            self.tree = Tree(
                name="[logic]", key=("logic",), scope=(), logic=logic, elements=[*logic.parts]
            )
        self.parts = {name: self._part(name, row) for name, row in table.parts.items()}
        self.causes = {name: self._cause(name, row) for name, row in table.causes.items()}

    def _check_names(self) -> None:
        if not (self.table.parts or self.table.logic):
            raise self.error((), "the system has no parts", "Add a table such as [parts.disk].")
        sections: dict[str, str] = {}
        for section in SECTIONS:
            for name in getattr(self.table, section):
                self._check_name((section, name))
                if sections.setdefault(name, section) != section:
                    cause = f"the name is also used under {sections[name]}"
                    raise self.error((section, name), cause)

    def _check_name(self, key: Key) -> None:
        name = str(key[-1])
        if not (
            name.strip()
            and name.replace("\u200d", "").replace("\u200c", "").isprintable()
            and len(name) <= 200
        ):
            raise self.error(key, "a name needs 1 to 200 printable characters")

    def _group(self, name: str, row: schema.GroupTable) -> Group:
        key = ("groups", name)
        count = self.integer(key, row, "count")
        needed = self.integer(key, row, "needed") or count
        if needed > count:
            cause = f"this counts copies of the group, from 1 to {count:,}, not {needed:,}"
            hint = 'To count what is within it, write down = "at_least(2, a, b, c)".'
            raise self.error((*key, "needed"), cause, hint)
        item = self.item("groups", name, row.within)
        return Group(
            **item,
            count=count,
            needed=needed,
            down=row.down,
            ride_through=self.span(key, row, "ride_through"),
            maintenance=service.maintenance(self, key, row.maintenance, ages=False),
            capacity=service.capacity(self, key, row),
        )

    def _network(self, name: str, nodes: list[str]) -> Network:
        row, known = self.table.networks[name], (self.table.parts, self.groups)
        links = sorted(networks.links_of(row))
        elements = [node for node in nodes if any(node in names for names in known)]
        for link in links:
            key = ("networks", name, "links", link.name)
            if link.tail == link.head:
                raise self.error(key, f"the link joins '{link.tail}' to itself", "Remove it.")
            ducts = [self.known((*key, "duct"), d, "part or group", *known) for d in link.ducts]
            elements += [link.name, *ducts]
        item = self.item("networks", name, row.within)
        return Network(**item, links=links, nodes=nodes, elements=elements)

    def _crew(self, name: str, row: schema.CrewTable) -> Crew:
        key = ("crews", name)
        repair = self.delay(key, row, REPAIR)
        if row.policy == "group":
            self.forbid(key, row, ["size"], "for a crew that restores every unit at once")
            if repair is None:
                raise self.error(key, "a group crew needs repair_rate, mttr or repair")
        bandwidth = None
        if row.bandwidth is not None:
            self.forbid(key, row, ["size"], "beside bandwidth")
            if row.policy != "shared":
                raise self.error((*key, "bandwidth"), 'this needs policy = "shared"')
            bandwidth = self.factor((*key, "bandwidth"), row.bandwidth, zero=False)
        return Crew(
            **self.item("crews", name, row.within),
            policy=row.policy,
            size=self.integer(key, row, "size") or 1,
            repair=repair,
            start_at=self.integer(key, row, "start_at"),
            start_at_total=self.integer(key, row, "start_at_total"),
            travel=self.delay(key, row, ("travel_rate", "travel_time")),
            bandwidth=bandwidth,
        )

    def _cause(self, name: str, row: schema.CauseTable) -> Cause:
        key = ("causes", name)
        if row.on is not None:
            self.forbid(key, row, [*SHOCK, *["stress"] * bool(row.stress)], "beside on")
        elif all(getattr(row, field) is None for field in SHOCK):
            raise self.error(key, "a cause needs rate or mean_time, or else on")
        delay, item = self.delay(key, row, SHOCK), self.item("causes", name, row.within)
        return Cause(
            **item,
            rate=delay.rate if delay else expr.ONE,
            affects=self._effects(key, row.affects),
            on=row.on,
            stress=service.stress(self, key, row.stress),
        )

    def _effects(self, owner: Key, rows: list[schema.EffectTable]) -> list[Effect]:
        effects = []
        for number, row in enumerate(rows):
            key = (*owner, "affects", number)
            if not row.parts:
                raise self.error((*key, "parts"), "name at least one part")
            for name in row.parts:
                self.known((*key, "parts"), name, "part", self.table.parts)
                struck = self.table.parts[name]
                modes = testing.evident_and_hidden(struck) or list(struck.modes)
                if struck.code and struck.code.local_groups is not None and row.units != "all":
                    raise self.error(key, f"'{name}' has local groups, so give units = \"all\"")
                if (row.mode or "") not in (modes or [""]):
                    listed = f"mode must be one of {', '.join(modes)}" if modes else "it has none"
                    raise self.error(key, f"which mode does '{name}' fail in? {listed}")
            effects.append(
                Effect(
                    parts=row.parts,
                    mode=row.mode or "",
                    units=self._units(key, row, rows),
                    probability=self.fraction(key, row, "probability"),
                )
            )
        return effects

    def _units(self, key: Key, row: schema.EffectTable, rows: list[schema.EffectTable]) -> Any:
        """How many units an effect strikes, or None for all. Unless that is plain, it must say."""
        if row.units is not None:
            return None if row.units == "all" else self.integer(key, row, "units")
        if key[0] == "causes" and len(rows) == len(row.parts) == 1:
            scope = self.item("parts", row.parts[0], self.table.parts[row.parts[0]].within)["scope"]
            own = self.item("causes", str(key[1]), self.table.causes[str(key[1])].within)["scope"]
            if all(self.groups[name].count == 1 for name in scope if name not in own):
                return None  # a common cause of one unit would be none
        elif key[0] == "parts" and row.probability is not None:
            return 1  # propagation, as the literature has it
        elif key[0] == "causes" and any(other.probability is not None for other in rows):
            self.assume("a cause that strikes by chance takes one unit; see units", key[:2])
            return 1
        if all(other.units in (None, 1) for other in rows):
            for name in row.parts:
                if name != key[1] and self._size(name) > 1:
                    cause = f"say how many units of '{name}' fail"
                    raise self.error(key, cause, 'Add units = "all", or units = 1.')
        return 1

    def _size(self, name: str) -> int:
        key, row = ("parts", name), self.table.parts[name]
        if code := service.code(self, key, row):
            return sum(code.sizes)
        return int(self.integer(key, row, "count") + self.integer(key, row, "spares", low=0))

    def _varies(self, key: Key, row: Any, *fields: str) -> bool:
        """Whether a size comes from a parameter or a constant, so that 1 is one case of many."""
        return any(self.values.varies((*key, field), getattr(row, field)) for field in fields)

    def _common(self, item: dict[str, Any], row: schema.PartTable, shares: bool) -> dict[str, Any]:
        """A part's own units share their common causes; a single unit, with its nearest copies."""
        key, scope = item["key"], item["scope"]
        if not shares:
            self.forbid(key, row, ["common_across"], "without beta or coverage")
            return {"common": scope, "is_lone": False}
        if row.common_across is not None:
            if row.common_across not in scope:
                cause = f"the part is not within a group named '{row.common_across}'"
                raise self.error((*key, "common_across"), cause)
            return {"common": scope[: scope.index(row.common_across)], "is_lone": False}
        copied = [
            depth
            for depth, name in enumerate(scope)
            if self.groups[name].count > 1
            or self._varies(("groups", name), self.table.groups[name], "count")
        ]
        if self._size(item["name"]) > 1 or self._varies(key, row, "count", "spares"):
            if copied:
                self.assume("beta and coverage act within one copy; see common_across", key)
            return {"common": scope, "is_lone": False}
        return {"common": scope[: copied[-1]] if copied else scope, "is_lone": not copied}

    def _part(self, name: str, row: schema.PartTable) -> Part:
        item = self.item("parts", name, row.within)
        key = item["key"]
        for field in ("depends_on", "repair_depends_on"):
            for other in getattr(row, field):
                known = self.table.parts, self.groups, self.phases, self.environments
                self.known((*key, field), other, "part or group", *known)
                if other in self.phases or other in self.environments:
                    effect = "it is down" if field == "depends_on" else "its repairs pause"
                    self.assume(f"{effect} during '{other}', and not outside it", key)
                if other == name:
                    raise self.error((*key, field), "a part cannot depend on itself")
        if not row.depends_on and row.dormant_when is None:
            self.forbid(key, row, ["dormancy"], "without depends_on or dormant_when")
        elif row.dormancy is None:
            self.assume("dormant units do not fail, since no dormancy is given", key)
        own = None
        if row.repairers is not None:
            self.forbid(key, row, ["crew"], "beside repairers")
            own = Crew(**item, policy="dedicated", size=self.integer(key, row, "repairers"))
        modes, tests = testing.faults(self, key, row, self._modes(key, row, own))
        if all(mode.coverage is None for mode in modes.values()):
            self.forbid(key, row, ["recovery_time"], "without coverage")
        if row.repair_depends_on and all(mode.repair is None for mode in modes.values()):
            raise self.error((*key, "repair_depends_on"), "the part has no repair time")
        count, spares = self.integer(key, row, "count"), self.integer(key, row, "spares", low=0)
        needed = self.integer(key, row, "needed", high=count)
        if code := service.code(self, key, row):
            count, needed = sum(code.sizes), code.data + code.local_groups
        ages = any(mode.life and mode.life.clock for mode in modes.values())
        shares = any(m.beta is not None or m.coverage is not None for m in modes.values())
        common = self._common(item, row, shares)
        if (
            common["is_lone"]
            and not row.modes
            and row.beta in (None, 0)
            and row.beta_detected in (None, 0)
            and row.coverage in (None, 1)
        ):
            common["is_lone"] = False  # these say that nothing is shared
        part = Part(
            **item,
            **common,
            count=count,
            spares=spares,
            needed=needed or count,
            standby=self._standby(key, row, spares),
            dormancy=self.fraction(key, row, "dormancy", expr.ZERO),
            recovery=self.delay(key, row, RECOVERY),
            depends_on=row.depends_on,
            dormant_when=row.dormant_when,
            repair_depends_on=row.repair_depends_on,
            modes=modes,
            is_tested=bool(testing.evident_and_hidden(row)),
            tests=tests,
            maintenance=service.maintenance(self, key, row.maintenance, ages=ages),
            demand=service.demand(self, key, row, modes),
            stress=service.stress(self, key, row.stress),
            capacity=service.capacity(self, key, row),
            code=code,
            bandwidth=service.bandwidth(self, key, row, modes),
        )
        service.check_spares(self, part, ages=ages)
        return part

    def _standby(self, key: Key, row: schema.PartTable, spares: int) -> Expr:
        word = str(row.standby).strip().lower()
        if "spares" not in row.model_fields_set:
            self.forbid(key, row, ["standby"], "without spares")
        if word == "warm" or (spares and row.standby is None):
            raise self.error(
                (*key, "standby"),
                "say how fast the spares fail",
                'Give "cold", "hot", or for warm spares a fraction of the rate, such as 0.1.',
            )
        if word in ("cold", "hot"):
            return expr.const(int(word == "hot"))
        return self.fraction(key, row, "standby", expr.ONE)

    def _modes(self, key: Key, row: schema.PartTable, own: Crew | None) -> dict[str, Mode]:
        whole = self._mode(key, row, Mode(name="", key=key, crew=own))
        modes, total = {}, 0.0
        for name, entry in row.modes.items():
            inner = (*key, "modes", name)
            self._check_name(inner)
            mode = self._mode(inner, entry, dataclasses.replace(whole, name=name, key=inner))
            if whole.life is None:
                self.forbid(inner, entry, ["share"], "unless the part has a failure rate or life")
            else:
                self.forbid(inner, entry, LIFE, "when the part has a failure rate or life")
                if entry.share is None:
                    raise self.error(inner, "give the share of the part's failures in this mode")
                share = self.values.fraction((*inner, "share"), entry.share)
                self.values.certain((*inner, "share"), share)
                mode, total = dataclasses.replace(mode, share=share.tree), total + share.number
            modes[name] = mode
        alone = ("priority", "coverage", "beta", "detection_time", "stock", "repair_cost")
        for fields in (REPAIR, ("crew", "repairers"), *zip(alone, strict=True)):
            own_keys = [
                {
                    f
                    for f in entry.model_fields_set & set(fields)
                    if (*key, "modes", m, f) not in self.document.overridden
                }
                for m, entry in row.modes.items()
            ]
            if own_keys and all(own_keys):
                self.forbid(key, row, fields, "when every mode gives its own")
        if modes and whole.life and abs(total - 1) > 1e-9:
            raise self.error((*key, "modes"), f"the shares must sum to 1, not {total:.10g}")
        return {name: self._complete(mode) for name, mode in (modes or {"": whole}).items()}

    def _mode(self, key: Key, row: schema.Failing, base: Mode) -> Mode:
        crew, stock, cost = base.crew, base.stock, self.number(key, row, "repair_cost")
        if row.stock is not None:
            stock = self.stocks[self.known((*key, "stock"), row.stock, "stock", self.stocks)]
        if row.crew is not None:
            crew = self.crews[self.known((*key, "crew"), row.crew, "crew", self.crews)]
        return dataclasses.replace(
            base,
            life=self.delay(key, row, LIFE) or base.life,
            repair=self.delay(key, row, REPAIR) or base.repair,
            crew=crew,
            priority=self.integer(key, row, "priority") or base.priority,
            coverage=self.fraction(key, row, "coverage", base.coverage),
            beta=self.fraction(key, row, "beta", base.beta),
            affects=[*base.affects, *self._effects(key, row.affects)],
            detection=self.delay(key, row, ("detection_rate", "detection_time")) or base.detection,
            stock=stock,
            repair_cost=base.repair_cost if cost is None else cost,
        )

    def _complete(self, mode: Mode) -> Mode:
        key, crew = mode.key, mode.crew
        if mode.life is None:
            hint = f"Give one of {', '.join(LIFE)}; failure_rate = 0 if it fails only when struck."
            raise self.error(key, "no failure rate is given", hint)
        if mode.beta is not None and mode.life.clock:
            hint = "Describe the common cause under [causes]."
            raise self.error((*key, "beta"), "beta needs a constant failure rate", hint)
        if (mode.priority is not None) != (crew is not None and crew.policy == "priority"):
            cause = 'a priority and a crew with policy = "priority" need each other'
            raise self.error((*key, "priority"), cause)
        if crew is None:
            if mode.repair is None:
                if mode.detection or mode.stock or mode.repair_cost is not None:
                    cause = "detection_time, stock and repair_cost need a repair time"
                    raise self.error(key, cause, f"Give one of {', '.join(REPAIR)}.")
                row = self.table.parts[str(key[1])]
                if not row.proof_test or row.diagnostic_coverage is not None:
                    self.assume(
                        "failed units are never repaired, since no repair time is given", key
                    )
            return mode
        if crew.policy == "group" and mode.repair:
            raise self.error(key, f"the group crew '{crew.name}' sets the repair time; remove this")
        if not (repair := mode.repair or crew.repair):
            raise self.error(key, "it has repairers but no repair_rate, mttr or repair")
        return dataclasses.replace(mode, repair=repair)
