"""Prints one method's transitions a second on some cores, once it is compiled and tuned."""

from __future__ import annotations

import argparse
import dataclasses
import json
import math
import os
import statistics
import time

_KERNEL_SECONDS, _LOOP_SECONDS = 0.5, 1.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    for name in ("--measure", "--const", "--time"):
        parser.add_argument(name, action="append")
    parser.add_argument("--method", required=True)
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--no-loop", action="store_true")
    given = parser.parse_args()
    # Before any library counts the cores.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: given.cores])

    from jaxrare import api, formats
    from jaxrare.cli import request
    from jaxrare.engine.compiler import seconds_compiling
    from jaxrare.methods import registry
    from jaxrare.run import sampling

    model = formats.load(given.model, constants=request.pairs("--const", given.const))
    [measure] = request.measures(given.measure, given.time, None)
    job = api.new_job(model, measure, max_seconds=math.inf)
    estimator = registry.prepared(job, given.method, {})
    estimator.sample(job.chunk_seed(0), estimator.first_chunk)
    compiling, kernel, loop = seconds_compiling(), [], []
    for repeat in range(given.repeats):
        began, chunks = time.perf_counter(), []
        while time.perf_counter() < began + _KERNEL_SECONDS:
            seed = job.tuning_seed(repeat, len(chunks))
            chunks.append(estimator.sample(seed, estimator.largest_chunk))
        took = time.perf_counter() - began
        kernel.append(sum(chunk.transitions for chunk in chunks) / took)
        if given.no_loop:
            continue
        pace = sum(chunk.paths for chunk in chunks) * estimator.paths_each / took
        paths = int(pace * _LOOP_SECONDS * given.cores)
        began = time.perf_counter()
        verdict, _ = sampling.sample(dataclasses.replace(job, paths=paths, seed=repeat), estimator)
        loop.append(verdict.transitions / (time.perf_counter() - began))
    rates = {"kernel": statistics.median(kernel), "loop": statistics.median(loop or [0])}
    print(json.dumps({"compile": compiling, **rates}))


if __name__ == "__main__":
    main()
