"""`F.mean` and its gradient against the solver, for every measure; and the cost of a gradient.

python -m experiments.functional
"""

from __future__ import annotations

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrare as rare
from jaxrare import functional as F


def units(lam: float = 0.02) -> rare.Model:
    """Three units. The repair's rate is not finite where it is disabled."""
    system = rare.Builder("units")
    rate, mu = system.parameter("lam", lam), system.parameter("mu", 1)
    x = system.integer("x", high=3)
    system.event("fail", when=x < 3, rate=(3 - x) * rate, then={x: x + 1})
    system.event("repair", when=x > 0, rate=mu + mu / x, then={x: x - 1})
    return system.build(down=x >= system.parameter("needed", 2.5))


class Steeper(rare.Proposal):
    """It reads the rates, so that a gradient which moved its chances would be biased."""

    def log_probabilities(self, context: rare.Context) -> jax.Array:
        logs = jnp.log(jnp.where(context.rates > 0, context.rates, 1))
        return logs + 6.5 * (context.is_failure & ~context.hit)


_TIMED = rare.ValueProposal(lambda x, time_left: 3.5 * x[0] - 11 + jnp.log1p(time_left))
CASES = {
    "gamma": (rare.Gamma(), Steeper()),
    "mttf": (rare.MTTF(), Steeper()),
    "unavailability": (rare.Unavailability(), Steeper()),
    "failure_frequency": (rare.FailureFrequency(), Steeper()),
    "unreliability": (rare.Unreliability(40), Steeper()),
    "interval_unavailability": (rare.IntervalUnavailability(40), Steeper()),
    "point_unavailability": (rare.PointUnavailability(40), Steeper()),
    "unreliability, timed": (rare.Unreliability(1), _TIMED),
    "interval_unavailability, timed": (rare.IntervalUnavailability(1), _TIMED),
    "point_unavailability, timed": (rare.PointUnavailability(1), _TIMED),
}


def agreement(measure: Any, proposal: rare.Proposal, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """The measure's logarithm and its two elasticities, from `F.mean` and from `solve`."""
    model = units()
    problem = F.prepare(model, measure)
    proposal = F.init(problem, proposal)

    def log_mean(logs: dict[str, jax.Array], key: jax.Array) -> jax.Array:
        moved = problem.with_parameters({name: jnp.exp(log) for name, log in logs.items()})
        return jnp.log(F.mean(moved, F.simulate(moved, proposal, key, paths=4096, steps=48)))

    def solved(name: str, factor: float) -> float:
        moved = model.with_parameters({name: model.parameters[name] * factor})
        return np.log(rare.solve(moved, measure).value)

    logs = {name: jnp.log(value) for name, value in problem.parameters.items()}
    once, keys = (
        jax.jit(jax.value_and_grad(log_mean)),
        jax.random.split(jax.random.key(0), paths // 4096),
    )
    found = np.mean([jax.tree.leaves(once(logs, key)) for key in keys], axis=0)
    slopes = [(solved(name, 1.001) - solved(name, 0.999)) / 0.002 for name in logs]
    return found, np.array([solved("lam", 1), *slopes])


def seconds_per_step(paths: int) -> float:
    """The CPU time of one step of `tune`, after the first."""
    model, marks = rare.load("dds", constants={"n": 2, "lam": 1 / 6000, "mu": 1}), []

    def note(_: Any) -> None:
        marks.append(time.process_time())

    rare.tune(
        model, rare.Gamma(), "tuned-rates", steps=9, paths=paths, progress=note, max_seconds=600
    )
    return float(np.median(np.diff(marks[-8:])))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("measure: value over exact; errors of the elasticities in lam and mu")
    for name, case in CASES.items():
        gap = np.subtract(*agreement(*case, paths=2**14))
        print(f"{name}: {np.exp(gap[0]):.4f}; {gap[1]:+.3f}, {gap[2]:+.3f}", flush=True)
    few, many = seconds_per_step(10_000), seconds_per_step(100_000)
    print(f"a step on 10,000 paths: {few:.2f} s; on 100,000: {many / few:.1f} times that")


if __name__ == "__main__":
    main()
