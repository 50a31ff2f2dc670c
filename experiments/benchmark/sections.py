"""The sections that need no other tool than a C compiler."""

from __future__ import annotations

import dataclasses
import itertools
import statistics
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from experiments.benchmark import harness
from experiments.benchmark.harness import Bench, Run, megabytes, ratios, seconds, table, timed
from jaxrare.run.workers import cores

_LEARNED = ("--method", "learned")
_SCALAR_PATHS = 3_000_000


def startup(bench: Bench) -> Iterator[str]:
    """Whole processes on `dds` n=6, from a cold cache and from a warm one."""
    known = harness.cases()
    case = known["dds.n6.lam1_6000.mu1.unavailability"]
    first = known["dds.n6.lam1_6000.mu1.unreliability"]
    runs: defaultdict[str, list[Run]] = defaultdict(list)
    bench.estimate(case, *_LEARNED, cache=bench.new_cache())  # reads the libraries from disk
    for seed in range(bench.repeats):
        runs["import"].append(timed([sys.executable, "-c", "import jax"]))
        runs["help"].append(timed([sys.executable, "-m", "jaxrare", "--help"]))
        for error in (0.01, 0.001):
            cache, options = bench.new_cache(), (*_LEARNED, "--rel-error", error, "--seed", seed)
            for state in ("cold", "warm"):
                run = bench.estimate(case, *options, cache=cache)
                runs[f"±{100 * error:g}%, {state}"].append(run)

    rows = []
    for name, group in list(runs.items())[2:]:
        phases = [
            statistics.median(run.result["seconds"][phase] for run in group)
            for phase in ("compile", "tune", "sample")
        ]
        whole, right = seconds(group), harness.answered(case, group)
        rows.append((name, whole, *phases, whole - sum(phases), megabytes(group), right))
    yield "### `dds` n=6, unavailability, with `learned`\n"
    yield from table(("Run", "Seconds", "Compile", "Tune", "Sample", "Rest", "MB", "Right"), rows)
    took = {name: seconds(group) for name, group in runs.items()}
    yield f"\n`import jax` took {took['import']:.2f} s.\n"

    bench.estimate(first, *_LEARNED, cache=cache)
    stored = len(list(Path(cache).rglob("*")))
    bench.estimate(known["dds.n6.lam1_6e6.mu1.unavailability"], *_LEARNED, cache=cache)
    bench.estimate(dataclasses.replace(first, time=8760), *_LEARNED, cache=cache)
    compiled = len(list(Path(cache).rglob("*"))) - stored
    yield from ratios(
        ("±1% cold, over `import jax`", took["±1%, cold"] / took["import"], "at most", 8),
        ("±1% warm, over `import jax`", took["±1%, warm"] / took["import"], "at most", 4),
        ("±0.1% over ±1%, cold", took["±0.1%, cold"] / took["±1%, cold"], "at most", 2),
        ("±0.1% over ±1%, warm", took["±0.1%, warm"] / took["±1%, warm"], "at most", 2),
        ("`--help` over `import jax`", took["help"] / took["import"], "below", 1),
        ("Programs compiled for other rates and another horizon", compiled, "at most", 0),
    )


def _scalar(case: harness.Case, program: Path) -> float:
    run = timed([program, case.constants["n"], _SCALAR_PATHS])
    gamma, transitions, took = map(float, run.output.split())
    if abs(gamma / case.exact - 1) > 0.1:
        raise SystemExit(f"the C loop gave {gamma:g}, and the exact value is {case.exact:g}")
    return transitions / took


