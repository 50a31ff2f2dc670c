"""Reijsbergen, de Boer, Scheinhardt and Haverkort: the distributed database system."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jaxrare as rare
from experiments.papers.common import Figure, Row, Run, Table, cost, load, reference
from jaxrare.api import new_job
from jaxrare.methods import registry
from jaxrare.results.result import Result
from jaxrare.stats.tally import summarise

_LAM = 1 / 6000
_LONG_RUN, _FIVE_WEEKS = rare.Unavailability(), rare.Unreliability(840)
_METHODS = {"MC": "crude", "BFB": "bfb", "Path-IS": "path-is", "Path-IS-G": "path-is-g"}
_RUNS = {"MC": 2**16, "BFB": 2**16, "Path-IS": 2**15, "Path-IS-G": 2**15}
_LEARNED = {"dds_deferred7": 2**15, "dds_group_fcfs": 2**13}  # where its paths are long


@dataclasses.dataclass(frozen=True)
class Case:
    """A printed table: each method's estimate, half-width and runs, the first two in `unit`s."""

    name: str
    model: str
    constants: Mapping[str, float]
    row: str
    unit: float
    printed: Mapping[str, tuple[float, float, int] | None]
    quick: bool = False


def _dds(n: int = 2, lam: float = _LAM, mu: float = 1) -> tuple[str, dict[str, float], str]:
    row = f"dds.n{n}.lam1_{'6000' if lam == _LAM else '6e6'}.mu{mu}"
    return "dds", {"n": n, "lam": lam, "mu": mu}, row


def _other(model: str, mu: float, **sizes: int) -> tuple[str, dict[str, float], str]:
    return model, {"lam": _LAM, "mu": mu, **sizes}, f"{model}.mu{mu}"


# fmt: off
_UNAVAILABILITY = (
    Case("2 (n = 2)", *_dds(), 1e-6, {"MC": (3.677, 0.778, 388196),
         "BFB": (3.647, 0.104, 169484), "Path-IS": (3.511, 0.035, 79611)}),
    Case("3 (lam / 1000)", *_dds(lam=_LAM / 1000), 1e-12, {"MC": (5.847, 11.460, 386538),
         "BFB": (3.532, 0.105, 165943), "Path-IS": (3.521, 0.036, 78179)}),
    Case("4 (mu = 1000)", *_dds(mu=1000), 1e-12, {"MC": None,
         "BFB": (3.504, 0.102, 165115), "Path-IS": (3.465, 0.035, 76923)}),
    Case("6 (n = 3)", *_dds(3), 1e-9, {"MC": (7.235, 6.135, 12977468),
         "BFB": (5.656, 0.151, 3434986), "Path-IS": (5.580, 0.015, 1315050)}),
    Case("7 (n = 6)", *_dds(6), 1e-16, {"MC": None,
         "BFB": (0.148, 0.225, 803752), "Path-IS": (1.173, 0.016, 205654)}, quick=True),
)
_UNRELIABILITY = (
    Case("8 (no repair)", *_dds(mu=0), 1, {"MC": (0.5981, 0.0003, 8304940),
         "BFB": (0.5976, 0.0003, 5116887), "Path-IS": (0.5977, 0.0019, 93526)}),
    Case("9 (lam / 1000)", *_dds(lam=_LAM / 1000), 1e-9, {"MC": None,
         "BFB": (2.936, 0.024, 1042866), "Path-IS": (2.937, 0.001, 992231)}),
    Case("10 (deferred)", *_other("dds_deferred7", 1, n=3, r=2), 1e-4, {
         "MC": (9.296, 0.503, 1410356), "BFB": (8.691, 0.833, 382539),
         "Path-IS": (9.483, 0.183, 24319), "Path-IS-G": (9.313, 0.105, 19197)}, quick=True),
    Case("11 (deferred, mu = 1000)", *_other("dds_deferred7", 1000, n=3, r=2), 1e-7, {
         "MC": (6.696, 13.12, 1413429), "BFB": None,
         "Path-IS": (9.458, 0.178, 23872), "Path-IS-G": (9.350, 0.103, 19566)}),
    Case("12 (dedicated)", *_dds(), 1e-3, {"MC": (2.941, 0.106, 1009973),
         "BFB": (2.975, 0.176, 317989), "Path-IS-G": (2.901, 0.020, 21508)}),
    Case("12 (FCFS)", *_other("dds_fcfs", 1), 1e-3, {"MC": (2.956, 0.138, 596136),
         "BFB": (2.790, 0.222, 189032), "Path-IS-G": (2.960, 0.027, 11311)}),
    Case("13 (group FCFS)", *_other("dds_group_fcfs", 1), 1e-3, {"MC": (1.748, 0.061, 1784962),
         "BFB": (1.749, 0.098, 602621), "Path-IS-G": (1.779, 0.029, 20524)}),
    Case("13 (group FCFS, mu = 1000)", *_other("dds_group_fcfs", 1000), 1e-6, {
         "MC": (2.273, 2.228, 1759644), "BFB": None, "Path-IS-G": (1.800, 0.025, 20773)}),
)
_SIZES = {2: (421875, 5737500), 3: (7529536, 111329568), 4: (66430125, 1027452600),
          5: (382657176, 6087727800), 6: (1655595487, 26853394932)}
