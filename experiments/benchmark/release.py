"""Whole processes beside those of an earlier release, in CPU seconds."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

from experiments.benchmark import harness, peers
from experiments.benchmark.harness import Bench, Case

_LOOPS = {
    "`bfb`, `dds` n=3": ("dds.n3.lam1_6000.mu1.gamma", "bfb", 40_000_000),
    "`learned`, `dds` n=3": ("dds.n3.lam1_6000.mu1.gamma", "learned", 12_000_000),
    "`learned`, `scale200`": ("scale200.unavailability", "learned", 1_000_000),
}


def _cold(bench: Bench, case: Case, method: str, root: Path) -> float:
    run = bench.estimate(case, "--method", method, cache=bench.new_cache(), root=root)
    if run.result["status"] not in ("exact", "converged"):
        raise SystemExit(f"{case.model} ended {run.result['status']} in {root}")
    return run.cpu_seconds


def _loop(bench: Bench, case: Case, method: str, paths: int, root: Path) -> float:
    return 1e6 / bench.loop(case, method, paths, root=root)


def release(bench: Bench) -> Iterator[str]:
    yield "### Beside an earlier release, in CPU seconds\n"
    if bench.release is None:
        yield "Not run: it needs `--release`."
        return
    costs: dict[str, Callable[[Path], float]] = {
        name: functools.partial(_cold, bench, case, method)
        for names, method in ((peers.EASY, "auto"), (peers.HARD, "learned"))
        for name, case in peers.cases(names, bench.only).items()
    }
    known = harness.cases()
    for name, (key, method, paths) in _LOOPS.items():
        if bench.only in (name := f"{name}, a million transitions"):
            costs[name] = functools.partial(_loop, bench, known[key], method, paths)
    rows, roots = [], (bench.release, harness.ROOT)
    for root in roots:  # reads the libraries from disk, and compiles their bytecode
        _cold(bench, known["dds.n3.lam1_6000.mu1.gamma"], "learned", root)
    for name, cost in costs.items():
        pairs = [[cost(root) for root in roots] for _ in range(bench.repeats)]
        ratio = statistics.median(now / then for then, now in pairs)
        rows.append((name, *map(statistics.median, zip(*pairs, strict=True)), ratio))
    yield from harness.table(("Case", "The release", "Now", "Now over the release"), rows)
    yield ""
    worst = max((row[-1] for row in rows), default=0.0)
    yield from harness.ratios(("Now over the release, at worst", worst, "at most", 1.1))
