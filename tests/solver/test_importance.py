"""What users see of the diagram: sensitivities, importances and cut sets."""

import json
import math

import pytest

import jaxrare as rare
from jaxrare import solver


def test_the_sensitivities_of_many_parts_take_one_solution(monkeypatch):
    builder, parts, rates = rare.Builder(), [], [1e-6 * (1 + k) for k in range(80)]
    mu = builder.parameter("mu", 0.5)
    for k, rate in enumerate(rates):
        parts.append(x := builder.boolean(f"x{k}"))
        builder.event("fails", when=~x, rate=builder.parameter(f"l{k}", rate), then={x: True})
        builder.event("repair", when=x, rate=mu, then={x: False})
    calls, real = [], solver.solve
    monkeypatch.setattr(solver, "solve", lambda *a, **k: calls.append(a) or real(*a, **k))
    model = builder.build(down=sum(parts) >= 2)
    found = rare.estimate(model, rare.Unavailability(), sensitivities=True)
    assert (found.status, len(calls) <= 2) == ("exact", True)
    odds = [rate / 0.5 for rate in rates]
    none = math.prod(1 / (1 + one) for one in odds)
    slopes = [one / (1 + one) * none * (math.fsum(odds) - one) for one in odds]
    exact = {f"l{k}": slope / rates[k] for k, slope in enumerate(slopes)}
    for name, derivative in {**exact, "mu": -math.fsum(slopes) / 0.5}.items():
        low, high = found.sensitivities[name].interval
        assert low <= derivative <= high < low + 1e-4 * abs(derivative)


def test_explain_ranks_parts_that_age():
    builder = rare.Builder()
    a, b, c = (builder.boolean(name) for name in "abc")
    for x, scale in ((a, 1e3), (b, 1e4), (c, 2e7)):
        builder.event("fails", when=~x, delay=rare.Weibull(shape=2, scale=scale), then={x: True})
    found = rare.explain(builder.build(down=(a & b) | c), rare.Unreliability(1))
    assert found.result.status == "exact"
    assert [cut.failures for cut in found.cut_sets] == [("a", "b"), ("c",)]
    last = found.importances[-1]
    assert last.name == "c"
    assert (last.fussell_vesely, last.birnbaum) == pytest.approx((0.2, 1), rel=1e-5)
    assert "a & b" in str(found)
    assert json.dumps(found.to_dict()["importances"][-1]["name"]) == '"c"'
