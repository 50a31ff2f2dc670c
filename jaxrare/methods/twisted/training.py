"""Builds the method `twisted`: walks to see what is ordinary, and trains as far as that pays."""

from __future__ import annotations

import dataclasses
import math

import jax
import numpy as np

from jaxrare.engine.compiler import double_precision, to_host
from jaxrare.engine.dynamics import Dynamics
from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.methods.twisted.episodes import BLOCKS, Episodes, Round
from jaxrare.methods.twisted.fit import fit
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.estimator import NoPromiseError
from jaxrare.samplers.job import Job, Progress
from jaxrare.samplers.steered import require_supported
from jaxrare.samplers.twisted.estimator import Twisted
from jaxrare.samplers.twisted.network import Features, Network
from jaxrare.samplers.twisted.sources import Sources, comes_back, settle
from jaxrare.samplers.twisted.step import Rules, Softening, Twist
from jaxrare.samplers.twisted.walker import LANES, Walker
from jaxrare.stats.tally import normal_quantile
from jaxrare.structure.counts import failure_modes, on_rare_side
from jaxrare.structure.setting import Setting
from jaxrare.tuning.gradient import Step

_SEED = 2**22  # no other method's training has it
_LONG_HORIZON, _CLIMB = 16, 40  # in memories; and in steps, for each unit of distance
_SOFT = 0.25  # of a true score: the softening's at a distance of 0
_TRUE = 0.6  # the true share of the score, from which the softening is steep enough
_POLISHED = 0.8  # and that up to which it still rises gently, since what it earns is lost work
_SETTLED = 0.5  # the lag under which the value is fit to resample by
_NEGLIGIBLE = math.log(1e-5)
_RATE = 0.02
_SEARCH, _FEWEST, _MOST = 120, 10, 120  # rounds: to reach every mode, and then to refine
_ROUND = 0.6  # the ensembles that a round must save: less than it costs, since it also thins tails
_STEEPEST = 50.0
_BLOCK_NOISE = 0.1  # the variance that weights may gather between two looks


def _rules(job: Job, setting: Setting) -> tuple[Rules, Sources]:
    """Paths with the time left where it matters, and otherwise paths without it."""
    query, chain = setting.query, setting.chain
    if not (modes := failure_modes(setting)) or setting.shortened:
        raise UnsupportedError(
            f"twisted particles need a rare condition of 1 to {Limits.network_modes} cut sets, "
            "and no counter that drifts for long",
            hint="Leave the method at `auto`.",
        )
    rules = Rules(Dynamics.of(setting), Features.of(chain, modes, None), None, query.ask)
    horizon = math.inf if query.time is None else query.time
    if query.ask in (Ask.GAMMA, Ask.REACH) and query.time is None:
        return rules, Sources(horizon, None)
    walker = Walker(setting, rules, job.tuning_seed(_SEED, 0))
    if not rules.dynamics.avoids and (ordinary := settle(walker, horizon / _LONG_HORIZON)):
        climb = _CLIMB * np.median(walker.nearest(ordinary.states)) / ordinary.steps
        if horizon > climb * ordinary.memory and comes_back(walker, ordinary):
            at_instant = query.ask is Ask.INSTANT
            ask = Ask.LONG_RUN if at_instant else query.ask
            rules = dataclasses.replace(rules, killing=ordinary.killing, ask=ask)
            return rules, Sources(horizon, ordinary, at_instant)
    if query.time is None:
        advice = (
            "No promise can be made: the system does not soon settle into one regime that it "
            "always comes back to. Ask for a measure with a horizon, or use `solve`."
        )
        raise NoPromiseError(Status.UNSETTLED, advice)
    features = Features.of(chain, modes, horizon)
    return dataclasses.replace(rules, features=features), Sources(horizon, None)


def _plain(walker: Walker, sources: Sources) -> tuple[np.ndarray, float, float]:
    """States that plain walks come to, the time that they take and their steps."""
    if ordinary := sources.ordinary:
        return ordinary.states, ordinary.memory, ordinary.steps
    if sources.horizon == math.inf:
        lanes = walker.start, np.full(LANES, np.inf), np.ones(LANES, bool)
        states, steps = walker.advance(None, *lanes, 4 * BLOCKS).lanes.state, walker.jumps / LANES
        speed = walker.setting.chain.rates(np.hstack([states, walker.start])).sum(axis=0).mean()
        return states, max(steps, 8) / speed, steps
    reached = walker.walk(walker.start, sources.horizon, Limits.longest_twisted_path)
    if reached is None:
        advice = f"Paths take more than {Limits.longest_twisted_path:,} steps: too many to train."
        raise NoPromiseError(Status.TRUNCATED, advice)
    return reached, sources.horizon, walker.jumps / LANES


