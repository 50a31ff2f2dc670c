"""Runs the benchmark's sections, and prints each as a Markdown table."""

from __future__ import annotations

import argparse
import importlib.metadata
import math
import platform
import re
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmark import gpu, industrial, limits, peers, release, scram, sections
from experiments.benchmark.harness import Bench
from jaxrare.run.workers import cores

SECTIONS = {
    "startup": sections.startup,
    "kernel": sections.kernel,
    "cores": sections.two_cores,
    "gpu": gpu.gpu,
    "release": release.release,
    "easy": peers.easy,
    "hard": peers.hard,
    "trees": scram.trees,
    "industrial": industrial.answers,
    "transitions": industrial.transitions,
    "scale": sections.scale,
    "memory": sections.memory,
    "limits": limits.limits,
}


def _machine() -> str:
    info = Path("/proc/cpuinfo").read_text()
    processor = found[1] if (found := re.search(r"model name\s*: (.*)", info)) else None
    return (
        f"{processor or platform.machine()}, {cores()} cores, "
        f"Python {platform.python_version()}, jax {importlib.metadata.version('jax')}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--repeats", type=int, default=5, help="figures are medians of so many")
    parser.add_argument("--peer-timeout", type=float, default=300.0, metavar="SECONDS")
    parser.add_argument("--dftres", type=Path, metavar="JAR", help="without it, DFTRES is left out")
    parser.add_argument("--no-storm", action="store_true", help="leave Storm out")
    parser.add_argument("--only", default="", metavar="TEXT", help="cases whose name has this")
    parser.add_argument("--release", type=Path, metavar="FOLDER", help="an earlier one's checkout")
    given = parser.parse_args()
    if sys.platform != "linux":
        parser.error("the benchmark pins cores and reads peak memory as Linux does")
    if given.repeats < 1 or not 0 < given.peer_timeout < math.inf:
        parser.error("--repeats and --peer-timeout must be positive")
    if given.dftres and not given.dftres.is_file():
        parser.error(f"there is no file {given.dftres}")
    if given.release and not (given.release / "jaxrare" / "__main__.py").is_file():
        parser.error(f"{given.release} is no checkout of jaxrare")
    print(f"{_machine()} Medians of {given.repeats}.", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        jar = given.dftres and given.dftres.resolve()
        rest = not given.no_storm, given.only, given.release and given.release.resolve()
        bench = Bench(Path(folder), given.repeats, given.peer_timeout, jar, *rest)
        for name in given.sections:
            began = time.monotonic()
            print("", *SECTIONS[name](bench), sep="\n", flush=True)
            print(f"[{name} took {time.monotonic() - began:.0f} s]", file=sys.stderr)


if __name__ == "__main__":
    main()
