"""Prints a sampling loop's transitions a second, merging and stopping included, once compiled."""

from __future__ import annotations

import argparse
import dataclasses
import json
import math
import os
import time
from typing import Any


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--const", action="append")
    parser.add_argument("--measure", required=True)
    parser.add_argument("--method", required=True)
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seconds", type=float, default=1.5, help="about how long to sample for")
    given = parser.parse_args()
    # Before any library counts the cores.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: given.cores])

    from jaxrare import api, formats
    from jaxrare.cli import request
    from jaxrare.engine.compiler import programs_compiled, seconds_compiling
    from jaxrare.methods import registry
    from jaxrare.model.measures import MEASURES
    from jaxrare.run import sampling

    model = formats.load(given.model, constants=request.pairs("--const", given.const))
    measure: Any = MEASURES[given.measure]
    job = api.new_job(model, measure(), max_seconds=math.inf, device=given.device)
    estimator = registry.prepared(job, given.method, {})
    paths = 2 * estimator.first_chunk * estimator.paths_each
    sampling.sample(dataclasses.replace(job, paths=paths), estimator)  # loads what it needs
    while True:
        began, programs = time.perf_counter(), programs_compiled()
        verdict, _ = sampling.sample(dataclasses.replace(job, paths=paths), estimator)
        took = time.perf_counter() - began
        if programs_compiled() > programs:  # more paths may take more lanes
            continue
        if took > given.seconds / 2:
            break
        paths = int(paths * min(given.seconds / took, 32))
    found = {"loop": verdict.transitions / took, "compile": seconds_compiling()}
    value = estimator.query.offset + estimator.query.scale * verdict.value
    error = abs(estimator.query.scale) * verdict.standard_error
    print(json.dumps(found | {"device": verdict.device, "value": value, "error": error}))


if __name__ == "__main__":
    main()
