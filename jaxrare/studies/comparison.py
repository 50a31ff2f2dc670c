"""Methods side by side, on equal budgets."""

from __future__ import annotations

import dataclasses
import itertools
import math
import numbers
import statistics
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxrare.errors import InvalidInputError, UnsupportedError, suggest
from jaxrare.methods import registry
from jaxrare.model.measures import Ask, Measure, Property, Query
from jaxrare.model.model import Model
from jaxrare.results.result import Result
from jaxrare.run import plan
from jaxrare.samplers.job import Job, Progress
from jaxrare.samplers.job import new_job as new_job_for
from jaxrare.studies.comparison_result import Comparison, Standing

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

    Entry: TypeAlias = str | Proposal | tuple[str | Proposal, Mapping[str, Any]]

_MOST_SEEDS = 1000
_BRIEF = 1.0  # seconds; a first run so short is made again, as imports would be much of its time
_CRUDE_PATHS = 2**17
_SOLVED_STATES = 500_000


def compare(
    model: Model,
    measure: Measure | Property,
    *,
    methods: Iterable[Entry] | Mapping[str, Entry] = ("crude", "bfb", "zva", "learned"),
    max_seconds: float = 10.0,
    paths: int | None = None,
    rel_error: float = 0.01,
    confidence: float = 0.95,
    seed: int = 0,
    seeds: int | Iterable[int] = 1,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Comparison:
    """Run methods one after another, each with the same budget and seed, as `estimate` would.

    Args:
        methods: Names, proposals, or pairs of either and its options. A dict names the rows.
        seeds: How many to run each method with, from `seed` on; or the seeds themselves.
        max_seconds: For each run, tuning included. The numerical solver gets as much.
        options: Each goes to every method that has it. A key "bfb.p" goes to that method alone.

    Returns:
        The comparison. A method that does not cover the question is listed with its refusal.

    Raises:
        InvalidInputError: The model, the measure, a name or an option is wrong.

    Example:
        >>> import jaxrare as rare
        >>> model = rare.load("nakayama_example1.prism", constants={"eps": 0.01})
        >>> found = rare.compare(model, rare.Gamma(), methods=["sfb", ("bfb", {"p": 0.8})])
        >>> [result.relative_variance > 100 for result in found.results]
        [True, False]
    """
    entries = _entries(methods, options or {})
    budget = {"max_seconds": max_seconds, "paths": paths, "rel_error": rel_error, "seed": seed}

    def new_job(**changes: Any) -> Job:
        return new_job_for(
            model, measure, confidence=confidence, progress=progress, **budget | changes
        )

    new_job().query.require_single()  # a fault in the question itself is no method's refusal
    chosen = [new_job(seed=own).seed for own in _seeds(seed, seeds)]

    def standing(label: str, method: str | Proposal, given: Any, **changes: Any) -> Standing:
        try:
            runs = [plan.answer(new_job(seed=own, **changes), method, given) for own in chosen]
            if 0 < runs[0].seconds.tune + runs[0].seconds.sample < _BRIEF:
                runs[0] = plan.answer(new_job(seed=chosen[0], **changes), method, given)
        except UnsupportedError as refusal:
            return Standing(label=label, refusal=refusal.cause)
        cost, error = _mean([_cost(run) for run in runs])
        return Standing(
            label=label, runs=tuple(runs), variance_time=cost, variance_time_error=error
        )

    standings, exact = [standing(*entry) for entry in entries], _exact(new_job())
    if not any(own.variance_time for own in standings):
        return Comparison(standings=tuple(standings), exact=exact)
    listed = (s for s, entry in zip(standings, entries, strict=True) if entry[1:] == ("crude", {}))
    crude = next(listed, None) or standing("crude", "crude", {}, paths=_CRUDE_PATHS)
    cost, error, is_bound = _crude_cost(crude, standings, exact, new_job)
    for number, own in enumerate(standings):
        if cost and own.variance_time:
            gain, spread = cost / own.variance_time, None
            if error is not None and own.variance_time_error is not None:
                spread = math.hypot(error / cost, own.variance_time_error / own.variance_time)
                spread *= gain * (own is not crude)
            standings[number] = dataclasses.replace(own, gain=gain, gain_error=spread)
    return Comparison(standings=tuple(standings), exact=exact, gain_is_bound=is_bound)


def _seeds(first: int, seeds: Any) -> list[int]:
    if isinstance(seeds, numbers.Integral) and not isinstance(seeds, bool):
        seeds = range(first, first + min(int(seeds), _MOST_SEEDS + 1))
    listed = list(itertools.islice(seeds, _MOST_SEEDS + 1)) if isinstance(seeds, Iterable) else []
    if not 0 < len(listed) <= _MOST_SEEDS or any(listed.count(own) > 1 for own in listed):
        raise InvalidInputError(
            f"seeds must be a count, or a list of different seeds, from 1 to {_MOST_SEEDS:,} in all"
        )
    return listed


def _mean(figures: list[Any]) -> tuple[float | None, float | None]:
    """With its standard error, if there are several. Nothing, if any is missing."""
    if None in figures:
        return None, None
    error = statistics.stdev(figures) / math.sqrt(len(figures)) if figures[1:] else None
    return statistics.fmean(figures), error


def _entries(
    methods: Any, shared: Mapping[str, Any]
) -> list[tuple[str, str | Proposal, dict[str, Any]]]:
    """Each method's label and options, checked before any of them runs."""
    names = [*map(str, methods)] if isinstance(methods, Mapping) else []
    methods = methods.values() if names else methods
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    entries: list[tuple[str, str | Proposal, dict[str, Any]]] = []
    keys = set()
    for entry in methods:
        pair = isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], Mapping)
        method, own = entry if pair else (entry, {})
        if isinstance(method, str):
            name, known = method, registry.defaults(method)
        else:
            name, known = registry.of_proposal(method).name, registry.PROPOSAL_OPTIONS
        given = {}
        for key, option in [*((k, k) for k in known), *((f"{name}.{k}", k) for k in known)]:
            keys.add(key)
            if key in shared:
                given[option] = shared[key]
        given.update(own)
        registry.read_options(name, known, given)
        label = f"{name}({', '.join(f'{k}={v}' for k, v in given.items())})" if given else name
        label = names[len(entries)] if names else label
        twins = sum(other.partition(" #")[0] == label for other, _, _ in entries)
        entries.append((f"{label} #{twins + 1}" if twins else label, method, given))
    if not entries:
        raise InvalidInputError("there are no methods to compare")
    for key in sorted(set(shared) - keys):
        raise InvalidInputError(
            f"none of the methods has the option '{key}'", hint=suggest(key, keys)
        )
    return entries


