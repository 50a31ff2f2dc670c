"""Cancela, Murray and Rubino: equation 11, and Tables 4 to 8."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxrare as rare
from experiments.papers.common import Row, Run, Table, cost, load, reference, reference_rows
from jaxrare import api
from jaxrare.methods import registry
from jaxrare.model.model import Model
from jaxrare.results.result import Result
from jaxrare.stats.tally import summarise

_METHODS: dict[str, tuple[str, dict[str, Any]] | None] = {
    "FB": ("sfb", {"p": 0.8}),
    "SFB": ("bias2", {}),
    "SFBP": None,
    "BFB": ("bfb", {"p": 0.8}),
    "SBLR": None,
    "ZVA(v0)": ("zva", {"variant": "likeliest"}),
    "ZVA(v1)": ("zva", {"variant": "dominant"}),
    "ZVA(v2)": None,
    "ZVA(v3)": None,
    "Forward steps": ("cmie", {"variant": "forward-steps"}),
    "Consecutive failures": ("cmie", {"variant": "consecutive-failures"}),
    "Measure of rarity": ("cmie", {"variant": "rarity"}),
}
_STEERED_PATHS, _ROOTS = 2**18, 2**16
_BARE = (
    "Every reported error allows for one unseen path, a share of 1 / paths, and the best methods "
    "are below that. So this table uses the sample's own variance, and CPU seconds. A ratio above "
    "1 favours `learned`."
)


class Published(NamedTuple):
    """A table, with each method's printed estimate and variance × time."""

    title: str
    row_id: str
    printed: dict[str, tuple[float | None, float | None]]
    note: str


def _printed(methods: str, values: list[Any], costs: list[Any]) -> dict[str, Any]:
    names = [*methods.split(), *list(_METHODS)[-3:]]
    return dict(zip(names, zip(values, costs, strict=True), strict=True))


_TABLES = (
    Published(
        "Table 4: tandem computer, first version",
        "tandem_v1.gamma",
        _printed(
            "FB SFB SFBP ZVA(v1)",
            [1.33e-6, 1.27e-6, 1.27e-6, None, 1.21e-6, 1.19e-6, 1.20e-6],
            [3.37e-14, 2.06e-15, 2.20e-15, None, 4.20e-13, 3.93e-13, 5.38e-13],
        ),
        "The paper gives five failure rates for six types; the bus's is taken as 0.3 ε. "
        "Var × time is the squared relative error times the seconds of sampling; the printed one "
        "is divided by the squared exact value, and comes from another machine. Ours is far lower "
        "for CMIE because continuations that return at once are counted in bulk.",
    ),
    Published(
        "Table 5: tandem computer, second version",
        "tandem_v2.gamma",
        _printed(
            "FB SFB SFBP ZVA(v1)",
            [1.24e-7, None, 1.25e-7, None, 1.19e-7, 1.30e-7, 1.24e-7],
            [1.88e-15, 1.57e-16, 9.05e-17, None, 5.55e-14, 6.17e-14, 1.11e-14],
        ),
        "",
    ),
    Published(
        "Table 6: replicated database",
        "replicated_db.gamma",
        _printed(
            "FB SFB SFBP ZVA(v1)",
            [8.54e-13, 1.16e-12, 8.87e-13, None, 8.04e-13, 8.10e-13, None],
            [8.65e-25, 3.93e-23, 2.37e-25, None, 4.41e-26, 4.18e-23, None],
        ),
        "Twelve failures must pile up, at four sites. SFB favours a site that is already lost, so "
        "its weights have a heavy tail; the printed estimate is 37% high.",
    ),
    Published(
        "Table 7: Example 5 of L'Ecuyer and Tuffin",
        "lt_example5.lam_c2e-05.gamma",
        _printed(
            "BFB SBLR ZVA(v0) ZVA(v1) ZVA(v2)",
            [None, None, None, None, None, 5.59e-5, 5.51e-5, 5.28e-5],
            [4.93e-7, 1.17e-3, 6.21e-11, 3.90e-11, 4.80e-11, 3.08e-11, 2.83e-11, 9.88e-11],
        ),
        "The stated rates give 5.32e-5, not the printed 5.60e-5. A controller rate of 5e-5 would "
        "give 5.55e-5.",
    ),
    Published(
        "Table 8: Example 6 of L'Ecuyer and Tuffin",
        "lt_example6.k7.gamma",
        _printed(
            "BFB ZVA(v1) ZVA(v3)",
            [3.10e-11, None, 3.00e-11, 3.03e-11, 2.93e-11, 2.38e-11],
            [9.35e-17, None, 1.26e-22, 1.74e-23, 4.28e-22, 8.70e-21],
        ),
        "The printed estimate by the measure of rarity is 20% low. That rule branches as readily "
        "after a repair and a failure as after a step forward, and ours did not finish a batch "
        "of trees in 40 seconds.",
    ),
)


