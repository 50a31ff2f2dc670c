"""A table in the place of a number, which gives the law of a value that is known only roughly."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

from jaxrare.errors import InvalidInputError
from jaxrare.model.uncertain import Uncertain

SIZES = ("median", "mean", "low", "high")  # the keys that are in the value's own unit
_FORMS = (
    ("median", "error_factor"),
    ("mean", "error_factor"),
    ("failures", "exposure"),
    ("failures", "demands"),
    ("alpha", "beta"),
    ("low", "high"),
)
_OUTER = 1.6448536269514722  # the normal score of the 95% quantile
_WIDEST = 1000  # error factor
_RATE, _PLAIN, _TIME = -1, 0, 1


def is_law(table: Mapping[str, Any]) -> bool:
    return any(table.keys() == set(form) for form in _FORMS)


def table_in(written: Any) -> dict[str, Any] | None:
    """The table that a value is, or that its text spells as TOML does; None for anything else.

    Raises:
        ValueError: It is a table, but not one of a law.
    """
    if isinstance(written, str) and written.lstrip().startswith("{"):
        try:
            written = tomllib.loads(f"law = {written[:2000]}")["law"]
        except (ValueError, RecursionError):
            raise ValueError(
                'expected a table such as { median = "20 FIT", error_factor = 3 }'
            ) from None
    if not isinstance(written, dict):
        return None
    if not is_law(written):
        forms = "; ".join(" and ".join(form) for form in _FORMS)
        raise ValueError(f"an uncertain value has one of these pairs of keys: {forms}")
    return written


def as_text(table: Mapping[str, Any]) -> str:
    return "{" + ", ".join(f"{key} = {value!r}" for key, value in table.items()) + "}"


def law_of(
    table: Mapping[str, Any], read: Callable[[str, int | None], tuple[float, int | None]], key: str
) -> tuple[Uncertain, float, int | None]:
    """The law, its mean, and the power of time in its unit.

    Args:
        read: From a key of the table and the power that it must have, to its number and its power.
        key: That of the value.
    """

    def number(name: str, power: int | None = _PLAIN, zero: bool = False) -> float:
        if (found := read(name, power)[0]) < 0 or not (found or zero):
            raise InvalidInputError(
                f"{name} must be {'0 or more' if zero else 'above 0'}, not {found:g}"
            )
        return found

    if "error_factor" in table:
        name = "median" if "median" in table else "mean"
        if not 1 <= (factor := number("error_factor")) <= _WIDEST:
            hint = "It is the 95% quantile over the median."
            raise InvalidInputError(
                f"error_factor must be from 1 to {_WIDEST}, not {factor:g}", hint=hint
            )
        size, sigma = number(name, None), math.log(factor) / _OUTER
        mean = size * math.exp(sigma**2 / 2) if name == "median" else size
        return (
            Uncertain("lognormal", (-(sigma**2) / 2, sigma), scale=mean),
            mean,
            read(name, None)[1],
        )
    if "low" in table:
        low, high, power = (
            number("low", None, zero=True),
            number("high", None),
            read("high", None)[1],
        )
        if not low < high or (low and read("low", None)[1] != power):
            raise InvalidInputError("low must be under high, and both need the same kind of unit")
        return Uncertain("uniform", (low, high)), low / 2 + high / 2, power
    if "exposure" in table:  # Jeffreys' prior adds half a failure
        shape, time = number("failures", zero=True) + 0.5, number("exposure", _TIME)
        return Uncertain("gamma", (shape, 1 / time)), shape / time, _RATE
    if "demands" in table:
        failures, demands = number("failures", zero=True), number("demands")
        if failures > demands:
            raise InvalidInputError("there are more failures than demands")
        counts = failures + 0.5, demands - failures + 0.5
        alpha, beta = counts[::-1] if key == "coverage" else counts  # the one chance of success
    else:
        alpha, beta = number("alpha"), number("beta")
    return Uncertain("beta", (alpha, beta)), alpha / (alpha + beta), _PLAIN
