"""Whether whole processes keep their limits on time and memory, on large and awkward models."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from experiments.benchmark import harness
from experiments.benchmark.harness import Bench

_FOLDERS = [harness.SHARED / name for name in ("trust", "industrial", "workloads")]
_SHORT, _LONG, _LARGEST = 5, 30, 10  # seconds for every model, and for so many of the largest
_GIGABYTES = 4


def _questions() -> dict[Any, list[str]]:
    """One for each model."""
    found: dict[Any, list[str]] = {}
    for folder in filter(lambda folder: folder.is_dir(), _FOLDERS):
        for row in json.loads((folder / "values.json").read_text()):
            given = ",".join(f"{name}={value}" for name, value in row.get("constants", {}).items())
            flags = [f"--{key}={row[key]}" for key in ("measure", "time", "property") if key in row]
            found.setdefault(folder / row["file"], flags + [f"--const={given}"] * bool(given))
    return found


def limits(bench: Bench) -> Iterator[str]:
    """Two processes run at once, so each has about one core."""
    questions = {file: flags for file, flags in _questions().items() if bench.only in file.name}
    sized = sorted((file for file in questions if file.exists()), key=lambda f: -f.stat().st_size)
    cases = [(file, _LONG) for file in sized[:_LARGEST]] + [(file, _SHORT) for file in questions]

    def run(case: tuple[Any, int]) -> tuple[str, int, str, float, float]:
        file, limit = case
        command = [sys.executable, "-m", "jaxrare", "estimate", file, *questions[file], "--json"]
        command += [f"--max-seconds={limit}", f"--max-memory={_GIGABYTES}GB"]
        ended = harness.timed(command, 3 * limit + 20, XDG_CACHE_HOME=bench.new_cache())
        clean = ended.code in (0, 3) and not ended.errors
        status = ended.result["status"] if clean else f"{ended.code}: {ended.errors[-200:]!r}"
        return f"`{file.name}`", limit, status, ended.seconds, ended.megabytes

    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(run, cases))
    yield "### Limits, with `auto`\n"
    yield from harness.table(("Model", "Limit", "Status", "Seconds", "MB"), rows)
    yield ""
    slowest = max((seconds / (1.1 * limit + 3) for _, limit, _, seconds, _ in rows), default=0)
    largest = max((row[-1] / 1024 / _GIGABYTES for row in rows), default=0)
    yield from harness.ratios(
        ("Time, over 1.1 times the limit plus 3 s, at worst", slowest, "at most", 1),
        (f"Peak memory, over a limit of {_GIGABYTES} GB, at worst", largest, "at most", 1),
    )
