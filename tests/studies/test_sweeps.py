import math

import numpy as np
import pytest
from scipy import special, stats

import jaxrare as rare
from jaxrare import api
from jaxrare.limits import Limits
from jaxrare.methods.learned import training
from jaxrare.run import routes
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.cycles.retimed import EARLIEST, EarlierContour
from jaxrare.samplers.estimator import Review
from jaxrare.samplers.job import new_job
from jaxrare.stats import uncertain
from jaxrare.structure.drawn import Drawn
from jaxrare.studies import sweeps
from jaxrare.studies.series import Series
from jaxrare.studies.sweep_result import Point
from jaxrare.studies.transfer import reweighing
from tests.report import models
from tests.studies.plants import shared_repairer
from tests.support import assert_matches

MODEL = models.triple()


def counted(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)

    def spy(*arguments, **named):
        calls.append(arguments)
        return real(*arguments, **named)

    monkeypatch.setattr(owner, name, spy)
    return calls


@pytest.mark.parametrize("stages", [1, 3, 12])
@pytest.mark.parametrize("fraction", [EARLIEST, 0.7, 1.0])
def test_a_contour_inverts_at_earlier_times(stages, fraction):
    contour = EarlierContour(time=2.0, order=stages + 2, fraction=fraction)
    transform = (0.1 / (0.1 + contour.nodes)) ** stages / contour.nodes
    exact = special.gammainc(stages, 0.2 * fraction)
    assert contour.invert(transform) == pytest.approx(exact, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("kind", "exact"),
    [
        (rare.Unreliability, models.unreliability),
        (rare.IntervalUnavailability, models.interval_unavailability),
    ],
)
def test_every_point_of_a_curve_is_right_and_most_share_paths(monkeypatch, kind, exact):
    pilots = counted(monkeypatch, Regenerative, "pilot")
    times = [0, *np.random.default_rng(0).permutation(np.geomspace(0.3, 100, 18))]
    found = sweeps.curve(MODEL, kind, times, method="learned")
    assert [result.time for result in found.results] == times
    assert (found.results[0].value, found.results[0].status) == (0, "exact")
    for result in found.results[1:]:
        assert result.status == "converged"
        assert_matches(result, exact(result.time))
    assert len(pilots) <= 9


def test_paths_are_shared_only_at_the_same_rates():
    questions = [rare.Unreliability(10), rare.Unreliability(8)]
    found = sweeps.sweep(MODEL, questions, {"lam": [1e-3, 2e-3]}, method="learned")
    for point in found.points:
        assert_matches(point.result, models.unreliability(point.result.time, **point.values))


def test_every_point_of_a_grid_is_right_and_compiles_nothing():
    rare.estimate(MODEL, rare.Unavailability(), method="learned")
    vary = {"mu": [1, 2], "lam": np.geomspace(1e-7, 1e-3, 3)}
    found = sweeps.sweep(MODEL, rare.Unavailability(), vary, method="learned", target=1e-12)
    assert [point.values["mu"] for point in found.points] == [1, 1, 1, 2, 2, 2]
    assert [r.target.verdict for r in found.results] == ["met", "met", "not_met"] * 2
    for point in found.points:
        assert_matches(point.result, models.unavailability(**point.values))
        assert point.result.seconds.compile == 0


def test_a_solver_that_gave_up_is_not_tried_again(monkeypatch):
    monkeypatch.setattr(Limits, "quick_states", 2)
    tries = counted(monkeypatch, routes, "solve")
    found = sweeps.sweep(MODEL, rare.Unavailability(), {"lam": [1e-3, 1e-4, 1e-5]})
    assert [result.method for result in found.results] == ["learned"] * 3
    assert len(tries) == 1


def test_a_fit_is_carried_over_and_dropped_if_it_costs_the_promise(monkeypatch):
    fits, real = [], training.build

    def build(job):
        fits.append(job.reuse)
        estimator = real(job.anew())
        estimator.reusable = "trained"
        if job.reuse and job.model.parameters["lam"] == 1e-5:
            estimator.audits += (lambda *_: doubt,)
        return estimator

    doubt = Review(0.0, rare.Status.AUDIT_FAILED, "Doubt.", final=True)
    monkeypatch.setattr(training, "build", build)
    series = Series("learned", {})
    jobs = [api.new_job(models.triple(lam), rare.Unavailability()) for lam in (1e-3, 1e-4, 1e-5)]
    assert [series.answer(job).status for job in jobs] == ["converged"] * 3
    assert fits == [None, "trained", "trained", None]