def _cost(result: Result) -> float | None:
    if result.interval is None or result.relative_variance is None:
        return None
    seconds = result.seconds.tune + result.seconds.sample
    return result.relative_variance / result.paths * seconds


def _exact(job: Job) -> float | None:
    try:
        result = plan.solved(job, _SOLVED_STATES)
    except UnsupportedError:
        return None
    return result.value if result.status.is_promise else None


def _crude_cost(
    crude: Standing, standings: list[Standing], exact: float | None, new_job: Callable[..., Job]
) -> tuple[float | None, float | None, bool]:
    """Crude simulation's variance × time, its error, and whether it is only a lower bound."""
    if crude.variance_time or not crude.runs or not all(run.paths for run in crude.runs):
        return crude.variance_time, crude.variance_time_error, False
    trusted = [own.runs[0] for own in standings if own.variance_time]
    best = min(trusted, key=lambda result: result.standard_error / abs(result.value))
    job = new_job(paths=None, rel_error=0.1)
    try:
        chance = _chance_to_score(job, best.value if exact is None else exact)
    except UnsupportedError:
        return None, None, False
    if not chance or chance >= 1:
        return None, None, False
    costs = [(1 - chance) / chance * run.seconds.sample / run.paths for run in crude.runs]
    return *_mean(costs), job.query.ask is not Ask.GAMMA


def _chance_to_score(job: Job, value: float) -> float | None:
    """At least the chance that one crude path scores: a cycle, or with clocks a whole history."""
    query = job.query
    if query.ask is Ask.GAMMA or (job.model.has_clocks and query.ask is Ask.REACH):
        return (value - query.offset) / query.scale
    if job.model.has_clocks:
        return None
    cycle = Query(ask=Ask.GAMMA, name="gamma", target=job.setting().scoring, model=query.model)
    result = plan.answer(job.anew(query=cycle))
    return result.value if result.interval else None
