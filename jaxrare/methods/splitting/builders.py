"""Builds conditional Monte Carlo, with exact or estimated intermediate values, and splitting."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxrare import formats
from jaxrare.engine.dynamics import Function
from jaxrare.engine.importance import distance_importance
from jaxrare.engine.table import Listing, Table, padded
from jaxrare.errors import InvalidInputError, UnsupportedError, suggest
from jaxrare.formats.queries import number as read_number
from jaxrare.methods.splitting import levels
from jaxrare.model import expr
from jaxrare.model.measures import Gamma
from jaxrare.results.result import Status
from jaxrare.samplers.branching import step as branching
from jaxrare.samplers.branching.estimator import Branching, require_regeneration
from jaxrare.samplers.estimator import NoPromiseError
from jaxrare.samplers.job import Job
from jaxrare.solver.linear import expected_gain
from jaxrare.solver.space import flow_of, flux, require_time_to_pass
from jaxrare.structure.setting import Setting
from jaxrare.structure.state_space import explore
from jaxrare.structure.work import Meter

_MOST_LEVELS = 63
_STEPS = {  # what the pilot chooses from
    "forward-steps": (1.0, 2.0),
    "consecutive-failures": (1.0, 2.0),
    "rarity": (0.7, 1.5, 3.0, 6.0),
}
_NO_HITS = (
    "No branch of the pilot failed, which does not mean that the answer is 0. Some step towards "
    "failure is too rare for branching, which only repeats true paths. Use the method `learned`."
)


def cmie(job: Job) -> Branching:
    variant = job.options["variant"]
    if variant and job.options["sets"]:
        raise InvalidInputError("give `sets` or `variant`, not both: each says where paths branch")
    if variant and variant not in _STEPS:
        hint = suggest(variant, _STEPS) or f"Choose from {', '.join(_STEPS)}."
        raise InvalidInputError(f"cmie has no variant '{variant}'", hint=hint)
    return _piloted(job, _candidates(job, variant or "forward-steps", fixed=False))


def splitting(job: Job) -> Branching:
    return _piloted(job, _candidates(job, "forward-steps", fixed=True))


def conditional(job: Job) -> Branching:
    """Score the exact value of the first intermediate state that a cycle enters."""
    job.options = {**job.options, "levels": 1}
    first = _candidates(job, "forward-steps", fixed=False)[0]
    known = _exact_values(job, first.setting)
    return Branching(first.setting, first.tree.rule, levels=1, mark=first.mark, known=known)


def _exact_values(job: Job, setting: Setting) -> tuple[Table, np.ndarray]:
    """From each state: the chance of failing before the start state, and the reward until then."""
    meter = Meter(None, job.began + job.max_seconds)
    space = explore(setting.chain, sinks=[setting.query.target], meter=meter)
    require_time_to_pass(space)
    gains = np.column_stack([flux(space, space.target < 0), space.evaluate(setting.query.reward)])
    values, error = expected_gain(flow_of(space, space.target <= 0), gains, meter)
    if not (error < 1e-7 and np.isfinite(values).all()):
        raise UnsupportedError(
            "the values of the intermediate states cannot be computed", hint="Use `cmie`."
        )
    listing = Listing([expr.var(name) for name in setting.model.rows], space.states)
    return Table.of(setting.chain, [listing]), padded([values])


def _own_importance(job: Job, setting: Setting) -> branching.OwnImportance | None:
    given = job.options["importance"]
    if isinstance(given, str) and not given:
        return None
    if isinstance(given, str | expr.Expr):
        tree = read_number(job.model, given, "importance")
        return branching.OwnImportance(Function.of(setting.chain.program([tree], "real")))
    if not callable(given):
        raise InvalidInputError(
            f"importance must be an expression or a function of the state, not {given!r}"
        )
    return branching.OwnImportance(given)


def _candidates(job: Job, variant: str, *, fixed: bool) -> list[Branching]:
    """An estimator for each step that the pilot should try. They share one program."""
    setting, sets, step = job.setting(), job.options["sets"], job.options["step"]
    most = job.options["levels"] or _MOST_LEVELS
    own = _own_importance(job, setting)
    if own and (sets or variant != "forward-steps"):
        rival = "sets" if sets else "variant"
        raise InvalidInputError(
            f"give `importance` or `{rival}`, not both: each says where paths branch"
        )
    counts = variant != "rarity" and not own
    if not 0 <= step < math.inf or (counts and not step.is_integer()):
        wanted = "a whole number, 1 or more" if counts else "a positive number"
        raise InvalidInputError(f"the option 'step' must be {wanted}, not {step!r}")
    if most > _MOST_LEVELS:
        raise InvalidInputError(f"the option 'levels' must be {_MOST_LEVELS} or less, not {most}")
    if sets and step:
        raise InvalidInputError("give `sets` or `step`, not both: each says where paths branch")
    require_regeneration(setting)
    rule = branching.Rule(None, None, np.float64(0), np.bool_(fixed), np.float64(0))
    if sets:
        texts = sets.split(";") if isinstance(sets, str) else sets
        texts = texts if isinstance(texts, Sequence) else [texts]
        if len(texts) > (allowed := min(most, _MOST_LEVELS)):
            raise InvalidInputError(
                f"there are {len(texts)} sets, and at most {allowed} can be used"
            )
        tests = [formats.resolve(job.model, Gamma(down=text)).target for text in texts]
        inside = Function.of(setting.chain.program(tests, "bool"))
        return [Branching(setting, dataclasses.replace(rule, sets=inside), levels=len(tests))]

    importance = own or distance_importance(setting)
    mark = float(np.asarray(branching.progress(importance, setting.chain.start[:, None]))[0])
    if not math.isfinite(mark):
        raise InvalidInputError(f"importance must be finite, and is {mark} in the start state")
    distance = _MOST_LEVELS if own else max(int(-mark), 1)
    if variant != "rarity":
        rule, depth = dataclasses.replace(rule, importance=importance), distance
        unit = math.ceil(distance / _MOST_LEVELS)
    else:
        depth, unit = 2 * distance + 3, 1
    first, found = Branching(setting, rule, levels=min(depth, most), mark=mark), []
    for size in [step] if step else _STEPS[variant]:
        if step or variant == "rarity" or size * unit < max(distance, 2):
            length = np.float64(step or size * unit)
            run = length * (variant == "consecutive-failures")
            other = dataclasses.replace(rule, step=length, in_a_row=run)
            found.append(copy.copy(first))
            found[-1].tree = dataclasses.replace(first.tree, rule=other)
    return found


def _piloted(job: Job, candidates: list[Branching]) -> Branching:
    """The candidate with the least variance × work, and its continuations at each level."""
    given, best, least = job.options["continuations"], None, math.inf
    for number, estimator in enumerate(candidates):
        if best and job.tuning_cancelled():
            break
        seed = functools.partial(job.tuning_seed, number)
        pilot = levels.pilot(estimator, seed)
        if not pilot.stages or not pilot.chance:
            continue
        copies = [float(given)] * estimator.levels if given else pilot.copies()
        steps, hits, variance = pilot.per_root(copies)
        estimator.branch(copies)
        estimator.size_chunks(steps, hits)
        estimator.unseen = min(pilot.unseen / pilot.chance, 1)
        if (cost := steps * variance * (1 + 100 * estimator.unseen)) >= least:
            break  # longer steps would be dearer still
        best, least = estimator, cost
    if best is None:
        raise NoPromiseError(Status.NO_HITS, _NO_HITS)
    return best
