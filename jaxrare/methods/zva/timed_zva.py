"""Zero-variance approximations for a finite horizon.

With v(y, t) the value of state y with t left, and c the rate of reward, drawing event k and its
delay d in proportion to

    r_k exp(-R d) (v(y_k, t - d) + c min(d, t))

has no variance. Each class here puts a guess, summed over local chains, in the place of v.

References:
    De Boer, L'Ecuyer, Rubino and Tuffin, "Estimating the probability of a rare event over a
    finite time horizon". Tuffin, "Highly reliable Markovian systems interval availability
    estimation by importance sampling".
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrare.engine import draw
from jaxrare.engine.draw import look_up
from jaxrare.engine.proposal import Context, safe_log
from jaxrare.engine.table import Lookahead
from jaxrare.engine.timed_proposal import (
    Stay,
    TimedProposal,
    below,
    forced_delay,
    mean_decay,
    time_left,
)
from jaxrare.methods.zva import path_sums
from jaxrare.methods.zva.local_chains import LocalChain, column, lookahead
from jaxrare.methods.zva.path_sums import OCTAVES, PER_OCTAVE, Dominant
from jaxrare.structure.setting import Setting

_TINY = 1e-280
_STRANDED = 1e-12  # the value of a state that cannot fail, over the start's


def _choose(masses: Array, uniform: Array) -> Array:
    """A row in proportion to `masses`, unrounded, since the density is a sum over all rows."""
    running = jnp.cumsum(masses, axis=0)
    return (running[:-1] < uniform * running[-1]).sum(axis=0, dtype=jnp.int32)


class ZeroVariance(TimedProposal):
    """Draws the delay from its marginal, with log v linear between nodes, and then the event."""

    _uniforms: ClassVar[int] = 3

    lookup: Lookahead
    horizon: Float[Array, ""]

    def _value(self, rows: Int[Array, "entries lanes"], fraction: Array) -> Array:
        """Each entry's v, when this fraction of the horizon is left: (*nodes, entries, lanes)."""
        raise NotImplementedError

    @property
    def _cells(self) -> int:
        return 64 if self.lookup.entries <= 12 else 16

    def _width(self) -> int:
        return self.lookup.entries * self._cells * 4 + self.lookup.spread.size // 8

    def _masses_after(self, context: Context, delay: Array) -> tuple[Array, Array]:
        fraction = (time_left(context) - delay) / self.horizon
        after = self.lookup.spread @ self._value(self.lookup(context.state), fraction[None])
        worth = after + context.reward * delay + _TINY
        return context.rates * (worth / worth.max(axis=0)), jnp.zeros_like(delay)

    def _stay(self, context: Context, uniforms: Array) -> Stay:
        left, total = time_left(context), context.rates.sum(axis=0)
        flux = self.lookup.spread.T @ context.rates
        # The nodes crowd towards the horizon, where v falls to 0. The last cell is level.
        nodes: Any = np.linspace(1, 0, self._cells + 1)[:, None] ** 3
        values = self._value(
            self.lookup(context.state), (nodes[:-1] * left / self.horizon)[:, None]
        )
        height = jnp.log((flux * values).sum(axis=1) + _TINY)
        begins, width = (1 - nodes[:-1]) * left, (nodes[:-1] - nodes[1:]) * left
        fall = jnp.maximum(height - jnp.concatenate([height[1:], height[-1:]]), 0)
        slope, height = total + fall / width, height - total * begins
        cells = jnp.exp(height) * width * mean_decay(slope * width)

        # The reward's own term, c min(d, t) R exp(-R d), is a forced delay plus a free one.
        own = context.reward * left * mean_decay(total * left)
        cell = _choose(jnp.concatenate([cells, own[None]]), uniforms[0])
        rate, limit = (draw.pick(rows, cell) for rows in (slope, width))
        within = draw.pick(begins, cell) + forced_delay(rate, limit, uniforms[1])
        earning = forced_delay(total, left, uniforms[1]) - jnp.log(uniforms[2]) / total
        delay = jnp.where(cell < self._cells, jnp.minimum(within, below(left)), earning)

        cell = (begins[1:] <= delay).sum(axis=0, dtype=jnp.int32)
        begun, top, rate = (draw.pick(rows, cell) for rows in (begins, height, slope))
        density = jnp.logaddexp(
            top - rate * (delay - begun), safe_log(context.reward * delay * total) - total * delay
        )
        whole = jnp.log(cells.sum(axis=0) + own)
        survival = safe_log(context.reward * left) - total * left
        return Stay(delay, density - whole, survival - whole)


