"""The methods that steer time-free cycles."""

from jaxrare.run.catalog import Method

_BIASING = {"p": 0.5, "failures": ""}
_TUNING = {"steps": 0, "failures": ""}

METHODS = {
    "learned": Method(
        "a learned value function, mode by mode",
        "methods.learned.training:build",
        {"effort": 0},
        initial="methods.learned.training:initial",
    ),
    "tuned-bias": Method(
        "balanced failure biasing with a tuned share",
        "run.cycles:tuned_bias",
        _TUNING,
        initial="run.cycles:initial_bias",
    ),
    "tuned-rates": Method(
        "a tuned rate for each event",
        "run.cycles:tuned_rates",
        _TUNING,
        initial="run.cycles:initial_rates",
    ),
    "crude": Method("no change of measure", "run.cycles:crude"),
    "sfb": Method("simple failure biasing", "run.cycles:simple", _BIASING),
    "bfb": Method("balanced failure biasing", "run.cycles:balanced", _BIASING),
}
