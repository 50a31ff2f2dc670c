"""Plants and networks of dependent parts: whole answers, and the cost of one transition."""

from __future__ import annotations

import json
import statistics
import sys
import time
from collections.abc import Iterator

import numpy as np

import jaxrare as rare
from experiments.benchmark import harness
from experiments.benchmark.harness import Bench
from experiments.dependent_models import shared_crews
from jaxrare.samplers.implicants import walks
from jaxrare.samplers.implicants.pilot import Pilot
from jaxrare.samplers.job import new_job

_FOLDER = harness.ROOT.parent / "shared" / "industrial"
_SIZES, _RARITY = (64, 512, 4096), 1e-4
_LANES, _JUMPS = 2048, 100


def answers(bench: Bench) -> Iterator[str]:
    if not _FOLDER.is_dir():
        yield "../shared/industrial is absent."
        return
    rows, seconds = [], []
    for row in json.loads((_FOLDER / "values.json").read_text()):
        if bench.only in row["id"]:
            command = [sys.executable, "-m", "jaxrare", "estimate", _FOLDER / row["file"], "--json"]
            command += ["--measure", row["measure"]]
            run = harness.timed(command, XDG_CACHE_HOME=bench.new_cache())
            found, exact = run.result, row["value"]
            off = abs(found["value"] - exact) / (found["standard_error"] + row["rel_error"] * exact)
            rows.append(
                (f"`{row['id']}`", row["parts"], found["status"], off, run.seconds, run.megabytes)
            )
            seconds.append(run.seconds)
    yield "### Industrial models, with `auto` from a cold cache\n"
    yield from harness.table(("Row", "Parts", "Status", "Errors off", "Seconds", "MB"), rows)
    yield ""
    yield from harness.ratios(
        ("Median seconds", statistics.median(seconds or [0]), "at most", 10),
        ("Most seconds", max(seconds, default=0), "at most", 60),
    )


def transitions(bench: Bench) -> Iterator[str]:
    """Parts of the same rates that share a crew, in plain walks and in whole replications."""
    rows, rng = [], np.random.default_rng(0)
    for parts in _SIZES:
        model, _ = shared_crews(parts, 2, 2, 2, _RARITY / 2)
        estimator = Pilot(new_job(model, rare.Unavailability(), max_seconds=600)).finished()
        ends = np.full((_LANES, 1), _JUMPS / (2 * parts * _RARITY))
        walking, whole = [], []
        for seed in range(bench.repeats):
            began = time.process_time()
            walks.look(
                lanes := walks.begun(estimator.step, _LANES, estimator.settled, rng), ends, rng
            )
            walking.append(((between := time.process_time()) - began) / lanes.transitions)
            tally = estimator.sample(np.random.SeedSequence(seed), estimator.largest_chunk)
            whole.append((time.process_time() - between) / tally.transitions)
        rows.append((parts, *(1e6 * statistics.median(each) for each in (walking, whole))))
    yield "### Microseconds for a transition of `implicants`, one core\n"
    yield from harness.table(("Parts", "In a plain walk", "With all that a sample takes"), rows)
    yield ""
    yield from harness.ratios(
        (
            f"A transition at {_SIZES[-1]:,} parts, over one at {_SIZES[0]}",
            rows[-1][1] / rows[0][1],
            "at most",
            3,
        )
    )
