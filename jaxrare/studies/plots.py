"""Figures, drawn without pyplot, so that they touch no window and no setting of the caller's."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager, ft2font, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxrare.errors import InvalidInputError, Place
from jaxrare.files import FilePath, file_name
from jaxrare.results import display
from jaxrare.results.choice import Choice, Selection
from jaxrare.results.result import Result

# Okabe and Ito's colours, which stay apart for the colour-blind.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "osD^v"
_MOST_IN_LEGEND = 12
_WIDTH = 7.6  # inches
_UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


class _Figure(Figure):
    """Shows in a notebook even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=100)


def literal(text: str, longest: int = 60) -> str:
    """Text that Matplotlib will not read as mathematics."""
    text = display.plain(text)
    return (text if len(text) <= longest else f"{text[: longest - 1]}…").replace("$", r"\$")


def new_figure(height: float = 3.8, panels: int = 1) -> tuple[Figure, list[Axes]]:
    with matplotlib.rc_context({"text.usetex": False, "text.parse_math": True}):
        figure = _Figure(figsize=(_WIDTH, height), layout="constrained")
        every = list(figure.subplots(1, panels, squeeze=False)[0])
    for axes in every:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e4e4e4", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, every


def _fonts_for(characters: set[str]) -> tuple[list[str], set[str]]:
    """Installed families for the characters that Matplotlib's own font lacks; and what none has."""

    def lacks(path: str, wanted: set[str]) -> set[str]:
        try:
            font = ft2font.FT2Font(path)
        except (OSError, RuntimeError):  # Matplotlib's list of fonts outlives their files
            return wanted
        return {each for each in wanted if not font.get_char_index(ord(each))}

    found: list[str] = []
    left = lacks(font_manager.findfont(font_manager.FontProperties()), characters)
    plain = (f for f in font_manager.fontManager.ttflist if "Last Resort" not in f.name)
    for font in sorted(plain, key=lambda f: ("Sans" not in f.name, f.weight != 400, f.name)):
        if left and (rest := lacks(font.fname, left)) != left:
            found, left = [*found, font.name], rest
    return found, left


def rendered(figure: Figure, kind: str, dpi: int = 150) -> bytes:
    """In SVG, text stays text, so a viewer's own fonts draw every script."""
    content, texts = io.BytesIO(), [t for t in figure.findobj(Text) if not t.get_text().isascii()]
    families, missing = _fonts_for({c for t in texts for c in t.get_text() if c.isprintable()})
    if missing and kind != "svg":
        shown = "".join(sorted(missing)[:10])
        advice = "Write an .svg file, or install a font that has them, such as Noto Sans"
        warnings.warn(f"No font has '{shown}', so the plot shows boxes. {advice}.", stacklevel=3)
    if families:
        for text in texts:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxrare", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format=kind, dpi=dpi, metadata=_UNDATED.get(kind))
    return content.getvalue()


def scale(values: Sequence[float], ratio: float = 8) -> str:
    """Logarithmic for positive values far apart."""
    seen = [value for value in values if math.isfinite(value)]
    return "log" if seen and 0 < ratio * min(seen) < max(seen) else "linear"


def _legend(axes: Axes, entries: dict[str, Any]) -> None:
    if entries:
        labels = [f" {literal(label, 40)}" for label in entries]  # a leading _ would hide one
        axes.legend(list(entries.values()), labels, frameon=False, fontsize="small")


def _target(axes: Axes, results: Sequence[Result], *, upright: bool = False) -> dict[str, Any]:
    check = next((result.target for result in results if result.target), None)
    if check is None or not check.limit:
        return {}
    line = (axes.axvline if upright else axes.axhline)(check.limit, color="#555", linestyle="--")
    return {f"target: {display.requirement(check)}": line}


def sweep(
    points: Sequence[Mapping[str, Any]],
    results: Sequence[Result],
    bands: Sequence[tuple[float, float] | None],
) -> Figure:
    """The value against whatever takes the most values, with a line for each of the rest.

    Args:
        bands: The outer quantiles at each point, where values are uncertain.
    """
    if not points:
        raise InvalidInputError("there is no point to plot")
    columns: dict[Any, list[Any]] = {
        name: [point.get(name, math.nan) for point in points]
        for name in dict.fromkeys(name for point in points for name in point)
    }
    times = [result.time for result in results]
    if None not in times and len(set(times)) > 1:
        columns[None] = times  # under no name, since a parameter may be called "time"
    across = max(columns, key=lambda name: len(set(columns[name])), default="")
    xs = [float(x) for x in columns.get(across, range(1, len(times) + 1))]
    titles = [r.measure if across is None else display.title(r.measure, r.time) for r in results]
    lines: dict[str, list[tuple[float, Result, Any]]] = {}
    for x, title, point, result, band in zip(xs, titles, points, results, bands, strict=True):
        rest = display.assignments({n: v for n, v in point.items() if n != across})
        label = ", ".join(filter(None, [title * (len(set(titles)) > 1), rest]))
        lines.setdefault(label, []).append((x, result, band or (math.nan, math.nan)))

    figure, (axes,) = new_figure()
    entries = {label: _line(axes, line, k) for k, (label, line) in enumerate(lines.items())}
    entries = {label: line for label, line in entries.items() if label}
    entries = dict(list(entries.items())[:_MOST_IN_LEGEND]) | _target(axes, results)
    if any(bands):
        entries["5% to 95% of the draws"] = axes.fill_between([], [], color="#555", alpha=0.15)
    if not all(result.status.is_promise for result in results):
        (entries["no promise"],) = axes.plot([], [], "o", color="#555", markerfacecolor="white")
    values = [result.value for result in results]
    steps = np.diff(sorted(set(xs)))
    even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=0.01, atol=0)
    axes.set_xscale("linear" if even else scale(xs))
    axes.set_yscale(scale([value for value in values if value]))
    if axes.get_xscale() == "linear" and all(x.is_integer() for x in xs):
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    hidden = sum(not math.isfinite(v) or (not v and axes.get_yscale() == "log") for v in values)
    if hidden:
        axes.set_title(f"not shown: {hidden} with no estimate, 0 or infinity", fontsize="small")
    hours = results[0].hours_per_unit
    unit = "" if not hours else " (hours)" if hours == 1 else f" (units of {hours:g} hours)"
    axes.set_xlabel(literal(f"time{unit}" if across is None else across or "result"))
    axes.set_ylabel(literal(titles[0] if len(set(titles)) == 1 else "value", 40))
    _legend(axes, entries)
    return figure