def kernel(bench: Bench) -> Iterator[str]:
    """The command line's transitions a second on `dds` n=3, beside a scalar loop in C."""
    case = harness.cases()["dds.n3.lam1_6000.mu1.gamma"]
    program, source = bench.folder / "scalar_bfb", harness.ROOT / "experiments" / "scalar_bfb.c"
    subprocess.run(["cc", "-O3", "-o", program, source], check=True)
    flags = Path("/proc/cpuinfo").read_text().split()
    wide = "avx512f" in flags
    loops = {"`bfb`, AVX-512": ("bfb", 80_000_000, {}, 2.0)} if wide else {}
    held = {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2"} if wide else {}
    loops["`bfb`, AVX2" if "avx2" in flags else "`bfb`"] = ("bfb", 80_000_000, held, 1.5)
    loops["`learned`"] = ("learned", 25_000_000, {}, 0.8)
    speeds: defaultdict[str, list[float]] = defaultdict(list)
    over: defaultdict[str, list[float]] = defaultdict(list)
    for _, (name, (method, paths, how, _)) in itertools.product(
        range(bench.repeats), loops.items()
    ):
        # On both sides, since a shared host's speed drifts from minute to minute.
        before, own = _scalar(case, program), bench.loop(case, method, paths, **how)
        speeds["Scalar C loop"].append(scalar := (before + _scalar(case, program)) / 2)
        speeds[name].append(own)
        over[name].append(own / scalar)
    rows = [(name, statistics.median(found) / 1e6) for name, found in speeds.items()]
    yield "### `dds` n=3, gamma, from the command line on one core\n"
    yield from table(("Sampler", "Million transitions a CPU second"), rows)
    yield ""
    yield from ratios(
        *(
            (f"{name} over the C loop", statistics.median(found), "at least", loops[name][3])
            for name, found in over.items()
        )
    )


def two_cores(bench: Bench) -> Iterator[str]:
    """What a second core adds to the sampling loop."""
    case = harness.cases()["dds.n3.lam1_6000.mu1.gamma"]

    def gain(method: str) -> float:
        command = harness.module("throughput", *case.arguments, "--method", method, "--cores")
        one, two = (timed([*command, count]).result["loop"] for count in (1, 2))
        return two / one

    yield "### `dds` n=3, gamma, on two cores\n"
    if cores() < 2:
        yield "This machine has one."
        return
    gains = {way: [gain(way) for _ in range(bench.repeats)] for way in ("bfb", "learned")}
    yield from ratios(
        *(
            (f"`{way}`, two cores over one", statistics.median(found), "at least", 1.7)
            for way, found in gains.items()
        )
    )


def _types(count: int) -> str:
    """A model of so many different types, down when any of them has lost three units."""
    modules = []
    for k in range(count):
        units, failure, repair = 3 + k % 2, 2e-6 * (1 + k % 7 / 2), 0.5 + k % 5 / 4
        modules.append(
            f"module m{k} x{k} : [0..{units}] init 0;\n"
            f"[] x{k}<{units} -> ({units}-x{k})*{failure} : (x{k}'=x{k}+1);\n"
            f"[] x{k}>0 -> {repair} : (x{k}'=x{k}-1); endmodule"
        )
    down = " | ".join(f"x{k}>=3" for k in range(count))
    return "\n".join(["ctmc", *modules, f'label "down" = {down};'])


def scale(bench: Bench) -> Iterator[str]:
    """What ten times the component types cost."""
    compiling, each = {}, {}
    for count in (20, 200):
        file = bench.folder / f"types{count}.prism"
        file.write_text(_types(count))
        command = harness.module("throughput", file, "--measure", "unavailability")
        found = [timed([*command, *_LEARNED]).result for _ in range(bench.repeats)]
        compiling[count] = statistics.median(rates["compile"] for rates in found)
        each[count] = 1e9 / statistics.median(rates["loop"] for rates in found)
    yield "### Component types, unavailability with `learned`, one core\n"
    rows = [(count, compiling[count], each[count]) for count in each]
    yield from table(("Types", "Seconds compiling", "Nanoseconds a transition"), rows)
    yield ""
    yield from ratios(
        ("Compile time, 200 types over 20", compiling[200] / compiling[20], "at most", 2),
        ("Time per transition, 200 types over 20", each[200] / each[20], "at most", 12),
    )


def memory(bench: Bench) -> Iterator[str]:
    """Peak memory by path count, and for each reference model's least likely answer."""
    known, cache = harness.cases(), bench.new_cache()
    case, peak = known["dds.n3.lam1_6000.mu1.gamma"], {}
    bench.estimate(case, "--method", "bfb", "--paths", 1000, cache=cache)
    for paths in (2_000_000, 20_000_000):
        options = ("--method", "bfb", "--paths", paths)
        runs = [bench.estimate(case, *options, cache=cache) for _ in range(bench.repeats)]
        peak[paths] = megabytes(runs)
    rarest = {c.model: c for c in sorted(known.values(), key=lambda c: -c.exact)}
    rows = []
    for name, case in sorted(rarest.items()):
        if bench.only in name:
            run = bench.estimate(case, "--max-seconds", 20, cache=bench.new_cache())
            how = (run.result["method"], run.result["status"])
            rows.append((f"`{name}`", case.measure, *how, run.seconds, run.megabytes))
    yield "### Peak memory, with `auto`, one cold run each\n"
    yield from table(("Model", "Measure", "Method", "Status", "Seconds", "MB"), rows)
    yield ""
    largest = max((row[-1] for row in rows), default=0.0) / 1024
    yield from ratios(
        ("Memory, 20 million paths over 2", peak[20_000_000] / peak[2_000_000], "at most", 1.05),
        ("The largest peak, in GB", largest, "at most", 2),
    )
