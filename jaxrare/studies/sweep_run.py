"""Runs the points of a sweep, in the order that lets them share most, and keeps each as it ends."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxrare import files
from jaxrare.errors import UnsupportedError
from jaxrare.model.model import digest
from jaxrare.results.result import Interrupted, Result, Status
from jaxrare.run import routes, targets
from jaxrare.samplers.job import Job, Progress
from jaxrare.studies.journal import Journal, key_of
from jaxrare.studies.series import Series
from jaxrare.studies.sweep_result import Point, Sweep
from jaxrare.studies.transfer.lines import Line, lines
from jaxrare.studies.uncertainty.answers import at

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

Task: TypeAlias = tuple[dict[str, Any], Job, targets.Target | None]


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C during a sweep. `result` holds the points so far."""

    def __init__(self, result: Sweep) -> None:
        super().__init__()
        self.result = result


def journal_of(path: files.FilePath, series: Series, tasks: list[Task]) -> Journal:
    (_, job, target), method = tasks[0], series.method
    if not isinstance(method, str):
        import jax

        leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(method)]
        method = f"{type(method).__name__} {digest([], leaves)}"
    settings = {name: getattr(job, name) for name in ("rel_error", "confidence", "paths", "seed")}
    settings |= {"method": method, "options": {k: str(v) for k, v in series.options.items()}}
    settings["target"] = target and [target.limit, target.at_most]
    return Journal(path, settings, {key_of(job.model, job.query) for _, job, _ in tasks})


def run(
    series: Series,
    tasks: list[Task],
    questions: int,
    progress: Callable[[Progress], None] | None,
    journal: Journal | None,
    spent: float,
) -> tuple[Point, ...]:
    # Within one model the longest horizon goes first, since its paths serve the shorter ones.
    order = sorted(
        range(len(tasks)), key=lambda k: (k // questions, -(tasks[k][1].query.time or 0))
    )
    points: dict[int, Point] = {}
    refusals = []

    def report(now: Progress) -> None:
        if progress:
            phase = f"point {len(points) + 1} of {len(tasks)}, {now.phase}"
            progress(dataclasses.replace(now, phase=phase, done=len(points) / len(tasks)))

    keys = [key_of(job.model, job.query) if journal else "" for _, job, _ in tasks]
    for number, (values, job, _) in enumerate(tasks):
        if journal and (kept := journal.find(keys[number], job.max_seconds)):
            points[number] = Point(values, kept)

    def keep(number: int, result: Result, covered: bool = True) -> None:
        values, job, target = tasks[number]
        points[number] = Point(values, result := targets.with_verdict(job, result, target))
        if journal and covered:
            journal.add(keys[number], job.max_seconds, result)

    def alone(number: int) -> Result:
        nonlocal spent
        values, job, _ = tasks[number]
        if number not in points:
            job, spent = (
                dataclasses.replace(job, progress=report, began=time.monotonic() - spent),
                0.0,
            )
            try:
                with at(values):
                    keep(number, series.answer(job))
            except UnsupportedError as refusal:
                refusals.append(refusal)
                keep(number, _refused(job, series.method, refusal), covered=False)
            except Interrupted as interruption:
                points[number] = Point(values, targets.with_verdict(job, interruption.result, None))
                raise
        return points[number].result

    try:
        for line in lines([task[:2] for task in tasks]):
            Line({k: tasks[k][1] for k in line}, series, alone, keep, report).run(
                set(line) - points.keys()
            )
        for number in order:
            alone(number)
    except KeyboardInterrupt:
        raise SweepInterrupted(Sweep(tuple(points[k] for k in sorted(points)))) from None
    if len(refusals) == len(tasks):
        raise refusals[0]
    return tuple(points[k] for k in sorted(points))


def _refused(job: Job, method: str | Proposal, refusal: UnsupportedError) -> Result:
    name = method if isinstance(method, str) else type(method).__name__
    advice = f"No estimate can be made: {refusal.cause}. {refusal.hint}".strip()
    return routes.unanswered(job, name, Status.UNSETTLED, advice)
