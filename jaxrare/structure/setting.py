"""A model and a query, with what the methods need to know about them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection

import numpy as np

from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Query
from jaxrare.model.model import Event, Model
from jaxrare.structure import conditions, drift, failures, fast_variables, safety, walks
from jaxrare.structure.cones import Cones
from jaxrare.structure.ranges import Ranges
from jaxrare.structure.regeneration import Phases, find_phases


class Setting:
    """What `Proposal.prepare` is given. Each property is worked out on first use.

    Args:
        failure_names: The names of all the events that count as failures; inferred by default.
        prune: Drop the variables that the query cannot depend on, sum out those that flip fast,
            and shorten a drift that only the long run follows.

    Attributes:
        model: The model, as the query needs it.
        query: The question, turned round if its complement is the rare side.
        shortened: A slow drift takes fewer steps than it should, so no path may be lost on its way.
        chain: The model's jumps, evaluated with NumPy. Its order of events is the engine's.
    """

    def __init__(
        self,
        model: Model,
        query: Query,
        *,
        failure_names: Collection[str] | None = None,
        prune: bool = False,
    ) -> None:
        model = query.model or model
        if prune and query.ask is not Ask.GAMMA:  # a return to the start takes every variable
            cones = Cones(model)
            read = expr.variables_of(query.target, query.avoid, query.reward)
            model = cones.restrict(cones.closure(read))
        self.shortened = False
        if prune and query.ask is Ask.LONG_RUN and not model.has_clocks:
            whole, (model, query) = model, drift.shortened(model, query)
            self.shortened = model is not whole
        if prune:
            model = fast_variables.blur_fast_variables(model, query)
        self.model, self.chain = model, Chain(model)
        self.query = _rare_side(self.chain, dataclasses.replace(query, model=None))
        self.failure_names = failure_names

    @functools.cached_property
    def is_failure(self) -> np.ndarray:
        """Whether each of the chain's events is a failure."""
        return failures.classify(self.chain, self.failure_names)

    @functools.cached_property
    def phases(self) -> Phases:
        """Where the model regenerates."""
        return find_phases(self.chain, self.query)

    @functools.cached_property
    def scoring(self) -> Expr:
        """A condition in negation normal form that holds wherever a path can score."""
        if self.query.stops_at_target:
            return conditions.normal_form(self.query.target)
        whole = conditions.normal_form(conditions.support(self.query.reward))
        start = self.chain.start[:, None]
        rare = [p for p in conditions.parts(whole, "and") if not walks.holds(self.chain, p, start)]
        return expr.all_of(rare)

    @functools.cached_property
    def down_time(self) -> Expr | None:
        """The condition, if the query's reward is just the time for which one holds."""
        return None if self.query.stops_at_target else conditions.indicated(self.query.reward)

    @functools.cached_property
    def largest_reward(self) -> float:
        """A bound on a reward that is more than a count of time; 0 if there is none to be had."""
        if conditions.indicated(self.query.reward) is not None:
            return 0.0
        read = [
            self.model.variables[self.model.rows[n]] for n in expr.variables_of(self.query.reward)
        ]
        bound = Ranges(self.model).of(self.query.reward)[1]
        bounded = all(v.low is not None and v.high is not None for v in read)
        return bound if bounded and np.isfinite(bound) else 0.0

    @functools.cached_property
    def invalid(self) -> Expr:
        """Where a rate, an update or a requirement that static checks left open goes wrong."""
        faults = []
        for doubt in safety.check_model(self.model):
            if not isinstance(doubt, Event):
                faults.append(~doubt.holds)
                continue
            rate = self.model.firing_rate(doubt)
            faults += [rate < 0, rate != rate, rate == np.inf]  # NaN alone differs from itself
            for name, update in doubt.updates.items():
                row = self.model.rows[name]
                low, high = int(self.chain.low[row]), int(self.chain.high[row])
                faults.append((rate > 0) & ((update < low) | (update > high)))
        return expr.any_of(faults)

    def explain_invalid(self, state: np.ndarray) -> None:
        """Raise the error that `invalid` found in a state."""
        events = np.flatnonzero(self.chain.rates(state[:, None])[:, 0])
        self.chain.successors(np.repeat(state[:, None], len(events), axis=1), events)


def _rare_side(chain: Chain, query: Query) -> Query:
    condition = None if query.stops_at_target else conditions.indicated(query.reward)
    if condition is None or not walks.holds(chain, condition, chain.start[:, None]):
        return query
    whole = query.time if query.ask is Ask.CUMULATIVE and query.time is not None else 1.0
    return dataclasses.replace(
        query,
        reward=expr.as_number(~condition & ~chain.model.vanishing),
        scale=-query.scale,
        offset=query.offset + query.scale * whole,
    )
