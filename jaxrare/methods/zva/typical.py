"""The typical set of a system with deferred repair: the states in which no repair is under way."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxrare.methods.zva.local_chains import LocalChain, failure_cone
from jaxrare.model import expr
from jaxrare.structure.setting import Setting
from jaxrare.structure.subchain import Jumps, SubChain
from jaxrare.structure.walks import Walks

_MOST_STATES = 2**15
_MOST_CELLS = 2**25  # in the successors of all the states
_LANES, _STEPS = 128, 160  # enough for the paper's 500 cycles, where they take under 40 jumps


class TypicalSet(LocalChain):
    """The typical states that failures lead to, nearest first and as many as fit.

    States count as one if they agree on what the failure condition, the failures and the repairs'
    guards read, so that the order of a queue is ignored. Jumps out of the set are kept.
    """

    link = SubChain.link

    def __init__(self, setting: Setting) -> None:
        chain, self._setting = setting.chain, setting
        self._repairs = ~np.array([e.immediate for e in chain.events], bool) & ~setting.is_failure
        guards = (e.guard for e, slow in zip(chain.events, self._repairs, strict=True) if slow)
        names = failure_cone(setting, expr.variables_of(setting.scoring))
        names |= expr.variables_of(*guards)
        super().__init__(setting, expr.FALSE, [expr.var(n) for n in chain.model.rows if n in names])
        self._down = chain.program([setting.scoring], "bool")
        cells = len(chain.events) * (len(chain.start) + len(chain.events))
        self._most = min(_MOST_STATES, _MOST_CELLS // cells)
        self.grow()

    def allowed(self, nodes: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.ones(len(nodes), bool)

    def entered(self, jumps: Jumps) -> tuple[np.ndarray, np.ndarray]:
        idle = ~self.chain.rates(jumps.after)[self._repairs].any(axis=0)
        typical = idle & ~self._down(jumps.after)[0]
        keys = np.union1d(self.keys, self.keys_of(jumps.after[:, typical]))
        return 0 * jumps.event, typical & (len(keys) <= self._most)

    def failure_rate(self, chances: np.ndarray) -> float:
        """E[Q] / E[D']: the chances of failing on entering the set, per unit of time."""
        query = dataclasses.replace(self._setting.query, time=None)
        start = np.repeat(self.chain.start[:, None], _LANES, axis=1)
        trace = Walks(self.chain, query, start).run(_STEPS)
        rows = self.rows_of(trace.states.reshape(len(start), -1)).reshape(trace.dwell.shape)
        inside = rows < self.size
        enters = inside & np.vstack([inside[:1], ~inside[:-1] | trace.ended[:-1]])
        return float(chances[rows[enters]].sum() / max(trace.dwell.sum(), 1e-300))
