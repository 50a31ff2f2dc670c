"""What clocks do, what the methods refuse, and when they withhold a promise."""

import dataclasses
import math
import pickle
import re

import numpy as np
import pytest

import jaxrare as rare
from experiments.clock_cases import units
from jaxrare.api import new_job
from jaxrare.methods import registry
from jaxrare.methods.learned.clocks import LearnedClocks
from jaxrare.samplers.clocks.mode_chains import mode_chains
from jaxrare.samplers.clocks.mode_values import guess_values
from jaxrare.stats.tally import Tally, summarise
from jaxrare.structure.timing import Timing
from tests.support import assert_matches

WEARS = rare.Weibull(shape=2, mean=1e4)


def timers(first, second, *, forgets=False):
    """Down if `second` ends before `first`. It is paused from time 0.5 to 1.5."""
    system = rare.Builder()
    won, phase = system.integer("won", high=2), system.integer("phase", high=2)
    keeps = system.parameter("keeps", float(not forgets))
    system.event("first", when=won == 0, delay=rare.Fixed(first), then={won: 1})
    running = (won == 0) & (phase != 1)
    system.event("second", when=running, keep=running | (keeps > 0), delay=second, then={won: 2})
    system.event("pause", when=phase == 0, delay=rare.Fixed(0.5), then={phase: 1})
    system.event("resume", when=phase == 1, delay=rare.Fixed(1.0), then={phase: 2})
    return system.build(down=won == 2)


def crude(model, horizon, paths=64):
    return rare.estimate(model, rare.Unreliability(horizon), method="crude", paths=paths)


def test_fixed_clocks_that_tie_fire_in_the_order_of_the_model():
    # In floating point 0.1 + 0.2 is a little more than 0.3, and still a tie.
    assert crude(timers(0.1 + 0.2, rare.Fixed(0.3)), 1).status == "no_hits"
    assert crude(timers(0.3001, rare.Fixed(0.3)), 1).value == 1


def test_a_fixed_clock_that_ends_at_the_horizon_counts():
    assert crude(timers(9, rare.Fixed(0.7)), 1.7).value == 1
    assert crude(timers(9, rare.Fixed(0.7)), 1.699).status == "no_hits"


@pytest.mark.parametrize(("forgets", "hazard"), [(False, 1.0), (True, 0.25 + 0.25)])
def test_a_paused_clock_keeps_its_age_only_if_it_is_kept(forgets, hazard):
    result = crude(timers(9, rare.Weibull(shape=2, scale=1), forgets=forgets), 2, 2**17)
    assert_matches(result, -math.expm1(-hazard))


PLANT = """
format = 1
[crews.fitter]
policy = "fcfs"
repair = {repair}
[parts.pump]
count = 2
spares = 1
standby = 0.2
life = {life}
coverage = 0.999999
crew = "fitter"
[parts.valve]
count = 2
needed = 1
mttf = 2e5
crew = "fitter"
"""


def test_a_shared_crew_with_a_spare_and_rare_uncovered_failures(tmp_path):
    """Weibull laws of shape 1 take the clocks' route, and the solver checks their exponentials."""
    clocked, plain = tmp_path / "clocked.toml", tmp_path / "plain.toml"
    law = '{{ law = "weibull", shape = 1, mean = {} }}'.format
    clocked.write_text(PLANT.format(life=law(1e6), repair=law(2)))
    plain.write_text(
        PLANT.replace("repair =", "mttr =").replace("life =", "mttf =").format(life=1e6, repair=2)
    )
    model, measure = rare.load(clocked), rare.Unreliability(1000)
    assert model.has_clocks and any(event.immediate for event in model.events)

    result = rare.estimate(model, measure, rel_error=0.008, max_seconds=600)

    assert result.status == "converged"
    assert_matches(result, rare.solve(rare.load(plain), measure).value, precision=0.005)


def test_mttf_where_one_mode_ends_inside_the_states_of_another():
    def plant(life):
        system = rare.System()
        system.crew("fitter", policy="priority")
        for rank, (mean, repair) in enumerate([(1e5, 5), (2e5, 20)], 1):
            keys = {"crew": "fitter", "priority": rank, "mttr": repair, **life(mean)}
            system.part(f"part{rank}", count=2, needed=1, **keys)
        return system.build()

    ageing = plant(lambda mean: {"life": rare.Weibull(shape=1 + 1e-6, mean=mean)})

    result = rare.estimate(ageing, rare.MTTF(), paths=2048, max_seconds=600)

    assert result.status == "converged"
    assert_matches(result, rare.solve(plant(lambda mean: {"mttf": mean}), rare.MTTF()).value)


def test_a_tuned_proposal_for_clocks_is_saved_and_used_again(tmp_path):
    model, measure = units(2, 2, WEARS, rare.Fixed(1)), rare.Unreliability(100)
    start = LearnedClocks(far=np.array([1.0, 0.5]))
    tuned = rare.tune(model, measure, start, steps=2, max_seconds=600).proposal
    rare.save_proposal(tmp_path / "tuned", tuned, model)

    again = rare.load_proposal(tmp_path / "tuned", model)

    first, second = (rare.estimate(model, measure, method=p, paths=2048) for p in (tuned, again))
    assert again.far.all() and first.value == second.value > 0


