"""Compares two designs on one question."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model.measures import Ask, Measure, Property
from jaxrare.model.model import Model
from jaxrare.results.complement import turned
from jaxrare.results.difference import Difference, Move
from jaxrare.results.distribution import Statistic
from jaxrare.results.findings import Share
from jaxrare.results.result import Result, Status
from jaxrare.run import plan
from jaxrare.samplers.job import Job, Progress, new_job
from jaxrare.studies.causes import analysis, removal
from jaxrare.studies.uncertainty import study
from jaxrare.studies.uncertainty.study import DRAWS, Study, span_of

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

_NEW = 2**17 + 2  # a use of seeds that no tuning has
_ROUGH = 0.02  # the relative error that is enough for a ranking
_SLIGHT = 0.005  # of the old measure: a smaller change of a cause is not worth a line


def diff(
    old: Model,
    new: Model,
    measure: Measure | Property,
    *,
    causes: bool = True,
    draws: int = DRAWS,
    method: str | Proposal = "auto",
    rel_error: float = 0.01,
    confidence: float = 0.95,
    max_seconds: float = 60.0,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Difference:
    """The ratio of two designs, and why. The other arguments are those of `estimate`.

    Args:
        causes: Also find the components whose part in the measure changed.
        draws: Of the uncertain values. One that has the same name in both is drawn alike.
        max_seconds: For each design's answer with its draws, and again for its causes.

    Example:
        >>> import jaxrare as rare
        >>> old = rare.load("two_state", constants={"lam": 1e-6, "mu": 2})
        >>> new = old.with_parameters({"lam": 5e-7})
        >>> round(rare.diff(old, new, rare.MTTF(), causes=False).ratio.value, 9)
        2.0
    """
    budget = {"rel_error": rel_error, "confidence": confidence, "max_seconds": max_seconds}
    jobs = [new_job(each, measure, seed=seed, progress=progress, **budget) for each in (old, new)]
    jobs[1].seed = int(jobs[0].tuning_seed(_NEW).generate_state(1)[0])  # for independent errors
    if len({old.hours_per_unit, new.hours_per_unit} - {None}) > 1:
        hint = "Give both files the same time_unit."
        raise InvalidInputError("the two models count time in different units", hint=hint)

    def fresh(job: Job, **changes: Any) -> Job:
        return job.anew(began=time.monotonic(), **changes)

    over_draws: dict[str, Any] = {}
    notes: list[str] = []
    if old.uncertain or new.uncertain:
        studies = [
            Study(
                fresh(job), measure, job.model.uncertain, draws, method, options or {}, seed=seed
            ).run(with_mean=False)
            for job in jobs
        ]
        results, over_draws = (
            [each.centre for each in studies],
            _over_draws(studies[0], studies[1], measure),
        )
        notes += dict.fromkeys(note for each in studies for note in each.notes)
    else:
        results = [plan.answer(fresh(job), method, options) for job in jobs]
    found, moved = ratio(*results), ()
    if causes and found.interval and 0 < found.value < math.inf:
        rough = [job.anew(rel_error=max(rel_error, _ROUGH)) for job in jobs]
        try:
            shares = _solved_shares(map(fresh, rough), measure, results)
            shares = shares or _drawn_shares(map(fresh, rough), notes)
        except UnsupportedError as refusal:
            notes.append(f"The causes are not compared: {refusal.cause}.")
        else:
            moved = _moved(shares, found, jobs[0].query.ask is Ask.TOTAL) if shares else ()
    was, now = (turned(result, jobs[0].query.success) for result in results)
    return Difference(old=was, new=now, ratio=found, moved=moved, notes=tuple(notes), **over_draws)


def ratio(old: Result | None, new: Result | None) -> Statistic:
    """By Fieller's interval where both were simulated, and otherwise by their bounds."""
    if not (old and new):
        return Statistic(math.nan, None)
    with np.errstate(all="ignore"):
        value = float(np.divide(new.value, old.value))
        if not (old.status.is_promise and new.status.is_promise) or math.isnan(value):
            return Statistic(value, None)
        low, high = np.divide(span_of(new), span_of(old)[::-1]).tolist()
    if old.status is new.status is Status.CONVERGED and 0 < low <= high < math.inf:
        below, above = (max(abs(end / r.value - 1) for end in span_of(r)) for r in (old, new))
        if max(below, above) < 1:
            reach = math.sqrt(below**2 + above**2 - (below * above) ** 2)
            low, high = (value * (1 + side) / (1 - below**2) for side in (-reach, reach))
    return Statistic(value, (low, high) if low <= high else None)


