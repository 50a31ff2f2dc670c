"""Answers related jobs one after another, carrying over what the earlier ones found out."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from jaxrare.model.model import digest
from jaxrare.results.result import Result
from jaxrare.run import answer
from jaxrare.samplers.estimator import CancelledError, Estimator, Review
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Summary, Tally

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal
    from jaxrare.methods.learned.value_model import Fit
    from jaxrare.samplers.cycles.retimed import SharedPaths
    from jaxrare.tuning.descent import Step

_PILOT_SEED = 2**20  # no method's own pilot has it


@dataclasses.dataclass
class Trace:
    """What lay behind the latest result.

    Attributes:
        history: The rounds in which `learned` was trained, on a model without clocks.
        tally: The sample, as the audits last saw it.
        reused: "paths" or "fit", if it was taken from an earlier job.
    """

    estimator: Estimator | None = None
    history: tuple[Step, ...] = ()
    tally: Tally | None = None
    reused: str = ""

    def note(self, tally: Tally, summary: Summary) -> Review:
        self.tally = tally
        return Review()


@dataclasses.dataclass
class _Known:
    """About one structure and question, whatever the rates and the horizon.

    Attributes:
        simulated: The solver has been tried in vain.
        parameters: The rates at which `paths` were drawn.
    """

    simulated: bool = False
    fit: Fit | None = None
    effort: int = 0
    paths: SharedPaths | None = None
    parameters: Mapping[str, float] | None = None


class Series:
    """Every job goes through the same stopping rule and audits as a lone one.

    Args:
        share_paths: Let a horizon use the paths of the one before, if that was a little longer.
    """

    def __init__(
        self, method: str | Proposal, options: Mapping[str, Any], *, share_paths: bool = False
    ) -> None:
        self.method, self.options, self.share_paths = method, options, share_paths
        self.trace = Trace()
        self._known: dict[Any, _Known] = {}

    def answer(self, job: Job) -> Result:
        name, build = answer.builder(job, self.method, self.options)
        self.trace = Trace()
        if result := answer.proved(job):
            return result
        query = job.query
        question = digest([query.target, query.avoid, query.reward], query.ask, query.earliest)
        key = ((query.model or job.model).structure_hash, question)
        known = self._known.setdefault(key, _Known())
        automatic = isinstance(self.method, str) and self.method == "auto"
        automatic = automatic and not job.model.has_clocks

        def prepare() -> Estimator:
            known.simulated = True
            estimator = self._shared(job, known) or self._built(job, name, build, known)
            estimator.audits += (self.trace.note,)
            self.trace.estimator = estimator
            return estimator

        if automatic and not known.simulated:
            return answer.automatically(job, prepare)
        result = answer.simulate(job, name, prepare)
        if result.status.is_promise or job.cancelled():
            return result
        # A short cut must never cost a point the promise that it would have had alone.
        if self.trace.reused:
            known.fit, known.effort, known.paths, self.trace = None, 0, None, Trace()
            again = answer.simulate(job, name, prepare)
            result = again if again.interval or not result.interval else result
        if automatic and not (result.status.is_promise or job.cancelled()):
            patience = job.max_seconds * answer.WORK_PER_SECOND
            return answer.try_solving(job, answer.PATIENT_STATES, patience) or result
        return result

    def _shared(self, job: Job, known: _Known) -> Estimator | None:
        from jaxrare.samplers.cycles.retimed import EARLIEST, Retimed

        shared, time = known.paths, job.query.time
        if not (shared and time and known.parameters == job.model.parameters):
            return None
        if not EARLIEST <= time / shared.time <= 1:
            return None
        # The setting turns a question round, and scales it, by its own horizon.
        estimator = Retimed(shared, job.setting(prune=True).query)
        with contextlib.suppress(CancelledError):
            seed = job.tuning_seed(_PILOT_SEED)
            pilot = shared.sample(seed, max(estimator.first_chunk // 2, 128), job.cancelled)
            if estimator.suits(pilot, job.rel_error):
                self.trace.reused = "paths"
                return estimator
        return None

    def _built(
        self, job: Job, name: str, build: Callable[[], Estimator], known: _Known
    ) -> Estimator:
        from jaxrare.samplers.cycles.regenerative import Regenerative
        from jaxrare.samplers.cycles.retimed import Retimed, SharedPaths

        learned = name == "learned" and not job.model.has_clocks
        estimator = self._learned(job, known) if learned else build()
        if self.share_paths and type(estimator) is Regenerative and estimator.contour:
            known.paths, known.parameters = SharedPaths(estimator), job.model.parameters
            return Retimed(known.paths, estimator.query)
        return estimator

    def _learned(self, job: Job, known: _Known) -> Estimator:
        from jaxrare.methods.learned import training

        prepared = training.prepare(job, known.fit, max(known.effort, job.options["effort"]))
        if prepared.history:
            self.trace.reused = "" if known.fit is None else "fit"
            self.trace.history = prepared.history
        if prepared.fit is not None:
            known.fit, known.effort = prepared.fit, prepared.effort
        return prepared.estimator
