"""What a sweep or a curve returns."""

from __future__ import annotations

import csv
import dataclasses
import io
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrare.errors import InvalidInputError, Place
from jaxrare.files import file_name, write_file, write_json
from jaxrare.formats.units import Unit
from jaxrare.results import display, distribution
from jaxrare.results.distribution import Distribution, Statistic
from jaxrare.results.result import RESULT_FORMAT, Result, strict_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = {".json": "sweep", ".csv": "sweep's table"}
KINDS |= dict.fromkeys([".png", ".svg", ".pdf"], "sweep's plot")
_FIELDS = ("standard_error", "confidence", "status", "method", "paths", "seed", "advice")


@dataclasses.dataclass(frozen=True)
class Point:
    """The values that were varied, and the result there. A horizon is the result's `time`.

    Attributes:
        distribution: Over the model's uncertain values, if it has any. `result` is at their means.
    """

    values: Mapping[str, Any]
    result: Result
    distribution: Distribution | None = None


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Results at many parameter values or times, each with its own status.

    Printing it gives a table.

    Attributes:
        distribution: Present where the points are draws of uncertain parameters.
        units: Of the names whose values were written with one. Tables and plots show them in it.
    """

    points: tuple[Point, ...]
    distribution: Distribution | None = None
    units: Mapping[str, Unit] = dataclasses.field(default_factory=dict)

    @property
    def results(self) -> tuple[Result, ...]:
        return tuple(point.result for point in self.points)

    @property
    def names(self) -> tuple[str, ...]:
        """What was varied."""
        return tuple(dict.fromkeys(name for point in self.points for name in point.values))

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints. Each result has `point`, the values that were varied."""
        results = [p.result.to_dict() | {"point": p.values} for p in self.points]
        for result, point in zip(results, self.points, strict=True):
            result |= {"distribution": point.distribution.to_dict()} if point.distribution else {}
        document: dict[str, Any] = {"format": RESULT_FORMAT, "results": results}
        if self.distribution:
            document["distribution"] = self.distribution.to_dict()
        if self.units:
            document["units"] = {name: unit._asdict() for name, unit in self.units.items()}
        return strict_json(document)

    def to_csv(self) -> str:
        """A row for each point. Text that a spreadsheet would take for a formula gets a ' first."""
        targets = any(result.target for result in self.results)
        losses = any(result.complement for result in self.results)
        fixed = ["measure", "time", "value", "low", "high", *_FIELDS, *["target"] * targets]
        fixed += ["complement", "complement_low", "complement_high"] * losses
        drawn = dict.fromkeys(name for point in self.points for name in _figures(point))
        fixed += [f"{name}{end}" for name in drawn for end in ("", " low", " high")]
        rows: list[list[Any]] = [[f"point.{n}" if n in fixed else n for n in self.names] + fixed]
        for point in self.points:
            result = point.result
            row: list[Any] = [point.values.get(name) for name in self.names]
            row += [result.measure, result.time, result.value, *(result.interval or (None, None))]
            row += [getattr(result, field) for field in _FIELDS]
            row += [result.target and result.target.verdict] * targets
            loss = result.complement
            ends = (loss and loss.interval) or (None, None)
            row += [loss and loss.value, *ends] * losses
            for figure in map(_figures(point).get, drawn):
                row += [figure and figure.value, *((figure and figure.interval) or (None, None))]
            rows.append(row)
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows([csv_cell(value) for value in row] for row in rows)
        return text.getvalue()

    def plot(self) -> Figure:
        """A Matplotlib figure. A point that is no promise is hollow."""
        from jaxrare.studies import plots

        results = [result.complement or result for result in self.results]
        if found := self.distribution:
            return plots.distribution(results, (found.complement or found).quantiles)
        bands = [
            (p.distribution.complement or p.distribution).band if p.distribution else None
            for p in self.points
        ]
        names = {name: f"{name} ({unit.text})" for name, unit in self.units.items()}
        points = [
            {names.get(n, n): _in_unit(v, self.units.get(n)) for n, v in values}
            for values in (point.values.items() for point in self.points)
        ]
        return plots.sweep(points, results, bands)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .json, .csv, .png, .svg or .pdf file. `load_result` reads the first."""
        suffix = suffix_of(path)
        if suffix == ".json":
            write_json(path, self.to_dict())
        elif suffix == ".csv":
            write_file(path, self.to_csv().encode())
        else:
            from jaxrare.studies import plots

            write_file(path, plots.rendered(self.plot(), suffix[1:]))

    def __str__(self) -> str:
        lines = [line for rows in tables(self) for line in display.columns(rows)]
        return display.as_text([*lines, *notes(self)])

    def _repr_html_(self) -> str:
        return display.as_html(tables(self), notes(self))


def _figures(point: Point) -> dict[str, Statistic]:
    """Those of a success are its complement's."""
    if (found := point.distribution) is None:
        return {}
    return distribution.named(found) | (
        {"chance of target": found.meets_target} if found.meets_target else {}
    )


