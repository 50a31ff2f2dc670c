"""The optional parts of the protocol: sojourn times, with their density and survival."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrare.engine.proposal import Context, Proposal, is_vetted, masses, safe_log

_AGREES = 1e-6


class Stay(NamedTuple):
    """A drawn sojourn, its log-density, and the log-chance of lasting to the horizon."""

    delay: Float[Array, " lanes"]
    log_density: Float[Array, " lanes"]
    log_survival: Float[Array, " lanes"]


class TimedProposal(Proposal):
    """A change of measure for a query with a horizon, which draws sojourn times too.

    Each step draws the sojourn and then the event, so `log_probabilities` finds the time left
    *at the jump* in `context.remaining_time`; the other methods find the time left on arrival.
    Whatever a subclass leaves out follows the true law. Stopping is Russian roulette.

    To change the sojourn, write `sojourn` and `log_survival`. The engine checks on every step
    that they describe one law, and that it leaves out no time at which a jump could count.

    Example:
        >>> class Hurried(TimedProposal):
        ...     log_rate: jax.Array
        ...
        ...     def sojourn(self, context, uniform):
        ...         return -jnp.log(uniform) / (context.rates.sum() + jnp.exp(self.log_rate))
        ...
        ...     def log_survival(self, context, delay):
        ...         return -delay * (context.rates.sum() + jnp.exp(self.log_rate))
    """

    _sampler: ClassVar[str] = "timed"
    _descents: ClassVar[tuple[tuple[int, float], ...]] = ((120, 0.3),)
    _uniforms: ClassVar[int] = 1  # how many `_stay` needs

    def log_probabilities(self, context: Context) -> Array | tuple[Array, Array]:
        """The log-probability of each event, given the sojourn. They need not be normalised."""
        return safe_log(context.rates)

    def sojourn(self, context: Context, uniform: Float[Array, ""]) -> Float[Array, ""]:
        """The delay whose survival is `uniform`. One past the horizon ends the path."""
        return -jnp.log(uniform) / context.rates.sum(axis=0)

    def log_survival(self, context: Context, delay: Float[Array, ""]) -> Float[Array, ""]:
        """The log-chance that the sojourn lasts longer than `delay`, up to the time left."""
        return -delay * context.rates.sum(axis=0)

    def log_density(self, context: Context, delay: Float[Array, ""]) -> Float[Array, ""]:
        """The log-density of the sojourn. By default it is found from `log_survival`."""
        value, slope = jax.jvp(
            lambda at: self.log_survival(context, at), (delay,), (jnp.ones_like(delay),)
        )
        return value + safe_log(-slope)

    def _final_ratio(self) -> bool:
        """Whether rewards take the whole path's likelihood ratio, and not the running one."""
        return False

    def _each_lane(self, method: Callable[..., Array], context: Context, value: Array) -> Array:
        if is_vetted(self):
            return method(context, value)
        return jax.vmap(method, (context.lane_axes(), 0))(context, value).astype(jnp.float64)

    def _stay(self, context: Context, uniforms: Float[Array, "uniforms lanes"]) -> Stay:
        """Draw on many lanes."""
        return self._weighed(context, self._each_lane(self.sojourn, context, uniforms[0]))

    def _weighed(self, context: Context, delay: Array) -> Stay:
        left = time_left(context)
        inside = jnp.where(delay < left, delay, left / 2)
        return Stay(
            delay,
            self._each_lane(self.log_density, context, inside),
            self._each_lane(self.log_survival, context, left),
        )

    def _masses_after(self, context: Context, delay: Array) -> tuple[Array, Array]:
        """Unnormalised chances of each event and of stopping, once `delay` has passed."""
        left = time_left(context) - delay
        return masses(self, dataclasses.replace(context, remaining_time=left))


def time_left(context: Context) -> Array:
    assert context.remaining_time is not None
    return context.remaining_time


def forced_delay(rate: Array, limit: Array, uniform: Array) -> Array:
    """An exponential delay given that it is under `limit`, whose survival is `uniform`."""
    delay = -jnp.log1p((1 - uniform) * jnp.expm1(-rate * limit)) / rate
    return jnp.minimum(jnp.where(rate * limit > 1e-100, delay, (1 - uniform) * limit), below(limit))


def below(limit: Array) -> Array:
    return limit * (1 - 2.0**-52)


def mean_decay(exponent: Array) -> Array:
    """(1 - exp(-x)) / x, the mean of exp(-x v) over v in [0, 1]."""
    small = jnp.abs(exponent) < 1e-100
    return jnp.where(small, 1, -jnp.expm1(-exponent) / jnp.where(small, 1, exponent))


def misdescribes(
    proposal: TimedProposal, context: Context, stay: Stay, uniform: Array
) -> Bool[Array, " lanes"]:
    """Where a proposal's three methods disagree, or it could not jump when the true law could."""
    left, each = time_left(context), proposal._each_lane
    jumps = stay.delay < left
    at = jnp.where(jumps, stay.delay, left / 2)
    survival = jnp.exp(each(proposal.log_survival, context, at))
    derived = each(lambda *args: TimedProposal.log_density(proposal, *args), context, at)
    drawn = (jnp.abs(survival - uniform) < _AGREES) & (stay.delay >= 0)
    drawn &= jnp.abs(derived - stay.log_density) < 1e3 * _AGREES
    lasted = (jnp.exp(stay.log_survival) > uniform - _AGREES) & (stay.delay >= left)
    total = context.rates.sum(axis=0)
    probed = each(proposal.log_density, context, forced_delay(total, left, uniform))
    return ~jnp.where(jumps, drawn, lasted) | ((total > 0) & ~(probed > -jnp.inf))
