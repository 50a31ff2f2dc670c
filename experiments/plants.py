"""Seeded fault trees whose parts are coupled, for the sampler that draws cut sets.

    python -m experiments.plants    # large ones at raised rates, against long crude runs

`experiments.coverage` holds smaller ones against `solve`.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Collection
from typing import Any

import numpy as np

import jaxrare as rare

CREWS = ("shared", "priority", "fcfs")
COUPLINGS = ("storm", "common cause", "cold spares", "load sharing")
MEASURES = (
    rare.MTTF(),
    rare.Unreliability(2000),
    rare.Unavailability(),
    rare.FailureFrequency(),
    rare.Unreliability(15),
    rare.IntervalUnavailability(300),
    rare.PointUnavailability(15),
)


def tree(names: list[str], random: np.random.Generator) -> str:
    """Gates over all the names, of which about a third stand twice. No part alone is a cut set."""
    again = random.choice(names, len(names) // 3).tolist()
    level = [*random.permutation(names).tolist(), *again]
    kinds = ["or", "vote"]
    while len(level) > 3:
        groups = np.array_split(level, max(len(level) // 3, 2))
        kind = kinds.pop(0) if kinds else random.choice(["or", "or", "vote"])
        level = [
            f"at_least({1 if kind == 'or' else min(2, len(group))}, {', '.join(group)})"
            for group in groups
        ]
    return f"at_least(2, {', '.join(names)}) and ({' or '.join(level)})"


def plant(
    seed: int,
    parts: int,
    rarity: float,
    couplings: Collection[str],
    *,
    clocks: bool = False,
) -> rare.Model:
    """Args:
    rarity: About the share of the time for which one part is down.
    clocks: Lives and repairs are Weibull laws of shape 1 + 1e-6, which no route takes for
        exponential.
    """
    random, system = np.random.default_rng([seed, 3]), rare.System(f"plant{seed}")
    names = [f"p{number}" for number in range(parts)]

    def around(middle: float) -> float:
        return middle * 10 ** random.uniform(-0.5, 0.5)

    def time(law: str, plain: str, mean: float) -> dict[str, Any]:
        return {law: rare.Weibull(shape=1 + 1e-6, mean=mean)} if clocks else {plain: mean}

    policy = next((each for each in CREWS if each in couplings), None)
    if policy:
        system.crew("crew", policy=policy, size=1 + parts // 30)
    if "storm" in couplings:
        system.environment("storm", mean_time=around(10 / rarity), mean_duration=5, stress=20)
    if "load sharing" in couplings:
        system.environment("strain", when=f"{names[0]} or {names[1]}", stress=3)
    for number, name in enumerate(names):
        keys = time("life", "mttf", around(10 / rarity)) | time("repair", "mttr", around(10))
        if policy:
            keys["crew"] = "crew"
        if policy == "priority":
            keys["priority"] = 1 + number % 3
        if "cold spares" in couplings and number % 4 == 2:
            keys |= {"spares": 1, "standby": "cold"}
        system.part(name, **keys)
    if "common cause" in couplings:
        for number, struck in enumerate(random.permutation(names)[: parts // 5 * 3].reshape(-1, 3)):
            affects = [{"parts": struck[: 2 + number % 2].tolist(), "units": 1}]
            system.cause(f"cause{number}", mean_time=around(3 / rarity**2), affects=affects)
    return system.build(down=tree(names, random))


def couplings_of(seed: int) -> list[str]:
    random = np.random.default_rng([seed, 4])
    return [*CREWS[seed % 4 :][:1], *(each for each in COUPLINGS if random.random() < 0.45)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plants", type=int, default=6)
    print("| Parts | Couplings | Measure | Route | Status | Over crude | In standard errors |")
    print("|---|---|---|---|---|---|---|")
    for seed in range(parser.parse_args().plants):
        parts, couplings, measure = 30 + 5 * seed, couplings_of(seed), MEASURES[seed // 2 % 2]
        model = plant(seed, parts, 6e-4, couplings)
        ours, crude = (
            rare.estimate(model, measure, method=method, seed=seed, max_seconds=900)
            for method in ("learned", "crude")
        )
        route = next((each.route for each in ours.plan if each.taken), "none")
        apart = (ours.value - crude.value) / math.hypot(ours.standard_error, crude.standard_error)
        cells = [parts, ", ".join(couplings), measure.name, route, ours.status]
        print("|", *(f"{c} |" for c in cells), f"{ours.value / crude.value:.3f} | {apart:.1f} |")


if __name__ == "__main__":
    main()
