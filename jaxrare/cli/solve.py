"""`jaxrare solve`."""

import math
from typing import Annotated, Any

import jaxrare as rare
from jaxrare.cli import options as opt

_STATES = "Refuse a model with more states."


def solve(
    subject: opt.Subject,
    max_states: Annotated[str, opt.text("--max-states", "N", _STATES)] = "2000000",
    max_seconds: opt.MaxSeconds = math.inf,
    max_memory: opt.MaxMemory = None,
    as_json: opt.Json = False,
) -> None:
    """Compute a measure numerically, for a model that fits in memory.

    Repeat --measure, --time or --property, or join values with commas, for several results.
    """
    from jaxrare.cli import request, results

    limit = request.count("--max-states", max_states)
    ask = request.read(subject)

    def run(*question: Any, max_seconds: float, progress: Any) -> Any:
        return rare.solve(
            *question, max_states=limit, max_seconds=max_seconds, max_memory=max_memory
        )

    tasks = [results.Task(ask.model, question, "solve", run) for question in ask.questions]
    found = results.gather(tasks, max_seconds)
    results.finish(ask.model, found, several=len(tasks) > 1, as_json=as_json)
