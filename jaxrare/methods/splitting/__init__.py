"""Splitting and conditional Monte Carlo."""

from jaxrare.methods.method import MARKOV, TIME_FREE, Method
from jaxrare.model.measures import Ask

_B = f"{__name__}.builders:"
_LEVELS = {"sets": "", "importance": "", "step": 0.0, "failures": ""}
_BRANCHING = {**_LEVELS, "levels": 0, "continuations": 0}
_FIRST_FAILURE = TIME_FREE.where(
    f"gamma and mttf of {MARKOV.text}", lambda job: job.query.ask in (Ask.GAMMA, Ask.TOTAL)
)
_CYCLIC = TIME_FREE.where(
    f"gamma, mttf and long-run measures of {MARKOV.text}",
    lambda job: job.query.ask is not Ask.REACH,
)

METHODS = (
    Method(
        "cmc",
        "conditional Monte Carlo with exact intermediate values",
        _B + "conditional",
        _LEVELS,
        _FIRST_FAILURE,
    ),
    Method(
        "cmie",
        "conditional Monte Carlo with intermediate estimations",
        _B + "cmie",
        {"variant": "", **_BRANCHING},
        _CYCLIC,
    ),
    Method(
        "splitting",
        "fixed splitting at thresholds of the failure distance",
        _B + "splitting",
        _BRANCHING,
        _CYCLIC,
    ),
)
PROPOSALS: dict[str, str] = {}
