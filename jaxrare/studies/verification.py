"""Decides whether a model meets its requirements."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxrare.errors import InvalidInputError, JaxrareError
from jaxrare.model.goals import Requirement
from jaxrare.model.model import Model, digest
from jaxrare.results import display
from jaxrare.results.result import Outcome, Result
from jaxrare.results.verification import Check, Verification
from jaxrare.run import targets
from jaxrare.run.plan import Plan
from jaxrare.run.targets import Target
from jaxrare.samplers.job import Job, Progress, new_job
from jaxrare.studies.uncertainty.study import DRAWS, Study

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal


class Demand(NamedTuple):
    """A requirement, read against a model."""

    requirement: Requirement
    job: Job
    target: Target


def verify(
    model: Model,
    requirements: Iterable[Requirement] | None = None,
    *,
    draws: int = DRAWS,
    method: str | Proposal = "auto",
    rel_error: float = 0.01,
    confidence: float = 0.95,
    max_seconds: float = 120.0,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Verification:
    """Decide each requirement. The arguments that are not listed here are those of `estimate`.

    Args:
        requirements: By default, those of the model's file.
        draws: Of the model's uncertain values, if it has any.
        max_seconds: For each requirement, with all its draws.

    Raises:
        InvalidInputError: There is no requirement, or one is wrong. This comes before any work.

    Example:
        >>> import jaxrare as rare
        >>> model = rare.load("two_state", constants={"lam": 1e-6, "mu": 2})
        >>> rare.verify(model, [rare.Requirement(rare.Availability(), at_least="6 nines")]).verdict
        'met'
    """
    budget = {"rel_error": rel_error, "confidence": confidence, "max_seconds": max_seconds}
    demands = read(model, requirements, seed=seed, progress=progress, **budget)
    if not demands:
        hint = "Add [[requirements]] to its file, or give a file of them with --requirements."
        raise InvalidInputError(f"{model.name} has no requirements", hint=hint)
    found = tuple(checks(demands, draws, method, options or {}))
    return Verification(model.name, found, model.assumptions)


@contextlib.contextmanager
def placed(about: Any, what: str = "") -> Iterator[None]:
    """Give an error the place of a requirement or an option."""
    try:
        yield
    except JaxrareError as error:
        raise type(error)(error.cause + what, about.place or error.place, error.hint) from None


def read(model: Model, requirements: Iterable[Requirement] | None, **budget: Any) -> list[Demand]:
    demands = []
    for each in given(
        Requirement, getattr(model, "goals", ()) if requirements is None else requirements
    ):
        with placed(each):
            new_job(model, each.measure)
        job = new_job(model, each.measure, **budget)
        with placed(each):
            demands.append(Demand(each, job, Target.read(each.target, job)))
    return demands


def given(kind: type, items: Any) -> list[Any]:
    found = list(items) if isinstance(items, Iterable) else [items]
    for item in found:
        if not isinstance(item, kind):
            raise InvalidInputError(f"expected each to be a {kind.__name__}, not {item!r}")
    return found


def question_of(job: Job) -> str:
    """The same for jobs on one model that have the same answer."""
    query = job.query
    numbers = query.ask, query.time, query.earliest, query.scale, query.offset, query.name
    return digest([query.target, query.avoid, query.reward], numbers)


def checks(
    demands: Sequence[Demand],
    draws: int,
    method: str | Proposal,
    options: Mapping[str, Any],
    *,
    shares_time: bool = False,
    studies: dict[str, Study] | None = None,
) -> Iterator[Check]:
    """Requirements on one measure share their draws, which `studies` keeps by `question_of`."""
    studies = {} if studies is None else studies
    for demand in demands:
        (requirement, job, target), began = demand, time.monotonic()
        job = job if shares_time else job.anew(began=began)
        if job.model.uncertain:
            if (key := question_of(job)) not in studies:
                study = Study(job, requirement.measure, job.model.uncertain, draws, method, options)
                studies[key] = study.run(
                    [d.target.limit for d in demands if question_of(d.job) == key]
                )
            found = over_draws(demand, studies[key])
        else:
            run = Plan(job, method, options, target=target).run()
            found = alone(demand, targets.with_verdict(job, run.result, target, run.decided))
        yield dataclasses.replace(found, seconds=time.monotonic() - began)


def _words(result: Result) -> str:
    assert result.target is not None
    title = display.title(result.measure, result.time)
    if result.time and result.hours_per_unit and result.measure.isidentifier():
        title = f"{result.measure} over {display.duration(result.time * result.hours_per_unit)}"
        title = title.replace(" over ", " after ") if result.measure.startswith("point") else title
    return f"{title} {display.requirement(result.target)}"


def alone(demand: Demand, result: Result) -> Check:
    assert result.target is not None
    advice = display.advice(result)
    if demand.requirement.chance:
        advice.append("No value is uncertain, so the chance that it holds is 0 or 1.")
    return Check(
        name=demand.requirement.name,
        limit=_words(result),
        verdict=result.target.verdict,
        result=result,
        advice=" ".join(advice),
    )


def over_draws(demand: Demand, study: Study) -> Check:
    requirement, job, target = demand
    result, found = targets.with_verdict(job, study.centre, target), study.distribution(target)
    figure, limit, words = found.mean, target, f"mean {_words(result)}"
    if isinstance(chance := requirement.chance, float) and found.meets_target:
        figure, limit = found.meets_target, Target(chance, at_most=False)
        words = f"{_words(result)}, with a chance of {100 * chance:.10g}%"
    verdict: Outcome = limit.verdict(*figure.interval) if figure.interval else "undecided"
    near = verdict == "undecided" and figure.interval is not None
    advice = [found.advice, "The limit lies within the error. More draws may decide it." * near]
    return Check(
        name=requirement.name,
        limit=words,
        verdict=verdict,
        result=result,
        distribution=found.turned() if job.query.success else found,
        chance=chance if isinstance(chance, float) else None,
        advice=" ".join(filter(None, [result.advice, *advice])),
    )