@pytest.mark.parametrize(
    ("life", "repair", "others"),
    [
        (WEARS, rare.Fixed(1), "learned or exponential-transform"),
        (WEARS, rare.Uniform(low=1, high=2), "learned or exponential-transform"),
        (rare.Weibull(shape=0.4, mean=1e4), rare.Erlang(phases=2, mean=1), r"learned\."),
    ],
)
def test_thinning_refuses_an_unbounded_hazard_and_names_a_method(life, repair, others):
    with pytest.raises(rare.UnsupportedError, match=rf"(?s)bounded hazard.*'\w+0'.*{others}"):
        rare.estimate(units(3, 3, life, repair), rare.Unreliability(100), method="thinning")


@pytest.mark.parametrize(
    ("measure", "method", "options", "error", "words"),
    [
        (rare.MTTF(), "bfb", {}, rare.UnsupportedError, "apply here: learned"),
        (rare.Gamma(), "learned", {}, rare.UnsupportedError, "'fail0' ages there"),
        (rare.FailureFrequency(), "crude", {}, rare.UnsupportedError, "failure_frequency"),
        (rare.MTTF(), "exponential-transform", {}, rare.UnsupportedError, "method learned"),
        (rare.MTTF(), "exponential-transform", {"p": 1}, rare.InvalidInputError, "'p'"),
        (rare.MTTF(), "exponential-transform", {"forcing": 0}, rare.InvalidInputError, "'forcing'"),
        (rare.MTTF(), LearnedClocks(modes=np.zeros(7)), {}, rare.InvalidInputError, "modes"),
    ],
)
def test_what_does_not_apply_is_refused(measure, method, options, error, words):
    with pytest.raises(error, match=words):
        rare.estimate(units(3, 3, WEARS, rare.Fixed(1)), measure, method=method, options=options)


def test_a_parameter_that_is_changed_to_nonsense_names_its_event():
    system = rare.Builder()
    broken, shape = system.boolean("broken"), system.parameter("shape", 2.0)
    system.event(
        "wear", when=~broken, delay=rare.Weibull(shape=shape, scale=5), then={broken: True}
    )
    with pytest.raises(rare.InvalidInputError, match="'wear': weibull shape must be above 0"):
        rare.estimate(system.build(down=broken).with_parameters({"shape": -1}), rare.MTTF())


def test_a_part_that_ages_too_slowly_for_any_warm_up_withholds_the_promise():
    model = units(4, 3, WEARS, rare.Fixed(1)).with_parameters({"present3": 1e-9})
    result = rare.estimate(model, rare.Unavailability(), method="learned", max_seconds=600)
    assert (result.status, result.interval) == ("unsettled", None)


def built(model, measure):
    job = new_job(model, measure, max_seconds=600)
    estimator = registry.prepared(job, LearnedClocks(), {})
    return job, estimator, estimator.sample(job.chunk_seed(0), 1024)


def review(estimator, tally, column, factor):
    sums = tally.sums.copy()
    sums[:, column] *= factor
    changed = dataclasses.replace(tally, sums=sums)
    return estimator.review(changed, summarise(changed, estimator.value)).objection


def test_the_review_objects_to_drift_and_to_a_mode_that_never_failed():
    job, estimator, tally = built(units(4, 3, WEARS, rare.Fixed(1)), rare.Unavailability())
    late_gain, hits = 2, 6
    assert review(estimator, tally, late_gain, 1.0) is None
    assert review(estimator, tally, late_gain, 1.2) == "unsettled"
    assert review(estimator, tally, hits, 0.0) == "audit_failed"

    again: Tally = pickle.loads(pickle.dumps(estimator)).sample(job.chunk_seed(0), 1024)
    np.testing.assert_array_equal(again.sums, tally.sums)


def test_tuning_mends_a_poor_proposal():
    model = units(2, 2, rare.Weibull(shape=1.5, mean=1e6), rare.Lognormal(mean=1, cv=1))
    poor = LearnedClocks(events=np.array([1.5, -1.5] * 4), far=np.array([2.0, 0.0]))

    history = rare.tune(model, rare.Unreliability(100), poor, steps=40, max_seconds=600).history

    first, last = (
        [step.relative_variance for step in part] for part in (history[:3], history[-5:])
    )
    assert np.mean(last) < np.mean(first) / 2


def test_a_rare_event_that_matters_is_steered_even_if_it_is_not_called_a_failure():
    system = rare.Builder()
    level = system.integer("level", high=2)
    system.event("wear", when=level == 0, delay=WEARS, then={level: 1})
    system.event("mend", when=level == 1, delay=rare.Fixed(1), then={level: 0})
    system.event("slip", when=level == 1, rate=1e-9, failure=False, then={level: 2})
    timing = Timing(new_job(system.build(down=level == 2), rare.MTTF()).setting())

    guess_values(timing, mode_chains(timing))

    lives = {event.name for event, life in zip(timing.events, timing.is_life, strict=True) if life}
    assert lives == {"wear", "slip"}


