"""Tuffin: the down time of one repairable item over 25 units of time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxrare as rare
from experiments.papers.common import Figure, Row, Run, Table, load, reference, reference_rows
from jaxrare.methods.biasing.changed_rates import ChangedRates
from jaxrare.results.result import Result

_TIME = 25
_MEASURE = rare.IntervalUnavailability(_TIME)
_RATIOS = ("final", "running")

# The printed down time, the row of its variance, the method and its options.
_TABLE_1: dict[str, tuple[float, str, str, dict[str, Any]]] = {
    "Crude": (1.166e-5, "crude", "crude", {"forcing": "none"}),
    "Rate 0.04, final ratio": (
        1.224e-5,
        "final_lr.rate0.04",
        "changed-rates",
        {"rate": 0.04, "ratio": "final"},
    ),
    "Rate 0.066, running ratio": (
        1.225e-5,
        "running_lr.rate0.066",
        "changed-rates",
        {"rate": 0.066},
    ),
    "Forcing the first failure": (1.225e-5, "forcing", "crude", {"forcing": "first"}),
    "Forcing at every return": (1.225e-5, "forcing", "crude", {"forcing": "always"}),
    "ZVA": (1.225e-5, "zva.first_outage", "zva", {}),
}


def _variance(result: Result | None) -> float | None:
    return result and result.paths * (_TIME * result.standard_error) ** 2


def tables(run: Run) -> Iterator[Table | Figure]:
    model, exact = load("two_state", lam=1e-6, mu=2), reference("two_state.interval_unavailability")
    learned = run.learned(model, _MEASURE, paths=10**5)
    values, variances = [], []
    for case, (printed, name, method, options) in _TABLE_1.items():
        if run.quick and name.startswith(("crude", "final")):
            continue
        paths = {"Crude": 2**23, "ZVA": run.size(2**16, quick=2**13)}.get(case, 2**19)
        ours = run.estimate(model, _MEASURE, method, options=options, paths=paths)
        row = reference_rows()[f"two_state.{name}.variance"]
        values.append(Row(case, printed / _TIME, exact, ours, learned))
        within = 2.0 if case == "Crude" else 1.2
        variances.append(
            Row(case, row["printed"], row["value"], _variance(ours), _variance(learned), {}, within)
        )
    yield Table(
        "Table 1: interval unavailability",
        values,
        "The paper prints the down time, which is divided here by 25.",
        "Method",
    )
    yield Table(
        "Table 1: variance of one run's down time",
        variances,
        "The exact figure for ZVA is that of the first outage. The paper's simplified repair "
        "density gives later outages an infinite second moment, which samples hardly show. Ours "
        "keeps the term that it drops, so its weights are bounded. `learned` integrates time out, "
        "and what it shows here is the floor on its error bar.",
        "Method",
    )
    if not run.quick:
        yield _best_rates(run, model)
        yield _figure_1(run, model)


def _best_rates(run: Run, model: rare.Model) -> Table:
    rows = []
    for ratio in _RATIOS:
        tuned: Any = rare.tune(model, _MEASURE, ChangedRates(1e-4, ratio=ratio), seed=run.seed)
        row = reference_rows()[f"two_state.{ratio}_lr.optimal_biased_rate"]
        found = float(tuned.proposal.rates[0])
        rows.append(Row(ratio, row["printed"], row["value"], found, within=1.05))
    note = "The paper reads its best rates off Figure 1. Ours come from `tune`, started at 1e-4."
    return Table("Example 2: the best changed rate", rows, note, "Likelihood ratio")


def _figure_1(run: Run, model: rare.Model) -> Figure:
    rates = np.geomspace(1e-3, 0.25, 13).tolist()

    def variance(rate: float, ratio: str) -> Any:
        return _variance(
            run.estimate(model, _MEASURE, ChangedRates(rate, ratio=ratio), paths=2**17)
        )

    return Figure(
        "tuffin-1",
        "Figure 1: variance against the changed rate",
        "changed failure rate",
        "variance of one run's down time",
        {f"{ratio} ratio": (rates, [variance(rate, ratio) for rate in rates]) for ratio in _RATIOS},
    )
