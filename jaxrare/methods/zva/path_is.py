"""Path-IS and Path-IS-G: events drawn in proportion to their rate times a guess w at the value.

References:
    Reijsbergen, de Boer, Scheinhardt and Haverkort, "Rare event simulation for highly dependable
    systems with fast repairs", equations (8) to (11).
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.engine.draw import look_up
from jaxrare.engine.dynamics import Function, homing
from jaxrare.engine.proposal import Context, LanewiseProposal
from jaxrare.engine.table import Lookahead, padded
from jaxrare.engine.timed_proposal import time_left
from jaxrare.errors import UnsupportedError
from jaxrare.methods.zva.local_chains import LocalChain, column, local_chains, lookahead
from jaxrare.methods.zva.path_sums import straight_paths
from jaxrare.methods.zva.typical import TypicalSet
from jaxrare.samplers.timed.forced import Forced
from jaxrare.structure.setting import Setting

# The least guess, as a share of the start's, since a state may fail by paths that are not straight.
# On timed paths, the chance of failing in a later cycle covers most of those.
_TIMED_FLOOR, _CYCLE_FLOOR = 1e-3, 0.25


class StraightPaths(eqx.Module):
    """The chance of failing before the next return, after each event.

    It is w*, the sum over local chains of the paths that consist of their failures alone. In the
    general form, a path may first move in any way through the typical set.

    Attributes:
        returns: Whether each event leads to the start state.
        turning: The general form's chance in each typical state, and -1 in any other.
        failure_rate: The system's: q times the start's rate, or in the general form E[Q] / E[D'].
    """

    lookup: Lookahead
    chances: Float[Array, " rows"]
    returns: Function
    floor: Float[Array, ""]
    failure_rate: Float[Array, ""]
    typical: Lookahead | None = None
    turning: Float[Array, " rows"] | None = None

    @classmethod
    def of(cls, setting: Setting, *, general: bool, timed: bool) -> StraightPaths:
        chain, chains = setting.chain, local_chains(setting)
        chances = [straight_paths(setting, local) for local in chains]
        first = min(sum(chance[0] for chance in chances), 1.0)
        if not first > 0:
            raise UnsupportedError(
                "Path-IS needs a path of failures alone from the start state to a down state, "
                "and none was found",
                hint="Name the failures with the option `failures`, or use the method `learned`.",
            )
        floor = _TIMED_FLOOR if timed else _CYCLE_FLOOR
        rate = first * chain.rates(chain.start[:, None]).sum()
        numbers: Any = np.asarray(floor * first), np.asarray(rate)
        found = cls(lookahead(setting, chains), column(chains, chances), homing(chain), *numbers)
        return found._generalised(setting, chains, chances) if general else found

    def _generalised(
        self, setting: Setting, chains: list[LocalChain], chances: list[np.ndarray]
    ) -> StraightPaths:
        inner = TypicalSet(setting)
        leaves = inner.target < 0
        after = setting.chain.successors(inner.states_at(inner.source[leaves]), inner.event[leaves])
        onward, racing = np.zeros(len(leaves)), setting.chain.rates(after).sum(axis=0)
        for local, chance in zip(chains, chances, strict=True):
            rows = local.column(np.arange(local.size))[local.rows_of(after)]
            # A chain's first failure must also beat the repairs that other chains have set off.
            share = np.minimum(local.exit_rate[rows] / np.maximum(racing, 1e-300), 1)
            onward[leaves] += np.where(local.holds[rows], 1, chance[rows] * share)
        ends = inner.total(inner.rate * np.minimum(onward, 1)) / np.maximum(inner.exit_rate, 1e-300)
        turning = straight_paths(setting, inner, ends)
        fields: dict[str, Any] = {
            "failure_rate": np.asarray(inner.failure_rate(turning)),
            "typical": lookahead(setting, [inner]),
            "turning": padded([turning, -np.ones(2)]),
        }
        return dataclasses.replace(self, **fields)

    def __call__(self, state: Array) -> Float[Array, "events lanes"]:
        chance = self.lookup.spread @ look_up(self.chances, self.lookup(state))
        if self.typical is not None and self.turning is not None:
            turning = self.typical.spread @ look_up(self.turning, self.typical(state))
            chance = jnp.where(turning >= 0, turning, chance)
        return jnp.where(self.returns(state), 0, jnp.clip(chance, self.floor, 1))

    @property
    def width(self) -> int:
        return self.lookup.width + (self.typical.width if self.typical else 0)


class TimedPathIS(Forced):
    """For unreliability: every sojourn is forced, and w = w* + 1 - exp(-failure rate * time left).

    The paper's linear term is replaced by the exponential that it stands for, and w is at most 1.
    """

    _vetted: ClassVar[bool] = True

    paths: StraightPaths

    def _masses(self, context: Context) -> tuple[Array, Array]:
        later = -jnp.expm1(-self.paths.failure_rate * time_left(context))
        worth = jnp.clip(self.paths(context.state) + later, 1e-6 * self.paths.floor, 1)
        return context.rates * worth, jnp.zeros_like(later)

    def _width(self) -> int:
        return self.paths.width


class PathIS(LanewiseProposal):
    """For cycles: w = w*, so a path never returns before it fails, and then follows true rates."""

    _vetted: ClassVar[bool] = True

    paths: StraightPaths

    def _masses(self, context: Context) -> tuple[Array, Array]:
        steered = context.rates * self.paths(context.state)
        # Single precision cannot hold the chances themselves, only their proportions.
        steered /= jnp.maximum(steered.max(axis=0), 1e-300)
        events = jnp.where(steered > 0, jnp.maximum(steered, 1e-30), 0).astype(context.rates.dtype)
        return jnp.where(context.hit, context.rates, events), jnp.zeros_like(events[0])

    def _width(self) -> int:
        return self.paths.width
