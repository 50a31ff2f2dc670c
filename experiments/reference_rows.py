"""Runs a method on every system row of the reference files, and holds it to the exact value.

    python -m experiments.reference_rows papers hard [--method learned] [--only REGEX]
    python -m experiments.reference_rows public --method auto

A row passes if it ends with a promise within 4 standard errors. Gamma may end with advice where
the start state is seldom revisited. With --honest, a row fails only for a wrong promise.
"""

from __future__ import annotations

import argparse
import collections
import dataclasses
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxrare as rare
from jaxrare.model.measures import MEASURES

ROOT = Path(__file__).parent.parent
FILES = {
    "papers": ROOT / "tests/reference/papers.json",
    "hard": ROOT / "tests/reference/hard.json",
    **{
        name: ROOT.parent / "shared" / name / "values.json"
        for name in ("public", "public/reactions", "trust", "industrial", "workloads")
    },
}


@dataclasses.dataclass(frozen=True)
class Row:
    name: str
    file: Path
    fields: dict[str, Any]

    @property
    def exact(self) -> float:
        return float(self.fields["value"])

    def model(self) -> rare.Model:
        return rare.load(self.file, constants=self.fields.get("constants"))

    def measure(self) -> Any:
        if "property" in self.fields:
            return rare.Property(self.fields["property"])
        kind = MEASURES[self.fields["measure"]]
        return kind(self.fields["time"]) if "time" in self.fields else kind()

    def errors(self, result: rare.Result) -> float:
        """How many standard errors the result is off, allowing for the row's own error."""
        if result.value == self.exact:
            return 0.0
        own = self.fields.get("abs_error", max(self.fields.get("rel_error", 0), 1e-7) * self.exact)
        return (result.value - self.exact) / (math.hypot(result.standard_error, own) or math.nan)


def rows(*sets: str, only: str = "") -> Iterator[Row]:
    for name in sets:
        folder = ROOT / "jaxrare/examples" if name in ("papers", "hard") else FILES[name].parent
        for fields in json.loads(FILES[name].read_text()):
            file = folder / fields["file"]
            file = file if file.exists() else folder / fields["file"].removeprefix("models/")
            if "estimator" not in fields and re.search(only, fields["id"]):
                yield Row(fields["id"], file, fields)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sets", nargs="+", choices=list(FILES))
    parser.add_argument("--method", default="learned")
    parser.add_argument("--only", default="", help="a pattern for the rows' ids")
    parser.add_argument("--at-most", type=float, default=math.inf, help="skip larger values")
    parser.add_argument("--max-seconds", type=float, default=300)
    parser.add_argument("--honest", action="store_true")
    args = parser.parse_args()
    statuses: collections.Counter[str] = collections.Counter()
    failed, worst = [], 0.0
    print("row, status, errors off, relative variance, transitions a path, seconds, route")
    for row in rows(*args.sets, only=args.only):
        if row.exact > args.at_most:
            continue
        result = rare.estimate(
            row.model(), row.measure(), method=args.method, max_seconds=args.max_seconds
        )
        off, promised = row.errors(result), result.status.is_promise
        excused = args.honest or (result.measure == "gamma" and "mttf" in result.advice)
        passed = abs(off) <= 4 + args.honest if promised else excused
        failed += [] if passed else [row.name]
        statuses[result.status] += 1
        worst = max(worst, abs(off) if promised else 0)
        print(
            f"{row.name}, {result.status}, {off:.1f}, {result.relative_variance or 0:.2g}, "
            f"{result.transitions / max(result.paths, 1):.0f}, {result.seconds.total:.1f}"
            + f", {next((a.route for a in result.plan if a.taken), '')}"
            + ("" if passed else f", FAILED {result.advice}"),
            flush=True,
        )
    print(", ".join(f"{count} {status}" for status, count in statuses.most_common()))
    print(f"The worst promise is {worst:.1f} standard errors off. Failed: {failed or 'none'}")
    raise SystemExit(bool(failed))


if __name__ == "__main__":
    main()
