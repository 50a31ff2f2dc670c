"""Finds a warm-up, tunes the schedules where that pays, and sizes the replications."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxrare.errors import TooLargeError, UnsupportedError
from jaxrare.limits import Limits
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask
from jaxrare.model.program import Shapes
from jaxrare.samplers.implicants import coupling, descent, walks
from jaxrare.samplers.implicants.cut_sets import CutSets
from jaxrare.samplers.implicants.estimator import MIDDLE_ALIVE, Batch, Implicants
from jaxrare.samplers.implicants.lanes import SparseStep
from jaxrare.samplers.implicants.modules import Modules
from jaxrare.samplers.implicants.schedules import Scheduler
from jaxrare.samplers.implicants.sparse_chain import SparseChain
from jaxrare.samplers.job import Job
from jaxrare.solver.diagram import compile_diagram
from jaxrare.stats.tally import normal_quantile, summarise
from jaxrare.structure import conditions
from jaxrare.structure.ranges import Ranges
from jaxrare.structure.setting import Setting
from jaxrare.structure.timing import Timing
from jaxrare.structure.work import Meter

_SEED = 2**22  # no other method's pilot has it
_WALKS, _LOOKS = 256, 16  # of a pilot
_STAYS = 8  # of the slowest module, in a warm-up
_RECALLED = 0.4  # the correlation that may be left after an eighth of a warm-up
_OFTEN = 10  # firings, by which an event that cannot be forced is taken to be in the sample
_BYTES, _FEWEST_LANES, _MOST_LANES = 2**26, 2**10, 2**14  # of a chunk
_MOST_ROUNDS = 8
_QUEUED_TAIL, _MANY = 3.0, 2**20  # of waits in a queue; paths
_BOOST = 10  # a bound on the answer that is so much too high no longer shows that all was seen
_PLAIN = 2.5  # a relative variance, or a ratio of two, that is more than chance


class Round(NamedTuple):
    """One batch of the pilot, as a result's `tuning` reads it."""

    relative_variance: float
    transitions: float
    moved: int


