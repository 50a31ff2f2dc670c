"""Methods side by side, on equal budgets."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxrare.errors import InvalidInputError, UnsupportedError, suggest
from jaxrare.methods import registry
from jaxrare.model.measures import Ask, Measure, Property, Query
from jaxrare.model.model import Model
from jaxrare.results import display
from jaxrare.results.result import Result, strict_json
from jaxrare.run import plan
from jaxrare.samplers.job import Job, Progress
from jaxrare.samplers.job import new_job as new_job_for

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

    Entry: TypeAlias = str | Proposal | tuple[str | Proposal, Mapping[str, Any]]

COMPARISON_FORMAT = 1
_CRUDE_PATHS = 2**17
_SOLVED_STATES = 500_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Standing:
    """How one method did.

    Attributes:
        label: Its name, with the options that it was given.
        result: None if it refused.
        variance_time: The squared relative error times the seconds of tuning and sampling.
            Compiling is left out. None where no interval can be trusted.
        gain: Crude simulation's `variance_time` over this one.
    """

    label: str
    result: Result | None = None
    refusal: str = ""
    variance_time: float | None = None
    gain: float | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    """Methods on equal budgets. Printing it gives a table.

    Attributes:
        exact: The numerical value; None if the model is too large, or not Markovian.
        gain_is_bound: Crude simulation saw too few failures to measure its variance, so the
            least that it could be stands in: (1 - h) / h per path, where h is a path's chance of
            failing. For `gamma` that is its variance, and this is False.
    """

    standings: tuple[Standing, ...]
    exact: float | None
    gain_is_bound: bool = False

    @property
    def results(self) -> tuple[Result, ...]:
        """Those of the methods that ran, in order."""
        return tuple(standing.result for standing in self.standings if standing.result)

    @property
    def refusals(self) -> dict[str, str]:
        """Why each of the others did not, by its label."""
        return {s.label: s.refusal for s in self.standings if s.result is None}

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints. Each result has `label`, `variance_time` and `gain`."""
        results = [
            s.result.to_dict()
            | {"label": s.label, "variance_time": s.variance_time, "gain": s.gain}
            for s in self.standings
            if s.result
        ]
        refused = [{"label": label, "reason": why} for label, why in self.refusals.items()]
        figures = {"exact": self.exact, "gain_is_bound": self.gain_is_bound, "refused": refused}
        return strict_json({"format": COMPARISON_FORMAT, "results": results, **figures})

    def __str__(self) -> str:
        rows = [["method", "estimate", "interval", "rel. variance", "var x time", "gain", "status"]]
        for standing in self.standings:
            if result := standing.result:
                low, high = result.interval or (None, None)
                bound = self.gain_is_bound and standing.gain is not None
                rows.append(
                    [
                        standing.label,
                        display.number(result.value, 6),
                        f"[{display.number(low, 6)}, {display.number(high, 6)}]"
                        if result.interval
                        else "-",
                        display.number(result.relative_variance),
                        display.number(standing.variance_time),
                        ">" * bound + display.number(standing.gain),
                        str(result.status),
                    ]
                )
        if self.exact is not None:
            rows.append(["exact", display.number(self.exact, 6), *[""] * 5])
        notes = [f"{label}: refused: {why}" for label, why in self.refusals.items()]
        return display.as_text([*display.columns(rows), *notes])


def compare(
    model: Model,
    measure: Measure | Property,
    *,
    methods: Iterable[Entry] = ("crude", "bfb", "zva", "learned"),
    max_seconds: float = 10.0,
    paths: int | None = None,
    rel_error: float = 0.01,
    confidence: float = 0.95,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Comparison:
    """Run methods one after another, each with the same budget and seed, as `estimate` would.

    Args:
        methods: Names, proposals, or pairs of either and its options.
        max_seconds: For each method, tuning included. The numerical solver gets as much.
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

    new_job()  # a fault in the question itself is no method's refusal
    standings = []
    for label, method, given in entries:
        try:
            result = plan.answer(new_job(), method, given)
            standings.append(Standing(label=label, result=result, variance_time=_cost(result)))
        except UnsupportedError as refusal:
            standings.append(Standing(label=label, refusal=refusal.cause))
    exact = _exact(new_job())
    crude, is_bound = _crude_cost(standings, exact, new_job)
    for number, standing in enumerate(standings):
        if crude and standing.variance_time:
            gain = crude / standing.variance_time
            standings[number] = dataclasses.replace(standing, gain=gain)
    return Comparison(standings=tuple(standings), exact=exact, gain_is_bound=is_bound)


def _entries(
    methods: Any, shared: Mapping[str, Any]
) -> list[tuple[str, str | Proposal, dict[str, Any]]]:
    """Each method's label and options, checked before any of them runs."""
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
    standings: list[Standing], exact: float | None, new_job: Callable[..., Job]
) -> tuple[float | None, bool]:
    """Crude simulation's variance × time, and whether that is only a lower bound."""
    trusted = [s.result for s in standings if s.result and s.variance_time]
    if not trusted:
        return None, False
    try:
        crude = next((s.result for s in standings if s.label == "crude"), None) or plan.answer(
            new_job(paths=_CRUDE_PATHS), "crude", {}
        )
        if (measured := _cost(crude)) or not crude.paths:
            return measured, False
        best = min(trusted, key=lambda result: result.standard_error / abs(result.value))
        job = new_job(paths=None, rel_error=0.1)
        chance = _chance_to_score(job, best.value if exact is None else exact)
    except UnsupportedError:
        return None, False
    if not chance or chance >= 1:
        return None, False
    cost = (1 - chance) / chance * crude.seconds.sample / crude.paths
    return cost, job.query.ask is not Ask.GAMMA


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
