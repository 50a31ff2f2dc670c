"""Static fault trees against SCRAM, on the Aralia set in `../shared/public/openpsa`."""

from __future__ import annotations

import json
import math
import re
import resource
import shutil
import statistics
import sys
from collections.abc import Callable
from typing import Any

from experiments.benchmark.harness import ROOT, Bench, Run, ratios, table, timed

_TREES = ROOT.parent / "shared" / "public" / "openpsa"
_PATIENCE = 30  # seconds of CPU time


def _cpu_time(bench: Bench, command: list[Any], value: Callable[[Run], Any]) -> tuple[float, Any]:
    """The median CPU time of a process, and its answer. The time is infinite if it gave none."""
    times, command = (
        [],
        ["prlimit", f"--cpu={_PATIENCE}", "--core=0", f"--as={6 * 2**30}", *command],
    )
    for _ in range(bench.repeats):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        if (run := timed(command, bench.peer_timeout, OPENBLAS_NUM_THREADS="1")).code != 0:
            return math.inf, None
        times.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return statistics.median(times), value(run)


def _ours(bench: Bench, *arguments: Any) -> tuple[float, Any]:
    command = [sys.executable, "-m", "jaxrare", "solve", *arguments, "--json"]
    return _cpu_time(bench, command, lambda run: run.result["value"])


def _theirs(bench: Bench, row: dict[str, Any]) -> tuple[float, Any]:
    def value(run: Run) -> float | None:
        found = re.search(r'<sum-of-products[^>]* probability="([^"]+)"', run.output)
        return float(found[1]) if found else None

    options = ["--bdd", "--probability", "true", "--limit-order", "1"]
    return _cpu_time(bench, ["scram", *options, _TREES / row["file"]], value)


def trees(bench: Bench) -> list[str]:
    if not (shutil.which("scram") and _TREES.is_dir()):
        return [f"Skipped: it needs the program `scram`, and the trees in {_TREES}."]
    smallest = "two_state", "--const", "lam=1,mu=1", "--measure", "unavailability"
    start = min(_ours(bench, *smallest)[0] for _ in range(4))
    rows, totals = [], [0.0, 0.0]
    for row in json.loads((_TREES / "values.json").read_text()):
        if not row["id"].startswith("aralia-") or bench.only not in row["id"]:
            continue
        question = "--measure", row["measure"], "--time", row["time"]
        (ours, value), (theirs, peer) = (
            _ours(bench, _TREES / row["file"], *question),
            _theirs(bench, row),
        )
        tolerance = row.get("abs_error") or row["rel_error"] * row["value"]
        cells = [
            "none" if found is None else time if abs(found - row["value"]) <= tolerance else "wrong"
            for time, found in ((max(ours - start, 0.0), value), (theirs, peer))
        ]
        if not any(isinstance(cell, str) for cell in cells):
            totals = [total + cell for total, cell in zip(totals, cells, strict=True)]
        rows.append((row["id"].removeprefix("aralia-"), *cells))
    return [
        f"CPU seconds, without the {start:.2f} s in which jaxrare solves the smallest model.",
        "",
        *table(("Tree", "jaxrare", "SCRAM"), [*rows, ("All that both answer", *totals)]),
        "",
        *ratios(("jaxrare over SCRAM", totals[0] / (totals[1] or math.nan), "at most", 2)),
    ]
