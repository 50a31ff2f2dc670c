"""What each paper's module is written against.

A module has one function, `tables(run: Run) -> Iterator[Table | Figure]`:

    def tables(run):
        model, measure = load("dds", n=2, lam=1 / 6000, mu=1), rare.Gamma()
        row = Row(
            "n = 2",
            printed=1.2e-3,
            exact=reference("dds.n2.gamma"),
            ours=run.estimate(model, measure, "bfb", paths=run.size(10**6, quick=10**4)),
            learned=run.learned(model, measure),
        )
        yield Table("Table 1: gamma", [row], note="Why ours differs from the printed figure.")
"""

from __future__ import annotations

import dataclasses
import functools
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jaxrare as rare
from jaxrare.model.model import Model
from jaxrare.results.result import Result

ROOT = Path(__file__).parents[2]
_MOST_ERRORS = 5

_T = TypeVar("_T")
Cell: TypeAlias = Result | float | str | None


@dataclasses.dataclass(frozen=True)
class Row:
    """One line of a table. A column that no row fills is left out.

    Attributes:
        exact: A promised `Result` in `ours` or `learned` must lie within 5 errors of it.
        extra: Further columns, by heading.
        within: A plain number in `ours` must lie within this factor of `exact`.
    """

    case: str
    printed: Cell = None
    exact: float | None = None
    ours: Cell = None
    learned: Cell = None
    extra: Mapping[str, Cell] = dataclasses.field(default_factory=dict)
    within: float | None = None

    def cells(self) -> dict[str, Cell]:
        named = {"Printed": self.printed, "Exact": self.exact, "Ours": self.ours}
        return {**named, "`learned`": self.learned, **self.extra}

    def faults(self) -> list[str]:
        """The cells that contradict the exact value."""
        if self.exact is None:
            return []
        wrong: list[Cell] = [
            cell
            for cell in (self.ours, self.learned)
            if isinstance(cell, Result)
            and cell.status.is_promise
            and abs(cell.value - self.exact)
            > _MOST_ERRORS * cell.standard_error + 1e-6 * self.exact
        ]
        if self.within and not isinstance(self.ours, Result):
            ratio = self.ours / self.exact if isinstance(self.ours, float) else math.nan
            wrong += [] if 1 / self.within <= ratio <= self.within else [self.ours]
        return [f"{self.case}: {show(cell)} for an exact {self.exact:.6g}" for cell in wrong]


@dataclasses.dataclass(frozen=True)
class Table:
    """A table of a paper. `note` explains each difference, and `heading` names the first column."""

    title: str
    rows: Sequence[Row]
    note: str = ""
    heading: str = "Case"

    def markdown(self) -> str:
        cells = [row.cells() for row in self.rows]
        columns = [
            name
            for name in dict.fromkeys(name for row in cells for name in row)
            if any(row.get(name) is not None for row in cells)
        ]
        lines = [[self.heading, *columns], ["---"] * (1 + len(columns))]
        for row, found in zip(self.rows, cells, strict=True):
            lines.append([row.case, *(show(found.get(name)) for name in columns)])
        body = "\n".join("| " + " | ".join(c.replace("|", "\\|") for c in x) + " |" for x in lines)
        return "\n\n".join(filter(None, [f"### {self.title}", body, self.note]))


@dataclasses.dataclass(frozen=True)
class Figure:
    """Curves, each a pair of x and y values by its label, saved as docs/figures/`name`.svg."""

    name: str
    title: str
    x_label: str
    y_label: str
    curves: Mapping[str, tuple[Sequence[float], Sequence[float]]]
    note: str = ""
    log_x: bool = True
    log_y: bool = True

    def markdown(self) -> str:
        image = f"![{self.y_label} against {self.x_label}](figures/{self.name}.svg)"
        return "\n\n".join(filter(None, [f"### {self.title}", image, self.note]))

    def save(self, folder: Path) -> None:
        import matplotlib
        from matplotlib.figure import Figure as Canvas

        canvas = Canvas(figsize=(6, 3.6), layout="constrained")
        axes = canvas.subplots()
        for label, (x, y) in self.curves.items():
            axes.plot(x, y, marker="o" if len(x) < 20 else None, markersize=4, label=label)
        axes.set(xlabel=self.x_label, ylabel=self.y_label)
        axes.set(xscale="log" if self.log_x else "linear", yscale="log" if self.log_y else "linear")
        axes.legend()
        folder.mkdir(parents=True, exist_ok=True)
        with matplotlib.rc_context({"svg.hashsalt": self.name, "svg.fonttype": "none"}):
            canvas.savefig(folder / f"{self.name}.svg", metadata={"Date": None})


@dataclasses.dataclass(frozen=True)
class Run:
    """One run of the command. Quick mode keeps a few rows of each table, with fewer paths."""

    quick: bool = False
    seed: int = 0

    def size(self, full: _T, *, quick: _T) -> _T:
        return quick if self.quick else full

    def estimate(self, model: Model, measure: Any, method: Any, **budget: Any) -> Result:
        """`jaxrare.estimate`, with this run's seed."""
        return rare.estimate(model, measure, method=method, **{"seed": self.seed, **budget})

    def learned(self, model: Model, measure: Any, **budget: Any) -> Result | None:
        """The `learned` column. Quick mode leaves it out, since tuning takes most of the time."""
        return None if self.quick else self.estimate(model, measure, "learned", **budget)


def load(name: str, **constants: float) -> Model:
    """An example model, by its name."""
    return rare.load(ROOT / "jaxrare" / "examples" / f"{name}.prism", constants=constants)


@functools.cache
def reference_rows() -> dict[str, dict[str, Any]]:
    """The rows of papers.json, by id."""
    rows = json.loads((ROOT / "tests" / "reference" / "papers.json").read_text())
    return {row["id"]: row for row in rows}


def reference(row_id: str) -> float:
    """The exact value of a row of papers.json."""
    return float(reference_rows()[row_id]["value"])


def cost(result: Result | None) -> float | None:
    """The squared relative error times the seconds of sampling. Lower is better."""
    if result is None or result.interval is None or not result.value:
        return None
    return (result.standard_error / result.value) ** 2 * result.seconds.sample


def show(cell: Cell) -> str:
    """A cell as text. An estimate has the half-width of its interval, as a share of its value."""
    if cell is None or isinstance(cell, str):
        return cell or "–"
    if not isinstance(cell, Result):
        return f"{cell:,}" if isinstance(cell, int) else f"{cell:.5g}"
    if math.isnan(cell.value):
        return f"`{cell.status}`"
    text = f"{cell.value:.5g}"
    if cell.interval and cell.value and cell.standard_error:
        text += f" ± {50 * (cell.interval[1] - cell.interval[0]) / abs(cell.value):.2g}%"
    return text if cell.status.is_promise else f"{text} (`{cell.status}`)"
