"""From priced options to the frontier of cost against a measure."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare import formats
from jaxrare.errors import InvalidInputError, JaxrareError, TooLargeError, UnsupportedError
from jaxrare.files import FilePath, write_file
from jaxrare.model.goals import Option, Requirement
from jaxrare.model.measures import Ask, Measure, Property
from jaxrare.model.model import Model
from jaxrare.results import choice
from jaxrare.results.choice import Selection
from jaxrare.results.complement import turned
from jaxrare.results.result import Result, Status
from jaxrare.results.verification import Verification
from jaxrare.run import routes
from jaxrare.samplers.job import Job, Progress, new_job
from jaxrare.studies import verification
from jaxrare.studies.choice.search import Search
from jaxrare.studies.series import Series
from jaxrare.studies.uncertainty.study import DRAWS, scores_of
from jaxrare.studies.variants import Variants

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxrare.engine.proposal import Proposal

MOST_OPTIONS = 16
_FEW_SETS = 32  # which are all tried
_ROUGH = 0.05  # the relative error of screening
_SCREEN, _CONFIRM = range(2**17 + 3, 2**17 + 5)  # uses of seeds that no tuning has
_SCREEN_SHARE = 0.75  # of the time, where requirements are checked afterwards


class Choice(choice.Choice):
    """The frontier, which can also be drawn."""

    def plot(self) -> Figure:
        """A Matplotlib figure of cost against nines, or against the measure if it has none."""
        from jaxrare.studies import plots

        return plots.frontier(self)

    def save_plot(self, path: FilePath) -> None:
        """Write a .png, .svg or .pdf file."""
        from jaxrare.studies import plots

        kind = plots.kind_of(path)
        write_file(path, plots.rendered(self.plot(), kind))


def choose(
    model: Model,
    measure: Measure | Property | None = None,
    *,
    among: Iterable[Option] | None = None,
    requirements: Iterable[Requirement] | None = None,
    budget: float | None = None,
    exhaustive: bool = False,
    draws: int = DRAWS,
    method: str | Proposal = "auto",
    rel_error: float = 0.01,
    confidence: float = 0.95,
    max_seconds: float = 100.0,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Choice:
    """Find the sets of options that no cheaper set beats. Other arguments are those of `estimate`.

    Args:
        measure: By default, that of the first requirement.
        among, requirements: By default, those of the model's file.
        budget: The most that the `best` set may cost.
        exhaustive: Try every set, and do not take it that an option never harms.
        draws: Of the uncertain values, for the requirements. The frontier is at their means.
        max_seconds: For everything.

    Example:
        >>> import jaxrare as rare
        >>> model = rare.load("two_state", constants={"lam": 1e-6, "mu": 2})
        >>> among = [rare.Option("faster", 5, {"mu": 3}), rare.Option("sounder", 4, {"lam": 1e-7})]
        >>> [s.options for s in rare.choose(model, rare.Availability(), among=among).frontier]
        [(), ('sounder',), ('faster', 'sounder')]
    """
    limits = {"rel_error": rel_error, "confidence": confidence, "max_seconds": max_seconds}
    demands = verification.read(model, requirements, **limits)
    if measure is None and not demands:
        hint = "Give --measure, or add [[requirements]]."
        raise InvalidInputError("there is no measure to choose by", hint=hint)
    measure = measure or demands[0].requirement.measure
    job = new_job(model, measure, seed=seed, progress=progress, **limits)
    if budget is not None and not (isinstance(budget, numbers.Real) and math.isfinite(budget)):
        raise InvalidInputError(f"the budget must be a finite number, not {budget!r}")
    scores_of({}, draws, seed)
    offered = verification.given(Option, model.options if among is None else among)
    chooser = _Chooser(job, measure, offered, demands, Series(method, options or {}), exhaustive)
    chooser.screen()
    frontier = chooser.confirmed()
    cheapest, verified = chooser.cheapest(draws) if demands else (None, None)
    within = [each for each in frontier if budget is not None and each.cost <= budget]
    return Choice(
        frontier=frontier,
        budget=budget,
        best=within[-1] if within else None,
        cheapest=cheapest,
        verification=verified,
        sets=len(chooser.search.sets),
        tried=int(chooser.search.tried.sum()),
        complete=chooser.complete,
        notes=tuple(chooser.notes),
    )


def _allowed(options: Sequence[Option]) -> tuple[np.ndarray, np.ndarray]:
    """Every set whose options agree with each other, and its cost."""
    if not options:
        raise InvalidInputError("there is no option to choose", hint="Add [[options]] to the file.")
    if len(options) > MOST_OPTIONS:
        cause = f"at most {MOST_OPTIONS} options can be chosen from, not {len(options)}"
        raise TooLargeError(cause, options[MOST_OPTIONS].place, "Join those that go together.")
    sets = np.arange(2 ** len(options))
    for (i, one), (j, other) in itertools.combinations(enumerate(options), 2):
        if one.name == other.name:
            raise InvalidInputError(f"two options are named '{one.name}'", other.place)
        if any(other.set.get(name, value) != value for name, value in one.set.items()):
            sets = sets[(sets >> i) & (sets >> j) & 1 == 0]
    costs = sum((sets >> k & 1) * float(option.cost) for k, option in enumerate(options))
    return sets, np.array([float(f"{cost:.12g}") for cost in np.asarray(costs).tolist()])


class _Chooser:
    def __init__(
        self,
        job: Job,
        measure: Measure | Property,
        options: Sequence[Option],
        demands: Sequence[verification.Demand],
        series: Series,
        exhaustive: bool,
    ) -> None:
        self.job, self._measure, self._options, self._series = job, measure, options, series
        sets, costs = _allowed(options)
        self.search = Search(sets, costs, exhaustive or len(sets) <= _FEW_SETS)
        self._variants = Variants(job.model)
        for option in options:  # every fault that can be found quickly is found before any work
            with verification.placed(option, f" (in the option '{option.name}')"):
                formats.resolve(self._variants(option.set), measure)
        self._requirements = [demand.requirement for demand in demands]
        question = verification.question_of(job)
        self._limits = [d.target for d in demands if verification.question_of(d.job) == question]
        if isinstance(measure, Property) and not self._limits:
            hint = "Add a requirement on it."
            raise InvalidInputError("a property does not say which way is better", hint=hint)
        falls = (
            job.query.ask is not Ask.TOTAL
            if isinstance(measure, Measure)
            else self._limits[0].at_most
        )
        self._sign = 1 if falls else -1
        self._screened: dict[int, Result] = {}
        self._selections: dict[int, Selection] = {}
        self.complete, self.notes = True, list[str]()

    def _chosen(self, number: int) -> list[Option]:
        return [each for k, each in enumerate(self._options) if self.search.sets[number] >> k & 1]

    def _model(self, number: int) -> Model:
        chosen = self._chosen(number)
        try:
            return self._variants({name: v for each in chosen for name, v in each.set.items()})
        except JaxrareError as error:
            cause = f"{error.cause} (with {', '.join(repr(each.name) for each in chosen)})"
            raise type(error)(cause, error.place, error.hint) from None

    def _seed(self, use: int, number: int) -> int:
        return int(self.job.tuning_seed(use, int(self.search.sets[number])).generate_state(1)[0])

    def _answer(self, number: int, use: int, **changes: Any) -> Result:
        model, seed = self._model(number), self._seed(use, number)
        query = formats.resolve(model, self._measure)
        job = self.job.anew(model=model, query=query, seed=seed, progress=None, **changes)
        try:
            return self._series.answer(job)
        except UnsupportedError as refusal:
            if not self._screened:
                raise
            return routes.unanswered(job, "auto", Status.UNSETTLED, refusal.cause)

    def _loss(self, value: float) -> float:
        return self._sign * math.log(min(max(value, 1e-300), 1e300))

    def screen(self) -> None:
        """Try sets until the frontier is known, or only the time to confirm it is left."""
        job, search, simulating = self.job, self.search, list[float]()
        end = job.max_seconds * (_SCREEN_SHARE if self._requirements else 1)
        while (number := search.next()) is not None:
            loose = sum(self._screened[k].status is not Status.EXACT for k in search.frontier())
            began, kept = job.elapsed, 1.5 * (loose + 1) * float(np.mean(simulating or [0]))
            if began > end - kept and self._screened:
                break
            job.report(Progress(f"set {len(self._screened) + 1}", 1 - float(search.open.mean())))
            rough = max(job.rel_error, _ROUGH)
            result = self._answer(number, _SCREEN, rel_error=rough, max_seconds=end)
            if result.status.is_promise and result.interval:
                low, high = map(self._loss, result.interval)
                search.add(number, self._loss(result.value), abs(high - low) / 2)
            elif job.elapsed > end:
                break
            else:
                search.add(number, math.nan, math.nan)
            self._screened[number] = result
            simulating += [job.elapsed - began] * (result.status is not Status.EXACT)
        self._note_coverage()

    def _note_coverage(self) -> None:
        search = self.search
        tried, left = int(search.tried.sum()), int(search.open.sum())
        failed = [result for result in self._screened.values() if not result.status.is_promise]
        self.complete = not (left or failed)
        note = f"{tried:,} of {len(search.sets):,} sets were tried."
        if left:
            note += f" The time ran out with {left:,} not ruled out, so better ones may exist."
        elif tried < len(search.sets):
            note += (
                " No other is better, unless an option harms in a way that none of these showed."
            )
        self.notes.append(note)
        if failed:
            self.notes.append(
                f"{len(failed):,} had no promise, and are left out. {failed[0].advice}"
            )

    def _selection(self, number: int) -> Selection:
        if number not in self._selections:
            result = self._screened.get(number)
            if result is None or result.status is not Status.EXACT:
                self.job.report(Progress("confirming"))
                result = self._answer(number, _CONFIRM)
            names = tuple(each.name for each in self._chosen(number))
            cost = float(self.search.costs[number])
            self._selections[number] = Selection(
                names, cost, turned(result, self.job.query.success)
            )
        return self._selections[number]

    def confirmed(self) -> tuple[Selection, ...]:
        """The frontier, less the sets that only luck had put on it."""
        found, best = [], math.inf
        for each in map(self._selection, self.search.frontier()):
            result = each.result.complement or each.result
            if not result.status.is_promise:
                found.append(each)
            elif self._loss(result.value) < best:
                found.append(each)
                best = self._loss(result.value)
        return tuple(found)

    def _verified(self, number: int, draws: int) -> Verification:
        """It ends at the first requirement that is not met."""
        self.job.report(Progress("verifying"))
        model, found = self._model(number), []
        budget = {
            n: getattr(self.job, n) for n in ("rel_error", "confidence", "max_seconds", "began")
        }
        demands = verification.read(model, self._requirements, seed=self.job.seed, **budget)
        way = self._series.method, self._series.options
        for check in verification.checks(demands, draws, *way, shares_time=True):
            found.append(check)
            if check.verdict == "not_met":
                break
        return Verification(model.name, tuple(found), model.assumptions)

    def cheapest(self, draws: int) -> tuple[Selection | None, Verification | None]:
        """Up the frontier to a set that passes, and then down from there.

        On the way down, each set that fails takes its lesser ones with it.
        """
        search, found, undecided = self.search, None, []
        hopeful = np.ones(len(search.sets), bool)
        for target in self._limits:
            if target.at_most == (self._sign > 0):
                hopeful &= search.bounds <= self._loss(target.limit)
        rising = iter(search.frontier())
        while hopeful.any() and not self.job.cancelled():
            number = next((k for k in rising if hopeful[k]), int(np.flatnonzero(hopeful)[-1]))
            verified, hopeful[number] = self._verified(number, draws), False
            if verified.verdict == "met":
                found = self._selection(number), verified
                hopeful &= search.costs < search.costs[number]
            elif verified.verdict == "not_met":
                hopeful &= ~search.within(number)
            else:
                undecided.append(search.costs[number])
        left = hopeful.sum() + sum(not found or cost < found[0].cost for cost in undecided)
        if left:
            self.complete, cheaper = False, "cheaper " * bool(found)
            self.notes.append(f"The requirements are undecided for {left:,} {cheaper}sets.")
        elif not found:
            self.notes.append("No set meets the requirements.")
        return found or (None, None)
