"""The text of --vary and --uncertain."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any

from jaxrare.cli import request
from jaxrare.errors import InvalidInputError, Place
from jaxrare.formats.units import Unit, unit_of
from jaxrare.model.laws import Law


def varied(
    texts: request.Texts, hours_per_unit: Callable[[], float | None]
) -> tuple[dict[str, list[Any]], dict[str, str], dict[str, Unit]]:
    """NAME=VALUES, repeated or joined by commas: a value with no name goes to the name before.

    Returns:
        The values, in the model's unit of time; the text that gives those with a unit their
        dimension again; and the unit that each such name was first written in.
    """
    found: dict[str, list[Any]] = {}
    powers: dict[str, int | None] = {}
    shown: dict[str, Unit] = {}

    def read(name: str, text: str) -> float:
        unit = hours_per_unit() if request.has_unit(text) else None
        amount = request.amount("--vary", text, unit)
        if powers.setdefault(name, amount.power) != amount.power:
            cause = f"the values of '{name}' need the same kind of unit, or none"
            raise InvalidInputError(cause, Place("--vary"))
        if amount.power is not None and (own := unit_of(text, unit)):
            shown.setdefault(name, own)
        return amount.number

    for text in texts or ():
        name = ""
        for item in request.items("--vary", [text]):
            if "=" in item:
                name, _, item = map(str.strip, item.partition("="))
                if name in found:
                    raise InvalidInputError(f"'{name}' is varied twice", Place("--vary"))
            if not (name and item):
                raise InvalidInputError(
                    f"expected NAME=VALUES, not '{text}'", Place("--vary"), request.RANGES
                )
            truth = {"true": [True], "false": [False]}.get(item.lower())
            numbers = truth or request.values("--vary", [item], functools.partial(read, name))
            found.setdefault(name, []).extend(numbers)
    timed = {
        name: f" * ({hours_per_unit()!r} h)^{power}" for name, power in powers.items() if power
    }
    return found, timed, shown


def uncertain(texts: request.Texts) -> dict[str, Law]:
    """NAME=LAW(ARGUMENT=VALUE, ...), repeated or joined by commas."""
    option, found = "--uncertain", {}
    for name, text in request.pairs(option, texts).items():
        if not (parts := re.fullmatch(r"(\w+)\s*\((.+)\)", text)):
            hint = "Write one such as lognormal(mean=1e-4,cv=0.5) or uniform(low=1,high=2)."
            raise InvalidInputError(f"'{text}' is not a distribution", Place(option), hint)
        given = request.pairs(option, [parts[2]]).items()
        found[name] = Law(parts[1].lower(), {k: request.number(option, v) for k, v in given})
    return found
