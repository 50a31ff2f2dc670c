"""The distributions that a clock can have: their arguments, valid ranges and means."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxrare.errors import InvalidInputError, Place, suggest
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Clock

# The arguments of each law in a `Clock`. A hyperexponential goes on to p3, rate3, and so forth.
ARGUMENTS: dict[str, tuple[str, ...]] = {
    "fixed": ("delay",),
    "uniform": ("low", "high"),
    "weibull": ("shape", "scale"),
    "lognormal": ("mu", "sigma"),
    "gamma": ("shape", "rate"),
    "erlang": ("phases", "rate"),
    "hyperexponential": ("p1", "rate1", "p2", "rate2"),
}

# The other sets of arguments that a user may give. `cv` is the standard deviation over the mean.
_SPELLINGS: dict[str, list[tuple[str, ...]]] = {
    "fixed": [("mean",)],
    "uniform": [("mean", "cv")],
    "weibull": [("shape", "mean"), ("mean", "cv")],
    "lognormal": [("mean", "sigma"), ("mean", "cv")],
    "gamma": [("shape", "mean"), ("mean", "cv")],
    "erlang": [("phases", "mean")],
    "hyperexponential": [("mean", "cv")],
}


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """The distribution of a delay, as it was given. It is checked where it is used.

    Attributes:
        name: A key of `ARGUMENTS`.
        given: Numbers or parameters, by name; in a `System`, also text such as "5 years".
    """

    name: str
    given: Mapping[str, Any]

    def clock(
        self, keep: Expr, parameters: Mapping[str, float], owner: str, place: Place | None = None
    ) -> Clock:
        """The clock of this law, checked at the present values of the parameters.

        Raises:
            InvalidInputError: An argument is missing or out of range. The message names `owner`.
        """
        if self.name not in ARGUMENTS:
            hint = suggest(self.name, ARGUMENTS) or f"The laws are {', '.join(ARGUMENTS)}."
            raise InvalidInputError(f"{owner}: unknown law '{self.name}'", place, hint)
        try:
            given = {name: expr.const(value) for name, value in self.given.items()}
            _check_spelling(self.name, given)
            _check_ranges(self.name, evaluate(given, parameters))
            arguments = _standard(self.name, given)
            _check_ranges(self.name, evaluate(arguments, parameters))
        except InvalidInputError as error:
            raise InvalidInputError(f"{owner}: {error.cause}", place, error.hint) from None
        return Clock(self.name, arguments, keep)


def _law(name: str, **given: Any) -> Law:
    return Law(name, {key: value for key, value in given.items() if value is not None})


def Fixed(delay: Any) -> Law:
    """A delay that is always the same."""
    return _law("fixed", delay=delay)


def Uniform(*, low: Any = None, high: Any = None, mean: Any = None, cv: Any = None) -> Law:
    """A delay spread evenly from `low` to `high`. Or give `mean` and `cv`."""
    return _law("uniform", low=low, high=high, mean=mean, cv=cv)


def Weibull(*, shape: Any = None, scale: Any = None, mean: Any = None, cv: Any = None) -> Law:
    """A delay with survival exp(-(t / scale) ** shape). Or give `mean` with `shape` or `cv`."""
    return _law("weibull", shape=shape, scale=scale, mean=mean, cv=cv)


def Lognormal(*, mu: Any = None, sigma: Any = None, mean: Any = None, cv: Any = None) -> Law:
    """A delay whose logarithm is normal(mu, sigma). Or give `mean` with `sigma` or `cv`."""
    return _law("lognormal", mu=mu, sigma=sigma, mean=mean, cv=cv)


def GammaLaw(*, shape: Any = None, rate: Any = None, mean: Any = None, cv: Any = None) -> Law:
    """A gamma delay, of mean shape / rate. Or give `mean` with `shape` or `cv`."""
    return _law("gamma", shape=shape, rate=rate, mean=mean, cv=cv)


def Erlang(*, phases: Any, rate: Any = None, mean: Any = None) -> Law:
    """The sum of `phases` exponential delays, each of `rate`. Or give the sum's `mean`."""
    return _law("erlang", phases=phases, rate=rate, mean=mean)


def Hyperexponential(
    *,
    probabilities: Sequence[Any] = (),
    rates: Sequence[Any] = (),
    mean: Any = None,
    cv: Any = None,
) -> Law:
    """An exponential delay whose rate is `rates[i]` with `probabilities[i]`.

    Or give `mean` and a `cv` of 1 or more, for two branches that each carry half of the mean.
    """
    branches = {f"p{i}": p for i, p in enumerate(probabilities, 1)}
    branches |= {f"rate{i}": rate for i, rate in enumerate(rates, 1)}
    return _law("hyperexponential", mean=mean, cv=cv, **branches)


def evaluate(arguments: Mapping[str, Expr], parameters: Mapping[str, float]) -> dict[str, float]:
    """The numbers that a clock's arguments stand for."""
    trees = list(arguments.values())
    known = {expr.param(name): parameters[name] for name in expr.parameters_of(*trees)}
    values = dict(zip(arguments, expr.substitute(trees, known), strict=True))
    for name, value in values.items():
        if value.op != "const":
            raise InvalidInputError(f"'{name}' of a law may read only numbers and parameters")
    return {name: float(value.value) for name, value in values.items()}


