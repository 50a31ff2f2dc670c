"""Zero-variance approximation from the likely paths to failure, for queries without a horizon."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.engine.dynamics import Function, homing
from jaxrare.engine.importance import Importance, chance_importance
from jaxrare.engine.proposal import Context, LanewiseProposal, normalise
from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model import expr
from jaxrare.structure.setting import Setting

_LEAST = 1e-30  # single precision can hold it


class ZeroVarianceApproximation(LanewiseProposal):
    """Chooses each event in proportion to rate(e) v(successor), with v guessed from paths.

    v is 1 where the system is down and 0 in the start state. With the true chance of failing
    first in its place, the variance would be 0. Once a path has been down, it follows the true
    rates.

    Attributes:
        variant: "likeliest" takes v as the chance of the likeliest path to failure, which bounds
            the relative error. "dominant" sums all paths of that order, and it vanishes.

    References:
        L'Ecuyer and Tuffin, "Approximating zero-variance importance sampling in a reliability
        setting", as used by Cancela, Murray and Rubino, section 7.4.
    """

    _vetted: ClassVar[bool] = True
    _derived: ClassVar[tuple[str, ...]] = ("importance", "homing")

    variant: str = "dominant"
    importance: Importance | None = None
    homing: Function | None = None

    def __check_init__(self) -> None:
        if self.variant not in ("likeliest", "dominant"):
            raise InvalidInputError(
                f"variant must be 'likeliest' or 'dominant', not {self.variant!r}"
            )

    def prepare(self, setting: Setting) -> ZeroVarianceApproximation:
        if setting.query.avoid is not expr.FALSE:
            raise UnsupportedError(
                "paths to failure say nothing of the states that the property avoids",
                hint="Use the method `bfb` or `learned`.",
            )
        if setting.phases.window:
            raise UnsupportedError(
                "paths to failure are drawn from states that recur, and this system has none",
                hint="Use the method `learned`.",
            )
        importance = chance_importance(setting, dominant=self.variant == "dominant")
        return dataclasses.replace(self, importance=importance, homing=homing(setting.chain))

    def _masses(self, context: Context) -> tuple[Array, Array]:
        assert self.importance is not None and self.homing is not None
        rates = context.rates
        one_home = context.homes.shape[1] == 1
        counts = (rates > 0) & ~(self.homing(context.state) if one_home else context.leads_home)
        steered = normalise(jnp.where(counts, rates * self.importance.ahead(context.state), 0))
        steered = jnp.where(counts, jnp.maximum(steered, _LEAST), 0).astype(rates.dtype)
        return jnp.where(context.hit, rates, steered), jnp.zeros_like(rates[0])

    def _tunable(self, is_number: Callable[[Any], bool]) -> Any:
        return False

    def _width(self) -> int:
        return self.importance.width if self.importance else 0
