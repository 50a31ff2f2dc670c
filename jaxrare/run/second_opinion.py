"""Holds an estimate against one from paths that were found in another way.

A sample cannot show a route that it never took. The learned proposal finds its routes by search,
one failure mode at a time, so it does not share another method's blind spots.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from jaxrare.results.result import Status
from jaxrare.samplers.estimator import Cancelled, Review
from jaxrare.stats.tally import Summary, Tally

_APART = 3.5  # standard errors


class SecondOpinion:
    """An audit that objects when the two estimates differ by more than chance allows.

    Args:
        ask: Gives the other value and its standard error, or None. It is called once, and only
            when an estimate is about to be accepted.
    """

    def __init__(
        self, ask: Callable[[], tuple[float, float] | None], out_of_time: Cancelled
    ) -> None:
        self._ask, self._out_of_time = functools.cache(ask), out_of_time

    def __call__(self, tally: Tally, summary: Summary) -> Review:
        if (opinion := self._ask()) is None:
            advice = (
                "The estimate could not be checked against routes to failure found in another "
                "way. Allow more time, or use the method `learned` to see why."
            )
            status = Status.BUDGET_SPENT if self._out_of_time() else Status.AUDIT_FAILED
            return Review(0.0, status, advice, final=True)
        value, error = opinion
        apart = abs(value - summary.value) / (math.hypot(error, summary.standard_error) or 1e-300)
        if apart < _APART or math.isclose(value, summary.value, rel_tol=1e-6):
            return Review()
        advice = (
            f"Routes to failure found in another way add up to {value / summary.value:.3g} times "
            "this estimate, so the sample has missed some. Use the method `learned`."
        )
        # A near miss may be chance, which more paths would mend.
        return Review(0.0, Status.AUDIT_FAILED, advice, final=apart > 2 * _APART)