# fmt: on

_UNAVAILABILITY_NOTE = (
    "The last columns are relative variances per run, where a run is a steered cycle and an "
    "ordinary one. Ours are lower because a cycle scores its mean sojourns, where the paper draws "
    "them. Path-IS also lets another type's repair happen during a straight path, which gains "
    "most at n = 6. BFB makes repairs equally likely, as the paper does. The paper's Path-IS "
    "interval in Table 7 misses the exact value."
)
_UNRELIABILITY_NOTE = (
    "BFB forces every sojourn and makes repairs equally likely. Its weights are heavy-tailed, so "
    "its sample variance is itself unsure. We draw 65,536 runs for MC and BFB, far fewer than the "
    "paper, and a run with too few failures has no interval. Table 9 prints a half-width of one "
    "digit, which only bounds its variance. Tables 12 and 13 are captioned unavailability, and "
    "Table 13 says Path-IS for the general method. The paper's Path-IS-G interval for dedicated "
    "repair misses the exact value."
)
_COST_NOTE = (
    "The squared relative error times the seconds of sampling, for the best of the paper's "
    "methods. The last two columns are `zva` with each type's values solved numerically, which is "
    "in none of the papers."
)


def _rounded(number: float | None) -> float | None:
    return float(f"{number:.2g}") if number and math.isfinite(number) else None


def _rows(run: Run, case: Case, measure: Any, costs: list[Row]) -> Iterator[Row]:
    model, timed = load(case.model, **case.constants), measure is _FIVE_WEEKS
    exact = reference(f"{case.row}.{measure.name}")
    learned, results = run.learned(model, measure, paths=_LEARNED.get(case.model, 2**17)), {}
    # With a fixed count of paths, this sets only how precise, and how slow, the audit is.
    audit = {"rel_error": 0.04} if case.model == "dds_group_fcfs" else {}
    for name, printed in case.printed.items():
        if run.quick and name != list(case.printed)[-1]:
            continue
        options = {"repairs": "equal"} if name == "BFB" else {}
        if timed and name in ("MC", "BFB"):
            options["forcing"] = "none" if name == "MC" else "every"
        runs = _RUNS[name] // run.size(1, quick=4)
        paths = runs if timed or name == "MC" else 2 * runs
        results[name] = ours = run.estimate(
            model, measure, _METHODS[name], options=options, paths=paths, **audit
        )
        variances = {
            "Printed variance": _rounded(
                printed and printed[2] * (printed[1] / 1.96 / printed[0]) ** 2
            ),
            "Our variance": _rounded(
                None if ours.status == "audit_failed" else runs * (ours.standard_error / exact) ** 2
            ),
        }
        text = printed and f"{printed[0] * case.unit:.4g} ± {100 * printed[1] / printed[0]:.3g}%"
        beside = learned if name == list(case.printed)[-1] else None
        yield Row(f"{case.name}, {name}", text, exact, ours, beside, variances)
    if not run.quick:
        solved = None
        if timed:
            solved = run.estimate(
                model, measure, "zva", options={"variant": "exact"}, paths=2**13, **audit
            )
        costs.append(_cost_row(case, results, learned, solved))


