"""The parts of the report. Each says why, where it has nothing to show."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrare.report import plots
from jaxrare.results import display, distribution
from jaxrare.results.result import Result, Status
from jaxrare.stats.tally import Tally, summarise
from jaxrare.studies import plots as study_plots
from jaxrare.studies import sweep_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxrare.results.distribution import Distribution
    from jaxrare.results.findings import Explanation, Share
    from jaxrare.results.verification import Check
    from jaxrare.samplers.estimator import Estimator
    from jaxrare.tuning.gradient import Step

_MOST_ROWS = 25
_RUNNING_POINTS = 160


@dataclasses.dataclass(frozen=True)
class Part:
    """A caption, and under it a figure, a table and notes, each of which may be missing."""

    caption: str
    figure: Figure | None = None
    rows: display.Rows = dataclasses.field(default_factory=list)
    notes: Sequence[str] = ()


def why_not(reason: str) -> list[Part]:
    return [Part("", notes=[reason])]


def _cut(rows: display.Rows) -> tuple[display.Rows, list[str]]:
    more = len(rows) - 1 - _MOST_ROWS
    return rows[: _MOST_ROWS + 1], [f"{more} smaller ones are left out."] * (more > 0)


def curve(found: sweep_result.Sweep) -> list[Part]:
    caption = "Each point has its own interval and status. Time is in the model's unit."
    notes = [
        note for note in sweep_result.notes(found) if note not in display.assumed(found.results)
    ]
    times = ["time", *(display.number(result.time, 10) for result in found.results)]
    rows: display.Rows = [
        (t, *row[1:]) for t, row in zip(times, sweep_result.table(found), strict=True)
    ]
    return [Part(caption, found.plot(), rows, notes)]


def requirements(checks: Sequence[Check]) -> list[Part]:
    rows: display.Rows = [("requirement", "verdict", "value", "chance that it holds")]
    for check in checks:
        value, chance, found = display.value(check.result), "-", check.distribution
        if found and found.meets_target:
            mean = (found.complement or found).mean.value
            value = f"mean {display.near_one(mean) if found.complement else display.number(mean)}"
            chance = f"{found.meets_target.value:.3g} {display.span(found.meets_target.interval)}"
        rows.append((check.title, check.verdict.replace("_", " "), value, chance))
    shown = [row if any(check.distribution for check in checks) else row[:-1] for row in rows]
    return [Part("", rows=shown, notes=display.grouped((c.title, c.advice) for c in checks))]


def spread(found: Distribution, centre: Result, results: Sequence[Result | None]) -> list[Part]:
    """`found` and `results` are of the complement, where `centre` is a success."""
    target = (centre.complement or centre).target
    drawn = [dataclasses.replace(result, target=target) for result in results if result]
    figure = study_plots.distribution(drawn, found.quantiles) if drawn else None
    caption = "The answer over draws of the values that are known only roughly."
    parts = [
        Part(
            caption,
            figure,
            distribution.figures(found, centre),
            [found.advice] * bool(found.advice),
        )
    ]
    caption = "Better data on the first of these would narrow the answer most."
    return parts + [Part(caption, rows=rows) for rows in [distribution.drivers(found)] if rows]


def causes(found: Explanation) -> list[Part]:
    rankings = (
        ("Failure modes: the parts of the failure condition that bring the system down.", "mode"),
        ("The likeliest orders of events, less the events undone on the way.", "sequence"),
        ("For each component, the share of the modes that it is part of.", "component"),
        ("Rare regimes: the share of the failures that came after each held.", "regime"),
    )
    shares = (found.modes, found.sequences, found.components, found.regimes)
    parts = [
        _ranking(caption, kind, ranking)
        for (caption, kind), ranking in zip(rankings, shares, strict=True)
        if ranking
    ]
    if found.importances:
        rows: display.Rows = [("part", "Fussell-Vesely", "Birnbaum", "failed")]
        rows += [
            (one.name, *(f"{x:.4g}" for x in (one.fussell_vesely, one.birnbaum, one.chance)))
            for one in found.importances
        ]
        parts.append(Part("The importance of each independent part.", None, *_cut(rows)))
    if found.cut_sets:
        rows = [("cut set", "chance")]
        rows += [(" & ".join(cut.failures), f"{cut.chance:.4g}") for cut in found.cut_sets]
        parts.append(Part("The likeliest minimal cut sets.", None, *_cut(rows)))
    doubt = f"These shares are no promise ({found.result.status}). {found.result.advice}"
    notes = [text for text in (doubt * (not found.result.status.is_promise), found.note) if text]
    return [Part("", notes=notes or ["No failure was seen."] * (not parts)), *parts]


def _ranking(caption: str, kind: str, ranking: Sequence[Share]) -> Part:
    def percent(share: float) -> str:
        return f"{100 * share:.3g}%"

    rows: display.Rows = [(kind, "share", "interval")]
    rows += [
        (_brief(item), percent(item.share), f"[{', '.join(map(percent, item.interval))}]")
        for item in ranking
    ]
    return Part(caption, plots.shares(ranking) if kind == "mode" else None, *_cut(rows))


def _brief(item: Share) -> str:
    """A sequence with each run of one event written once."""
    runs = [(event, len(list(run))) for event, run in itertools.groupby(item.events)]
    brief = " → ".join(event + f" (×{count})" * (count > 1) for event, count in runs)
    return item.name.replace(" → ".join(item.events), brief)


def sensitivities(result: Result) -> list[Part]:
    rows, notes = _cut(display.sensitivities(result))
    notes += display.sensitivity_notes(result)
    if not result.status.is_promise:
        notes.append(f"These figures are no promise ({result.status}). {result.advice}")
    caption = "How the answer moves with each parameter. Whiskers are two standard errors."
    return [Part(caption * bool(rows), plots.elasticities(result), rows, notes)]


def tuning(history: Sequence[Step]) -> list[Part]:
    if len(history) == 1:
        return why_not(
            "The first proposal was kept without training. Its pilot showed a relative variance "
            f"of {history[0].relative_variance:.2g} per path, at {history[0].transitions:.3g} "
            "jumps a path."
        )
    caption = "What fresh paths showed at each step. None of them enters the estimate."
    return [Part(caption, plots.tuning(history))]


def sample(result: Result, estimator: Estimator, tally: Tally) -> list[Part]:
    """Diagnostics of the very paths behind the answer, which are kept only as sums over groups."""
    used = tally.counts > 0
    sums, counts = tally.sums[used], tally.counts[used]
    summary = summarise(tally, estimator.value)
    rows: display.Rows = [
        ("figure", "value"),
        ("paths", f"{result.paths:,}"),
        ("jumps", f"{result.transitions:,}"),
        ("times that a path scored", f"{tally.hits:,}"),
        ("relative variance per path", display.number(result.relative_variance)),
        ("groups of paths", f"{len(counts):,}"),
        ("groups that the variance effectively comes from", f"{summary.spread_over:,.0f}"),
    ]
    if not (0 < summary.standard_error < math.inf and summary.value and result.value):
        return [Part("", rows=rows, notes=["The paths show no spread to plot."])]
    pull = f"{100 * summary.largest / abs(summary.value):.2g}%"
    rows.append(("the most that one group moves the answer", pull))
    ends = np.unique(np.geomspace(max(len(counts) // 64, 1), len(counts), _RUNNING_POINTS).round())
    ends = ends.astype(int) - 1
    drawn = np.cumsum(counts)[ends]
    with np.errstate(all="ignore"):
        running = estimator.value(np.cumsum(sums, axis=0)[ends] / drawn[:, None])
        moved = estimator.value(tally.means + (sums - counts[:, None] * tally.means) / tally.paths)
    pulls = (moved - moved.mean()) / summary.standard_error * math.sqrt(len(counts))
    running = estimator.query.offset + estimator.query.scale * running
    caption = (
        "A sound estimate settles inside its band of two standard errors without jumps, and no "
        "group of paths pulls it far more than the others do."
    )
    error = abs(estimator.query.scale * summary.standard_error / result.value)
    figure = plots.sample(drawn * estimator.paths_each, running / result.value, error, pulls)
    return [Part(caption, figure, rows)]


def weights(scores: Sequence[float]) -> list[Part]:
    if not any(score > 0 for score in scores):
        return []
    misses = sum(not score for score in scores) / len(scores)
    caption = (
        f"Single scores of {len(scores):,} of the paths that explain the failures, of which "
        f"{misses:.1%} scored nothing. A perfect proposal would put them all at 1."
    )
    return [Part(caption, plots.weights(scores))]


def meaning(result: Result) -> str:
    if result.status is Status.EXACT:
        how = "proved from the model" if result.method == "proof" else "solved numerically"
        return f"The answer was {how}, with no sampling error."
    if result.status is Status.CONVERGED:
        return "The estimate reached its precision, and passed every check on its sample."
    return "This is no promise: do not rely on the value."
