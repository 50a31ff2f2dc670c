"""Nakayama's Example 1. The paper prints no numbers, so its claims are held to exact values."""

from __future__ import annotations

from collections.abc import Iterator

import jaxrare as rare
from experiments.papers.common import Figure, Row, Run, Table, load, reference
from jaxrare.model.model import Model
from jaxrare.studies.rarity import sweep_rarity

_RARITIES = (0.1, 0.01, 0.001, 0.0001, 1e-6)
_CLAIMS = {
    "crude": "unbounded",
    "sfb": "unbounded",
    "bfb": "bounded",
    "bias2": "no guarantee",
    "distance": "no guarantee",
    "zva": None,
}


def example(eps: float) -> Model:
    return load("nakayama_example1", eps=eps)


def tables(run: Run) -> Iterator[Table | Figure]:
    methods = run.size(list(_CLAIMS), quick=["sfb", "bfb"])
    sweeps = {m: sweep_rarity(example, rare.Gamma(), _RARITIES, method=m) for m in methods}
    rows = [
        Row(
            f"`{method}`, ε = {point.rarity:g}",
            exact=reference(
                f"nakayama_example1.eps{point.rarity:g}.{method}.gamma_relative_variance"
            ),
            ours=point.relative_variance,
            within=1.00001,
        )
        for method in methods[:3]
        for point in sweeps[method].points[::2]
    ]
    yield Table(
        "Example 1: relative variance of gamma, per path",
        rows,
        "Ours is solved for, from the chances that the proposal gives in each state, with p = 0.5.",
    )
    yield Table(
        "Example 1: the relative error as ε falls",
        [
            Row(f"`{m}`", _CLAIMS[m], ours=sweep.verdict, extra={"Slope": round(sweep.slope, 2)})
            for m, sweep in sweeps.items()
        ],
        "The slope is in decades of relative variance for each decade of ε. `bias2` and `distance` "
        "keep the proportions of the failures that they favour, as simple biasing does, but only "
        "`distance` favours the single unit whose failure matters most. The variance of `zva` "
        "falls below rounding, which flattens its slope.",
        heading="Method",
    )
    curves = {
        method: (_RARITIES, [max(p.relative_variance, p.floor) ** 0.5 for p in sweep.points])
        for method, sweep in sweeps.items()
        if method != "crude"
    }
    yield Figure("nakayama", "Example 1", "ε", "relative error per path", curves)

    measures = (rare.Gamma(), rare.MTTF(), rare.Unavailability())
    yield Table(
        "Example 1: balanced failure biasing",
        [
            Row(
                f"{measure.name}, ε = {eps:g}",
                exact=reference(f"nakayama_example1.eps{eps:g}.{measure.name}"),
                ours=run.estimate(example(eps), measure, "bfb", paths=run.size(2**18, quick=2**15)),
                learned=run.learned(example(eps), measure, paths=2**18),
            )
            for measure in run.size(measures, quick=measures[:1])
            for eps in (0.01, 1e-6)
        ],
        "The MTTF takes its cycle lengths from paths at the true rates (measure-specific "
        "sampling). For unavailability, biasing also stops at the first down state (dynamic "
        "sampling).",
    )
    if not run.quick:
        yield _horizons(run)


def _horizons(run: Run) -> Table:
    model, rows = example(0.01), []
    for time, method, options in (
        (100, "bfb", {"forcing": "first"}),
        (100, "bfb", {"forcing": "always"}),
        (10_000, "bfb", {"forcing": "first"}),
        (1_000_000, "bounds", {}),
    ):
        measure = rare.Unreliability(time)
        name = f"forcing `{options['forcing']}`" if options else "`bounds`"
        rows.append(
            Row(
                f"t = {time:,}, {name}",
                exact=rare.solve(model, measure).value,
                ours=run.estimate(model, measure, method, options=options, paths=2**18),
                learned=run.learned(model, measure, paths=2**18),
            )
        )
    return Table(
        "Example 1: unreliability at ε = 0.01",
        rows,
        "The first failure takes 5,000 on average. Forcing suits horizons well short of that, and "
        "the bounds suit long ones. The exact values are from `solve`. The value of `bounds` is "
        "the middle of its two bounds, so it need not agree with the exact value.",
    )
