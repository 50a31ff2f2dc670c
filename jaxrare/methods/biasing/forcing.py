"""Failure biasing on timed paths, with forcing."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.engine.proposal import Context, Proposal, masses, normalise
from jaxrare.engine.timed_proposal import time_left
from jaxrare.methods.biasing.failure_biasing import FailureBiasing
from jaxrare.samplers.timed.forced import Forced
from jaxrare.structure.setting import Setting

WHEN = ("none", "first", "always", "every")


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
