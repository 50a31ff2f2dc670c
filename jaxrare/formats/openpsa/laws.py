"""The built-in laws of Open-PSA: their arguments, and the chance that each gives at a time."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from jaxrare.formats.galileo.values import FLAG, FRACTION, NOT_NEGATIVE, POSITIVE
from jaxrare.formats.openpsa.numbers import Numbers
from jaxrare.model import expr
from jaxrare.model.expr import Expr

# For each law, the arguments before the time, in each form that it has.
FORMS: dict[str, list[tuple[str, ...]]] = {
    "exponential": [("lambda",)],
    "GLM": [("gamma", "lambda", "mu")],
    "Weibull": [("scale", "shape", "shift")],
    "periodic-test": [
        ("lambda", "tau", "theta"),
        ("lambda", "mu", "tau", "theta"),
        ("lambda", "lambda_test", "mu", "tau", "theta", "gamma", "pi", "x", "sigma", "omega"),
    ],
}
RATES = ("lambda", "lambda_test", "mu")
TIMES = ("scale", "shift", "tau", "theta", "pi")
RANGES = {
    **dict.fromkeys([*RATES, "shift", "theta"], NOT_NEGATIVE),
    **dict.fromkeys(["scale", "shape", "tau", "pi"], POSITIVE),
    **dict.fromkeys(["gamma", "sigma", "omega"], FRACTION),
    "x": FLAG,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """A value that changes with the mission time t: `start + share * law(t)`.

    Attributes:
        law: A key of `FORMS`; "linear" for lambda t; or "decay" for exp(-lambda t).
    """

    law: str
    arguments: Mapping[str, Expr]
    share: Expr = expr.ONE
    start: Expr = expr.ZERO

    def times(self, factor: Expr) -> Curve:
        if self.law == "linear":
            slope = {"lambda": self.arguments["lambda"] * factor}
            return Curve("linear", slope, start=self.start * factor)
        return dataclasses.replace(self, share=self.share * factor, start=self.start * factor)


def chance_at(law: str, arguments: Mapping[str, Expr], time: Expr, numbers: Numbers) -> Expr:
    """The chance of being failed at a given time."""
    if law == "exponential":
        return _risen(arguments["lambda"] * time)
    if law == "GLM":
        total = arguments["lambda"] + arguments["mu"]
        level = arguments["lambda"] / expr.where(total > 0, total, 1.0)
        return arguments["gamma"] * expr.apply("exp", -total * time) + level * _risen(total * time)
    if law == "Weibull":
        age = expr.apply("max", time - arguments["shift"], 0.0)
        return _risen((age / arguments["scale"]) ** arguments["shape"])
    values = {key: numbers.fixed(tree) for key, tree in arguments.items()}
    with np.errstate(all="ignore"):  # a chance that overflows is refused where it is used
        return expr.const(_tested(values, numbers.fixed(time)))


def _risen(x: Expr) -> Expr:
    """1 - exp(-x), with every digit where x is small."""
    series = x * (1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5))))
    return expr.where(x < 3e-3, series, 1 - expr.apply("exp", -x))


def _tested(given: Mapping[str, float], time: float) -> float:
    from scipy.linalg import expm

    rate, period, first = given["lambda"], given["tau"], given["theta"]
    if not math.isfinite(time / period):
        return math.nan
    if time <= first:
        return -math.expm1(-rate * time)
    periods, rest = divmod(time - first, period)
    if "mu" not in given:
        return -math.expm1(-rate * (rest or period))
    up, failed, in_repair, up_in_test, failed_in_test = range(5)
    harm, found, botched = given.get("gamma", 0), given.get("sigma", 1), given.get("omega", 0)
    rates, begin, end = np.zeros((5, 5)), np.eye(5), np.eye(5)
    rates[up, failed], rates[up_in_test, failed_in_test] = rate, given.get("lambda_test", 0)
    rates[in_repair, [up, failed]] = given["mu"] * (1 - botched), given["mu"] * botched
    rates -= np.diag(rates.sum(axis=1))
    begin[[up, failed]] = [0, 0, 0, 1 - harm, harm], [0, 0, 0, 0, 1]
    end[[up_in_test, failed_in_test]] = [1, 0, 0, 0, 0], [0, 1 - found, found, 0, 0]
    length = given.get("pi", 0)

    def after(elapsed: float) -> np.ndarray:
        testing = begin @ expm(rates * min(elapsed, length))
        return testing if elapsed < length else testing @ end @ expm(rates * (elapsed - length))

    cycles = np.linalg.matrix_power(after(period), int(periods))
    chances = expm(rates * first)[up] @ cycles @ after(rest)
    return float(chances @ [0, 1, 1, 1 - given.get("x", 1), 1])