def tables(run: Run) -> Iterator[Table]:
    yield _equation_11(run)
    summary = []
    for table in run.size(_TABLES, quick=_TABLES[:1]):
        case, exact = reference_rows()[table.row_id], reference(table.row_id)
        model = load(case["model"], **case["constants"])
        rows, costs = [], {}
        for name in run.size(list(table.printed), quick=["SFB", "ZVA(v1)", "Forward steps"]):
            value, spent = table.printed[name]
            result: Result | None = None
            if (method := _METHODS[name]) and (value or spent or method[0] == "zva"):
                paths = _ROOTS if method[0] == "cmie" else _STEERED_PATHS
                result = run.estimate(
                    model, rare.Gamma(), method[0], options=method[1], paths=paths, max_seconds=40
                )
                costs[name] = cost(result)
            figures = {"Printed var × time": spent and spent / exact**2, "Var × time": cost(result)}
            rows.append(Row(name, value, exact, result, extra=_rounded(figures)))
        if learned := run.learned(model, rare.Gamma(), paths=_STEERED_PATHS):
            figures = {"Var × time": cost(learned)}
            rows.append(Row("`learned`", None, exact, learned, extra=_rounded(figures)))
            best = min((spent, name) for name, spent in costs.items() if spent)[1]
            least, own = (
                _bare_cost(run, model, _METHODS[best]),
                _bare_cost(run, model, ("learned", {})),
            )
            figures = {"Its var × time": least, "`learned`'s": own, "Ratio": own and least / own}
            summary.append(Row(f"`{case['model']}`", extra={"Best": best, **_rounded(figures)}))
        yield Table(table.title, rows, table.note, heading="Method")
    if summary:
        yield Table("The best of these baselines against `learned`", summary, _BARE, "Model")


def _bare_cost(run: Run, model: Model, method: Any) -> float:
    """The sample's own relative variance per path, times the CPU seconds per path."""
    job = api.new_job(model, rare.Gamma(), seed=run.seed)
    estimator = registry.prepared(job, *method)
    began = time.process_time()
    tally = estimator.sample(job.chunk_seed(0), 2 * _STEERED_PATHS)
    seconds, summary = time.process_time() - began, summarise(tally, estimator.value)
    return (summary.standard_error / summary.value) ** 2 * seconds


def _rounded(figures: dict[str, float | None]) -> dict[str, float | None]:
    return {name: value and float(f"{value:.2g}") for name, value in figures.items()}


def _equation_11(run: Run) -> Table:
    """One set, the states with two of five units down, on a chain that has a closed form."""
    builder = rare.Builder()
    failed = builder.integer("failed", high=5)
    builder.event("fail", when=failed < 5, rate=0.1 * (5 - failed), then={failed: failed + 1})
    builder.event("mend", when=failed > 0, rate=1.0, then={failed: failed - 1})
    model = builder.build(down=failed == 5)
    ruin = np.cumsum(np.cumprod([1, *(1 / (0.1 * (5 - k)) for k in range(1, 5))]))
    gamma, reach, onward = 1 / ruin[-1], 1 / ruin[1], ruin[1] / ruin[-1]
    squares, rows = reach * onward**2, []
    for copies in run.size((1, 10, 100, None), quick=(10,)):
        method, options = ("cmie", {"continuations": copies}) if copies else ("cmc", {})
        result = run.estimate(
            model, rare.Gamma(), method, options={"sets": "failed>=2", **options}, paths=2**20
        )
        variance = squares - gamma**2 + ((gamma - squares) / copies if copies else 0)
        case = f"N₂ = {copies}" if copies else "exact values (`cmc`)"
        rows.append(Row(case, None, variance / gamma**2, result.relative_variance, within=1.15))
    return Table(
        "Equation 11: relative variance per root",
        rows,
        "Five units fail at rate 0.1 each and one repairer works at rate 1. Paths branch once, "
        "where two are down. This stands in for Tables 1 to 3, whose model is lost.",
    )
