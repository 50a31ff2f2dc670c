"""A model and a measure as a pytree."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import usual_promotion
from jaxrare.engine.dynamics import Dynamics, Function
from jaxrare.engine.proposal import Proposal
from jaxrare.errors import InvalidInputError, UnsupportedError, suggest
from jaxrare.functional import clocks
from jaxrare.functional.parameters import Formulas
from jaxrare.functional.value import without_function_leaves
from jaxrare.model.measures import Ask, Measure, Property
from jaxrare.model.model import Model
from jaxrare.samplers.cycles.lanes import Setup
from jaxrare.samplers.job import Job, new_job
from jaxrare.samplers.mixture import Directed
from jaxrare.samplers.timed import step as timed
from jaxrare.samplers.timed.estimator import require_horizon
from jaxrare.stats.laplace import Contour
from jaxrare.structure import safety, walks
from jaxrare.tuning.gradient import is_number

_Args = ParamSpec("_Args")
_Out = TypeVar("_Out")
_ESTIMATE = "Use `estimate` and `tune`."
_ORDER = 2.0  # the discount that steers, times the horizon, as in `estimate`


def in_double_precision(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """Refuse 32-bit mode, which no function under a caller's `jit` could leave by itself."""

    @functools.wraps(function)
    def checked(*args: _Args.args, **kwargs: _Args.kwargs) -> _Out:
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise UnsupportedError(
                "jaxrare.functional needs JAX's 64-bit mode",
                hint='Call jax.config.update("jax_enable_x64", True) first.',
            )
        with usual_promotion():
            return function(*args, **kwargs)

    return checked


class Source:
    """All of a problem that stays on the host. It is compared by identity, as a static field."""

    def __init__(self, job: Job) -> None:
        scheme = clocks.scheme_of(job) if job.model.has_clocks else None
        setting = scheme.timing.setting if scheme else job.setting()
        self.setting, self.query, chain = setting, setting.query, setting.chain
        time, ask = self.query.time, self.query.ask
        self.contour = contour = Contour(time, _ORDER) if time else None
        length = self.query.reward if ask is Ask.TOTAL else ~setting.model.vanishing
        outputs = {"rates": chain.rate_trees, "reward": [self.query.reward], "length": [length]}
        self.formulas = Formulas(setting, outputs)
        self.clocks = clocks.Sampler(job, scheme, self.formulas) if scheme else None
        self.cycles = Setup(
            dynamics=Dynamics.of(setting),
            proposal=None,
            length=Function.of(chain.program([length], "real")),
            anchors=chain.start[:, None],
            nodes=(np.append(_ORDER / contour.time, contour.nodes) if contour else np.zeros(1))[
                :, None
            ],
            reach=np.exp(contour.damping / 2 if contour else 0),
            switches=None,
            window=None,
            stretch=np.int32(2**30),  # one excursion, after the whole walk
            walks=ask is not Ask.GAMMA,
        )

    @functools.cached_property
    def directed(self) -> Directed | None:
        with jax.ensure_compile_time_eval():  # a model may call JAX
            return Directed.of(self.setting)

    @functools.cached_property
    def worth(self) -> np.ndarray:
        """About how much a cycle's gain at each Laplace node moves the answer."""
        if self.contour is None:
            return np.ones((1, 1))
        nodes = self.contour.nodes
        cycles = 1 + 1 / (nodes * self.setting.phases.cycle_time)
        slope = cycles if self.query.ask is Ask.INSTANT else cycles / nodes
        return np.append(0, self.contour.invert(np.eye(len(nodes))) * slope)[:, None]

    def require_covered(self, proposal: Any) -> None:
        if not isinstance(proposal, Proposal):
            raise InvalidInputError(f"expected a Proposal, not {type(proposal).__name__}")
        if proposal._method or proposal._sampler == "clocks":
            cause = f"jaxrare.functional does not cover {type(proposal).__name__}"
            raise UnsupportedError(cause, hint=_ESTIMATE)
        if self.clocks:
            if proposal._sampler == "timed":
                cause = f"{type(proposal).__name__} draws sojourns, which a model's clocks decide"
                raise UnsupportedError(cause, hint="Write a Proposal that reads `context.clocks`.")
        elif proposal._sampler == "timed":
            require_horizon(self.setting)
        elif self.cycles.walks:
            with jax.ensure_compile_time_eval():
                phases = self.setting.phases
            if (
                phases.window
                or phases.doubt
                or phases.anchors.shape[1] > 1
                or phases.switches.any()
            ):
                raise UnsupportedError(
                    f"jaxrare.functional finds {self.query.name} from cycles at the start state, "
                    "and this system has slow phases or seldom returns there",
                    hint=f"{_ESTIMATE} With a horizon, a TimedProposal needs no cycles.",
                )


