"""One question, answered and explained on a self-contained HTML page."""

from __future__ import annotations

import base64
import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import math
import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.files import require_replaceable, require_writable, write_file
from jaxrare.formats.queries import down_condition
from jaxrare.model import measures
from jaxrare.model.measures import Measure, Property, TimedMeasure
from jaxrare.model.model import Model, digest
from jaxrare.model.text import to_text
from jaxrare.report import sections
from jaxrare.report.drawing import Blame
from jaxrare.report.names import Names, listed
from jaxrare.report.sections import Part
from jaxrare.results import display
from jaxrare.results.result import Result, strict_json
from jaxrare.results.verification import Check, overall
from jaxrare.run import targets
from jaxrare.run.run import Run
from jaxrare.samplers.job import Job, Progress, new_job
from jaxrare.structure import conditions
from jaxrare.studies import plots, sweeps, verification
from jaxrare.studies.causes.explanation import explain
from jaxrare.studies.sensitivities import analysis
from jaxrare.studies.series import Series
from jaxrare.studies.uncertainty import study
from jaxrare.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxrare.engine.proposal import Proposal
    from jaxrare.results.findings import Explanation

RECORD_FORMAT = 1
_CURVE = np.geomspace(0.01, 1, 13)  # of the horizon
_CURVE_SHARE = 0.25  # of the time allowed, for each point
_ROUGH = 0.02  # the relative error that is enough for a plot or a ranking
_FIGURE_WIDTH = 5.4  # inches, at which a figure's text can still be read on a phone
_MOST_VERDICTS = 3
_MOST_FACTS = 30  # in one line of the record; the JSON has all
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax")
_OVER_TIME: dict[type, type[TimedMeasure]] = {
    measures.Gamma: measures.Unreliability,
    measures.MTTF: measures.Unreliability,
    measures.Unavailability: measures.IntervalUnavailability,
    measures.Availability: measures.IntervalUnavailability,
}


def write_report(
    path: str | os.PathLike[str],
    model: Model,
    measure: Measure | Property,
    *,
    target: float | str | None = None,
    times: Iterable[float] | None = None,
    draws: int = study.DRAWS,
    method: str | Proposal = "auto",
    rel_error: float = 0.01,
    confidence: float = 0.95,
    max_seconds: float = 60.0,
    paths: int | None = None,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    record: Mapping[str, str] | None = None,
    progress: Callable[[Progress], None] | None = None,
    spent: float = 0.0,
) -> Result:
    """Write one HTML page with the answer, its causes, its sensitivities and how to repeat it.

    The page has no script, and asks for nothing outside itself. The arguments that are not listed
    here are those of `estimate`.

    Args:
        target: Gives the answer a verdict. The run does not stop early for it.
        times: For the curve. The default runs up to the measure's horizon, if it has one.
        draws: Of the model's uncertain values, if it has any.
        max_seconds: For each section; each point of the curve gets a quarter.
        record: More lines for the record, such as the revision of the model's file.
        spent: Seconds that have gone already, which count against the answer's limit.

    Returns:
        The answer, with its sensitivities if they could be found.
    """
    require_writable(path)
    budget = {"rel_error": rel_error, "confidence": confidence, "max_seconds": max_seconds}
    job = new_job(model, measure, paths=paths, seed=seed, progress=progress, **budget)
    require_replaceable(path, "report", model.files)
    read = _fingerprints(model.files)
    goal = None if target is None else targets.Target.read(target, job)
    demands = verification.read(model, None, seed=seed, progress=progress, **budget)
    study.scores_of(model.uncertain, draws, seed)
    inquiry = _Inquiry(job, measure, method, options or {}, _curve_of(job, measure, times))
    series = Series(method, inquiry.options)
    result = series.answer(inquiry.job("answer", began=job.began - spent))
    derived, explained, names = inquiry.sensitivities(), inquiry.causes(), Names(model)
    blame = Blame(names, explained, result.value)
    checks, spread = inquiry.decisions(names, demands, goal, draws)
    body = {
        "Requirements": sections.requirements(checks) if checks else [],
        "The system": inquiry.system(names, blame),
        "Why it fails": sections.causes(names, explained, result.value) if explained else [],
        "What to improve": sections.sensitivities(names, derived) if derived else [],
        "Uncertain values": spread,
        "Over time": inquiry.curve(target),
        "Tuning": _tuning(series.run),
        "Weights": _weights(result, series.run, explained),
    }
    result = dataclasses.replace(result, sensitivities=derived.sensitivities if derived else None)
    result = targets.with_verdict(job, result, goal)
    facts = (
        inquiry.record(result)
        | ({"draws": draws} if model.uncertain else {})
        | read
        | dict(record or {})
    )
    write_file(path, _render(model, result, checks, blame, body, facts | inquiry.gaps).encode())
    return result


