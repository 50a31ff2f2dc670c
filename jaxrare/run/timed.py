"""Builds and tunes the methods that draw sojourn times, and their time-free companions."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrare.engine.proposal import Proposal
from jaxrare.engine.timed_proposal import TimedProposal
from jaxrare.errors import InvalidInputError, UnsupportedError, suggest
from jaxrare.methods.biasing import forcing
from jaxrare.methods.biasing.bounds import Bounds
from jaxrare.methods.biasing.changed_rates import ChangedRates
from jaxrare.methods.biasing.failure_biasing import BalancedFailureBiasing, SimpleFailureBiasing
from jaxrare.methods.zva import timed_zva
from jaxrare.methods.zva.local_chains import LocalChain, local_chains, whole_chain
from jaxrare.methods.zva.path_is import PathIS, StraightPaths, TimedPathIS
from jaxrare.methods.zva.path_sums import dominant_paths
from jaxrare.model.measures import Ask
from jaxrare.run import cycles
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job, Progress
from jaxrare.samplers.timed.estimator import Timed, require_horizon
from jaxrare.structure import conditions
from jaxrare.structure.setting import Setting
from jaxrare.tuning import timed as tuning
from jaxrare.tuning.descent import Tuned

_VARIANTS = ("dominant", "exponential", "exact")
_LISTED_WHOLE = 4096  # states, up to which paths are summed on the model itself
_SOLVED = 500  # states in a chain whose values are solved for, at a cost of their cube
# How many sojourns on the way the horizon may span before a guess that ignores repairs is poor.
_WITHOUT_EXPONENTIAL, _WITHOUT_REPAIRS = 0.25, 4.0


def with_proposal(job: Job, proposal: TimedProposal, setting: Setting | None = None) -> Timed:
    estimator = _prepared(setting or job.setting(), proposal)
    estimator.pilot(job.tuning_seed(), job.cancelled)
    return estimator


def _prepared(setting: Setting, proposal: Any) -> Timed:
    require_horizon(setting)
    return Timed(setting, proposal.prepare(setting))


def tune(
    job: Job, proposal: TimedProposal, *, optimizer: Any, steps: int, setting: Setting | None = None
) -> Tuned:
    steps = steps or tuning.STEPS

    def seed(number: int) -> np.random.SeedSequence:
        job.report(Progress("tuning", number / steps))
        return job.tuning_seed(1, number)

    return tuning.tune(
        _prepared(setting or job.setting(), proposal),
        seed,
        steps=steps,
        optimizer=optimizer,
        paths=job.paths,
        cancelled=job.tuning_cancelled,
    )


def _option(job: Job, name: str, choices: Sequence[str]) -> str:
    """An option's word, or "" where it was left to choose."""
    given = job.options[name]
    if given != "" and given not in choices:
        raise InvalidInputError(
            f"the option '{name}' must be one of {', '.join(choices)}, not {given!r}",
            hint=suggest(str(given), choices),
        )
    return given


def _with_forcing(job: Job, events: Proposal | None) -> Estimator:
    if not (when := _option(job, "forcing", forcing.WHEN)):
        return cycles.with_proposal(job, events)
    return with_proposal(job, forcing.Forcing(events, np.asarray(forcing.WHEN.index(when))))


def crude(job: Job) -> Estimator:
    return _with_forcing(job, None)


def simple(job: Job) -> Estimator:
    return _with_forcing(job, SimpleFailureBiasing(job.options["p"]))


def balanced(job: Job) -> Estimator:
    equal = _option(job, "repairs", ("proportional", "equal")) == "equal"
    biasing = forcing.EqualRepairsBiasing if equal else BalancedFailureBiasing
    return _with_forcing(job, biasing(job.options["p"]))


def initial_rates(job: Job) -> ChangedRates:
    return ChangedRates(job.options["rate"] or None, ratio=job.options["ratio"])


def changed_rates(job: Job) -> Estimator:
    """At the given rate; tuned if there is none, or if `steps` asks for it."""
    setting, steps = job.setting(), job.options["steps"]
    proposal: Any = initial_rates(job)
    if steps or not job.options["rate"]:
        own = dataclasses.replace(job, paths=None)
        proposal = tune(own, proposal, optimizer=None, steps=steps, setting=setting).proposal
    return with_proposal(job, proposal, setting)


def _chains(setting: Setting, whole: int, each: int) -> list[LocalChain]:
    small = whole_chain(setting, whole)
    chains = [small] if small and small.holds.any() else local_chains(setting, each)
    if not chains:
        raise UnsupportedError(
            "zva needs paths to failure through a part of the model that is small enough to "
            "list, and none was found",
            hint="Use the method `learned`.",
        )
    return chains


def zva(job: Job) -> Estimator:
    """The papers' guess where repairs on the way are few, and otherwise solved values."""
    setting, variant = job.setting(), _option(job, "variant", _VARIANTS)
    if variant != "exact":
        chains = _chains(setting, _LISTED_WHOLE, 16 * _LISTED_WHOLE)
        sums = [dominant_paths(setting, local) for local in chains]
        stays = max(found.stays for found in sums)
        if variant or stays <= _WITHOUT_REPAIRS:
            plain = variant == "dominant" or (not variant and stays <= _WITHOUT_EXPONENTIAL)
            kind = timed_zva.Monomials if plain else timed_zva.DominantPaths
            kind = kind if setting.query.stops_at_target else timed_zva.FirstOutage
            estimator = with_proposal(job, kind.of(setting, chains, sums), setting)
            if len(chains) == 1 and chains[0].exact and setting.query.stops_at_target:
                # Each path's weight is then right to first order in the rates times the horizon.
                estimator.unseen = min(chains[0].exit_rate.max() * require_horizon(setting), 1)
            return estimator
    terms = len(conditions.parts(setting.scoring, "or"))
    chains = _chains(setting, _SOLVED, int(_SOLVED * min(8 / max(terms, 1), 1) ** (1 / 3)))
    return with_proposal(job, timed_zva.SolvedValues.of(setting, chains), setting)


def path_is(job: Job, *, general: bool = False) -> Estimator:
    """On timed paths for unreliability, and on cycles for every other measure."""
    setting = job.setting()
    timed = setting.query.ask is Ask.REACH and bool(setting.query.time)
    paths = StraightPaths.of(setting, general=general, timed=timed)
    if timed:
        return with_proposal(job, TimedPathIS(paths), setting)
    return cycles.with_proposal(job, PathIS(paths), setting)


def path_is_g(job: Job) -> Estimator:
    return path_is(job, general=True)


def bounds(job: Job) -> Estimator:
    wanted = job.rel_error if job.paths is None else None
    estimator = Bounds(job.setting(), BalancedFailureBiasing(job.options["p"]), wanted)
    estimator.pilot(job.tuning_seed(), job.cancelled)
    return estimator
