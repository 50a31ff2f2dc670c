"""Paths with clocks: a walk at the true laws, and then one excursion that leaves it.

These are the steps of `samplers.clocks`. All of a walk offers one launch, so that a path has one
length. Every walk ends before the first excursion begins, so a step is of one kind only.
"""

from __future__ import annotations

import dataclasses
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.clock_step import End
from jaxrare.engine.dynamics import Dynamics, Function
from jaxrare.engine.proposal import NEVER
from jaxrare.errors import UnsupportedError
from jaxrare.functional.likelihood import Hazards, Likelihood
from jaxrare.functional.parameters import Formulas
from jaxrare.model.measures import Ask, Unavailability
from jaxrare.samplers.clocks import excursion, steering, walk
from jaxrare.samplers.clocks.given import Adapter
from jaxrare.samplers.clocks.replicas import read
from jaxrare.samplers.clocks.runner import STAGES, Runner
from jaxrare.samplers.clocks.scheme import Scheme, choose_scheme, timing_of
from jaxrare.samplers.estimator import NoPromiseError
from jaxrare.samplers.job import Job


class Lanes(NamedTuple):
    """Each path so far.

    Attributes:
        stage: 1 after a warm-up, and `launch_stage` the stage that the excursion left.
        drawn: What the delays are drawn from.
    """

    walks: walk.Walks
    held: walk.Launches
    away: excursion.Excursions
    stage: Int[Array, " lanes"]
    launch_stage: Int[Array, " lanes"]
    flaw: Int[Array, " lanes"]
    drawn: Hazards
    stream: Any

    @property
    def left(self) -> Array:
        return ((self.walks.end == 0) | (self.away.end == 0) | (self.flaw > 0)).astype(jnp.int32)

    @property
    def state(self) -> Array:
        stuck = (self.walks.end == End.INVALID) | (self.walks.end == End.DEADLOCK)
        return jnp.where(stuck, self.walks.paths.state, self.away.paths.state)


class Steps(NamedTuple):
    """One step of each lane.

    Attributes:
        gain: Weighed for the proposal.
        launches: The excursion leaves from here, unless it does from a later step.
        excursion: The step is the excursion's.
    """

    state: Int[Array, "variables lanes"]
    age: Float[Array, "events lanes"]
    wait: Float[Array, " lanes"]
    event: Int[Array, " lanes"]
    gain: Float[Array, " lanes"]
    length: Float[Array, " lanes"]
    stage: Int[Array, " lanes"]
    launches: Bool[Array, " lanes"]
    excursion: Bool[Array, " lanes"]
    log_chance: Float[Array, " lanes"]
    decision: steering.Decision | None


def scheme_of(job: Job) -> Scheme:
    """That of `estimate`, but steered even where failure is common at these parameters."""
    if job.query.frequency and job.query.down is not None:
        job = job.anew(query=Unavailability().query(job.model, job.query.down))
    try:
        scheme = choose_scheme(job, timing_of(job))
    except NoPromiseError as refusal:
        raise UnsupportedError(refusal.advice) from None
    if doubt := scheme.doubt or (scheme.calendars and "the offsets of its calendars drift"):
        raise UnsupportedError(
            f"jaxrare.functional does not cover this model, since {doubt}", hint="Use `estimate`."
        )
    ends = scheme.setup.cycles or scheme.warm_up or scheme.timing.horizon < np.inf
    return scheme.with_flags(launches=bool(scheme.setup.tables and ends))


