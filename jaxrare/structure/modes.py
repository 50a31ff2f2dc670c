"""Splits a failure condition into modes, each with the variables that it depends on."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Iterable

from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.structure import conditions, parts


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """Some of the ways to fail, and the variables that are followed for them."""

    terms: tuple[Expr, ...]
    scope: frozenset[str]

    @property
    def condition(self) -> Expr:
        return expr.any_of(self.terms)


def split(
    condition: Expr,
    scope_of: Callable[[frozenset[str]], frozenset[str]],
    *,
    cut: Callable[[Mode], bool] = lambda mode: False,
    together: Callable[[Mode], Hashable] = id,
) -> list[Mode]:
    """The modes of a condition in normal form. Together they hold wherever it does.

    Args:
        scope_of: From the variables that a term reads to those to follow for it.
        cut: Whether to split a term further into its cut sets, if they are few enough.
        together: Modes for which this is equal become one.
    """

    def alone(term: Expr) -> Mode:
        return Mode((term,), scope_of(expr.variables_of(term)))

    singles: list[Mode] = []
    for whole in map(alone, conditions.parts(condition, "or")):
        cuts = conditions.cut_sets(whole.condition) if cut(whole) else None
        singles += [whole] if cuts is None else map(alone, cuts)
    alike: dict[Hashable, list[Mode]] = {}
    for mode in singles:
        alike.setdefault(together(mode), []).append(mode)
    return [joined(modes) for modes in alike.values()]


def overlapping(modes: list[Mode]) -> list[list[Mode]]:
    """The modes, gathered by overlapping scopes, in their first order."""
    return [[modes[k] for k in some] for some in parts.clusters([mode.scope for mode in modes])]


def joined(modes: Iterable[Mode]) -> Mode:
    terms, scopes = zip(*((mode.terms, mode.scope) for mode in modes), strict=True)
    return Mode(tuple(term for own in terms for term in own), frozenset().union(*scopes))