def check(law: str, values: Mapping[str, float], owner: str, place: Place | None = None) -> None:
    """Refuse an unknown law, or values that are missing or out of range, naming `owner`."""
    Law(law, values).clock(expr.TRUE, {}, owner, place)


def mean(law: str, values: Mapping[str, float]) -> float:
    """The mean delay, from the values of a clock's arguments."""
    if law == "hyperexponential":
        return sum(values[f"p{i}"] / values[f"rate{i}"] for i in range(1, len(values) // 2 + 1))
    try:
        return _MEANS[law](*(values[name] for name in ARGUMENTS[law]))
    except OverflowError:
        return math.inf


_MEANS: dict[str, Callable[..., float]] = {
    "fixed": lambda delay: delay,
    "uniform": lambda low, high: (low + high) / 2,
    "weibull": lambda shape, scale: scale * math.gamma(1 + 1 / shape),
    "lognormal": lambda mu, sigma: math.exp(mu + sigma**2 / 2),
    "gamma": lambda shape, rate: shape / rate,
    "erlang": lambda phases, rate: phases / rate,
}


def mean_of(clock: Clock) -> Expr:
    """A clock's mean delay, as an expression over the parameters."""
    given: Any = clock.arguments
    if clock.law == "weibull":
        return given["scale"] * expr.call(_gamma, 1 + 1 / given["shape"])
    if clock.law == "lognormal":
        return expr.apply("exp", given["mu"] + given["sigma"] * given["sigma"] / 2)
    return expr.const(mean(clock.law, given))


def _gamma(value: Any) -> Any:
    from jax.scipy.special import gamma

    return gamma(value)


def _names(law: str, count: int) -> tuple[str, ...]:
    if law != "hyperexponential":
        return ARGUMENTS[law]
    return tuple(f"{key}{i}" for i in range(1, max(2, count // 2) + 1) for key in ("p", "rate"))


def _check_spelling(law: str, given: Mapping[str, Expr]) -> None:
    spellings = [_names(law, len(given)), *_SPELLINGS[law]]
    if set(given) not in map(set, spellings):
        ways = [" and ".join(names) for names in spellings]
        if law == "hyperexponential":
            ways[0] = "two or more probabilities and as many rates"
        raise InvalidInputError(
            f"the {law} law is given {', '.join(given) or 'no arguments'}",
            hint=f"Give {', or '.join(ways)}.",
        )


def _check_ranges(law: str, values: Mapping[str, float]) -> None:
    def require(holds: bool, name: str, wanted: str) -> None:
        if not holds:
            raise InvalidInputError(f"{law} {name} must be {wanted}, not {values[name]:g}")

    for name, value in values.items():
        require(math.isfinite(value), name, "finite")
        if name == "low":
            require(value >= 0, name, "0 or more")
        elif name != "mu":
            require(value > 0, name, "above 0")
    if "phases" in values:
        require(values["phases"].is_integer(), "phases", "a whole number")
    if "high" in values:
        require(values["high"] > values["low"], "high", "above low")
    if "cv" in values:
        cv = values["cv"]
        require(law != "uniform" or cv <= 3**-0.5, "cv", "at most 0.577")
        require(law != "hyperexponential" or cv >= 1, "cv", "1 or more")
        require(law != "weibull" or 0.001 <= cv <= 1000, "cv", "from 0.001 to 1000")
    if "p1" in values:
        total = sum(value for name, value in values.items() if name.startswith("p"))
        if abs(total - 1) > 1e-9:
            raise InvalidInputError(f"{law} probabilities must sum to 1, not {total:.10g}")


def plain_arguments(law: str, given: Sequence[str]) -> set[str]:
    """Those of the given arguments that must be numbers, and cannot be parameters."""
    if law == "weibull" and "mean" in given:
        return {"shape", "cv"}
    return {"phases"}


def _standard(law: str, given: Mapping[str, Expr]) -> dict[str, Expr]:
    for name in plain_arguments(law, list(given)) & set(given):
        if given[name].op != "const":
            raise InvalidInputError(f"{law} {name} must be a number here, not a parameter")
    names = _names(law, len(given))
    if "mean" not in given:
        return {name: given[name] for name in names}
    average, cv = given["mean"], given.get("cv", expr.ZERO) * 1.0
    values: tuple[Expr, ...]
    if law == "fixed":
        values = (average,)
    elif law == "uniform":
        values = (average * expr.apply("max", 0, 1 - 3**0.5 * cv), average * (1 + 3**0.5 * cv))
    elif law == "weibull":
        shape = given["shape"] if "shape" in given else expr.const(_weibull_shape(cv.value))
        values = (shape, average / mean(law, {"shape": shape.value, "scale": 1.0}))
    elif law == "lognormal":
        sigma = given.get("sigma", expr.apply("log", 1 + cv * cv) ** 0.5)
        values = (expr.apply("log", average) - sigma * sigma / 2, sigma)
    elif law == "hyperexponential":
        p = (1 + ((cv * cv - 1) / (cv * cv + 1)) ** 0.5) / 2
        values = (p, 2 * p / average, 1 - p, 2 * (1 - p) / average)
    else:
        shape = given.get(names[0], 1 / (cv * cv))
        values = (shape, shape / average)
    return dict(zip(names, values, strict=True))


def _weibull_shape(cv: float) -> float:
    from scipy.optimize import brentq

    def excess(inverse: float) -> float:
        return math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse) - math.log1p(cv * cv)

    return 1 / brentq(excess, 1e-4, 50, xtol=1e-15)