def suffix_of(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(file_name(path)).suffix.lower()) not in KINDS:
        raise InvalidInputError(
            "the kind of file cannot be told from its name",
            Place(os.fspath(path)),
            f"End it with {', '.join(KINDS)}.",
        )
    return suffix


def csv_cell(value: Any) -> Any:
    if isinstance(value, bool):
        return display.constant(value)
    if isinstance(value, str):
        text = display.plain(str(value))
        return f"'{text}" if text.lstrip().startswith(tuple("=+-@＝＋－＠")) else text
    return "" if value is None or math.isnan(value) else value


def _in_unit(value: Any, unit: Unit | None) -> Any:
    return float(f"{value / unit.size:.12g}") if unit else value


def _varied(sweep: Sweep, point: Point) -> Iterator[str]:
    for name in sweep.names:
        if name in point.values and (unit := sweep.units.get(name)):
            yield f"{_in_unit(point.values[name], unit):g} {unit.text}".replace(" %", "%")
        else:
            yield display.constant(point.values.get(name, "-"))


def table(sweep: Sweep) -> display.Rows:
    """A heading, and a row for each point or for each figure of the distribution."""
    if not sweep.points:
        return [("no point was finished",)]
    if sweep.distribution:
        return distribution.figures(sweep.distribution, sweep.results[0], len(sweep.points))
    target = next((result.target for result in sweep.results if result.target), None)
    asked = [display.requirement(target)] if target else []
    worded = ["that is"] * any(map(display.in_words, sweep.results))
    rows = [(*sweep.names, "measure", "value", "interval", "status", *asked, *worded)]
    for point in sweep.points:
        result = point.result
        rows.append(
            (
                *_varied(sweep, point),
                display.title(result.measure, result.time),
                display.value(result),
                "-" if result.status == "exact" else display.interval(result),
                str(result.status),
                *(result.target.verdict.replace("_", " ") if result.target else "-" for _ in asked),
                *(display.in_words(result) or "-" for _ in worded),
            )
        )
    return rows


def spreads(sweep: Sweep) -> display.Rows:
    """A heading and a row for each point that has a distribution of its own; or nothing."""
    points = [point for point in sweep.points if point.distribution]
    names = dict.fromkeys(name for point in points for name in _figures(point))
    rows: display.Rows = [(*sweep.names, "over the draws", *names, "driven by")]
    for point in points:
        assert point.distribution is not None
        loss, found = point.result.complement or point.result, _figures(point)
        rows.append(
            (
                *_varied(sweep, point),
                display.title(loss.measure, loss.time),
                *(distribution.brief(found[name]) if name in found else "-" for name in names),
                next(iter(point.distribution.drivers), "-"),
            )
        )
    return rows if points else []


def tables(sweep: Sweep) -> list[display.Rows]:
    ranking = distribution.drivers(sweep.distribution) if sweep.distribution else spreads(sweep)
    return [table(sweep), *[ranking] * bool(ranking)]


def notes(sweep: Sweep) -> list[str]:
    """Each piece of advice once, with the first points that it is for."""
    remarks = []
    for point in sweep.points:
        result = point.result
        where = [
            display.assignments(point.values) * (len(point.values) < 7),
            display.title(result.measure, result.time),
        ]
        texts = [result.advice] if sweep.distribution else display.advice(result)
        texts += [point.distribution.advice] if point.distribution else []
        remarks += [(", ".join(filter(None, where)), text) for text in texts]
    lines = display.grouped(remarks)
    if sweep.distribution and sweep.distribution.advice:
        lines.append(sweep.distribution.advice)
    return [*lines, *display.assumed(sweep.results)]