def _line(axes: Axes, points: list[tuple[float, Result, Any]], number: int) -> Any:
    colour = COLOURS[number % len(COLOURS)]
    style: Any = {"color": colour, "marker": _MARKERS[number // len(COLOURS) % 5], "markersize": 4}
    x, results, bands = zip(*sorted(points, key=lambda point: point[0]), strict=True)
    x, y = np.array(x), np.array([result.value for result in results])  # type: ignore[assignment]
    promised = np.array([result.status.is_promise for result in results])
    low, high = np.array([result.interval or (math.nan,) * 2 for result in results]).T
    if np.isfinite(bands).any():
        axes.fill_between(x, *np.transpose(bands), color=colour, alpha=0.15, linewidth=0)
    axes.vlines(x, low, np.where(np.isfinite(high), high, math.nan), color=colour, linewidth=1)
    axes.plot(x[~promised], y[~promised], linestyle="", markerfacecolor="white", **style)
    return axes.plot(x, np.where(promised, y, math.nan), linewidth=1.4, **style)[0]


def distribution(results: Sequence[Result], quantiles: Mapping[float, Any]) -> Figure:
    """The share of the draws at or under each value."""
    figure, (axes,) = new_figure()
    first = results[0]
    values = sorted(result.value for result in results if not math.isnan(result.value))
    shares = np.arange(1, len(values) + 1) / len(results)
    entries = {"draws": axes.step(values, shares, where="post", color=COLOURS[0])[0]}
    axes.set_xscale(scale(values, 50))
    seen = [value for value in values if math.isfinite(value)] or [0.0]
    for level, quantile in quantiles.items():
        ends = np.clip(quantile.interval or (math.nan, math.nan), seen[0], seen[-1])
        axes.plot(ends, [level, level], color=COLOURS[1])
        (entries["quantiles, with intervals"],) = axes.plot(
            quantile.value, level, "o", color=COLOURS[1]
        )
    axes.set_xlabel(literal(display.title(first.measure, first.time)))
    axes.set_ylabel("share of the draws at or under it")
    _legend(axes, entries | _target(axes, results, upright=True))
    return figure


def frontier(choice: Choice) -> Figure:
    """What each sum buys: nines, or the measure itself if it has none."""
    if not choice.frontier:
        raise InvalidInputError("there is no point to plot")
    figure, (axes,) = new_figure()
    first = choice.frontier[0].result
    counted = (first.complement or first).measure.endswith(("unavailability", "unreliability"))

    def point(selection: Selection) -> tuple[float, float]:
        value = (selection.result.complement or selection.result).value
        return selection.cost, (-math.log10(value) if value > 0 else math.nan) if counted else value

    costs, heights = zip(*map(point, choice.frontier), strict=True)
    style: Any = {"where": "post", "marker": "o", "markersize": 4, "color": COLOURS[0]}
    entries = {"the best set at each cost": axes.step(costs, heights, **style)[0]}
    marked = {
        "no promise": [each for each in choice.frontier if not each.result.status.is_promise],
        "best within the budget": [choice.best] if choice.best else [],
        "cheapest that meets the requirements": [choice.cheapest] if choice.cheapest else [],
    }
    for (label, some), marker, colour in zip(marked.items(), "xsD", COLOURS[1:], strict=False):
        if some:
            style = {"color": colour, "markersize": 10, "markerfacecolor": "none"}
            (entries[label],) = axes.plot(*zip(*map(point, some), strict=True), marker, **style)
    if choice.budget is not None:
        entries["budget"] = axes.axvline(choice.budget, color="#555", linestyle="--")
    axes.set_yscale("linear" if counted else scale(heights))
    axes.set_xlabel("cost")
    axes.set_ylabel(literal(display.title(first.measure, first.time) + ", in nines" * counted))
    _legend(axes, entries)
    return figure


def kind_of(path: FilePath) -> str:
    """The format of a plot, from the name of its file."""
    if (kind := Path(file_name(path)).suffix.lower()[1:]) not in ("png", "svg", "pdf"):
        cause = "the kind of file cannot be told from its name"
        raise InvalidInputError(cause, Place(file_name(path)), "End it with .png, .svg or .pdf.")
    return kind
