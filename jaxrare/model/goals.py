"""What a system must achieve, and what can be bought to that end."""

from __future__ import annotations

import dataclasses
import numbers
import re
import sys
from collections.abc import Mapping
from typing import Any

from jaxrare.errors import InvalidInputError, Place
from jaxrare.model.measures import Measure, Property


@dataclasses.dataclass(frozen=True)
class Requirement:
    """A limit on one side of a measure.

    Attributes:
        at_least, at_most: A number, or text such as "99.999%", "5 nines" or "10 years".
        chance: With uncertain values, the least chance that the limit holds, as in 0.9 or "90%".
            Without it, the limit is one on the mean over those values.

    Example:
        >>> import jaxrare as rare
        >>> rare.Requirement(rare.Availability(), at_least="5 nines").target
        '>=5 nines'
    """

    measure: Measure | Property
    _: dataclasses.KW_ONLY
    at_least: float | str | None = None
    at_most: float | str | None = None
    chance: float | str | None = None
    name: str = ""
    place: Place | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if (self.at_least is None) == (self.at_most is None):
            raise InvalidInputError("a requirement has either at_least or at_most", self.place)
        chance: Any = self.chance
        if isinstance(chance, str) and (found := re.fullmatch(r"\s*(\d*\.?\d+)\s*(%?)\s*", chance)):
            chance = float(found[1]) / (100 if found[2] else 1)
        if chance is not None and not (isinstance(chance, float) and 0 < chance < 1):
            cause = f"a requirement's chance must be between 0 and 1, not {self.chance!r}"
            raise InvalidInputError(cause, self.place, 'Write it as 0.9 or "90%".')
        object.__setattr__(self, "chance", chance)

    @property
    def target(self) -> str:
        return f"<={self.at_most}" if self.at_least is None else f">={self.at_least}"


@dataclasses.dataclass(frozen=True)
class Option:
    """Something to buy. Two options that set one constant to different values exclude each other.

    Attributes:
        cost: In any one currency. A saving is negative.
        set: New values of constants, by any name that `load` takes.
    """

    name: str
    cost: float
    set: Mapping[str, Any]
    place: Place | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip()):
            raise InvalidInputError("an option needs a name", self.place)
        real = isinstance(self.cost, numbers.Real) and not isinstance(self.cost, bool)
        if not (real and abs(self.cost) < sys.float_info.max / 1e3):
            cause = f"the cost of '{self.name}' must be a finite number, not {self.cost!r}"
            raise InvalidInputError(cause, self.place)
        if not (isinstance(self.set, Mapping) and self.set):
            hint = 'For example: set = { "pump.count" = 3 }'
            raise InvalidInputError(f"the option '{self.name}' sets nothing", self.place, hint)
