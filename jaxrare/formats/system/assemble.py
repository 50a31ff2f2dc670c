"""From a document and the user's constants to a model."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

from jaxrare.errors import InvalidInputError, Place, TooLargeError, suggest
from jaxrare.formats.system import demands, goals, load, networks, schema, uncertain, validation
from jaxrare.formats.system.backlog import Backlog
from jaxrare.formats.system.description import describe
from jaxrare.formats.system.document import MAX_PARTS, Document, Key, dotted
from jaxrare.formats.system.failure import Failures
from jaxrare.formats.system.fields import BRANCHES, Table
from jaxrare.formats.system.inventory import Inventory
from jaxrare.formats.system.layout import Layout
from jaxrare.formats.system.logic import Logic
from jaxrare.formats.system.repair import open_shops, repair_events
from jaxrare.formats.system.schema import LIFE, REPAIR, SHOCK
from jaxrare.formats.system.values import RATE, Values
from jaxrare.model import expr
from jaxrare.model.model import Event, Model, Reward

_UNSETTABLE = ("labels", "links", "constants", "requirements", "options")
_RIVALS = (LIFE, REPAIR, SHOCK, ("duration", "mean_duration"))


def assemble(
    document: Document, constants: Mapping[str, Any] | None, tree: Model | None = None
) -> Model:
    """The document's model. `tree` is what its `logic` names. The document is changed."""
    networks.name_links(document)
    table = _validated(document)
    logic = Logic(tree, document) if tree else None
    if table.networks or logic:
        networks.declare_parts(document)
        table = _validated(document)
    if constants:
        _override(document, table, constants)
        table = validation.validate(document)
    if logic and table.logic:
        networks.inherit(table, document, ("logic",), table.logic, list(logic.parts))
        table.parts = {name: table.parts[name] for name in logic.parts} | table.parts
    sweeps = networks.complete(table, document)
    frozen: frozenset[str] = frozenset()
    while True:
        values = Values(document, table.parameters, table.time_unit, frozen)
        layout = Layout(Inventory(table, document, values, sweeps, logic))
        down, shortfall = _down(layout), None
        if table.load:
            down, shortfall = load.meet(layout, down)
        labels, events = _labels(layout, down), _events(layout)
        rewards = _rewards(layout, down, shortfall)
        read = expr.parameters_of(*_rates(events), *(reward.rate for reward in rewards.values()))
        # A parameter that sizes the system must not also be free to change within a rate.
        if not (both := read & values.sizing):
            break
        frozen |= both
    formulas = {
        name: expr.const(int(value.number) if value.number.is_integer() else value.number)
        if (reads := expr.parameters_of(value.tree)) - read or not reads
        else value.tree
        for name, value in values.named.items()
        if name not in read
    }
    assumed = [
        f"{text}: {_listed([*names])}" for text, names in layout.inventory.assumptions.items()
    ]
    model = Model(
        name=table.name or PurePath(document.source).stem,
        variables=tuple(layout.variables),
        events=events,
        parameters={name: value for name, value in values.parameters.items() if name in read},
        constants={
            name: uncertain.as_text(value) if isinstance(value, dict) else value
            for name, value in (constants or {}).items()
        },
        uncertain={name: law for name, law in values.uncertain.items() if name in read},
        labels=labels,
        describe=functools.partial(describe, layout),
        formulas=formulas,
        rewards=rewards,
        hours_per_year=shortfall.year if shortfall else Model.hours_per_year,
        hours_per_unit=values.hours,
        assumptions=(*document.assumptions, *assumed),
        unused=(*document.unused, *layout.wiring.check()),
    )
    return goals.with_goals(
        _joined(model, logic.rest(), layout) if logic else model, table, document
    )


def _joined(model: Model, rest: Model, layout: Layout) -> Model:
    """The system with its tree's gates as labels, and with the events that it did not take over."""
    for name in sorted(model.parameters.keys() & rest.parameters.keys()):
        raise layout.document.error(("parameters", name), "the tree has a parameter of this name")
    return dataclasses.replace(
        model,
        variables=(*model.variables, *rest.variables),
        events=(*model.events, *rest.events),
        parameters={**model.parameters, **rest.parameters},
        uncertain={
            **model.uncertain,
            **{n: u for n, u in rest.uncertain.items() if n in rest.parameters},
        },
        labels=dict(zip(rest.labels, layout.gates([*rest.labels]), strict=True)) | {**model.labels},
        assumptions=(*model.assumptions, *rest.assumptions),
        unused=(*model.unused, *rest.unused),
        files=rest.files,
    )


def _validated(document: Document) -> schema.SystemTable:
    if isinstance(parts := document.tables.get("parts"), dict) and len(parts) > MAX_PARTS:
        hint = "Describe like parts once, within a group that has a count."
        place = document.place(("parts", list(parts)[MAX_PARTS]))
        raise TooLargeError(f"the system has more than {MAX_PARTS:,} types of part", place, hint)
    return validation.validate(document)