class Problem(eqx.Module):
    """A model and a measure, from `prepare`. New parameters change its leaves alone."""

    _cycles: Setup = eqx.field(repr=False)
    _source: Source = eqx.field(static=True, repr=False)

    @property
    def parameters(self) -> dict[str, Array]:
        """The value of each parameter that `with_parameters` can change."""
        values, source = self._cycles.dynamics.parameters, self._source
        names = enumerate(source.setting.model.parameters)
        return {name: values[..., k] for k, name in names if name not in source.formulas.refused}

    @property
    def variable_names(self) -> tuple[str, ...]:
        return tuple(self._source.setting.model.rows)

    @property
    def event_names(self) -> tuple[str, ...]:
        return tuple(event.name for event in self._source.setting.chain.events)

    @in_double_precision
    def with_parameters(self, values: Mapping[str, Any]) -> Problem:
        """The same problem with other values, which may be traced, for some real parameters.

        Raises:
            UnsupportedError: A parameter decides a condition, so that paths cannot be reweighed.
        """
        model, formulas = self._source.setting.model, self._source.formulas
        if not values:
            return self
        for name, value in values.items():
            if name not in model.parameters:
                cause = f"'{name}' is not a real parameter of {model.name}"
                raise InvalidInputError(cause, hint=suggest(name, model.parameters))
            if name in formulas.refused:
                raise UnsupportedError(
                    f"the parameter '{name}' cannot be traced: {formulas.refused[name]}",
                    hint="Change it in the model, and prepare that.",
                )
            if jnp.ndim(value):
                cause = f"'{name}' must be one number, and has shape {jnp.shape(value)}"
                raise InvalidInputError(cause, hint="For many, use jax.vmap.")
        given = {name: jnp.asarray(value, jnp.float64) for name, value in values.items()}
        moved = functools.partial(formulas.moved, changed=given, values=self.parameters | given)
        old, places = self._cycles.dynamics, np.array([*map([*model.parameters].index, given)])
        dynamics = dataclasses.replace(
            old,
            rates=moved("rates", old.rates),
            reward=moved("reward", old.reward),
            parameters=jnp.asarray(old.parameters).at[places].set(jnp.stack([*given.values()])),
        )
        length = moved("length", self._cycles.length)
        cycles = dataclasses.replace(self._cycles, dynamics=dynamics, length=length)
        return Problem(cycles, self._source)


def setup_of(source: Source, cycles: Setup, proposal: Any, is_timed: bool) -> Any:
    """What the engine's step needs, for either kind of path."""
    if not is_timed:
        return dataclasses.replace(cycles, proposal=proposal)
    horizon: Any = np.float64(require_horizon(source.setting))
    return timed.Setup(cycles.dynamics, proposal, horizon, source.query.ask is Ask.INSTANT)


@in_double_precision
def prepare(model: Model, measure: Measure | Property) -> Problem:
    """Compile a model and a measure to a pytree, on the host.

    Raises:
        UnsupportedError: The measure is not covered, or is settled before any jump.
    """
    job = new_job(model, measure)
    if job.query.earliest:
        cause = "jaxrare.functional does not cover a lower time bound"
        raise UnsupportedError(cause, hint="Use `solve`.")
    safety.check_model(job.query.model or model)
    setting, query = job.setting(), job.query
    ended = walks.holds(setting.chain, query.target | query.avoid, setting.chain.start[:, None])[0]
    if ended or query.time == 0:
        raise UnsupportedError(f"the start state alone decides {query.name}", hint="Use `solve`.")
    source = Source(job)
    return Problem(jax.tree.map(jnp.asarray, source.cycles), source)


@in_double_precision
def init(problem: Problem, proposal: Proposal) -> Any:
    """The proposal fitted to the problem on the host, as a pytree for `jit`, `grad` and optax.

    Its floating-point leaves become float64, and functions among its leaves become structure.
    """
    problem._source.require_covered(proposal)
    fitted = without_function_leaves(proposal.prepare(problem._source.setting))
    return jax.tree.map(lambda a: jnp.asarray(a, jnp.float64) if is_number(a) else a, fitted)
