"""The kinds of value that a system's keys take."""

from __future__ import annotations

import contextlib
import math
import numbers
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from jaxrare.formats.system import uncertain
from jaxrare.model.laws import Law

BRANCHES = {"p": "probabilities", "rate": "rates"}  # the lists that hold p1, rate1, p2, ...


def quantity(value: Any) -> float | str | dict[str, Any]:
    """A finite number as a float, text as it is, or a law's table; all else is a ValueError."""
    if table := uncertain.table_in(value):
        return table
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError('expected a number, or text such as "2*n" or "5 years"')
    with contextlib.suppress(OverflowError):
        if math.isfinite(value):
            return float(value)
    raise ValueError("expected a finite number")


def _figure(value: Any) -> Any:
    if isinstance(value, dict):
        raise ValueError('expected a number, or text such as "99.9%" or "5 years"')
    return value if isinstance(value, str) else quantity(value)


def _names(value: Any) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError("expected a name or a list of names")
    return list(dict.fromkeys(names))


def _node(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral) or value == "":
        raise ValueError("expected the name or number of a node")
    return str(value)


ANY_CASE = BeforeValidator(lambda word: word.lower() if isinstance(word, str) else word)
Node = Annotated[str, PlainValidator(_node), WithJsonSchema({"type": ["string", "integer"]})]
Quantity = Annotated[
    Any, PlainValidator(quantity), WithJsonSchema({"type": ["number", "string", "object"]})
]
Figure = Annotated[Any, PlainValidator(_figure), WithJsonSchema({"type": ["number", "string"]})]
Names = Annotated[
    list[str],
    PlainValidator(_names),
    WithJsonSchema({"type": ["string", "array"], "items": {"type": "string"}}),
]


def described(description: str, default: Any = None) -> Any:
    return Field(default, description=description)


class Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, defer_build=True)


class LawTable(Table):
    """The distribution of a time that is not exponential."""

    law: Annotated[
        Literal["fixed", "uniform", "weibull", "lognormal", "gamma", "erlang", "hyperexponential"],
        ANY_CASE,
    ]
    mean: Quantity = described("The mean time.")
    cv: Quantity = described("The standard deviation over the mean.")
    delay: Quantity = described("Fixed: the time.")
    low: Quantity = described("Uniform: the shortest time.")
    high: Quantity = described("Uniform: the longest time.")
    shape: Quantity = described("Weibull and gamma: the shape.")
    scale: Quantity = described("Weibull: the characteristic life.")
    mu: Quantity = described("Lognormal: the mean of the logarithm of the time, in time_unit.")
    sigma: Quantity = described("Lognormal: the standard deviation of the logarithm.")
    rate: Quantity = described("Gamma and Erlang: the rate of one phase.")
    phases: Quantity = described("Erlang: the number of phases.")
    probabilities: list[Quantity] = described("Hyperexponential: the chance of each branch.", [])
    rates: list[Quantity] = described("Hyperexponential: the rate of each branch.", [])

    def as_law(self) -> Law:
        given = {key: value for key, value in self if key != "law" and value is not None}
        for stem, key in BRANCHES.items():
            given |= {f"{stem}{i}": value for i, value in enumerate(given.pop(key), 1)}
        return Law(self.law, given)


def _time_or_law(value: Any) -> Any:
    if isinstance(value, dict) and "law" in value:
        return LawTable.model_validate(value)
    return quantity(value)


def _stagger(value: Any) -> Any:
    value = {"true": True, "false": False}.get(value, value) if isinstance(value, str) else value
    return (value or None) if isinstance(value, bool) else _figure(value)


def _condition_or_false(value: Any) -> Any:
    if value is not False and not isinstance(value, str):
        raise ValueError("expected a condition as text, or false")
    return value


def _checked(check: Any, *types: str) -> tuple[Any, Any]:
    return PlainValidator(check), WithJsonSchema({"type": list(types)})


TimeOrLaw = Annotated[Any, *_checked(_time_or_law, "number", "string", "object")]
Stagger = Annotated[Any, *_checked(_stagger, "boolean", "number", "string")]
Down = Annotated[str | Literal[False] | None, *_checked(_condition_or_false, "string", "boolean")]
