"""What forced paths could miss. They force culprits and regimes, and leave all else to chance."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from jaxrare.samplers.implicants.modules import Modules
from jaxrare.samplers.implicants.sparse_chain import SparseChain
from jaxrare.structure.delays import LEVELS, Delay
from jaxrare.structure.timing import Timing

_TAILS = (8.0, 3.0, 1.5)
_POOR = 3.0  # the second moment of the weight for one wait
_STEEPEST = 4  # the power of its age with which a life's hazard may grow
_LANES, _FAILURES = 16, 48
_COLLAPSE, _AMPLE = 0.25, 4.0  # of the best ratio of repairs to failures; a ratio that keeps up
_SLUMP = 0.02  # of the best, however ample
_HALTED = 0.2  # of a rate


def tail_of_waits(timing: Timing, modules: Modules) -> tuple[float, str]:
    """The power law that best covers the repairs; and a doubt, if some law is not covered."""
    onward = modules.is_onward
    for k in np.unique(modules.event[onward]).tolist():
        delay = timing.delays[k]
        if not (
            delay.is_memoryless
            or (delay.law in ("weibull", "gamma", "erlang") and 1 <= delay.start_shape <= _STEEPEST)
        ):
            return _TAILS[
                0
            ], f"the hazard of '{timing.events[k].name}' changes steeply with its age"
    repairs = {timing.delays[k]: k for k in np.unique(modules.event[~onward]).tolist()}
    shapes = {(d.family, d.power, d.shift / d.mean): d for d in repairs if not d.is_fixed}
    moments = {delay: [_moment(delay, tail) for tail in _TAILS] for delay in shapes.values()}
    worst = np.array([[1.0] * len(_TAILS), *moments.values()]).max(axis=0)
    if worst.min() < _POOR:
        return _TAILS[worst.argmin()], ""
    name = timing.events[repairs[max(moments, key=lambda delay: moments[delay][-1])]].name
    return _TAILS[-1], f"the law of '{name}' has a very long tail"


def _moment(delay: Delay, tail: float) -> float:
    """Of the weight, when a repair's age is drawn from a power law of about the right scale."""
    ages = np.minimum(delay.knots / delay.mean, 1e100)
    logs = -2 * np.exp(LEVELS[:-1])
    each = (
        logs + (tail + 1) * np.log1p(ages[:-1] / scale / tail) + math.log(scale) for scale in (1, 3)
    )
    return min(float(np.exp(np.minimum(own, 200)) @ np.diff(ages)) + ages[0] for own in each)


def crowding(timing: Timing, modules: Modules, rng: np.random.Generator) -> tuple[bool, bool]:
    """Fail more and more parts, and look at the repairs.

    Returns:
        Whether they collapse, so that the system could stay broken; and whether one ever waits.
    """
    chain, timed = modules.chain, ~timing.is_immediate
    states, lanes = np.repeat(chain.start[:, None], _LANES, axis=1), np.arange(_LANES)
    fails = np.zeros(len(timed), bool)
    fails[modules.event[modules.is_onward & (modules.module[modules.source] < modules.parts)]] = (
        True
    )
    mends = ~fails & timed & (modules.of_event < modules.parts)
    back = np.flatnonzero(~modules.is_onward & (modules.module[modules.source] < modules.parts))
    ratios, waits = [], False
    for failures in range(_FAILURES):
        rates = (
            np.nan_to_num(chain.rate_program(states), posinf=0).clip(0) * timing.unit_rates[:, None]
        )
        enabled = (rates > 0) & np.where(
            (rates[~timed] > 0).any(axis=0), ~timed[:, None], fails[:, None]
        )
        if not (on := enabled.any(axis=0)).all() and on.sum() < _LANES / 2:
            break
        if (still := on & (rates[timed] > 0).any(axis=0)).any():
            ratios.append(rates[mends][:, still].sum() / rates[fails][:, still].sum())
            lane, module = np.divmod(np.arange(_LANES * modules.parts), modules.parts)
            now = modules.state_of(states.T, lane, module).reshape(_LANES, -1)
            there = (now[:, modules.module[modules.source[back]]] == modules.source[back]) & still[
                :, None
            ]
            slowed = (
                rates[modules.event[back]].T * max(failures, 1) < _HALTED * modules.rates[0, back]
            )
            waits |= bool((there & slowed).any())
        after = chain.unchecked_successors(
            states, (enabled * rng.random(rates.shape)).argmax(axis=0)
        )
        states[:, lanes[on]] = after[:, on].clip(chain.low[:, None], chain.high[:, None])
    best = np.maximum.accumulate(ratios or [0])
    least = np.maximum(np.minimum(_COLLAPSE * best, _AMPLE), _SLUMP * best)
    return bool((np.array(ratios or [0]) < least).any()), waits


def hidden(sparse: SparseChain, modules: Modules, seen: np.ndarray) -> str:
    """A doubt, if rates read a state that is neither forced nor common.

    Args:
        seen: Whether plain walks have often shown each variable at both ends of its range.
    """
    names, owner = [v.name for v in modules.chain.model.variables], modules.of_row
    readers, writers = defaultdict(set), defaultdict(set)
    for k, module in enumerate(modules.of_event.tolist()):
        event, read = modules.chain.events[k], sparse.reads[k]
        regimes = {each for each in owner[read].tolist() if each >= modules.parts} - {module}
        if len(regimes) > (0 <= module < modules.parts):
            return f"'{event.name}' makes rare regimes act together, or by way of something else"
        for row in (row for row in read if owner[row] < 0):
            readers[row].add(module)
        for name in event.updates:
            writers[sparse.rows[name]].add(module)
    for row in np.flatnonzero((owner[: len(names)] < 0) & ~seen).tolist():
        parts = readers[row] - {-1}
        is_own = len(parts) <= 1 and parts <= writers[row] and writers[row] != {-1}
        if not is_own or (sparse.is_summed[row] and len(writers[row] - {-1}) != 1):
            return f"'{names[row]}' has rare values, which cannot be forced"
    return ""
