"""Zero-variance approximations from the paths to failure, Path-IS among them."""

from jaxrare.methods.method import TIME_FREE, TO_HORIZON, Method

_B = f"{__name__}.builders:"

METHODS = (
    Method(
        "zva",
        "a zero-variance approximation of the events and their times",
        _B + "timed",
        {"variant": "", "failures": ""},
        TO_HORIZON,
    ),
    Method(
        "zva",
        "zero-variance approximation from the likely paths to failure",
        _B + "time_free",
        {"variant": ""},
        TIME_FREE,
    ),
    Method("path-is", "straight paths to failure", _B + "path_is", {"failures": ""}),
    Method(
        "path-is-g", "paths that turn where repair is deferred", _B + "path_is_g", {"failures": ""}
    ),
)
PROPOSALS = {
    "zero-variance-approximation": f"{__name__}.path_approximation:ZeroVarianceApproximation"
}