class DominantPaths(ZeroVariance):
    """v is the leading term of the dominant paths, a t^k / k!, and the exponential is kept."""

    _vetted: ClassVar[bool] = True

    coefficient: Float[Array, " rows"]
    power: Float[Array, " rows"]
    outage: Float[Array, " rows"]

    @classmethod
    def of(cls, setting: Setting, chains: Sequence[LocalChain], sums: Sequence[Dominant]) -> Any:
        tables = []
        for local, (coefficient, power, outage, _) in zip(chains, sums, strict=True):
            like = np.where(coefficient > 0, np.arange(local.size), 0)
            doubt = np.where((coefficient == 0) & local.exact, _STRANDED, 1)
            tables.append((coefficient[like] * doubt, power[like], outage[like]))
        columns = (column(chains, own) for own in zip(*tables, strict=True))
        return cls(lookahead(setting, chains), _horizon(setting), *columns)

    def _value(self, rows: Array, fraction: Array) -> Array:
        return look_up(self.coefficient, rows) * jnp.exp(look_up(self.power, rows) * _log(fraction))


class Monomials(DominantPaths):
    """De Boer's method: without the exponential, the delay is a mixture of monomials."""

    _vetted: ClassVar[bool] = True
    _uniforms: ClassVar[int] = 2

    def _width(self) -> int:
        return self.lookup.entries * 12 + self.lookup.spread.size // 8

    def _stay(self, context: Context, uniforms: Array) -> Stay:
        left, rows = time_left(context), self.lookup(context.state)
        flux, power = self.lookup.spread.T @ context.rates, look_up(self.power, rows)
        heights = flux * self._value(rows, (left / self.horizon)[None]) + _TINY
        terms = heights / (power + 1)
        log_rest = jnp.log(uniforms[1]) / (draw.pick(power, _choose(terms, uniforms[0])) + 1)
        density = (heights * jnp.exp(power * log_rest)).sum(axis=0) / terms.sum(axis=0) / left
        delay = jnp.minimum(-left * jnp.expm1(log_rest), below(left))
        return Stay(delay, jnp.log(density), jnp.full_like(left, -jnp.inf))


class FirstOutage(DominantPaths):
    """Tuffin's method: v is the down time of one outage, of mean length S, after a dominant path.

    v = a (t^(k+1) - max(0, t - S)^(k+1)) / (k+1)!, which is min(t, S) in a down state.
    """

    _vetted: ClassVar[bool] = True

    def _value(self, rows: Array, fraction: Array) -> Array:
        power = look_up(self.power, rows) + 1
        cut = jnp.log1p(-jnp.minimum(look_up(self.outage, rows) / fraction, 1))
        whole = look_up(self.coefficient, rows) * self.horizon / power
        return -whole * jnp.exp(power * _log(fraction)) * jnp.expm1(power * cut)


class SolvedValues(ZeroVariance):
    """v is solved for. With one exact chain, only interpolation leaves any variance."""

    _vetted: ClassVar[bool] = True

    log_values: Float[Array, "rows times"]

    @classmethod
    def of(cls, setting: Setting, chains: Sequence[LocalChain]) -> SolvedValues:
        tables = []
        for local in chains:
            values = path_sums.transient_values(setting, local)
            doubt = _STRANDED if local.exact else 1
            values = np.where(values[:, -1:] > 0, values, doubt * values[0])
            tables.append(np.log(np.maximum(values, _TINY)))
        return cls(lookahead(setting, chains), _horizon(setting), column(chains, tables))

    def _value(self, rows: Array, fraction: Array) -> Array:
        times, log_fraction = jnp.log(path_sums.ladder()), _log(fraction)
        octave = jnp.floor(log_fraction / np.log(2))
        place = (octave + OCTAVES + fraction * jnp.exp2(-octave) - 1) * PER_OCTAVE
        place = jnp.clip(place, 0, len(times) - 2).astype(jnp.int32)
        early, late = look_up(times, place), look_up(times, place + 1)
        low, high = (
            look_up(self.log_values.ravel(), rows * len(times) + place + n) for n in (0, 1)
        )
        return jnp.exp(low + (high - low) * ((log_fraction - early) / (late - early)))


def _log(fraction: Array) -> Array:
    return jnp.log(jnp.maximum(fraction, _TINY))


def _horizon(setting: Setting) -> Any:
    return np.asarray(setting.query.time, float)
