"""The methods for models with general delays."""

import functools

from jaxrare.run.catalog import Method
from jaxrare.samplers.job import Job


def has_clocks(job: Job) -> bool:
    return job.model.has_clocks


_method = functools.partial(
    Method, applies=has_clocks, covers="models with a delay that is not exponential"
)
_CLASSICAL = {"p": 0.5, "forcing": 2.0, "failures": ""}
_TUNING = {"steps": 0, "failures": ""}

METHODS: dict[str, Method] = {
    "learned": _method(
        "a learned value of the state, the ages and the times left, mode by mode",
        "run.clocks:learned",
        _TUNING,
        initial="run.clocks:initial_learned",
    ),
    "tuned-bias": _method(
        "balanced failure biasing with a tuned share",
        "run.clocks:tuned_bias",
        _TUNING,
        initial="run.clocks:initial_bias",
    ),
    "tuned-rates": _method(
        "a tuned factor for each clock",
        "run.clocks:tuned_rates",
        _TUNING,
        initial="run.clocks:initial_rates",
    ),
    "crude": _method("no change of measure", "run.clocks:crude"),
    "thinning": _method(
        "uniformisation, with balanced biasing and approximate forcing",
        "run.clocks:thinning",
        _CLASSICAL,
    ),
    "exponential-transform": _method(
        "exponential times to failure, with balanced biasing and approximate forcing",
        "run.clocks:exponential_transform",
        _CLASSICAL,
    ),
}