def test_like_units_are_merged_when_their_states_are_too_many():
    job = new_job(rare.load("storage_weibull.toml"), rare.Unreliability(1000))
    (listed,) = mode_chains(Timing(job.setting()))
    assert (listed.exact, listed.fails.tolist()) == (False, [False] * 4 + [True])


def standby(spare):
    """Two exponential units with a fixed repair, and a spare that runs only when both are down."""
    system = rare.Builder()
    failed, lost = system.integer("failed", high=2), system.integer("lost", high=1)
    system.event("fail", when=failed < 2, rate=(2 - failed) * 1e-6, then={failed: failed + 1})
    system.event("mend", when=failed > 0, delay=rare.Fixed(1), then={failed: 0})
    serving = (failed == 2) & (lost == 0)
    system.event("wear", when=serving, keep=lost == 0, delay=spare, failure=True, then={lost: 1})
    system.event("replace", when=lost == 1, delay=rare.Fixed(1), then={lost: 0})
    return system.build(down=(failed == 2) | (lost == 1))


def test_a_spare_that_ages_only_in_rare_cycles_withholds_the_promise():
    assert rare.estimate(standby(WEARS), rare.Unavailability()).status == "unsettled"


def test_a_race_that_no_failure_starts_is_noticed():
    system = rare.Builder()
    late, busy = system.boolean("late"), system.boolean("busy", start=True)
    system.event("done", when=busy, delay=WEARS, failure=False, then={busy: False})
    system.event("deadline", when=busy, delay=rare.Fixed(5e4), then={late: True})
    timing = Timing(new_job(system.build(down=late), rare.Unreliability(1e6)).setting())

    (guess,) = guess_values(timing, mode_chains(timing))

    assert guess.listed.fails[guess.races()].tolist() == [True]


def spared_disks(copies):
    """Down when every one of some computers has lost its processor, or its disk and the spare."""
    gates, law = [], "fail~weibull(1.000001, {})".format
    for k in range(copies):
        gates += [f"C{k} or S{k} P{k} Power", f"S{k} wsp A{k} B{k}", f"P{k} {law(20)} dorm=0"]
        gates += [f"A{k} {law(0.125)} dorm=0", f"B{k} {law(0.125)} dorm=0.5"]
    top = " ".join(f"C{k}" for k in range(copies))
    return ";\n".join(["toplevel T", f"T and {top}", f"Power {law(2)} dorm=0", *gates, ""])


def test_mttf_without_repair_where_the_states_are_too_many_to_list(tmp_path):
    clocked, plain = tmp_path / "clocked.dft", tmp_path / "plain.dft"
    clocked.write_text(spared_disks(4))
    plain.write_text(re.sub(r"fail~weibull\(\S+ (\S+)\)", r"lambda=1/\1", spared_disks(4)))

    result = rare.estimate(rare.load(clocked), rare.MTTF(), rel_error=0.005, max_seconds=600)

    assert result.status == "converged"
    assert_matches(result, rare.solve(rare.load(plain), rare.MTTF()).value)


def test_a_rare_long_life_that_decides_the_mttf_is_found():
    system = rare.Builder()
    state = system.integer("state", high=2)
    system.event("wear", when=state == 0, delay=WEARS, then={state: 2})
    system.event("luck", when=state == 0, rate=1e-13, then={state: 1})
    system.event("late", when=state == 1, rate=1e-13, then={state: 2})

    result = rare.estimate(system.build(down=state == 2), rare.MTTF(), rel_error=0.007)

    life = rare.solve(units(1, 1, WEARS, rare.Fixed(1)), rare.MTTF()).value
    assert_matches(result, 2 * life)  # luck comes with the chance life / 1e13, and lasts 1e13


def test_merged_rows_keep_a_rare_part_that_holds_up_the_crew_apart():
    system, keys = rare.System(), {"needed": 1, "crew": "fitter"}
    system.crew("fitter", policy="priority")
    system.part("rare", count=2, failure_rate=1e-8, repair=rare.Fixed(100), priority=1, **keys)
    for name in "abcd":
        system.part(name, count=4, failure_rate=2e-4, repair=rare.Fixed(1), priority=2, **keys)
    timing = Timing(new_job(system.build(), rare.Unreliability(1000)).setting())

    guess = guess_values(timing, mode_chains(timing))[-1]

    names = [timing.events[life].name for life in guess.lives]
    worth = dict(zip(names, guess.worth(guess.lives)[:, 0], strict=True))
    assert not guess.listed.exact
    assert worth["unit 1 of rare fails"] > 1e4 * worth["unit 1 of a fails"]


def test_a_swap_of_unit_and_spare_leads_home_again():
    system = rare.System()
    system.part("unit", spares=1, standby="cold", life=WEARS, repair=rare.Fixed(1), coverage=0.99)
    timing = Timing(new_job(system.build(), rare.Unreliability(1000)).setting())

    (guess,) = guess_values(timing, mode_chains(timing))

    listed = guess.listed
    assert np.flatnonzero((guess.pace == 0) & ~listed.vanishing & ~listed.fails).tolist() == [0]
