"""Finds a method by name, reads its options, and builds its estimator."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxrare.errors import InvalidInputError, UnsupportedError, suggest
from jaxrare.methods import biasing, implicants, learned, particles, splitting, twisted, zva
from jaxrare.methods.method import Method, call
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

# Each has METHODS, and PROPOSALS: the words by which a file names the classes that it may hold.
FAMILIES: list[Any] = [learned, particles, implicants, twisted, biasing, zva, splitting]
PROPOSAL_OPTIONS = {"failures": ""}


def names() -> list[str]:
    return list(dict.fromkeys(method.name for family in FAMILIES for method in family.METHODS))


def variants(name: str) -> list[Method]:
    name = "learned" if name == "auto" else name
    if name not in names():
        hint = suggest(name, ["auto", *names()]) or f"Choose from auto, {', '.join(names())}."
        raise InvalidInputError(f"there is no method '{name}'", hint=hint)
    return [method for family in FAMILIES for method in family.METHODS if method.name == name]


def defaults(name: str) -> dict[str, Any]:
    """Every option that some variant of a method has."""
    return {key: value for method in variants(name) for key, value in method.options.items()}


def choose(wanted: str | Proposal, job: Job, given: Mapping[str, Any]) -> Method:
    """The variant of a method that covers a job, or a proposal as one. Sets the job's options."""
    if not isinstance(wanted, str):
        method = of_proposal(wanted)
        job.options = read_options(method.name, method.options, given)
        return method
    name = variants(wanted)[0].name
    job.options = read_options(name, defaults(name), given)
    for method in variants(name):
        if method.scope.holds(job):
            job.options = read_options(name, method.options, given)
            return method
    jobs = {other: dataclasses.replace(job, options=defaults(other)) for other in names()}
    able = [
        other for other, own in jobs.items() if any(m.scope.holds(own) for m in variants(other))
    ]
    raise UnsupportedError(
        f"the method '{name}' covers only {', or '.join(m.scope.text for m in variants(name))}",
        next((event.place for event in job.model.events if event.clock), None),
        f"These methods apply here: {', '.join(able)}.",
    )


def of_proposal(proposal: Proposal) -> Method:
    from jaxrare.engine.compiler import refuse_tracers
    from jaxrare.engine.proposal import Proposal, is_vetted

    if not isinstance(proposal, Proposal):
        raise InvalidInputError(
            f"a method is a name or a Proposal, not {type(proposal).__name__}",
            hint="After `tune`, pass `tuned.proposal`.",
        )
    refuse_tracers(proposal)
    own = Method("", "")
    if proposal._method:
        own = variants(proposal._method)[-1 if proposal._sampler == "clocks" else 0]
    return Method(
        type(proposal).__name__,
        "the proposal that was given",
        lambda job: call(own.given, job, proposal) if own.given else proposal,
        PROPOSAL_OPTIONS,
        initial=lambda job: proposal,
        tune=own.tune,
        searches=own.searches and is_vetted(proposal),
    )


def build(method: Method, job: Job) -> Estimator:
    """Prepare and tune."""
    if method.build is None:
        from jaxrare.tuning.descent import tuned_estimator

        assert method.initial is not None
        return tuned_estimator(job, call(method.initial, job))
    from jaxrare.samplers.dispatch import estimator_for

    built = call(method.build, job)
    return built if isinstance(built, Estimator) else estimator_for(job, built)


def prepared(job: Job, method: str | Proposal, options: Mapping[str, Any] | None = None) -> Any:
    """The estimator of a method, or of a proposal."""
    return build(choose(method, job, options or {}), job)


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
