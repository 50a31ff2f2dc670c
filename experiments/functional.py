"""`F.mean` and its gradient against the solver, for every measure; and the cost of a gradient.

python -m experiments.functional
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxrare as rare
from jaxrare import functional as F
from jaxrare.model.laws import Law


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


def pair(life: Callable[..., Any], repair: Callable[..., Any], **values: float) -> rare.Model:
    """Two independent units. A life is a law or a rate, and a failure may be masked at once."""
    system = rare.Builder("pair")
    given = {name: system.parameter(name, value) for name, value in values.items()}
    both, law = [system.integer(name, high=2) for name in "ab"], life(**given)
    for x in both:
        how = {"delay" if isinstance(law, Law) else "rate": law}
        system.event("fail", when=x == 0, then={x: 1 if "seen" in given else 2}, **how)
        if "seen" in given:
            for chance, after in ((given["seen"], 2), (1 - given["seen"], 0)):
                system.event("mask", when=x == 1, rate=chance, immediate=True, then={x: after})
        system.event("repair", when=x == 2, delay=repair(**given), then={x: 0})
    return system.build(down=rare.all_of(x == 2 for x in both))


class Clocked(NamedTuple):
    """A model with clocks, and a formula for its measure in the parameters."""

    model: rare.Model
    measure: Any
    formula: Callable[..., float]
    steps: int = 32


def _caught(lam: float, mu: float, sigma: float) -> float:
    """The chance that the second unit fails during a lognormal repair."""
    return stats.lognorm(sigma, scale=math.exp(mu)).expect(lambda t: -math.expm1(-lam * t))


def _share(lam: float, mu: float, sigma: float) -> float:
    return 1 / (1 + 1 / (lam * math.exp(mu + sigma**2 / 2)))


def _worn(time: float, shape: float, scale: float) -> float:
    return math.expm1(-((time / scale) ** shape)) ** 2


def _aged(rate: float, mend: float) -> float:
    return (1 / (1 + (2 / rate) / (3 / mend))) ** 2


def clocked() -> dict[str, Clocked]:
    racing = pair(
        lambda lam, **_: lam,
        lambda mu, sigma, **_: rare.Lognormal(mu=mu, sigma=sigma),
        **{"lam": 1e-4, "mu": 1.0, "sigma": 0.6},
    )
    worn = pair(rare.Weibull, lambda **_: rare.Fixed(1e3), shape=1.5, scale=1e4)
    aged = pair(
        lambda rate, **_: rare.Erlang(phases=2, rate=rate),
        lambda mend, **_: rare.Erlang(phases=3, rate=mend),
        **{"rate": 1e-3, "mend": 1.0},
    )
    masked = pair(lambda lam, **_: lam, lambda **_: rare.Fixed(2), lam=1e-4, seen=0.6)
    return {
        "gamma": Clocked(racing, rare.Gamma(), _caught),
        "mttf": Clocked(
            racing, rare.MTTF(), lambda lam, **law: (0.5 / _caught(lam, **law) + 1) / lam
        ),
        "unavailability": Clocked(racing, rare.Unavailability(), lambda **v: _share(**v) ** 2),
        "failure_frequency": Clocked(
            racing,
            rare.FailureFrequency(),
            lambda lam, **law: 2 * lam * _share(lam, **law) * (1 - _share(lam, **law)),
        ),
        "unreliability": Clocked(worn, rare.Unreliability(50), lambda **v: _worn(50, **v)),
        "point_unavailability": Clocked(
            worn, rare.PointUnavailability(50), lambda **v: _worn(50, **v)
        ),
        "interval_unavailability": Clocked(
            worn,
            rare.IntervalUnavailability(50),
            lambda shape, scale: integrate.quad(_worn, 0, 50, (shape, scale), epsabs=0)[0] / 50,
        ),
        "unavailability, after a warm-up": Clocked(aged, rare.Unavailability(), _aged, 160),
        "unavailability, with immediate events": Clocked(
            masked,
            rare.Unavailability(),
            lambda lam: (1 + 1 / (2 * lam * 0.6)) ** -2,
        ),
    }


def agreement(measure: Any, proposal: rare.Proposal, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """The measure's logarithm and its elasticities, from `F.mean` and from `solve`."""

    def solved(**values: float) -> float:
        return rare.solve(units().with_parameters(values), measure).value

    return against_formula(Clocked(units(), measure, solved, 48), proposal, paths)


def against_formula(case: Clocked, proposal: rare.Proposal, paths: int) -> tuple[np.ndarray, ...]:
    problem = F.prepare(case.model, case.measure)
    proposal, values = (
        F.init(problem, proposal),
        {n: float(v) for n, v in problem.parameters.items()},
    )

    def log_mean(logs: dict[str, jax.Array], key: jax.Array) -> jax.Array:
        moved = problem.with_parameters({name: jnp.exp(log) for name, log in logs.items()})
        return jnp.log(
            F.mean(moved, F.simulate(moved, proposal, key, paths=4096, steps=case.steps))
        )

    def solved(name: str, factor: float) -> float:
        return np.log(case.formula(**values | {name: values[name] * factor}))

    logs = {name: jnp.log(value) for name, value in sorted(values.items())}
    once, keys = (
        jax.jit(jax.value_and_grad(log_mean)),
        jax.random.split(jax.random.key(0), paths // 4096),
    )
    found = np.mean([jax.tree.leaves(once(logs, key)) for key in keys], axis=0)
    slopes = [(solved(name, 1.001) - solved(name, 0.999)) / 0.002 for name in logs]
    return found, np.array([solved(min(logs), 1), *slopes])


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
    print("measure: value over exact; errors of the elasticities")
    for name, case in CASES.items():
        gap = np.subtract(*agreement(*case, paths=2**14))
        print(f"{name}: {np.exp(gap[0]):.4f}; {gap[1]:+.3f}, {gap[2]:+.3f}", flush=True)
    for name, own in clocked().items():
        gap = np.subtract(*against_formula(own, rare.BalancedFailureBiasing(0.8), paths=2**15))
        print(f"with clocks, {name}: {np.exp(gap[0]):.4f}; {gap[1:].round(3)}", flush=True)
    few, many = seconds_per_step(10_000), seconds_per_step(100_000)
    print(f"a step on 10,000 paths: {few:.2f} s; on 100,000: {many / few:.1f} times that")


if __name__ == "__main__":
    main()
