"""Uncertain values, requirements and options, as a system's file writes them."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.formats.system import read_csv, read_toml

SCORES = np.array([-2.5, -0.3, 0.0, 1.6448536269514722, 3.0])
SIGMA = math.log(3) / 1.6448536269514722


def system(keys, rest=""):
    return read_toml(f"format = 1\n{rest}\n[parts.p]\ncount = 3\nneeded = 2\n{keys}", "s.toml")


def assert_law(model, name, peer, point=None):
    expected = peer.ppf(stats.norm.cdf(SCORES))
    assert model.uncertain[name].at(SCORES) == pytest.approx(expected, rel=1e-9, abs=0)
    assert model.parameters[name] == pytest.approx(point or peer.mean(), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("keys", "name", "peer"),
    [
        ('fit = { median = "20 FIT", error_factor = 3 }', "", stats.lognorm(SIGMA, scale=2e-8)),
        ("fit = { median = 20, error_factor = 3 }", "", stats.lognorm(SIGMA, scale=2e-8)),
        (
            'afr = { mean = "8.76%", error_factor = 3 }',
            "",
            stats.lognorm(SIGMA, scale=1e-5 * math.exp(-(SIGMA**2) / 2)),
        ),
        ('mttf = { failures = 2, exposure = "1e6 hours" }', "", stats.gamma(2.5, scale=1e-6)),
        ('fit = { failures = 0, exposure = "1 day" }', "", stats.gamma(0.5, scale=1 / 24)),
        ('failure_rate = { low = 0, high = "24 per day" }', "", stats.uniform(0, 1)),
        ("fit = 1\nbeta = { alpha = 2, beta = 38 }", "beta", stats.beta(2, 38)),
        ("fit = 1\nbeta = { failures = 1, demands = 40 }", "beta", stats.beta(1.5, 39.5)),
        ("fit = 1\ncoverage = { failures = 1, demands = 40 }", "coverage", stats.beta(39.5, 1.5)),
    ],
)
def test_each_law_is_that_of_its_parameter(keys, name, peer):
    assert_law(system(keys), f"p.{name or 'failure_rate'}", peer)


def test_an_uncertain_time_stands_at_its_own_mean_and_the_result_says_so():
    model = system('mttf = { median = "10 days", error_factor = 3 }')
    mean = 240 * math.exp(SIGMA**2 / 2)
    assert_law(model, "p.failure_rate", stats.lognorm(SIGMA, scale=1 / 240), 1 / mean)
    result = rare.estimate(model, rare.MTTF())
    assert result.value == pytest.approx(mean * (1 / 3 + 1 / 2))
    assert "stands at the mean of its law: p.failure_rate" in str(result)
    assert "its law" not in str(
        rare.estimate(model.with_parameters({"p.failure_rate": 1}), rare.MTTF())
    )


def test_the_links_of_a_network_share_one_draw():
    plant = rare.System()
    links = [("a", "b"), ("b", "c"), ("a", "c", {"fit": {"low": 1, "high": 2}})]
    plant.network("net", links, fit={"median": 5, "error_factor": 2}, mttr=1)
    names = [law.name for law in plant.build(down="not connected(net, a, c)").uncertain.values()]
    assert (len(names), len(set(names)), names.count("net.fit")) == (3, 2, 2)


def test_a_parts_list_takes_a_table_in_a_cell_and_a_column_of_error_factors():
    text = 'part,FIT,EF\na,"{ median = 20, error_factor = 3 }",\nb,50,3\nc,7,\n'
    model = read_csv(text, "parts.csv")
    assert list(model.uncertain) == ["a.failure_rate", "b.failure_rate"]
    assert_law(model, "a.failure_rate", stats.lognorm(SIGMA, scale=2e-8))
    assert_law(model, "b.failure_rate", stats.lognorm(SIGMA, scale=5e-8 / math.exp(SIGMA**2 / 2)))


def test_erasure_coded_storage_keeps_its_laws():
    model = rare.erasure_coded_storage(4, 2, mttf={"failures": 3, "exposure": 1e6}, rebuild_time=9)
    assert_law(model, "disk.failure_rate", stats.gamma(3.5, scale=1e-6))


LAW, NEEDS = "{ low = 1, high = 2 }", 'fit = 1\n[[requirements]]\nmeasure = "'


@pytest.mark.parametrize(
    ("keys", "rest", "complaint"),
    [
        ("fit = { median = 1 }", "", "one of these pairs of keys"),
        ("fit = { median = 1, error_factor = 0.5 }", "", "from 1 to 1000"),
        ("fit = { median = -1, error_factor = 2 }", "", "median must be above 0"),
        (f"fit = {{ median = {LAW}, error_factor = 2 }}", "", "median must be a number"),
        ('fit = { median = "2 h", error_factor = 2 }', "", "expected a rate"),
        ('mttf = { low = 1, high = "2 years" }', "", "same kind of unit"),
        ("fit = { failures = 1, demands = 2 }", "", "expected a rate"),
        ("fit = 1\nbeta = { failures = 3, demands = 2 }", "", "more failures than demands"),
        ("fit = 1\nbeta = { median = 0.3, error_factor = 3 }", "", "too often above 1"),
        (f"fit = 1\nrepairers = {LAW}", "", "cannot be uncertain"),
        ('fit = "n"\nrepairers = "n"', f"[parameters]\nn = {LAW}", "cannot be uncertain"),
        ("fit = 1\nmodes.a.share = { alpha = 1, beta = 1 }\nmodes.b.share = 0.5", "", "cannot be"),
        (f'{NEEDS}availabilty"\nat_least = 0.9', "", "Did you mean 'availability'"),
        (f'{NEEDS}mttf"', "", "either at_least or at_most"),
        (f'{NEEDS}mttf"\nat_leest = 1', "", "Did you mean 'at_least'"),
        (f'{NEEDS}mttf"\nat_least = 1\ntime = 1', "", "has no horizon"),
        (f'{NEEDS}reliability"\nat_least = 0.9', "", "needs a horizon"),
        (f'{NEEDS}mttf"\nat_least = 1\nchance = 90', "", "between 0 and 1"),
        ('fit = 1\n[[options]]\nname = "a"\ncost = 1\nset = {}', "", "sets nothing"),
        ('fit = 1\n[[options]]\nname = "a"\ncost = inf\nset.p.count = 4', "", "finite number"),
    ],
)
def test_what_is_wrong_is_refused_at_its_line(keys, rest, complaint):
    with pytest.raises(rare.InvalidInputError, match=complaint) as caught:
        system(keys, rest)
    assert caught.value.place.line > 1
