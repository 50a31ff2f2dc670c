"""What `check` shows: a model as plain data, and that data as text."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrare import formats
from jaxrare.cli import results, terminal
from jaxrare.cli.request import Request
from jaxrare.errors import InvalidInputError, JaxrareError
from jaxrare.model.measures import Ask, Gamma, Property, Query
from jaxrare.model.model import Event, Model, Requirement
from jaxrare.model.text import to_text
from jaxrare.results import display
from jaxrare.results.result import strict_json
from jaxrare.run.plan import Plan
from jaxrare.samplers.job import Job
from jaxrare.structure import conditions, safety
from jaxrare.structure.setting import Setting
from jaxrare.studies import verification
from jaxrare.studies.variants import Variants

_FORMAT = 1
_OUTER = 1.6448536269514722  # the normal score of the 95% quantile
_SHOWN = 60  # rows of each list
_WIDEST = 160  # characters of an expression


def summarise(ask: Request, options: Mapping[str, Any], properties: str | None) -> dict[str, Any]:
    """The object that `--json` prints.

    Raises:
        InvalidInputError: The model has a fault, or the file of properties has.
    """
    model = ask.model
    queries = [formats.resolve(model, question) for question in ask.questions]
    for option in model.options:
        with verification.placed(option, f" (in the option '{option.name}')"):
            Variants(model)(option.set)
    checked = dict.fromkeys([model, *(query.model for query in queries if query.model)])
    doubts = [_doubt(doubt) for each in checked for doubt in safety.check_model(each)]
    plans = [_plan(model, query) for query in queries]
    queries = queries or _usual_queries(model)
    bare = Job(model=model, query=Query(ask=Ask.GAMMA, name="check"), options=options).setting()
    failures = dict(zip(bare.chain.numbers, bare.is_failure.tolist(), strict=True))
    scoring = [conditions.parts(Setting(model, query).scoring, "or") for query in queries]
    found = {
        "format": _FORMAT,
        "model": model.name,
        "discrete": model.discrete,
        "constants": model.constants,
        "parameters": model.parameters,
        "variables": [
            {"name": v.name, "low": v.low, "high": v.high, "start": v.start, "boolean": v.is_bool}
            for v in model.variables
        ],
        "events": [_event(event, failures.get(k)) for k, event in enumerate(model.events)],
        "failure_modes": list(dict.fromkeys(to_text(m) for modes in scoring for m in modes)),
        "labels": {name: to_text(condition) for name, condition in model.labels.items()},
        "rewards": list(model.rewards),
        "properties": [_property(model, name, properties) for name in model.properties],
        "uncertain": {
            name: law.at(np.array([-_OUTER, 0, _OUTER])).tolist()
            for name, law in model.uncertain.items()
        },
        "requirements": [_requirement(demand) for demand in verification.read(model, None)],
        "options": [{"name": each.name, "cost": each.cost} for each in model.options],
        "assumptions": model.assumptions,
        "unused": model.unused,
        "unproved": list(dict.fromkeys(doubts)),
        "plans": plans,
    }
    return strict_json(found)


def _usual_queries(model: Model) -> list[Query]:
    """The label "down", or failing that each property that can be answered."""
    with contextlib.suppress(InvalidInputError):
        return [formats.resolve(model, Gamma())]
    queries = []
    for name in model.properties:
        with contextlib.suppress(JaxrareError):  # listed with the properties
            queries.append(formats.resolve(model, Property(name)))
    return queries


def _plan(model: Model, query: Query) -> dict[str, Any]:
    """The routes that `estimate` would try, with its defaults."""
    routes = Plan(Job(model=model, query=query)).routes
    listed = [{"route": r.name, "reason": r.reason, "share": r.share} for r in routes]
    return {"measure": query.name, "time": query.time, "routes": listed}


def _event(event: Event, is_failure: bool | None) -> dict[str, Any]:
    delay = "immediate" if event.immediate else "exponential"
    if clock := event.clock:
        arguments = ", ".join(f"{name}={to_text(value)}" for name, value in clock.arguments.items())
        delay = f"{clock.law}({arguments})"
    return {
        "name": event.name,
        "line": (event.place.line or None) if event.place else None,
        "failure": bool(is_failure),
        "moves": is_failure is not None,
        "delay": delay,
        "guard": to_text(event.guard),
        "rate": to_text(event.rate),
        "updates": {name: to_text(value) for name, value in event.updates.items()},
    }


def _property(model: Model, name: str, file: str | None) -> dict[str, Any]:
    try:
        query = formats.resolve(model, Property(name))
    except JaxrareError as error:
        if isinstance(error, InvalidInputError) and error.place and error.place.source == file:
            raise
        return {"name": name, "asks": None, "time": None, "refusal": str(error).split("\n")[0]}
    return {"name": name, "asks": query.ask, "time": query.time, "refusal": None}


def _requirement(demand: verification.Demand) -> dict[str, Any]:
    requirement, query = demand.requirement, demand.job.query
    measure = display.title(query.success or query.name, query.time)
    return {"name": requirement.name, "measure": measure, "target": requirement.target}


def _doubt(doubt: Event | Requirement) -> str:
    what = f"event '{doubt.name}'" if isinstance(doubt, Event) else doubt.complaint
    return f"{what} ({doubt.place})" if doubt.place else what


def lines(model: Model, found: Mapping[str, Any]) -> Iterator[str]:
    """The summary for people."""
    yield results.heading(model) + ", in discrete time" * model.discrete
    yield from _section("Variables", [_variable_row(each) for each in found["variables"]])
    yield from _section("Parameters", [(k, f"{v:.10g}") for k, v in model.parameters.items()])
    failures = sum(event["failure"] for event in found["events"])
    rows = [_event_row(event) for event in found["events"]]
    yield from _section("Events", rows, f"; failures: {failures}")
    yield from _section("Failure modes", [(mode,) for mode in found["failure_modes"]])
    if not found["failure_modes"]:
        yield from ("", "No failure modes: give a condition with --down.")
    yield from _section("Labels", list(found["labels"].items()))
    yield from _section("Rewards", [(name,) for name in found["rewards"]])
    yield from _section("Properties", [_property_row(each) for each in found["properties"]])
    spreads = [(name, *(f"{q:.3g}" for q in each)) for name, each in found["uncertain"].items()]
    yield from _section("Uncertain values", spreads, "; at 5%, 50% and 95%")
    rows = [(r["measure"], r["target"], r["name"]) for r in found["requirements"]]
    yield from _section("Requirements", rows)
    yield from _section("Options", [(o["name"], f"{o['cost']:,.10g}") for o in found["options"]])
    for plan in found["plans"]:
        left = "{share:.0%} of the time left"
        rows = [(r["route"], left.format(**r), r["reason"]) for r in plan["routes"]]
        yield from _section(f"Plan for {display.title(plan['measure'], plan['time'])}", rows)
    for title, key in (
        ("Assumptions", "assumptions"),
        ("Unused", "unused"),
        ("Not proved sound, and so checked on every simulated path", "unproved"),
    ):
        yield from _section(title, [(text,) for text in found[key]], cut=False)
    yield from ("", "No fault was found." if found["unproved"] else "No path leads to a fault.")


def _variable_row(variable: Mapping[str, Any]) -> tuple[str, ...]:
    if variable["boolean"]:
        return variable["name"], "bool", f"starts {str(bool(variable['start'])).lower()}"
    low, high = ("" if variable[end] is None else variable[end] for end in ("low", "high"))
    return variable["name"], f"[{low}..{high}]", f"starts at {variable['start']}"


def _event_row(event: Mapping[str, Any]) -> tuple[str, ...]:
    kind = "failure" if event["failure"] else "other" if event["moves"] else "no effect"
    updates = " & ".join(f"({name}'={value})" for name, value in event["updates"].items())
    guard, rate = _cut(event["guard"]), _cut(event["rate"])
    if event["delay"] != "exponential":
        scale = "weight" if event["delay"] == "immediate" else "speed"
        rate = event["delay"] + ("" if rate in ("1", "1.0") else f", {scale} {rate}")
    return event["name"], kind, f"{guard} -> {rate} : {updates or 'true'}"


def _property_row(found: Mapping[str, Any]) -> tuple[str, ...]:
    if found["refusal"]:
        return found["name"], f"cannot be answered: {found['refusal']}"
    horizon = "" if found["time"] is None else f", time {found['time']:g}"
    return found["name"], found["asks"].replace("_", " ") + horizon


def _cut(text: str, width: int = _WIDEST) -> str:
    return text if len(text) <= width else text[:width] + "..."


def _section(
    title: str, rows: Sequence[Sequence[str]], note: str = "", *, cut: bool = True
) -> Iterator[str]:
    if rows:
        yield from ("", f"{title} ({len(rows)}{note})")
        for line in terminal.columns(rows[:_SHOWN] if cut else rows, "  "):
            yield _cut(line.rstrip(), 3 * _WIDEST) if cut else line
        if cut and len(rows) > _SHOWN:
            yield f"  and {len(rows) - _SHOWN} more, which --json lists"
