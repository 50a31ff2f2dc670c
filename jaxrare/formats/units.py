"""Quantities with units outside a model's file: horizons, limits and swept values."""

from __future__ import annotations

import contextlib
import re
from typing import NamedTuple

from jaxrare.errors import InvalidInputError
from jaxrare.formats.constants import constant_value

RATE, PLAIN, TIME = -1, 0, 1
_DIMENSIONS = {RATE: "a rate", PLAIN: "a plain number", TIME: "a time"}


class Amount(NamedTuple):
    """A number in the model's unit of time, to a power. That is None if no unit was written."""

    number: float
    power: int | None

    def of(self, power: int, text: str) -> float:
        """The number, which must have this dimension or none."""
        if self.power not in (None, power):
            given = _DIMENSIONS.get(self.power or PLAIN, "of another dimension")
            raise InvalidInputError(f"'{text}' is {given}, and {_DIMENSIONS[power]} is needed")
        return self.number


def amount(text: str, hours_per_unit: float | None) -> Amount | None:
    """Text such as "10*8760", "10 years", "50 FIT" or "5 min per year"; None if it is no quantity.

    Args:
        hours_per_unit: The hours in the model's unit of time.

    Raises:
        InvalidInputError: It is a time or a rate, and `hours_per_unit` is None.
    """
    with contextlib.suppress(InvalidInputError):
        number = constant_value("", text)
        return None if isinstance(number, bool) else Amount(number, None)
    from jaxrare.formats.system.document import Document
    from jaxrare.formats.system.values import Values

    written = re.sub(r"(?i)^\s*once (?:in|every|per|an?)\b", "1 per", text)
    try:
        value = Values(Document("", {}), {}, "hours").read(("text",), written)
    except InvalidInputError:
        return None
    if value.power and hours_per_unit is None:
        raise InvalidInputError(
            f"'{text}' has a unit, and the model does not state its own unit of time",
            hint="Write a plain number, in the unit of the model's rates.",
        )
    number = value.number / (hours_per_unit or 1.0) ** (value.power or 0)
    return Amount(float(f"{number:.15g}"), value.power)


class Unit(NamedTuple):
    """As it was written, and what one of it is in the model's terms."""

    text: str
    size: float


def unit_of(text: str, hours_per_unit: float | None) -> Unit | None:
    """That of text such as "4 hours" or "50 FIT"; None unless it is one number and a unit."""
    written = re.fullmatch(r"\s*[\d.]+(?:[eE][-+]?\d+)?\s*([^\W\d]\D*?|%|/\D+?)\s*", text)
    one = written and amount(f"1 {written[1]}", hours_per_unit)
    if not (written and one and one.power is not None and one.number):
        return None
    return Unit(written[1], one.number)
