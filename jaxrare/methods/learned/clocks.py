"""The learned proposal for models with clocks."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrare.engine.arrays import Array
from jaxrare.samplers.clocks.replicas import Replicas
from jaxrare.samplers.clocks.steering import ClockProposal, Push, Sight, Winding, factors
from jaxrare.samplers.job import Job
from jaxrare.samplers.steered import Steered
from jaxrare.tuning.descent import tuned_estimator

_DEPTHS = 8
_FLOORED = 0.1  # a relative variance that is mostly the price of the proposal's floors


def _at_depth(table: np.ndarray | None, depth: Array) -> Array:
    return factors(table, jnp.round(depth).astype(jnp.int32))


class LearnedClocks(ClockProposal):
    """Steers by a value that depends on the state, the ages and the time to the next completion.

    The value starts as that of the mode's own small chain, in `ModeValues`. A life is forced in
    proportion to the hazard it would gather at its present age, times the value it adds.

    Attributes:
        events: The logarithm of a factor on each life's share, and on each other clock's stretch.
        depths: By the number of failures still needed, the logarithms of factors on the value's
            constant and linear terms, on its order in the time left, and on the stretch.
    """

    _vetted: ClassVar[bool] = True
    _method: ClassVar[str] = "learned"
    # The second is for a first guess that was far off, as where a repair must outlast a reserve.
    _descents: ClassVar[tuple[tuple[int, float], ...]] = ((30, 0.1), (60, 0.25))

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
            shares * factors(self.events, sight.events),
            kinds * jnp.stack([rest, linear, jnp.ones_like(rest)]),
            1 + (sight.order - 1) * order,
        )

    def stretch(self, winding: Winding) -> Array:
        factor = _at_depth(self.depths, winding.depth)[3] * factors(self.events, winding.event)
        return 1 + (winding.suggested - 1) * factor


def initial(job: Job) -> LearnedClocks:
    return LearnedClocks()


def build(job: Job) -> Steered:
    """Tuning does not pay where the whole estimate takes fewer excursions than it would."""
    excursions = LearnedClocks._descents[0][0] * Replicas.batch * (job.paths is None)
    enough = min(max(excursions * (job.rel_error / 2) ** 2, _FLOORED), 1.0)
    return tuned_estimator(job, LearnedClocks(), 0.0 if job.options["steps"] else enough)