def _cost_row(
    case: Case, results: Mapping[str, Result], learned: Result | None, solved: Result | None
) -> Row:
    costs = {name: found for name, result in results.items() if (found := cost(result))}
    best, own = min(costs, key=costs.__getitem__, default=None), cost(learned)

    def over_learned(other: float | None) -> float | None:
        return _rounded(other / own) if other and own else None

    extra = {
        "Method": best,
        "Ours / `learned`": over_learned(costs.get(best or "")),
        "Solved `zva`": _rounded(cost(solved)),
        "Solved `zva` / `learned`": over_learned(cost(solved)),
    }
    return Row(case.name, ours=_rounded(costs.get(best or "")), learned=_rounded(own), extra=extra)


def tables(run: Run) -> Iterator[Table | Figure]:
    costs: list[Row] = []
    for title, cases, measure, note in (
        ("Tables 2 to 7: unavailability", _UNAVAILABILITY, _LONG_RUN, _UNAVAILABILITY_NOTE),
        ("Tables 8 to 13: unreliability", _UNRELIABILITY, _FIVE_WEEKS, _UNRELIABILITY_NOTE),
    ):
        chosen = [case for case in cases if case.quick or not run.quick]
        rows = [row for case in chosen for row in _rows(run, case, measure, costs)]
        yield Table(title, rows, note, "Table, method")
    yield _sizes()
    if not run.quick:
        yield Table("Variance × time against `learned`", costs, _COST_NOTE, "Table")
        yield from _figures(run)


def _sizes() -> Table:
    rows = []
    for n, printed in _SIZES.items():
        levels = [int(v.high or 0) + 1 for v in load("dds", n=n, lam=_LAM, mu=1).variables]
        states = math.prod(levels)
        jumps = sum(states // count * 2 * (count - 1) for count in levels)
        extra = {"Printed transitions": printed[1], "Our transitions": jumps}
        rows.append(Row(str(n), printed[0], ours=states, extra=extra))
    note = "The types are independent, so ours are counted from each type's range."
    return Table("Table 5: states and transitions", rows, note, "n")


def _point(run: Run, model: rare.Model, measure: Any, method: str) -> tuple[float, float]:
    """An estimate, and its relative error at the paper's 1,000 runs. Curves go unaudited."""
    job, runs = new_job(model, measure, seed=run.seed), 2**13
    estimator = registry.prepared(job, method, {})
    found = summarise(estimator.sample(job.chunk_seed(0), runs), estimator.value)
    return found.value, found.standard_error / found.value * math.sqrt(runs / 1000)


def _figures(run: Run) -> Iterator[Figure]:
    lost = "The printed figure is lost, so this follows its caption."
    both = {name: _METHODS[name] for name in ("Path-IS", "Path-IS-G")}
    rates, sizes = [1.0, 10.0, 100.0, 1000.0], [2, 4, 6, 8, 10, 12]

    def by_types(model: rare.Model) -> float:
        disks, pairs = (
            math.log1p(-rare.solve(model, rare.Unreliability(840, down=down)).value)
            for down in ("d1>=2", "p>=2")
        )
        return -math.expm1(6 * disks + 3 * pairs)

    models = [load("dds", n=2, lam=_LAM, mu=mu) for mu in rates]
    curves = {
        "exact": (rates, [by_types(model) for model in models]),
        "Path-IS": (rates, [_point(run, model, _FIVE_WEEKS, "path-is")[0] for model in models]),
    }
    title = "Figure 4: unreliability as repair speeds up"
    yield Figure("reijsbergen-4", title, "mu", "unreliability", curves, lost)

    models = [load("dds_deferred1", n=n, lam=_LAM, mu=1, r=n // 2) for n in sizes]
    points = {
        name: [_point(run, model, rare.Unreliability(8400), method) for model in models]
        for name, method in both.items()
    }
    exact = {"exact": (sizes, [reference(f"dds_deferred1.n{n}.unreliability") for n in sizes])}
    for number, label, more in ((7, "unreliability", exact), (8, "relative error", {})):
        drawn = {name: (sizes, [p[number - 7] for p in found]) for name, found in points.items()}
        title = f"Figure {number}: {label} of one type with deferred repair"
        yield Figure(f"reijsbergen-{number}", title, "n", label, more | drawn, lost, log_x=False)

    models = [load("dds_deferred7", n=3, lam=_LAM, mu=mu, r=2) for mu in rates]
    curves = {
        name: (rates, [_point(run, model, _FIVE_WEEKS, method)[1] for model in models])
        for name, method in both.items()
    }
    title = "Figure 9: relative error of seven types with deferred repair"
    yield Figure("reijsbergen-9", title, "mu", "relative error", curves, lost)
