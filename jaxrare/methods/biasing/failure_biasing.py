"""Simple and balanced failure biasing."""

from __future__ import annotations

import math
import numbers
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.proposal import Context, LanewiseProposal
from jaxrare.errors import InvalidInputError


class FailureBiasing(LanewiseProposal):
    """Gives failures a fixed share p of each jump; repairs keep their proportions.

    Where only one kind is enabled, it gets the whole mass. Once a path has been down, it follows
    the true rates: "dynamic importance sampling", for down time.

    Args:
        p: The share, strictly between 0 and 1.

    Attributes:
        logit: Its log-odds. Unconstrained, so optax can tune it.

    References:
        Nakayama, "Fast simulation methods for highly dependable systems", section 4.1.
    """

    logit: Float[Array, ""]

    def __init__(self, p: float = 0.5) -> None:
        if not (isinstance(p, numbers.Real) and 0 < p < 1):
            raise InvalidInputError(f"p must lie strictly between 0 and 1, not {p!r}")
        self.logit = np.asarray(math.log(p / (1 - p)))

    @property
    def p(self) -> float:
        """The chance that a jump is a failure."""
        return 0.5 + 0.5 * math.tanh(float(self.logit) / 2)

    def _among_failures(self, context: Context) -> Array:
        """The relative chance of each event, given that the jump is a failure."""
        raise NotImplementedError

    def _kinds(self, context: Context) -> list[tuple[Array, Array]]:
        """For failures and then repairs: their share, and the sum of their relative chances."""
        rates, is_failure = context.rates, context.is_failure
        p, rest = (jax.nn.sigmoid(sign * self.logit).astype(rates.dtype) for sign in (1, -1))
        failures = jnp.where(is_failure, self._among_failures(context), 0).sum(axis=0)
        return [(p, failures), (rest, jnp.where(is_failure, 0, rates).sum(axis=0))]

    def _masses(self, context: Context) -> tuple[Array, Array]:
        rates, among = context.rates, self._among_failures(context)
        each, scale = draw.once(
            [share / jnp.where(total > 0, total, 1) for share, total in self._kinds(context)]
        )
        biased = jnp.where(context.is_failure, among * each, rates * scale)
        return jnp.where(context.hit, rates, biased), jnp.zeros_like(rates[0])

    def _mass(self, context: Context) -> Array:
        failures, repairs = (share * (total > 0) for share, total in self._kinds(context))
        return jnp.where(context.hit, context.rates.sum(axis=0), failures + repairs)


class SimpleFailureBiasing(FailureBiasing):
    """Failure biasing in which failures keep their proportions too (Lewis and Böhm).

    q(e) = p rate(e) / total failure rate, for a failure. Its relative error can grow without
    bound when failure rates differ by orders of magnitude.
    """

    _vetted: ClassVar[bool] = True

    def _among_failures(self, context: Context) -> Array:
        return context.rates


class BalancedFailureBiasing(FailureBiasing):
    """Failure biasing in which the enabled failures are equally likely (Goyal et al.).

    q(e) = p / n, for each of n failures. Its relative error stays bounded as they grow rarer.
    """

    _vetted: ClassVar[bool] = True

    def _among_failures(self, context: Context) -> Array:
        return (context.rates > 0).astype(context.rates.dtype)
