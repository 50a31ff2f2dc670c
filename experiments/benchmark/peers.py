"""Whole processes to ±1%, beside DFTRES and Storm."""

from __future__ import annotations

import functools
import importlib.util
import json
import re
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jaxrare as rare
from experiments.benchmark import harness, jani
from experiments.benchmark.harness import Bench, Case, Run

_ERROR = 0.01
_SOLVED = "replicated_db at 840"  # it is no reference row
EASY = {
    "`dds` n=2 U": "dds.n2.lam1_6000.mu1.unavailability",
    "`dds` n=3 U": "dds.n3.lam1_6000.mu1.unavailability",
    "`dds` n=2 R": "dds.n2.lam1_6000.mu1.unreliability",
}
HARD = {
    "`dds` n=4 U": "dds.n4.lam1_6000.mu1.unavailability",
    "`dds` n=6 U": "dds.n6.lam1_6000.mu1.unavailability",
    "`dds` n=6 R": "dds.n6.lam1_6000.mu1.unreliability",
    "`replicated_db` R": _SOLVED,
    "`lt_example6` k=7 U": "lt_example6.k7.unavailability",
    "`dds_deferred7` mu=1000 R": "dds_deferred7.mu1000.unreliability",
}


class Showing(NamedTuple):
    """How a peer did. `seconds` is the time-out unless it answered."""

    seconds: float
    text: str


def _peer(
    bench: Bench,
    case: Case,
    command: Callable[[int], list[Any]],
    interval_of: Callable[[Run], tuple[float, float] | None],
) -> Showing:
    """Repeat a peer, unless its first run times out, fails or misses by more than chance would."""
    runs, counted = [], []
    for seed in range(bench.repeats):
        run = harness.timed(command(seed), bench.peer_timeout)
        interval = interval_of(run) if run.code == 0 else None
        ratio = sum(interval) / 2 / case.exact if interval else 0.0
        if not seed and abs(ratio - 1) > 3 * _ERROR:
            what = f"{ratio:.3g} of the value after" if interval else "failed after"
            what = "no answer in" if run.code is None else what
            return Showing(bench.peer_timeout, f"{what} {run.seconds:.3g} s")
        runs.append(run)
        counted.append(run.seconds if case.is_in(interval) else bench.peer_timeout)
    seconds = statistics.median(counted)
    if seconds == bench.peer_timeout:
        return Showing(seconds, f"missed the value after {harness.seconds(runs):.3g} s")
    return Showing(seconds, f"{seconds:.3g} s, {harness.megabytes(runs):.0f} MB")


def _dftres(bench: Bench, case: Case) -> Showing | None:
    if not bench.dftres:
        return None
    file = bench.folder / "case.jani"
    document = jani.export(rare.load(case.file, constants=case.constants), case.time)
    file.write_text(json.dumps(document, ensure_ascii=False), encoding="utf-8")

    def command(seed: int) -> list[Any]:
        java = ["java", "-Dfile.encoding=UTF-8", "-jar", bench.dftres]
        return [*java, "--relErr", _ERROR, "-s", seed + 1, file]

    def interval(run: Run) -> tuple[float, float] | None:
        found = re.search(r"CI: \[([^;,]+)[;,] *([^\]]+)\]", run.output)
        return (float(found[1]), float(found[2])) if found else None

    return _peer(bench, case, command, interval)


def _storm(bench: Bench, case: Case) -> Showing | None:
    if not (bench.storm and importlib.util.find_spec("stormpy")):
        return None
    text = 'S=? [ "down" ]' if case.time is None else f'P=? [ F<={case.time} "down" ]'

    def interval(run: Run) -> tuple[float, float] | None:
        found = re.search(r"value: (\S+)", run.output)
        return (float(found[1]) * (1 - _ERROR), float(found[1]) * (1 + _ERROR)) if found else None

    command = harness.module("storm", case.file, case.given, text)
    return _peer(bench, case, lambda seed: command, interval)


def cases(names: dict[str, str], only: str = "") -> dict[str, Case]:
    """Those whose names contain `only`."""
    known = _known()
    return {name: known[key] for name, key in names.items() if only in name}


@functools.cache
def _known() -> dict[str, Case]:
    """The reference rows, and one case that is small enough to solve."""
    known = harness.cases()
    case = known["replicated_db.unavailability"]
    exact = rare.solve(rare.load(case.file, constants=case.constants), rare.Unreliability(840))
    solved = Case(case.model, case.constants, "unreliability", 840, exact.value)
    return known | {_SOLVED: solved}


def _race(
    bench: Bench, names: dict[str, str], method: str, *, warm: bool
) -> tuple[list[str], list[float]]:
    """A table of the cases, and DFTRES's time over jaxrare's for each."""
    rows, gains = [], []
    for name, case in cases(names, bench.only).items():
        caches = [bench.new_cache() for _ in range(bench.repeats)]
        if warm:
            caches = caches[:1] * bench.repeats
            bench.estimate(case, "--method", method, cache=caches[0])
        runs = [
            bench.estimate(case, "--method", method, "--seed", seed, cache=cache)
            for seed, cache in enumerate(caches)
        ]
        dftres, storm = _dftres(bench, case), _storm(bench, case)
        # A run of jaxrare's that makes no promise has not answered either.
        counted = [max(run.seconds, bench.peer_timeout * bool(run.code)) for run in runs]
        gains += [dftres.seconds / statistics.median(counted)] if dftres else []
        ours = f"{harness.seconds(runs):.3g} s, {harness.megabytes(runs):.0f} MB"
        others = (peer.text if peer else "not run" for peer in (dftres, storm))
        rows.append(
            (name, ours, harness.answered(case, runs), *others, gains[-1] if dftres else "")
        )
    header = ("Case", "jaxrare", "Right", "DFTRES", "Storm", "DFTRES over jaxrare")
    return harness.table(header, rows), gains


def easy(bench: Bench) -> Iterator[str]:
    lines, gains = _race(bench, EASY, "auto", warm=True)
    yield from ("### Easy cases, with `auto` from a warm cache\n", *lines, "")
    if gains:
        yield from harness.ratios(("jaxrare over DFTRES, at worst", 1 / min(gains), "at most", 1.5))


def hard(bench: Bench) -> Iterator[str]:
    lines, gains = _race(bench, HARD, "learned", warm=False)
    yield from ("### Hard cases, with `learned` from a cold cache\n", *lines)
    yield f"\nA peer that did not answer counts as {bench.peer_timeout:g} s.\n"
    if gains:
        mean = statistics.geometric_mean(gains)
        yield from harness.ratios(
            ("DFTRES over jaxrare, at worst", min(gains), "at least", 1),
            ("DFTRES over jaxrare, geometric mean", mean, "at least", 10),
        )