class Pilot:
    """Attributes:
        doubt: Why the sampler could miss something, as far as that shows before tuning.

    Raises:
        UnsupportedError: The sampler does not cover the job.
    """

    def __init__(self, job: Job) -> None:
        self.job, self._rng = job, np.random.default_rng(job.tuning_seed(_SEED))
        self._most = Limits.pilot_share * job.max_seconds * Limits.work_per_second
        setting = job.setting(prune=not job.model.has_clocks)
        condition, query, timing = _condition(setting), setting.query, Timing(setting)
        sparse = SparseChain(timing)
        modules = Modules(timing, sparse, condition)
        parts = {name: k for name, k in modules.owners.items() if k < modules.parts}
        meter = Meter(self._most, job.began + job.max_seconds)
        try:
            diagram = compile_diagram(
                condition, parts, modules.table, setting.model.parameters, meter
            )
            sets = CutSets(diagram, modules, meter)
        except TooLargeError:
            raise UnsupportedError("the diagram of its cut sets does not fit the limits") from None
        crossing = query.frequency or query.stops_at_target
        if crossing and not sets.is_monotone:
            raise UnsupportedError("a repair can bring the system down")
        self._step = step = SparseStep(timing, sparse, modules)
        warm_up, settled = self._settle()
        tail, self.doubt = coupling.tail_of_waits(timing, modules)
        collapses, self._waits = coupling.crowding(timing, modules, self._rng)
        scheduler = Scheduler(
            modules,
            sets,
            math.inf if warm_up else timing.horizon,
            crossing=crossing,
            at_horizon=query.ask is Ask.INSTANT,
            tail=min(tail, _QUEUED_TAIL) if self._waits else tail,
            queues=self._waits,
        )
        down = None if sets.is_monotone else setting.chain.program([condition], "bool")
        self.estimator = Implicants(step, scheduler, warm_up, settled, down, _LOOKS)
        each = sparse.start.nbytes + len(modules.origin) + 60 * len(step.clocks.events)
        self._lanes = int(np.clip(_BYTES / each, _FEWEST_LANES, _MOST_LANES))
        self._rough = self._chance = math.nan
        self._require_all_seen()
        self.doubt = self.doubt or coupling.hidden(sparse, modules, self._seen)
        if collapses:
            self.doubt = "its repairs fall behind when many parts have failed"
        elif scheduler.queues.needs_two:
            self.doubt = "two rare and long repairs can hold up the others"

    def _settle(self) -> tuple[float, np.ndarray]:
        """The warm-up, or 0 if the walks go to the horizon; and the lives that need none."""
        step, timing, none = self._step, self._step.timing, np.zeros(0, int)
        modules, events, query = step.modules, step.clocks.events, timing.setting.query
        start = modules.chain.start[:, None]
        ageing, running = step.clocks.keep(start)[:, 0], modules.chain.rates(start)[events, 0] > 0
        if (running & timing.is_fixed[events]).any():
            raise UnsupportedError("it has a calendar")
        settled = timing.free_lives() if ageing.any() and query.ask is Ask.LONG_RUN else none
        memory = [
            timing.delays[k].memory()
            for k in np.setdiff1d(events[~timing.is_fixed[events]], settled)
        ]
        slowest = modules.exits(modules.rates[0])[modules.depth > 0].min()
        warm_up = math.inf
        if modules.all_return and not (ageing & ~running).any():
            warm_up = max([_STAYS / slowest, *memory])
        while 4 * warm_up < timing.horizon:
            if self._forgets(warm_up, settled):
                return warm_up, settled
            warm_up *= 2
        if timing.horizon == math.inf:
            raise UnsupportedError("its parts never settle into a long run")
        self._walk(np.linspace(0, timing.horizon, _LOOKS + 1)[1:], none)
        return 0.0, none

    def _walk(self, times: np.ndarray, settled: np.ndarray) -> np.ndarray:
        """How far each variable is from its start, by walk and time."""
        step, chain, rng = self._step, self._step.sparse.chain, self._rng
        try:
            lanes = walks.begun(step, _WALKS, settled, rng)
            seen, self._fired = walks.look(
                lanes, np.tile(times, (_WALKS, 1)), rng, None, Meter(self._most / 4)
            )
        except TooLargeError:
            raise UnsupportedError("its walks would be too long") from None
        states = seen.state[:, : len(chain.start)]
        ends = ((states == end).sum(axis=0) >= _OFTEN for end in (chain.low, chain.high))
        self._seen, states = np.logical_and(*ends), states - step.sparse.start[: len(chain.start)]
        return np.abs(states).reshape(_WALKS, len(times), -1)

    def _forgets(self, warm_up: float, settled: np.ndarray) -> bool:
        """Whether the count of failures, and each variable, lose their memory within a warm-up."""
        away = self._walk(warm_up * (1 + np.arange(_LOOKS) / 8), settled)
        count = away.sum(axis=2, dtype=float)
        count -= count.mean()
        recalled = (count[:, 1:] * count[:, :-1]).mean() > _RECALLED * (count**2).mean() + 1e-3
        others = away[..., self._step.modules.of_row[: away.shape[2]] < 0]
        return not recalled and others[:, : _LOOKS // 2].all(axis=1).sum() < 2

    def _require_all_seen(self) -> None:
        """What is neither forced nor common could matter, and no sample would show it.

        Events of one shape and rate count together: each is as likely, once it can happen.
        """
        timing, chain = self._step.timing, self._step.sparse.chain
        free = np.flatnonzero((self._step.modules.of_event < 0) & ~timing.is_immediate).tolist()
        shapes, ranges = Shapes([chain.rate_trees[k] for k in free]).of, Ranges(chain.model)
        alike = defaultdict(list)
        for k in free:
            tree = chain.rate_trees[k]
            alike[shapes[tree], ranges.of(tree)[1] * timing.unit_rates[k]].append(k)
        for (_, rate), events in alike.items():
            fired = self._fired[events]
            if (fired.sum() if rate < math.inf else fired.min()) < _OFTEN:
                name = timing.events[events[fired.argmin()]].name
                raise UnsupportedError(f"'{name}' is rare, and cannot be forced")

    def _try(self, estimator: Implicants, lanes: int) -> tuple[Batch, float, float, int]:
        """A batch; its relative variance; the least work of an estimate, and its paths a walk."""
        batch = estimator.batch(max(lanes // _LOOKS, 2), self._rng)
        weights = batch.scores[..., :MIDDLE_ALIVE].sum(axis=2)
        tally = estimator.tally(batch)
        if not tally.hits:
            return batch, math.inf, math.inf, _LOOKS
        weights /= weights.mean()
        within, summary = weights.var(axis=1, ddof=1).mean(), summarise(tally, estimator.value)
        whole = summary.relative_variance(tally.paths) * _LOOKS
        between = max(whole - within, 0.05 * whole) / _LOOKS
        within = whole - between * _LOOKS
        within += _MANY * estimator.scheduler.queues.error(_MANY) ** 2
        each = 2 ** np.arange(8)
        chunks = (between + within / each) * each / self._lanes
        work = batch.fixed + self._lanes * (
            batch.walking / tally.paths / each + batch.forcing / weights.size
        )
        z, room = normal_quantile(self.job.confidence), self.job.rel_error**2
        room -= (z * estimator.bias(tally.means)) ** 2
        chunks = np.maximum(chunks * (1.1 * z) ** 2 / room, Implicants.fewest * each / self._lanes)
        costs = work * chunks if room > 0 and whole < math.inf else np.array([math.inf])
        self._rough, self._chance = summary.value, batch.chance
        return batch, whole, float(costs.min()), int(each[costs.argmin()])

    def _tune(self) -> None:
        estimator, lanes = self.estimator, min(_WALKS * _LOOKS, self._lanes)
        batch, variance, self.cost, self._each = self._try(estimator, lanes)
        if estimator.scheduler.slowest < 1 and variance > _PLAIN:
            rigid = dataclasses.replace(estimator, scheduler=copy.copy(estimator.scheduler))
            rigid.scheduler.slowest = 1
            if (other := self._try(rigid, lanes))[1] < variance / _PLAIN:
                self.estimator, (batch, variance, self.cost, self._each) = (
                    (estimator := rigid),
                    other,
                )
        self._history, spent, idle = [Round(variance, batch.transitions / lanes, 0)], 0.0, 0
        for done in range(_MOST_ROUNDS):
            weights = batch.scores[..., :MIDDLE_ALIVE].sum(axis=2).ravel()
            work = batch.fixed + batch.walking + 4 * batch.forcing
            price = 2 * work + Limits.quick_particles / 2 * (not done)
            is_sure = variance < lanes / Limits.poor_guess**2
            if (
                (is_sure and self.cost < 1.5 * price)
                or spent > self._most
                or idle > 1
                or not weights.any()
            ):
                break
            scheduler = copy.copy(estimator.scheduler)
            scheduler.use(descent.tuned(scheduler, batch.drawn, weights))
            estimator = dataclasses.replace(estimator, scheduler=scheduler)
            lanes = min(int(1.3 * lanes), self._lanes)
            batch, variance, cost, each = self._try(estimator, lanes)
            idle = 0 if cost < 0.85 * self.cost else idle + 1 + is_sure
            self.estimator, self.cost, self._each, spent = estimator, cost, each, spent + work
            self._history.append(Round(variance, batch.transitions / lanes, descent.STEPS))

    def finished(self) -> Implicants:
        highest, boost = (own := self.estimator.scheduler).highest, own.highest / own.usual
        self._tune()
        if not highest < _BOOST * self._chance * (1 if boost > _BOOST else _BOOST):
            self.doubt = self.doubt or "its failure rates depend strongly on other parts"
        each = min(self._each, max((self.job.paths or 2**30) // Implicants.fewest, 1))
        sized = dataclasses.replace(self.estimator, paths_each=each)
        sized.first_chunk = sized.largest_chunk = self._lanes // each
        sized.host_work, sized.rough = min(self.cost, 1e15), self._rough
        sized.history = tuple(self._history) * (len(self._history) > 1)
        sized.doubt = self.doubt
        sized.exhaustive = not (self.doubt or self._waits or boost > 1.01)
        return sized


def build(job: Job) -> Implicants:
    return Pilot(job).finished()


def _condition(setting: Setting) -> Expr:
    """The one whose time, or whose beginnings, the query counts."""
    query, model = setting.query, setting.model
    counted = conditions.indicated(query.reward)
    if query.frequency:
        counted = query.down
    elif query.stops_at_target:
        is_time = query.ask is Ask.REACH or counted is ~model.vanishing
        has_end = query.ask is Ask.TOTAL or query.time
        counted = query.target if is_time and has_end and query.avoid is expr.FALSE else None
    elif query.down is not None and counted is query.down & ~model.vanishing:
        counted = query.down
    if counted is None or query.earliest or query.time == 0 or model.discrete or setting.shortened:
        raise UnsupportedError(f"it does not cover {query.name}")
    if setting.chain.program([counted], "bool")(setting.chain.start[:, None]).any():
        raise UnsupportedError("the system is down at the start")
    return counted
