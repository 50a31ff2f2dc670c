"""Crude simulation, failure biasing and forcing, with their tuned kin."""

from jaxrare.methods.method import CLOCKS, MARKOV, TIMED, TO_HORIZON, Method

_B = f"{__name__}.builders:"
_FAILURES = {"failures": ""}
_BIASING, _TUNING = {"p": 0.5, **_FAILURES}, {"steps": 0, **_FAILURES}
_FORCING = {"forcing": "", **_BIASING}
_SELECTIVE = {"p": 0.8, "share": 0.8, "balanced": False, **_FAILURES}
_CLASSICAL = {"p": 0.5, "forcing": 2.0, **_FAILURES}
_FORCED = MARKOV.where(
    f"the option `forcing`, on {MARKOV.text}",
    lambda job: job.options.get("forcing") or job.options.get("repairs"),
)
_SHARE, _RATES = "balanced failure biasing with a tuned share", "a tuned rate for each event"
_AND = "with balanced biasing and approximate forcing"

METHODS = (
    Method("tuned-bias", _SHARE, None, _TUNING, initial=_B + "even"),
    Method("tuned-bias", _SHARE, None, _TUNING, CLOCKS, _B + "even"),
    Method("tuned-rates", _RATES, None, _TUNING, initial=_B + "rates"),
    Method("tuned-rates", _RATES, None, _TUNING, CLOCKS, _B + "rates"),
    Method("crude", "forcing alone", _B + "crude", {"forcing": "", **_FAILURES}, _FORCED),
    Method("crude", "no change of measure", _B + "crude"),
    Method("crude", "no change of measure", _B + "crude", scope=CLOCKS),
    Method("sfb", "simple failure biasing with forcing", _B + "simple", _FORCING, _FORCED),
    Method("sfb", "simple failure biasing", _B + "simple", _BIASING),
    Method(
        "bfb",
        "balanced failure biasing with forcing",
        _B + "balanced",
        {**_FORCING, "repairs": ""},
        _FORCED,
    ),
    Method("bfb", "balanced failure biasing", _B + "balanced", _BIASING),
    Method(
        "bias2",
        "failure biasing that favours types with a failed unit",
        _B + "bias2",
        _SELECTIVE,
        initial=_B + "bias2",
    ),
    Method(
        "distance",
        "failure biasing that favours failures which bring the system nearer to down",
        _B + "distance",
        {**_SELECTIVE, "critical": 0.5},
        initial=_B + "distance",
    ),
    Method(
        "cross-entropy",
        "a rate for each event, tuned by the cross-entropy method",
        f"{__name__}.cross_entropy:build",
        {"rounds": 0, **_FAILURES},
    ),
    Method(
        "changed-rates",
        "timed paths at tuned failure rates",
        _B + "tuned_changed_rates",
        {"rate": 0.0, "ratio": "running", **_TUNING},
        TIMED,
        _B + "changed_rates",
    ),
    Method(
        "bounds",
        "bounds for a long horizon, from balanced failure biasing",
        f"{__name__}.bounds:build",
        _BIASING,
        TO_HORIZON,
    ),
    Method(
        "thinning", f"uniformisation, {_AND}", f"{__name__}.classical:thinning", _CLASSICAL, CLOCKS
    ),
    Method(
        "exponential-transform",
        f"exponential times to failure, {_AND}",
        f"{__name__}.classical:exponential_transform",
        _CLASSICAL,
        CLOCKS,
    ),
)
PROPOSALS = {
    "balanced-failure-biasing": f"{__name__}.failure_biasing:BalancedFailureBiasing",
    "simple-failure-biasing": f"{__name__}.failure_biasing:SimpleFailureBiasing",
    "biased-rates": f"{__name__}.biased_rates:BiasedRates",
    "bias2": f"{__name__}.selective_biasing:Bias2FailureBiasing",
    "failure-distance": f"{__name__}.selective_biasing:FailureDistanceBiasing",
    "changed-rates": f"{__name__}.changed_rates:ChangedRates",
    "biased-clocks": f"{__name__}.clocks:BiasedClocks",
    "rated-clocks": f"{__name__}.clocks:RatedClocks",
}
