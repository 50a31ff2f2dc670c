"""The charts of all modes, as tables that the engine reads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine.arrays import Array
from jaxrare.engine.dynamics import Function
from jaxrare.engine.laws import last_at_most, look_up
from jaxrare.samplers.clocks.mode_values import Chart
from jaxrare.structure.timing import Timing

_FEWEST_ROWS = 64
_EVEN = 0.05  # of the launches are spread evenly over the modes, whatever the charts say
_UNKNOWN = 1e-3  # of a mode's usual value: the least that any launch is taken to be worth


class Atlas(eqx.Module):
    """See `Chart` for the tables. Each mode has one more row, for the states that it left out.

    Attributes:
        sorted_keys: The keys of `sorted_rows`, with the mode in the high bits.
        lives: The events that each mode forces, padded with a number that no event has.
        slots: For each mode and event in turn, the event's place among `others`, or -1.
        arms: Whether each event starts an excursion of each mode.
        worth: The value after each of the lives, and `after` that after each of the others.
        appeal: The factor on each mode's flux.
        least: What is added to the worth of any launch.
        glance: About how long an excursion lasts.
    """

    terms: Function
    keys: Function
    sorted_keys: Int[Array, " rows"]
    sorted_rows: Int[Array, " rows"]
    unknown: Int[Array, " modes"]
    lives: Int[Array, "lives modes"]
    others: Int[Array, "others modes"]
    slots: Int[Array, " pairs"]
    arms: Bool[Array, "modes events"]
    home: Bool[Array, " rows"]
    worth: Float[Array, "lives rows"]
    after: Float[Array, "others rows"]
    stretch: Float[Array, "others rows"]
    value: Float[Array, " rows"]
    depth: Float[Array, " rows"]
    flux: Float[Array, " rows"]
    excess: Float[Array, " rows"]
    span: Float[Array, " rows"]
    window: Float[Array, " rows"]
    linear: Float[Array, " rows"]
    power: Float[Array, " rows"]
    ceiling: Float[Array, " rows"]
    order: Float[Array, " rows"]
    appeal: Float[Array, "modes 1"]
    least: Float[Array, "modes 1"]
    glance: Float[Array, ""]
    all_lives: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, timing: Timing, charts: Sequence[Chart]) -> Atlas:
        chain, events = timing.setting.chain, len(timing.events)
        ends = np.cumsum([chart.size + 1 for chart in charts])
        size = max(_FEWEST_ROWS, 1 << int(ends[-1]).bit_length())

        def rows(read: Callable[[Chart], np.ndarray], unknown: Any) -> np.ndarray:
            parts = [read(chart) for chart in charts]
            height = max(1, *(len(part) for part in parts)) if parts[0].ndim > 1 else 1
            table = np.zeros((height, size), parts[0].dtype)
            for chart, part, end in zip(charts, map(np.atleast_2d, parts), ends, strict=True):
                table[: len(part), end - 1 - chart.size : end - 1] = part
                table[:, end - 1] = unknown(chart) if callable(unknown) else unknown
            return table if parts[0].ndim > 1 else table[0]

        def columns(lists: list[np.ndarray]) -> np.ndarray:
            height = max(1, *map(len, lists))
            padded = [np.append(part, [events] * (height - len(part))) for part in lists]
            return np.array(padded, np.int32).T

        keys = np.full(size, np.iinfo(np.int64).max)
        slots = np.full((len(charts), events + 1), -1, np.int32)
        arms = np.zeros((len(charts), events + 1), bool)
        for mode, (chart, end) in enumerate(zip(charts, ends, strict=True)):
            keys[end - 1 - chart.size : end - 1] = chart.survey.keys + (mode << 32)
            slots[mode, chart.others] = np.arange(len(chart.others))
            arms[mode, chart.survey.events] = ~timing.is_scheduled[chart.survey.events]
        order = np.argsort(keys)
        usual = {chart: _usual(chart) for chart in charts}
        shares = predicted_shares(charts)
        idle = [chart.survey.exact and not chart.survey.fails.any() for chart in charts]
        arms[idle] = False
        appeal = np.where(idle, 0, 1 + _EVEN / len(charts) / np.maximum(shares, 1e-200))
        return cls(
            terms=Function.of(chain.program([c.survey.condition for c in charts], "bool")),
            keys=Function.of(chain.program([c.survey.key for c in charts], "int")),
            sorted_keys=keys[order],
            sorted_rows=order.astype(np.int32),
            unknown=(ends - 1).astype(np.int32),
            lives=columns([chart.lives for chart in charts]),
            others=columns([chart.others for chart in charts]),
            slots=slots.ravel(),
            arms=arms,
            home=rows(lambda c: c.home, False),
            worth=rows(lambda c: c.worth(c.lives), usual.get),
            after=rows(lambda c: c.worth(c.others), usual.get),
            stretch=rows(Chart.stretches, 1.0),
            value=rows(lambda c: c.value, 0.0),
            depth=rows(lambda c: c.depth, 1.0),
            flux=rows(lambda c: c.flux, 0.0),
            excess=rows(lambda c: c.excess, 0.0),
            span=rows(lambda c: c.span, np.inf),
            window=rows(lambda c: c.window, 1.0),
            linear=rows(lambda c: c.linear, 0.0),
            power=rows(lambda c: c.power, 0.0),
            ceiling=rows(lambda c: c.ceiling, 0.0),
            order=rows(lambda c: c.order, 2.0),
            appeal=appeal[:, None],
            least=_UNKNOWN * np.array(list(usual.values()))[:, None],
            glance=np.float64(_glance(charts, shares)),
            all_lives=tuple(np.flatnonzero(timing.is_life).tolist()) or (events,),
        )

    def rows_of(self, keys: Array, mode: Array) -> Array:
        """The row of each key under its mode."""
        wanted = keys.astype(jnp.int64) + (mode.astype(jnp.int64) << 32)
        index = last_at_most(self.sorted_keys, 0, len(self.sorted_keys), wanted)
        found = look_up(self.sorted_keys, index) == wanted
        return jnp.where(found, look_up(self.sorted_rows, index), look_up(self.unknown, mode))

    def slot_of(self, mode: Array, event: Array) -> Array:
        return look_up(self.slots, mode * self.arms.shape[1] + event)

    def first_rows(self) -> np.ndarray:
        """The row of the start state under each mode."""
        return np.append(0, self.unknown[:-1] + 1).astype(np.int32)


def cell(table: Array, slot: Array, row: Array) -> Array:
    """`table[slot, row]` for each lane."""
    return look_up(table.ravel(), jnp.maximum(slot, 0) * table.shape[1] + row)


def _usual(chart: Chart) -> float:
    """The mean value after a life ends at home; failing that, any value that the chart has."""
    lives = chart.total - chart.pace
    if chart.flux[chart.home].sum() > 0:
        return float(chart.flux[chart.home].sum() / lives[chart.home].sum())
    return float(chart.value[chart.value > 0].min(initial=1.0))


def predicted_shares(charts: Sequence[Chart]) -> np.ndarray:
    """Each mode's part in the answer, as far as the charts can tell."""
    fluxes = np.array(
        [
            _usual(c) * (c.total - c.pace)[c.home & ~c.survey.vanishing].sum()
            + c.at_start * (c.discount if c.survey.vanishing[0] else c.pace[0])
            if c.survey.fails.any() or not c.survey.exact
            else 0.0
            for c in charts
        ]
    )
    return fluxes / fluxes.sum() if fluxes.sum() > 0 else np.full(len(charts), 1 / len(charts))


def _glance(charts: Sequence[Chart], shares: np.ndarray) -> float:
    logs = []
    for chart in charts:
        survey = chart.survey
        first = survey.target[chart.home[survey.source]]
        logs.append(np.log(chart.window[first if len(first) else [0]]).mean())
    return float(np.exp(shares @ np.minimum(logs, 200)))
