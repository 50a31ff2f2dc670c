"""The published methods for time-free paths."""

from jaxrare.model import expr
from jaxrare.model.measures import Ask
from jaxrare.run.catalog import Method, markov
from jaxrare.samplers.job import Job


def _time_free(job: Job) -> bool:
    query = job.query
    return markov(job) and query.time is None and not query.earliest and query.avoid is expr.FALSE


def _first_failure(job: Job) -> bool:
    return _time_free(job) and job.query.ask in (Ask.GAMMA, Ask.TOTAL)


def _cyclic(job: Job) -> bool:
    return _first_failure(job) or (_time_free(job) and job.query.ask is Ask.LONG_RUN)


_SELECTIVE = {"p": 0.8, "share": 0.8, "balanced": False, "failures": ""}
_LEVELS = {"sets": "", "step": 0.0, "failures": ""}
_BRANCHING = {**_LEVELS, "levels": 0, "continuations": 0}
_CYCLIC = "gamma, mttf and long-run measures of models whose delays are all exponential"

METHODS = {
    "bias2": Method(
        "failure biasing that favours types with a failed unit",
        "run.baselines:bias2",
        _SELECTIVE,
        initial="run.baselines:initial_bias2",
    ),
    "distance": Method(
        "failure biasing that favours failures which bring the system nearer to down",
        "run.baselines:distance",
        {**_SELECTIVE, "critical": 0.5},
        initial="run.baselines:initial_distance",
    ),
    "zva": Method(
        "zero-variance approximation from the likely paths to failure",
        "run.baselines:zva",
        {"variant": ""},
        _time_free,
        "measures with no horizon and no avoided set, on models whose delays are all exponential",
    ),
    "cross-entropy": Method(
        "a rate for each event, tuned by the cross-entropy method",
        "run.baselines:cross_entropy",
        {"rounds": 0, "failures": ""},
    ),
    "cmc": Method(
        "conditional Monte Carlo with exact intermediate values",
        "methods.splitting.builders:conditional",
        _LEVELS,
        _first_failure,
        "gamma and mttf of models whose delays are all exponential",
    ),
    "cmie": Method(
        "conditional Monte Carlo with intermediate estimations",
        "methods.splitting.builders:cmie",
        {"variant": "", **_BRANCHING},
        _cyclic,
        _CYCLIC,
    ),
    "splitting": Method(
        "fixed splitting at thresholds of the failure distance",
        "methods.splitting.builders:splitting",
        _BRANCHING,
        _cyclic,
        _CYCLIC,
    ),
}
