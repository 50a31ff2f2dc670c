"""Decides what one replication is: a walk to the horizon, a cycle, or a warm-up and two windows."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from jaxrare.engine.clock_step import ClockDynamics, End
from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.clocks.mode_chains import mode_chains
from jaxrare.samplers.clocks.mode_tables import ModeTables, predicted_shares
from jaxrare.samplers.clocks.mode_values import ModeValues, guess_values
from jaxrare.samplers.clocks.pilot import Pilot
from jaxrare.samplers.clocks.runner import STRETCH, Runner
from jaxrare.samplers.clocks.walk import Setup
from jaxrare.samplers.estimator import NoPromiseError
from jaxrare.samplers.job import Job
from jaxrare.structure.calendars import Calendars
from jaxrare.structure.timing import Timing, require_meaning
from jaxrare.structure.work import Meter

_WANDERS, _OFTEN = 10, 0.02  # a mode that is away for so many moves is at home in all usual rows
_OUTLASTS = 10  # mean lives: a row with less time ahead is either sampled or immaterial


@dataclasses.dataclass(frozen=True)
class Scheme:
    """How replications are drawn.

    Attributes:
        warm_up: Its least length, which is also that of each window; 0 without windows.
        steps: About how many a walk takes.
        unsettled: The share of time that may be spent in states which the walks cannot show.
        needed: The modes that must be seen to fail, with their conditions in words.
        doubt: Why no promise can be made, if that is so.
        calendars: Those that each walk finds at a date of its own, since their offsets drift.
    """

    timing: Timing
    setup: Setup
    steps: float = STRETCH
    warm_up: float = 0.0
    unsettled: float = 0.0
    needed: tuple[tuple[int, str], ...] = ()
    doubt: str = ""
    calendars: Calendars | None = None

    @property
    def stretch(self) -> int:
        """Steps for each launch. Lanes wait for a stretch to end, so short walks get short ones."""
        return STRETCH if self.steps > 4 or self.setup.ageing else 4

    @property
    def modes(self) -> int:
        return len(self.setup.tables.rows.first) if self.setup.tables else 0

    def with_flags(self, **flags: bool) -> Scheme:
        changes: dict[str, Any] = {name: np.bool_(flag) for name, flag in flags.items()}
        return dataclasses.replace(self, setup=dataclasses.replace(self.setup, **changes))


def plain_scheme(timing: Timing) -> Scheme:
    """Walks to the horizon with no modes, and with nothing to find out first."""
    no = np.bool_(False)
    return Scheme(timing, Setup(ClockDynamics.of(timing), None, no, no, no))


def timing_of(job: Job) -> Timing:
    """Refuse what has no meaning with clocks, or no method."""
    require_meaning(timing := Timing(job.setting()))
    if job.query.frequency:
        raise UnsupportedError(
            f"this method gives no {job.query.name} where some delays are not exponential",
            next(event.place for event in job.model.events if event.clock),
            "Use the method `learned`.",
        )
    return timing


def choose_scheme(job: Job, timing: Timing, *, steered: bool = True) -> Scheme:
    """Guess the modes' values, and watch some walks. Unsteered walks to a horizon need neither.

    Raises:
        NoPromiseError: The long run cannot be reached.
    """
    if not steered and timing.horizon < math.inf:
        return plain_scheme(timing)
    scheme = _Chooser(timing, job.tuning_seed(0)).scheme()
    if scheme.warm_up:
        job.note("warm-up and windows", True, "the system is too seldom as new for cycles")
    if steered and not scheme.setup.launches:
        job.note("plain walks", True, "failure is common enough to need no steering")
    return scheme


class _Chooser:
    def __init__(self, timing: Timing, seed: np.random.SeedSequence) -> None:
        self.timing, self.seed = timing, seed
        self.ask = timing.setting.query.ask
        self.guesses = guess_values(timing, mode_chains(timing))
        self.used = sorted({int(event) for guess in self.guesses for event in guess.listed.event})
        self.draft = plain_scheme(timing)
        self._set_tables()
        self.draft = self.draft.with_flags(launches=bool(self.guesses))

    def _set_tables(self) -> None:
        if self.guesses:
            tables = ModeTables.of(self.timing, self.guesses)
            setup = dataclasses.replace(self.draft.setup, tables=tables)
            self.draft = dataclasses.replace(self.draft, setup=setup)

    def _rows(self, table: np.ndarray) -> list[np.ndarray]:
        """Each mode's part of a table over the tables's rows."""
        ends = np.cumsum([guess.size + 1 for guess in self.guesses], dtype=int)
        return [
            table[end - 1 - c.size : end - 1] for c, end in zip(self.guesses, ends, strict=True)
        ]

    def _runner(self) -> Runner:
        return Runner(self.timing, self.draft.setup, self.seed.spawn(1)[0])

    def scheme(self) -> Scheme:
        timing = self.timing
        ageing = bool((timing.is_life & ~timing.is_memoryless).any())
        timed = timing.horizon < math.inf
        self.draft = self.draft.with_flags(cycles=not timed, ageing=ageing and timed)
        runner = self._runner()
        pilot = Pilot(
            runner, runner.fresh(runner.lanes), math.inf if timed else Limits.longest_clock_cycle
        )
        self.draft = dataclasses.replace(self.draft, steps=pilot.steps)
        if timed or self.ask is Ask.GAMMA:
            return self._finish(pilot)
        runner.check(pilot.walks)
        self.long_run, self.ahead = self._long_run()
        if not (pilot.share(End.NONE) or (pilot.share(End.HOME) and self._ages_unseen())):
            unsettled = self._unsettled(30 * pilot.time, ~pilot.seen)
            if unsettled <= Limits.settled:
                return self._finish(pilot, unsettled=unsettled)
        return self._windows(pilot, ageing)

    def _ages_unseen(self) -> bool:
        """Whether a clock that rests at the start, such as a cold spare's, keeps an age there.

        The cycles that age it may be too rare to see, and yet it is old for most of the long run.
        """
        dynamics = self.draft.setup.dynamics
        rests = dynamics.keep(dynamics.start)[:, 0] & (dynamics.speeds(dynamics.start)[:, 0] == 0)
        return bool((rests & ~self.timing.is_memoryless)[self.used].any())

    def _long_run(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each row's share of the time until the system fails, if ever, and the time after it."""

        def spent(guess: ModeValues, discount: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
            times = guess.times(discount)
            return times[0] / (times[0].sum() or 1), times.sum(axis=1)

        found = [spent(guess) for guess in self.guesses]
        if self.ask is Ask.TOTAL and len(found) > 1:
            rate = sum(1 / ahead[0] for _, ahead in found if ahead[0])
            found = [
                spent(guess, max(rate - 1 / ahead[0], 0)) if ahead[0] else (shares, ahead)
                for guess, (shares, ahead) in zip(self.guesses, found, strict=True)
            ]
        return [shares for shares, _ in found], [ahead for _, ahead in found]

    def _unsettled(self, time: float, among: np.ndarray | None = None) -> float:
        """The long run's share of time that is still missing from its rows after `time`."""
        masks = [True] * len(self.guesses) if among is None else self._rows(among)
        return sum(
            float((np.maximum(shares - guess.shares_at(time), 0) * mask).sum())
            for guess, shares, mask in zip(self.guesses, self.long_run, masks, strict=True)
        )

    def _warm_up(self, pilot: Pilot) -> tuple[float, float] | None:
        """A time that outlasts the memory of every clock and every slow row, if one is in reach."""
        step, span = pilot.time / pilot.steps, pilot.dwell.sum() / max(len(self.guesses), 1)
        least = 2 * STRETCH * step
        for event in self.used:
            delay, kept, run = self.timing.delays[event], pilot.kept[event], pilot.run[event]
            if kept > 0.01 * span and not delay.is_memoryless:
                # A cold spare ages only while it serves, and so takes far longer to settle.
                least = max(least, delay.memory() * kept / run if run else math.inf)
        time, fallback = least, None
        while time < Limits.longest_warm_up * step:
            unsettled = self._unsettled(time)
            if unsettled <= Limits.settled:
                return time, unsettled
            if unsettled <= Limits.nearly_settled:
                fallback = fallback or (time, unsettled)
            time *= 3
        return fallback

    def _windows(self, first: Pilot, ageing: bool) -> Scheme:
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
        walks = runner.fresh(runner.lanes)
        pilot = Pilot(runner, walks._replace(until=np.full(runner.lanes, 1.25 * warm_up)))
        if pilot.share(End.TARGET) > 0.5:  # walks are soon over, and need no warm-up
            return dataclasses.replace(lifetimes, steps=pilot.steps, unsettled=self._unseen(pilot))
        calendars = Calendars(self.timing.setting.chain, Meter())
        # A life that may end within the warm-up depends on the date at which it began.
        drift = calendars if calendars.count > 1 and not pilot.share(End.TARGET) else None
        changes: dict[str, Any] = {"steps": 3 * pilot.steps, "warm_up": warm_up, "calendars": drift}
        self.draft = dataclasses.replace(self.draft, **changes)
        if calendars.count > 1 and not drift:
            return dataclasses.replace(lifetimes, steps=pilot.steps, unsettled=self._unseen(pilot))
        return self._finish(pilot, unsettled=unsettled)

    def _unseen(self, pilot: Pilot) -> float:
        """The long run's share of time in slow rows that no walk of the pilot came to."""
        slow = ~pilot.seen
        for rows, ahead in zip(self._rows(slow), self.ahead, strict=True):
            rows &= ahead > _OUTLASTS * pilot.time
        return self._unsettled(pilot.time, slow)

    def _finish(self, pilot: Pilot, unsettled: float = 0.0) -> Scheme:
        rows = zip(self.guesses, self._rows(pilot.dwell), pilot.exits, pilot.moves, strict=True)
        for mode, (guess, dwell, exits, moves) in enumerate(list(rows)):
            shares = dwell / (dwell.sum() or 1)
            seldom = self.draft.warm_up and shares[guess.home].sum() < 10 * _OFTEN
            if seldom or moves > _WANDERS * max(exits, 1):
                usual = shares >= min(_OFTEN, shares.max() / 4)
                self.guesses[mode] = ModeValues(self.timing, guess.listed, usual)
        self._set_tables()
        scheme = dataclasses.replace(self.draft, unsettled=unsettled, doubt=self._doubt(pilot))
        if not scheme.warm_up and pilot.crude_variance * pilot.steps < Limits.plain_cost:
            return dataclasses.replace(scheme.with_flags(launches=False), doubt="")
        shares = predicted_shares(self.guesses) if self.guesses else []
        needed = [
            (mode, str(guess.listed.condition))
            for mode, (guess, share) in enumerate(zip(self.guesses, shares, strict=True))
            if (share > Limits.mode_matters and guess.flux.any())
            or not (guess.listed.exact or guess.listed.fails.any())
        ]
        return dataclasses.replace(scheme, needed=tuple(needed))

    def _doubt(self, pilot: Pilot) -> str:
        for guess, seen in zip(self.guesses, self._rows(pilot.seen), strict=True):
            if not seen[guess.races()].all():
                return (
                    "a race between delays that are not failures can lead towards failure, and no "
                    "trial path took that way. Mark the delay that seldom wins as a failure"
                )
        return ""
