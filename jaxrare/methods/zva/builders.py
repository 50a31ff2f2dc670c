"""From a job's options to the approximation that suits it."""

from __future__ import annotations

from jaxrare.engine.proposal import Proposal
from jaxrare.errors import UnsupportedError
from jaxrare.methods.method import word
from jaxrare.methods.zva import timed_zva
from jaxrare.methods.zva.local_chains import LocalChain, local_chains, whole_chain
from jaxrare.methods.zva.path_approximation import ZeroVarianceApproximation
from jaxrare.methods.zva.path_is import PathIS, StraightPaths, TimedPathIS
from jaxrare.methods.zva.path_sums import dominant_paths
from jaxrare.model.measures import Ask
from jaxrare.samplers.job import Job
from jaxrare.samplers.timed.estimator import Timed, require_horizon
from jaxrare.structure import conditions
from jaxrare.structure.setting import Setting

_VARIANTS = ("dominant", "exponential", "exact")
_LISTED_WHOLE = 4096  # states, up to which paths are summed on the model itself
_SOLVED = 500  # states in a chain whose values are solved for, at a cost of their cube
# How many sojourns on the way the horizon may span before a guess that ignores repairs is poor.
_WITHOUT_EXPONENTIAL, _WITHOUT_REPAIRS = 0.25, 4.0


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


def timed(job: Job) -> Timed:
    """The papers' guess where repairs on the way are few, and otherwise solved values."""
    setting, variant = job.setting(), word(job, "variant", _VARIANTS)
    if variant != "exact":
        chains = _chains(setting, _LISTED_WHOLE, 16 * _LISTED_WHOLE)
        sums = [dominant_paths(setting, local) for local in chains]
        stays = max(found.stays for found in sums)
        if variant or stays <= _WITHOUT_REPAIRS:
            plain = variant == "dominant" or (not variant and stays <= _WITHOUT_EXPONENTIAL)
            kind = timed_zva.Monomials if plain else timed_zva.DominantPaths
            kind = kind if setting.query.stops_at_target else timed_zva.FirstOutage
            estimator = Timed.of(job, kind.of(setting, chains, sums))
            if len(chains) == 1 and chains[0].exact and setting.query.stops_at_target:
                # Each path's weight is then right to first order in the rates times the horizon.
                estimator.unseen = min(chains[0].exit_rate.max() * require_horizon(setting), 1)
            return estimator
    terms = len(conditions.parts(setting.scoring, "or"))
    chains = _chains(setting, _SOLVED, int(_SOLVED * min(8 / max(terms, 1), 1) ** (1 / 3)))
    return Timed.of(job, timed_zva.SolvedValues.of(setting, chains))


def time_free(job: Job) -> Proposal:
    return ZeroVarianceApproximation(job.options["variant"] or "dominant")


def path_is(job: Job, *, general: bool = False) -> Proposal:
    """On timed paths for unreliability, and on cycles for every other measure."""
    setting = job.setting()
    timed = setting.query.ask is Ask.REACH and bool(setting.query.time)
    paths = StraightPaths.of(setting, general=general, timed=timed)
    return TimedPathIS(paths) if timed else PathIS(paths)


def path_is_g(job: Job) -> Proposal:
    return path_is(job, general=True)