def test_a_constant_that_shapes_the_model_makes_it_anew():
    def load(values):
        return rare.load("dds", constants={"lam": 1 / 6000, "mu": 1, **values})

    found = sweeps.sweep(load, rare.Unreliability(840), {"n": range(1, 3)})
    exact = [-math.expm1(-21 * 840 / 6000), 0.00292836938]
    assert [r.value for r in found.results] == pytest.approx(exact, rel=1e-8, abs=0)
    assert (
        sweeps.sweep(load({"n": 2}), rare.Unreliability(840), {"n": [1]}).results[0].value
        == found.results[0].value
    )


def test_the_particles_of_a_few_points_serve_those_between_them():
    model, values = shared_repairer(), {"lam": np.geomspace(1e-6, 1e-3, 17)}
    found = rare.sweep(model, rare.Unavailability(), values, method="particles", rel_error=0.007)
    assert sum("another point" not in result.plan[0].route for result in found.results) <= 5
    for point in found.points:
        exact = rare.solve(model.with_parameters(point.values), rare.Unavailability()).value
        assert_matches(point.result, exact)


def test_shared_particles_that_miss_the_far_end_do_not_count(monkeypatch):
    def wrong(estimator, sets, real=reweighing.Reweighing):
        return real(estimator, [{**each, "mu": 1.05 * each["mu"]} for each in sets])

    monkeypatch.setattr(reweighing, "Reweighing", wrong)
    values = {"lam": np.geomspace(1e-3, 2e-3, 9)}
    found = rare.sweep(shared_repairer(), rare.MTTF(), values, method="particles")
    assert not any("another point" in result.plan[0].route for result in found.results)


def test_a_test_of_a_parameter_must_come_out_alike_for_points_that_share():
    model = rare.load("dds", constants={"n": 2, "lam": 1e-4, "mu": 1})  # its guards read `mu>0`
    drawn = Drawn(model, new_job(model, rare.MTTF()).query, {"mu": np.array([2.0, 0.0])})
    assert drawn.usable.tolist() == [True, False]


def test_values_and_horizons_take_units(tmp_path):
    system = rare.System(time_unit="days")
    system.part("a", mttf="100 days", mttr=1)
    model = system.build()
    found = rare.sweep(model, rare.MeanDownTime(), {"a.mttr": ["6 h", 2]}, target="12 hours")
    assert [p.values["a.mttr"] for p in found.points] == [0.25, 2]
    assert [r.value for r in found.results] == pytest.approx([0.25, 2])
    assert [r.target.verdict for r in found.results] == ["met", "not_met"]
    assert "6 hours" in str(found)
    found.save(tmp_path / "units.json")
    again = rare.load_result(tmp_path / "units.json")
    assert [line[:5] for line in str(again).splitlines()[1:3]] == ["6 h  ", "48 h "]
    (axes,) = again.plot().axes
    assert (axes.get_xlabel(), list(axes.lines[1].get_xdata())) == ("a.mttr (h)", [6, 48])
    (result,) = rare.curve(model, rare.Unreliability, ["2 years"]).results
    assert (result.time, result.value) == (730, pytest.approx(-math.expm1(-7.3)))
    with pytest.raises(rare.InvalidInputError, match="time"):
        rare.sweep(model, rare.MTTF(), {"a.mttr": ["6 FIT"]})
    with pytest.raises(rare.InvalidInputError, match="does not state its own unit"):
        rare.estimate(MODEL, rare.Unreliability("2 years"))


def test_a_point_that_cannot_be_answered_keeps_its_own_status():
    def build(values):
        return rare.load("storage_weibull") if values["old"] else MODEL

    found = sweeps.sweep(build, rare.Gamma(), {"old": [True, False]})
    assert [result.status for result in found.results] == ["unsettled", "exact"]
    assert str(found).split("\n")[3].startswith("old=true")
    with pytest.raises(rare.UnsupportedError):
        sweeps.sweep(build, rare.Gamma(), {"old": [True]})


def test_ctrl_c_keeps_the_points_so_far():
    def interrupt(progress):
        if progress.done > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        sweeps.sweep(MODEL, rare.MTTF(), {"mu": [1, 2, 3]}, progress=interrupt)
    assert [point.values for point in caught.value.result.points] == [{"mu": 1}, {"mu": 2}]


