"""Forcing: a sojourn drawn given that it ends before the horizon."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrare.engine.proposal import Context, LanewiseProposal, Proposal, masses, normalise, safe_log
from jaxrare.engine.timed_proposal import TimedProposal, forced_delay, mean_decay, time_left
from jaxrare.methods.biasing.failure_biasing import FailureBiasing
from jaxrare.structure.setting import Setting

WHEN = ("none", "first", "always", "every")


class Forced(LanewiseProposal, TimedProposal):
    """With R the total rate and t the time left, a forced sojourn has the density

        R exp(-R delay) / (1 - exp(-R t)),    for a delay under t.

    A state with a reward is never forced, since staying in it counts.

    References:
        Nakayama, "Fast simulation methods for highly dependable systems", section 4.2.
    """

    def _wants(self, context: Context) -> Bool[Array, "*lanes"] | bool:
        """Where to force."""
        return True

    def _law(self, context: Context) -> tuple[Array, Array, Array]:
        total = context.rates.sum(axis=0)
        return (total > 0) & (context.reward == 0) & self._wants(context), total, time_left(context)

    def sojourn(self, context: Context, uniform: Array) -> Array:
        forced, total, left = self._law(context)
        return jnp.where(forced, forced_delay(total, left, uniform), -jnp.log(uniform) / total)

    def log_survival(self, context: Context, delay: Array) -> Array:
        forced, total, left = self._law(context)
        inside = jnp.expm1(-total * (left - delay)) / jnp.expm1(-total * left)
        return safe_log(jnp.where(forced, inside, 1)) - total * delay

    def log_density(self, context: Context, delay: Array) -> Array:
        forced, total, left = self._law(context)
        peak = jnp.where(forced, 1 / (left * mean_decay(total * left)), total)
        return safe_log(peak) - total * delay


class Forcing(Forced):
    """Forcing, with any time-free proposal to choose the events.

    Attributes:
        events: That proposal, or None for the true rates.
        when: The place in `WHEN` of the rule: force nothing, the first sojourn, each one in a
            state where only failures can happen, or every one.
    """

    _vetted: ClassVar[bool] = True

    events: Proposal | None
    when: Any
    horizon: Any = None

    def prepare(self, setting: Setting) -> Forcing:
        return dataclasses.replace(self, horizon=np.asarray(setting.query.time, float))

    def _wants(self, context: Context) -> Array:
        first = time_left(context) == self.horizon
        idle = ~((context.rates > 0) & ~context.is_failure).any(axis=0)
        return ((self.when > 0) & first) | ((self.when > 1) & idle) | (self.when > 2)

    def _masses(self, context: Context) -> tuple[Array, Array]:
        if self.events is None:
            return context.rates, jnp.zeros_like(context.reward)
        return masses(self.events, context)


class EqualRepairsBiasing(FailureBiasing):
    """Balanced failure biasing in which the enabled repairs are equally likely too.

    References:
        Reijsbergen et al., "Rare event simulation for highly dependable systems with fast
        repairs", section 5.
    """

    _vetted: ClassVar[bool] = True

    def _masses(self, context: Context) -> tuple[Array, Array]:
        enabled = (context.rates > 0).astype(context.rates.dtype)
        p = jax.nn.sigmoid(self.logit).astype(enabled.dtype)
        failures = normalise(jnp.where(context.is_failure, enabled, 0))
        repairs = normalise(jnp.where(context.is_failure, 0, enabled))
        biased = p * failures + (1 - p) * repairs
        return jnp.where(context.hit, context.rates, biased), jnp.zeros_like(enabled[0])
