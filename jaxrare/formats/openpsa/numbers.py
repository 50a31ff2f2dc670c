"""The named numbers of an Open-PSA model: its parameters, and the user's constants."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Set
from pathlib import PurePath
from typing import Any

from jaxrare.errors import InvalidInputError, Place, suggest
from jaxrare.formats.constants import constant_value
from jaxrare.formats.galileo.values import Range
from jaxrare.formats.openpsa.document import Element
from jaxrare.model import expr, laws
from jaxrare.model.expr import Expr
from jaxrare.model.uncertain import Uncertain

MISSION_TIME = "mission_time"  # the constant that turns every law into a fixed chance


class Numbers:
    """Makes model parameters of the file's numbers.

    Args:
        plain: Names that must stay literals.

    Attributes:
        structural: Parameters whose value was built into the model, so that they cannot change.
        uncertain: The law of each parameter that is a deviate.
        certain: The deviates that had to stay literals.
    """

    def __init__(self, constants: Mapping[str, Any], plain: Set[str]) -> None:
        self.constants = {name: constant_value(name, value) for name, value in constants.items()}
        self.parameters: dict[str, float] = {}
        self.structural: set[str] = set()
        self.uncertain: dict[str, Uncertain] = {}
        self.certain: list[str] = []
        self._unnamed: set[str] = set()
        self._plain = plain
        self._known = {MISSION_TIME}

    def given(self, name: str) -> Expr | None:
        """The user's value for something that may have one."""
        self._known.add(name)
        return expr.const(float(self.constants[name])) if name in self.constants else None

    def named(self, name: str, tree: Expr) -> Expr:
        """A literal as a parameter; an expression over other parameters as it is."""
        if tree.op == "param" and tree.value in self._unnamed and name not in self.parameters:
            law = dataclasses.replace(self.uncertain[tree.value], name=name)
            return self._drawn(law, self.parameters[tree.value])
        if tree.op != "const" or name in self._plain:
            return tree
        if self.parameters.setdefault(name, float(tree.value)) != tree.value:
            return tree
        return expr.param(name)

    def deviate(self, law: Uncertain, mean: float, element: Element) -> Expr:
        """A parameter that goes by its place, until what it is the value of gives it a name."""
        name = f"{PurePath(element.source).name}:{element.line}:{element.column + 1}"
        self._unnamed.add(name)
        return self._drawn(dataclasses.replace(law, name=name), mean)

    def _drawn(self, law: Uncertain, mean: float) -> Expr:
        if law.name in self._plain:
            self.certain.append(law.name)
            return expr.const(mean)
        self.parameters[law.name], self.uncertain[law.name] = mean, law
        return expr.param(law.name)

    def argument(self, name: str, tree: Expr, allowed: Range, element: Element) -> Expr:
        """A number of an event, checked. A 0 or a sure chance stays a literal, and folds away."""
        given = self.given(name)
        tree = tree if given is None else given
        self.check(name, tree, allowed, element)
        idle = tree.op == "const" and (
            tree.value == 0 or (tree.value == 1 and not allowed.holds(2))
        )
        tree = tree if idle and given is None else self.named(name, tree)
        if tree.op == "param" and (law := self.uncertain.get(tree.value)) and not allowed.holds(-1):
            bounds = 0.0, law.bounds[1] if allowed.holds(2) else 1.0
            self.uncertain[tree.value] = dataclasses.replace(law, bounds=bounds)
        return tree

    def check(self, what: str, tree: Expr, allowed: Range, element: Element) -> None:
        if not (math.isfinite(value := self.value(tree)) and allowed.holds(value)):
            raise InvalidInputError(
                f"{what} must be {allowed.wording}, not {value:g}", element.place
            )

    def value(self, tree: Expr) -> float:
        if tree.op in ("const", "param"):
            return float(tree.value if tree.op == "const" else self.parameters[tree.value])
        return laws.evaluate({"": tree}, self.parameters)[""]

    def fixed(self, tree: Expr) -> float:
        """The value, for a use that no later change of a parameter could follow."""
        self.structural |= expr.parameters_of(tree)
        return self.value(tree)

    def is_zero(self, tree: Expr) -> bool:
        """Whether a delay is 0, in which case the model has no clock for it."""
        return self.value(tree) == 0 and self.fixed(tree) == 0

    def check_constants(self, source: str) -> None:
        """Refuse a constant that named nothing."""
        for name in self.constants:
            if name not in self._known:
                raise InvalidInputError(
                    f"the model reads no parameter or house event '{name}'",
                    Place(source),
                    suggest(str(name), sorted(self._known)[:2000])
                    or "The numbers of an event have names such as Pump.prob and Pump.lambda.",
                )
