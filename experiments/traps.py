"""How often a run on a system with a hidden mechanism makes a promise, and keeps it.

    python -m experiments.traps [--each 20] [--only REGEX] [--log FILE]

The runs use `estimate` with its defaults. With --log, each is appended to the file, runs already
there are not repeated, and the summary covers the whole file: so several can run side by side.
"""

from __future__ import annotations

import argparse
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxrare as rare
from experiments import trap_models
from experiments.trap_models import EARLY, LATE


def run(mechanism: trap_models.Mechanism, seed: int, max_seconds: float) -> dict[str, Any]:
    trap = trap_models.trap(mechanism, seed)
    result = rare.estimate(trap.model, trap.measure, seed=seed, max_seconds=max_seconds)
    low, high = result.interval or (math.nan, math.nan)
    return {
        "mechanism": mechanism.__name__,
        "seed": seed,
        "name": trap.name,
        "share": round(trap.share, 2),
        "promised": result.status.is_promise,
        "status": str(result.status),
        "covered": low <= trap.exact * (1 + 1e-9) and trap.exact * (1 - 1e-9) <= high,
        "off": (result.value - trap.exact) / math.hypot(result.standard_error, 1e-9 * trap.exact),
        "route": next((attempt.route for attempt in result.plan if attempt.taken), ""),
        "seconds": result.seconds.total,
    }


def summary(runs: list[dict[str, Any]]) -> Iterator[str]:
    yield "| Mechanism | Runs | Promises | Covered | Worst, in standard errors | Median seconds |"
    yield "|---|---|---|---|---|---|"
    groups = {each.__name__: [each] for each in (*EARLY, *LATE)}
    for name, mechanisms in (groups | {"the late three": LATE, "all": (*EARLY, *LATE)}).items():
        own = [r for r in runs if r["mechanism"] in [each.__name__ for each in mechanisms]]
        if promised := [r for r in own if r["promised"]]:
            covered = sum(r["covered"] for r in promised) / len(promised)
            worst, seconds = max(abs(r["off"]) for r in promised), sorted(r["seconds"] for r in own)
            counts = f"{len(own)} | {len(promised)} | {covered:.1%}"
            yield f"| {name} | {counts} | {worst:.1f} | {seconds[len(own) // 2]:.1f} |"
    for r in runs:
        if not r["promised"] or abs(r["off"]) > 4:
            yield f"{r['name']}: {r['status']}, {r['off']:.1f} standard errors off"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--each", type=int, default=20, help="systems for each mechanism")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", default="", help="a pattern for the mechanisms")
    parser.add_argument("--log", type=Path)
    parser.add_argument("--max-seconds", type=float, default=60)
    args = parser.parse_args()

    def logged() -> list[dict[str, Any]]:
        lines = args.log.read_text().splitlines() if args.log and args.log.exists() else []
        return [json.loads(line) for line in lines]

    runs: list[dict[str, Any]] = []
    for seed in range(args.first, args.first + args.each):
        for mechanism in (m for m in (*EARLY, *LATE) if re.search(args.only, m.__name__)):
            if not any((r["mechanism"], r["seed"]) == (mechanism.__name__, seed) for r in logged()):
                runs.append(run(mechanism, seed, args.max_seconds))
                if args.log:
                    with args.log.open("a") as log:
                        print(json.dumps(runs[-1]), file=log)
    print("\n".join(summary(logged() or runs)))


if __name__ == "__main__":
    main()
