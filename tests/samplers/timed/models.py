"""Models and helpers that the tests of timed paths share, so that they share compiled programs."""

import jaxrare as rare
from jaxrare.api import new_job
from jaxrare.methods import registry
from jaxrare.stats.tally import summarise
from tests.support import EXAMPLES, reference_rows

EXACT = {row["id"]: row["value"] for row in reference_rows()}
DOWN_TIME = rare.IntervalUnavailability(25)


def load(name, /, **constants):
    return rare.load(EXAMPLES / f"{name}.prism", constants=constants)


def two_state(lam=1e-6):
    return load("two_state", lam=lam, mu=2)


def plant(lam=0.02):
    """Three pumps with deferred repair, and two valves with imperfect coverage."""
    builder = rare.Builder("plant")
    rate = builder.parameter("lam", lam)
    pumps, valves = builder.integer("pumps", high=3), builder.integer("valves", high=2)
    called, fault = builder.boolean("called"), builder.boolean("fault")
    wear = {pumps: pumps + 1, called: called | (pumps >= 1)}
    builder.event("wear", when=pumps < 3, rate=(3 - pumps) * rate, then=wear, failure=True)
    mend = {pumps: pumps - 1, called: pumps > 1}
    builder.event("mend", when=called, rate=1.5, then=mend, failure=False)
    builder.event("stick", when=valves < 2, rate=0.3 * rate, then={fault: True}, failure=True)
    for name, weight, stuck in (("covered", 19, valves + 1), ("spreads", 1, 2)):
        then = {fault: False, valves: stuck}
        builder.event(name, when=fault & (valves < 2), rate=weight, then=then, immediate=True)
    builder.event("free", when=valves > 0, rate=1.0, then={valves: valves - 1}, failure=False)
    return builder.build(down=(pumps == 3) | (valves == 2))


def built(model, measure, method, **options):
    """A method's estimator, without the audit, which on a large model runs `learned`."""
    job = new_job(model, measure)
    return job, registry.prepared(job, method, options)


def sampled(model, measure, method, paths, **options):
    """The value and its standard error, before the query's scale."""
    job, estimator = built(model, measure, method, **options)
    return summarise(estimator.sample(job.chunk_seed(0), paths), estimator.value)
