"""Finds a method by name, and reads its options. Its code is imported only when it is run."""

from __future__ import annotations

import dataclasses
import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxrare.errors import InvalidInputError, UnsupportedError, suggest
from jaxrare.run.catalog import Method, baselines, clocks, core, timed
from jaxrare.samplers.job import Job

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

_FAMILIES = (clocks, timed, baselines, core)
NAMES = tuple(dict.fromkeys(name for family in _FAMILIES[::-1] for name in family.METHODS))


def variants(name: str) -> list[Method]:
    if name not in NAMES:
        hint = suggest(name, ["auto", *NAMES]) or f"Choose from auto, {', '.join(NAMES)}."
        raise InvalidInputError(f"there is no method '{name}'", hint=hint)
    return [family.METHODS[name] for family in _FAMILIES if name in family.METHODS]


def defaults(name: str) -> dict[str, Any]:
    """Every option that some variant of a method has."""
    return {key: value for method in variants(name) for key, value in method.options.items()}


def choose(name: str, job: Job, given: Mapping[str, Any]) -> Method:
    """The variant of a method that covers a job. Sets the job's options."""
    job.options = read_options(name, defaults(name), given)
    for method in variants(name):
        if method.applies(job):
            job.options = read_options(name, method.options, given)
            return method
    able = [
        other
        for other in NAMES
        if any(
            m.applies(dataclasses.replace(job, options=defaults(other))) for m in variants(other)
        )
    ]
    raise UnsupportedError(
        f"the method '{name}' covers only {', or '.join(m.covers for m in variants(name))}",
        next((event.place for event in job.model.events if event.clock), None),
        f"These methods apply here: {', '.join(able)}.",
    )


def read_options(
    name: str, defaults: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """The defaults with the given options in their place. Text is read as the default's type."""
    options = dict(defaults)
    for key, value in given.items():
        if key not in defaults:
            listed = f"Its options are {', '.join(defaults)}." if defaults else "It has none."
            raise InvalidInputError(
                f"the method '{name}' has no option '{key}'", hint=suggest(key, defaults) or listed
            )
        kind = type(defaults[key])
        try:
            options[key] = _convert(value, kind)
        except (KeyError, OverflowError, TypeError, ValueError):
            wanted = {bool: "true or false", int: "a whole number, 0 or more", float: "a number"}
            raise InvalidInputError(
                f"the option '{key}' must be {wanted[kind]}, not {value!r}"
            ) from None
    return options


def _convert(value: Any, kind: type) -> Any:
    if kind is bool:
        return {"true": True, "false": False, "1": True, "0": False}[str(value).lower()]
    if kind is int and not (float(value).is_integer() and float(value) >= 0):
        raise ValueError
    return value if kind is str else kind(float(value))


def call(function: str, job: Job) -> Any:
    """Call a catalogue's "module:function"."""
    module, name = function.split(":")
    return getattr(importlib.import_module(f"jaxrare.{module}"), name)(job)


def family_of(proposal: Proposal) -> ModuleType:
    """The module with `with_proposal(job, proposal)` and `tune(job, proposal, ...)` for it."""
    from jaxrare.engine.compiler import refuse_tracers
    from jaxrare.engine.proposal import Proposal

    if not isinstance(proposal, Proposal):
        raise InvalidInputError(
            f"a method is a name or a Proposal, not {type(proposal).__name__}",
            hint="After `tune`, pass `tuned.proposal`.",
        )
    refuse_tracers(proposal)
    return importlib.import_module(f"jaxrare.{proposal._family}")
