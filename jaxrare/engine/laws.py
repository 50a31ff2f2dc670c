"""The laws of clocks on many lanes: from an age to its cumulative hazard, and back."""

from __future__ import annotations

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrare.engine.arrays import Array
from jaxrare.engine.draw import look_up, once
from jaxrare.structure import delays
from jaxrare.structure.delays import KNOTS, LEVELS, Delay

_SHORT = 1e-6  # of an age: over less than this, a difference of hazards would lose its digits
_TINY = 1e-300


def _last_at_most(table: Array, first: Array | int, size: int, wanted: Array) -> Array:
    """Bisect `table[first : first + size]`, where `size` is a power of 2."""

    def halve(step: Array, index: Array) -> Array:
        ahead = index + (size >> step).astype(jnp.int32)
        return jnp.where(look_up(table, ahead) <= wanted, ahead, index)

    start = jnp.zeros(wanted.shape, jnp.int32) + first
    return jax.lax.fori_loop(1, size.bit_length(), halve, start)


class Laws(eqx.Module):
    """The law of each event, in the form of `structure.delays`.

    Attributes:
        first: Where each event's curve starts in `curves`.
        straight: Every law whose hazard is asked for is Weibull, so that no search is needed.
    """

    curves: Float[Array, " knots"]
    first: Int[Array, " events"]
    offset: Float[Array, " events"]
    power: Float[Array, " events"]
    shift: Float[Array, " events"]
    straight: bool = eqx.field(static=True)

    @classmethod
    def of(cls, each: Sequence[Delay], asked: np.ndarray) -> Laws:
        families = list(dict.fromkeys(delay.family for delay in each))
        padded = families + [()] * (-len(families) % 4)
        return cls(
            np.concatenate([delays.curve(family) for family in padded]),
            np.array([KNOTS * families.index(delay.family) for delay in each], np.int32),
            np.array([delay.offset for delay in each]),
            np.array([delay.power for delay in each]),
            np.array([delay.shift for delay in each]),
            not any(each[event].family for event in np.flatnonzero(asked).tolist()),
        )

    def _segment(self, event: Array, knot: Array) -> tuple[Array, Array, Array]:
        """A knot's level and height, and the curve's slope after it."""
        at = look_up(self.first, event) + knot
        level, height = look_up(LEVELS, knot), look_up(self.curves, at)
        rise = look_up(self.curves, at + 1) - height
        return level, height, rise / (look_up(LEVELS, knot + 1) - level)

    def delay(self, event: Array, hazard: Array) -> Array:
        """The age at which the event's cumulative hazard reaches `hazard`."""
        wanted = jnp.log(jnp.maximum(hazard, _TINY))
        scaled = jnp.abs(wanted) / delays.BEND
        bent = jnp.sign(wanted) * jnp.log(scaled + jnp.sqrt(1 + scaled * scaled))
        knot = (bent - delays.FIRST) * ((KNOTS - 1) / (delays.LAST - delays.FIRST))
        knot = once(jnp.clip(knot, 0, KNOTS - 2).astype(jnp.int32))
        level, height, slope = self._segment(event, knot)
        log = look_up(self.offset, event) + look_up(self.power, event) * (
            height + slope * (wanted - level)
        )
        return look_up(self.shift, event) + jnp.exp(jnp.minimum(log, 700))

    def hazards(self, event: Array, age: Array) -> tuple[Array, Array]:
        """The cumulative hazard at an age, and the hazard rate."""
        past, power = age - look_up(self.shift, event), look_up(self.power, event)
        safe = jnp.maximum(past, _TINY)
        level = (jnp.log(safe) - look_up(self.offset, event)) / power
        if not self.straight:
            first = look_up(self.first, event)
            knot = jnp.minimum(_last_at_most(self.curves, first, KNOTS, level) - first, KNOTS - 2)
            at, height, slope = self._segment(event, knot)
            level, power = at + (level - height) / slope, power * slope
        total = jnp.where(past > 0, jnp.exp(jnp.minimum(level, LEVELS[-1])), 0)
        total = once(total)
        return total, total / (power * safe)

    def gained(self, event: Array, age: Array, run: Array, now: tuple[Array, Array]) -> Array:
        """The hazard that a clock gathers over `run`. `now` is its `hazards` at `age`."""
        later = jnp.maximum(self.hazards(event, age + run)[0] - now[0], 0)
        return once(jnp.where(run <= _SHORT * age, now[1] * run, later))

    def run_for(self, event: Array, age: Array, gained: Array, now: tuple[Array, Array]) -> Array:
        """The inverse of `gained`."""
        brief = gained < _SHORT * age * now[1]
        later = jnp.maximum(self.delay(event, now[0] + gained) - age, 0)
        return jnp.where(brief, gained / jnp.where(brief, now[1], 1), later)
