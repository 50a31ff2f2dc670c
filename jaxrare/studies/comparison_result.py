"""What `compare` returns, as a table for the terminal, a notebook, a spreadsheet or a paper."""

from __future__ import annotations

import csv
import dataclasses
import io
import math
import os
import re
import statistics
from pathlib import Path
from typing import Any

from jaxrare.errors import InvalidInputError, Place
from jaxrare.files import file_name, write_file
from jaxrare.results import display
from jaxrare.results.result import Result, Status, strict_json
from jaxrare.studies.sweep_result import csv_cell

COMPARISON_FORMAT = 1
KINDS = {".csv": "comparison's table", ".tex": "comparison's LaTeX table"}
_FIGURES = ("relative_variance", "variance_time", "variance_time_error", "gain", "gain_error")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, these two would be read as its options
    "*": "{*}",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Standing:
    """How one method did, over all the seeds.

    Attributes:
        label: The name that it was given, or else its own with its options.
        runs: The result for each seed; none if it refused.
        variance_time: The squared relative error times the seconds of tuning and sampling.
            Compiling is left out. None where some run has no interval that can be trusted.
        gain: Crude simulation's `variance_time` over this one.
        gain_error: Its standard error from the spread between seeds, so None for one seed.
    """

    label: str
    runs: tuple[Result, ...] = ()
    refusal: str = ""
    variance_time: float | None = None
    variance_time_error: float | None = None
    gain: float | None = None
    gain_error: float | None = None

    @property
    def result(self) -> Result | None:
        """That of the first seed."""
        return self.runs[0] if self.runs else None

    @property
    def value(self) -> float:
        return statistics.fmean([run.value for run in self.runs] or [math.nan])

    @property
    def interval(self) -> tuple[float, float] | None:
        """Of the mean over the seeds."""
        ends = [run.interval for run in self.runs if run.interval]
        if not ends or len(ends) < len(self.runs):
            return None
        if all(run.status is Status.EXACT for run in self.runs):
            return ends[0]
        reaches = [(v - a, b - v) for v, (a, b) in zip((r.value for r in self.runs), ends)]  # noqa: B905
        below, above = (math.hypot(*side) / len(ends) for side in zip(*reaches, strict=True))
        return self.value - below, self.value + above

    @property
    def relative_variance(self) -> float | None:
        found = [own for run in self.runs if (own := run.relative_variance) is not None]
        return statistics.fmean(found) if found and len(found) == len(self.runs) else None

    @property
    def status(self) -> Status | None:
        """The first that is no promise, if any is not."""
        return min((run.status for run in self.runs), key=lambda s: s.is_promise, default=None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    """Methods on equal budgets. Printing it gives a table.

    Attributes:
        exact: The numerical value; None if the model is too large, or not Markovian.
        gain_is_bound: Crude simulation saw too few failures to measure its variance, so the
            least that it could be stands in: (1 - h) / h per path, where h is a path's chance of
            failing. For `gamma` that is its variance, and this is False.
    """

    standings: tuple[Standing, ...]
    exact: float | None
    gain_is_bound: bool = False

    @property
    def results(self) -> tuple[Result, ...]:
        """Those of the methods that ran, in order, for the first seed."""
        return tuple(standing.result for standing in self.standings if standing.result)

    @property
    def refusals(self) -> dict[str, str]:
        """Why each of the others did not, by its label."""
        return {s.label: s.refusal for s in self.standings if s.result is None}

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints: each first result, with its standing's own fields."""
        results = [
            s.runs[0].to_dict()
            | {name: getattr(s, name) for name in ("label", *_FIGURES[1:])}
            | ({"runs": [run.to_dict() for run in s.runs]} if s.runs[1:] else {})
            for s in self.standings
            if s.runs
        ]
        refused = [{"label": label, "reason": why} for label, why in self.refusals.items()]
        figures = {"exact": self.exact, "gain_is_bound": self.gain_is_bound, "refused": refused}
        return strict_json({"format": COMPARISON_FORMAT, "results": results, **figures})

    def to_csv(self) -> str:
        """A row for each method. Text that could pass for a formula gets a ' first."""
        last = ["gain_is_bound", "exact", "seeds", "status", "advice"]
        rows: list[list[Any]] = [["method", "value", "low", "high", *_FIGURES, *last]]
        for s in self.standings:
            row = [s.label, s.value, *(s.interval or (None, None))]
            row += [*(getattr(s, name) for name in _FIGURES), self.gain_is_bound, self.exact]
            rows.append([*row, len(s.runs), s.status or "refused", s.refusal or _advice(s)])
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows([csv_cell(value) for value in row] for row in rows)
        return text.getvalue()

    def to_latex(self) -> str:
        """A `tabular` that needs no package, with the notes as comments after it."""
        heading, *rows = self._rows()
        lines = [[_latex(row[0]), *map(_maths, row[1:-1]), _latex(row[-1])] for row in rows]
        body = [" & ".join(line) + r" \\" for line in lines]
        top = " & ".join(heading).replace(" x ", r" $\times$ ") + r" \\"
        table = [r"\begin{tabular}{lrrrrrl}", r"\hline", top, r"\hline", *body, r"\hline"]
        notes = [f"% {display.plain(note)}" for note in self._notes()]
        return "\n".join(["% jaxrare compare", *table, r"\end{tabular}", *notes, ""])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv or a .tex file."""
        write_file(path, (self.to_csv if suffix_of(path) == ".csv" else self.to_latex)().encode())

    def _rows(self) -> display.Rows:
        rows: display.Rows = [
            ("method", "estimate", "interval", "rel. variance", "var x time", "gain", "status")
        ]
        for s in filter(lambda standing: standing.runs, self.standings):
            figures = (
                display.number(s.value, 6),
                display.span(s.interval, 6) if s.interval else "-",
                display.number(s.relative_variance),
                _within(s.variance_time, s.variance_time_error),
                ">" * (self.gain_is_bound and s.gain is not None) + _within(s.gain, s.gain_error),
            )
            rows.append((s.label, *figures, str(s.status)))
        if self.exact is not None:
            rows.append(("exact", display.number(self.exact, 6), *[""] * 5))
        return rows

    def _notes(self) -> list[str]:
        refused = [f"{label}: refused: {why}" for label, why in self.refusals.items()]
        return refused + [f"{s.label}: {_advice(s)}" for s in self.standings if _advice(s)]

    def __str__(self) -> str:
        return display.as_text([*display.columns(self._rows()), *self._notes()])

    def _repr_html_(self) -> str:
        return display.as_html([self._rows()], self._notes())


def suffix_of(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(file_name(path)).suffix.lower()) not in KINDS:
        cause, hint = "the kind of file cannot be told from its name", "End it with .csv or .tex."
        raise InvalidInputError(cause, Place(os.fspath(path)), hint)
    return suffix


def _advice(standing: Standing) -> str:
    return next((run.advice for run in standing.runs if run.advice), "")


def _within(value: float | None, error: float | None) -> str:
    return display.number(value) + (f" ± {error:.2g}" if error else "")


def _latex(text: str) -> str:
    return display.plain(text).translate(str.maketrans(_LATEX))


def _maths(figure: str) -> str:
    if figure in ("", "-"):
        return figure * 2
    powers = re.sub(r"e([+-]\d+)", lambda power: rf"\times 10^{{{int(power[1])}}}", figure)
    return "$" + powers.replace("±", r"\pm").replace("inf", r"\infty") + "$"
