"""Bounds that hold at every sample size at once, so that a run may stop on what it sees.

Mix the likelihood ratio of a drifting Brownian motion over a half-normal drift, as Robbins did,
and apply Ville's inequality. With r = n / n0, the chance that the mean of n paths is ever more than

    sqrt(2 (1 + 1/r) log(1 + sqrt(1 + r) / (2 alpha)))

standard errors above the truth is at most alpha, as far as the sums are normal.
"""

from __future__ import annotations

import math

from jaxrare.stats.tally import normal_quantile

_SCALE = 2048  # n0. The bounds are tightest at about ten times this, and then widen very slowly.


def boundary(paths: int, alpha: float) -> float:
    """In standard errors."""
    r = paths / _SCALE
    return math.sqrt(2 * (1 + 1 / r) * math.log1p(math.sqrt(1 + r) / (2 * alpha)))


def widening(paths: int, confidence: float, sides: int = 1) -> float:
    """From the half-width of an ordinary interval to the reach of a bound that always holds."""
    return boundary(paths, (1 - confidence) / sides) / normal_quantile(confidence)
