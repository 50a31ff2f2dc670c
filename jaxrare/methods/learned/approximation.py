"""The learned value function: the prior of the failure condition, and corrections to it."""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import array_module
from jaxrare.engine.dynamics import Function
from jaxrare.methods.learned.prior import Prior
from jaxrare.structure.setting import Setting

_HIDDEN = 24
_FAINTEST = 1e-280


class Fit(NamedTuple):
    """What training changes. All zero but `into`, it leaves the prior as it is.

    Attributes:
        steps: Added to the log of each leaf's factors.
        slopes: Added to the log of all the factors of a leaf, so that unvisited steps learn too.
        into: The network's first layer, over the variables, the leaves and a constant.
        out: From its hidden units and its inputs to a level and a slope, for all terms and for
            each. A term's log value moves by level + slope × the part of its way still to go.
    """

    steps: Float[Array, "leaves depth"]
    slopes: Float[Array, "leaves 1"]
    into: Float[Array, "hidden inputs"]
    out: Float[Array, "outputs hidden+inputs"]


class Approximation(eqx.Module):
    """v(state, mode), as the sum of the mode's terms. It runs on NumPy arrays and on JAX's.

    Attributes:
        log_factors: Of each step of each leaf's distance, before the fit.
        level: The log of the value where a term holds.
        ceiling: The largest value that makes sense.
        span: Minus each term's log value at the start, before the fit.
    """

    distances: Function
    tree: Function
    owner: Int[Array, " terms"]
    log_factors: Float[Array, "leaves depth"]
    level: Float[Array, ""]
    ceiling: Float[Array, ""]
    span: Float[Array, " terms"]
    start: Int[Array, " variables"]
    unit: Float[Array, " variables"]

    @classmethod
    def of(cls, setting: Setting, prior: Prior, discount: float) -> Approximation:
        chain, chance = setting.chain, setting.query.stops_at_target
        approximation = cls(
            distances=Function.of(prior.distances),
            tree=Function.of(prior.tree),
            owner=prior.owner,
            log_factors=prior.log_factors(discount),
            level=np.log(1 if chance else prior.stay(discount)),
            ceiling=np.float64(1 if chance else np.inf),
            span=np.ones(len(prior.owner)),
            start=chain.start,
            unit=1 / np.clip((chain.high - chain.low.astype(float)) / 4, 1, prior.up.shape[1] / 2),
        )
        at_start = approximation._terms(chain.start[:, None], approximation.log_factors)[1][:, 0]
        return eqx.tree_at(lambda s: s.span, approximation, np.maximum(-at_start, 1))

    def new_fit(self, rng: np.random.Generator) -> Fit:
        leaves = len(self.log_factors)
        inputs = 2 * len(self.start) + leaves + 1
        into = rng.normal(size=(_HIDDEN, inputs)) * 0.4
        out = np.zeros((2 + 2 * len(self.owner), _HIDDEN + inputs))
        return Fit(np.zeros(self.log_factors.shape), np.zeros((leaves, 1)), into, out)

    def suits(self, fit: Fit) -> bool:
        fresh = self.new_fit(np.random.default_rng(0))
        return all(np.shape(a) == np.shape(b) for a, b in zip(fit, fresh, strict=True))

    @property
    def width(self) -> int:
        return len(self.start) + 3 * len(self.log_factors) + 2 * len(self.owner)

    def _terms(self, state: Array, log_factors: Array) -> tuple[Array, Array]:
        """Each leaf's distance, and each term's log value."""
        xp = array_module(state)
        leaves, depth = log_factors.shape
        # A product with a triangle, since XLA's cumulative sum is slow to compile.
        table = xp.exp(xp.maximum(log_factors @ np.tri(depth + 1, depth, -1).T, -600))
        distance = xp.minimum(self.distances(state), depth)
        first = np.arange(leaves, dtype=np.int32)[:, None] * (depth + 1)
        values = xp.take(table.reshape(-1), distance + first, mode="clip")
        return distance, xp.log(xp.maximum(self.tree(values), _FAINTEST))

    def __call__(
        self, state: Int[Array, "variables lanes"], mode: Int[Array, " lanes"], fit: Fit | None
    ) -> Float[Array, " lanes"]:
        xp = array_module(state)
        factors = self.log_factors if fit is None else self.log_factors + fit.steps + fit.slopes
        distance, logs = self._terms(state, factors)
        if fit is not None:
            level, slope = self._corrections(state, distance, fit)
            logs = logs + level - slope * xp.maximum(logs / self.span[:, None], -2)
        terms = xp.exp(xp.clip(logs + self.level, -640, 100))
        return xp.where(self.owner[:, None] == mode, terms, 0).sum(axis=0) + _FAINTEST

    def _corrections(self, state: Array, distance: Array, fit: Fit) -> tuple[Array, Array]:
        xp, single = array_module(state), np.float32
        away = (state - self.start[:, None]).astype(single)
        start = xp.minimum(self.distances(self.start[:, None] + 0 * state[:, :1]), len(fit.steps.T))
        progress = (start - distance).astype(single) / xp.maximum(start, 1).astype(single)
        scaled = away * self.unit[:, None].astype(single)
        inputs = xp.concatenate([scaled, xp.sign(away), progress, xp.ones_like(away[:1])])
        hidden = xp.tanh(fit.into.astype(single) @ inputs)
        out = fit.out.astype(single) @ xp.concatenate([hidden, inputs])
        level, slope = out.astype(np.float64).reshape(2, -1, out.shape[1])
        return level[:1] + level[1:], slope[:1] + slope[1:]
