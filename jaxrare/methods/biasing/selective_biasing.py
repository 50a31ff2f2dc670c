"""Failure biasing that favours some failures: bias2, and failure-distance biasing."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.engine.dynamics import Function
from jaxrare.engine.importance import Importance, distance_importance
from jaxrare.engine.proposal import Context, normalise
from jaxrare.errors import InvalidInputError
from jaxrare.methods.biasing.failure_biasing import FailureBiasing
from jaxrare.model import expr
from jaxrare.structure.setting import Setting


def _logit(name: str, share: float) -> Any:
    if not (isinstance(share, numbers.Real) and 0 < share < 1):
        raise InvalidInputError(f"{name} must lie strictly between 0 and 1, not {share!r}")
    return np.asarray(math.log(share / (1 - share)))


def _favour(mass: Array, favoured: Array, logit: Array) -> Array:
    """Give the favoured events a share of the whole, if there are both kinds."""
    share, rest = (jax.nn.sigmoid(sign * logit).astype(mass.dtype) for sign in (1, -1))
    first, second = jnp.where(favoured, mass, 0), jnp.where(favoured, 0, mass)
    return normalise(share * normalise(first) + rest * normalise(second))


class _Selective(FailureBiasing):
    _derived: ClassVar[tuple[str, ...]] = ("begun", "importance")

    balanced: bool

    def _failures(self, context: Context) -> Array:
        rates = jnp.where(context.is_failure, context.rates, 0)
        return (rates > 0).astype(rates.dtype) if self.balanced else rates

    def _tunable(self, is_number: Callable[[Any], bool]) -> Any:
        # The shares are the only scalars; the rest describes the model.
        return lambda leaf: is_number(leaf) and np.ndim(leaf) == 0

    def _with(self, field: str, value: Any) -> Any:
        return eqx.tree_at(lambda p: getattr(p, field), self, value, is_leaf=lambda a: a is None)


class Bias2FailureBiasing(_Selective):
    """Failure biasing that favours the types of component of which some have already failed.

    A failure is of such a type if it changes a variable of the failure condition that has left
    its start value. Cancela, Murray and Rubino list it as SFB, for selective failure biasing.

    Args:
        p: The share of all failures in a jump.
        share: The part of that for the favoured ones.
        balanced: Failures of one class are equally likely; otherwise they keep their proportions.
    """

    _vetted: ClassVar[bool] = True

    share_logit: Float[Array, ""]
    begun: Function | None

    def __init__(self, p: float = 0.8, share: float = 0.8, *, balanced: bool = False) -> None:
        self.logit, self.share_logit = _logit("p", p), _logit("share", share)
        self.balanced, self.begun = bool(balanced), None

    def prepare(self, setting: Setting) -> Bias2FailureBiasing:
        read = expr.variables_of(setting.scoring)
        away = {v.name: expr.var(v.name) != v.start for v in setting.model.variables}
        tests = [
            expr.any_of(away[name] for name in [n for n in e.updates if n in read] or e.updates)
            for e in setting.chain.events
        ]
        return self._with("begun", Function.of(setting.chain.program(tests, "bool")))

    def _among_failures(self, context: Context) -> Array:
        assert self.begun is not None
        return _favour(self._failures(context), self.begun(context.state), self.share_logit)


class FailureDistanceBiasing(_Selective):
    """Failure biasing that favours the failures that bring the system nearer to being down.

    A state's failure distance is the fewest further failures that bring the system down. A
    failure that lowers it is dominant, and one that lowers it by more than 1 is critical.

    Args:
        p: The share of all failures in a jump.
        share: The part of that for the dominant ones.
        critical: The part of that for the critical ones.
        balanced: Failures of one class are equally likely; otherwise they keep their proportions.
    """

    _vetted: ClassVar[bool] = True

    share_logit: Float[Array, ""]
    critical_logit: Float[Array, ""]
    importance: Importance | None

    def __init__(
        self, p: float = 0.8, share: float = 0.8, critical: float = 0.5, *, balanced: bool = False
    ) -> None:
        self.logit, self.share_logit = _logit("p", p), _logit("share", share)
        self.critical_logit = _logit("critical", critical)
        self.balanced, self.importance = bool(balanced), None

    def prepare(self, setting: Setting) -> FailureDistanceBiasing:
        return self._with("importance", distance_importance(setting))

    def _among_failures(self, context: Context) -> Array:
        assert self.importance is not None
        gained = self.importance.ahead(context.state) - self.importance.here(context.state)
        failures = self._failures(context)
        dominant = _favour(jnp.where(gained > 0, failures, 0), gained > 1, self.critical_logit)
        return _favour(jnp.where(gained > 0, dominant, failures), gained > 0, self.share_logit)

    def _width(self) -> int:
        return self.importance.width if self.importance else 0
