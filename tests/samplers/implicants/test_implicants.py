"""Paths through cut sets against exact values, for every measure and every coupling."""

import json

import pytest

import jaxrare as rare
from experiments import plants
from experiments.dependent_models import shared_crews
from tests.methods.models import plant as pumps_and_valves
from tests.support import ROOT, assert_matches

INDUSTRIAL = ROOT.parent / "shared" / "industrial"


def implicants(model, measure, **more):
    result = rare.estimate(
        model, measure, method="implicants", rel_error=0.007, max_seconds=200, **more
    )
    assert result.status == "converged", result
    return result


def taken(result):
    return [attempt.route for attempt in result.plan if attempt.taken]


@pytest.mark.parametrize("measure", plants.MEASURES, ids=repr)
def test_every_measure_matches_the_solver(measure):
    model = plants.plant(1, 9, 1e-3, ["shared", "storm", "common cause", "cold spares"])
    assert_matches(implicants(model, measure), rare.solve(model, measure).value)


@pytest.mark.parametrize("clocks", [False, True], ids=["markov", "clocks"])
@pytest.mark.parametrize("coupling", ["priority", "fcfs", "load sharing", "cold spares"])
def test_couplings_match_the_solver(coupling, clocks):
    exact = rare.solve(plants.plant(2, 6, 1e-3, [coupling]), rare.FailureFrequency()).value
    model = plants.plant(2, 6, 1e-3, [coupling], clocks=clocks)
    assert_matches(implicants(model, rare.FailureFrequency()), exact)


def test_ageing_parts_behind_a_shared_crew_depend_on_their_means_alone():
    def system(general):
        plant = rare.System()
        plant.crew("crew", policy="shared")
        for n in range(4):
            life, repair = 2000 * (n + 1), 4.0 + n
            laws = {
                "life": rare.Weibull(shape=2, mean=life),
                "repair": rare.Lognormal(mean=repair, cv=0.7),
            }
            plant.part(f"p{n}", crew="crew", **laws if general else {"mttf": life, "mttr": repair})
        return plant.build(down="at_least(3, p0, p1, p2, p3)")

    exact = rare.solve(system(False), rare.Unavailability()).value
    assert_matches(implicants(system(True), rare.Unavailability()), exact)


def test_a_part_that_must_be_up_counts_in_the_long_run():
    plant = rare.System()
    plant.crew("crew", policy="shared")
    for name, life in zip("abc", (300, 2000, 5000), strict=True):
        plant.part(name, mttf=life, mttr=20, crew="crew")
    model = plant.build(down="b and c and not a")
    exact = rare.solve(model, rare.Unavailability()).value
    assert_matches(implicants(model, rare.Unavailability()), exact)
    with pytest.raises(rare.UnsupportedError, match="a repair can bring the system down"):
        rare.estimate(model, rare.FailureFrequency(), method="implicants")


def test_auto_takes_it_for_many_parts_and_resumes_it(tmp_path):
    model, exact = shared_crews(groups=40, units=4, lost_at=3, crews=2, rarity=1e-3)
    more = {"checkpoint": tmp_path / "run.safetensors", "max_seconds": 200}
    first = rare.estimate(model, rare.Unavailability(), rel_error=0.02, **more)
    second = rare.estimate(model, rare.Unavailability(), rel_error=0.002, **more)
    assert taken(first)[0] == taken(second)[0] == "implicants"
    assert second.paths > first.paths
    assert_matches(second, exact)


@pytest.mark.parametrize(
    ("life", "repair", "measure"),
    [(3e4, 100, rare.FailureFrequency()), (3e8, 3000, rare.Unavailability())],
)
def test_a_long_repair_that_holds_up_the_queue(life, repair, measure):
    plant = rare.System()
    plant.crew("crew", policy="fcfs")
    for name in "abc":
        plant.part(name, mttf=1e5, mttr=1, crew="crew")
    plant.part("slow", mttf=life, mttr=repair, crew="crew")
    model = plant.build(down="a and b or b and c and slow")
    assert_matches(implicants(model, measure), rare.solve(model, measure).value)


def test_repairs_that_are_pre_empted_again_and_again():
    exact = rare.solve(pumps_and_valves(), rare.Unavailability()).value
    assert_matches(implicants(pumps_and_valves(), rare.Unavailability()), exact)


def cascade():
    """Each failure makes all the others faster, so most outages begin with no cut set's part."""
    plant = rare.Builder()
    units = [plant.boolean(f"x{n}") for n in range(12)]
    for n, x in enumerate(units):
        strain = 1 + 3000 * rare.where(sum(units[2:]) >= 2, 1, 0)
        plant.event(f"fail{n}", when=~x, rate=1e-4 * strain, then={x: True})
        plant.event(f"mend{n}", when=x, rate=1, then={x: False})
    return plant.build(down=(units[0] & units[1]) | rare.all_of(units[2:]))


def test_a_cascade_gets_no_wrong_promise():
    exact = rare.solve(cascade(), rare.Unavailability()).value
    result = rare.estimate(cascade(), rare.Unavailability(), method="implicants", paths=2**14)
    assert not result.status.is_promise or abs(result.value - exact) < 4 * result.standard_error


@pytest.mark.parametrize(
    ("measure", "cause"), [(rare.Gamma(), "does not cover gamma"), (rare.MTTF(), "calendar")]
)
def test_what_it_does_not_cover_is_refused_by_name(measure, cause):
    plant = rare.Builder()
    x, shift = plant.integer("x", high=2), plant.boolean("shift")
    plant.event("fail", when=x < 2, rate=1e-4 * rare.where(shift, 2, 1), then={x: x + 1})
    plant.event("mend", when=x > 0, rate=1, then={x: x - 1})
    if cause == "calendar":
        plant.event("change", delay=rare.Fixed(8), then={shift: ~shift})
    with pytest.raises(rare.UnsupportedError, match=cause):
        rare.estimate(plant.build(down=x == 2), measure, method="implicants")


@pytest.mark.skipif(not INDUSTRIAL.is_dir(), reason="../shared/industrial is absent")
@pytest.mark.parametrize("name", ["baobab1_crew.failure_frequency", "isp9607_storm.unavailability"])
def test_industrial_trees(name):
    (row,) = (r for r in json.loads((INDUSTRIAL / "values.json").read_text()) if r["id"] == name)
    measure = rare.Unavailability() if "unavail" in name else rare.FailureFrequency()
    result = rare.estimate(
        rare.load(INDUSTRIAL / row["file"]), measure, rel_error=0.007, max_seconds=200
    )
    assert result.status == "converged"
    assert_matches(result, row["value"])
