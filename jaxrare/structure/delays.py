"""Every law in one form: the delay as a function of the cumulative hazard H at which it ends.

    delay = shift + exp(offset + power * curve(log H))

The curve is piecewise linear, so it has an exact inverse. It is a straight line for Weibull and
exponential laws. For the others it is within about 1e-6 of the true one, from H = 1e-260 to 700,
but for the corner where a rare branch takes over.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from jaxrare.model import laws

KNOTS = 4096
BEND, FIRST, LAST = 3.0, -6.0, 1.52
LEVELS = BEND * np.sinh(np.linspace(FIRST, LAST, KNOTS))  # log H: densest where the mass is
_HAZARDS = np.exp(LEVELS)
_MASSES = -np.diff(np.exp(-_HAZARDS), append=0.0)


@dataclasses.dataclass(frozen=True)
class Delay:
    """One law.

    Attributes:
        family: Names the curve; empty for the straight line.
        start_shape: The power of the age with which the cumulative hazard starts to grow.
    """

    law: str
    mean: float
    family: tuple[str | float, ...] = ()
    offset: float = 0.0
    power: float = 1.0
    shift: float = 0.0
    start_shape: float = 1.0

    @property
    def is_fixed(self) -> bool:
        return self.law == "fixed"

    @property
    def is_memoryless(self) -> bool:
        return not self.family and self.power == 1 and not self.is_fixed

    @property
    def knots(self) -> np.ndarray:
        return self.at(_HAZARDS)

    def at(self, hazard: np.ndarray) -> np.ndarray:
        """The age at which the cumulative hazard reaches `hazard`."""
        level = np.log(hazard)
        bent = np.interp(level, LEVELS, curve(self.family)) if self.family else level
        return self.shift + np.exp(np.minimum(self.offset + self.power * bent, 700))

    def settled_ages(self, uniforms: np.ndarray) -> np.ndarray:
        """The ages of a clock that has always been renewed as it fired, from pairs of draws."""
        ages, lengths = self._lengths()
        return uniforms[1] * np.interp(uniforms[0] * lengths[-1], lengths, ages)

    def _lengths(self) -> tuple[np.ndarray, np.ndarray]:
        """Ages, and the part of the mean that delays up to each make."""
        ends = np.exp(np.interp(np.arange(8 * KNOTS - 7) / 8, np.arange(KNOTS), LEVELS))
        masses = -np.exp(-ends[:-1]) * np.expm1(-np.diff(ends))
        return self.at(ends[1:]), np.cumsum(
            masses * self.at(np.sqrt(ends[:-1]) * np.sqrt(ends[1:]))
        )

    def mean_error(self) -> float:
        """How far the curve's mean is from the law's, relatively. A lost tail shows here."""
        return abs(float(self._lengths()[1][-1]) / self.mean - 1) if self.family else 0.0

    def typical_rate(self, horizon: float) -> float:
        """The exponential rate that best stands in for the law, up to a horizon."""
        if horizon >= self.mean:
            return 1 / self.mean
        if horizon <= self.shift:
            return 1e-30 / self.mean
        bent = (math.log(horizon - self.shift) - self.offset) / self.power
        return math.exp(np.interp(bent, curve(self.family), LEVELS)) / horizon

    @property
    def has_bounded_hazard(self) -> bool:
        """Whether the hazard rate is bounded on every finite stretch of ages."""
        return self.law not in ("fixed", "uniform") and self.start_shape >= 1

    def peak_hazard(self) -> float:
        """The largest hazard rate; 0 for a Weibull law, whose hazard has no peak."""
        if not self.family:
            return 0.0
        logs = self.offset + self.power * curve(self.family)
        ratios = np.exp(LEVELS - logs)
        return float((np.diff(LEVELS) / np.diff(logs) * np.maximum(ratios[:-1], ratios[1:])).max())

    def memory(self) -> float:
        """How long a clock must run, renewed at each firing, until its first age is forgotten."""
        if self.is_memoryless:
            return 0.0
        if self.is_fixed:
            return 20 * self.mean
        ages = self.knots / self.mean
        # A narrow law keeps firing in step for long, and a wide one has a long tail of old ages.
        in_step = 0.3 / max(float(_MASSES @ (np.minimum(ages, 1e9) - 1) ** 2), 1e-4)
        beyond = np.cumsum((np.exp(-_HAZARDS[:-1]) * np.diff(ages))[::-1])[::-1]
        return self.mean * max(3.0, in_step, float(ages[np.argmax(beyond < 1e-3)]))


EXPONENTIAL = Delay("exponential", 1.0)


def delay_of(law: str, values: Mapping[str, float]) -> Delay:
    """The law with the values of a clock's arguments."""
    make = functools.partial(Delay, law, laws.mean(law, values))
    if law == "fixed":
        return make(offset=-1e3, shift=values["delay"])
    if law == "uniform":
        return make(("uniform",), math.log(values["high"] - values["low"]), shift=values["low"])
    if law == "weibull":
        shape = values["shape"]
        return make((), math.log(values["scale"]), 1 / shape, start_shape=shape)
    if law == "lognormal":
        return make(("normal",), values["mu"], values["sigma"])
    if law == "hyperexponential":
        branches = range(1, len(values) // 2 + 1)
        return make(("mixture", *(values[f"{key}{i}"] for i in branches for key in ("p", "rate"))))
    shape = values["shape" if law == "gamma" else "phases"]
    return make(() if shape == 1 else ("gamma", shape), -math.log(values["rate"]), 1.0, 0.0, shape)


@functools.lru_cache(256)
def curve(family: tuple[str | float, ...]) -> np.ndarray:
    """A family's curve at each of `LEVELS`. It rises strictly."""
    if not family:
        return LEVELS
    numbers = np.array(family[1:], float)
    if family[0] == "uniform":
        values = np.log(-np.expm1(-_HAZARDS))
    elif family[0] == "mixture":
        values = _mixture(numbers[::2, None], numbers[1::2, None])
    elif family[0] == "gamma":
        values = _gamma(numbers[0])
    else:
        from scipy.special import ndtri_exp

        values = -ndtri_exp(-_HAZARDS)
    ramp = 1e-14 * np.arange(KNOTS)
    return np.maximum.accumulate(values) + ramp


def _gamma(shape: float) -> np.ndarray:
    from scipy.special import gammainccinv, gammaincinv

    below = -np.expm1(-_HAZARDS)
    ages = np.where(below < 0.5, gammaincinv(shape, below), gammainccinv(shape, np.exp(-_HAZARDS)))
    near_zero = (np.log(below) + math.lgamma(shape + 1)) / shape
    return np.where(near_zero < -40, near_zero, np.log(np.maximum(ages, 1e-300)))


def _mixture(chances: np.ndarray, rates: np.ndarray) -> np.ndarray:
    low, high = LEVELS - np.log(rates.max()), LEVELS - np.log(rates.min())
    for _ in range(50):
        middle = (low + high) / 2
        spent = rates * np.exp(middle)
        below = -(chances * np.expm1(-spent)).sum(axis=0)
        far = -np.logaddexp.reduce(np.log(chances) - spent, axis=0)
        early = np.where(below < 0.5, -np.log1p(-np.minimum(below, 0.5)), far) < _HAZARDS
        low, high = np.where(early, middle, low), np.where(early, high, middle)
    return (low + high) / 2
