"""A learned value function, mode by mode."""

from jaxrare.methods.method import CLOCKS, Method

METHODS = (
    Method(
        "learned",
        "a learned value function, mode by mode",
        f"{__name__}.training:build",
        {"effort": 0},
        initial=f"{__name__}.training:initial",
        tune=f"{__name__}.training:tune",
        given=f"{__name__}.training:with_proposal",
        searches=True,
    ),
    Method(
        "learned",
        "a learned value of the state, the ages and the times left, mode by mode",
        f"{__name__}.clocks:build",
        {"steps": 0, "failures": ""},
        CLOCKS,
        initial=f"{__name__}.clocks:initial",
        searches=True,
    ),
)
PROPOSALS = {
    "learned": f"{__name__}.proposal:Learned",
    "learned-clocks": f"{__name__}.clocks:LearnedClocks",
    "fit": f"{__name__}.approximation:Fit",
}
