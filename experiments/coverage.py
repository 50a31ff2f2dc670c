"""How often a promised 95% interval holds the exact value, over whole tune-and-estimate runs.

    python -m experiments.coverage [--parts papers hard random clocks systems plants] [--log FILE]

The runs use `learned` with its defaults, but `implicants` on plants, which are too small for
`learned` to choose it. With --log, each is appended to the file, runs already there are not
repeated, and the summary covers the whole file: so parts can run side by side.
"""

from __future__ import annotations

import argparse
import functools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jaxrare as rare
from experiments import plants, reference_rows
from experiments.dependent_models import random_model
from experiments.random_systems import random_system

PARTS = ("papers", "hard", "random", "clocks", "systems", "plants")
MEASURES = (
    rare.Gamma(),
    rare.MTTF(),
    rare.Unreliability(100),
    rare.Unavailability(),
    rare.IntervalUnavailability(100),
)


class Case(NamedTuple):
    name: str
    model: rare.Model
    measure: Any
    exact: float | None  # None to ask the solver
    method: str = "learned"


def cases(part: str) -> Iterator[Case]:
    if part == "random":
        for structure in range(30):
            measure = MEASURES[structure % len(MEASURES)]
            for seed in range(100 * structure, 100 * structure + 22):
                rarity = 10 ** -(1.3 + seed % 4 * 0.6)
                model = random_model(seed, types=5, rarity=rarity, structure=structure)
                yield Case(f"{model.name}-{seed}.{measure.name}", model, measure, None)
    elif part == "clocks":
        from experiments import clock_cases

        for name, *rest in clock_cases.cases():
            yield from (Case(f"{name}#{repeat}", *rest) for repeat in range(3))
    elif part == "systems":
        for seed in range(60):
            plain, measure = random_system(seed, clocks=False)
            exact = rare.solve(plain, measure).value
            yield Case(
                f"{plain.name}.{measure.name}", random_system(seed, clocks=True)[0], measure, exact
            )
    elif part == "plants":
        for seed in range(308):
            couplings, measure = plants.couplings_of(seed), plants.MEASURES[seed % 7]
            plant = functools.partial(
                plants.plant, seed, 7 if "fcfs" in couplings else 12, 10 ** -(2.6 + seed % 3 * 0.7)
            )
            exact = rare.solve(plant(couplings), measure).value
            model = plant(couplings, clocks=seed % 5 == 4)
            yield Case(f"{model.name}.{measure.name}", model, measure, exact, "implicants")
    else:
        for row in reference_rows.rows(part):
            yield Case(row.name, row.model(), row.measure(), row.exact)


def run(part: str, case: Case, seed: int, max_seconds: float) -> dict[str, Any]:
    exact = rare.solve(case.model, case.measure).value if case.exact is None else case.exact
    try:
        result = rare.estimate(
            case.model, case.measure, method=case.method, seed=seed, max_seconds=max_seconds
        )
    except rare.UnsupportedError as refusal:
        return {"part": part, "name": case.name, "status": refusal.cause, "off": math.nan}
    low, high = result.interval or (math.nan, math.nan)
    # The reference values carry nine digits.
    error = math.hypot(result.standard_error, 1e-9 * exact) if math.isfinite(exact) else 1
    return {
        "part": part,
        "name": case.name,
        "status": str(result.status),
        "covered": low <= exact * (1 + 1e-9) and exact * (1 - 1e-9) <= high,
        "off": 0.0 if result.value == exact else (result.value - exact) / (error or math.nan),
        "relative_variance": result.relative_variance,
        "paths": result.paths,
        "transitions": result.transitions,
        "seconds": result.seconds.total,
    }


def summary(runs: list[dict[str, Any]]) -> Iterator[str]:
    yield "| Models | Runs | Proved | Converged | Of those, covered | Worst, in standard errors |"
    yield "|---|---|---|---|---|---|"
    for part in (*PARTS, "all"):
        own = [r for r in runs if part in (r["part"], "all")]
        if converged := [r for r in own if r["status"] == "converged"]:
            proved = sum(r["status"] == "exact" for r in own)
            covered = sum(r["covered"] for r in converged) / len(converged)
            worst = max(abs(r["off"]) for r in converged)
            counts = f"{len(own)} | {proved} | {len(converged)}"
            yield f"| {part} | {counts} | {covered:.1%} | {worst:.1f} |"
    for r in runs:
        if r["status"] not in ("converged", "exact") or abs(r["off"]) > 4:
            yield f"{r['name']}: {r['status']}, {r['off']:.1f} standard errors off"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--log", type=Path)
    parser.add_argument("--max-seconds", type=float, default=300)
    args = parser.parse_args()

    def logged() -> list[dict[str, Any]]:
        lines = args.log.read_text().splitlines() if args.log and args.log.exists() else []
        return [json.loads(line) for line in lines]

    runs = logged()
    done = {r["name"] for r in runs}
    for part in args.parts:
        for seed, case in enumerate(cases(part)):
            if case.name not in done:
                runs.append(run(part, case, seed, args.max_seconds))
                if args.log:
                    with args.log.open("a") as log:
                        print(json.dumps(runs[-1]), file=log)
    print("\n".join(summary(logged() or runs)))


if __name__ == "__main__":
    main()
