"""The figures of docs/clocks.md: `python experiments/clocks.py [defaults gain crude rarity]`.

Sampling is timed in CPU seconds, with every method's program already compiled.
"""

from __future__ import annotations

import dataclasses
import math
import sys
import time
from collections.abc import Iterator

import numpy as np

import jaxrare as rare
from jaxrare.api import new_job
from jaxrare.methods import registry
from jaxrare.model.model import Event
from jaxrare.stats.tally import summarise

# Each example, its horizon, and the factor on its lives at which crude simulation sees failures.
MODELS = {"dds_weibull": (840.0, 1 / 150), "storage_weibull": (87_600.0, 1 / 400)}
BASELINES = ("thinning", "exponential-transform")


def load(name: str, lives: float = 1.0) -> tuple[rare.Model, rare.Unreliability]:
    """An example with its lives scaled. A horizon shrinks with them, but does not grow."""
    model = rare.load(f"{name}.toml")

    def scaled(event: Event) -> Event:
        if not event.failure or event.clock is None:
            return event
        arguments = {**event.clock.arguments, "scale": event.clock.arguments["scale"] * lives}
        return dataclasses.replace(
            event, clock=dataclasses.replace(event.clock, arguments=arguments)
        )

    model = dataclasses.replace(model, events=tuple(map(scaled, model.events)))
    return model, rare.Unreliability(MODELS[name][0] * min(lives, 1))


def defaults() -> Iterator[str]:
    yield "| Model | Unreliability | Status | Paths | Relative variance | CPU seconds |"
    for name in MODELS:
        began, result = time.process_time(), rare.estimate(*load(name))
        yield (
            f"| {name} | {result.value:.3e} | {result.status} | {result.paths:,} "
            f"| {result.relative_variance:.2g} | {time.process_time() - began:.1f} |"
        )


def cost(name: str, method: str, seconds: float = 3.0) -> tuple[float, float, float]:
    """A method's estimate, its variance per path, and its CPU seconds per path."""
    job = new_job(*load(name), max_seconds=math.inf)
    estimator = registry.prepared(job, method, {})
    estimator.sample(job.chunk_seed(0), 64)
    began, chunks = time.process_time(), []
    while time.process_time() - began < seconds:
        chunks.append(estimator.sample(job.chunk_seed(1 + len(chunks)), 8192))
    spent, tally = time.process_time() - began, sum(chunks[1:], chunks[0])
    summary = summarise(tally, estimator.value)
    return summary.value, tally.paths * summary.standard_error**2, spent / tally.paths


def gain() -> Iterator[str]:
    """A baseline that misses its large weights understates its variance, and so this gain."""
    yield "| Model | Method | Estimate / learned | Relative variance | µs a path | Cost / learned |"
    for name in MODELS:
        value, variance, seconds = cost(name, "learned")
        for method in ("learned", *BASELINES):
            try:
                own = cost(name, method) if method != "learned" else (value, variance, seconds)
            except rare.UnsupportedError:
                yield f"| {name} | {method} | refuses | | | |"
                continue
            spread = own[1] / own[0] ** 2 if own[0] else math.inf
            ratio = spread * own[2] / (variance / value**2 * seconds)
            cells = f"{own[0] / value:.3g} | {spread:.3g} | {own[2] * 1e6:.0f} | {ratio:,.0f}"
            yield f"| {name} | {method} | {cells} |"


def crude() -> Iterator[str]:
    yield "| Model | Method | Unreliability | Standard errors from crude |"
    for name, (_, lives) in MODELS.items():
        question = load(name, lives)
        plain = rare.estimate(*question, method="crude", paths=200_000, max_seconds=300)
        yield f"| {name} | crude | {plain.value:.3e} ± {plain.standard_error:.1e} | |"
        for method, paths in (("learned", 16_384), ("exponential-transform", 65_536)):
            own = rare.estimate(
                *question, method=method, paths=paths, rel_error=0.03, max_seconds=300
            )
            gap = (own.value - plain.value) / math.hypot(own.standard_error, plain.standard_error)
            yield f"| {name} | {method} | {own.value:.3e} ± {own.standard_error:.1e} | {gap:+.1f} |"


def rarity() -> Iterator[str]:
    yield "| Model | Lives × | Unreliability | Relative variance |"
    for name in MODELS:
        for lives in 10.0 ** np.arange(0, 5, 2):
            result = rare.estimate(*load(name, float(lives)), paths=4096, max_seconds=300)
            yield f"| {name} | {lives:,.0f} | {result.value:.2e} | {result.relative_variance:.2g} |"


if __name__ == "__main__":
    for table in (defaults, gain, crude, rarity):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            for number, line in enumerate(table()):
                print(
                    line if number else f"\n{line}\n|{'---|' * (line.count('|') - 1)}", flush=True
                )