class _Trainer:
    """Policy iteration, while the softening grows steeper and so moves the target outwards.

    Attributes:
        steps: Those of a block, so that a path has about `BLOCKS`.
        is_whole: Whether paths reach every mode that matters, and return about their value.
        refined: The rounds in which they have.
        noise: The variance of a path's log-weight, over the last few rounds.
        shares: Of the training paths, by mode.
    """

    def __init__(self, walker: Walker, sources: Sources) -> None:
        rules, (states, span, length) = walker.rules, _plain(walker, sources)
        self.rules, self.rounds, self.refined = rules, 0, 0
        self.is_whole, self.blocks, self.noise = False, float(BLOCKS), 0.0
        modes, self.steps = rules.features.modes, float(np.clip(length / BLOCKS, 2, 32))
        distances = rules.features.distances(states)[:modes]
        steepness = 0.5 / np.maximum(distances.std(axis=1), 1)
        if rules.dynamics.stops_at_target:
            self._softness, self._lasting = _SOFT * np.array([1 / span, 1]), 1.0
        elif rules.ask is Ask.INSTANT:
            self._softness, self._lasting = _SOFT * np.array([0, 1]), 1.0
        else:
            self._softness = _SOFT * np.array([1, span / max(length, 1)])
            self._lasting = span * (_LONG_HORIZON if sources.ordinary else 1)
        with double_precision():
            count = len(jax.eval_shape(rules.features.__call__, states, np.ones(LANES)))
        value = Network.new(count, modes, 1, walker.rng)
        value.linear[:, 0, -1] = -steepness * distances.mean(axis=1)
        tilts = Network.new(count, modes, len(walker.setting.chain.events), walker.rng)
        self._reward = self._largest = 1.0
        self.twist = Twist(value, tilts, self._softening(steepness))
        self.shares, self._episodes = np.full(modes, 1 / modes), Episodes(walker, sources)

    def _softening(self, steepness: np.ndarray) -> Softening:
        ceiling = np.log(2 * self._largest * self._lasting)
        running, closing = self._softness * self._reward
        return Softening(steepness, running, closing, ceiling)

    def round(self) -> Step:
        seen = self._episodes.run(self.twist, round(self.steps), self.shares)
        rate = np.float64(_RATE / (1 + self.refined / 5))
        twist = to_host(fit(self.rules, self.twist, seen.samples, rate, np.bool_(not self.rounds)))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(twist)):
            raise NoPromiseError(Status.NO_HITS, "Training diverged.")
        self.twist = twist._replace(softening=self._steeper(seen))
        values = seen.log_value + np.log(np.maximum(seen.true, 1e-9))
        shares = np.exp(values - np.logaddexp.reduce(values))
        # The softened value is too high, so a mode that is negligible by it need not be reached.
        wanting = (seen.true < _TRUE - 0.1) & (seen.log_value > values.max() + _NEGLIGIBLE)
        self.is_whole = not wanting.any() and shares @ np.abs(seen.lag) < _SETTLED
        self.rounds, self.refined = self.rounds + 1, self.refined + self.is_whole
        self.shares = np.where(wanting, 1, np.sqrt(shares)) + 0.1
        self.shares /= self.shares.sum()
        steps = self.steps * seen.blocks
        self.steps = float(np.clip(self.steps * math.sqrt(seen.blocks / BLOCKS), 2, 32))
        self.blocks = seen.blocks
        self.noise = (2 * self.noise + float(shares @ seen.noise)) / 3
        variance = shares @ ((1 + seen.noise) / np.maximum(seen.true, 1 / LANES) - 1)
        return Step(float(np.exp(values).sum()), float(variance), steps)

    def _steeper(self, seen: Round) -> Softening:
        """For modes that seldom truly score, once the value has caught up with the last rise."""
        lag, true = np.abs(seen.lag), seen.true
        factors = np.select(
            [lag > 1, true < 0.2, true < _TRUE, (true < _POLISHED) & (lag < 0.1)],
            [1, 1.25, 1.1, 1.05],
            1,
        )
        if not self.rules.dynamics.stops_at_target:
            rewards = self.rules.dynamics.reward(np.moveaxis(seen.samples.state, 0, 1))
            if rewards.any():
                self._reward, self._largest = np.median(rewards[rewards > 0]), rewards.max()
        return self._softening(np.minimum(self.twist.softening.steepness * factors, _STEEPEST))


def _pays(job: Job, trainer: _Trainer) -> bool:
    """Whether another round would save more paths than it costs, if noise falls as 1/√rounds."""
    paths = trainer.noise * (normal_quantile(job.confidence) / job.rel_error) ** 2
    return trainer.refined < _FEWEST or trainer.refined < min(paths / (2 * _ROUND * LANES), _MOST)


def _sharing(job: Job, estimator: Twisted, trainer: _Trainer) -> int:
    """The number that gives the least variance × work. A plain step costs half a twisted one."""
    if estimator.sources.ordinary is None:
        return 1
    walker = Walker(estimator.setting, estimator.rules, job.tuning_seed(_SEED, 2))
    worth = estimator.offer(walker, estimator.twist).worth.sum(axis=0)
    spread, work = np.var(worth / worth.mean()), walker.jumps / LANES / 2
    steps = trainer.steps * trainer.blocks
    return min((1, 2, 4), key=lambda n: (trainer.noise + n * spread) * (steps + work / n))


def build(job: Job) -> Twisted:
    setting = on_rare_side(job.setting(prune=True), job.query)
    require_supported(setting)
    rules, sources = _rules(job, setting)
    trainer = _Trainer(Walker(setting, rules, job.tuning_seed(_SEED, 1)), sources)
    history: list[Step] = []
    while trainer.rounds - trainer.refined < _SEARCH:
        history.append(dataclasses.replace(trainer.round(), seconds=job.elapsed))
        job.report(Progress("tuning"))
        if trainer.is_whole and (job.tuning_cancelled() or not _pays(job, trainer)):
            longer = np.clip(_BLOCK_NOISE * trainer.blocks / (trainer.noise + 1e-9), 1, 2)
            estimator = Twisted(
                setting, rules, sources, trainer.twist, round(trainer.steps * longer)
            )
            estimator.sharing = _sharing(job, estimator, trainer)
            estimator.history, estimator.rough = tuple(history), history[-1].value
            job.note("a trained twist", True, f"its value was fitted in {trainer.rounds} rounds")
            return estimator
    raise NoPromiseError(Status.NO_HITS, "Training did not find the way to every failure mode.")
