"""The names, signatures, flags and JSON fields that the manual shows."""

import dataclasses
import enum
import inspect

import typer.main

import jaxrare as rare
from jaxrare import cli, functional
from jaxrare.methods import registry
from jaxrare.samplers.job import new_job
from tests.support import ROOT

PINNED = ROOT / "tests" / "public_surface.txt"
# Of these, only the members named are public.
MEMBERS = {
    "Model": ["name", "parameters", "constants", "with_parameters"],
    "Context": [
        *("state", "rates", "reward", "hit", "weight", "memory", "discount", "remaining_time"),
        *("clocks", "is_failure", "successors", "leads_home", "leads_down"),
    ],
    "Learned": [],
    "BiasedRates": [],
    "ValueProposal": ["log_value"],
}


def parameters(name, function):
    yield name
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"at {position}"
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        if parameter.name not in ("self", "spent"):
            yield f"{name}({parameter.name} {place}{default})"


def of_class(name, kind):
    yield name
    fields = [field.name for field in dataclasses.fields(kind)] if name in MEMBERS else []
    if name in MEMBERS:
        yield from (f"{name}.{m}" for m in MEMBERS[name] if m in fields or hasattr(kind, m))
    elif issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
    elif not issubclass(kind, Exception):
        if name != "Result":  # users read results, and do not build them
            yield from parameters(name, kind.__init__)
        for member, value in vars(kind).items():
            overrides = any(hasattr(parent, member) for parent in kind.__bases__)
            if inspect.isfunction(value) and member[0] != "_" and not overrides:
                yield from parameters(f"{name}.{member}", value)


def json_fields(name, document):
    for key, value in document.items():
        yield f"json {name}.{key}"
        if isinstance(value, dict) and key != "constants":
            yield from json_fields(f"{name}.{key}", value)


def surface():
    for name in rare.__all__:
        thing = getattr(rare, name)
        yield from of_class(name, thing) if inspect.isclass(thing) else parameters(name, thing)
    for name in functional.__all__:
        if inspect.isclass(thing := getattr(functional, name)):
            yield from (f"functional.{name}.{m}" for m in vars(thing) if m[0] != "_")
        else:
            yield from parameters(f"functional.{name}", thing)
    for name in registry.names():
        yield f"method {name}"
        yield from (f"method {name} option {option}" for option in registry.defaults(name))
    for name, command in typer.main.get_command(cli.application()).commands.items():
        flags = (flag for parameter in command.params for flag in parameter.opts)
        yield from (f"jaxrare {name} {flag}" for flag in flags if flag.startswith("-"))
    model = rare.load("two_state", constants={"lam": 1e-6, "mu": 2})
    result = rare.estimate(model, rare.Unavailability(), sensitivities=True, target=1e-6)
    yield from json_fields("result", result.to_dict())
    setting = new_job(model, rare.Gamma()).setting()
    yield f"setting.chain.events: {len(setting.chain.events)}"
    yield f"setting.is_failure: {sorted(setting.is_failure.tolist())}"


def test_the_public_surface_is_the_pinned_one():
    assert sorted(set(surface())) == PINNED.read_text().splitlines()
