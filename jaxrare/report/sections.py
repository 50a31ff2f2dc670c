"""The parts of the report. One that has nothing to show is left out."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrare.model.expr import Expr
from jaxrare.report import plots
from jaxrare.report.drawing import MAIN, Blame, Box, Drawing
from jaxrare.report.names import Names, listed, sequence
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

_MOST_ROWS = 10
_SLIGHT = 5e-4  # a share or an elasticity that is not worth a line
_MOST_MAPS, _MOST_WORDED = 3, 2000
_RUNNING_POINTS = 160
_MEANINGS = {
    "availability": "the share of the time that the system is up",
    "unavailability": "the share of the time that the system is down",
    "reliability": "the chance that the system does not go down within {}",
    "unreliability": "the chance that the system goes down within {}",
    "interval_unavailability": "the share of the first {} that the system is down",
    "point_unavailability": "the chance that the system is down after {}",
    "mttf": "the mean time until the system first goes down",
    "mean_down_time": "the mean length of an outage",
    "failure_frequency": "how often the system goes down",
    "gamma": "the chance of going down before all is as new again",
    "pfd": "the mean chance of failing on demand, over {}",
    "pfh": "dangerous failures an hour, over {}",
    "lole": "the hours a year in which the load is not met",
    "lolf": "the times a year that the load is not met",
    "eens": "the energy that is not served in a year",
    "cost": "the mean cost of a year",
}


@dataclasses.dataclass(frozen=True)
class Part:
    """A caption, and under it a tree, a figure, a table and notes, each of which may be missing.

    Attributes:
        bars: For each row of the table, a length from -1 to 1.
    """

    caption: str
    figure: Figure | None = None
    rows: display.Rows = dataclasses.field(default_factory=list)
    notes: Sequence[str] = ()
    bars: Sequence[float] = ()
    boxes: Sequence[Box] = ()


def _left_out(count: int) -> list[str]:
    return [f"{count:,} smaller {'ones are' if count > 1 else 'one is'} left out."] * (count > 0)


def system(names: Names, blame: Blame, label: str | None, down: Expr) -> list[Part]:
    drawing = Drawing(names, blame)
    boxes = drawing.boxes(drawing.top(label, down))
    if len(boxes) == 1 and not (boxes[0].children or boxes[0].note or drawing.networks):
        return []
    caption = "What takes the system down."
    if blame:
        caption += (
            " The main causes are in red, each with about the share of the failures that it has a"
            " part in. Several parts can fail together, so the shares can pass 100% in sum."
        )
    parts = [Part(caption, boxes=boxes)]
    for network in drawing.networks[:_MOST_MAPS]:
        shares = [share * (share >= MAIN) for share in (blame.of(c.own) for c in network.children)]
        figure, unseen = plots.network(network, shares)
        rest = f" {unseen:,} nodes far from the main causes are left out." * bool(unseen)
        ranked = sorted(zip(shares, network.children, strict=True), key=lambda pair: -pair[0])
        main = listed((f"{child.name} ({share:.0%})" for share, child in ranked if share), 8)
        parts.append(
            Part(
                f"{network.name}: {network.note}.{rest}",
                figure,
                notes=[f"Main causes: {main}."] * bool(main),
            )
        )
    return parts


def curve(found: sweep_result.Sweep) -> list[Part]:
    if all(math.isnan(result.value) for result in found.results):
        return []
    caption, first = "The answer for other spans of time.", found.results[0]
    if first.hours_per_unit is None:
        caption += " Time is in the model's unit."
    notes = [
        note for note in sweep_result.notes(found) if note not in display.assumed(found.results)
    ]
    rows: display.Rows = [("time", (first.complement or first).measure.replace("_", " "), "status")]
    for result in found.results:
        hours = (result.time or 0) * (result.hours_per_unit or 0)
        when = display.duration(hours) if hours else display.number(result.time, 10)
        loss = result.complement or result
        text = f"{loss.value:.3g}" if result.status is Status.EXACT else display.value(loss)
        verdict = result.target and f", target {result.target.verdict.replace('_', ' ')}"
        rows.append((when, text, f"{result.status.replace('_', ' ')}{verdict or ''}"))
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


def spread(
    names: Names, found: Distribution, centre: Result, results: Sequence[Result | None]
) -> list[Part]:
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
    rows = distribution.drivers(found)
    rows[1:] = [(names.parameter(name), *rest) for name, *rest in rows[1:]]
    bars = [share.value for share in found.drivers.values()]
    return parts + [Part(caption, rows=rows, bars=bars)] * bool(rows)


def causes(names: Names, found: Explanation, whole: float) -> list[Part]:
    def worded(shares: Sequence[Share]) -> list[tuple[str, Share]]:
        return [(names.condition(found.conditions[one.name]), one) for one in shares[:_MOST_WORDED]]

    orders = [
        (
            "after a lasting change, " * (not one.name.startswith(one.events[0]))
            + sequence(one.events),
            one,
        )
        for one in found.sequences
        if one.events
    ] * any(len(set(one.events)) > 1 for one in found.sequences)
    parts = [
        *_ranking(
            "The combinations of failures that take the system down.",
            "failure",
            worded(found.modes),
            len(found.modes),
        ),
        *_ranking(
            "The likeliest orders of events, less those that were undone.",
            "order",
            orders,
            len(orders),
        ),
        *_ranking(
            "Rare conditions, with the share of the failures that came after each.",
            "condition",
            worded(found.regimes),
            len(found.regimes),
        ),
    ]
    if shown := [one for one in found.parts if abs(one.share) >= _SLIGHT][:_MOST_ROWS]:
        caption = "The share of the failures that would go if a part never failed."
        rows: display.Rows = [("part", "share"), *((n.name, _percent(n.share)) for n in shown)]
        notes = _left_out(len(found.parts) - len(shown))
        return [*parts, Part(caption, None, rows, notes, [one.share for one in shown])]
    if found.cut_sets and not found.modes and whole > 0:
        cuts = found.cut_sets[:_MOST_ROWS]
        rows = [("failure", "share", "chance")]
        rows += [
            (
                names.condition(found.conditions[" & ".join(cut.failures)]),
                _percent(cut.chance / whole),
                f"{cut.chance:.3g}",
            )
            for cut in cuts
        ]
        caption = "The likeliest combinations of failures that take the system down."
        parts.append(Part(caption, rows=rows, bars=[cut.chance / whole for cut in cuts]))
    if found.importances:
        rows = [("part", "Fussell-Vesely", "Birnbaum")]
        rows += [
            (
                names.module(found.conditions[one.name]),
                _percent(one.fussell_vesely),
                f"{one.birnbaum:.3g}",
            )
            for one in found.importances[:_MOST_ROWS]
        ]
        caption = (
            "Fussell-Vesely is the share of the failures that would go if the part never failed. "
            "Birnbaum is how much likelier the system is to be down while the part is."
        )
        bars = [one.fussell_vesely for one in found.importances]
        parts.append(Part(caption, None, rows, _left_out(len(bars) - _MOST_ROWS), bars))
    if found.modes and not found.result.status.is_promise:
        parts.append(Part("", notes=[f"These shares are no promise ({found.result.status})."]))
    return parts


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if abs(share) >= 1e-4 else "under 0.01%"


def _ranking(caption: str, kind: str, named: Sequence[tuple[str, Share]], count: int) -> list[Part]:
    """Causes that read alike, such as those of exchangeable units, stand once."""
    merged: dict[str, list[float]] = collections.defaultdict(lambda: [0.0, 0.0, 0])
    for name, one in named:
        reach = max(one.interval[1] - one.share, one.share - one.interval[0])
        merged[name] = [a + b for a, b in zip(merged[name], (one.share, reach, 1), strict=True)]
    ranked = sorted(merged.items(), key=lambda pair: -pair[1][0])
    shown = [pair for pair in ranked if pair[1][0] >= _SLIGHT][:_MOST_ROWS]
    rows: display.Rows = [(kind, "share")]
    rows += [
        (n, f"{100 * min(share, 1):.1f}% ± {100 * reach:.1f}") for n, (share, reach, _) in shown
    ]
    notes = _left_out(count - int(sum(own[2] for _, own in shown)))
    return [Part(caption, None, rows, notes, [own[0] for _, own in shown])] * bool(shown)


def sensitivities(names: Names, result: Result) -> list[Part]:
    ranked = display.by_elasticity(result)
    known = [(name, one) for name, one in ranked if abs(one.elasticity) >= _SLIGHT]
    if not (shown := known[:_MOST_ROWS]):
        return []
    rows: display.Rows = [("if this rises by 1%", "it moves by")]
    for name, one in shown:
        error = f" ± {2 * one.elasticity_error:.2g}" * (2 * one.elasticity_error >= _SLIGHT)
        rows.append((names.parameter(name), f"{one.elasticity:+.3g}%{error}"))
    notes = _left_out(sum(not math.isnan(one.elasticity) for _, one in ranked) - len(shown))
    notes += display.grouped((names.parameter(name), one.note) for name, one in ranked)
    notes += display.held_fixed({names.parameter(name): name for name, _ in shown})
    if not result.status.is_promise:
        notes.append(f"These figures are no promise ({result.status}).")
    caption = f"The numbers that the {result.measure.replace('_', ' ')} depends on most."
    longest = abs(shown[0][1].elasticity)
    return [Part(caption, None, rows, notes, [one.elasticity / longest for _, one in shown])]


def tuning(history: Sequence[Step]) -> list[Part]:
    if len(history) < 2:
        return []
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
        (
            "relative variance per path, in the sample",
            display.number(result.sample_relative_variance),
        ),
        ("the same with the allowance for unseen paths", display.number(result.relative_variance)),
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


def question(result: Result) -> str:
    """What was asked, for a reader who may not know the measure."""
    hours = (result.time or 0) * (result.hours_per_unit or 0)
    span = display.duration(hours) if hours else f"a time of {display.number(result.time, 10)}"
    name = result.measure.replace("_", " ")
    if result.measure not in _MEANINGS:
        return display.title(result.measure, result.time)
    name = name.upper() if len(name) <= 4 and name != "cost" else name.capitalize()
    return f"{name}, {_MEANINGS[result.measure].format(span)}"


def in_words(result: Result) -> str:
    """A chance or a share of the time needs no unit of the model's."""
    is_chance = result.measure.endswith(("unavailability", "unreliability"))
    words = display.in_words(
        dataclasses.replace(result, hours_per_unit=1.0) if is_chance else result
    )
    return words[:1].upper() + words[1:]


def main_causes(blame: Blame) -> str:
    return listed((f"{part.name} ({share:.0%})" for part, share in blame.main.items()), 5)


def meaning(result: Result) -> str:
    if result.status is Status.EXACT:
        how = "proved from the model" if result.method == "proof" else "solved numerically"
        return f"The answer was {how}, with no sampling error."
    if result.status is Status.CONVERGED:
        return "The estimate reached its precision, and passed every check on its sample."
    return "This is no promise: do not rely on the value."
