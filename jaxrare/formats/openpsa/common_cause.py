"""A common-cause group as independent events, one for each set of members that fail together."""

from __future__ import annotations

import itertools
import math

from jaxrare.errors import InvalidInputError, TooLargeError, UnsupportedError, suggest
from jaxrare.formats.galileo.values import FRACTION
from jaxrare.formats.openpsa.definitions import Definition
from jaxrare.formats.openpsa.document import Element
from jaxrare.formats.openpsa.expressions import Expressions
from jaxrare.formats.openpsa.laws import Curve
from jaxrare.formats.openpsa.parts import Parts
from jaxrare.model import expr
from jaxrare.model.expr import Expr

MAX_CAUSES = 20_000

_MODELS = ("beta-factor", "MGL", "alpha-factor", "phi-factor")
_SECTIONS = {"members": "members", "distribution": "distribution"} | dict.fromkeys(
    ["factors", "factor"], "factors"
)


def failures(
    group: Definition, members: list[Definition], expressions: Expressions, parts: Parts
) -> dict[Definition, Expr]:
    """Add the group's events, and return where each member has failed."""
    element, sections = group.element, _sections(group.element)
    sections["members"].operands(2)
    total = expressions.value(sections["distribution"].only)
    total = parts.name_numbers(group.name, total, sections["distribution"])
    shares = _shares(group, len(members), sections["factors"], expressions)
    shares = {size: s for size, s in shares.items() if s.op != "const" or s.value}
    if sum(math.comb(len(members), size) for size in shares) > MAX_CAUSES:
        raise TooLargeError(
            f"'{group.name}' has more than {MAX_CAUSES:,} sets of members that fail together",
            element.place,
        )
    causes: dict[Definition, list[Expr]] = {member: [] for member in members}
    for size, share in shares.items():
        chance = total.times(share) if isinstance(total, Curve) else total * share
        for struck in itertools.combinations(members, size):
            whole = size == len(members)
            name = f"{group.name}.{'all' if whole else '+'.join(m.name for m in struck)}"
            failed = parts.failure(name, chance, element)
            for member in struck:
                causes[member].append(failed)
    return {member: expr.any_of(found) for member, found in causes.items()}


def _sections(group: Element) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for part in group.children:
        if part.tag not in _SECTIONS:
            raise part.misplaced("<members>, <distribution> or <factors>", _SECTIONS)
        if found.setdefault(_SECTIONS[part.tag], part) is not part:
            raise InvalidInputError(f"the group has its {_SECTIONS[part.tag]} twice", part.place)
    for section in _SECTIONS.values():
        if section not in found:
            raise InvalidInputError(f"the group has no <{section}>", group.place)
    return found


def _factors(
    group: Definition, levels: range, section: Element, expressions: Expressions
) -> dict[int, Expr]:
    """The factor of each level from the lowest up. The highest levels may be left out."""
    factors: dict[int, Expr] = {}
    level = levels.start - 1
    for factor in [section] if section.tag == "factor" else section.operands(1):
        if factor.tag != "factor":
            raise factor.misplaced("<factor>", ["factor"])
        level = factor.whole("level") if "level" in factor.attributes else level + 1
        if group.element["model"] == "beta-factor" and level == 2:
            level = levels.start  # as the first Greek letter, beta is often given level 2
        if level not in levels or level in factors:
            raise InvalidInputError(
                f"'{group.name}' takes one factor for each level from {levels[0]} to {levels[-1]}, "
                f"so not this one of level {level}",
                factor.place,
            )
        name, value = f"{group.name}.factor{level}", expressions.number(factor.only)
        factors[level] = expressions.numbers.argument(name, value, FRACTION, factor)
    if missing := [level for level in range(levels.start, max(factors)) if level not in factors]:
        raise InvalidInputError(
            f"'{group.name}' has no factor of level {missing[0]}", section.place
        )
    return dict(sorted(factors.items()))


def _shares(
    group: Definition, count: int, section: Element, expressions: Expressions
) -> dict[int, Expr]:
    """For each size, the share of a member's chance that one set of that size has."""
    model = group.element["model"]
    if model not in _MODELS:
        raise UnsupportedError(
            f"the common-cause model '{model}' is not supported",
            group.element.place,
            suggest(model, _MODELS) or f"The models are {', '.join(_MODELS)}.",
        )
    lowest = {"beta-factor": count, "MGL": 2}.get(model, 1)
    factors = _factors(group, range(lowest, count + 1), section, expressions)
    if model == "beta-factor":
        return {1: 1 - factors[count], count: factors[count]}
    if model == "MGL":
        return {
            size: expr.multiply(*(factors[k] for k in range(2, size + 1)))
            * (1 - factors.get(size + 1, expr.ZERO))
            / math.comb(count - 1, size - 1)
            for size in range(1, max(factors) + 1)
        }
    total = expressions.numbers.value(expr.add(*factors.values()))
    if total == 0 or (model == "phi-factor" and abs(total - 1) > 1e-4):
        raise InvalidInputError(f"the factors of '{group.name}' sum to {total:g}", section.place)
    if model == "phi-factor":
        return factors
    weighted = expr.add(*(size * factor for size, factor in factors.items()))
    return {
        size: size * factor / weighted / math.comb(count - 1, size - 1)
        for size, factor in factors.items()
    }
