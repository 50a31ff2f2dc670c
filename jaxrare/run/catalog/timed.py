"""The methods that draw sojourn times, and their time-free companions."""

from jaxrare.model.measures import Ask
from jaxrare.run.catalog import Method, markov
from jaxrare.samplers.job import Job

_MARKOV = "on models whose delays are all exponential"
_FORCING = {"forcing": "", "p": 0.5, "failures": ""}


def _timed(job: Job) -> bool:
    return markov(job) and bool(job.query.time) and not job.query.earliest


def _accrues(job: Job) -> bool:
    return _timed(job) and job.query.ask is not Ask.INSTANT


def _forced(job: Job) -> bool:
    return markov(job) and bool(job.options.get("forcing") or job.options.get("repairs"))


_WITH_FORCING = f"the option `forcing`, {_MARKOV}"
_TO_HORIZON = f"unreliability and interval unavailability, {_MARKOV}"

METHODS = {
    "crude": Method(
        "timed paths with forcing alone",
        "run.timed:crude",
        {"forcing": "", "failures": ""},
        _forced,
        _WITH_FORCING,
    ),
    "sfb": Method(
        "simple failure biasing with forcing", "run.timed:simple", _FORCING, _forced, _WITH_FORCING
    ),
    "bfb": Method(
        "balanced failure biasing with forcing",
        "run.timed:balanced",
        {**_FORCING, "repairs": ""},
        _forced,
        _WITH_FORCING,
    ),
    "changed-rates": Method(
        "timed paths at tuned failure rates",
        "run.timed:changed_rates",
        {"rate": 0.0, "ratio": "running", "steps": 0, "failures": ""},
        _timed,
        f"measures with a horizon, {_MARKOV}",
        initial="run.timed:initial_rates",
    ),
    "zva": Method(
        "a zero-variance approximation of the events and their times",
        "run.timed:zva",
        {"variant": "", "failures": ""},
        _accrues,
        _TO_HORIZON,
    ),
    "path-is": Method("straight paths to failure", "run.timed:path_is", {"failures": ""}),
    "path-is-g": Method(
        "paths that turn where repair is deferred", "run.timed:path_is_g", {"failures": ""}
    ),
    "bounds": Method(
        "bounds for a long horizon, from balanced failure biasing",
        "run.timed:bounds",
        {"p": 0.5, "failures": ""},
        _accrues,
        _TO_HORIZON,
    ),
}
