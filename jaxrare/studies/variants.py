"""One model at other values of any of its constants."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxrare.errors import JaxrareError
from jaxrare.model.model import Model

_MOST_NAMES = 4  # of a grid whose corners are few


class Variants:
    """Makes a model again from its source, and keeps what `with_parameters` has changed since."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @functools.cached_property
    def _replaced(self) -> dict[str, float]:
        """The source's value of each parameter that has another now."""
        model = self._model
        if model.remake is None or model.constants.keys().isdisjoint(model.parameters):
            return {}
        source = model.remake({}).parameters
        return {name: value for name, value in source.items() if model.parameters[name] != value}

    def __call__(self, values: Mapping[str, Any]) -> Model:
        model = self._model
        if not values:
            return model
        if model.remake is None:
            return model.with_parameters(values)
        made = model.remake(values)
        kept = [n for n, value in self._replaced.items() if made.parameters.get(n) == value]
        return made.with_parameters({n: model.parameters[n] for n in kept if n not in values})


def maker(
    first: Model, read: Callable[[dict[str, Any]], Model], grid: Mapping[str, Sequence[Any]]
) -> Callable[[dict[str, Any]], Model]:
    """The model at a point of a grid. It is read again only if more than parameters change.

    The corners are read in any case, so that the reader checks the values' range.
    """

    def anew(values: dict[str, Any]) -> Model:
        return read(values) if values else first

    def moved(values: dict[str, Any]) -> Model:
        return first.with_parameters(values) if values.keys() == grid.keys() else anew(values)

    if (
        not 0 < len(grid) <= _MOST_NAMES
        or not grid.keys() <= first.parameters.keys() - first.uncertain.keys()
    ):
        return anew
    with contextlib.suppress(JaxrareError):  # it is raised again at its point
        corners = itertools.product(*({min(values), max(values)} for values in grid.values()))
        ends = (dict(zip(grid, corner, strict=True)) for corner in corners)
        pairs = ((read(values), moved(values)) for values in ends)
        if all((_shape(a), a.parameters) == (_shape(b), b.parameters) for a, b in pairs):
            return moved
    return anew


def _shape(model: Model) -> tuple[Any, ...]:
    pays = (tree for pay in model.rewards.values() for tree in (pay.rate, *pay.impulses.values()))
    trees = [*model.labels.values(), *model.formulas.values(), *pays]
    return model.structure_hash, list(model.parameters), list(map(id, trees))


def power_laws(
    make: Callable[[float], Model], values: Sequence[float]
) -> dict[str, tuple[float, int]] | None:
    """How a constant x sets the real parameters, as a factor times a whole power of x.

    Args:
        values: Three or more that it is tried at.

    Returns:
        The factor and the power of each that it sets; None if it does anything else.
    """
    if min(values) <= 0 or len(set(values)) < 3:
        return None
    first, *others = models = [make(value) for value in values]

    if any(_shape(model) != _shape(first) for model in others):
        return None
    found = {}
    for name in first.parameters:
        own = [model.parameters[name] for model in models]
        if len(set(own)) > 1:
            if min(own) <= 0:
                return None
            power = round(math.log(own[1] / own[0]) / math.log(values[1] / values[0]))
            factors = [y / x**power for x, y in zip(values, own, strict=True)]
            if not math.isclose(min(factors), max(factors), rel_tol=1e-12):
                return None
            found[name] = factors[0], power
    return found or None
