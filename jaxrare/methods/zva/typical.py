"""The typical set of a system with deferred repair: the states in which no repair is under way."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxrare.methods.zva.local_chains import LocalChain, failure_cone
from jaxrare.model import expr
from jaxrare.structure.setting import Setting
from jaxrare.structure.walks import Walks, keys_of

_MOST_STATES = 2**15
_MOST_SLOTS = 2**22
_MOST_CELLS = 2**24  # in the array of a level's successors
_LANES, _STEPS = 128, 160  # enough for the paper's 500 cycles, where they take under 40 jumps


def typical_set(setting: Setting) -> LocalChain:
    """The typical states that failures lead to, nearest first and as many as fit.

    States count as one if they agree on what the failure condition, the failures and the repairs'
    guards read, so that the order of a queue is ignored. `exit_rate` covers all their events.
    """
    chain = setting.chain
    timed = np.array([not event.immediate for event in chain.events], bool)
    repairs = timed & ~setting.is_failure
    guards = (event.guard for event, slow in zip(chain.events, repairs, strict=True) if slow)
    names = failure_cone(setting, expr.variables_of(setting.scoring)) | expr.variables_of(*guards)
    rows = [row for name, row in setting.model.rows.items() if name in names]
    down = chain.program([setting.scoring], "bool")
    states = level = chain.start[:, None]
    while level.shape[1]:
        event, column = np.nonzero(chain.rates(level))
        if len(event) * (len(chain.start) + len(chain.events)) > _MOST_CELLS:
            break
        after = chain.successors(level[:, column], event)
        keys, first = np.unique(keys_of(after[rows]), return_index=True)
        level = after[:, first[~np.isin(keys, keys_of(states[rows]))]]
        level = level[:, ~chain.rates(level)[repairs].any(axis=0) & ~down(level)[0]]
        wider = np.hstack([states, level])
        slots = np.log2(np.ptp(wider[rows], axis=1) + 1.0).sum()
        if wider.shape[1] > _MOST_STATES or slots > np.log2(_MOST_SLOTS):
            break
        states = wider
    rates = chain.rates(states)
    event, source = np.nonzero(rates)
    features = tuple(expr.var(name) for name in setting.model.rows if name in names)
    holds, rate = np.zeros(states.shape[1], bool), rates[event, source]
    listed = LocalChain(
        expr.FALSE, features, states[rows], states, holds, rates.sum(0), source, source, event, rate
    )
    target = numbers_in(setting, listed, chain.successors(states[:, source], event))
    return dataclasses.replace(listed, target=target)


def numbers_in(setting: Setting, local: LocalChain, states: np.ndarray) -> np.ndarray:
    """Each state's number in a chain; `size` or more if it is not listed."""
    slot, numbers = local.index(0)
    return numbers[setting.chain.program([slot], "int")(states)[0]]


def failure_rate(setting: Setting, typical: LocalChain, chances: np.ndarray) -> float:
    """E[Q] / E[D']: the chances of failing on entering the typical set, per unit of time."""
    query = dataclasses.replace(setting.query, time=None)
    start = np.repeat(setting.chain.start[:, None], _LANES, axis=1)
    trace = Walks(setting.chain, query, start).run(_STEPS)
    numbers = numbers_in(setting, typical, trace.states.reshape(len(start), -1))
    numbers = numbers.reshape(trace.dwell.shape)
    inside = numbers < typical.size
    enters = inside & np.vstack([inside[:1], ~inside[:-1] | trace.ended[:-1]])
    return float(chances[numbers[enters]].sum() / max(trace.dwell.sum(), 1e-300))
