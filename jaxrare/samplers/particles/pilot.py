"""Explores a model with particles, learns what they are worth, and sizes the ensembles."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxrare.errors import TooLargeError, UnsupportedError
from jaxrare.limits import Limits
from jaxrare.model import expr
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.estimator import NoPromiseError, ProvedError
from jaxrare.samplers.job import Job
from jaxrare.samplers.particles import ensemble
from jaxrare.samplers.particles.ensemble import ENDS, GAIN, LENGTH, LOST, Generation, Step
from jaxrare.samplers.particles.estimator import Ensembles
from jaxrare.samplers.particles.learning import Lineage
from jaxrare.samplers.particles.regime_shares import RegimeShares
from jaxrare.samplers.particles.time_free import TimeFree
from jaxrare.samplers.particles.windows import Windows
from jaxrare.stats.laplace import Contour
from jaxrare.stats.tally import normal_quantile, summarise
from jaxrare.structure.timing import Timing, require_meaning
from jaxrare.structure.work import Meter

_SEED = 2**21  # no other method's pilot has it
_EVENLY = 0.25
_TRIALS = 12  # replications
_REPLICATIONS = 200  # that should reach the error asked for
_CELLS = 2**22  # array elements in one generation of a chunk
_SAMPLE = 300  # states, to which the guess is adapted
_FEW_STEPS = 24  # of a path, whose duration is then never near enough to fixed to need more terms
_LONG, _NOTHING = 200, 1e-6  # generations, and a share, by which exploring may be over
_MOST_TERMS = 400
_INVERSION = 2e-4  # the relative error that a contour may leave


@dataclasses.dataclass
class _Round:
    """What some replications did.

    Attributes:
        sums: What each generation scored, for one replication.
        fixed, growing: The work that does not grow with the particles, and the rest.
        alive: The weight that was left in one replication when the work ran out.
    """

    population: float
    count: int
    fixed: float
    growing: float
    sums: list[np.ndarray] = dataclasses.field(default_factory=list)
    widest: int = 1
    alive: float = 0.0

    @property
    def is_spent(self) -> bool:
        """Whether what is left is very light, and has long scored next to nothing."""
        scored = np.sum(self.sums, axis=0)[GAIN] > 0
        return scored and max(self.alive, self.late(GAIN, 0.5), self.late(LENGTH, 0.5)) < _NOTHING

    def late(self, column: int, start: float, end: float = 1.0) -> float:
        """The share of a score that came in a part of the generations."""
        scores = np.array(self.sums).reshape(-1, ENDS)[:, column]
        return scores[int(start * len(scores)) : int(end * len(scores))].sum() / (scores.sum() or 1)


class Pilot:
    """Each round may take some work, and more for a larger model. The last is a small estimate.

    Attributes:
        trial: The tally of that round. If it has not ended, its sums are too low.
        regimes: Those that its gain passed through.
        terms: What a Laplace inversion needs here.
        may_oscillate: Whether it could need more than is usual at other rates, or another horizon.

    Raises:
        UnsupportedError: The work does not suffice to start, or particles do not cover the job.
    """

    def __init__(self, job: Job, work: float, most: float = math.inf) -> None:
        most = min(most, Limits.pilot_share * job.max_seconds * Limits.work_per_second)
        self.job, self._rounds, self.terms, self.may_oscillate = job, 0, 0, False
        self._pilots: list[tuple[list[Generation], int]] = []
        self.estimator = Ensembles(step := _step(job, Meter(min(3 * work, max(most, work)))))
        self._allowed = max(
            work,
            min(most / 2, 100 * step.work(200, 800) + 2 * sum(step.starting_work(32, _TRIALS))),
        )
        self.explore()

    def explore(self, more: float = 1.0) -> None:
        """Train and try, with so many times the work that was allowed before."""
        self._allowed *= more
        self._train(0, 2, 1)
        self._cells = self._last.widest / 2
        self._train(64, 0.5, 2)
        last = self._last  # as many particles as cost what the calls do anyway
        self._try(
            float(np.clip(64 * last.count * last.fixed / (last.growing + 1) / _TRIALS, 16, 512))
        )

    def _explorers(self, population: float) -> float:
        """A part of the population goes to all cells alike, which bounds the largest weights."""
        return max(_EVENLY * population / self._cells, 0.05)

    def _run(self, population: float, explorers: float, count: int) -> Iterator[Generation]:
        self._rounds, step = self._rounds + 1, self.estimator.step
        self.estimator = dataclasses.replace(
            self.estimator, population=population, explorers=explorers
        )
        selection = self.estimator.selection(self.job.tuning_seed(_SEED, self._rounds), count)
        self._last = last = _Round(population, count, *step.starting_work(population, count))
        try:
            for generation in self.estimator.generations(selection):
                scores, last.alive = generation.scores, generation.jumps.weight.sum() / count
                last.sums.append(np.bincount(scores.target, scores.weight, ENDS)[:ENDS] / count)
                last.fixed, last.growing = (
                    last.fixed + step.work(0, 0),
                    last.growing + generation.work - step.work(0, 0),
                )
                last.widest = max(last.widest, len(generation.particles.weight))
                yield generation
                nearly_over = len(generation.particles.weight) < last.widest / 50
                if last.fixed + last.growing > self._allowed * (3 if nearly_over else 1):
                    return
                if not population and len(last.sums) % _LONG == 0 and last.is_spent:
                    return
        except TooLargeError:
            last.alive = last.alive or 1.0

    def _train(self, population: float, explorers: float, count: int) -> None:
        step, drawn = self.estimator.step, self._run(population, explorers, count)
        if not (kept := [generation._replace(rates=np.zeros(0)) for generation in drawn]):
            return
        self._pilots = [*self._pilots[-1:], (kept, count)]
        lineage = Lineage(step, self._pilots)
        rng = np.random.default_rng(self.job.tuning_seed(_SEED, self._rounds, 1))
        if population and (states := lineage.sample(_SAMPLE, rng)) is not None:
            step.adapt(states)
        rarity = ensemble.rarity(step, np.sum(self._last.sums, axis=0))
        self.estimator = dataclasses.replace(self.estimator, cells=lineage.learn(), rarity=rarity)

    def _try(self, population: float) -> None:
        """Draw the trial, and again on a finer contour for as long as that changes it."""
        time = self.job.query.time
        if time and isinstance(self.estimator.step, TimeFree) and not self.estimator.contour:
            self.estimator.contour = Contour(time, 2.0, self._enough_terms())
        while True:
            self.regimes = RegimeShares(self.estimator.step)
            drawn = (
                g
                for g in self._run(population, self._explorers(population), _TRIALS)
                if self.regimes.add(g) is not None
            )
            self.trial = trial = self.estimator.tally(drawn, _TRIALS)
            if not ((contour := self.estimator.contour) and trial.hits):
                return
            columns = self.estimator.columns
            self.terms = columns.terms_needed(trial.means, _INVERSION)
            value, other = (
                columns.value(trial.means[None], check=check)[0] for check in (False, True)
            )
            if not self.ended or abs(value - other) < _INVERSION * abs(value) or contour.order > 60:
                return
            longer = contour.finer().terms if contour.terms < _MOST_TERMS // 2 else contour.terms
            self.estimator.contour = dataclasses.replace(contour.finer(), terms=longer)

    def _enough_terms(self) -> int:
        """To follow any sawtooth.

        A round of n exponential steps has lost its harmonics by the term 1.2 n (Dmitriev and
        Dynkin), and n steps within the horizon blur all that is past the term 1.6 √n.
        """
        sums = np.cumsum(self._last.sums, axis=0)[:, [GAIN, LENGTH]]
        steps, phases = (
            int((sums < 0.99 * sums[-1]).any(axis=1).sum()),
            self.estimator.setting.phases,
        )
        whole = max((self.job.query.time or 0) / phases.cycle_time * phases.cycle_steps, steps)
        self.may_oscillate = steps > _FEW_STEPS
        return Contour.terms + self.may_oscillate * int(
            min(1.2 * steps, 1.6 * math.sqrt(whole), _MOST_TERMS)
        )

    def enlarge(self) -> bool:
        """Draw a larger trial, if the work allows one."""
        last, most = self._last, Limits.pilot_share * self.job.max_seconds * Limits.work_per_second
        if not self.ended or last.fixed + 6 * last.growing > most:
            return False
        larger = copy.copy(self)  # so that a trial that is cut short leaves this one as it was
        larger._allowed = 2 * most
        larger._try(6 * last.population)
        if larger.ended:
            vars(self).update(vars(larger), _allowed=self._allowed)
        return larger.ended

    @property
    def ended(self) -> bool:
        """Whether every particle of the trial came to its end."""
        return not self._last.alive

    @property
    def has_hidden_regime(self) -> bool:
        """Whether a rare regime matters that reads more than the failure condition does."""
        step = self.estimator.step
        rare = (step.regimes.conditions[number] for number in self.regimes.rare())
        return not expr.variables_of(*rare) <= expr.variables_of(step.condition)

    @property
    def has_its_length(self) -> bool:
        """Whether the particles that are left would hardly lengthen a cycle."""
        last = self._last
        if self.job.query.time and not self.estimator.contour:
            return True
        return self.ended or (last.alive < Limits.seldom and last.late(LENGTH, 0.5) < 0.003)

    @property
    def lingers(self) -> bool:
        """Whether rare particles are left that score as fast as ever, for who knows how long."""
        last = self._last
        late = [(last.late(k, 0.5, 0.75), last.late(k, 0.75)) for k in (GAIN, LENGTH)]
        scoring = any(fourth > max(0.7 * third, Limits.negligible_time) for third, fourth in late)
        return scoring and 0 < last.alive < Limits.seldom / 10

    @property
    def _needed(self) -> float:
        """The replications like the trial's that would reach the job's error."""
        if not (self.ended and self.trial.hits):
            return math.inf
        summary = summarise(self.trial, self.estimator.value)
        variance = summary.relative_variance(self.trial.paths) if summary.value else math.nan
        wanted = (1.3 * normal_quantile(self.job.confidence) / self.job.rel_error) ** 2
        return variance * wanted if math.isfinite(variance) else math.inf

    @property
    def cost(self) -> float:
        """The work of a whole estimate."""
        return (
            max(self._needed, Ensembles.fewest) * self._last.growing / _TRIALS
            + 4 * self._last.fixed
        )

    def finished(self) -> Ensembles:
        """The estimator, trained further where that pays.

        Raises:
            NoPromiseError: Particles do not come to an end.
        """
        most = Limits.pilot_share * self.job.max_seconds * Limits.work_per_second
        if not self.ended and most > 3 * self._allowed:
            self.explore(most / 2 / self._allowed)
        if not self.ended:
            raise NoPromiseError(Status.UNSETTLED, self.endless)
        query, step = self.estimator.query, self.estimator.step
        if query.ask is Ask.TOTAL and isinstance(step, TimeFree) and self._last.late(LOST, 0):
            raise ProvedError(query.offset + query.scale * math.inf)
        self._allowed = math.inf
        for done in range(Limits.training_rounds):
            before, last = self.cost, self._last
            if before < 12 * (last.fixed + last.growing) * 2**done or self.job.tuning_cancelled():
                break
            population = min(3 * last.population, 2000)
            self._train(population, 0.4 + 2 * self._explorers(population), 3)
            self._try(last.population)
            if not self.cost < 0.7 * before:
                break
        self.job.note("regimes", True, f"each kept particles of its own{self.regimes.clause()}")
        return self._sized()

    @property
    def endless(self) -> str:
        return (
            f"No promise can be made: some states last for more steps than can be followed"
            f"{self.regimes.clause()}. Ask for a measure with a shorter horizon, or use `solve`."
        )

    def _sized(self) -> Ensembles:
        estimator, last = self.estimator, self._last
        cells = (len(estimator.step.chain.events) + 64) * last.widest / _TRIALS  # of a replication
        affordable = (
            Limits.pilot_share
            * self.job.max_seconds
            * Limits.work_per_second
            / (last.growing / _TRIALS + 1)
            / Ensembles.fewest
        )
        growth = max(min(self._needed / _REPLICATIONS, _CELLS / cells, affordable), 1)
        population = last.population * growth
        if self.job.paths:
            population = min(population, max(self.job.paths // Ensembles.fewest, 1))
        contour = estimator.contour and dataclasses.replace(
            estimator.contour, terms=min(self.terms + 4, estimator.contour.terms)
        )
        sized = dataclasses.replace(
            estimator, population=population, explorers=self._explorers(population), contour=contour
        )
        worthwhile = 4 * _TRIALS * last.fixed / (last.growing * growth + 1)
        sized.first_chunk = sized.largest_chunk = int(
            np.clip(min(worthwhile, _CELLS / cells / growth), 1, 32)
        )
        sized.regimes = self.regimes.rare()
        sized.host_work = min(self.cost, 1e15)
        sized.rough = summarise(self.trial, estimator.value).value
        return sized


def _step(job: Job, meter: Meter) -> Step:
    rng = np.random.default_rng(job.tuning_seed(_SEED))
    if job.model.has_clocks:
        require_meaning(timing := Timing(job.setting()))
        return Windows(timing, meter, rng)
    setting = job.setting(prune=True)
    phases, time = setting.phases, setting.query.time
    if phases.doubt and not time:
        raise UnsupportedError(phases.doubt)
    seldom = (
        time and phases.cycle_steps > Limits.longest_cycle / 20 and phases.cycle_time > time / 3
    )
    return (
        Windows(Timing(setting), meter, rng)
        if phases.window or phases.doubt or seldom
        else TimeFree(setting, meter)
    )


def moved(base: Ensembles, job: Job) -> Ensembles:
    """What `base` has learned, for a job that differs from its own in the parameters' values."""
    found = copy.copy(base)
    found.step = _step(job, Meter())
    if type(found.step) is not type(base.step):
        raise UnsupportedError("at these values the particles take another kind of step")
    found.step.guess_as(base.step)
    found.setting, found.query = found.step.setting, found.step.query
    return found


def build(job: Job) -> Ensembles:
    return Pilot(job, Limits.check_work).finished()
