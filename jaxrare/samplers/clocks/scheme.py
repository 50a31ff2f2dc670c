"""Decides what one replication is: a walk to the horizon, a cycle, or a warm-up and two windows."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from jaxrare.engine.clock_step import End, World
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.clocks.mode_chains import survey_modes
from jaxrare.samplers.clocks.mode_values import Chart, chart_modes
from jaxrare.samplers.clocks.pilot import Pilot
from jaxrare.samplers.clocks.runner import STRETCH, Runner
from jaxrare.samplers.clocks.value_table import Atlas, predicted_shares
from jaxrare.samplers.clocks.walk import Course
from jaxrare.samplers.estimator import Cancelled, NoPromiseError
from jaxrare.structure.timing import Timing

_LONGEST_CYCLE = 1000  # steps, within which every cycle of the pilot must end
_LONGEST_WARM_UP = 3e5  # steps
_SETTLED, _NEARLY = 3e-4, 3e-3  # shares of time that a warm-up may leave in the wrong rows
_WANDERS, _OFTEN = 10, 0.02  # a mode that is away for so many moves is at home in all usual rows
_OUTLASTS = 10  # mean lives: a row with less time ahead is either sampled or immaterial
_CRUDE = 100  # relative variance × steps, under which steering costs more than it saves
_MATTERS = 1e-3  # a mode with this predicted share must be seen to fail


@dataclasses.dataclass(frozen=True)
class Plan:
    """How replications are drawn.

    Attributes:
        warm_up: Its least length, which is also that of each window; 0 without windows.
        steps: About how many a walk takes.
        unsettled: The share of time that may be spent in states which the walks cannot show.
        needed: The modes that must be seen to fail, with their conditions in words.
        doubt: Why no promise can be made, if that is so.
    """

    timing: Timing
    course: Course
    steps: float = STRETCH
    warm_up: float = 0.0
    unsettled: float = 0.0
    needed: tuple[tuple[int, str], ...] = ()
    doubt: str = ""

    @property
    def stretch(self) -> int:
        """Steps for each launch. Lanes wait for a stretch to end, so short walks get short ones."""
        return STRETCH if self.steps > 4 or self.course.ageing else 4

    @property
    def modes(self) -> int:
        return len(self.course.atlas.unknown) if self.course.atlas else 0

    def with_flags(self, **flags: bool) -> Plan:
        changes: dict[str, Any] = {name: np.bool_(flag) for name, flag in flags.items()}
        return dataclasses.replace(self, course=dataclasses.replace(self.course, **changes))


def plain_plan(timing: Timing, asked: np.ndarray | None = None) -> Plan:
    """Walks to the horizon with no modes, and with nothing to find out first."""
    no = np.bool_(False)
    return Plan(timing, Course(World.of(timing, asked), None, no, no, no))


def make_plan(timing: Timing, seed: np.random.SeedSequence, cancelled: Cancelled) -> Plan:
    """Chart the modes, and watch some walks.

    Raises:
        NoPromiseError: The long run cannot be reached.
    """
    return _Planner(timing, seed, cancelled).plan()


class _Planner:
    def __init__(self, timing: Timing, seed: np.random.SeedSequence, cancelled: Cancelled) -> None:
        self.timing, self.seed, self.cancelled = timing, seed, cancelled
        self.ask = timing.setting.query.ask
        self.charts = chart_modes(timing, survey_modes(timing))
        self.used = sorted({int(event) for chart in self.charts for event in chart.survey.event})
        self.draft = plain_plan(timing)
        self._set_atlas()
        self.draft = self.draft.with_flags(launches=bool(self.charts))

    def _set_atlas(self) -> None:
        if self.charts:
            atlas = Atlas.of(self.timing, self.charts)
            course = dataclasses.replace(self.draft.course, atlas=atlas)
            self.draft = dataclasses.replace(self.draft, course=course)

    def _rows(self, table: np.ndarray) -> list[np.ndarray]:
        """Each mode's part of a table over the atlas's rows."""
        ends = np.cumsum([chart.size + 1 for chart in self.charts], dtype=int)
        return [table[end - 1 - c.size : end - 1] for c, end in zip(self.charts, ends, strict=True)]

    def _runner(self) -> Runner:
        return Runner(self.timing, self.draft.course, self.seed.spawn(1)[0], self.cancelled)

    def plan(self) -> Plan:
        timing = self.timing
        ageing = bool((timing.is_life & ~timing.is_memoryless).any())
        timed = timing.horizon < math.inf
        self.draft = self.draft.with_flags(cycles=not timed, ageing=ageing and timed)
        runner = self._runner()
        pilot = Pilot(runner, runner.fresh(runner.width), math.inf if timed else _LONGEST_CYCLE)
        self.draft = dataclasses.replace(self.draft, steps=pilot.steps)
        if timed or self.ask is Ask.GAMMA:
            return self._finish(pilot)
        runner.check(pilot.walks)
        self.long_run, self.ahead = self._long_run()
        if not (pilot.share(End.NONE) or (pilot.share(End.HOME) and self._ages_unseen())):
            unsettled = self._unsettled(30 * pilot.time, ~pilot.seen)
            if unsettled <= _SETTLED:
                return self._finish(pilot, unsettled=unsettled)
        return self._windows(pilot, ageing)

    def _ages_unseen(self) -> bool:
        """Whether a clock that rests at the start, such as a cold spare's, keeps an age there.

        The cycles that age it may be too rare to see, and yet it is old for most of the long run.
        """
        world = self.draft.course.world
        rests = world.keep(world.start)[:, 0] & (world.speeds(world.start)[:, 0] == 0)
        return bool((rests & ~self.timing.is_memoryless)[self.used].any())

    def _long_run(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each row's share of the time until the system fails, if ever, and the time after it."""

        def spent(chart: Chart, discount: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
            times = chart.times(discount)
            return times[0] / (times[0].sum() or 1), times.sum(axis=1)

        found = [spent(chart) for chart in self.charts]
        if self.ask is Ask.TOTAL and len(found) > 1:
            rate = sum(1 / ahead[0] for _, ahead in found if ahead[0])
            found = [
                spent(chart, max(rate - 1 / ahead[0], 0)) if ahead[0] else (shares, ahead)
                for chart, (shares, ahead) in zip(self.charts, found, strict=True)
            ]
        return [shares for shares, _ in found], [ahead for _, ahead in found]

    def _unsettled(self, time: float, among: np.ndarray | None = None) -> float:
        """The long run's share of time that is still missing from its rows after `time`."""
        masks = [True] * len(self.charts) if among is None else self._rows(among)
        return sum(
            float((np.maximum(shares - chart.shares_at(time), 0) * mask).sum())
            for chart, shares, mask in zip(self.charts, self.long_run, masks, strict=True)
        )

    def _warm_up(self, pilot: Pilot) -> tuple[float, float] | None:
        """A time that outlasts the memory of every clock and every slow row, if one is in reach."""
        step, span = pilot.time / pilot.steps, pilot.dwell.sum() / max(len(self.charts), 1)
        least = 2 * STRETCH * step
        for event in self.used:
            delay, kept, run = self.timing.delays[event], pilot.kept[event], pilot.run[event]
            if kept > 0.01 * span and not delay.is_memoryless:
                # A cold spare ages only while it serves, and so takes far longer to settle.
                least = max(least, delay.memory() * kept / run if run else math.inf)
        time, fallback = least, None
        while time < _LONGEST_WARM_UP * step:
            unsettled = self._unsettled(time)
            if unsettled <= _SETTLED:
                return time, unsettled
            if unsettled <= _NEARLY:
                fallback = fallback or (time, unsettled)
            time *= 3
        return fallback

    def _windows(self, first: Pilot, ageing: bool) -> Plan:
        lifetimes = self.draft.with_flags(launches=False)
        found = self._warm_up(first)
        if found is None:
            if first.share(End.TARGET):
                return dataclasses.replace(lifetimes, unsettled=self._unseen(first))
            raise NoPromiseError(
                Status.UNSETTLED,
                "No promise can be made: the system does not regenerate, and has states or ages "
                "that change too slowly for any warm-up. Ask for a measure with a horizon.",
            )
        warm_up, unsettled = found
        self.draft = self.draft.with_flags(cycles=False, ageing=ageing)
        runner = self._runner()
        walks = runner.fresh(runner.width)
        pilot = Pilot(runner, walks._replace(until=np.full(runner.width, 1.25 * warm_up)))
        if pilot.share(End.TARGET) > 0.5:  # walks are soon over, and need no warm-up
            return dataclasses.replace(lifetimes, steps=pilot.steps, unsettled=self._unseen(pilot))
        self.draft = dataclasses.replace(self.draft, steps=3 * pilot.steps, warm_up=warm_up)
        return self._finish(pilot, unsettled=unsettled)

    def _unseen(self, pilot: Pilot) -> float:
        """The long run's share of time in slow rows that no walk of the pilot came to."""
        slow = ~pilot.seen
        for rows, ahead in zip(self._rows(slow), self.ahead, strict=True):
            rows &= ahead > _OUTLASTS * pilot.time
        return self._unsettled(pilot.time, slow)

    def _finish(self, pilot: Pilot, unsettled: float = 0.0) -> Plan:
        rows = zip(self.charts, self._rows(pilot.dwell), pilot.exits, pilot.moves, strict=True)
        for mode, (chart, dwell, exits, moves) in enumerate(list(rows)):
            shares = dwell / (dwell.sum() or 1)
            seldom = self.draft.warm_up and shares[chart.home].sum() < 10 * _OFTEN
            if seldom or moves > _WANDERS * max(exits, 1):
                usual = shares >= min(_OFTEN, shares.max() / 4)
                self.charts[mode] = Chart(self.timing, chart.survey, usual)
        self._set_atlas()
        plan = dataclasses.replace(self.draft, unsettled=unsettled, doubt=self._doubt(pilot))
        if not plan.warm_up and pilot.crude_variance * pilot.steps < _CRUDE:
            return dataclasses.replace(plan.with_flags(launches=False), doubt="")
        shares = predicted_shares(self.charts) if self.charts else []
        needed = [
            (mode, str(chart.survey.condition))
            for mode, (chart, share) in enumerate(zip(self.charts, shares, strict=True))
            if (share > _MATTERS and chart.flux.any())
            or not (chart.survey.exact or chart.survey.fails.any())
        ]
        return dataclasses.replace(plan, needed=tuple(needed))

    def _doubt(self, pilot: Pilot) -> str:
        for chart, seen in zip(self.charts, self._rows(pilot.seen), strict=True):
            if not seen[chart.races()].all():
                return (
                    "a race between delays that are not failures can lead towards failure, and no "
                    "trial path took that way. Mark the delay that seldom wins as a failure"
                )
        return ""
