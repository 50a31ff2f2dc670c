"""One question, answered and explained on a self-contained HTML page."""

from __future__ import annotations

import base64
import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare import api
from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.files import require_replaceable, require_writable, write_file
from jaxrare.model import measures
from jaxrare.model.measures import Measure, Property, TimedMeasure
from jaxrare.model.model import Model, digest
from jaxrare.model.text import to_text
from jaxrare.report import sections
from jaxrare.report.sections import Part, why_not
from jaxrare.results import display
from jaxrare.results.result import Result, strict_json
from jaxrare.run import targets
from jaxrare.run.run import Run
from jaxrare.samplers.job import Job, Progress, new_job
from jaxrare.studies import plots, sweeps, verification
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
    derived, slopes = inquiry.sensitivities()
    explained, causes = inquiry.causes()
    body = {
        **inquiry.decisions(demands, goal, draws),
        "Over time": inquiry.curve(result, target),
        "Why it fails": causes,
        "What to improve": slopes,
        "Tuning": _tuning(result, series.run, method),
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
    write_file(path, _render(model, result, body, facts).encode())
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
    """The runs behind the sections. A refusal becomes its section's text."""

    asked: Job
    measure: Measure | Property
    method: str | Proposal
    options: Mapping[str, Any]
    over_time: list[TimedMeasure]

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
        self, demands: list[verification.Demand], goal: targets.Target | None, draws: int
    ) -> dict[str, list[Part]]:
        """The sections on requirements and on uncertain values, for a model that has them."""
        job, found, studies = self.job("draws"), {}, {}
        way, question = (self.method, self.options), verification.question_of(job)
        if job.model.uncertain:
            limits = [d.target for d in demands if verification.question_of(d.job) == question]
            own = studies[question] = study.Study(
                job, self.measure, job.model.uncertain, draws, *way
            )
            own.run([target.limit for target in (goal, *limits) if target])
            figures, centre = own.distribution(goal), targets.with_verdict(job, own.centre, goal)
            found["Uncertain values"] = sections.spread(figures, centre, own.results)
        if checks := list(verification.checks(demands, draws, *way, studies=studies)):
            found = {"Requirements": sections.requirements(checks), **found}
        return found

    def curve(self, result: Result, target: float | str | None) -> list[Part]:
        if not self.over_time:
            hint = " Give times for one." * (type(self.measure) in _OVER_TIME)
            what = "a property" if isinstance(self.measure, Property) else result.measure
            if isinstance(self.measure, TimedMeasure):
                what += " at time 0"
            return why_not(f"No curve over time is drawn for {what}.{hint}")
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
            return _refused(refusal)
        return sections.curve(found)

    def sensitivities(self) -> tuple[Result | None, list[Part]]:
        if not self.asked.model.parameters:
            return None, why_not("The model has no real parameter to take a derivative in.")
        try:
            result = api.with_sensitivities(self.job("sensitivities", paths=None), "auto", {})
        except UnsupportedError as refusal:
            return None, _refused(refusal)
        return result, sections.sensitivities(result)

    def causes(self) -> tuple[Explanation | None, list[Part]]:
        from jaxrare.studies.causes.explanation import explain

        try:
            found = explain(self.asked.model, self.measure, **self.rough("causes"))
        except UnsupportedError as refusal:
            return None, _refused(refusal)
        return found, sections.causes(found)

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


def _refused(refusal: UnsupportedError) -> list[Part]:
    return why_not(f"This does not apply here: {refusal.cause}. {refusal.hint}".strip())


def _tuning(result: Result, run: Run | None, method: str | Proposal) -> list[Part]:
    if result.method in ("solve", "proof"):
        return why_not("Nothing was tuned, because nothing was simulated.")
    if not isinstance(method, str):
        return why_not("The proposal was given, and used as it was.")
    if run is None or run.estimator is None:
        return why_not("Tuning did not come to an end.")
    if run.estimator.history:
        return sections.tuning(run.estimator.history)
    if result.method == "learned":
        return why_not("Failures are common enough here that paths were not steered.")
    return why_not(f"The method {result.method} has no gradient steps to show.")


def _weights(result: Result, run: Run | None, explained: Explanation | None) -> list[Part]:
    if result.method in ("solve", "proof"):
        return why_not("The answer has no weights, because no path was drawn for it.")
    if run is None or run.tally is None:
        return why_not("No path scored, so there are no weights to show.")
    alike = explained and explained.result.method == result.method
    singles = sections.weights(explained.weights) if explained and alike else []
    return [*sections.sample(result, run.estimator, run.tally), *singles]


def _picture(figure: Figure) -> str:
    """As an image, a figure can neither run a script nor share an id with another."""
    return f"data:image/svg+xml;base64,{base64.b64encode(plots.rendered(figure, 'svg')).decode()}"


def _fact(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name}={_fact(item)}" for name, item in value.items())
    return str(value).lower() if isinstance(value, bool) else str(value)


def _render(
    model: Model, result: Result, body: dict[str, list[Part]], facts: dict[str, Any]
) -> str:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"picture": _picture, "plain": display.plain}
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    document = {"format": RECORD_FORMAT, **facts, "result": result.to_dict()}
    shown = {name: _fact(value) for name, value in facts.items() if value not in (None, {})}
    return template.render(
        model=model.name,
        constants=display.assignments(model.constants),
        result=result,
        question=display.title(result.measure, result.time),
        value=display.value(result),
        meaning=sections.meaning(result),
        verdict=result.target and display.verdict(result.target),
        card=display.card(result)[1:],
        notes=[*display.advice(result), *display.assumed([result])],
        body=body,
        record=[(n if " " in n else n.replace("_", " "), text) for n, text in shown.items()],
        json=json.dumps(strict_json(document), indent=1, allow_nan=False, default=float),
    )
