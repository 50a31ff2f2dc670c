"""Every measure and every study, on a model with clocks and on one without.

The two are one system. Its repair has two exponential phases: as an Erlang clock, or written out.
So the solver's answers for the second are exact for both.
"""

import dataclasses
import math

import pytest

import jaxrare as rare
from jaxrare.model.measures import MEASURES, TimedMeasure
from jaxrare.model.uncertain import Uncertain
from tests.studies.plants import exact_derivative


def pair(clocks):
    plant = rare.Builder("pair")
    lam, mttr = plant.parameter("lam", 1e-3), plant.parameter("mttr", 5.0)
    x = plant.integer("x", high=2)
    plant.event("fail", when=x < 2, rate=(2 - x) * lam, then={x: x + 1})
    if clocks:
        plant.event("repair", when=x > 0, delay=rare.Erlang(phases=2, mean=mttr), then={x: x - 1})
    else:
        half = plant.boolean("half")
        plant.event("begin", when=(x > 0) & ~half, rate=2 / mttr, then={half: True})
        plant.event("repair", when=half, rate=2 / mttr, then={x: x - 1, half: False})
    plant.reward("cost", rate=rare.where(x == 2, 100, 0))
    plant.reward("unserved", rate=rare.where(x == 2, 30, 0))
    return dataclasses.replace(plant.build(down=x == 2), hours_per_unit=1.0)


EXACT, U = pair(False), rare.Unavailability()
QUESTIONS = {
    name: kind(300) if issubclass(kind, TimedMeasure) else kind() for name, kind in MEASURES.items()
}
QUESTIONS["long_run_reward"] = rare.Property('R{"cost"}=? [ S ]')
QUESTIONS["cumulative_reward"] = rare.Property('R{"cost"}=? [ C<=300 ]')
WAYS = {
    "solved": (EXACT, {}),
    "particles": (pair(True), {"method": "particles", "rel_error": 0.05}),
    "default": (pair(True), {"rel_error": 0.008, "max_seconds": 600}),
}


@pytest.fixture(params=WAYS)
def way(request):
    return WAYS[request.param]


def exact(measure=U, **values):
    result = rare.solve(EXACT.with_parameters(values), measure)
    return (result.complement or result).value


def assert_right(result, value):
    result = result.complement or result
    assert result.status.is_promise, result
    assert result.standard_error < 0.03 * value
    assert abs(result.value - value) <= 4 * result.standard_error + 1e-7 * value, (value, result)


@pytest.mark.parametrize("name", QUESTIONS)
def test_every_measure(way, name):
    model, settings = way
    assert_right(rare.estimate(model, QUESTIONS[name], **settings), exact(QUESTIONS[name]))


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("route", ["solved", "particles"])
def test_each_measure_in_each_study(route, name):
    (model, settings), measure = WAYS[route], QUESTIONS[name]
    better, old, new = {"mttr": 2.0}, exact(measure), exact(measure, mttr=2.0)
    near = {"rel": 3 * settings.get("rel_error", 1e-6), "abs": 0}

    slope = rare.estimate(model, measure, sensitivities=True, **settings)
    found = (slope.complement or slope).sensitivities["mttr"]
    elasticity = math.log(exact(measure, mttr=5.005) / exact(measure, mttr=4.995)) / 2e-3
    assert abs(found.elasticity - elasticity) < 4 * found.elasticity_error + 1e-4

    why = rare.explain(model, measure, **settings | {"method": "particles"})
    assert [round(mode.share, 2) for mode in why.modes] == [1]
    change = rare.diff(model, model.with_parameters(better), measure, causes=False, **settings)
    assert change.ratio.value == pytest.approx(new / old, **near)
    choice = rare.choose(model, measure, among=[rare.Option("quick", 5, better)], **settings)
    assert [each.options for each in choice.frontier] == [(), ("quick",)]

    middle = math.sqrt(old * new)
    limit = 1 - middle if slope.complement else middle
    points = rare.sweep(model, measure, {"mttr": [5, 2]}, target=limit, **settings).points
    assert [point.result.target.verdict for point in points] == ["not_met", "met"]
    if route != "solved":  # `test_draws` has them with clocks, where each takes a while
        return
    side = "at_least" if slope.complement or name == "mttf" else "at_most"
    narrow = dataclasses.replace(
        model, uncertain={"mttr": Uncertain("uniform", (4.9, 5.1), "mttr")}
    )
    needs = [rare.Requirement(measure, **{side: limit})]
    (check,) = rare.verify(narrow, needs, draws=40, **settings).checks
    figures = check.distribution.complement or check.distribution
    assert (check.verdict, figures.mean.value) == ("not_met", pytest.approx(old, rel=0.05))


