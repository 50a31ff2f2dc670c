"""Failure rates replaced by larger ones, on timed paths."""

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

from jaxrare.engine.proposal import Context, LanewiseProposal
from jaxrare.engine.timed_proposal import TimedProposal
from jaxrare.errors import InvalidInputError
from jaxrare.structure.setting import Setting

_RATIOS = ("running", "final")
_ROUNDS = 32  # failures in a row, after which an event not yet enabled keeps its true rate


class ChangedRates(LanewiseProposal, TimedProposal):
    """Simulates the same system with other failure rates.

    A failure's rate is multiplied by one factor in every state: its new rate over its true rate,
    both taken where it is first enabled.

    Args:
        rate: Every failure's new rate, until `tune` gives each its own. By default, the one at
            which a path expects one failure.
        ratio: "running" weighs a reward by the likelihood ratio so far, and "final" by the whole
            path's, which has more variance.

    References:
        Tuffin, "Highly reliable Markovian systems interval availability estimation by importance
        sampling", section 3.
    """

    _vetted: ClassVar[bool] = True

    log_rate: Float[Array, " events"] | None
    true_rate: Float[Array, " events"] | None
    ratio: str = eqx.field(static=True)

    def __init__(self, rate: float | None = None, *, ratio: str = "running") -> None:
        if rate is not None and not (isinstance(rate, numbers.Real) and 0 < rate < math.inf):
            raise InvalidInputError(f"rate must be a positive number, not {rate!r}")
        if ratio not in _RATIOS:
            raise InvalidInputError(f"ratio must be {' or '.join(_RATIOS)}, not {ratio!r}")
        self.log_rate = None if rate is None else np.asarray(math.log(rate))  # type: ignore[assignment]
        self.true_rate, self.ratio = None, ratio

    @property
    def rates(self) -> np.ndarray:
        """The new rate of each failure, once the proposal has met a model."""
        rates = np.exp(np.asarray(self.log_rate if self.log_rate is not None else [], float))
        return rates if self.true_rate is None else rates[np.asarray(self.true_rate) > 0]

    def prepare(self, setting: Setting) -> ChangedRates:
        true_rate, log_rate = _first_rates(setting), self.log_rate
        if log_rate is None:
            log_rate = -np.log((setting.query.time or 1) * max((true_rate > 0).sum(), 1))
            log_rate = np.maximum(log_rate, np.log(np.maximum(true_rate, 1e-300)))
        if np.ndim(log_rate) and len(log_rate) != len(true_rate):
            raise InvalidInputError(
                f"these rates were tuned for {len(log_rate)} events, not {len(true_rate)}"
            )
        return eqx.tree_at(
            lambda proposal: (proposal.log_rate, proposal.true_rate),
            self,
            (np.asarray(log_rate, float) + np.zeros_like(true_rate), true_rate),
            is_leaf=lambda leaf: leaf is None,
        )

    def _changed(self, context: Context) -> Array:
        assert self.log_rate is not None and self.true_rate is not None
        changed = self.true_rate > 0
        factor = jnp.exp(self.log_rate) / jnp.where(changed, self.true_rate, 1)
        return context.rates * context.per_event(jnp.where(changed, factor, 1))

    def sojourn(self, context: Context, uniform: Array) -> Array:
        return -jnp.log(uniform) / self._changed(context).sum(axis=0)

    def log_survival(self, context: Context, delay: Array) -> Array:
        return -delay * self._changed(context).sum(axis=0)

    def _masses(self, context: Context) -> tuple[Array, Array]:
        return self._changed(context), jnp.zeros_like(context.reward)

    def _final_ratio(self) -> bool:
        return self.ratio == "final"

    def _tunable(self, is_number: Callable[[Any], bool]) -> Any:
        return eqx.tree_at(lambda p: p.true_rate, jax.tree.map(is_number, self), False)


def _first_rates(setting: Setting) -> np.ndarray:
    """Each timed failure's rate where walks of failures first enable it; 0 for other events."""
    chain, rng = setting.chain, np.random.default_rng(0)
    immediate = np.array([event.immediate for event in chain.events], bool)
    wanted, found = setting.is_failure & ~immediate, np.zeros(len(immediate))
    states = np.repeat(chain.start[:, None], 64, axis=1)
    for _ in range(_ROUNDS):
        rates = chain.rates(states)
        found = np.where(wanted & (found == 0), rates.max(axis=1), found)
        urge = rng.random(rates.shape) * (rates > 0) * (wanted | immediate)[:, None]
        moving = urge.any(axis=0)
        if found[wanted].all() or not moving.any():
            break
        states = chain.successors(states[:, moving], urge.argmax(axis=0)[moving])
    return found
