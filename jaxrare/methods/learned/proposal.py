"""The learned proposal: the zero-variance choice, from a learned value function."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.dynamics import Dynamics
from jaxrare.engine.modes import Modes
from jaxrare.engine.proposal import Context, LanewiseProposal, normalise
from jaxrare.engine.sparse_lanes import only_where
from jaxrare.methods.learned.analysis import ModeAnalysis
from jaxrare.methods.learned.approximation import Approximation, Fit
from jaxrare.methods.learned.tables import AggregatedTable, RegionTable
from jaxrare.structure.setting import Setting

_TEMPERED = 0.01  # the share of each choice, off the table, that trusts the value half as much
_SPENT = 1e-5  # of its expected score: an excursion left with less plays roulette
_SPENT_DOWN = 1e-2  # the same, off the table and after the first reward


class Steering(eqx.Module):
    """An analysis as arrays: the tables where they know, and the approximation elsewhere.

    Attributes:
        salts: The multipliers of each mode's key, over all the variables.
        expected: A low figure for the score of an excursion of each mode.
    """

    modes: Modes
    table: RegionTable | None
    aggregation: AggregatedTable | None
    is_open: Bool[Array, " modes"]
    approximation: Approximation | None
    salts: UInt64[Array, "variables modes"] | None
    expected: Float[Array, " modes"]
    events: int = eqx.field(static=True)

    @classmethod
    def of(cls, analysis: ModeAnalysis, *, with_table: bool = True) -> Steering:
        modes, setting = analysis.engine_modes(), analysis.setting
        fastest = setting.chain.rate_program(analysis.scopes.home_states).sum(axis=0).max()
        return cls(
            modes=modes,
            table=RegionTable.of(analysis.region, analysis.values)
            if with_table and analysis.region.size
            else None,
            aggregation=AggregatedTable.of(analysis.aggregation, analysis.aggregated)
            if analysis.aggregation
            else None,
            is_open=~analysis.scopes.closed,
            approximation=analysis.approximation,
            salts=analysis.scopes.salts if analysis.approximation else None,
            expected=modes.flux.min(axis=0) / (fastest + analysis.discount),
            events=len(setting.chain.events),
        )

    def guessed(
        self,
        dynamics: Dynamics,
        state: Int[Array, "variables lanes"],
        mode: Int[Array, " lanes"],
        fit: Fit | None,
    ) -> Float[Array, "events lanes"]:
        """The guessed value after each event: 0 at home, and the score where the path ends."""
        assert self.approximation is not None and self.salts is not None
        after = draw.once(dynamics.successors(state))
        salts = draw.once(jnp.take(self.salts, mode, axis=1, mode="clip"))
        key = (after.astype(jnp.uint64) * salts[:, None]).sum(axis=0)
        homes = jnp.take(self.modes.homes - self.modes.offsets, mode, axis=1, mode="clip")
        flat, modes = after.reshape(len(state), -1), jnp.tile(mode, len(key))
        value = jnp.minimum(self.approximation(flat, modes, fit), self.approximation.ceiling)
        if dynamics.stops_at_target:
            value = jnp.where(self.modes.terms(flat).any(0), self.modes.share(flat, modes), value)
        return jnp.where((key == homes[:, None]).any(axis=0), 0, value.reshape(key.shape))


class Learned(LanewiseProposal):
    """Chooses each term of (R + s) v = c + sum of r v in proportion to its size.

    With the true v that has zero variance. Each excursion steers for one failure mode, by that
    mode's v: a solved table over the states that matter most, and beyond it a prior from the
    failure condition with learned corrections.

    Attributes:
        fit: The corrections; None before training, or where the table is whole.
        effort: How many states the table may list.
        steering: Built by `prepare` for one model and query, and never stored.
        closed: Whether the modes of the fit sum no variables into a load; None if unknown.
    """

    _vetted: ClassVar[bool] = True
    _method: ClassVar[str] = "learned"
    _descents: ClassVar[tuple[tuple[int, float], ...]] = ((30, 0.002),)
    _derived: ClassVar[tuple[str, ...]] = ("steering",)

    fit: Fit | None = None
    effort: Int[Array, ""] = eqx.field(default=0, converter=np.asarray)
    steering: Steering | None = None
    closed: Bool[Array, ""] | None = np.False_

    def prepare(self, setting: Setting) -> Learned:
        return self.steered_by(
            ModeAnalysis(setting, self.fit, int(self.effort), closed=bool(self.closed))
        )

    def steered_by(self, analysis: ModeAnalysis) -> Learned:
        fit = analysis.fit if analysis.approximation else None
        return dataclasses.replace(
            self,
            fit=fit,
            effort=analysis.effort,
            closed=np.bool_(analysis.closed),
            steering=Steering.of(analysis),
        )

    def _modes(self) -> Modes | None:
        return self.steering.modes if self.steering else None

    def _tunable(self, is_number: Callable[[Any], bool]) -> Any:
        nothing = jax.tree.map(lambda _: False, self)
        return eqx.tree_at(lambda p: p.fit, nothing, jax.tree.map(is_number, self.fit))

    def _width(self) -> int:
        assert self.steering is not None
        approximation, modes, events = (
            self.steering.approximation,
            self.steering.modes,
            self.steering.events,
        )
        network = 0 if self.fit is None else (self.fit.into.size + self.fit.out.size) // 16
        each = 1 if approximation is None else len(modes.is_loss) + approximation.width + network
        each += 0 if self.steering.aggregation is None else 8
        return each * events + 3 * modes.scopes.size

    def _masses(self, context: Context) -> tuple[Array, Array]:
        steering, mode, rates = self.steering, context.mode, context.rates
        assert steering is not None
        ahead = jnp.full(rates.shape, -1.0)
        key = draw.pick(steering.modes.keys(context.state), mode)
        if steering.table is not None:
            ahead = steering.table.ahead(key, mode)
        if steering.aggregation is not None:
            aggregated = steering.aggregation.ahead(context.dynamics, context.state, key, mode)
            ahead = jnp.where(jnp.take(steering.is_open, mode, mode="clip"), aggregated, ahead)
        events, unlisted = rates * jnp.maximum(ahead, 0), jnp.zeros(mode.shape, bool)
        if steering.approximation is not None:
            unlisted = draw.once((ahead[0] < 0) & (mode >= 0))

            def approximated() -> Array:
                guessed = functools.partial(steering.guessed, context.dynamics, fit=self.fit)
                value = only_where(unlisted, guessed, context.state, mode)
                tempered = normalise(rates * jnp.sqrt(value + (value == 0)) * (value > 0))
                mixed = rates * value + tempered * (_TEMPERED * (rates * value).sum(axis=0))
                return jnp.where(unlisted, mixed, events)

            events = jax.lax.cond(unlisted.any(), approximated, lambda: events)
        # Stopping by a guess that is too low would double the weight at every step down. So off
        # the table a path collects its reward as it goes, and ends by roulette.
        total, guessing = events.sum(axis=0) + context.reward, unlisted & context.hit
        floor = jnp.where(guessing, _SPENT_DOWN, _SPENT) * jnp.take(
            steering.expected, mode, mode="clip"
        )
        spent = context.weight * total < floor * (rates.sum(axis=0) + context.discount)
        return events, jnp.where(guessing, 0, context.reward) + jnp.where(spent, total, 0)
