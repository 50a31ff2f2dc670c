"""Each method against the solver, on a model with deferred repair and immediate events."""

import pickle

import numpy as np
import pytest

import jaxrare as rare
from tests.samplers.timed.models import DOWN_TIME, EXACT, built, load, plant, two_state
from tests.support import assert_matches

BY_TEN, TO_FIVE = rare.Unreliability(10), rare.IntervalUnavailability(5)
FASTER_WEAR = {"rate": 1.6, "ratio": "final", "failures": "wear"}


@pytest.mark.parametrize(
    ("lam", "measure", "method", "options", "paths"),
    [
        (0.2, rare.Unreliability(5), "sfb", {"forcing": "always"}, 2**19),
        (0.2, TO_FIVE, "bfb", {"forcing": "first", "repairs": "equal"}, 2**20),
        (0.4, rare.PointUnavailability(3), "changed-rates", FASTER_WEAR, 2**20),
        (0.02, rare.Unreliability(2), "zva", {"variant": "dominant"}, 2**17),
        (0.02, rare.IntervalUnavailability(2), "zva", {}, 2**13),
        (0.02, TO_FIVE, "zva", {}, 2**10),
        (0.1, rare.Unavailability(), "path-is-g", {}, 2**18),
    ],
)
def test_matches_the_solver(lam, measure, method, options, paths):
    result = rare.estimate(plant(lam), measure, method=method, options=options, paths=paths)

    assert_matches(result, rare.solve(plant(lam), measure).value, precision=0.005)


def test_an_avoided_set_ends_a_path():
    model, question = plant(), rare.Property("P=? [ valves=0 U<=10 pumps=3 ]")

    result = rare.estimate(model, question, method="path-is", paths=2**18)

    assert_matches(result, rare.solve(model, question).value)


@pytest.mark.parametrize("kind", [rare.Unreliability, rare.IntervalUnavailability])
def test_the_bounds_hold_the_value_and_close_in(kind):
    gaps = []
    for eps in (1e-1, 1e-3, 1e-5):
        model, measure = load("deboer_example1b", eps=eps), kind(10 / eps)
        job, estimator = built(model, measure, "bounds")
        tally = estimator.sample(job.chunk_seed(0), 2**17)
        low, high = (bound[0] * job.query.scale for bound in estimator.bounds(tally.means[None]))
        exact = rare.solve(model, measure).value
        assert low < 1.012 * exact and high > 0.988 * exact  # four standard errors
        gaps.append(high / exact - low / exact)
    assert gaps[0] > 0.1 > gaps[1] > 5 * gaps[2] > 0


def test_bounds_that_are_far_apart_promise_nothing():
    result = rare.estimate(
        load("deboer_example1b", eps=0.1), rare.Unreliability(20), method="bounds"
    )

    assert result.status == "unsettled" and "too far apart" in result.advice


def test_straight_paths_that_miss_the_main_route_promise_nothing():
    model = load("tandem_queue", N=25)

    result = rare.estimate(model, rare.Unreliability(100), method="path-is", paths=2**12)

    assert result.value < EXACT["tandem_queue.N25.unreliability.t100"] / 2
    assert not result.status.is_promise and result.interval is None


def test_an_estimator_gives_the_same_paths_after_pickling():
    job, estimator = built(two_state(), DOWN_TIME, "zva")

    first, second = (
        each.sample(job.chunk_seed(0), 512)
        for each in (estimator, pickle.loads(pickle.dumps(estimator)))
    )

    assert first.hits == 512 and np.array_equal(first.sums, second.sums)


@pytest.mark.parametrize(
    ("measure", "method", "options", "error", "words"),
    [
        (rare.MTTF(), "bfb", {"forcing": "first"}, rare.UnsupportedError, "need a horizon"),
        (rare.MTTF(), "changed-rates", {}, rare.UnsupportedError, "with a horizon"),
        (rare.Gamma(), "bounds", {}, rare.UnsupportedError, "unreliability and interval"),
        (BY_TEN, "crude", {"forcing": "alway"}, rare.InvalidInputError, "always"),
        (BY_TEN, "bfb", {"repairs": "same"}, rare.InvalidInputError, "proportional, equal"),
        (BY_TEN, "zva", {"variant": "best"}, rare.InvalidInputError, "dominant, exponential"),
        (BY_TEN, "changed-rates", {"rate": -1}, rare.InvalidInputError, "positive"),
        (BY_TEN, "changed-rates", {"ratio": "last"}, rare.InvalidInputError, "running or final"),
        (
            rare.Unreliability(10, down="pumps=3"),
            "path-is",
            {"failures": "stick"},
            rare.UnsupportedError,
            "failures alone",
        ),
    ],
)
def test_refusals_say_why(measure, method, options, error, words):
    with pytest.raises(error, match=words):
        rare.estimate(plant(), measure, method=method, options=options)
