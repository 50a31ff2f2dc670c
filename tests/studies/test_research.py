import csv
import json

import numpy as np
import pytest

import jaxrare as rare
from experiments.papers.common import Row, Table
from jaxrare import compare, sample_paths, sweep_rarity
from tests.methods.models import exact, example1, plant
from tests.support import reference_rows

RARITIES = [0.1, 0.01, 0.001, 0.0001, 1e-6]


@pytest.mark.parametrize(
    ("method", "verdict"), [("crude", "unbounded"), ("sfb", "unbounded"), ("bfb", "bounded")]
)
def test_example_1_has_the_reference_variances(method, verdict):
    rows = {row["id"]: row["value"] for row in reference_rows()}
    for name, options in [(method, {})] + [(f"{method}.limit", {"p": 1 - 1e-9})] * (
        method != "crude"
    ):
        sweep = sweep_rarity(example1, rare.Gamma(), RARITIES, method=method, options=options)
        wanted = [
            rows[f"nakayama_example1.eps{e}.{name}.gamma_relative_variance"] for e in RARITIES
        ]
        assert [p.relative_variance for p in sweep.points] == pytest.approx(wanted, rel=1e-5)
        assert sweep.verdict == verdict and verdict in str(sweep)


@pytest.mark.parametrize(
    ("variant", "verdict"), [("dominant", "vanishing"), ("likeliest", "bounded")]
)
def test_only_the_sum_over_dominant_paths_makes_the_error_vanish(variant, verdict):
    # Pumps and shocks, in several orders, are equally rare ways to lose four pumps.
    options, measure = {"variant": variant}, rare.Gamma(down="pumps=4")
    sweep = sweep_rarity(plant, measure, [1e-3, 1e-4, 1e-5], method="zva", options=options)
    assert sweep.verdict == verdict


@pytest.mark.parametrize(("method", "verdict"), [("bfb", "bounded"), ("sfb", "unclear")])
def test_a_sampled_sweep_does_not_take_a_missed_path_for_a_small_error(method, verdict):
    sweep = sweep_rarity(example1, rare.MTTF(), [1e-2, 1e-4, 1e-6], method=method, paths=2**15)
    assert sweep.verdict == verdict and not any(point.is_exact for point in sweep.points)


@pytest.mark.parametrize("rarities", [[0.1, 0.01], [0.1, 0.001, 0.01], [0.1, 0.01, 0], 0.1])
def test_a_sweep_needs_ordered_rarities(rarities):
    with pytest.raises(rare.InvalidInputError, match="the rarities must be"):
        sweep_rarity(example1, rare.Gamma(), rarities, method="bfb")


def test_raw_paths_hold_their_states_and_likelihood_ratios():
    eps, drawn = 0.1, sample_paths(example1(0.1), rare.Gamma(), paths=2**18)
    assert drawn.variable_names == ("x1", "x2") and not drawn.states[:, 0].any()
    assert ((drawn.events >= 0).sum(axis=1) == drawn.lengths).all()
    last = drawn.states[:, -1]
    failed = (last[:, 0] == 2) | (last[:, 1] == 1)
    assert (failed | ~last.any(axis=1)).all()
    assert drawn.scores == pytest.approx(drawn.weights[:, -1] * failed, rel=1e-6, abs=0)
    # The single unit fails first with chance eps / (2 + eps), and balanced biasing gives it 1/2.
    assert drawn.scores[drawn.lengths == 1] == pytest.approx(2 * eps / (2 + eps), rel=1e-6)
    error = drawn.scores.std() / 2**9
    assert error < 0.004 * drawn.scores.mean()
    assert abs(drawn.scores.mean() - exact(example1(eps), rare.Gamma())) < 4 * error


@pytest.mark.parametrize("measure", [rare.Gamma(), rare.MTTF()])
def test_raw_paths_of_learned_leave_out_no_state(measure):
    system = rare.Builder("three groups")
    groups = [system.integer(name, high=3) for name in "abc"]
    for x in groups:
        system.event(f"+{x}", when=x < 3, rate=0.02 * (3 - x), then={x: x + 1})
        system.event(f"-{x}", when=x > 0, rate=1, then={x: x - 1})
    model = system.build(down=(groups[0] == 3) | (groups[1] == 3))
    drawn = sample_paths(model, measure, method="learned", paths=200_000)
    assert drawn.variable_names == ("a", "b", "c")
    moves = [[int(f"{e[0]}1") * (e[1] == v) for v in "abc"] for e in drawn.event_names]
    assert (np.diff(drawn.states, axis=1) == np.array([*moves, [0, 0, 0]])[drawn.events]).all()
    failed = (drawn.states[:, -1, :2] == 3).any(axis=1)
    assert drawn.scores == pytest.approx(drawn.weights[:, -1] * (drawn.scores > 0), rel=1e-6, abs=0)
    assert failed[drawn.scores > 0].all()
    assert drawn.scores.mean() == pytest.approx(exact(model, rare.Gamma()), rel=0.008)


@pytest.mark.parametrize(
    ("measure", "method"), [(rare.Unreliability(1), "bfb"), (rare.Gamma(), "cmie")]
)
def test_raw_paths_refuse_what_is_not_one_time_free_path(measure, method):
    with pytest.raises(rare.UnsupportedError):
        sample_paths(plant(0.08), measure, method=method)