def _over_draws(old: Study, new: Study, measure: Measure | Property) -> dict[str, Any]:
    def ratios() -> list[Statistic]:
        return [ratio(*pair) for pair in zip(old.results, new.results, strict=False)]

    def spans() -> list[tuple[float, float]]:
        return [each.interval or (0.0, math.inf) for each in ratios()]

    job = old.job
    for rel_error in (4 * job.rel_error, job.rel_error):
        near = [k for k, (low, high) in enumerate(spans()) if low <= 1 <= high]
        old.refine(near, rel_error)
        new.refine(near, rel_error)
    found, values = spans(), np.array([each.value for each in ratios()])
    # Bounds that are this close are a tie, which is no better.
    found = [
        (1.0, 1.0) if 1 - 1e-9 < low <= high < 1 + 1e-9 else (low, high) for low, high in found
    ]
    rises = job.query.ask is Ask.TOTAL
    surely = sum(low > 1 if rises else high < 1 for low, high in found)
    possibly = sum(high > 1 if rises else low < 1 for low, high in found)
    better = study.chance_of(surely, possibly, len(found), job.confidence)
    return {
        "better": better if isinstance(measure, Measure) else None,  # a property has no better side
        "ratios": study.quantiles_of(values, found, job.confidence),
        "draws": len(found),
    }


def _solved_shares(
    jobs: Iterable[Job], measure: Measure | Property, results: Sequence[Result]
) -> list[Sequence[Share]]:
    """Of every part of both designs, if the solver can give them all."""
    found: list[Sequence[Share]] = []
    for job, result in zip(jobs, results, strict=True):
        parts = removal.parts_of(job.model)
        if result.method != "solve" or job.query.per or not 0 < len(parts) <= removal.MOST_PARTS:
            return []
        found.append(removal.shares(job, measure, result, parts))
        if len(found[-1]) < len(parts):
            return []
    return found


def _drawn_shares(jobs: Iterable[Job], notes: list[str]) -> list[Sequence[Share]]:
    """Of the components of both designs; or else nothing, and a note."""
    found: list[Sequence[Share]] = []
    for job in jobs:
        explained = analysis.answer(job, "auto", {})
        if not (explained.components and explained.result.status.is_promise):
            notes.append(
                f"The causes are not compared. {explained.note or explained.result.advice}"
            )
            return []
        found.append(explained.components)
    return found


def _moved(both: Sequence[Sequence[Share]], found: Statistic, inverse: bool) -> Any:
    assert found.interval is not None
    scale = 1 / found.value if inverse else found.value
    loose = (found.interval[1] - found.interval[0]) / 2 / found.value
    before, after = ({share.name: share for share in each} for each in both)
    moves = []
    for name in {**before, **after}:
        shares = before.get(name), after.get(name)
        was, now = (share.share if share else 0.0 for share in shares)
        errors = [(s.interval[1] - s.interval[0]) / 2 if s else 0.0 for s in shares]
        change, reach = (
            scale * now - was,
            math.hypot(errors[0], scale * errors[1], scale * now * loose),
        )
        if abs(change) > max(reach, _SLIGHT):
            moves.append(Move(name, was, scale * now, (change - reach, change + reach)))
    return tuple(sorted(moves, key=lambda move: -abs(move.new - move.old)))
