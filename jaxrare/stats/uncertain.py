"""Draws of uncertain parameters, and what a sample of answers says about their distribution."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxrare.errors import InvalidInputError
from jaxrare.model import expr, laws
from jaxrare.model.uncertain import Uncertain
from jaxrare.stats.tally import student

Span: TypeAlias = tuple[float, float]

_FEWEST_FOR_MEAN = 30


class Derived(NamedTuple):
    """The law of `factor * x ** power`, where the constant `name` is x and follows `law`."""

    name: str
    law: Any
    factor: float
    power: int


def quantiles(name: str, law: Any, scores: np.ndarray) -> np.ndarray:
    """The values at some normal scores, of a law of jaxrare's or of one with SciPy's `ppf`."""
    from scipy.special import ndtr

    if isinstance(law, Uncertain):
        values = law.at(scores)
    elif isinstance(law, Derived):
        values = law.factor * quantiles(law.name, law.law, scores) ** law.power
    elif isinstance(law, laws.Law):
        clock = law.clock(expr.TRUE, {}, f"the distribution of '{name}'")
        values = _of_delay(law.name, laws.evaluate(clock.arguments, {}), scores)
    else:
        try:
            values = np.asarray(law.ppf(ndtr(scores).clip(1e-16, 1 - 1e-16)), float)
            values = values.reshape(len(scores))
        except (AttributeError, TypeError, ValueError):
            raise InvalidInputError(
                f"'{name}' needs a distribution, not {type(law).__name__}",
                hint="Give one such as Lognormal(mean=1e-4, cv=0.5), or a frozen one of SciPy's.",
            ) from None
    if not np.isfinite(values).all():
        raise InvalidInputError(f"the distribution of '{name}' gives values that are not finite")
    return values


def _of_delay(law: str, given: dict[str, float], scores: np.ndarray) -> np.ndarray:
    from scipy.special import log_ndtr, logsumexp

    hazards = -log_ndtr(-scores)
    match law:
        case "fixed":
            return np.full(len(scores), given["delay"])
        case "uniform":
            return Uncertain(law, (given["low"], given["high"])).at(scores)
        case "weibull":
            return given["scale"] * hazards ** (1 / given["shape"])
        case "lognormal":
            return Uncertain(law, (given["mu"], given["sigma"])).at(scores)
        case "gamma" | "erlang":
            shape = given.get("shape") or given["phases"]
            return Uncertain("gamma", (shape, 1 / given["rate"])).at(scores)
    branches = range(1, len(given) // 2 + 1)
    chances, rates = (np.array([[given[f"{key}{i}"]] for i in branches]) for key in ("p", "rate"))
    low, high = hazards / rates.max(), hazards / rates.min()
    for _ in range(60):
        middle = np.sqrt(low) * np.sqrt(high)
        early = -logsumexp(-rates * middle, axis=0, b=chances) < hazards
        low, high = np.where(early, middle, low), np.where(early, high, middle)
    return low


def logarithms(values: np.ndarray) -> np.ndarray:
    """With 0 and infinity as the nearest other value, and NaN as the mean; empty if all are."""
    if not len(usual := values[(values > 0) & (values < math.inf)]):
        return usual
    logs = np.log(values.clip(usual.min(), usual.max()))
    return np.where(np.isnan(logs), np.nanmean(logs), logs)


def likeliest(scores: Mapping[str, np.ndarray], logs: np.ndarray) -> list[str]:
    """The scores that a regression on so many draws can afford, the most telling first."""
    apart = logs - logs.mean()
    return sorted(scores, key=lambda name: -abs(scores[name] @ apart))[: len(logs) // 5]


def _slopes(scores: Mapping[str, np.ndarray], values: np.ndarray) -> dict[str, float]:
    """The slope of the logarithm of the values in each score that has a clear effect."""
    logs = logarithms(values)
    if len(logs) < _FEWEST_FOR_MEAN or np.ptp(logs) < 1e-9:
        return {}
    logs -= logs.mean()
    names = likeliest(scores, logs)
    table = np.column_stack([scores[name] - scores[name].mean() for name in names])
    fitted = np.linalg.lstsq(table, logs)[0]
    left = np.sum((logs - table @ fitted) ** 2) / (len(logs) - len(names) - 1)
    # Among many scores, some look telling by chance.
    clear = math.sqrt(left / len(logs) * (6 + 2 * math.log(len(scores)))) + 1e-9
    return {name: b for name, b in zip(names, fitted.tolist(), strict=True) if abs(b) > clear}


def shares(
    scores: Mapping[str, np.ndarray], values: np.ndarray, confidence: float
) -> dict[str, tuple[float, Span]]:
    """Each squared slope over the variance of the logarithm, largest first, with an interval."""
    found = {}
    for name, slope in sorted(_slopes(scores, values).items(), key=lambda pair: -abs(pair[1])):
        r = min(abs(slope) * float(scores[name].std() / logarithms(values).std()), 1.0)
        reach = student(confidence, len(values) - 2) * (1 - r * r) / math.sqrt(len(values))
        found[name] = r * r, (max(r - reach, 0) ** 2, min(r + reach, 1) ** 2)
    return found


def quantile_interval(spans: Sequence[Span], level: float, confidence: float) -> Span:
    """Order statistics that hold a quantile of any distribution, given bounds on each draw."""
    from scipy.stats import binom

    count, tail = len(spans), (1 - confidence) / 2
    lows, highs = (sorted(ends) for ends in zip(*spans, strict=True))
    first, last = int(binom.ppf(tail, count, level)), int(binom.isf(tail, count, level))
    return lows[first - 1] if first else 0.0, highs[last] if last < count else math.inf


def share_interval(surely: int, possibly: int, count: int, confidence: float) -> Span:
    """Clopper and Pearson's interval for a chance, where the successes are known only in bounds."""
    from scipy.stats import beta

    tail = (1 - confidence) / 2
    low = beta.ppf(tail, surely, count - surely + 1) if surely else 0
    high = beta.isf(tail, possibly + 1, count - possibly) if possibly < count else 1
    return float(low), float(high)


def mean_interval(values: Any, spans: Any, confidence: float) -> Span | None:
    """None where the draws are too few for their skewness, by Cochran's rule: n > 25 skew²."""
    sample, (low, high) = np.array(values), np.mean(spans, axis=0)
    count = len(sample)
    if count < _FEWEST_FOR_MEAN or not math.isfinite(high):
        return None
    apart = sample - sample.mean()
    size = np.abs(apart).max()
    reach = 0.0
    if size:
        apart = apart / size  # values reach 1e-200
        variance = np.mean(apart**2)
        skewness = np.mean(apart**3) / variance**1.5
        if count < _FEWEST_FOR_MEAN + 25 * skewness**2:
            return None
        # A skewed sample whose mean is low has a low variance too, which this term allows for.
        z = student(confidence, count - 1)
        z += abs(skewness) * (2 * z**2 + 1) / (6 * math.sqrt(count))
        reach = z * size * math.sqrt(variance / (count - 1))
    return max(float(low - reach), 0.0), float(high + reach)
