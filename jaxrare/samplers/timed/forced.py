"""Forcing: a sojourn drawn given that it ends before the horizon."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxrare.engine.proposal import Context, LanewiseProposal, safe_log
from jaxrare.engine.timed_proposal import TimedProposal, forced_delay, mean_decay, time_left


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
