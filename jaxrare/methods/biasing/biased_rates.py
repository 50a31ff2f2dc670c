"""A biased rate for each event."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrare.engine.arrays import Array
from jaxrare.engine.proposal import Context, LanewiseProposal, normalise
from jaxrare.methods.biasing.failure_biasing import BalancedFailureBiasing
from jaxrare.model import expr
from jaxrare.structure.setting import Setting

_WATCHED = 6
_STEEPEST = 30.0
_DEFENSIVE = 0.1  # the share left to balanced biasing: tuning starves the routes it seldom sees


class BiasedRates(LanewiseProposal):
    """Gives each event a rate of its own, which may depend on the variables that it touches.

    With b the chance under balanced failure biasing and d_i the distance of variable i from its
    start, the biased rate is

        b(e) exp(level[e] + sum over i of slope[e, i] d_i + step[e, i] [d_i > 0]).

    It starts as balanced biasing, and does not depend on the unit of time. The arrays are sized
    when the proposal meets a model.
    """

    _vetted: ClassVar[bool] = True
    _descents: ClassVar[tuple[tuple[int, float], ...]] = ((80, 0.15), (80, 0.1))

    watched: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    level: Float[Array, " events"] | None = None
    slope: Float[Array, "watched events"] | None = None
    step: Float[Array, "watched events"] | None = None

    def prepare(self, setting: Setting) -> BiasedRates:
        events, rows = setting.chain.events, setting.model.rows
        if self.level is not None and len(self.level) == len(events):
            return self
        terms = setting.scoring.args if setting.scoring.op == "or" else (setting.scoring,)
        groups = [expr.variables_of(term) for term in terms]
        touched = []
        for event in events:
            alongside = (group for group in groups if not group.isdisjoint(event.updates))
            others = expr.variables_of(event.guard, event.rate).union(*alongside)
            names = dict.fromkeys([*event.updates, *sorted(others, key=rows.__getitem__)])
            touched.append([rows[name] for name in names][:_WATCHED])
        width = max(map(len, touched), default=0)
        watched = tuple(zip(*(row + [-1] * (width - len(row)) for row in touched), strict=True))
        level, zeros = np.zeros(len(events)), np.zeros((width, len(events)))
        return dataclasses.replace(self, watched=watched, level=level, slope=zeros, step=zeros)

    def _masses(self, context: Context) -> tuple[Array, Array]:
        assert self.level is not None and self.slope is not None and self.step is not None
        watched = np.array(self.watched, np.int32).reshape(self.slope.shape)
        balanced, stop = BalancedFailureBiasing(0.5)._masses(context)
        away = jnp.abs(context.state - context.dynamics.start[:, None])
        away = jnp.take(away, watched, axis=0, mode="clip") * (watched >= 0)[..., None]
        effects = self.slope[..., None] * away + self.step[..., None] * (away > 0)
        log_factor = jnp.clip(self.level[:, None] + effects.sum(axis=0), -_STEEPEST, _STEEPEST)
        biased = normalise(balanced * jnp.exp(log_factor)) + _DEFENSIVE * balanced
        return jnp.where(context.hit, context.rates, biased), stop

    def _width(self) -> int:
        return sum(map(len, self.watched))
