"""A promise is right, and whatever cannot be promised says so."""

import math

import jax.numpy as jnp
import pytest

import jaxrare as rare
from jaxrare.limits import Limits
from tests.support import assert_matches
from tests.systems import dds, redundant_units


def two_modes():
    """A pair and a single unit. The single one causes a tenth of the failures."""
    system = rare.Builder()
    pair, single = system.integer("pair", high=2), system.integer("single", high=1)
    system.event("pair fails", when=pair < 2, rate=(2 - pair) * 1e-4, then={pair: pair + 1})
    system.event("pair repaired", when=pair > 0, then={pair: pair - 1})
    system.event("single fails", when=single < 1, rate=2.2e-9, then={single: 1})
    return system.build(down=(pair == 2) | (single == 1))


class Starving(rare.Proposal):
    """Even chances, but for a step that reaches the down state straight from the start."""

    log_chance: float

    def log_probabilities(self, context):
        return jnp.where(context.leads_down & (context.state.sum() == 0), self.log_chance, 0.0)


def test_a_starved_mode_is_caught():
    result = rare.estimate(two_modes(), rare.Gamma(), method=Starving(-25.0))
    assert (result.status, result.interval) == ("audit_failed", None)
    assert "1.1" in result.advice


def test_the_same_proposal_passes_when_it_is_fair():
    result = rare.estimate(two_modes(), rare.Gamma(), method=Starving(0.0), rel_error=0.0075)
    assert result.status == "converged"
    assert_matches(result, rare.solve(two_modes(), rare.Gamma()).value)


def test_no_chance_for_an_event_that_counts_is_refused():
    with pytest.raises(rare.InvalidInputError, match=r"gives no chance.*in the start state"):
        rare.estimate(two_modes(), rare.Gamma(), method=Starving(-math.inf))


def test_a_damaged_learned_proposal_is_caught():
    class Damaged(rare.Learned):
        def log_probabilities(self, context):
            events, stop = super().log_probabilities(context)
            return events, jnp.where(context.mode == 1, 30.0, stop)

    result = rare.estimate(two_modes(), rare.Gamma(), method=Damaged())
    assert result.status == "audit_failed"


def test_stopping_and_memory_leave_the_estimate_unbiased():
    class Impatient(rare.Proposal):
        def initial_memory(self):
            return jnp.zeros((), jnp.int32)

        def remember(self, context, event):
            return context.memory + 1

        def log_probabilities(self, context):
            events = jnp.where(context.leads_home, -jnp.inf, 0.0)
            return events, jnp.where(context.memory > 1, -1.0, -jnp.inf)

    model = redundant_units(3, 0.02)
    result = rare.estimate(model, rare.Unavailability(), method=Impatient(), rel_error=0.0075)
    assert_matches(result, rare.solve(model, rare.Unavailability()).value)


def test_balanced_biasing_makes_no_promise_on_competing_modes():
    result = rare.estimate(rare.load("competing_modes"), rare.Gamma(), method="bfb", paths=10**5)
    assert not result.status.is_promise
    assert result.interval is None


def test_the_audit_leaves_a_sound_method_alone():
    results = [
        rare.estimate(dds(2), rare.Gamma(), method="bfb", rel_error=0.02, seed=seed)
        for seed in range(20)
    ]
    assert sum(result.status != "converged" for result in results) <= 1


def test_no_hits_is_not_zero():
    result = rare.estimate(redundant_units(3, 1e-9), rare.Gamma(), method="crude", paths=5000)
    assert (result.status, result.interval) == ("no_hits", None)
    assert result.to_dict()["value"] is None


def test_a_slow_phase_behind_two_rare_steps_withholds_the_promise(monkeypatch):
    monkeypatch.setattr(Limits, "check_work", 3e8)
    monkeypatch.setattr(Limits, "pilot_share", 0.001)
    system = rare.Builder()
    x, harm = system.integer("x", high=2), system.integer("harm", high=2)
    rate = rare.where(harm == 2, 1e-5, 1e-3)  # once crippled it runs gently, for ages
    system.event("fail", when=x < 2, rate=rate, then={x: x + 1})
    system.event("repair", when=x > 0, then={x: x - 1})
    system.event("harm", when=harm < 2, rate=1e-5, then={harm: harm + 1})
    system.event("heal", when=harm == 1, then={harm: 0})
    system.event("rebuild", when=harm == 2, rate=1e-10, then={harm: 0})
    model = system.build(down=x == 2)
    result = rare.estimate(model, rare.Unavailability(), method="learned")
    assert (result.status, result.interval) == ("unsettled", None)


def test_a_long_stay_down_counts_in_the_cycle():
    system = rare.Builder()
    x = system.integer("x", high=3)
    system.event("fail", when=x < 3, rate=1e-4, then={x: x + 1})
    system.event("repair", when=x > 0, rate=rare.where(x == 3, 3e-12, 1.0), then={x: x - 1})
    model = system.build(down=x == 3)
    wanted = rare.solve(model, rare.Unavailability()).value
    assert wanted > 0.2
    assert_matches(rare.estimate(model, rare.Unavailability(), method="learned"), wanted)


@pytest.mark.parametrize(
    ("model", "measure", "value"),
    [
        (rare.load("unreachable"), rare.MTTF(), math.inf),
        (rare.load("unreachable"), rare.Unreliability(10), 0),
        (dds(6, mu=0), rare.Gamma(), 1),
        (dds(6, mu=0), rare.Unavailability(), 1),
        (dds(6), rare.MTTF(down="d1=0"), 0),
        (dds(6), rare.Unreliability(0), 0),
    ],
)
def test_degenerate_answers_are_proved(model, measure, value):
    result = rare.estimate(model, measure, method="learned")
    assert (result.status, result.value, result.paths) == ("exact", value, 0)


def test_gamma_of_a_fleet_advises_mttf():
    result = rare.estimate(rare.load("fleet2000"), rare.Gamma(), method="learned")
    assert result.status == "unsettled"
    assert "mttf" in result.advice


def test_a_rare_long_shutdown_counts_in_an_mttf():
    system = rare.Builder()
    x, off = system.integer("x", high=3), system.boolean("off")
    system.event("fail", when=~off & (x < 3), rate=1.0, then={x: x + 1})
    system.event("shut down", when=~off & (x == 2), rate=1e-9, then={off: True})
    system.event("restart", when=off, rate=1e-12, then={off: False})
    model = system.build(down=x == 3)
    assert rare.solve(model, rare.MTTF()).value == pytest.approx(1003)
    assert_matches(rare.estimate(model, rare.MTTF(), method="learned"), 1003)


def test_a_rare_large_reward_is_found():
    system = rare.Builder()
    x = system.integer("x", high=3)
    system.event("fail", when=x < 3, rate=1e-4, then={x: x + 1})
    system.event("repair", when=x > 0, then={x: x - 1})
    system.reward("cost", 1 + 1e12 * (x == 3))
    model, cost = system.build(), rare.Property('R{"cost"}=? [ S ]')
    assert rare.solve(model, cost).value == pytest.approx(2, rel=1e-3)
    assert_matches(rare.estimate(model, cost, method="learned"), rare.solve(model, cost).value)
