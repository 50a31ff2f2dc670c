"""Balanced failure biasing and tuned rates, for models with clocks."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrare.engine.arrays import Array
from jaxrare.samplers.clocks.steering import ClockProposal, Push, Sight, Winding, factors


class BiasedClocks(ClockProposal):
    """Balanced failure biasing: one chance of a failure before the next completion, shared evenly.

    Attributes:
        bias: The log-odds of that failure, the logarithm of how early it comes, and the logarithm
            of how much longer scheduled clocks run.
    """

    bias: Float[np.ndarray, " 3"] | None = None

    def shapes(self, events: int, modes: int) -> dict[str, tuple[int, ...]]:
        return super().shapes(events, modes) | {"bias": (3,)}

    def push(self, sight: Sight) -> Push:
        assert self.bias is not None
        ones, (odds, early, _) = jnp.ones_like(sight.window), jnp.exp(self.bias)
        kinds = jnp.stack([ones, ones * odds / 2, ones * odds / 2])
        return Push(jnp.ones_like(sight.hazard), kinds, 1 + ~sight.first * early * ones)

    def stretch(self, winding: Winding) -> Array:
        assert self.bias is not None
        return 1 + jnp.exp(self.bias[2]) * winding.caution / 2


class RatedClocks(ClockProposal):
    """A factor for each event: on the hazard that a life is given, or on another clock's stretch.

    At factors of 1, the running lives of a mode share one forced failure evenly, on average, before
    the next completion.

    Attributes:
        events: The logarithm of each factor.
    """

    events: Float[np.ndarray, " events"] | None = None

    def shapes(self, events: int, modes: int) -> dict[str, tuple[int, ...]]:
        return super().shapes(events, modes) | {"events": (events,)}

    def push(self, sight: Sight) -> Push:
        running = sight.hazard > 0
        doses = jnp.where(running, factors(self.events, sight.events), 0)
        dose = doses.sum(axis=0) / jnp.maximum(running.sum(axis=0), 1) + 1e-9
        some = -jnp.expm1(-dose)
        kinds = jnp.stack([1 - some, some / 4, 3 * some / 4])
        return Push(doses, kinds, jnp.where(sight.first, 1, dose / some))

    def stretch(self, winding: Winding) -> Array:
        return 1 + factors(self.events, winding.event) * winding.caution / 2
