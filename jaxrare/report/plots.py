"""The figures of the report's sections."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from jaxrare.results import display
from jaxrare.results.result import Result
from jaxrare.studies.plots import COLOURS, literal, new_figure, scale

if TYPE_CHECKING:
    from jaxrare.results.findings import Share
    from jaxrare.tuning.gradient import Step

MOST_BARS = 12


def _bars(names: Sequence[str], values: Sequence[float], reaches: Any, label: str) -> Figure:
    figure, (axes,) = new_figure(0.9 + 0.3 * len(names))
    colours = [COLOURS[value < 0] for value in values]
    axes.barh(range(len(names)), values, 0.62, xerr=reaches, color=colours, ecolor="#222")
    axes.set_yticks(range(len(names)), [literal(name, 44) for name in names])
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", visible=False)
    axes.invert_yaxis()
    axes.set_xlabel(label)
    return figure


def shares(ranking: Sequence[Share]) -> Figure:
    ranking = ranking[:MOST_BARS]
    values = 100 * np.array([item.share for item in ranking])
    reaches = np.abs(100 * np.array([item.interval for item in ranking]).T - values)
    return _bars([item.name for item in ranking], values.tolist(), reaches, "share, in %")


def elasticities(result: Result) -> Figure | None:
    known = [(n, s) for n, s in display.by_elasticity(result) if math.isfinite(s.elasticity)]
    if not (known := known[:MOST_BARS]):
        return None
    errors = np.nan_to_num([s.elasticity_error for _, s in known], posinf=0)
    label = "elasticity: % of change in the answer for 1% in the parameter"
    return _bars([n for n, _ in known], [s.elasticity for _, s in known], 2 * errors, label)


def tuning(history: Sequence[Step]) -> Figure:
    figure, panels = new_figure(2.9, 2)
    shown = {"relative_variance": "relative variance per path", "transitions": "jumps per path"}
    for axes, (field, label) in zip(panels, shown.items(), strict=True):
        values = [getattr(step, field) for step in history]
        axes.plot(range(1, len(values) + 1), values, "o-", color=COLOURS[0], markersize=3)
        axes.set(xlabel="step", ylabel=label, yscale=scale(values))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return figure


def sample(paths: np.ndarray, running: np.ndarray, rel_error: float, pulls: np.ndarray) -> Figure:
    """The estimate over its final value as paths came in, and how far each group moved it."""
    figure, (left, right) = new_figure(3.0, 2)
    left.plot(paths, 100 * (running - 1), color=COLOURS[0])
    reach = 200 * rel_error * np.sqrt(paths[-1] / paths)
    left.fill_between(paths, -reach, reach, color=COLOURS[0], alpha=0.13, linewidth=0)
    left.set(xscale="log", xlabel="paths", ylabel="% from the final value")
    left.xaxis.set_minor_formatter(ticker.NullFormatter())
    right.hist(pulls, 41, color=COLOURS[0], log=True)
    right.set(xlabel="a group's pull, in standard deviations", ylabel="groups of paths")
    return figure


def weights(scores: Sequence[float]) -> Figure:
    figure, (axes,) = new_figure(2.6)
    logs = np.log10([score for score in scores if score > 0])
    edges = 10 ** np.linspace(min(logs.min(), -1), max(logs.max(), 1), 62)
    axes.hist(10**logs, edges.tolist(), color=COLOURS[0], log=True)
    axes.set(xscale="log", xlabel="a path's score over the mean score", ylabel="paths")
    return figure
