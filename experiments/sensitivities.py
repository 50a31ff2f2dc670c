"""Prints the accuracy and the cost of sensitivities, and the accuracy of failure shares.

Run it as `python -m experiments.sensitivities [PART ...]`, with parts from dds, cost, shares and
coverage.
"""

from __future__ import annotations

import itertools
import math
import statistics
import sys
from pathlib import Path

import jaxrare as rare
from experiments.coverage import MEASURES
from experiments.dependent_models import random_model
from jaxrare.studies.causes.explanation import explain

EXAMPLES = Path(rare.__file__).parent / "examples"
REPEATS = 5
# The units in each group of competing_modes, how many must fail, and the rate at which each does.
COMPETING = [(1, 1, 1e-12), (2, 2, 8e-7), (3, 3, 5e-5), (6, 5, 1.1e-3), (8, 8, 8.5e-3)]
COMPETING += [(12, 12, 0.02), *[(10, 10, 0.002)] * 6]


def down_chance(units: int, fatal: int, ratio: float) -> float:
    """Of a group with one repairer, in the long run, at a failure rate `ratio` times repair's."""
    weights = [math.perm(units, failed) * ratio**failed for failed in range(units + 1)]
    return sum(weights[fatal:]) / sum(weights)


def dds() -> None:
    def unavailability(ratio: float) -> float:
        groups = [down_chance(12, 6, ratio)] * 6 + [down_chance(6, 6, 3 * ratio)] * 3
        return -math.expm1(sum(math.log1p(-chance) for chance in groups))

    model = rare.load(EXAMPLES / "dds.prism", constants={"n": 6, "lam": 1 / 6000, "mu": 1})
    result = rare.estimate(model, rare.Unavailability(), method="learned", sensitivities=True)
    assert result.sensitivities
    lam, mu = result.sensitivities["lam"], result.sensitivities["mu"]
    exact = math.log(unavailability(1.0001 / 6000) / unavailability(1 / 6000)) / math.log(1.0001)
    print(f"dds, n = 6, unavailability: the exact elasticity is {exact:.5f}")
    for name, found in (("lam", lam), ("mu", mu)):
        reach = 1.96 * found.elasticity_error / abs(found.elasticity)
        print(f"  {name}: {found.elasticity:.5f} ± {reach:.3%}")
    print(f"  their sum: {lam.elasticity + mu.elasticity:.1e} (error {lam.elasticity_error:.1e})")


def many_parameters(groups: int = 50) -> rare.Model:
    """Groups of three units, each group with its own failure rate and repair rate."""
    plant, lost = rare.Builder("groups"), []
    for n in range(groups):
        x = plant.integer(f"x{n}", high=3)
        lam = plant.parameter(f"lam{n}", 1e-4 * 10 ** (n / groups))
        mu = plant.parameter(f"mu{n}", 1 + n % 3)
        plant.event(f"fail{n}", when=x < 3, rate=(3 - x) * lam, then={x: x + 1})
        plant.event(f"repair{n}", when=x > 0, rate=mu, then={x: x - 1})
        lost.append(x == 3)
    return plant.build(down=rare.any_of(lost))


def cost() -> None:
    model = many_parameters()
    print(f"{len(model.parameters)} parameters: seconds of sampling, the median of {REPEATS} runs")
    for measure in (rare.Unavailability(), rare.Unreliability(1000)):
        runs = [
            [
                rare.estimate(model, measure, method="learned", seed=seed, sensitivities=wanted)
                for wanted in (False, True)
            ]
            for seed in range(1 + REPEATS)
        ][1:]  # the first compiles
        plain, full = (statistics.median(run[n].seconds.sample for run in runs) for n in (0, 1))
        found = (runs[0][1].sensitivities or {}).values()
        errors = [each.elasticity_error / abs(each.elasticity) for each in found]
        print(
            f"  {measure.name}: {plain:.2f} plain, {full:.2f} with all sensitivities, "
            f"ratio {full / plain:.1f}; relative standard errors up to {max(errors):.0%}, "
            f"on elasticities down to {min(abs(each.elasticity) for each in found):.0e}"
        )


def shares() -> None:
    found = explain(rare.load(EXAMPLES / "competing_modes.prism"), rare.Unavailability())
    chances = [down_chance(*group) for group in COMPETING]
    print("competing_modes, unavailability: share, exact share, standard errors apart")
    for mode in found.modes:
        exact = chances[int(mode.name[1:].split(">")[0]) - 1] / sum(chances)
        apart = (mode.share - exact) / mode.standard_error
        print(f"  {mode.name:8} {mode.share:10.4g} {exact:10.4g} {apart:5.1f}")


def coverage() -> None:
    """Simulated derivatives against differences of `solve`, on random dependent models."""
    apart, covered = [], []
    for structure, seed in itertools.product(range(15), range(6)):
        measure, rarity = MEASURES[structure % len(MEASURES)], 10 ** -(1.3 + seed % 3 * 0.8)
        model = random_model(100 * structure + seed, rarity=rarity, structure=structure)
        solved = rare.estimate(model, measure, sensitivities=True)
        drawn = rare.estimate(model, measure, method="learned", sensitivities=True, seed=seed)
        assert solved.status == "exact" and solved.sensitivities and drawn.sensitivities
        for name, found in drawn.sensitivities.items():
            if found.interval and found.standard_error > 0:
                exact, (low, high) = solved.sensitivities[name], found.interval
                error = math.hypot(found.standard_error, exact.standard_error)
                apart.append((found.derivative - exact.derivative) / error)
                slack = exact.standard_error
                covered.append(low - slack <= exact.derivative <= high + slack)
    print(
        f"{len(apart)} derivatives: {statistics.mean(covered):.1%} covered; standard errors off: "
        f"mean {statistics.mean(apart):.2f}, spread {statistics.stdev(apart):.2f}, "
        f"worst {max(map(abs, apart)):.1f}"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (dds, cost, shares, coverage)}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"There is no part '{min(unknown)}'. Choose from {', '.join(parts)}.")
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