def _rates(events: tuple[Event, ...]) -> Iterator[expr.Expr]:
    for event in events:
        yield event.rate
        yield from event.clock.arguments.values() if event.clock else ()


def _events(layout: Layout) -> tuple[Event, ...]:
    shops = open_shops(layout)
    backlog = Backlog(layout, shops)
    failures = Failures(layout, backlog)
    return (
        *failures.events(),
        *demands.events(failures),
        *backlog.events(),
        *repair_events(layout, shops),
        *layout.timetable.events(backlog.reveal),  # last, since conditions add to it
    )


def _down(layout: Layout) -> expr.Expr:
    """With phases, each term of their conditions stands once, beside the phases that have it."""
    downs = {
        key: layout.scope_down(text, (), (*key, "down"))
        for key, text in layout.wiring.downs().items()
    }
    general, phases = downs.get((), expr.FALSE), layout.inventory.table.phases
    terms = collections.defaultdict(list)
    for name, row in phases.items():
        down = expr.FALSE if row.down is False else downs.get(("phases", name), general)
        for term in down.args if down.op == "or" else [down]:
            terms[term].append(name)
    during = (layout.timetable.in_phases(names) & term for term, names in terms.items())
    return expr.any_of(during) if phases else general


def _rewards(
    layout: Layout, down: expr.Expr, shortfall: load.Shortfall | None
) -> dict[str, Reward]:
    inventory, key = layout.inventory, ("costs",)
    rewards = {"unserved": Reward(shortfall.amount)} if shortfall else {}
    costs = list(layout.costs)
    if row := inventory.table.costs:
        if not row.model_fields_set:
            raise inventory.error(key, "give downtime, unserved or fixed")
        if shortfall is None:
            inventory.forbid(key, row, ["unserved"], "without a table [load]")
        elif price := inventory.number(key, row, "unserved"):
            costs.append(price * inventory.values.hours * shortfall.amount)
        costs.append(expr.where(down, inventory.number(key, row, "downtime", RATE) or 0, 0))
        costs.append(expr.const(inventory.number(key, row, "fixed", RATE) or 0))
    return rewards | ({"cost": Reward(expr.add(*costs))} if costs else {})


def _labels(layout: Layout, down: expr.Expr) -> dict[str, expr.Expr]:
    table = layout.inventory.table
    if "down" in table.labels:
        raise layout.document.error(("labels", "down"), "give down above the first table instead")
    labels = {"down": down}
    for name, text in table.labels.items():
        labels[name] = layout.condition(text, (), ("labels", name))
    # A fault is one even in a group that nothing reads.
    for group in layout.inventory.groups.values():
        layout.down(group, tuple((name, 1) for name in group.scope))
    return labels


def _listed(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6:,} more" if len(names) > 6 else "")


def _settable(row: Table, key: Key) -> Iterator[Key]:
    """The keys of all quantities in a table, given or not."""
    for field, value in row:
        if is_quantity := type(row).model_fields[field].annotation is Any:
            yield (*key, field)
        if isinstance(value, Table):
            yield from _settable(value, (*key, field))
        elif isinstance(value, dict | list) and field not in _UNSETTABLE and not is_quantity:
            for step, entry in value.items() if isinstance(value, dict) else enumerate(value):
                if isinstance(entry, Table):
                    yield from _settable(entry, (*key, field, step))
                elif field in ("parameters", "stress", *BRANCHES.values()):
                    yield (*key, field, step)


def _constant_name(key: Key) -> str:
    for stem, field in BRANCHES.items():
        if isinstance(key[-1], int) and key[-2] == field:
            return dotted((*key[:-2], f"{stem}{key[-1] + 1}"))
    return dotted(key)


def _override(document: Document, table: schema.SystemTable, constants: Mapping[str, Any]) -> None:
    keys = {_constant_name(key): key for key in _settable(table, ())}
    for name, value in constants.items():
        if name not in keys:
            hint = suggest(str(name), keys) or "Name a parameter, or a key such as disk.count."
            cause = f"the system has no constant '{name}'"
            raise InvalidInputError(cause, Place(document.source), hint)
        key = keys[name]
        row: Any = document.tables
        for step in key[:-1]:
            row = row[step]
        for spellings in _RIVALS if key[0] != "parameters" else ():
            if key[-1] in spellings:  # it replaces the file's way of giving the same time
                for rival in spellings:
                    if dotted((*key[:-1], rival)) not in constants:
                        row.pop(rival, None)
        row[key[-1]] = value
        document.overridden.add(key)
        document.places[key] = Place(f"the constant {name}")
