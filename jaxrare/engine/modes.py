"""Failure modes and their home sets, as the engine sees them."""

from __future__ import annotations

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import array_module
from jaxrare.engine.draw import once
from jaxrare.engine.dynamics import Function


class Modes(eqx.Module):
    """Splits each failure by its mode, and at that mode's last exit from home.

    A mode is at home when the variables of its scope equal those of a home state. States are
    compared by a 64-bit key, a random linear form over the scope.

    Attributes:
        terms: Whether each mode's condition holds. Together they cover all that counts.
        is_loss: Whether each leads to the avoided set, and not to the target.
        scopes: The rows of each mode's variables, padded.
        salts: The multiplier of each; 0 on padding.
        offsets: Added to each mode's keys, so that modes can share one table.
        homes: The key of each home state under each mode.
        flux: The predicted rate of failing exits from each. It steers launches only.
        spans: Where a key ends in a sum, how many keys from each home's onwards are home too.
        profile: The flux at each of those, over `flux`.
    """

    terms: Function
    is_loss: Bool[Array, " modes"]
    scopes: Int[Array, "scope modes"]
    salts: UInt64[Array, "scope modes"]
    offsets: UInt64[Array, " modes"]
    homes: UInt64[Array, "homes modes"]
    flux: Float[Array, "homes modes"]
    spans: UInt64[Array, " modes"] | None = None
    profile: Float[Array, "homes modes span"] | None = None

    def keys(self, state: Int[Array, "variables lanes"]) -> UInt64[Array, "modes lanes"]:
        read = array_module(state).take(state, self.scopes, axis=0, mode="clip")
        return (read.astype(np.uint64) * self.salts[..., None]).sum(axis=0) + self.offsets[:, None]

    def _matches(self, keys: UInt64[Array, "modes lanes"]) -> Bool[Array, "homes modes lanes"]:
        if self.spans is None:
            return keys[None] == self.homes[..., None]
        return keys[None] - self.homes[..., None] < self.spans[:, None]

    def at_home(self, keys: UInt64[Array, "modes lanes"]) -> Bool[Array, "modes lanes"]:
        return self._matches(keys).any(axis=0)

    def exit_flux(self, keys: UInt64[Array, "modes lanes"]) -> Float[Array, "modes lanes"]:
        """Each mode's predicted flux: 0 unless it is at home."""
        xp, matches, flux = array_module(keys), self._matches(keys), self.flux[..., None]
        if self.profile is not None:
            level = xp.where(matches, keys[None] - self.homes[..., None], 0).astype(np.int32)
            flux = flux * xp.take_along_axis(self.profile, level, axis=-1)
        return xp.where(matches, flux, 0).max(axis=0)

    def share(self, state: Int[Array, "variables lanes"], mode: Int[Array, " lanes"]) -> Array:
        """The part of a state's score that belongs to `mode`: ties are split evenly."""
        xp = array_module(state)
        alike = self.is_loss[:, None] == xp.take(self.is_loss, mode, mode="clip")
        holding = self.terms(state) & alike
        own = holding & (xp.arange(len(holding), dtype=np.int32)[:, None] == mode)
        counts = holding.sum(axis=0, dtype=np.int32), own.sum(axis=0, dtype=np.int32)
        count, owned = counts if xp is np else once(counts)
        return owned.astype(np.float64) / xp.maximum(count, 1).astype(np.float64)
