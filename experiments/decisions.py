"""The cost of draws, the coverage of their figures, and the frontiers that `choose` finds.

    python -m experiments.decisions coverage
    python -m experiments.decisions frontier
    python -m experiments.decisions draws [METHOD [MEASURE OPTIONS]]
    python -m experiments.decisions choose

The last two run new processes on a cloud region in ../shared, and count their CPU seconds.
"""

from __future__ import annotations

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import jaxrare as rare

REGION = Path(__file__).parents[2] / "shared" / "workloads" / "models" / "region.toml"
_RUNS, _OUTER = 200, 1.6448536269514722
_FRACTIONS = {"genset.beta": (2, 38), "genset.dormancy": (2, 98), "spine.coverage": (198, 2)}
_REGION_OPTIONS = {
    "genset.count": (3, 90),
    "ups.count": (3, 60),
    "chiller.count": (5, 75),
    "spine.count": (5, 40),
    "server.count": (25, 12),
    "lb.count": (5, 9),
    "backbone.count": (4, 110),
    "tech.size": (2, 150),
    "chiller.mttr": ("12 h", 25),
    "genset.beta": (0.02, 35),
    "backbone.mttr": ("5 h", 30),
    "spine.coverage": (0.999, 18),
}
# Parts as (units, all of which must fail; median failure rate; error factor), in series.
_CLOSED_FORMS = {
    "one unit, error factor 10": [(1, 1e-6, 10)],
    "a triple, error factor 3": [(3, 1e-4, 3)],
    "two triples that compete": [(3, 1e-4, 3), (3, 1e-4, 3)],
    "20 rates, of orders 1 to 3": [(1 + k % 3, 1e-9 ** (1 / (1 + k % 3)), 3) for k in range(20)],
    "20 pairs that compete, error factor 10": [(2, 1e-5, 10)] * 20,
}


def coverage() -> None:
    """Truths are from 4 million draws of the closed form, and the mean by quadrature."""
    for title, parts in _CLOSED_FORMS.items():
        system, rng = rare.System(), np.random.default_rng(1)
        nodes, weights = np.polynomial.hermite_e.hermegauss(120)
        log_up, log_mean_up = np.zeros(4_000_000), 0.0
        for k, (units, median, factor) in enumerate(parts):
            law = {"median": median, "error_factor": factor}
            system.part(f"p{k}", count=units, needed=1, failure_rate=law, mttr=1)
            scores = np.append(nodes, rng.standard_normal(len(log_up)))
            down = (1 + factor ** (-scores / _OUTER) / median) ** -units
            log_mean_up += math.log1p(-down[: len(nodes)] @ weights / weights.sum())
            log_up += np.log1p(-down[len(nodes) :])
        truths = [-math.expm1(log_mean_up), *np.quantile(-np.expm1(log_up), [0.05, 0.5, 0.95])]
        model, needs = system.build(), [rare.Requirement(rare.Unavailability(), at_most=0.5)]
        held, widths = np.zeros(4), []
        for seed in range(_RUNS):
            found = rare.verify(model, needs, seed=seed).checks[0].distribution
            figures = [found.mean, *found.quantiles.values()]
            ends = np.array([figure.interval or (math.nan, math.nan) for figure in figures])
            held += (ends[:, 0] <= truths) & (truths <= ends[:, 1])
            widths.append(np.diff(ends[0])[0] / 2 / truths[0])
        print(
            f"{title}: mean and quantiles held in {held.astype(int).tolist()} of {_RUNS}; "
            f"the mean is ±{np.nanmedian(widths):.1%}, or unbounded in {np.isnan(widths).sum()}"
        )


def frontier() -> None:
    system = rare.System()
    system.crew("fitter", policy="shared")
    system.part("pump", count=2, needed=1, mttf=4e3, mttr=30, crew="fitter", beta=0.02)
    system.part("fan", count=3, needed=2, mttf=2e4, mttr=20, crew="fitter")
    system.part("feed", count=2, needed=1, mttf=2e3, mttr=8)
    system.part("valve", needed=1, mttf=3e5, mttr=6)
    changes = {
        **{"pump.count": 3, "pump.mttf": 9e3, "pump.mttr": 12, "pump.beta": 0.004},
        **{"fan.count": 4, "fan.mttr": 6, "fitter.size": 2, "feed.count": 3},
        **{"feed.mttr": 3, "valve.count": 2, "valve.mttf": 1e6, "valve.mttr": 2},
    }
    costs = np.random.default_rng(0).integers(5, 100, 12).tolist()
    among = [rare.Option(n, c, {n: v}) for (n, v), c in zip(changes.items(), costs, strict=True)]
    found = []
    for exhaustive in (False, True):
        began, given = time.process_time(), {"exhaustive": exhaustive, "max_seconds": math.inf}
        choice = rare.choose(system.build(), rare.Unavailability(), among=among, **given)
        found.append([(each.cost, each.options) for each in choice.frontier])
        seconds = time.process_time() - began
        print(f"{choice.tried} sets in {seconds:.0f} s gave a frontier of {len(found[-1])}")
    print("the same" if found[0] == found[1] else "DIFFERENT")


def _run(*arguments: str) -> tuple[Any, float]:
    with tempfile.TemporaryDirectory() as cache:
        fresh = os.environ | {"XDG_CACHE_HOME": cache, "JAX_COMPILATION_CACHE_DIR": ""}
        fresh["OPENBLAS_NUM_THREADS"] = "1"  # idle threads spin, which would count as work
        command = [sys.executable, "-m", "jaxrare", *arguments, "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=fresh) as process:
            assert process.stdout
            found = json.load(process.stdout)
            usage = os.wait4(process.pid, 0)[2]
    seconds = usage.ru_utime + usage.ru_stime
    print(f"{arguments[0]}: {seconds:.1f} s, {usage.ru_maxrss / 2**10:.0f} MiB")
    return found, seconds


def draws(method: str = "auto", *question: str) -> None:
    """Each of the region's 17 rates has an error factor of 3, and its 3 fractions a beta law."""
    laws = []
    for name, value in rare.load(REGION).parameters.items():
        if name in _FRACTIONS:
            laws.append("{}={{alpha={},beta={}}}".format(name, *_FRACTIONS[name]))
        else:
            size = 1 / value if name.endswith("recovery_rate") else value
            key = name.replace("recovery_rate", "recovery_time")
            laws.append(f"{key}={{median={size},error_factor=3}}")
    common = [str(REGION), "--const", ",".join(laws), "--method", method, "--max-seconds", "3000"]
    common += question or ["--measure", "unavailability"]
    (_, one), (found, many) = _run("estimate", *common), _run("sweep", *common)
    print(f"{many / one:.1f} estimates for {len(laws)} values:", found["distribution"])


def choose() -> None:
    table = '[[options]]\nname = "{0}"\ncost = {2}\nset = {{ {0} = {1!r} }}\n'
    tables = [table.format(name, *option) for name, option in _REGION_OPTIONS.items()]
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        file.write(
            "".join(tables) + '[[requirements]]\nmeasure = "availability"\nat_least = "9 nines"'
        )
        file.flush()
        found, _ = _run("choose", str(REGION), "--requirements", file.name, *sys.argv[2:])
    print(len(found["frontier"]), "on the frontier.", *found["notes"], found["cheapest"])


if __name__ == "__main__":
    task: Any = {"coverage": coverage, "frontier": frontier, "draws": draws, "choose": choose}
    task[sys.argv[1]](*sys.argv[2:] * (sys.argv[1] == "draws"))