@pytest.mark.parametrize("name", ["mean_down_time", "mttf", "unreliability", "cumulative_reward"])
def test_sensitivities(way, name):
    (model, settings), measure = way, QUESTIONS[name]
    result = rare.estimate(model, measure, sensitivities=True, **settings)
    for parameter, found in result.sensitivities.items():
        derivative = exact_derivative(EXACT, measure, parameter)
        elasticity = derivative * model.parameters[parameter] / exact(measure)
        assert abs(found.derivative - derivative) < 4 * found.standard_error + 1e-5 * abs(
            derivative
        )
        assert abs(found.elasticity - elasticity) < 4 * found.elasticity_error + 1e-5
        assert found.elasticity_error < 2 * settings.get("rel_error", 1e-6) * max(
            abs(elasticity), 1
        )


@pytest.mark.parametrize("name", ["unavailability", "failure_frequency"])
def test_causes(way, name):
    model, settings = way
    found = rare.explain(model, QUESTIONS[name], **settings | {"method": "particles"})
    assert_right(found.result, exact(QUESTIONS[name]))
    assert [(mode.name, round(mode.share, 2)) for mode in found.modes] == [("x=2", 1)]


def test_curves_sweeps_and_targets(way):
    model, settings = way
    found = rare.curve(model, rare.Unreliability, [30, 300], **settings)
    for result in found.results:
        assert_right(result, exact(rare.Unreliability(result.time)))
    found = rare.sweep(model, U, {"mttr": [2, 9]}, target=exact(), **settings)
    for point, verdict in zip(found.points, ("met", "not_met"), strict=True):
        assert_right(point.result, exact(**point.values))
        assert point.result.target.verdict == verdict


def test_verdicts_differences_and_choices(way):
    model, settings = way
    needs = [rare.Requirement(U, at_most=exact() * factor) for factor in (2, 0.5)]
    assert [c.verdict for c in rare.verify(model, needs, **settings).checks] == ["met", "not_met"]
    ratio = rare.diff(model, model.with_parameters({"mttr": 2}), U, causes=False, **settings).ratio
    assert ratio.value == pytest.approx(exact(mttr=2) / exact(), rel=0.1)
    among = [rare.Option("quick", 5, {"mttr": 3}), rare.Option("sound", 4, {"lam": 1e-4})]
    frontier = rare.choose(model, U, among=among, **settings).frontier
    assert [each.options for each in frontier] == [(), ("sound",), ("quick", "sound")]


def test_a_design(way):
    model, settings = way
    goal = {"target": exact(mttr=3), "cost": lambda p: 1 / p["mttr"], "bounds": {"mttr": (1, 9)}}
    design = rare.meet_target(model, U, **goal, steps=5, **settings)
    assert design.met
    assert 2.6 < design.parameters["mttr"] <= 3


def test_draws(way):
    model, settings = way
    law = Uncertain("lognormal", (math.log(5), 0.15), "mttr")
    found = rare.sweep(dataclasses.replace(model, uncertain={"mttr": law}), U, draws=12, **settings)
    ratios = [point.result.value / exact(**point.values) for point in found.points]
    assert ratios == pytest.approx([1] * 12, abs=0.25)
    assert sum(ratios) == pytest.approx(12, rel=0.05)
    assert sum(bool(result.plan) for result in found.results) <= 2  # the rest share one fit


def test_a_report(way, tmp_path):
    model, settings = way
    result = rare.write_report(tmp_path / "pair.html", model, U, target=2 * exact(), **settings)
    assert_right(result, exact())
    assert result.sensitivities["lam"].elasticity == pytest.approx(2, abs=0.3)
    page = (tmp_path / "pair.html").read_text("utf-8")
    assert all(heading in page for heading in ("Why it fails", "What to improve"))
