"""One question at many values of the parameters, each by the cheapest route that answers it."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare import deadline, formats
from jaxrare.deadline import CancelledError
from jaxrare.errors import JaxrareError, UnsupportedError
from jaxrare.limits import Limits
from jaxrare.model.measures import Ask, Measure, Property, Query
from jaxrare.results import display
from jaxrare.results.result import Result, Seconds, Status
from jaxrare.run import ratios, routes
from jaxrare.run.plan import Plan
from jaxrare.run.run import Run
from jaxrare.samplers.estimator import Estimator, NoPromiseError
from jaxrare.samplers.job import Job, Progress
from jaxrare.solver.modular.draws import solve_draws
from jaxrare.stats.tally import student
from jaxrare.structure.drawn import Drawn
from jaxrare.structure.work import Meter
from jaxrare.studies.series import Series
from jaxrare.studies.transfer.nearby import Growing, mover

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

_DRAWS, _FIT = range(2**17, 2**17 + 2)  # uses of seeds that no tuning has
_FEW = 20  # draws, which cost less alone than a proposal for all of them does
_MOST = 32  # times its fewest paths, after which a fit of its own costs a draw less
_FIT_SHARE = 0.4  # of the time, for a proposal that the answer itself did not need
_BOUNDED = 0.03  # the error at which solved draws aim first, since bounds do not average out
_AUDITED = 30  # draws under one proposal, of which none counts until the worst has passed an audit


@contextlib.contextmanager
def at(values: Mapping[str, Any]) -> Iterator[None]:
    """Name the point in any error."""
    try:
        yield
    except JaxrareError as error:
        if not values:
            raise
        shown = display.assignments(dict(list(values.items())[:20])) + ", ..." * (len(values) > 20)
        raise type(error)(f"{error.cause} (at {shown})", error.place, error.hint) from None


class Answers:
    """The draws so far, and their results. All share the job's time.

    Args:
        each: The most seconds for one answer.

    Attributes:
        centre: The run at the job's own values.
        results: None for a draw that the time did not reach.
        notes: Why a short cut was given up.
    """

    def __init__(
        self,
        job: Job,
        measure: Measure | Property,
        method: str | Proposal,
        options: Mapping[str, Any],
        each: float,
    ) -> None:
        self.job, self._measure = job, measure
        self._series, self._each = Series(method, options), each
        self.centre = Plan(self._anew(), method, options).run()
        self.columns: dict[str, np.ndarray] = {}
        self.results: list[Result | None] = []
        self.notes: list[str] = []
        self._together = self.centre.solver is not None
        self._transfers, self._audited = True, False
        self._transferred: dict[int, Growing] = {}

    def add(
        self, columns: Mapping[str, np.ndarray], rel_error: float, *, wide: bool = False
    ) -> None:
        """Answer some more draws, to within an error that may be large.

        Args:
            wide: Keep the solver's bounds however far apart they are.
        """
        first, count = len(self.results), len(next(iter(columns.values())))
        self.columns = {n: np.append(self.columns.get(n, []), c) for n, c in columns.items()}
        self.results += [None] * count

        def left() -> list[int]:
            return [k for k in range(first, first + count) if self.results[k] is None]

        with contextlib.suppress(CancelledError), deadline.scope(self.job.cancelled):
            together = functools.partial(self._solve_together, wide=wide)
            for route in (together, self._solve_each, self._transfer):
                with contextlib.suppress(UnsupportedError):
                    route(left(), rel_error) if left() else None
            for k in left():
                self._alone(k, rel_error)

    def refine(self, draws: Sequence[int], rel_error: float) -> None:
        """Bring some draws within a smaller error, while the time lasts."""

        def left() -> list[int]:
            found = ((k, self.results[k]) for k in draws)
            return [k for k, r in found if r and r.status.is_promise and _error(r) > rel_error]

        with contextlib.suppress(CancelledError), deadline.scope(self.job.cancelled):
            if len(solved := [k for k in left() if k not in self._transferred]) > 2:
                with contextlib.suppress(UnsupportedError):
                    self._solve_together(solved, rel_error)
            for k in left():
                if k in self._transferred:
                    self.results[k] = self._sample(k, rel_error) or self.results[k]
                else:
                    self._alone(k, rel_error)

    def values(self, k: int) -> dict[str, float]:
        return {name: float(column[k]) for name, column in self.columns.items()}

    def _anew(self, **changes: Any) -> Job:
        seconds = min(self.job.max_seconds, self.job.elapsed + self._each) - self.job.elapsed
        return self.job.anew(began=time.monotonic(), max_seconds=max(seconds, 1e-9), **changes)

    def _job(self, k: int, rel_error: float) -> Job:
        deadline.check()
        self.job.report(Progress(f"draw {k + 1} of {len(self.results)}", k / len(self.results)))
        model = self.job.model.with_parameters(self.values(k))
        seed = int(self.job.tuning_seed(_DRAWS, k).generate_state(1)[0])
        query = formats.resolve(model, self._measure)
        return self._anew(model=model, query=query, seed=seed, rel_error=rel_error, progress=None)

    def _drawn(self, draws: Sequence[int]) -> dict[str, np.ndarray]:
        """Raises UnsupportedError if the question itself moves with the draws."""

        def numbers(query: Query) -> tuple[Any, ...]:
            return query.time, query.earliest, query.scale, query.offset

        with at(self.values(draws[0])):
            if numbers(self._job(draws[0], self.job.rel_error).query) != numbers(self.job.query):
                raise UnsupportedError("an uncertain value sets the horizon")
        return {name: column[list(draws)] for name, column in self.columns.items()}

    def _keep(self, k: int, value: float, interval: tuple[float, float], **fields: Any) -> None:
        shared: dict[str, Any] = {
            "advice": "",
            "plan": (),
            "seconds": Seconds(),
            "standard_error": 0.0,
        }
        shared["assumptions"] = self.job.model.assumptions
        self.results[k] = dataclasses.replace(
            self.centre.result, value=value, interval=interval, **shared | fields
        )

    def _solve_together(self, draws: list[int], rel_error: float, wide: bool = False) -> None:
        if not self._together or self.job.query.per:
            return
        job, self._together = self._anew(), False
        job.report(Progress("solving the draws"))
        meter = Meter(job.max_seconds * Limits.work_per_second, job.began + job.max_seconds)
        aim = min(rel_error, max(job.rel_error, _BOUNDED))
        found = solve_draws(job.model, job.query, self._drawn(draws), aim, meter)
        self._together = True
        for k, (value, low, high) in zip(draws, found.T.tolist(), strict=True):
            if high - low <= (math.inf if wide else 2 * rel_error * value):
                exact = high - low <= 2 * Limits.exact_within * value
                self._keep(
                    k, value, (low, high), status=Status.EXACT if exact else Status.CONVERGED
                )

    def _solve_each(self, draws: list[int], rel_error: float) -> None:
        if self.centre.solver is None:
            return
        work = min(self._each, self.job.max_seconds) * Limits.work_per_second / len(draws)
        work = work if len(draws) > _FEW else math.inf
        solve = functools.partial(routes.solve, max_states=self.centre.solver[0], max_work=work)
        for k in draws:
            with at(self.values(k)):
                job = self._job(k, rel_error)
                found = (ratios.run(job, solve) if job.query.per else solve(job)).result
            self.results[k] = found if found.status.is_promise else None

    @functools.cached_property
    def _fitted(self) -> Run:
        if self.centre.estimator is not None:
            return self.centre
        seed = int(self.job.tuning_seed(_FIT).generate_state(1)[0])
        return Plan(self._anew(seed=seed, rel_error=0.05), "learned", share=_FIT_SHARE).run()

    @functools.cached_property
    def _move(self) -> Callable[[Job], Estimator] | None:
        return mover(self._fitted, rough=True) if self._fitted.result.status.is_promise else None

    def _transfer(self, draws: list[int], rel_error: float) -> None:
        job = self.job
        if not self._transfers or job.query.per or self.centre.result.method == "proof":
            return
        if len(draws) <= _FEW and self.centre.solver:
            return
        draws = np.array(draws)[Drawn(job.model, job.query, self._drawn(draws)).usable].tolist()
        if not (draws and self._move):
            return
        if not self._audited:
            first = dict.fromkeys([max(draws, key=self._distance), *draws[:_AUDITED]])
            if not self._audit({k: self._sample(k, rel_error) for k in first}):
                return
        for k in (k for k in draws if self.results[k] is None):
            self.results[k] = self._sample(k, rel_error)

    def _sample(self, k: int, rel_error: float) -> Result | None:
        """Add to a transferred draw's paths until they pass the stopping rule."""
        sample = self._transferred.pop(k, None) or Growing(self._job(k, rel_error))
        assert self._move is not None
        with contextlib.suppress(UnsupportedError, NoPromiseError), at(self.values(k)):
            estimator, name = self._move(sample.job), self._fitted.result.method
            if found := sample.promise(estimator, rel_error, _MOST * estimator.fewest, name):
                self._transferred[k] = sample
                return dataclasses.replace(
                    found,
                    constants=self.job.model.constants,
                    assumptions=self.job.model.assumptions,
                )
        return None

    def _distance(self, k: int) -> float:
        pairs = ((value, self.job.model.parameters[name]) for name, value in self.values(k).items())
        return sum(math.log(a / b) ** 2 for a, b in pairs if a * b > 0)

    def _audit(self, tried: Mapping[int, Result | None]) -> bool:
        """Hold the draw that is farthest from the fit, and the worst, against runs of their own."""
        done = {k: result for k, result in tried.items() if result}
        sign = -1 if self.job.query.ask is Ask.TOTAL else 1
        chosen = done and {
            max(done, key=self._distance),
            max(done, key=lambda k: sign * done[k].value),
        }
        self._transfers = bool(chosen) and all(self._agrees(k, done[k]) for k in sorted(chosen))
        if self._transfers:
            self._audited = True
            for k, result in done.items():
                self.results[k] = self.results[k] or result
        else:
            self._transferred.clear()
            self.notes.append("One proposal did not serve all the draws, so each was run alone.")
        return self._transfers

    def _agrees(self, k: int, transferred: Result) -> bool:
        self._alone(k, max(self.job.rel_error, 0.03))
        if not ((own := self.results[k]) and own.status.is_promise):
            return False
        error = math.hypot(*(_error(result) * result.value for result in (own, transferred)))
        apart = abs(own.value - transferred.value) * student(self.job.confidence, math.inf)
        return apart <= Limits.opinions_apart * error

    def _alone(self, k: int, rel_error: float) -> None:
        self._transferred.pop(k, None)
        try:
            with at(self.values(k)):
                found = self._series.answer(self._job(k, rel_error))
        except UnsupportedError as refusal:
            advice = f"No estimate can be made: {refusal.cause}."
            found = routes.unanswered(self.job, self.centre.result.method, Status.UNSETTLED, advice)
        if found.status.is_promise or not (self.results[k] or self.job.cancelled()):
            self.results[k] = found


def _error(result: Result) -> float:
    low, high = result.interval or (0.0, math.inf)
    return (high - low) / 2 / abs(result.value) if low < high and result.value else 0.0