def _fingerprints(paths: Sequence[str]) -> dict[str, str]:
    """A line of the record for each file. Its folder is shown only to tell two apart."""
    names, lines = [os.path.basename(path) for path in paths], {}
    for path, name in zip(paths, names, strict=True):
        key = f"SHA-256 of {name if names.count(name) == 1 else path}"
        lines[key] = "unknown: the file cannot be read again"
        if os.path.isfile(path):
            with contextlib.suppress(OSError), open(path, "rb") as file:
                lines[key] = hashlib.file_digest(file, "sha256").hexdigest()
    return lines


def _curve_of(
    job: Job, measure: Measure | Property, times: Iterable[float] | None
) -> list[TimedMeasure]:
    kind = type(measure) if isinstance(measure, TimedMeasure) else _OVER_TIME.get(type(measure))
    if times is not None:
        if kind is None or not isinstance(measure, Measure):
            raise InvalidInputError("times are given for a curve, and this question has none")
        return [kind(t, down=measure.down) for t in sweeps.listed("times", times)]
    if not (isinstance(measure, TimedMeasure) and (horizon := job.query.time)):
        return []
    rounded = [float(f"{t:.2g}") for t in _CURVE[:-1] * horizon]
    return [type(measure)(t, down=measure.down) for t in (*rounded, horizon)]


@dataclasses.dataclass
class _Inquiry:
    """The runs behind the sections.

    Attributes:
        gaps: Lines for the record, on the sections that were tried in vain.
    """

    asked: Job
    measure: Measure | Property
    method: str | Proposal
    options: Mapping[str, Any]
    over_time: list[TimedMeasure]
    gaps: dict[str, str] = dataclasses.field(default_factory=dict)

    def progress(self, section: str) -> Callable[[Progress], None]:
        return lambda now: self.asked.report(
            dataclasses.replace(now, phase=f"{section}, {now.phase}")
        )

    def job(self, section: str, **changes: Any) -> Job:
        fresh = {"progress": self.progress(section), "began": time.monotonic(), **changes}
        return self.asked.anew(**fresh)

    def rough(self, section: str, share: float = 1.0) -> dict[str, Any]:
        job = self.asked
        return {
            "rel_error": max(job.rel_error, _ROUGH),
            "confidence": job.confidence,
            "max_seconds": share * job.max_seconds,
            "seed": job.seed,
            "progress": self.progress(section),
        }

    def decisions(
        self,
        names: Names,
        demands: list[verification.Demand],
        goal: targets.Target | None,
        draws: int,
    ) -> tuple[list[Check], list[Part]]:
        """The verdicts on the requirements, and the section on uncertain values."""
        job, spread, studies = self.job("draws"), [], {}
        way, question = (self.method, self.options), verification.question_of(job)
        if job.model.uncertain:
            limits = [d.target for d in demands if verification.question_of(d.job) == question]
            own = studies[question] = study.Study(
                job, self.measure, job.model.uncertain, draws, *way
            )
            own.run([target.limit for target in (goal, *limits) if target])
            figures, centre = own.distribution(goal), targets.with_verdict(job, own.centre, goal)
            spread = sections.spread(names, figures, centre, own.results)
        return list(verification.checks(demands, draws, *way, studies=studies)), spread

    def system(self, names: Names, blame: Blame) -> list[Part]:
        model, query, measure = self.asked.model, self.asked.query, self.measure
        label, down = None, query.down
        if isinstance(measure, Measure):
            label = "down" if measure.down is None else measure.down
            down = down_condition(model, measure.down)
        elif query.stops_at_target:
            down = query.target
        elif (down := conditions.indicated(query.reward)) is None:
            label, down = "down", model.labels.get("down")
        if down is None or not down.stateful:
            return []
        return sections.system(names, blame, label if isinstance(label, str) else None, down)

    def curve(self, target: float | str | None) -> list[Part]:
        if not self.over_time:
            return []
        try:
            found = sweeps.sweep(
                self.asked.model,
                self.over_time,
                method=self.method,
                options=self.options,
                draws=0,
                target=target if isinstance(self.measure, TimedMeasure) else None,
                **self.rough("curve", _CURVE_SHARE),
            )
        except UnsupportedError as refusal:
            self.gaps["no curve"] = refusal.cause
            return []
        return sections.curve(found)

    def sensitivities(self) -> Result | None:
        if not self.asked.model.parameters:
            return None
        job = self.job("sensitivities", paths=None)
        try:
            result, found = analysis.answer(job, "auto", {}, rel_error=max(job.rel_error, _ROUGH))
        except UnsupportedError as refusal:
            self.gaps["no sensitivities"] = refusal.cause
            return None
        if all(math.isnan(each.derivative) for each in found.values()):
            self.gaps["no sensitivities"] = next(iter(found.values())).note
        return dataclasses.replace(result, sensitivities=found)

    def causes(self) -> Explanation | None:
        try:
            found = explain(self.asked.model, self.measure, **self.rough("causes"))
        except UnsupportedError as refusal:
            self.gaps["no causes"] = refusal.cause
            return None
        if not (found.modes or found.parts or found.importances):
            self.gaps["no causes"] = found.note
        return found

    def record(self, result: Result) -> dict[str, Any]:
        job, measure = self.asked, self.measure
        model, query = job.model, job.query
        if isinstance(measure, Property):
            question = {"property": measure.text}
        else:
            down = "down" if measure.down is None else measure.down
            question = {"down": down if isinstance(down, str) else to_text(down)}
        trees = [query.target, query.avoid, query.reward]
        versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
        return {
            "model": model.name,
            "structure_hash": model.structure_hash,
            "question_hash": digest(trees, query.ask.value, query.time, query.earliest),
            "constants": dict(model.constants),
            "parameters": dict(model.parameters),
            "measure": result.measure,
            "time": result.time,
            **question,
            "method": self.method if isinstance(self.method, str) else type(self.method).__name__,
            "options": {key: str(value) for key, value in self.options.items()},
            "rel_error": job.rel_error,
            "confidence": job.confidence,
            "max_seconds": job.max_seconds,
            "paths": job.paths,
            "seed": int(job.seed),
            "versions": {
                "jaxrare": __version__,
                "python": platform.python_version(),
                **versions,
            },
            "platform": f"{platform.system()} {platform.machine()}",
        }


