"""Small neural networks of the counts and the time left."""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.dynamics import Function
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.structure import conditions

_HIDDEN = 32
_MOST_PARTS = 12
_LATE = 1 / 30  # of the horizon
_MOMENT = 2e-3  # of the horizon: times left that are much shorter look alike


class Features(eqx.Module):
    """What the networks read. Reciprocals single out the few values next to a bound.

    Attributes:
        distances: To each failure mode, and then to their parts.
        bounded, high: The counts that have an upper bound, and those bounds.
        horizon: None where the value does not depend on the time left.
    """

    distances: Function
    bounded: Int[Array, " bounded"]
    high: Int[Array, " bounded"]
    horizon: Float[Array, ""] | None
    modes: int = eqx.field(static=True)

    @classmethod
    def of(cls, chain: Chain, modes: list[expr.Expr], horizon: float | None) -> Features:
        atoms = (atom for mode in modes for atom in conditions.parts(mode, "and"))
        parts = list(dict.fromkeys([*modes, *atoms]))[: len(modes) + _MOST_PARTS]
        variables = chain.model.variables
        bounded = np.flatnonzero([v.high is not None and v.high > 1 for v in variables])
        return cls(
            Function.of(chain.program(conditions.distances(parts), "int")),
            bounded.astype(np.int32),
            chain.high[bounded],
            None if horizon is None else np.float64(horizon),
            len(modes),
        )

    def distance(self, state: Int[Array, "variables lanes"], mode: Int[Array, " lanes"]) -> Array:
        return draw.pick(self.distances(state)[: self.modes], mode)

    def share(self, state: Int[Array, "variables lanes"], mode: Int[Array, " lanes"]) -> Array:
        """A mode's part of a score. The nearest modes share it, so the parts sum to 1."""
        distances = self.distances(state)[: self.modes]
        nearest = (distances == distances.min(axis=0)).astype(jnp.float64)
        return draw.pick(nearest, mode) / nearest.sum(axis=0)

    def __call__(self, state: Int[Array, "variables lanes"], left: Array) -> Array:
        """Of shape (features, lanes). The last is 1."""
        counts = jnp.concatenate([state, self.distances(state)]).astype(jnp.float32)
        room = self.high[:, None] - jnp.take(state, self.bounded, axis=0, mode="clip")
        size, room = 1 + jnp.abs(counts), 1 + jnp.abs(room).astype(jnp.float32)
        rows = [counts, jnp.log(size), 1 / size, 1 / room]
        if self.horizon is not None:
            share = (left / self.horizon).astype(jnp.float32)
            rows.append(jnp.stack([share, jnp.sqrt(share), jnp.log(share + _MOMENT)]))
            # A count's worth changes with the time left. Hidden layers alone would learn that as a
            # value that levels off beyond the paths, which then never get further.
            rows += [counts * jnp.sqrt(share), counts / (1 + share / _LATE)]
        return draw.once(jnp.concatenate([*rows, jnp.ones_like(counts[:1])]))


class Network(NamedTuple):
    """Two hidden layers beside a linear map, which is what extrapolates. Each mode has outputs."""

    first: Float[Array, "hidden features"]
    second: Float[Array, "hidden hidden"]
    bias: Float[Array, "hidden 1"]
    last: Float[Array, "modes outputs hidden"]
    linear: Float[Array, "modes outputs features"]

    @classmethod
    def new(cls, features: int, modes: int, outputs: int, rng: np.random.Generator) -> Network:
        """One that gives 0, for features of about unit size."""
        layers = (
            rng.normal(size=(_HIDDEN, features)) * 0.5 / np.sqrt(features),
            rng.normal(size=(_HIDDEN, _HIDDEN)) / np.sqrt(_HIDDEN),
            np.zeros((_HIDDEN, 1)),
            np.zeros((modes, outputs, _HIDDEN)),
            np.zeros((modes, outputs, features)),
        )
        return cls(*(layer.astype(np.float32) for layer in layers))

    def __call__(
        self, features: Float[Array, "features lanes"], mode: Int[Array, " lanes"]
    ) -> Array:
        """Of shape (outputs, lanes)."""
        hidden = jax.nn.silu(self.first @ features)
        hidden = jax.nn.silu(self.second @ hidden + self.bias)
        each = self.last @ hidden + self.linear @ features
        if len(each) == 1:
            return each[0]
        return jnp.where(jnp.arange(len(each))[:, None, None] == mode, each, 0).sum(axis=0)

    def after(self, matrix: Float[Array, "features features"]) -> Network:
        """The network that gives for f what this one gives for `matrix @ f`."""
        return self._replace(first=self.first @ matrix, linear=self.linear @ matrix)
