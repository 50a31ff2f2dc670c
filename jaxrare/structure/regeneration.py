"""Where a model regenerates.

Usually the start state is revisited all the time, and is the only *anchor*. A system that ages
has an anchor in each phase. In a large fleet no state is ever seen twice, and cycles give way to
windows of a fixed number of steps after a warm-up.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from jaxrare.limits import Limits
from jaxrare.model.chain import Chain
from jaxrare.model.measures import Ask, Query
from jaxrare.structure.keys import keys_of
from jaxrare.structure.walks import Trace, Walks

_LANES, _WHOLE_LANES = 64, 32
_WIDEST = 2**14  # numbers in the states of all lanes
_LARGEST_TRACE = 2**25  # numbers
_LOOKS = (32, 96, 384, 1536)  # steps added before each look at the walks
_LONG_LOOK = 512
_PROBE_STEPS = (2, 2, 4, 8, 16, 96, 384)
_CHANGES = 16  # how often a variable must change to have forgotten its start


@dataclasses.dataclass(frozen=True)
class Phases:
    """What short walks found.

    Attributes:
        anchors: States at which cycles end, of shape (variables, anchors); the start is first.
        switches: The rare events that walks must be made to take.
        window: The steps of a warm-up and of a window, where no state recurs; otherwise None.
        typical: A sample of ordinary states, in proportion to the time spent in them.
        cycle_steps: The mean number of jumps in a cycle.
        cycle_time: Its mean duration; with windows, that of one.
        hit_chance: The share of cycles that scored.
        loss_rate: How often walks ended for good, per unit of time.
        unseen: The share of time spent in slow states that walks will not enter.
        doubt: Why the long-run behaviour could not be settled, if it could not.
    """

    anchors: np.ndarray
    switches: np.ndarray
    window: int | None
    typical: np.ndarray
    cycle_steps: float
    cycle_time: float
    hit_chance: float
    loss_rate: float
    unseen: float
    doubt: str

    @property
    def usual(self) -> np.ndarray:
        """Each variable's median value."""
        return np.median(self.typical, axis=1).astype(np.int32)


def find_phases(chain: Chain, query: Query) -> Phases:
    """Walk from the start, and after each rare event, until every walk keeps meeting an anchor."""
    explorer = _Explorer(chain, query)
    trace, recurs = explorer.settle(chain.start)
    window = None
    if recurs:
        done = 0
        while done < len(explorer.anchors):
            explorer.probe(explorer.anchors[done])
            done += 1
    elif query.ask is Ask.REACH and query.time is None and (whole := explorer.whole_paths()):
        trace = whole
    else:
        window = explorer.window(trace)
    ends, late = explorer.ends(trace), slice(len(trace.keys) // 2 if window else 0, None)
    cycles = np.cumsum(ends.ravel("F")) - trace.ended.ravel("F")
    hits = len(np.unique(cycles[trace.scores.ravel("F")]))
    finished = int(ends.sum() - trace.ended.sum())
    return Phases(
        anchors=np.stack(explorer.anchors, axis=1),
        switches=explorer.switches,
        window=window,
        typical=_sample(trace.states[:, late], trace.dwell[late]),
        cycle_steps=ends.size / max(finished, 1),
        cycle_time=float(trace.dwell.mean() * (window or ends.size / max(finished, 1))) + 1e-300,
        hit_chance=hits / max(finished, 1),
        loss_rate=float(trace.absorbed.sum() / max(trace.dwell.sum(), 1e-300)),
        unseen=explorer.unseen,
        doubt=explorer.doubt,
    )


def _sample(states: np.ndarray, dwell: np.ndarray, count: int = 1024) -> np.ndarray:
    running = np.cumsum(dwell.ravel() + 1e-300)
    chosen = np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])
    return states.reshape(len(states), -1)[:, chosen]