LAW = {"lam": rare.Lognormal(mu=math.log(1e-3), sigma=0.1)}


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"vary": {"lamb": [1]}}, "Did you mean 'lam'"),
        ({"vary": {"lam": []}}, "values of 'lam' must be a list"),
        ({"vary": {"lam": 1e-3}}, "values of 'lam' must be a list"),
        ({"vary": {"lam": "123"}}, "values of 'lam' must be a list"),
        ({"vary": {"lam": [math.nan]}}, "must be finite"),
        ({"vary": {"lam": [1e-3, -1]}}, r"at lam=-1\)"),
        ({"vary": [1, 2]}, "must be a dictionary"),
        ({"vary": {"lam": range(1000), "mu": range(1000)}}, "at most 100,000 points"),
        ({"vary": {"mu": [1]}, "draws": 5}, "only to uncertain"),
        ({"vary": {"mu": [1]}, "uncertain": LAW}, "nothing else can be varied"),
        ({"vary": {"mu": [1]}, "method": "lerned"}, "Did you mean 'learned'"),
        ({"uncertain": {}}, "no uncertain parameter"),
        ({"uncertain": {"lam": 1e-3}}, "needs a distribution"),
        ({"uncertain": {"lam": rare.Lognormal(mean=1)}}, "distribution of 'lam'"),
        ({"uncertain": LAW, "draws": 1}, "draws must be"),
    ],
)
def test_bad_sweeps_are_refused(arguments, complaint):
    with pytest.raises(rare.JaxrareError, match=complaint):
        sweeps.sweep(MODEL, rare.MTTF(), **arguments)


@pytest.mark.parametrize("measure", [rare.MTTF, rare.Unreliability(1)])
def test_a_curve_needs_a_class_with_a_horizon(measure):
    with pytest.raises(rare.InvalidInputError, match="class of a measure"):
        sweeps.curve(MODEL, measure, [1])


def test_the_distribution_of_the_answer_matches_the_transformed_law():
    law, limit = stats.lognorm(0.1, scale=1e-3), models.unavailability(1.05e-3)
    found = sweeps.sweep(MODEL, rare.Unavailability(), uncertain=LAW, draws=200, target=limit)
    figures = found.distribution
    pairs = [(q, models.unavailability(law.ppf(level))) for level, q in figures.quantiles.items()]
    pairs.append(
        (figures.mean, np.mean([*map(models.unavailability, law.ppf(np.arange(0.5, 2000) / 2000))]))
    )
    pairs.append((figures.meets_target, law.cdf(1.05e-3)))
    for figure, exact in pairs:
        low, high = figure.interval
        assert 0.75 * exact < low < exact < high < 1.3 * exact


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (rare.Uniform(low=1, high=3), stats.uniform(1, 2)),
        (rare.Weibull(shape=2, scale=3), stats.weibull_min(2, scale=3)),
        (rare.Lognormal(mean=math.exp(0.125), sigma=0.5), stats.lognorm(0.5)),
        (rare.GammaLaw(shape=2.5, rate=4), stats.gamma(2.5, scale=0.25)),
        (rare.Erlang(phases=3, mean=6), stats.gamma(3, scale=2)),
        (rare.Hyperexponential(probabilities=[0.3, 0.7], rates=[2, 2]), stats.expon(scale=0.5)),
        (stats.beta(2, 5), stats.beta(2, 5)),
    ],
)
def test_draws_follow_their_law(law, peer):
    scores = np.linspace(-4, 4, 9)
    assert uncertain.quantiles("x", law, scores) == pytest.approx(peer.ppf(stats.norm.cdf(scores)))


@pytest.mark.parametrize("sigma", [0.3, 1.0, 3.0])
def test_intervals_over_draws_are_seldom_wrong_however_skewed_the_answer(sigma):
    wrong_mean = wrong_quantile = 0
    for values in np.random.default_rng(0).lognormal(0, sigma, (400, 100)):
        spans = list(zip(values, values, strict=True))
        low, high = uncertain.mean_interval(values, spans, 0.95) or (0, math.inf)
        wrong_mean += not low < math.exp(sigma**2 / 2) < high
        low, high = uncertain.quantile_interval(spans, 0.95, 0.95)
        wrong_quantile += not low < math.exp(1.6449 * sigma) < high < math.inf
    assert wrong_mean <= 28
    assert 2 <= wrong_quantile <= 28


def test_a_draw_that_is_no_promise_could_be_anything():
    doubtful = models.result(status=rare.Status.HEAVY_TAIL, interval=None)
    points = [Point({}, models.result())] * 90 + [Point({}, doubtful)] * 10
    found = sweeps._distribution(points, {}, ({}, new_job(MODEL, rare.Unavailability()), None))
    assert found.mean.interval is None
    assert found.quantiles[0.95].interval[1] == math.inf
    assert found.quantiles[0.5].interval == models.result().interval
    assert "10 of the draws" in found.advice
