"""A GPU beside one core, two and all. With none, the CPU stands in for it at a small size."""

from __future__ import annotations

import json
import math
import statistics
import sys
from collections.abc import Iterator
from typing import Any

from experiments.benchmark import harness, peers
from experiments.benchmark.harness import Bench, Case, Run, seconds, timed
from jaxrare.run.workers import cores

_LOOPS = {  # with the million transitions a second that an H100 should make
    "`bfb`, `dds` n=3, gamma": ("bfb", "dds.n3.lam1_6000.mu1.gamma", 3000),
    "`learned`, `dds` n=6 U": ("learned", "dds.n6.lam1_6000.mu1.unavailability", 600),
    "`learned`, `scale200` U": ("learned", "scale200.unavailability", 100),
}
_LOOP_SECONDS, _LONGEST = 5, 1800
_ERRORS = 5  # standard errors, past which an answer is wrong
_SMALL = ("`dds` n=2 U", "`dds` n=6 U")
_PROBE = """
from jaxrare.engine import devices
try:
    devices.cards()
except devices.NoCardError as refusal:
    print(refusal.cause)
"""


def _long_cases() -> dict[str, Case]:
    """`dds_weibull` has no exact value."""
    cases = {"`dds_weibull` R": Case("dds_weibull.toml", {}, "unreliability", 840, math.nan)}
    if (folder := harness.SHARED / "industrial").is_dir():
        rows = json.loads((folder / "values.json").read_text())
        [row] = (row for row in rows if row["id"] == "das9209_crew.unavailability")
        file = str(folder / row["file"])
        cases["`das9209_crew` U"] = Case(file, {}, row["measure"], None, row["value"])
    return cases


def _require(name: str, value: float, other: float, error: float) -> None:
    if not abs(value - other) <= _ERRORS * error + 1e-6 * other:
        raise SystemExit(f"{name} gave {value:g} ± {error:g}, where {other:g} was expected")


def _loops(bench: Bench, python: list[Any], small: bool) -> Iterator[tuple[Any, ...]]:
    known = harness.cases()
    for name, (method, key, target) in _LOOPS.items():
        if bench.only not in name:
            continue
        case, speeds = known[key], []
        command = [*python, "experiments.benchmark.throughput", *case.arguments, "--method", method]
        command += ["--seconds", 0.3 if small else _LOOP_SECONDS]
        for count, device in ((1, "cpu"), (cores(), "cpu"), (cores(), "gpu")):
            own = [*command, "--cores", count, "--device", device]
            found = [timed(own).result for _ in range(bench.repeats)]
            _require(name, found[0]["value"], case.exact, found[0]["error"])
            speeds.append(statistics.median(each["loop"] for each in found) / 1e6)
        yield name, found[0]["device"], *speeds, target


def _whole(bench: Bench, case: Case, program: list[Any], *options: Any) -> list[Run]:
    how = {"program": program, "timeout": 2 * _LONGEST}
    return [
        bench.estimate(case, *options, "--seed", seed, cache=bench.new_cache(), **how)
        for seed in range(bench.repeats)
    ]


def _compared(name: str, cpu: list[Run], card: list[Run]) -> tuple[Any, ...]:
    """A row of the table, once the two agree."""
    one, other = card[0].result, cpu[0].result
    if statuses := {run.result["status"] for run in cpu + card if run.code}:
        name += f" ({', '.join(sorted(statuses))})"
    else:
        error = math.hypot(one["standard_error"], other["standard_error"])
        _require(name, one["value"], other["value"], error)
    route = next((each["route"] for each in one["plan"] if each["taken"]), "none")
    return name, route, one["device"], seconds(cpu), seconds(card)


def gpu(bench: Bench) -> Iterator[str]:
    probe = timed([sys.executable, "-c", _PROBE])
    if probe.code:
        raise SystemExit(probe.errors)
    small = bool(missing := probe.output.strip())
    python = [*harness.module("imitation")] if small else [sys.executable, "-m"]
    program, error = [*python, "jaxrare"], 0.05 if small else 0.001
    yield "### The GPU\n"
    if small:
        yield (
            f"No GPU was measured: {missing}. The CPU ran the GPU's programs at a small size, "
            "which shows that they work, and nothing of their speed.\n"
        )
    loops = list(_loops(bench, python, small))
    header = ("Million transitions a second", "Device", "One core", f"{cores()} cores", "Card")
    yield from harness.table(header, [row[:-1] for row in loops])

    long, short = [], []
    budget = ("--rel-error", error, "--max-seconds", _LONGEST, "--device")
    for name, case in _long_cases().items():
        if bench.only in name:
            cpu = _whole(bench, case, harness.pinned(2), *budget, "cpu")
            long.append(_compared(name, cpu, _whole(bench, case, program, *budget, "gpu")))
    for names, method in ((peers.EASY, "auto"), (peers.HARD, "learned")):
        for name, case in peers.cases(names, bench.only).items():
            if name in _SMALL or not small:
                runs = (
                    _whole(bench, case, program, "--method", method, "--device", device)
                    for device in ("cpu", "auto")
                )
                short.append(_compared(name, *runs))
    yield ""
    header = (f"Seconds to ±{100 * error:g}%", "Route", "Device", "Two cores", "`--device gpu`")
    yield from harness.table(header, long)
    yield ""
    header = ("Seconds to ±1%", "Route", "Device", "`--device cpu`", "`--device auto`")
    yield from harness.table(header, short)
    if small:
        return
    judged = [(row[0], row[-2], "at least", row[-1]) for row in loops]
    judged += [(f"{r[0]}, two cores over the GPU", r[-2] / r[-1], "at least", 10) for r in long]
    judged += [(f"{r[0]}, `auto` over `cpu`", r[-1] / r[-2], "at most", 1.2) for r in short]
    yield "\nThe targets are an H100's.\n"
    yield from harness.ratios(*judged)
