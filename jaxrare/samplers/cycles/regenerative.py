"""Every measure from time-free cycles, under any proposal."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from jaxrare.engine.compiler import lane_scale, to_device, to_host
from jaxrare.engine.dynamics import Dynamics, Function
from jaxrare.engine.proposal import Proposal, is_vetted
from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model import expr
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.cycles import renewal, step
from jaxrare.samplers.estimator import Cancelled, CancelledError, Estimator, ProvedError, Review
from jaxrare.stats.laplace import Contour
from jaxrare.stats.tally import Summary, Tally, summarise
from jaxrare.structure.setting import Setting

_WORK_PER_CALL = 2**27  # array elements between two looks at the clock
_WORK_PER_CHUNK = 2**27
_LEAST_WORK = 2**25  # spent before any promise, within the bounds below
_LONGEST_CONTOUR = 100


def require_supported(setting: Setting) -> None:
    if setting.model.has_clocks:
        raise UnsupportedError(
            "this method needs exponential delays, and the model has others",
            hint="Use the method `learned`.",
        )
    if setting.query.earliest:
        raise UnsupportedError(
            "a lower time bound on reaching a target cannot be simulated", hint="Use `solve`."
        )


class Regenerative(Estimator):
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
        self.discount, self.contour = 0.0, None
        if query.time is not None:
            self.discount = discount or 2 / query.time
            self.contour = Contour(query.time, self.discount * query.time)
        self._build()

    def _build(self) -> None:
        setting, query, phases = self.setting, self.query, self.phases
        pace = ~setting.model.vanishing
        # Time spent down is as rare as the gain, so the gain supplies that part of the length.
        length = pace if setting.down_time is None else pace & ~setting.down_time
        length = query.reward if query.ask is Ask.TOTAL else length
        nodes = np.append(self.discount, self.contour.nodes) if self.contour else np.zeros(1)
        self.course = step.Course(
            dynamics=Dynamics.of(setting, rate_dtype=self._rate_dtype()),
            proposal=self.proposal,
            length=Function.of(setting.chain.program([length], "real")),
            anchors=phases.anchors[:, : self.anchors],
            nodes=nodes[:, None],
            reach=np.exp(self.contour.damping / 2 if self.contour else 0),
            switches=phases.switches[:, None] if phases.switches.any() and self.walks else None,
            window=np.int32(self.window) if self.window else None,
            walks=self.walks,
            counts_luck=self.controlled,
        )
        events, variables = len(setting.chain.events), len(setting.chain.start)
        self.width = 16 + events + variables + 8 * (len(nodes) - 1) * (1 + self.anchors // 4)
        self.width += self.proposal._width() if self.proposal else 0
        self.lanes = int(
            np.clip(
                2 ** round(math.log2(2**16 / self.width)), 16 if self.width > 2**15 else 128, 1024
            )
        )
        self.lanes *= lane_scale()
        self.plan(4.0)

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

    def plan(self, steps: float) -> None:
        """Size the chunks for replications of about this many steps."""
        steps = max(steps, 1)
        self.work = work = steps * self.width

        def rounded(count: float, least: int, most: int) -> int:
            return int(np.clip(2 ** round(math.log2(max(count, 1))), least, most))

        self.largest_chunk = rounded(_WORK_PER_CHUNK / work, 4 * self.lanes, 2**20)
        self.fewest = rounded(_LEAST_WORK / work, int(np.clip(2**21 / steps, 2**9, 2**13)), 2**16)
        self.first_chunk = max(self.fewest // 2, self.lanes)
        if self.window:
            self.first_chunk = self.largest_chunk = self.lanes
            self.fewest = max(self.lanes, 256)

    def pilot(self, seed: np.random.SeedSequence, cancelled: Cancelled, count: int = 0) -> Tally:
        """Draw paths that will not count, to size the chunks and settle the contour."""
        if self.controlled:
            self.control = self._fit_control(seed, cancelled)
        while True:
            tally = self.sample(seed, count or self.lanes, cancelled)
            if self._deadlocks(tally):
                raise ProvedError(self.query.offset + self.query.scale * math.inf)
            self.plan(tally.transitions / tally.paths)
            summary = summarise(tally, self.value)
            if not self.contour or self.contour.terms > _LONGEST_CONTOUR or not tally.hits:
                return tally
            gap = summarise(tally, lambda means: self.value(means) - self.value(means, check=True))
            if abs(gap.value) < 3 * gap.standard_error + 2e-5 * abs(summary.value):
                return tally
            self.contour = self.contour.finer()
            self._build()

    def _fit_control(self, seed: np.random.SeedSequence, cancelled: Cancelled) -> np.ndarray:
        """Regress the gain on the walks' luck. Fixed before sampling, it adds no bias."""
        each = int(np.clip(100 / self.phases.cycle_steps, 1, 16))
        sums = self._finish(self.course, self.start(seed, each * self.lanes), cancelled).sums
        assert sums.luck is not None
        # The luck of a jump that never came is just minus the cycle's length, and would deceive.
        common = (sums.luck > 0.2).sum(axis=1) >= 30
        gain, control = np.asarray(sums.gain[0]), np.zeros(len(common))
        luck = (sums.luck - sums.luck.mean(axis=1, keepdims=True))[common]
        if len(luck) < self.lanes / 4:
            control[common] = np.linalg.lstsq(luck.T, gain - gain.mean(), rcond=1e-2)[0]
        return control

    def start(self, seed: np.random.SeedSequence, count: int) -> step.Lanes:
        """Lanes that share `count` paths, and the anchors, evenly."""
        lane = np.arange(self.lanes)
        quota = count // self.lanes + (lane < count % self.lanes)
        return step.start(self.course, self.course.anchors[:, lane % self.anchors], quota, seed)

    def sample(self, seed: np.random.SeedSequence, count: int, cancelled: Cancelled) -> Tally:
        lanes = self.start(seed, count)
        quota, stages, transitions, hits = np.asarray(lanes.left), [], 0, 0
        course, alive = to_device(self.course), quota
        for stage in range(3 if self.window else 1):
            if stage:
                alive = alive * (lanes.sums.ends[0, 0] != 0)
                fresh = step.start(self.course, lanes.origin, alive, seed)
                lanes = fresh._replace(stream=lanes.stream)
            lanes = self._finish(course, lanes, cancelled)
            stages.append(self._features(lanes.sums, alive))
            transitions += int(lanes.sums.transitions.sum(dtype=np.int64))
            hits += int(lanes.sums.hits.sum(dtype=np.int64))
        if not self.window:
            own = np.arange(self.lanes) % self.anchors
            stages = [stages[0] * (own == anchor)[:, None] for anchor in range(self.anchors)]
        return Tally(np.hstack(stages), quota.astype(np.int64), transitions, hits)

    def _finish(self, course: step.Course, lanes: step.Lanes, cancelled: Cancelled) -> step.Lanes:
        blocks = np.int32(max(1, _WORK_PER_CALL // (self.width * self.lanes * step.BLOCK)))
        classical = self.proposal is not None and self.proposal._modes() is None
        advance = step.advance_for_long if classical else step.advance
        while True:
            lanes = advance(course, lanes, blocks)
            seen = lanes._replace(left=np.asarray(lanes.left), flaw=np.asarray(lanes.flaw))
            if not step.is_busy(seen):
                return self.checked(to_host(lanes))
            if cancelled():
                raise CancelledError

    def checked(self, lanes: step.Lanes) -> step.Lanes:
        """Raise the error for any lane that gave up."""
        for lane in np.flatnonzero(lanes.flaw)[:1]:
            state, flaw = np.asarray(lanes.now.state)[:, lane], lanes.flaw[lane]
            where = self.setting.chain.describe(state)
            self.setting.explain_invalid(state)
            if flaw == step.Flaw.ENDLESS_REWARD:
                raise UnsupportedError(
                    f"the system can stay down for ever, {where}, so its long run is not cyclic",
                    hint="Ask for a measure with a horizon, or use `solve`.",
                )
            raise InvalidInputError(
                f"{type(self.proposal).__name__} gives no chance, or no finite one, to an event "
                f"that could still count, {where}",
                hint="Only events in `context.leads_home` may have a log-probability of -inf.",
            )
        return lanes

    def _features(self, sums: step.Sums, count: np.ndarray) -> np.ndarray:
        length = sums.length if self.setting.down_time is None else sums.length + sums.gain
        gain = sums.gain if self.control is None else sums.gain - self.control @ sums.luck
        ends = sums.ends.reshape(-1, self.lanes)
        return np.vstack([count, sums.settled, gain, length, sums.lost, ends]).T

    def cycles_of(self, means: np.ndarray, windows: slice = slice(1, 3)) -> renewal.Cycles:
        """The features by name."""
        nodes = len(self.course.nodes)
        stages = means.reshape(len(means), -1, 2 + (3 + self.anchors) * nodes)
        if self.window:
            stages = np.stack([stages[:, 0], stages[:, windows].sum(axis=1)], axis=1)
        rest = stages[..., 2:].reshape(*stages.shape[:2], -1, nodes)
        ends = rest[:, :, 3:]
        if self.window:
            ends = np.concatenate([np.zeros_like(ends), ends], axis=2)
        count, settled = (np.repeat(stages[..., [n]], nodes, axis=-1) for n in (0, 1))
        return renewal.Cycles(count, rest[:, :, 0], rest[:, :, 1], rest[:, :, 2], settled, ends)

    def value(
        self, means: np.ndarray, *, check: bool = False, windows: slice = slice(1, 3)
    ) -> np.ndarray:
        nodes = self.course.nodes[:, 0] if self.contour else None
        found = self.cycles_of(means, windows)
        transform = renewal.value_at_start(self.query.ask, found, nodes)
        if self.contour:
            return self.contour.invert(transform[:, 1:], check=check)
        return transform[:, 0]

    def worth(self, means: np.ndarray) -> np.ndarray:
        """How much a path's gain at each node moves the answer, up to one factor."""
        nodes = self.course.nodes
        if not self.contour:
            return np.ones(nodes.shape)
        cycle = self.cycles_of(means[None])
        gain, length = cycle.gain[0, 0], cycle.length[0, 0]
        leak = nodes[:, 0] * length + cycle.lost[0, 0] + cycle.ends[0, 0, 1:].sum(axis=0)
        slope = leak / (leak + gain) ** 2 if self.query.ask is Ask.REACH else 1 / leak
        slope = slope if self.query.ask is Ask.INSTANT else slope / nodes[:, 0]
        return (np.append(0, self.contour.invert(np.eye(len(nodes) - 1))) * slope)[:, None]

    def review(self, tally: Tally, summary: Summary) -> Review:
        # One path in the whole sample's count may go unseen, and so may its share of the value.
        size = abs(summary.value)
        bias = [size * self._lopsidedness(tally) / tally.paths, size * self.phases.unseen]
        if self.course.dynamics.rates.coefficients.reals.dtype == np.float32:
            bias.append(size * 1e-6)
        if self.contour:
            bias.append(abs(self.value(tally.means[None], check=True)[0] - summary.value))
        return dataclasses.replace(self._settledness(tally), bias=math.hypot(*bias))

    def _deadlocks(self, tally: Tally) -> bool:
        """Whether a path has stopped short of the target that a total runs until."""
        return self.query.ask is Ask.TOTAL and bool(self.cycles_of(tally.means[None]).lost.any())

    def _lopsidedness(self, tally: Tally) -> float:
        """How many times the mean reward the largest one is, where unsteered walks collect it."""
        total = self.query.ask is Ask.TOTAL
        if not total and (self.proposal is not None or self.query.stops_at_target):
            return 1.0
        cycle = self.cycles_of(tally.means[None])
        if total:
            mean = cycle.length.sum() / cycle.begun.sum() / self.phases.cycle_time
        else:
            mean = (cycle.gain[..., 0].sum() / cycle.length[..., 0].sum()).real
        return max(1.0, self.setting.largest_reward / mean) if mean > 0 else 1.0

    def _settledness(self, tally: Tally) -> Review:
        doubt = self.phases.doubt
        if self._deadlocks(tally):
            doubt = "a rare path ended in a deadlock, so the mean is infinite"
        if self.window and not doubt:
            early, late = slice(1, 2), slice(2, 3)
            drift = summarise(
                tally, lambda m: self.value(m, windows=early) - self.value(m, windows=late)
            )
            if abs(drift.value) > 4.5 * drift.standard_error:
                doubt = "the system was still changing after the warm-up"
        if doubt:
            return Review(0.0, Status.UNSETTLED, f"No promise can be made: {doubt}.", final=True)
        return Review()