class _Explorer:
    def __init__(self, chain: Chain, query: Query) -> None:
        self.chain, self.query = chain, query
        self.anchors = [chain.start]
        self.switches = np.zeros(len(chain.events), bool)
        self.horizon = math.inf if query.time is None else query.time
        self.unseen, self.doubt = 0.0, ""
        self.writes = chain.writes > 0

    def ends(self, trace: Trace) -> np.ndarray:
        return trace.ended | np.isin(trace.keys, keys_of(np.stack(self.anchors, axis=1)))

    def add(self, state: np.ndarray) -> bool:
        if len(self.anchors) == Limits.most_anchors:
            self.doubt = f"the system passes through more than {Limits.most_anchors} slow phases"
            return False
        self.anchors.append(state)
        return True

    def settle(self, state: np.ndarray) -> tuple[Trace, bool]:
        """Walk from a state, adding the anchors that the walks need. Say whether they suffice."""
        lanes = int(np.clip(_WIDEST // len(state), _LANES // 8, _LANES))
        walks = Walks(self.chain, self.query, np.repeat(state[:, None], lanes, axis=1))
        trace = walks.run(_LOOKS[0])
        for steps in (*_LOOKS[1:], 0):
            while (adrift := self._adrift(trace)).any() and len(trace.keys) >= _LONG_LOOK:
                if not self._anchor(trace, adrift):
                    break
            late = self.ends(trace)[len(trace.keys) // 2 :]
            recurs = late.mean() > 1 / Limits.longest_cycle
            if not adrift.any() or not steps or (recurs and len(trace.keys) >= _LONG_LOOK):
                return trace, recurs or not adrift.any()
            trace = trace.then(walks.run(steps))
        raise AssertionError

    def whole_paths(self) -> Trace | None:
        """A few walks to their ends, if they are long rather than endless."""
        walks = Walks(
            self.chain, self.query, np.repeat(self.chain.start[:, None], _WHOLE_LANES, axis=1)
        )
        trace = walks.run(_LONG_LOOK)
        while not trace.absorbed.any(axis=0).all():
            if len(trace.keys) > Limits.longest_window or trace.states.size > _LARGEST_TRACE:
                return None
            trace = trace.then(walks.run(len(trace.keys) // 2))
        return trace

    def _adrift(self, trace: Trace) -> np.ndarray:
        """The steps after a lane's last anchor, where they are most of its steps and its time."""
        tail = np.cumsum(self.ends(trace)[::-1], axis=0)[::-1] == 0
        long = tail.sum(axis=0) >= len(tail) // 2
        return tail & long & ((trace.dwell * tail).sum(axis=0) >= 0.1 * trace.dwell.sum(axis=0))

    def _anchor(self, trace: Trace, adrift: np.ndarray) -> bool:
        """Add the state where the lanes adrift spend most time, if it recurs as no anchor does."""
        keys, first, index = np.unique(trace.keys[adrift], return_index=True, return_inverse=True)
        visits = np.bincount(index)
        best = np.where(visits >= 8, np.bincount(index, trace.dwell[adrift]), 0).argmax()
        since = np.cumsum(trace.keys == keys[best], axis=0) > 0
        returns = visits[best] - (adrift & (trace.keys == keys[best])).any(axis=0).sum()
        if returns < max(8 * (1 + (self.ends(trace) & since).sum()), since.sum() / 400):
            return False
        return self.add(trace.states[:, adrift][:, first[best]])

    def probe(self, anchor: np.ndarray) -> None:
        """Take each event that is rare at an anchor, and see how long the way back is."""
        rates = self.chain.rates(anchor[:, None])[:, 0]
        events = np.flatnonzero((rates > 0) & (rates < 0.05 * rates.sum()))
        after = self.chain.successors(np.repeat(anchor[:, None], len(events), axis=1), events)
        walks, away = Walks(self.chain, self.query, after), np.zeros(len(rates))
        seldom = rates < Limits.seldom * rates.sum()
        home = keys_of(anchor)
        for steps in _PROBE_STEPS:
            if not len(events):
                break
            trace = walks.run(steps)
            ends = self.ends(trace)
            away[events] += (trace.dwell * (np.cumsum(ends, axis=0) == 0)).sum(axis=0)
            first = (ends.argmax(axis=0), np.arange(len(events)))
            back = np.asarray(ends.any(axis=0))
            elsewhere = back & ~trace.absorbed[first] & ~trace.ended[first]
            self.switches[events[elsewhere & (trace.keys[first] != home)]] = True
            # A rare end that is not the target decides what becomes of the system just as much.
            self.switches[events[back & trace.absorbed[first] & ~trace.scores[first]]] = True
            events, lanes = events[~back], np.flatnonzero(~back)
            walks.keep(~back)
            if steps == _PROBE_STEPS[-1]:
                for event, lane in zip(events.tolist(), lanes, strict=True):
                    lone = Trace(*(part[..., lane : lane + 1] for part in trace))
                    away[event] += self._stay(anchor, lone, event, rates[event], seldom[event])
        # A stay of a few cycles is within what any estimate allows for a path it has not seen.
        share = np.where(seldom & (away * rates.sum() > 8), rates * away, 0)
        self.switches |= share > Limits.negligible_time
        self.unseen += float(share[~self.switches].sum())

    def _stay(
        self, anchor: np.ndarray, trace: Trace, event: int, rate: float, seldom: bool
    ) -> float:
        """How much longer a probe would stay away. A phase that matters gets an anchor instead."""
        if self.ends(trace).any():  # another probe has given this phase its anchor
            self.switches[event] = True
            return 0.0
        states, dwell = trace.states[:, len(trace.keys) // 2 :, 0], trace.dwell[:, 0]
        dwell = dwell[len(dwell) // 2 :] + 1e-300
        stuck = (states != anchor[:, None]).all(axis=1)
        leaving = self.chain.rates(states)[self.writes[stuck].any(axis=0)].sum(axis=0)
        escape = float(leaving @ dwell / dwell.sum())
        stay = min(1 / escape if escape else math.inf, self.horizon) if stuck.any() else 0.0
        steps = stay / dwell.mean()
        cycle = 1 / self.chain.rates(anchor[:, None]).sum()
        if stay < 30 * cycle or (
            seldom and rate * stay < Limits.negligible_time and steps < Limits.longest_stay
        ):
            return stay
        self.switches[event] = True
        if not self._anchor(trace, np.ones_like(trace.ended)):
            self.doubt = self.doubt or (
                f"'{self.chain.events[event].name}' leads to a slow phase in which no state recurs"
            )
        elif not self.settle(self.anchors[-1])[1]:
            self.doubt = "the system reaches a phase in which no state recurs"
        return 0.0

    def window(self, trace: Trace) -> int | None:
        """The steps that outlast every variable's memory; None if the horizon comes sooner."""
        late = slice(len(trace.keys) // 2, None)
        states, dwell = trace.states[:, late], trace.dwell[late]
        typical = _sample(states, dwell, 256)
        moves = self.writes @ self.chain.rates(typical) * dwell.mean()  # each variable's, per step
        usual = np.median(typical, axis=1).astype(np.int32)
        # A variable's memory lasts as long as its stays away from its usual value, or from the
        # start. Those that never left are put through a probe's first step instead.
        apart = (typical != usual[:, None]) | (usual != self.chain.start)[:, None]
        seen = apart.any(axis=1)
        speed = (moves * apart).sum(axis=1)[seen] / apart.sum(axis=1)[seen]
        spread = (np.ptp(typical, axis=1)[seen] + 2) / 4
        steps = float(np.max(spread / np.maximum(speed, 1e-300), initial=0)) * _CHANGES
        steps = max(steps, self._hidden_stay(typical, ~seen, dwell.mean()), len(trace.keys) / 2)
        if self.horizon * 1.5 / dwell.mean() < 3 * min(steps, Limits.longest_window):
            return None
        if self.query.ask is Ask.GAMMA:
            self.doubt = "the start state is practically never revisited; ask for mttf instead"
        elif steps > Limits.longest_window:
            self.doubt = "no state recurs, and some phase lasts longer than any affordable warm-up"
        return int(min(steps, Limits.longest_window))

    def _hidden_stay(self, typical: np.ndarray, still: np.ndarray, step: float) -> float:
        """The longest stay, in steps, after an event that moves a variable that no walk moved."""
        rates = self.chain.rates(typical)
        events = np.flatnonzero(self.writes[still].any(axis=0) & rates.any(axis=1))
        before = typical[:, rates[events].argmax(axis=1)]
        after = self.chain.successors(before, events)
        moved = (after != before) & still[:, None]
        escape = ((moved.T @ self.writes) * self.chain.rates(after).T).sum(axis=1)
        with np.errstate(divide="ignore"):
            stay = np.minimum(1 / escape, self.horizon)[moved.any(axis=0)]
        share = rates[events].mean(axis=1)[moved.any(axis=0)] * stay
        self.unseen += float(share[share < Limits.negligible_time].sum())
        matters = (share >= Limits.negligible_time) | (stay > Limits.longest_stay * step)
        return float(stay[matters].max(initial=0)) / step * 8
