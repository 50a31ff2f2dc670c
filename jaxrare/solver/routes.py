"""Answers a query module by module where that applies, and otherwise from its whole chain."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrare.errors import TooLargeError, UnsupportedError
from jaxrare.model.measures import Ask, Query
from jaxrare.model.model import Model
from jaxrare.solver.chains import Answer, by_chain
from jaxrare.solver.modular import sums
from jaxrare.solver.modular.measures import Modular, modular
from jaxrare.structure.parts import sizes
from jaxrare.structure.work import Meter

_FEW_STATES = 2000  # combinations of values, of which the whole chain is quicker
_QUICK_STATES = 20_000  # of a module
_VARIABLE_COST = 1e6  # work, of reducing a whole chain, which seldom helps where modules do not
_NARROW = 1e-6  # a relative width that a second route need not improve on


class Solution(NamedTuple):
    """An answer, bounds on its numerical error, and the number of states behind it."""

    value: float
    low: float
    high: float
    states: int


def solve(
    model: Model,
    query: Query,
    *,
    max_states: int = 2_000_000,
    max_work: float | None = None,
    deadline: float | None = None,
    by_modules: bool = True,
) -> Solution:
    """Answer a query numerically, with a small relative error however small the answer is.

    Args:
        max_states: The most states to list, of the whole or of one module.
        max_work: The most arithmetic for each route, of which one core does about 2e9 a second.
            Work in proportion to the model's text is not counted.
        deadline: A value of `time.monotonic()` at which to give up.
        by_modules: Whether a model without clocks may be solved module by module.

    Raises:
        TooLargeError: One of the three limits was passed.
        UnsupportedError: The model has delays that are not exponential, in a form not covered.
        InvalidInputError: A reachable state has a bad rate, update or reward, or stops time.
    """
    query.require_single()
    model = query.model or model
    routes: list[Callable[[Model, Query, int, Meter], Answer]] = [_by_modules, by_chain]
    if model.has_clocks:
        routes.pop()
    elif not by_modules:
        routes = [by_chain]
    elif math.prod(sizes(model).values()) <= min(_FEW_STATES, max_states):
        routes.reverse()
    if (by_modules or model.has_clocks) and sums.suits(model, query):
        routes.insert(routes.index(_by_modules), _by_sums)
    solutions = []
    refusals: dict[object, UnsupportedError] = {}
    for route in routes:
        try:
            meter = Meter(max_work, deadline)
            if isinstance(refusals.get(_by_modules), TooLargeError):
                meter.expect(_VARIABLE_COST * len(model.variables))
            with np.errstate(all="ignore"):
                answer = route(model, query, max_states, meter)
                solutions.append(found := _scaled(answer, query))
        except UnsupportedError as refusal:
            refusals[route] = refusal
            continue
        if found.low == found.high or found.high - found.low <= _NARROW * abs(found.value):
            return found
    if solutions:
        return min(solutions, key=lambda found: found.high - found.low)
    raise refusals.get(by_chain) or refusals.get(_by_sums) or refusals[_by_modules]


def is_modular(model: Model, query: Query) -> bool:
    """Whether `solve` can answer module by module, given that the decision diagram fits."""
    model = query.model or model
    with contextlib.suppress(UnsupportedError), np.errstate(all="ignore"):
        if sums.suits(model, query) and sums.Sums(model, query, _QUICK_STATES, Meter()):
            return True
    try:
        with np.errstate(all="ignore"):
            problem = Modular(model, query, _QUICK_STATES, Meter())
            problem.require_known_laws()
    except UnsupportedError:
        return False
    return True


def _by_modules(model: Model, query: Query, max_states: int, meter: Meter) -> Answer:
    problem = modular(model, query, meter, max_states)
    whole = query.scale * (query.time or 0.0) if query.ask is Ask.CUMULATIVE else query.scale
    complement = query.offset == -whole != 0 and query.ask is not Ask.TOTAL and not query.frequency
    found = problem.answer(not complement)
    if query.ask in (Ask.REACH, Ask.INSTANT, Ask.LONG_RUN) and not query.frequency:
        found = found._replace(high=min(found.high, 1.0))
    return Answer(found, complement, sum(kind.size for kind in problem.kinds))


def _by_sums(model: Model, query: Query, max_states: int, meter: Meter) -> Answer:
    problem = sums.Sums(model, query, max_states, meter)
    return Answer(problem.answer(), False, problem.states)


def _scaled(answer: Answer, query: Query) -> Solution:
    value, low, high = map(float, answer.bounds)
    if math.isnan(value) or (value == math.inf and low < math.inf):
        raise UnsupportedError(
            f"solving for {query.name} needs numbers beyond the range of floating point"
        )
    value = min(max(value, low), high)
    offset, scale = (0.0, -query.scale) if answer.complement else (query.offset, query.scale)
    if scale == 0:
        return Solution(offset, offset, offset, answer.states)
    inexact = low < high
    value, low, high = (offset + scale * part for part in (value, low, high))
    low, high = min(low, high), max(low, high)
    if inexact and offset:
        low, high = math.nextafter(low, -math.inf), math.nextafter(high, math.inf)
    return Solution(value, low, high, answer.states)
