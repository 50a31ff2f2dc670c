"""A researcher's own timed proposal: the engine weighs it, tunes it and checks it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.engine.timed_proposal import TimedProposal
from tests.samplers.timed.models import DOWN_TIME, EXACT, two_state
from tests.support import assert_matches


class Hurried(TimedProposal):
    """A Weibull wait for each failure. The switches put faults into it."""

    log_scale: jax.Array
    faults: jax.Array

    def hazard(self, context, delay):
        return jnp.where(context.reward > 0, 2 * delay, (delay / jnp.exp(self.log_scale)) ** 0.9)

    def sojourn(self, context, uniform):
        wait = jnp.exp(self.log_scale) * (-jnp.log(uniform)) ** (1 / 0.9)
        delay = jnp.where(context.reward > 0, -jnp.log(uniform) / 2, wait)
        return delay * jnp.where(self.faults[0], 1.01, 1)

    def log_survival(self, context, delay):
        return -self.hazard(context, delay)

    def log_probabilities(self, context):
        return jnp.where(self.faults[1], -jnp.inf, jnp.zeros_like(context.rates)), -3.0


class Uniform(TimedProposal):
    """Jumps within a share of the time left, whatever the state."""

    share: jax.Array

    def sojourn(self, context, uniform):
        return (1 - uniform) * self.share * context.remaining_time

    def log_survival(self, context, delay):
        return jnp.log(jnp.maximum(1 - delay / (self.share * context.remaining_time), 0))


def hurried(scale=15.0, faults=(False, False)):
    return Hurried(np.log(scale), np.array(faults))


def test_a_density_found_from_the_survival_and_roulette_are_unbiased():
    result = rare.estimate(two_state(), DOWN_TIME, method=hurried(), paths=2**19)

    assert_matches(result, EXACT["two_state.interval_unavailability"])


def test_it_can_be_tuned():
    tuned = rare.tune(two_state(), DOWN_TIME, hurried(2000.0), steps=40, paths=2048)

    assert 8 < np.exp(tuned.proposal.log_scale) < 30
    assert tuned.history[-1].relative_variance < tuned.history[0].relative_variance / 10


@pytest.mark.parametrize(
    ("proposal", "words"),
    [
        (hurried(faults=(True, False)), "does not draw the sojourn that it describes"),
        (hurried(faults=(False, True)), "gives no chance, or no finite one, to an event"),
        (Uniform(np.array(0.5)), "rules out a time that could count"),
        (Uniform(np.array(1.0)), "no chance to staying until the horizon"),
    ],
)
def test_a_proposal_that_would_be_biased_is_refused(proposal, words):
    with pytest.raises(rare.InvalidInputError, match=words):
        rare.estimate(two_state(), DOWN_TIME, method=proposal)
