"""What each stage of learning is worth, beside the baselines: relative variance × time, for gamma.

    python -m experiments.descent [--only REGEX]

Each sampler draws for half a second of CPU after it has compiled, with no gate. A figure is
microseconds a path times the relative variance, which is taken about the value of the default.
"""

from __future__ import annotations

import argparse
import dataclasses
import math
import re
import statistics
import time
from collections.abc import Callable, Iterator

import jaxrare as rare
from experiments.dependent_models import random_model
from experiments.twisted import CASES
from jaxrare import deadline
from jaxrare.methods import registry
from jaxrare.methods.learned import training
from jaxrare.methods.learned.analysis import ModeAnalysis
from jaxrare.methods.learned.value_fit import fit_value
from jaxrare.samplers.estimator import Estimator, NoPromiseError
from jaxrare.samplers.job import Job, new_job
from jaxrare.stats.tally import summarise

_DDS = {"lam": "1/6000", "mu": 1}
_SAMPLING, _MOST = 0.5, 15.0  # CPU seconds: of sampling, and for all of a baseline's figure
_BASELINES = ("cross-entropy", "zva", "cmie")
MODELS: dict[str, Callable[[], rare.Model]] = {
    "dds, n=4": lambda: rare.load("dds", constants={**_DDS, "n": 4}),
    "competing_modes": lambda: rare.load("competing_modes"),
    "hidden_cooler": lambda: rare.load("hidden_cooler"),
    "dds_fcfs": lambda: rare.load("dds_fcfs", constants={**_DDS, "n": 3}),
    "nakayama_example1": lambda: rare.load("nakayama_example1", constants={"eps": 1e-3}),
    "common_cause": lambda: rare.load("common_cause", constants={"miss": 1e-6}),
    "4 dependent types": lambda: random_model(2),
    "12 dependent types": lambda: random_model(1, types=12, rarity=0.02),
    "20 dependent types": lambda: random_model(2, types=20, rarity=0.003),
    "two queues": CASES["tandem-close-rates"].model,
}


def stages(job: Job) -> Iterator[Estimator]:
    """Those of `learned`, all with its first table: untuned, after a value fit, after descent."""
    first = training._first(job, training._setting(job), rare.Learned())
    yield first.estimator
    if (analysis := first.analysis).approximation:
        fit = fit_value(analysis, job.tuning_seed(1, 1), steps=500, rate=0.03, cancelled=bool)
        fitted = training._try(job, ModeAnalysis(analysis.setting, fit, closed=analysis.closed))
        yield fitted.estimator
        yield training._descend(job, fitted)[0].estimator


def figure(
    job: Job, build: Callable[[], Estimator | None], exact: float = math.nan, most: float = 60
) -> tuple:
    """The value, and the figure: infinite for no answer or a wrong one, NaN for no sampler."""
    began = time.process_time()
    try:
        with deadline.scope(lambda: time.process_time() > began + most):
            if (estimator := build()) is None:
                return exact, math.nan
            estimator.sample(job.chunk_seed(0), 2)
            sampling, size, tally = time.process_time(), estimator.first_chunk, None
            while not tally or time.process_time() < sampling + _SAMPLING or tally.paths < 32:
                more = estimator.sample(job.chunk_seed(1 + (tally.paths if tally else 0)), size)
                tally = tally + more if tally else more
    except (deadline.CancelledError, rare.UnsupportedError, NoPromiseError):
        return exact, math.inf
    seconds, found = time.process_time() - sampling, summarise(tally, estimator.value)
    exact = found.value if math.isnan(exact) else exact
    if not tally.hits or abs(found.value - exact) > 4 * found.standard_error + 0.05 * exact:
        return exact, math.inf
    return exact, (found.standard_error / exact) ** 2 * seconds * 1e6


def row(name: str) -> list[float]:
    job = new_job(MODELS[name](), rare.Gamma(), max_seconds=3600)

    def method(name: str) -> Callable[[], Estimator]:
        return lambda: registry.prepared(dataclasses.replace(job), name)

    if "queues" in name:
        exact, default = figure(job, method("twisted"))
        own = [math.nan, default, math.nan]
    else:
        (exact, default), each = figure(job, method("learned")), stages(job)
        own = [figure(job, lambda: next(each, None), exact)[1] for _ in range(3)]
    return [*own, default, *(figure(job, method(other), exact, _MOST)[1] for other in _BASELINES)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="a pattern for the names")
    only, gains = parser.parse_args().only, []
    print("| Model | Untuned | Value fit | Descent | Default | Cross-entropy | ZVA | CMIE |")
    print("|---" * 8 + "|")
    for name in filter(re.compile(only).search, MODELS):
        figures = row(name)
        cells = ("" if math.isnan(f) else "fails" if f == math.inf else f"{f:.2g}" for f in figures)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        if not math.isnan(figures[1]) and (best := min(figures[4:])) < math.inf:
            gains.append(best / figures[3])
    if gains:
        gain = statistics.geometric_mean(gains)
        print(f"Where there is something to learn and a baseline answers, the gain is {gain:.2g}.")


if __name__ == "__main__":
    main()
