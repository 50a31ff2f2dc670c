"""Every measure from time-free cycles, under any proposal."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np

from jaxrare.engine.compiler import to_device, to_host
from jaxrare.engine.driver import Driver
from jaxrare.engine.dynamics import Dynamics, Function
from jaxrare.engine.proposal import Proposal, is_vetted, normalise
from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.model import expr
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.cycles import detours, recording, renewal, step
from jaxrare.samplers.cycles.lanes import Lanes, Setup, Sums, new_lanes
from jaxrare.samplers.cycles.recording import Steps, Watched
from jaxrare.samplers.cycles.renewal import SEVERAL_ENDS
from jaxrare.samplers.estimator import ProvedError, Review
from jaxrare.samplers.job import Job
from jaxrare.samplers.mixture import Mixture
from jaxrare.samplers.steered import Recorder, Recording, Steered, path_numbers, require_supported
from jaxrare.solver.moment import second_moment
from jaxrare.stats.laplace import Contour
from jaxrare.stats.tally import Summary, Tally, summarise
from jaxrare.structure.setting import Setting

_LONGEST_CONTOUR = 100
_STRETCH = 64


class Regenerative(Steered):
    """Joins cycles by the renewal equations, and inverts a Laplace transform for a horizon.

    Where no state recurs, a replication is a warm-up and two windows, and the windows stand in
    for the cycles of a second anchor.

    Args:
        proposal: Already prepared; None for crude simulation.
        discount: The rate that stands in for the horizon when steering.
    """

    def __init__(
        self,
        setting: Setting,
        proposal: Proposal | None,
        *,
        discount: float | None = None,
    ) -> None:
        require_supported(setting)
        self.setting, self.proposal = setting, proposal
        self.query = query = setting.query
        self.phases = setting.phases
        modes = proposal._modes() if proposal else None
        self.window = self.phases.window if proposal is None or modes else None
        self.anchors = 1 if self.window else self.phases.anchors.shape[1]
        self.walks = (
            proposal is None or bool(modes) or query.ask is not Ask.GAMMA or self.anchors > 1
        )
        self.paths_each = 2 if self.walks and proposal and not modes else 1
        # In a ratio, a long cycle lengthens both sides. Gamma has no such luck, and needs control.
        self.controlled = bool(
            query.ask is Ask.GAMMA
            and modes is not None
            and len(modes.is_loss) > 1
            and self.phases.cycle_steps > 2.3
            and not self.phases.switches.any()
        )
        self.control: np.ndarray | None = None
        self.columns = renewal.Columns(query.ask, self.anchors, bool(self.window))
        if query.time is not None:
            discount = discount or 2 / query.time
            contour = Contour(query.time, discount * query.time)
            self.columns = dataclasses.replace(self.columns, discount=discount, contour=contour)
        self._build()

    @classmethod
    def of(
        cls, job: Job, proposal: Proposal | None, setting: Setting | None = None
    ) -> Regenerative:
        setting = setting or job.setting()
        estimator = cls(setting, proposal.prepare(setting) if proposal else None)
        estimator.pilot(job.tuning_seed())
        return estimator

    @property
    def contour(self) -> Contour | None:
        return self.columns.contour

    def _build(self) -> None:
        setting, query, phases, nodes = self.setting, self.query, self.phases, self.columns.nodes
        pace = ~setting.model.vanishing
        # Time spent down is as rare as the gain, so the gain supplies that part of the length.
        length = pace if setting.down_time is None else pace & ~setting.down_time
        length = query.reward if query.ask is Ask.TOTAL else length
        self.setup = Setup(
            dynamics=Dynamics.of(setting, rate_dtype=self._rate_dtype()),
            proposal=self.proposal,
            length=Function.of(setting.chain.program([length], "real")),
            anchors=phases.anchors[:, : self.anchors],
            nodes=nodes[:, None],
            reach=np.exp(self.contour.damping / 2 if self.contour else 0),
            switches=phases.switches[:, None] if phases.switches.any() and self.walks else None,
            window=np.int32(self.window) if self.window else None,
            stretch=np.int32(_STRETCH),
            walks=self.walks,
            counts_luck=self.controlled,
        )
        events, variables = len(setting.chain.events), len(setting.chain.start)
        width = 16 + events + variables + 8 * (len(nodes) - 1) * (1 + self.anchors // 4)
        width += self.proposal._width() if self.proposal else 0
        self.driver = Driver.of(width).staggered()
        self.size_chunks(4.0)

    def _rate_dtype(self) -> type:
        """Single precision, where it is plainly enough: it doubles the speed of simple steps."""
        program, proposal = self.setting.chain.rate_program, self.proposal
        numbers = np.abs(program.coefficients.reals)
        simple = all(
            node.op in ("mul", "ite")
            for node in expr.walk(self.setting.chain.rate_trees)
            if node.stateful and any(arg.kind == "real" for arg in node.args)
        )
        moderate = ((numbers == 0) | ((numbers > 1e-12) & (numbers < 1e12))).all()
        plain = proposal is not None and is_vetted(proposal) and proposal._modes() is None
        return np.float32 if simple and moderate and plain and not self.walks else np.float64

    def size_chunks(self, steps: float) -> None:
        super().size_chunks(steps)
        if self.window:
            self.first_chunk = self.largest_chunk = self.driver.lanes
            self.fewest, self.paths_per_lane = max(self.driver.lanes, 256), 1

    def pilot(self, seed: np.random.SeedSequence, count: int = 0) -> Tally:
        """Draw paths that will not count, to size the chunks and settle the contour."""
        if self.controlled:
            self.control = self._fit_control(seed)
        while True:
            tally = self.sample(seed, count or self.driver.lanes)
            if self._deadlocks(tally):
                raise ProvedError(self.query.offset + self.query.scale * math.inf)
            self.size_chunks(tally.transitions / tally.paths)
            if not self.contour or self.contour.terms > _LONGEST_CONTOUR or not tally.hits:
                return tally
            gap = summarise(tally, lambda m: self.value(m) - self.columns.value(m, check=True))
            if abs(gap.value) < 3 * gap.standard_error + 2e-5 * abs(self.value(tally.means[None])):
                return tally
            self.columns = dataclasses.replace(self.columns, contour=self.contour.finer())
            self._build()

    def _fit_control(self, seed: np.random.SeedSequence) -> np.ndarray:
        """Regress the gain on the walks' luck. Fixed before sampling, it adds no bias."""
        each, lanes = int(np.clip(100 / self.phases.cycle_steps, 1, 16)), self.driver.lanes
        ended = self._finish(self.setup, self.start(seed, self.driver.quota(each * lanes)))
        sums, shares = ended.sums, ended.quota / each
        assert sums.luck is not None
        # The luck of a jump that never came is just minus the cycle's length, and would deceive.
        common = (sums.luck > 0.2).sum(axis=1) >= 30
        gain, control = np.asarray(sums.gain[0]), np.zeros(len(common))
        luck = (sums.luck - sums.luck.mean(axis=1, keepdims=True) * shares)[common]
        if len(luck) < lanes / 4:
            control[common] = np.linalg.lstsq(luck.T, gain - gain.mean() * shares, rcond=1e-2)[0]
        return control

    @property
    def stages(self) -> range:
        return range(3 if self.window else 1)

    def start(
        self, seed: np.random.SeedSequence, quota: np.ndarray, setup: Setup | None = None
    ) -> Lanes:
        """Lanes that take the anchors in turn."""
        origin = self.setup.anchors[:, np.arange(len(quota)) % self.anchors]
        return new_lanes(setup or self.setup, origin, quota, seed)

    def next_window(self, setup: Setup, lanes: Lanes, alive: Any = None) -> Lanes:
        """Lanes that go on from where their walks reached the end of a window."""
        alive = lanes.sums.ends[0, 0] != 0 if alive is None else alive
        fresh = new_lanes(setup, lanes.origin, alive, np.random.SeedSequence(0))
        return fresh._replace(stream=lanes.stream)

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        setup, lanes = to_device(self.setup), self.start(seed, self.driver.quota(count))
        stages = []
        for stage in self.stages:
            lanes = self._finish(setup, self.next_window(self.setup, lanes) if stage else lanes)
            stages.append((lanes.sums, lanes.quota))
        return self._tally(stages)

    def sample_on_card(self, seed: np.random.SeedSequence, count: int, lanes: int) -> Tally:
        from jaxrare.samplers.cycles import wide

        driver, stages = self.driver._replace(lanes=lanes), []
        quota = driver.quota(count)
        drawn = wide.stages(self.setup, driver, self.start(seed, quota), quota)
        for found, flaw, state in itertools.islice(drawn, len(self.stages)):
            self.require_sound(flaw, state)
            stages.append(found)
        return self._tally(stages)

    def _tally(self, stages: list[tuple[Sums, np.ndarray]]) -> Tally:
        """From the sums and the paths of each lane, in each stage."""
        features, counts = [self._features(*stage) for stage in stages], stages[0][1]
        if not self.window:
            own = np.arange(len(counts)) % self.anchors
            features = [features[0] * (own == anchor)[:, None] for anchor in range(self.anchors)]
        transitions = sum(int(sums.transitions.sum(dtype=np.int64)) for sums, _ in stages)
        hits = sum(int(sums.hits.sum(dtype=np.int64)) for sums, _ in stages)
        return Tally(np.hstack(features), counts.astype(np.int64), transitions, hits)

    def _finish(self, setup: Setup, lanes: Lanes) -> Lanes:
        advance = step.advance_for_long if self.setup.is_classical else step.advance
        lanes = self.driver.finish(functools.partial(advance, setup), lanes)
        self.require_sound(lanes.flaw, lanes.now.state)
        return lanes

    def watch(
        self, setup: Setup, lanes: Lanes, worth: np.ndarray, *, detouring: bool = False
    ) -> Iterator[tuple[Lanes, Steps]]:
        """Block after block of steps on the host, until every path has ended."""
        modes = detours.flattened(setup.proposal) if detouring else None
        advance = functools.partial(recording.watch, *to_device((setup, modes, worth)))
        for call in self.driver.calls(advance, Watched(lanes, lanes.age if detouring else None)):
            lanes, steps = to_host((call.lanes.lanes, call.seen))
            self.require_sound(lanes.flaw, lanes.now.state)
            yield lanes, steps

    def record(
        self,
        setup: Setup,
        seed: np.random.SeedSequence,
        count: int,
        worth: np.ndarray,
        *,
        walks: bool = False,
    ) -> Recording:
        """The steps that the proposal chose, and with `walks` the others too."""
        fixed = dataclasses.replace(setup, proposal=None)
        found = Recording(count, recording.replay, fixed, self.driver.width)
        quota = self.driver.quota(count, uneven=isinstance(setup.proposal, Mixture))
        for lanes, block in self.watch(setup, self.start(seed, quota, setup), worth):
            at, lane = np.nonzero((block.steered | walks) & (block.event >= 0))
            kept = jax.tree.map(operator.itemgetter((..., at, lane)), block)
            found.add(kept, path_numbers(quota, lane, kept.path), kept.score, len(kept.state) + 10)
            found.transitions = int(lanes.sums.transitions.sum(dtype=np.int64))
        return found

    def recorder(self, seed: np.random.SeedSequence) -> Recorder:
        worth = self.worth(self.sample(seed, self.batch).means) if self.contour else np.ones((1, 1))

        def record(proposal: Proposal, seed: np.random.SeedSequence, count: int) -> Recording:
            return self.record(
                dataclasses.replace(self.setup, proposal=proposal), seed, count, worth
            )

        return record

    def log_chances(self, states: np.ndarray) -> np.ndarray:
        """Each event's log-probability in each state; NaN if the proposal reads the weight."""
        size, parts = self.driver.lanes, list[Any]()
        for first in range(0, states.shape[1], size):
            part = states.take(np.arange(first, first + size), axis=1, mode="clip")
            if self.proposal is None:
                parts.append(normalise(cast(Any, self.setting.chain.rates(part))))
                continue
            lanes = new_lanes(self.setup, part, np.ones(size), np.random.SeedSequence(0))
            lanes = lanes._replace(now=lanes.now._replace(weight=lanes.now.weight * np.nan))
            parts.append(np.asarray(recording.chances(self.setup, lanes)))
        with np.errstate(divide="ignore"):
            return np.log(np.hstack(parts)[:, : states.shape[1]])

    def _features(self, sums: Sums, count: np.ndarray) -> np.ndarray:
        length = sums.length if self.setting.down_time is None else sums.length + sums.gain
        gain = sums.gain if self.control is None else sums.gain - self.control @ sums.luck
        ends = sums.ends.reshape(-1, len(count))
        return np.vstack([count, sums.settled, gain, length, sums.lost, ends]).T

    def value(self, means: np.ndarray) -> np.ndarray:
        return self.columns.value(means)

    @property
    def terms(self) -> float:
        return self.contour.terms if self.contour else math.inf

    def needs_no_check(self, tally: Tally) -> bool:
        plain = self.proposal is None and self.setup.switches is None and not self.contour
        if not plain or self.query.ask not in (Ask.REACH, Ask.GAMMA) or self.anchors > 1:
            return False
        return tally.hits >= Limits.fewest_hits and not self.window

    def has_finite_variance(self) -> bool | None:
        proposal, query = self.proposal, self.query
        if proposal is None:
            return True
        markovian = proposal._modes() is None and proposal.initial_memory() is None
        if not markovian or query.time or self.anchors > 1 or not query.stops_at_target:
            return None

        def log_chances(states: np.ndarray) -> np.ndarray:
            if np.isnan(logs := self.log_chances(states)).any():
                raise UnsupportedError("the proposal depends on more than the state")
            return logs

        cycle, model = dataclasses.replace(query, ask=Ask.GAMMA), self.setting.model
        try:
            return second_moment(model, cycle, log_chances, max_states=Limits.small_mode) < math.inf
        except UnsupportedError:
            return None

    def per_cycle(self, means: np.ndarray) -> np.ndarray | None:
        return self.columns.per_cycle(means)

    def worth(self, means: np.ndarray) -> np.ndarray:
        """How much a path's gain at each node moves the answer, up to one factor."""
        nodes = self.setup.nodes
        if not self.contour:
            return np.ones(nodes.shape)
        cycle = self.columns.cycles(means[None])
        gain, length = cycle.gain[0, 0], cycle.length[0, 0]
        leak = nodes[:, 0] * length + cycle.lost[0, 0] + cycle.ends[0, 0, 1:].sum(axis=0)
        slope = leak / (leak + gain) ** 2 if self.query.ask is Ask.REACH else 1 / leak
        slope = slope if self.query.ask is Ask.INSTANT else slope / nodes[:, 0]
        return (np.append(0, self.contour.invert(np.eye(len(nodes) - 1))) * slope)[:, None]

    def review(self, tally: Tally, summary: Summary) -> Review:
        # One path in the whole sample's count may go unseen, and so may its share of the value.
        size = abs(summary.value)
        bias = [size * self._lopsidedness(tally) / tally.paths, size * self.phases.unseen]
        if self.setup.dynamics.rates.coefficients.reals.dtype == np.float32:
            bias.append(size * 1e-6)
        if self.contour:
            bias.append(abs(self.columns.value(tally.means[None], check=True)[0] - summary.value))
        return dataclasses.replace(self._settledness(tally), bias=math.hypot(*bias))

    def _deadlocks(self, tally: Tally) -> bool:
        """Whether a path has stopped short of the target that a total runs until."""
        return self.query.ask is Ask.TOTAL and bool(
            self.columns.cycles(tally.means[None]).lost.any()
        )

    def _lopsidedness(self, tally: Tally) -> float:
        """How many times the mean reward the largest one is, where unsteered walks collect it."""
        total = self.query.ask is Ask.TOTAL
        if not total and (self.proposal is not None or self.query.stops_at_target):
            return 1.0
        cycle = self.columns.cycles(tally.means[None])
        if total:
            mean = cycle.length.sum() / cycle.begun.sum() / self.phases.cycle_time
        else:
            mean = (cycle.gain[..., 0].sum() / cycle.length[..., 0].sum()).real
        return max(1.0, self.setting.largest_reward / mean) if mean > 0 else 1.0

    def _settledness(self, tally: Tally) -> Review:
        doubt = self.phases.doubt
        if self._deadlocks(tally):
            doubt = "a rare path ended in a deadlock, so the mean is infinite"
        if self.setting.shortened and self.columns.has_several_ends(tally.means):
            doubt = SEVERAL_ENDS
        if self.window and not doubt:
            value, early, late = self.columns.value, slice(1, 2), slice(2, 3)
            drift = summarise(tally, lambda m: value(m, windows=early) - value(m, windows=late))
            if abs(drift.value) > Limits.windows_apart * drift.standard_error:
                doubt = "the system was still changing after the warm-up"
        if doubt:
            return Review(0.0, Status.UNSETTLED, f"No promise can be made: {doubt}.", final=True)
        return Review()