def test_compare_gives_each_method_the_same_budget():
    model, methods = example1(0.01), ["crude", ("bfb", {"p": 0.9}), rare.BalancedFailureBiasing()]
    found = compare(model, rare.Gamma(), methods=methods, paths=2**16, seed=3)
    alone = rare.estimate(
        model, rare.Gamma(), method="bfb", options={"p": 0.9}, paths=2**16, seed=3
    )
    assert [result.paths for result in found.results] == [2**16] * 3
    assert found.results[1].value == alone.value
    assert found.exact == pytest.approx(0.00507561174, rel=1e-7)
    printed = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    crude, biased, _ = printed["results"]
    seconds = biased["seconds"]["tune"] + biased["seconds"]["sample"]
    assert biased["variance_time"] == pytest.approx(biased["relative_variance"] / 2**16 * seconds)
    assert biased["gain"] == pytest.approx(crude["variance_time"] / biased["variance_time"])
    assert crude["gain"] == 1 and printed["format"] == 1 and biased["label"] == "bfb(p=0.9)"


def test_compare_makes_a_table_for_a_paper(tmp_path):
    methods = {"plain": "crude", "=<b>50%_$\\": ("bfb", {"p": 0.9}), "timed": "changed-rates"}
    found = compare(example1(0.01), rare.Gamma(), methods=methods, paths=2**16, seed=3, seeds=3)
    crude, biased, _ = found.standings
    assert [run.seed for run in biased.runs] == [3, 4, 5]
    low, high = biased.interval
    assert low < found.exact < high
    assert high - low == pytest.approx(np.ptp(biased.result.interval) / 3**0.5, rel=0.05)
    costs = [
        r.relative_variance / r.paths * (r.seconds.tune + r.seconds.sample) for r in biased.runs
    ]
    assert biased.variance_time_error == pytest.approx(np.std(costs, ddof=1) / 3**0.5)
    assert biased.gain == pytest.approx(crude.variance_time / np.mean(costs))
    assert biased.gain_error > biased.gain * biased.variance_time_error / biased.variance_time
    assert "±" in str(found) and "&lt;b&gt;" in found._repr_html_()

    for name in ("t.csv", "t.csv", "t.tex", "t.tex"):
        found.save(tmp_path / name)
    _, row, refused = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert (row["method"], float(row["gain"])) == ("'=<b>50%_$\\", biased.gain)
    assert refused["status"] == "refused"
    latex = (tmp_path / "t.tex").read_text()
    assert r"=\textless{}b\textgreater{}50\%\_\$\textbackslash{} & $0.005" in latex
    assert r"\times 10^{-" in latex and r"\pm" in latex
    (tmp_path / "paper.tex").write_text("mine")
    with pytest.raises(rare.InvalidInputError, match="overwrite"):
        found.save(tmp_path / "paper.tex")
    with pytest.raises(rare.InvalidInputError, match="different seeds"):
        compare(example1(0.01), rare.Gamma(), seeds=[1, 1])


def test_compare_lists_a_refusal_and_goes_on():
    found = compare(example1(0.1), rare.Gamma(), methods=["changed-rates", "bfb"], paths=2**14)
    assert [result.method for result in found.results] == ["bfb"]
    assert "covers only" in found.refusals["changed-rates"]
    assert "changed-rates: refused" in str(found)


def test_the_gain_is_known_even_where_crude_simulation_sees_nothing():
    found = compare(example1(1e-7), rare.Gamma(), methods=["crude", "bfb"], paths=2**14)
    crude, biased = found.standings
    per_path = crude.result.seconds.sample / 2**14
    assert crude.gain is None and not found.gain_is_bound
    assert biased.gain * biased.variance_time == pytest.approx(2e7 * per_path, rel=1e-3)


def test_shared_options_go_to_the_methods_that_have_them():
    options = {"p": 0.6, "sfb.p": 0.7}
    found = compare(
        example1(0.1), rare.Gamma(), methods=["crude", "sfb", "bfb"], paths=4096, options=options
    )
    assert [s.label for s in found.standings] == ["crude", "sfb(p=0.7)", "bfb(p=0.6)"]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"methods": ["bfb", "bfbb"]}, "no method 'bfbb'"),
        ({"methods": []}, "no methods"),
        ({"methods": [3]}, "a name or a Proposal"),
        ({"methods": [("bfb", {"q": 1})]}, "no option 'q'"),
        ({"methods": ["bfb"], "options": {"share": 0.5}}, "none of the methods"),
    ],
)
def test_compare_checks_its_arguments_before_it_runs_anything(given, cause):
    with pytest.raises(rare.InvalidInputError, match=cause):
        compare(example1(0.1), rare.Gamma(), progress=pytest.fail, **given)


def test_a_paper_row_that_contradicts_its_exact_value_is_a_fault():
    result = rare.estimate(example1(0.1), rare.Gamma(), method="bfb", paths=2**14)
    right, wrong = (Row("a|b", exact=value, ours=result) for value in (0.05798, 0.07))
    assert not right.faults() and wrong.faults()
    assert Row("", exact=1.0, ours=2.5, within=2).faults()
    assert "| Case | Exact | Ours |" in (text := Table("", [right]).markdown()) and "a\\|b" in text
