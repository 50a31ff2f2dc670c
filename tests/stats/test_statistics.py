import functools
import math

import numpy as np
import pytest
from scipy import stats

from jaxrare.engine import draw
from jaxrare.engine.compiler import compiled, to_host
from jaxrare.stats.laplace import Contour
from jaxrare.stats.tally import Tally, student, summarise


def tally_of(*features):
    return Tally(np.column_stack(features), np.ones(len(features[0]), np.int64))


@pytest.mark.parametrize("freedom", [3, 10, 1000])
def test_students_quantile(freedom):
    for confidence in (0.95, 0.999):
        assert 2 * stats.t.sf(student(confidence, freedom), freedom) == pytest.approx(
            1 - confidence
        )


@pytest.mark.parametrize("scale", [1, 1e-200])
def test_a_mean_has_the_usual_error_at_any_scale(scale):
    sample = np.random.default_rng(0).exponential(size=500)
    summary = summarise(tally_of(sample * scale), lambda means: means[:, 0])
    assert summary.standard_error / scale == pytest.approx(stats.sem(sample), rel=1e-9)


def test_a_ratio_has_the_delta_methods_error():
    rng = np.random.default_rng(1)
    below = rng.exponential(size=5000)
    above = below * rng.uniform(1, 2, 5000)
    ratio = above.mean() / below.mean()
    summary = summarise(tally_of(above, below), lambda means: means[:, 0] / means[:, 1])
    wanted = stats.sem(above - ratio * below) / below.mean()
    assert summary.standard_error == pytest.approx(wanted, rel=0.01)


def test_merging_keeps_the_sums_in_bounded_memory():
    rng = np.random.default_rng(2)
    parts = [rng.normal(5, 1, 4096) for _ in range(40)]
    tally = functools.reduce(Tally.__add__, map(tally_of, parts))
    summary = summarise(tally, lambda means: means[:, 0])
    assert (len(tally.counts), tally.paths) == (2**14, 40 * 4096)
    assert summary.value == pytest.approx(np.mean(parts), rel=1e-12)
    assert summary.standard_error == pytest.approx(1 / math.sqrt(tally.paths), rel=0.03)


def test_one_large_weight_shows_as_a_thin_variance():
    sample = np.append(np.random.default_rng(3).normal(1, 0.01, 999), 100)
    assert summarise(tally_of(sample), lambda means: means[:, 0]).spread_over < 1.1


@pytest.mark.parametrize(("phases", "time"), [(1, 1e-9), (1, 5.0), (12, 0.01), (50, 10.0)])
def test_inversion_gives_erlangs_distribution(phases, time):
    exact = stats.gamma.cdf(time, phases)
    contour = Contour(time, order=time * stats.gamma.pdf(time, phases) / exact + 1)
    transform = (1 + contour.nodes) ** -phases / contour.nodes
    assert contour.invert(transform) == pytest.approx(exact, rel=1e-5, abs=0)


def test_the_two_lines_disagree_when_the_contour_is_too_coarse():
    def gap(contour):
        transform = (1 + contour.nodes) ** -30 / contour.nodes
        return abs(contour.invert(transform, check=True) / contour.invert(transform) - 1)

    assert gap(Contour(0.01)) > 0.1
    assert gap(Contour(0.01).finer().finer().finer().finer()) < 1e-5


@compiled
def draws(masses, other, stream):
    return draw.choose(masses, other, draw.uniform(stream)[1])


@pytest.mark.parametrize("options", [5, 70])
def test_choices_come_with_the_chances_that_are_reported(options):
    lanes, masses = 200_000, np.random.default_rng(4).uniform(size=options + 1)
    masses[2] = 0
    wide = np.repeat(masses[:, None], lanes, axis=1)
    stream = draw.new_stream(np.random.SeedSequence(0), lanes)
    choice = to_host(draws(wide[:-1], wide[-1], stream))
    chances, counts = masses / masses.sum(), np.bincount(choice.index, minlength=options + 1)
    np.testing.assert_allclose(choice.chance, chances[choice.index], rtol=1e-5, atol=0)
    assert counts[2] == 0
    assert stats.chisquare(np.delete(counts, 2), np.delete(chances, 2) * lanes).pvalue > 1e-3


def test_single_precision_can_draw_a_chance_far_below_its_resolution():
    masses = np.array([[1.0], [1e-20]], np.float32)
    last = compiled(draw.choose)(masses, np.zeros(1, np.float32), np.array([1 - 1e-12]))
    assert (int(last.index[0]), float(last.chance[0])) == (1, pytest.approx(2.0**-30, rel=1e-6))
