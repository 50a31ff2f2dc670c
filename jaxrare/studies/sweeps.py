"""Many answers at once: curves over time, and sweeps over given or uncertain parameters."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxrare import files
from jaxrare.errors import InvalidInputError, TooLargeError
from jaxrare.formats import units
from jaxrare.formats.constants import constant_value
from jaxrare.model.expr import Expr
from jaxrare.model.measures import MEASURES, Measure, Property, TimedMeasure
from jaxrare.model.model import Model
from jaxrare.results.complement import turned
from jaxrare.results.distribution import Distribution
from jaxrare.results.result import Result
from jaxrare.run import targets
from jaxrare.samplers.job import Job, Progress, new_job
from jaxrare.stats.uncertain import Derived
from jaxrare.structure import safety
from jaxrare.studies import sweep_run
from jaxrare.studies.series import Series
from jaxrare.studies.sweep_result import Point, Sweep
from jaxrare.studies.sweep_run import SweepInterrupted, Task
from jaxrare.studies.uncertainty import study
from jaxrare.studies.uncertainty.answers import at as _at
from jaxrare.studies.uncertainty.study import Study
from jaxrare.studies.variants import Variants, power_laws

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

Question: TypeAlias = Measure | Property


MOST_POINTS = 100_000
_DRAWS = 100
_QUICK_CHECK = 0.03  # seconds


def curve(
    model: Model,
    measure: type[TimedMeasure],
    times: Iterable[float | str],
    *,
    down: str | Expr | None = None,
    **settings: Any,
) -> Sweep:
    """A measure at many horizons. Those within a factor of about two share their paths.

    Args:
        measure: The class itself, such as `Unreliability`.
        settings: As for `sweep`.

    Example:
        >>> import jaxrare as rare
        >>> model = rare.load("two_state", constants={"lam": 1e-6, "mu": 2})
        >>> found = rare.curve(model, rare.Unreliability, [1, 10])
        >>> [f"{result.value:.3g}" for result in found.results]
        ['1e-06', '1e-05']
    """
    if not (isinstance(measure, type) and issubclass(measure, TimedMeasure)):
        timed = [kind.__name__ for kind in MEASURES.values() if issubclass(kind, TimedMeasure)]
        raise InvalidInputError(
            "a curve needs the class of a measure with a horizon",
            hint=f"Pass one of {', '.join(timed)}, with no brackets after it.",
        )
    return sweep(model, [measure(t, down=down) for t in listed("times", times)], **settings)


def sweep(
    model: Model | Callable[[dict[str, Any]], Model],
    measure: Question | Sequence[Question],
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    uncertain: Mapping[str, Any] | None = None,
    draws: int | None = None,
    target: float | str | None = None,
    method: str | Proposal = "auto",
    rel_error: float = 0.01,
    confidence: float = 0.95,
    max_seconds: float = 60.0,
    paths: int | None = None,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: files.FilePath | None = None,
    spent: float = 0.0,
) -> Sweep:
    """Estimate at many parameter values, reusing the compiled program and the trained proposal.

    Each point is stopped and audited as `estimate` would do it, from the same seed. The arguments
    that are not listed here are those of `estimate`, and apply to each point.

    Args:
        model: A model whose constants are varied, or a function from a dictionary of the varied
            values to a model.
        measure: One question, or several to ask at every point.
        vary: The values of each name. Every combination is a point; the last name changes fastest.
            Text such as "4 hours" becomes a number in the model's unit of time.
        uncertain: In place of `vary`, independent distributions by name, such as
            `Lognormal(mean=1e-4, cv=0.5)` or a frozen one of SciPy's. The points are then random
            draws, each only as precise as the sweep's `distribution` needs. The model's own
            uncertain values are drawn too. Beside `vary` or several questions, they give each
            point a `distribution` of its own, and its `result` is at their means.
        draws: How many; 100 with `uncertain`, and otherwise 1,000, which then share
            `max_seconds`. With 0, the model's uncertain values stay at their means.
        target: Gives each point a verdict. No point stops early for it.
        checkpoint: A file that keeps each finished point, and from which the sweep resumes.
        spent: Seconds that have gone already, which count against the first point's limit.

    Raises:
        InvalidInputError: An argument is wrong, or the model is at some point.
        UnsupportedError: The method covers no point. A single such point is `unsettled` instead.
        KeyboardInterrupt: On Ctrl-C; its `result` holds the points so far.

    Example:
        >>> import jaxrare as rare
        >>> model = rare.load("two_state", constants={"lam": 1e-6, "mu": 2})
        >>> found = rare.sweep(model, rare.MTTF(), {"lam": [1e-6, 1e-3]})
        >>> [round(result.value) for result in found.results]
        [1000000, 1000]
    """
    several = isinstance(measure, Iterable) and not isinstance(measure, str)
    questions: list[Any] = listed("measures", measure) if several else [measure]
    budget = {"rel_error": rel_error, "confidence": confidence, "max_seconds": max_seconds}
    alone, laws, stated = not vary and len(questions) == 1, {}, {}
    shown: dict[str, units.Unit] = {}
    at_means = type(draws) is int and draws == 0 and uncertain is None
    if not alone and uncertain is not None:
        raise InvalidInputError(
            "uncertain parameters take one question, and nothing else can be varied beside them"
        )
    if alone and not at_means:
        given = {} if uncertain is None else drawn(uncertain, 2, seed)[0]
        stated = _stated(model, given)
        laws = stated | dict(uncertain or {})
    if laws:
        draws = (_DRAWS if uncertain else study.DRAWS) if draws is None else draws
        grid = drawn(laws, draws, seed)
        plain = checkpoint is None and paths is None
        if plain and (found := _as_parameters(model, uncertain or {}, grid)):
            job = new_job(found[0], questions[0], seed=seed, progress=progress, **budget)
            job.began -= spent
            job = job.anew(max_seconds=max_seconds * (draws + 1 if uncertain else 1))
            goal = None if target is None else targets.Target.read(target, job)
            way = method, options or {}
            made = Study(job, questions[0], stated | found[1], draws, *way, each=max_seconds)
            return _studied(made, grid, goal)
    else:
        grid, model, shown = _grid(model, {} if vary is None else vary, len(questions))

    tasks: list[Task] = []
    for values in grid:  # every fault that can be found quickly is found before any point is run
        with _at(values):
            own = _model_at(model, {name: v for name, v in values.items() if name not in stated})
            own = own.with_parameters({name: values[name] for name in stated}) if stated else own
        for question in questions:
            job = new_job(own, question, paths=paths, seed=seed, **budget)
            tasks.append(
                (values, job, None if target is None else targets.Target.read(target, job))
            )
    _check_early(tasks[:: len(questions)])
    targets.require_one_measure(target, (job.query for _, job, _ in tasks))
    if not (laws or at_means):
        if draws is not None and not any(job.model.uncertain for _, job, _ in tasks):
            raise InvalidInputError("draws apply only to uncertain parameters")
        draws = study.DRAWS if draws is None else draws
        study.scores_of(tasks[0][1].model.uncertain, draws, seed)
    series = Series(method, options or {}, share_paths=len(questions) > 1)
    with contextlib.nullcontext() if checkpoint is None else files.held(checkpoint):
        journal = None
        if checkpoint is not None:
            files.require_replaceable(
                checkpoint, None, {f for t in tasks for f in t[1].model.files}
            )
            journal = sweep_run.journal_of(checkpoint, series, tasks)
        points = sweep_run.run(series, tasks, len(questions), progress, journal, spent)
    if laws:
        return Sweep(
            points, _distribution(points, study.scores_of(laws, len(grid), seed), tasks[0])
        )
    if draws:
        points = _with_draws(points, tasks, questions, draws, series, progress).points
    return Sweep(points, units=shown)


def _check_early(tasks: Sequence[Task]) -> None:
    """Each structure and each corner of the grid; and the other points too, if that is quick.

    Every point that is run has its own check later.
    """
    every = [values for values, *_ in tasks]
    ends = {n: (min(v[n] for v in every), max(v[n] for v in every)) for n in every[0]}
    seen, slow = set[str](), False
    for values, job, _ in tasks:
        is_corner = all(value in ends[name] for name, value in values.items())
        if is_corner or not slow or job.model.structure_hash not in seen:
            began = time.monotonic()
            with _at(values):
                safety.check_model(job.model)
            slow = bool(seen) and time.monotonic() - began > _QUICK_CHECK
            seen.add(job.model.structure_hash)


def _stated(model: Any, values: dict[str, Any]) -> dict[str, Any]:
    """The laws that the model itself gives, once some values are set."""
    with _at(values):
        return dict(_model_at(model, values).uncertain)


def listed(what: str, given: Any) -> list[Any]:
    items = None
    if not isinstance(given, str | bytes | Mapping):
        with contextlib.suppress(TypeError):
            items = list(itertools.islice(given, MOST_POINTS + 1))
    if not items:
        raise InvalidInputError(f"the {what} must be a list with something in it, not {given!r}")
    return [item.item() if getattr(item, "shape", None) == () else item for item in items]


def _by_name(argument: str, given: Any) -> Mapping[str, Any]:
    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InvalidInputError(f"{argument} must be a dictionary by the parameters' names")
    return given


def _require_few(points: int) -> None:
    if points > MOST_POINTS:
        raise TooLargeError(f"a sweep has at most {MOST_POINTS:,} points, and this one has more")


def _grid(
    model: Any, vary: Mapping[str, Iterable[Any]], questions: int
) -> tuple[list[dict[str, Any]], Any, dict[str, units.Unit]]:
    """The points; the model, or a function that makes it where a constant shapes it; the units."""
    shown: dict[str, units.Unit] = {}
    written: dict[tuple[str, Any], str] = {}

    def read(name: str, value: Any) -> Any:
        is_text = isinstance(value, str) and isinstance(model, Model)
        found = units.amount(value, model.hours_per_unit) if is_text else None
        if found is None or found.power is None:
            return constant_value(name, value)
        written[name, found.number] = value  # the model's reader checks the dimension
        if unit := units.unit_of(value, model.hours_per_unit):
            shown.setdefault(name, unit)
        return found.number

    axes = {
        name: [read(name, value) for value in listed(f"values of '{name}'", values)]
        for name, values in _by_name("vary", vary).items()
    }
    _require_few(questions * math.prod(map(len, axes.values())))
    grid = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    if (
        isinstance(model, Model)
        and model.remake
        and (written or axes.keys() - model.parameters.keys())
    ):
        make = Variants(model)
        return (
            grid,
            lambda values: make({n: written.get((n, v), v) for n, v in values.items()}),
            shown,
        )
    return grid, model, shown


def drawn(laws: Mapping[str, Any], draws: int, seed: int) -> list[dict[str, Any]]:
    if not _by_name("uncertain", laws):
        raise InvalidInputError("no uncertain parameter is given")
    columns = study.columns_at(laws, study.scores_of(laws, draws, seed))
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(laws, row, strict=True)) for row in rows]


def _as_parameters(
    model: Any, laws: Mapping[str, Any], grid: list[dict[str, Any]]
) -> tuple[Model, dict[str, Any]] | None:
    """The model at the mean draw, and laws of its real parameters, if that is all that moves."""
    middle = {name: float(np.mean([values[name] for values in grid])) for name in laws}
    with _at(middle):
        centre = _model_at(model, middle)
    if not callable(model):
        return centre, dict(laws)
    found: dict[str, Any] = {}
    for name, law in laws.items():
        column = [values[name] for values in grid]

        def make(value: float, name: str = name) -> Model:
            with _at(values := middle | {name: value}):
                return _model_at(model, values)

        powers = power_laws(make, [min(column), max(column), middle[name]])
        if powers is None or powers.keys() & found.keys():
            return None
        found |= {key: Derived(name, law, *power) for key, power in powers.items()}
    return centre, found


def _model_at(model: Any, values: dict[str, Any]) -> Model:
    own = model(dict(values)) if callable(model) else model
    if not isinstance(own, Model):
        raise InvalidInputError(
            f"expected a model, not {type(own).__name__}", hint="Read a file with `load`."
        )
    if callable(model) or not values:
        return own
    for name in values.keys() - own.parameters.keys():
        if name in own.constants or name in own.formulas:
            raise InvalidInputError(
                f"'{name}' shapes {own.name}, so the model must be made anew for each value",
                hint="Pass a function, such as lambda values: load(path, constants=values).",
            )
    return own.with_parameters(values)


def _distribution(points: Sequence[Point], scores: Any, task: Task) -> Distribution:
    """The points share a seed, so their own errors are not taken to cancel."""
    _, job, target = task
    results = [point.result.complement or point.result for point in points]
    values = np.array([result.value for result in results])
    mean = study.mean_of(values, list(map(study.span_of, results)), job)
    found = study.summed_up(results, scores, mean, target, job)
    return found.turned() if job.query.success else found


def _with_draws(
    points: Sequence[Point],
    tasks: list[Task],
    questions: list[Question],
    draws: int,
    series: Series,
    progress: Callable[[Progress], None] | None,
) -> Sweep:
    """Every point gets the same draws, so that the figures move smoothly from one to the next."""
    found, way = list(points), (series.method, series.options)
    try:
        for k, (values, job, target) in enumerate(tasks):
            if job.model.uncertain and not math.isnan(found[k].result.value):
                own = job.anew(began=time.monotonic(), progress=progress, paths=None)
                with _at(values):
                    made = Study(
                        own, questions[k % len(questions)], job.model.uncertain, draws, *way
                    )
                    figures = made.run([target.limit] if target else []).distribution(target)
                figures = figures.turned() if job.query.success else figures
                found[k] = dataclasses.replace(found[k], distribution=figures)
    except KeyboardInterrupt:
        raise SweepInterrupted(Sweep(tuple(found))) from None
    return Sweep(tuple(found))


def _studied(found: Study, grid: list[dict[str, Any]], target: targets.Target | None) -> Sweep:
    def points() -> tuple[Point, ...]:
        pairs = zip(grid, found.results, strict=False)
        return tuple(Point(v, _judged(found.job, r, target)) for v, r in pairs if r)

    try:
        figures = found.run([target.limit] if target else []).distribution(target)
    except KeyboardInterrupt:
        raise SweepInterrupted(Sweep(points())) from None
    if not points():
        return Sweep((Point({}, targets.with_verdict(found.job, found.centre, target)),))
    return Sweep(points(), figures.turned() if found.job.query.success else figures)


def _judged(job: Job, result: Result, target: targets.Target | None) -> Result:
    """A draw's verdict goes by its interval, as the chance of meeting the target does."""
    if target:
        ends = result.interval if result.status.is_promise else None
        check = target.checked(target.verdict(*ends) if ends else "undecided", ends, "")
        result = dataclasses.replace(result, target=check)
    return turned(result, job.query.success)
