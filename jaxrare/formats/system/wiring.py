"""Which conditions read which parts: the default `down`, and the refusal of what has no effect."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

from jaxrare.formats.system import language, schema, service
from jaxrare.formats.system.document import Key
from jaxrare.formats.system.inventory import Inventory
from jaxrare.formats.system.items import Environment, Group, Network, Part, Phase, Tree
from jaxrare.formats.system.language import Node
from jaxrare.formats.system.schema import REPAIR
from jaxrare.model.expr import ONE, Expr

Member: TypeAlias = Part | Group | Network | Tree | Phase | Environment
Scope: TypeAlias = tuple[str, ...]
Read: TypeAlias = tuple[str, str]  # a function, which is "" for being down, and a name

_SAY_DOWN = 'Say when it is down, as in down = "a and b".'


def reads(node: Node) -> Iterator[Read]:
    if node.op == "name":
        yield "", node.value
    elif node.op == "call" and node.value == "capacity":
        yield from ((node.value, arg.value) for arg in node.args)
    elif node.op == "call" and node.value not in ("at_least", "min", "max"):
        yield node.value, node.args[0].value
    else:
        for arg in node.args:
            yield from reads(arg)


class Wiring:
    """An inventory's parts, groups and networks by name, and how its conditions tie them."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory, self.error = inventory, inventory.error
        self.items: dict[str, Member] = {
            **inventory.parts,
            **inventory.groups,
            **inventory.networks,
        }
        self.gates: Mapping[str, Expr] = {}
        if inventory.tree:
            self.items[inventory.tree.name], self.gates = (
                inventory.tree,
                inventory.tree.logic.tree.labels,
            )
        self.parse = functools.cache(language.parse)
        self._fatal = functools.cache(self._fatal_to)
        self._defaults: dict[Scope, list[Member]] = {}
        self._held: dict[Scope, list[Member]] = collections.defaultdict(list)
        self._readers: dict[str, list[Member]] = collections.defaultdict(list)
        for item in self.items.values():
            self._held[item.scope].append(item)
            if isinstance(item, Network | Tree):
                ruled = item.elements
            elif isinstance(item, Group):
                named = self._reads(item.down, (*item.key, "down"))
                ruled = [name for how, name in named if not (how and self._gives(name, "needed"))]
            else:
                continue
            for name in ruled:
                self._readers[name].append(item)
        self.items |= {**inventory.phases, **inventory.environments}  # which are never in series

    def downs(self) -> dict[Key, str | None]:
        """The system's conditions for being down, by their owner. None is what is in series."""
        table = self.inventory.table
        rows = table.phases.items()
        found: dict[Key, str | None] = {
            ("phases", name): row.down for name, row in rows if isinstance(row.down, str)
        }
        general = not rows or any(row.down is None for _, row in rows)
        if general and (table.down is not None or not table.load):
            return {(): table.down, **found}
        return found

    def supply(self) -> Node:
        """What meets the load."""
        load, key = self.inventory.table.load, ("load", "supply")
        if load and load.supply is not None:
            return self.parse(load.supply)
        sources = self._sources()
        if not sources:
            raise self.error(key[:1], "no part or group has a capacity", "Give that, or supply.")
        for name, item in sources.items():
            for outer in filter(sources.__contains__, item.scope):
                cause = f"both '{name}' and '{outer}' round it have a capacity, so give supply"
                raise self.error(key[:1], cause)
        return Node("call", "capacity", tuple(Node("name", name) for name in sources))

    def _sources(self) -> dict[str, Part | Group]:
        found: dict[str, Part | Group] = {**self.inventory.parts, **self.inventory.groups}
        return {name: item for name, item in found.items() if item.capacity is not None}

    def _reads(self, text: str | None, key: Key) -> list[Read]:
        with self.inventory.values.at(key):
            found = reads(self.parse(text)) if text is not None else ()
            known = [(how, name) for how, name in found if name in self.items or name in self.gates]
        gate = next((name for _, name in known if name not in self.items), None)
        if gate and key[0] == "groups" and self.inventory.table.down is None:
            cause = f"no down is given, and this group reads '{gate}' of the tree"
            raise self.error(key, cause, _SAY_DOWN)
        return [read if read[1] in self.items else ("", "[logic]") for read in known]

    def _gives(self, name: str, field: str) -> bool:
        table = self.inventory.table
        row = table.parts.get(name) or table.groups.get(name)
        return row is not None and field in row.model_fields_set

    def members(self, scope: Scope) -> list[Member]:
        """What is in series where no `down` is given: all that no other member's logic covers."""
        if scope not in self._defaults:
            held = self._held[scope]
            free = [
                item
                for item in held
                if not any(r.scope[: len(scope)] == scope for r in self._readers[item.name])
            ]
            self._defaults[scope] = free or held  # a circle is reported where it is evaluated
        return self._defaults[scope]

    def _reach(self, start: Iterable[Read]) -> set[Read]:
        """All that is read in turn."""
        found, pending = set(), list(start)
        while pending:
            if (read := pending.pop()) in found:
                continue
            found.add(read)
            how, item = read[0], self.items[read[1]]
            if isinstance(item, Group):
                pending += self._logic(item.down, (*item.scope, item.name), item.key)
            elif isinstance(item, Network | Tree):
                pending += [("", name) for name in item.elements]
            elif isinstance(item, Environment):
                pending += self._reads(item.when, item.key)
            elif isinstance(item, Part) and how in ("", "working", "capacity"):
                pending += [("", name) for name in item.depends_on]
        return found

    def _logic(self, text: str | None, scope: Scope, key: Key) -> list[Read]:
        if text is None:
            return [("", member.name) for member in self.members(scope)]
        return self._reads(text, (*key, "down"))

    def _fatal_to(self, name: str) -> frozenset[str]:
        """What takes this item down without any other failure, itself included."""
        item = self.items[name]
        if isinstance(item, Group):
            return self._fatal_in(item.down, (*item.scope, name)) | {name}
        if isinstance(item, Tree | Phase | Environment):
            return frozenset([name])
        needs = item.depends_on if isinstance(item, Part) else item.elements
        return frozenset([name]).union(*map(self._fatal, needs))

    def _fatal_in(self, text: str | None, scope: Scope) -> frozenset[str]:
        if text is None:
            return frozenset().union(*(self._fatal(item.name) for item in self.members(scope)))
        return self._fatal_at(self.parse(text))

    def _fatal_at(self, node: Node) -> frozenset[str]:
        if node.op == "and" or (node.op == "call" and node.value == "at_least"):
            terms = node.args[node.op == "call" :]
            least = len(terms)
            if node.op == "call":
                least = node.args[0].value if node.args[0].op == "number" else 2
            votes = collections.Counter(name for term in terms for name in self._fatal_at(term))
            return frozenset(name for name, count in votes.items() if count >= least)
        if node.op == "or":
            return frozenset().union(*map(self._fatal_at, node.args))
        # Counts are taken to fall with whatever all of the counted units need.
        each = [self._fatal(name) for _, name in reads(node) if name in self.items]
        return frozenset.intersection(*each) if each else frozenset()

    def check(self) -> list[str]:
        """Refuse what cannot act as it seems to. Call it once the conditions are known to be valid.

        Returns:
            What is unused, but does no harm.
        """
        inventory = self.inventory
        logic = [read for key, text in self.downs().items() for read in self._logic(text, (), key)]
        if inventory.table.load:
            logic += [read for read in reads(self.supply()) if read[1] in self.items]
        downing = self._reach(logic)
        others = [
            r
            for k, text in inventory.table.labels.items()
            for r in self._reads(text, ("labels", k))
        ]
        for part in inventory.parts.values():
            others += [("", name) for name in (*part.depends_on, *part.repair_depends_on)]
            others += self._reads(part.dormant_when, part.key)
            others += [("", name) for name in part.stress]
        for cause in inventory.causes.values():
            others += [*self._reads(cause.on, cause.key), *(("", name) for name in cause.stress)]
        others += [("", n) for n, e in inventory.environments.items() if e.stress is not ONE]
        others += [("", inventory.tree.name)] if inventory.tree else []  # its gates are labels
        read = downing | self._reach(others)
        names = {name for _, name in read}
        for group in inventory.groups.values():
            self._check_group(group)
            if group.down is None and group.name in names:
                self._check_series((*group.scope, group.name), group.key)
        if self.downs().get((), "") is None:
            self._check_series((), ())
        for name in self._sources():
            if ("capacity", name) not in read and inventory.document.is_file:
                hint = f"Add a table [load], or read capacity({name}) in a condition."
                raise self.error((*self.items[name].key, "capacity"), "nothing reads this", hint)
        self._check_counts(downing)
        self._check_lone_units(read)
        self._check_crews()
        service.check_uses(inventory, inventory.parts.values())
        unused = [*self._unread(names), *self._check_parameters()]
        for name in self.items:
            if name in names and ("", name) not in read and self._gives(name, "needed"):
                unused.append(f"{name}.needed, since no condition asks if '{name}' is down")
        return unused

    def _check_group(self, group: Group) -> None:
        held, key = self._held[(*group.scope, group.name)], group.key
        if not held and group.count > 1:
            cause = "nothing is within this group, so its copies would be one and the same"
            raise self.error((*key, "count"), cause, f'Give its parts within = "{group.name}".')
        if group.down is not None or self._gives(group.name, "count"):
            return
        several = [item for item in held if isinstance(item, Part | Group) and item.count > 1]
        unsaid = any(not self._gives(item.name, "needed") for item in several)
        if self._gives(group.name, "needed") and (len(held) > 1 or unsaid):
            cause = "this counts copies of the group, not what is within it, and there is one copy"
            raise self.error((*key, "needed"), cause, f"{_SAY_DOWN} Or give count.")

    def _check_series(self, scope: Scope, key: Key) -> None:
        """Refuse the default `down` where it would put a backup in series with what it backs up."""
        members = {item.name: item for item in self.members(scope)}
        fatal = collections.Counter(name for member in members for name in self._fatal(member))

        def refuse(name: str, why: str) -> None:
            cause = f"no down is given, and '{name}' may or may not be in series: {why}"
            raise self.error(key or self.items[name].key, cause, _SAY_DOWN)

        for item in self._inside(scope):
            if isinstance(item, Part):
                for name in item.depends_on:
                    if name in members and fatal[name] == 1:
                        refuse(name, f"'{item.name}' depends_on it, and has a backup")
                if item.dormant_when is not None and fatal[item.name]:
                    for name in self._negated(self.parse(item.dormant_when)):
                        if fatal[name] and name != item.name:
                            refuse(name, f"'{item.name}' is dormant_when it is up, like a backup")
            holder = item.scope[len(scope) : len(scope) + 1]
            if holder and holder[0] in members and fatal[item.name]:
                group = self.inventory.groups[holder[0]]
                if group.down is None and not self._gives(group.name, "needed"):
                    for reader in self._readers[item.name]:
                        if reader.scope == scope and reader is not group:
                            refuse(group.name, f"'{reader.name}' has its own rule for it")

    def _inside(self, scope: Scope) -> Iterator[Member]:
        for item in self._held[scope]:
            yield item
            if isinstance(item, Group):
                yield from self._inside((*scope, item.name))

    def _negated(self, node: Node) -> list[str]:
        if node.op == "not":
            return [name for how, name in reads(node) if not how]
        return [name for arg in node.args for name in self._negated(arg)]

    def _check_counts(self, read: set[Read]) -> None:
        """failed(x) leaves out two ways of being down, so something else must read them."""
        names = {name for _, name in read}
        for name, part in self.inventory.parts.items():
            if ("failed", name) not in read or {
                ("", name),
                ("working", name),
                ("capacity", name),
            } & read:
                continue
            missed = [f"depends_on '{other}'" for other in part.depends_on if other not in names]
            if part.recovery and ("uncovered", name) not in read:
                missed.append("has a recovery_time")
            if part.maintenance or any(test.duration is not None for test in part.tests):
                missed.append("is out for maintenance or tests")
            if part.demand and part.demand.manual:
                missed.append("can fail to switch")
            if part.code and part.code.read_errors is not None:
                missed.append("has read errors")
            if missed:
                raise self.error(
                    part.key,
                    f"it {missed[0]}, but down reads only failed({name}), which leaves that out",
                    f"Count working({name}) instead. Or name the other cause in down too.",
                )

    def _check_lone_units(self, read: set[Read]) -> None:
        """beta and coverage act on a part's other units, so there must be some."""
        parts = self.inventory.parts.values()
        for field in ("beta", "coverage"):
            giving = [
                p for p in parts if any(getattr(m, field) is not None for m in p.modes.values())
            ]
            lone = [part for part in giving if part.is_lone]
            series = self._fatal_in(self.inventory.table.down, ()) if lone else frozenset()
            for part in lone:
                recovers = field == "coverage" and part.recovery is not None
                if recovers and ("uncovered", part.name) in read:
                    continue
                # A column filled down a list is harmless where one failure is already too many.
                if part.name in series and (recovers or len(lone) < len(giving)):
                    continue
                raise self.error(
                    (*part.key, field),
                    "this acts on the part's other units, and it has only one",
                    f"Add uncovered({part.name}) to down."
                    if recovers
                    else "Make like units one part with a count. For unlike ones, use "
                    + ("[causes]." if field == "beta" else "affects."),
                )

    def _check_crews(self) -> None:
        inventory = self.inventory
        served = collections.defaultdict(list)
        for part in inventory.parts.values():
            for mode in part.modes.values():
                served[mode.crew].append((part, mode))
        for name, crew in inventory.crews.items():
            if not served[crew]:
                hint = f'Give the parts that it repairs crew = "{name}".'
                raise self.error(crew.key, "this crew repairs nothing", hint)
            idle = crew.repair and all(mode.repair is not crew.repair for _, mode in served[crew])
            if idle and not any(key[-1] in REPAIR for key in inventory.document.overridden):
                cause = "its repair time has no effect, since each of its parts has its own"
                raise self.error(crew.key, cause, "Remove it. For its way there, give travel_time.")

    def _unread(self, read: set[str]) -> Iterator[str]:
        parts = [part for name, part in self.inventory.parts.items() if name in read]
        crews = {mode.crew for part in parts for mode in part.modes.values()}
        drawn = {mode.stock for part in parts for mode in part.modes.values() if mode.stock}
        busy = {crew for crew in crews if crew and crew.policy != "dedicated"}
        for name, item in self.items.items():
            modes = item.modes.values() if isinstance(item, Part) else ()
            only_copies = isinstance(item, Group) and item.down is None
            if isinstance(item, Group) and (item.ride_through or item.maintenance):
                only_copies = False
            acts = any(m.affects or m.repair_cost or m.stock in drawn for m in modes)
            if name in read or acts or isinstance(item, Phase):
                continue
            kind = type(item).__name__.lower()
            if only_copies and not self._gives(name, "needed"):
                continue
            if self.inventory.document.is_file and not (
                only_copies or {m.crew for m in modes} & busy
            ):
                hint = "Name it in the system's down or in a label, or remove it."
                raise self.error(
                    item.key, f"no condition reads this {kind}: it has no effect", hint
                )
            yield f"{kind} {name}, which no condition reads"

    def _check_parameters(self) -> Iterator[str]:
        values = self.inventory.values
        for name in values.named:
            if name in values.mentioned:
                continue
            if name in (*schema.PartTable.model_fields, *schema.SystemTable.model_fields):
                cause = "nothing reads this parameter; it does not set the key of the same name"
                hint = f'Write {name} = "{name}" where it applies, or move it there.'
                raise self.error(("parameters", name), cause, hint)
            yield f"parameter {name}"
