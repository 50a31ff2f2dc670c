"""Timed processes, the cases with their exact values, and Markdown tables."""

from __future__ import annotations

import dataclasses
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxrare.model.measures import MEASURES

ROOT = Path(__file__).parent.parent.parent
SHARED = ROOT.parent / "shared"
PROGRAM = (sys.executable, "-m", "jaxrare")
_FEW = 2**15  # paths, in the run whose cost is taken off a long one's
_ROUNDING = 1e-8  # the exact values have nine digits


@dataclasses.dataclass(frozen=True)
class Case:
    """A question with a known answer, on a bundled PRISM model or on a file with its suffix."""

    model: str
    constants: dict[str, Any]
    measure: str
    time: float | None
    exact: float

    @property
    def file(self) -> Path:
        file = ROOT / "jaxrare" / "examples" / self.model
        return file if file.suffix else file.with_suffix(".prism")

    @property
    def given(self) -> str:
        return ",".join(f"{name}={value}" for name, value in self.constants.items())

    @property
    def arguments(self) -> list[str]:
        constants = ["--const", self.given] if self.constants else []
        horizon = [] if self.time is None else ["--time", str(self.time)]
        return [str(self.file), "--measure", self.measure, *constants, *horizon]

    def is_in(self, interval: Sequence[float] | None) -> bool:
        slack = _ROUNDING * self.exact
        return bool(interval and interval[0] - slack <= self.exact <= interval[1] + slack)


def cases() -> dict[str, Case]:
    """The reference rows with a finite, positive value, by their id."""
    files = (ROOT / "tests" / "reference" / name for name in ("papers.json", "hard.json"))
    return {
        row["id"]: Case(row["model"], row["constants"], row["measure"], row.get("time"), value)
        for file in files
        for row in json.loads(file.read_text())
        if row["measure"] in MEASURES and isinstance(value := row["value"], float) and value > 0
    }


@dataclasses.dataclass(frozen=True)
class Run:
    """One whole process. `code` is None if it was stopped at its time-out."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    code: int | None
    output: str
    errors: str

    @property
    def result(self) -> Any:
        """The JSON on the last line of a process that must not fail."""
        if self.code not in (0, 3):
            raise SystemExit(f"a benchmarked process ended with {self.code}:\n{self.errors}")
        return json.loads(self.output.splitlines()[-1])


def timed(
    command: Sequence[Any], timeout: float = 900.0, root: Path = ROOT, **environment: str
) -> Run:
    stopped = threading.Event()
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=output,
            stderr=errors,
            cwd=root,
            # An installed package has its bytecode, so a checkout may keep it too.
            env=os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": str(root)} | environment,
        )
        timer = threading.Timer(timeout, lambda: (stopped.set(), os.kill(process.pid, 9)))
        timer.start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
        finally:
            timer.cancel()
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        code = None if stopped.is_set() else process.returncode
        cpu = usage.ru_utime + usage.ru_stime
        return Run(seconds, cpu, usage.ru_maxrss / 1024, code, output.read(), errors.read())


@dataclasses.dataclass(frozen=True)
class Bench:
    """The settings of one run, and its scratch folder."""

    folder: Path
    repeats: int
    peer_timeout: float
    dftres: Path | None
    storm: bool
    only: str
    release: Path | None = None

    def new_cache(self) -> str:
        return tempfile.mkdtemp(dir=self.folder)

    def estimate(
        self, case: Case, *options: Any, cache: str, program: Sequence[Any] = PROGRAM, **how: Any
    ) -> Run:
        command = [*program, "estimate", *case.arguments, *options, "--json"]
        return timed(command, XDG_CACHE_HOME=cache, **how)

    def loop(self, case: Case, method: str, paths: int, **how: Any) -> float:
        """The command line's transitions for a CPU second on one core, over so many more paths."""
        options = ("--method", method, "--max-seconds", 800, "--paths")
        how |= {"cache": str(self.folder / "loops"), "program": pinned(1)}
        _, short, long = (
            self.estimate(case, *options, count, **how) for count in (_FEW, _FEW, _FEW + paths)
        )
        more = long.result["transitions"] - short.result["transitions"]
        return more / (long.cpu_seconds - short.cpu_seconds)


def pinned(count: int) -> list[Any]:
    """The command line, on so many cores."""
    own = sorted(os.sched_getaffinity(0))[:count]
    return ["taskset", "-c", ",".join(map(str, own)), *PROGRAM]


def module(name: str, *arguments: Any) -> list[Any]:
    """The command that runs one of the benchmark's own programs."""
    return [sys.executable, "-m", f"experiments.benchmark.{name}", *arguments]


def seconds(runs: Iterable[Run]) -> float:
    return statistics.median(run.seconds for run in runs)


def megabytes(runs: Iterable[Run]) -> float:
    return statistics.median(run.megabytes for run in runs)


def answered(case: Case, runs: Sequence[Run]) -> str:
    """How many of jaxrare's runs made a promise whose interval holds the exact value."""
    right = sum(run.code == 0 and case.is_in(run.result["interval"]) for run in runs)
    others = sorted({run.result["status"] for run in runs if run.code})
    return ", ".join([f"{right} of {len(runs)}", *others])


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    return ["| " + " | ".join(map(cell, line)) + " |" for line in lines]


def ratios(*rows: tuple[str, float, str, float]) -> list[str]:
    """A table of (name, ratio, "at most" or "at least" or "below", target)."""
    judged = []
    for name, ratio, sense, target in rows:
        met = {"at most": ratio <= target, "at least": ratio >= target, "below": ratio < target}
        judged.append((name, float(ratio), f"{sense} {target:g}", "yes" if met[sense] else "no"))
    return table(("Ratio", "Measured", "Target", "Met"), judged)
