"""Time-free cycles at other rates, with the tables and the compiled step of an earlier run.

Excursions make detours, since a route that the fit found negligible may lead at the new rates.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrare.engine.compiler import compiled
from jaxrare.engine.driver import Call, is_busy, repeat
from jaxrare.engine.dynamics import Function
from jaxrare.engine.modes import Modes
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.measures import Ask
from jaxrare.run.run import Run
from jaxrare.samplers.cycles import detours, step
from jaxrare.samplers.cycles.lanes import Lanes, Setup
from jaxrare.samplers.cycles.recording import Watched
from jaxrare.samplers.cycles.regenerative import Regenerative

_FEWEST = 2048  # paths of a draw


def transfers(run: Run) -> bool:
    """Whether a run's estimator holds the parameters nowhere but in its rates and its reward."""
    base, job = run.estimator, run.job
    if type(base) is not Regenerative or base.window:
        return False
    rates = {event.rate for event in (job.query.model or job.model).events}
    averaged = any(event.rate not in rates for event in base.setting.model.events)
    return not (averaged or (base.query.ask is Ask.TOTAL and expr.parameters_of(base.query.reward)))


class Transferred(Regenerative):
    """`base` at other values of the parameters, which must keep the same jumps possible.

    Args:
        setup: The base's, already on the device.
    """

    def __init__(
        self, base: Regenerative, values: Mapping[str, float], setup: Setup | None = None
    ) -> None:
        vars(self).update(vars(base))
        setup = setup or base.setup
        chain, dynamics = Chain(base.setting.model.with_parameters(values)), setup.dynamics
        dynamics = dataclasses.replace(
            dynamics,
            rates=Function.of(chain.rate_program),
            reward=Function.of(chain.program([base.query.reward], "real")),
        )
        self.setup, self.audits = dataclasses.replace(setup, dynamics=dynamics), ()
        self._modes = detours.flattened(base.proposal)
        self.card_width = 0  # a card's step makes no detours
        self.first_chunk = self.fewest = max(_FEWEST, base.driver.lanes)
        self.largest_chunk = max(base.largest_chunk, 16 * self.first_chunk)

    def _finish(self, setup: Setup, lanes: Lanes) -> Lanes:
        advance = functools.partial(_advance, setup, self._modes)
        lanes = self.driver.finish(advance, Watched(lanes, np.zeros_like(lanes.age))).lanes
        self.require_sound(lanes.flaw, lanes.now.state)
        return lanes


@compiled
def _advance(setup: Setup, modes: Modes | None, now: Watched, blocks: Any) -> Call:
    def one(watched: Watched) -> Watched:
        before, steps = watched
        assert steps is not None
        lanes = step.arrive(setup, before)
        steps = detours.count(steps, before, lanes)
        after = detours.depart(setup, modes, lanes, step.context_of(setup, lanes), steps)
        return Watched(after, steps)

    return repeat(one, lambda watched: is_busy(watched.lanes), now, blocks)
