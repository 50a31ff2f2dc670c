"""The law of a parameter whose value is known only roughly."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Uncertain:
    """The law of `scale * X ** power`, held within `bounds`.

    Attributes:
        law: That of X, with its `arguments`: "lognormal" (mu, sigma), "normal" (mean, sigma),
            "gamma" (shape, scale), "beta" (alpha, beta), "uniform" (low, high), or "discrete"
            (the values in order, and then their weights).
        name: Parameters whose laws have one name are drawn at the same quantile.
    """

    law: str
    arguments: tuple[float, ...]
    name: str = ""
    scale: float = 1.0
    power: int = 1
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def at(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles at some normal scores."""
        with np.errstate(divide="ignore", over="ignore"):
            values = self.scale * self._plain(self.power * scores) ** self.power
        return np.clip(values, *self.bounds)

    def _plain(self, scores: np.ndarray) -> Any:
        from scipy import special

        first, second = self.arguments[:2]
        below, above = special.ndtr(scores), special.ndtr(-scores)
        match self.law:
            case "lognormal":
                return np.exp(first + second * scores)
            case "normal":
                return first + second * scores
            case "uniform":
                return first * above + second * below
            case "gamma":
                ends = special.gammaincinv(first, below), special.gammainccinv(first, above)
                return second * np.where(scores < 0, *ends)
            case "beta":
                return special.betaincinv(first, second, below)
        values, weights = np.reshape(self.arguments, (2, -1))
        return values[np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), below)]


def at_means(laws: Mapping[str, Uncertain]) -> list[str]:
    """The assumption behind one answer for a model with these uncertain values, if it has any."""
    names = list(dict.fromkeys(law.name for law in laws.values()))
    listed = ", ".join(names[:6]) + (f" and {len(names) - 6:,} more" if len(names) > 6 else "")
    return [f"each uncertain value stands at the mean of its law: {listed}"] * bool(names)
