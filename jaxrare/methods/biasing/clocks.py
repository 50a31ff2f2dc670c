"""The proposals for models with clocks."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrare.engine.arrays import Array
from jaxrare.engine.laws import look_up
from jaxrare.samplers.clocks.steering import ClockProposal, Push, Sight, Winding

_DEPTHS = 8


def _at_depth(table: np.ndarray | None, depth: Array) -> Array:
    assert table is not None
    return jnp.exp(look_up(table, jnp.round(depth).astype(jnp.int32)))


def _of_events(table: np.ndarray | None, events: Array) -> Array:
    assert table is not None
    return jnp.exp(look_up(table, events))


class LearnedClocks(ClockProposal):
    """Steers by a value that depends on the state, the ages and the time to the next completion.

    The value starts as that of the mode's own small chain (see `analysis.clocks.chart`). A life is
    forced in proportion to the hazard it would gather at its present age, times the value it adds.

    Attributes:
        events: The logarithm of a factor on each life's share, and on each other clock's stretch.
        depths: By the number of failures still needed, the logarithms of factors on the value's
            constant and linear terms, on its order in the time left, and on the stretch.
    """

    events: Float[np.ndarray, " events"] | None = None
    depths: Float[np.ndarray, "4 depths"] | None = None

    def shapes(self, events: int, modes: int) -> dict[str, tuple[int, ...]]:
        return super().shapes(events, modes) | {"events": (events,), "depths": (4, _DEPTHS)}

    def push(self, sight: Sight) -> Push:
        rest, linear, order, _ = _at_depth(self.depths, sight.depth)
        shares = jnp.minimum(sight.hazard, 1) * sight.worth
        # Scaled first, since the gradient of a ratio squares its tiny divisor.
        shares /= jnp.maximum(shares.max(axis=0), 1e-300)
        kinds = jnp.stack([sight.rest, sight.linear, sight.power])
        kinds /= jnp.maximum(kinds.max(axis=0), 1e-300)
        return Push(
            shares * _of_events(self.events, sight.events),
            kinds * jnp.stack([rest, linear, jnp.ones_like(rest)]),
            1 + (sight.order - 1) * order,
        )

    def stretch(self, winding: Winding) -> Array:
        factor = _at_depth(self.depths, winding.depth)[3] * _of_events(self.events, winding.event)
        return 1 + (winding.suggested - 1) * factor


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
        doses = jnp.where(running, _of_events(self.events, sight.events), 0)
        dose = doses.sum(axis=0) / jnp.maximum(running.sum(axis=0), 1) + 1e-9
        some = -jnp.expm1(-dose)
        kinds = jnp.stack([1 - some, some / 4, 3 * some / 4])
        return Push(doses, kinds, jnp.where(sight.first, 1, dose / some))

    def stretch(self, winding: Winding) -> Array:
        return 1 + _of_events(self.events, winding.event) * winding.caution / 2