class Sampler:
    """Draws and weighs the paths of one scheme."""

    def __init__(self, job: Job, scheme: Scheme, formulas: Formulas) -> None:
        self.scheme, timing = scheme, scheme.timing
        self.likelihood, self.ask = Likelihood(timing, formulas), timing.setting.query.ask
        self._runner = Runner(timing, scheme.setup, np.random.SeedSequence(0))
        self._down = None
        if job.query.frequency and job.query.down is not None:
            self._down = Function.of(timing.setting.chain.program([job.query.down], "bool"))
        self.query = job.query if self._down else timing.setting.query

    def adapter(self, dynamics: Dynamics, proposal: Any) -> Adapter:
        return jax.tree.map(
            lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a,
            Adapter.of(self.scheme, proposal, dynamics),
        )

    def _setup(self, drawn: Hazards) -> walk.Setup:
        setup = jax.tree.map(jnp.asarray, self.scheme.setup)
        laws = dataclasses.replace(setup.dynamics.laws, offset=drawn.offset, power=drawn.power)
        dynamics = dataclasses.replace(setup.dynamics, speeds=drawn.speeds, laws=laws)
        return dataclasses.replace(setup, dynamics=dynamics)

    def start(self, dynamics: Dynamics, key: Array, count: int) -> Lanes:
        drawn, one = self.likelihood.hazards(dynamics), self._runner.fresh(1)
        walks = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], count)), one)
        (for_delays, for_end), paths = jax.random.split(key), walks.paths
        hazards = jax.random.exponential(for_delays, paths.left.shape, jnp.float64)
        events = np.arange(len(hazards), dtype=np.int32)[:, None]
        delays = self._setup(drawn).dynamics.laws.delay(events, hazards)
        walks = walks._replace(paths=paths._replace(left=jnp.where(paths.left < 0, -1, delays)))
        if self.scheme.warm_up:
            walks = walks._replace(until=self._until(0, jax.random.uniform(for_end, (count,))))
        zeros, none = jnp.zeros(count), jnp.zeros(count, jnp.int32)
        held = walk.Launches(walks.paths, none, none, zeros, zeros, zeros)
        return draw.once(Lanes(walks, held, _begun(held), none, none, none, drawn, None))

    def _until(self, stage: int, uniform: Array) -> Array:
        """The ends are spread out, so that they keep in step with no period of the system."""
        return self.scheme.warm_up * (stage + 1 + uniform / 2)

    def observe(self, adapter: Adapter, lanes: Lanes) -> tuple[Lanes, Steps]:
        setup = self._setup(lanes.drawn)
        if not self.scheme.setup.launches:
            return self._walk(setup, lanes, None)
        steer = jax.jit(lambda lanes: self._steer(setup, adapter, lanes))
        shapes = jax.eval_shape(steer, lanes)[1].decision
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        walking = (lanes.walks.end == 0).any()
        return jax.lax.cond(walking, lambda at: self._walk(setup, at, blank), steer, lanes)

    def _crossed(self, before: Array, after: Array) -> Array:
        assert self._down is not None
        return self._down(after)[0] & ~self._down(before)[0]

    def _flaw(self, end: Array) -> Array:
        stuck = (end == End.INVALID) | ((end == End.DEADLOCK) & (self.ask is not Ask.GAMMA))
        return jnp.where(stuck, end, 0)

    def _walk(self, setup: walk.Setup, lanes: Lanes, blank: Any) -> tuple[Lanes, Steps]:
        before = lanes.walks._replace(gain=0 * lanes.walks.gain, length=0 * lanes.walks.length)
        marked = lanes.held._replace(window=jnp.full_like(lanes.held.window, -1))
        walks, held, stream, event = walk.step(setup, before, marked, lanes.stream)
        launches, gain = held.window >= 0, walks.gain
        held = held._replace(window=jnp.where(launches, held.window, lanes.held.window))
        if self._down:
            away = before.away
            if setup.tables:
                away |= draw.look_up(setup.tables.arms, event) & setup.launches
            gain = self._crossed(before.paths.state, walks.paths.state).astype(jnp.float64)
            gain *= walk.own_share(setup, walks.paths.state, away)
        stage, flaw = lanes.stage, jnp.maximum(lanes.flaw, self._flaw(walks.end))
        seen = Steps(
            *_move(before, walks, event),
            *(gain, walks.length, stage, launches, jnp.zeros_like(launches)),
            *(jnp.full_like(gain, NEVER), blank),
        )
        launch_stage = jnp.where(launches, stage, lanes.launch_stage)
        if self.scheme.warm_up:
            stream, uniform = draw.uniform(stream)
            warm = (walks.end == End.TIME) & (stage == 0)
            walks = draw.where(warm, walks._replace(end=0, until=self._until(1, uniform)), walks)
            held = held._replace(flux=jnp.where(warm & (self.ask is Ask.LONG_RUN), 0, held.flux))
            stage += warm
        return Lanes(
            walks, held, _begun(held), stage, launch_stage, flaw, lanes.drawn, stream
        ), seen

    def _steer(self, setup: walk.Setup, adapter: Adapter, lanes: Lanes) -> tuple[Lanes, Steps]:
        assert setup.tables is not None
        before = lanes.away._replace(gain=0 * lanes.away.gain)
        step = inspect.unwrap(excursion.step)  # the caller compiles it
        away, made, stream = step(setup.dynamics, setup.tables, adapter, before, lanes.stream)
        gain, busy = away.gain, before.end == 0
        if self._down:
            gain = self._crossed(before.paths.state, away.paths.state) * away.weight
            gain *= excursion.share(setup.tables, away.paths.state, away.mode)
        chance = steering.log_chance(None, adapter, made)
        seen = Steps(
            *_move(before, away, made.event),
            *(gain, jnp.zeros_like(gain), lanes.launch_stage, jnp.zeros_like(busy), busy),
            *(jnp.where(made.pushed | made.stretched, chance, NEVER), made),
        )
        flaw = jnp.maximum(lanes.flaw, self._flaw(away.end))
        return lanes._replace(away=away, flaw=flaw, stream=stream), seen

    def require_sound(self, lanes: Lanes) -> None:
        paths = lanes.walks.paths._replace(state=np.asarray(lanes.state))
        self._runner.check(lanes.walks._replace(end=np.asarray(lanes.flaw), paths=paths))

    def weights(self, dynamics: Dynamics, lanes: Lanes, steps: Steps) -> Array:
        """The likelihood ratio, for other parameters, of each path up to the end of each step."""
        now = self.likelihood.hazards(dynamics)

        @jax.checkpoint
        def change(step: tuple[Array, ...]) -> Array:
            return jax.lax.cond(
                (step[3] >= 0).any(),
                lambda: self.likelihood(now, *step) - self.likelihood(lanes.drawn, *step),
                lambda: jnp.zeros_like(step[2]),
            )

        each, places = jax.lax.map(change, steps[:4]), jnp.arange(len(steps.event))[:, None]
        launch = jnp.where(steps.launches, places, 0).max(axis=0)
        walked = jnp.cumsum(jnp.where(steps.excursion, 0, each), axis=0)
        steered = jnp.cumsum(jnp.where(steps.excursion | (places < launch), each, 0), axis=0)
        return jnp.exp(jnp.where(steps.excursion, steered, walked))

    def mean(self, weights: Array, steps: Steps) -> Array:
        means = [
            jnp.where(steps.stage == stage, weights * part, 0).sum(axis=0).mean()
            for part in (steps.gain, steps.length)
            for stage in range(STAGES)
        ]
        each: Any = jnp.stack(means)[None]
        return read(self.ask, bool(self.scheme.warm_up), each)[0]


def _begun(held: walk.Launches) -> excursion.Excursions:
    lanes = excursion.start(held, np.zeros(len(held.flux), np.int32))
    end = jnp.where(held.flux > 0, End.NONE.value, End.HOME.value).astype(jnp.int32)
    return jax.tree.map(jnp.asarray, lanes._replace(end=end))


def _move(before: Any, after: Any, event: Array) -> tuple[Array, Array, Array, Array]:
    wait = after.paths.time - before.paths.time
    return before.paths.state, before.paths.age, wait, jnp.where(before.end == 0, event, -1)