def _tuning(run: Run | None) -> list[Part]:
    return sections.tuning(run.estimator.history) if run and run.estimator else []


def _weights(result: Result, run: Run | None, explained: Explanation | None) -> list[Part]:
    if run is None or run.tally is None:
        return []
    alike = explained and explained.result.method == result.method
    singles = sections.weights(explained.weights) if explained and alike else []
    return [*sections.sample(result, run.estimator, run.tally), *singles]


def _picture(figure: Figure) -> str:
    """As an image, a figure can neither run a script nor share an id with another."""
    figure.set_figwidth(_FIGURE_WIDTH)
    return f"data:image/svg+xml;base64,{base64.b64encode(plots.rendered(figure, 'svg')).decode()}"


def _fact(value: Any) -> str:
    if isinstance(value, Mapping):
        return listed((f"{name}={_fact(item)}" for name, item in value.items()), _MOST_FACTS)
    return str(value).lower() if isinstance(value, bool) else str(value)


def _render(
    model: Model,
    result: Result,
    checks: list[Check],
    blame: Blame,
    body: dict[str, list[Part]],
    facts: dict[str, Any],
) -> str:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"picture": _picture, "plain": display.plain}
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    document = {"format": RECORD_FORMAT, **facts, "result": result.to_dict()}
    shown = {name: _fact(value) for name, value in facts.items() if value not in (None, {})}
    shown = {"answered by": display.card(result)[-1][1], **shown}
    verdicts = (
        [(result.target.verdict, f"a target of {display.requirement(result.target)}")]
        if result.target
        else []
    )
    if len(checks) > _MOST_VERDICTS:
        met = sum(check.verdict == "met" for check in checks)
        verdicts.append(
            (
                overall(c.verdict for c in checks),
                f"the requirements, of which {met} of {len(checks)} are met",
            )
        )
    else:
        verdicts += [(check.verdict, check.title) for check in checks]
    return template.render(
        model=model.name,
        constants=display.assignments(model.constants),
        result=result,
        question=sections.question(result),
        words=sections.in_words(result),
        main_causes=sections.main_causes(blame),
        value=display.value(result),
        meaning=f"{sections.meaning(result)} Its status is {result.status}.",
        verdicts=[
            (outcome, f"{outcome.replace('_', ' ').capitalize()}: {text}")
            for outcome, text in verdicts
        ],
        card=[
            row
            for row in display.card(result)[1:]
            if row[0] not in ("that is", "target", "method", "status")
        ],
        notes=display.advice(result),
        assumed=display.assumed([result]),
        body={heading: parts for heading, parts in body.items() if parts},
        record=[(n if " " in n else n.replace("_", " "), text) for n, text in shown.items()],
        json=json.dumps(strict_json(document), indent=1, allow_nan=False, default=float),
    )
