"""What a sweep costs beside one cold estimate, and whether each is right.

    python -m experiments.sweep_cost [CASE ...]

Each command is a new process with an empty cache of compiled programs. The cost is CPU seconds.
"""

from __future__ import annotations

import json
import math
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

_LAM = 1 / 6000
_LAMS, _TIMES = "lam=1e-5..1e-3:50:log", "1..1e4:50:log"
_PAIRS = ((1, 6), (3, 2), (3, 1))  # of dds: each kind's rate over lam, and how many groups it has


def _groups(n: int, lam: float) -> list[tuple[np.ndarray, int]]:
    """Each kind of dds's independent groups: its failure rate in each state, and its count."""
    sizes = (2 * n, n, n)
    return [
        (factor * lam * np.arange(size, 0, -1), count)
        for size, (factor, count) in zip(sizes, _PAIRS, strict=True)
    ]


def dds_unavailability(n: int, lam: float) -> float:
    """From the product form of each group's birth-death chain, with repairs of rate 1."""
    log_up = 0.0
    for rates, count in _groups(n, lam):
        weights = np.cumprod([1, *rates])
        log_up += count * math.log1p(-weights[n:].sum() / weights.sum())
    return -math.expm1(log_up)


def dds_unreliability(n: int, lam: float, time: float) -> float:
    """Each group's chain is rescaled by its stationary weights, to keep tiny chances' digits."""
    log_up = 0.0
    for rates, count in _groups(n, lam):
        up, down = rates[:n], np.append(np.ones(n - 1), 0)
        scaled = np.diag(np.ones(n), 1) + np.diag(down * up, -1)
        scaled -= np.diag(np.append(up, 0) + np.append(0, down))
        log_up += count * math.log1p(-expm(scaled * time)[0, n] * up.prod())
    return -math.expm1(log_up)


class Case(NamedTuple):
    common: str
    one: str
    many: str
    exact: Callable[[dict[str, Any]], float] | None = None


CASES = {
    "rates": Case(
        "dds --method learned --const n=6,mu=1 --measure unavailability",
        "--const lam=1/6000",
        f"--vary {_LAMS}",
        lambda row: dds_unavailability(6, row["point"]["lam"]),
    ),
    "rates-timed": Case(
        "dds --method learned --const n=6,mu=1 --measure unreliability --time 840",
        "--const lam=1/6000",
        f"--vary {_LAMS}",
        lambda row: dds_unreliability(6, row["point"]["lam"], 840),
    ),
    "times": Case(
        "dds --method learned --const n=6,lam=1/6000,mu=1 --measure unreliability",
        "--time 840",
        f"--time {_TIMES}",
        lambda row: dds_unreliability(6, _LAM, row["time"]),
    ),
    "trained": Case(
        "dds_fcfs --const n=3,mu=1 --measure unavailability",
        "--const lam=1/6000",
        "--vary lam=1e-6..1e-3:32:log",
    ),
    "trained-timed": Case(
        "dds_group_fcfs --const mu=1 --measure unreliability --time 840 --max-seconds 300",
        "--const lam=1e-3",
        "--vary lam=1e-6..1e-3:32:log",
    ),
    "solved": Case(
        "dds --const n=2,mu=1 --measure unreliability --time 840",
        "--const lam=1/6000",
        f"--vary {_LAMS}",
        lambda row: dds_unreliability(2, row["point"]["lam"], 840),
    ),
}


def _run(line: str) -> tuple[dict[str, Any], float]:
    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    with tempfile.TemporaryDirectory() as cache:
        before = spent()
        command = [sys.executable, "-m", "jaxrare", *line.split(), "--json"]
        fresh = os.environ | {"XDG_CACHE_HOME": cache, "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, stdout=subprocess.PIPE, env=fresh, check=False)
        return json.loads(done.stdout), spent() - before


def main() -> None:
    if unknown := set(sys.argv[1:]) - CASES.keys():
        sys.exit(f"There is no case {min(unknown)}. Choose from {', '.join(CASES)}.")
    print("| Case | One estimate, s | The sweep, s | Ratio | Promises | Largest error | Covered |")
    print("|---|---|---|---|---|---|---|")
    for name in sys.argv[1:] or CASES:
        case = CASES[name]
        _, one = _run(f"estimate {case.common} {case.one}")
        found, many = _run(f"sweep {case.common} {case.many}")
        rows = [row for row in found["results"] if row["status"] in ("converged", "exact")]
        worst, covered = "-", "-"
        if case.exact:
            pairs = [(row["value"], row["interval"], case.exact(row)) for row in rows]
            worst = f"{max(abs(value / exact - 1) for value, _, exact in pairs):.0e}"
            held = (a <= x * (1 + 1e-12) and x * (1 - 1e-12) <= b for _, (a, b), x in pairs)
            covered = str(sum(held))
        cells = (
            f"{one:.1f}",
            f"{many:.1f}",
            f"{many / one:.1f}",
            len(rows),
            worst,
            covered,
        )
        print(f"| `{name}` | {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
