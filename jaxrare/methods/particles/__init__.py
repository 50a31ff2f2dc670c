"""Particles that are thinned regime by regime. They need no list of failure modes."""

from jaxrare.methods.method import Method, Scope

METHODS = (
    Method(
        "particles",
        "particles that branch into every event, and keep a share for every regime",
        "jaxrare.samplers.particles.pilot:build",
        scope=Scope("measures with no lower time bound", lambda job: not job.query.earliest),
        searches=True,
    ),
)
PROPOSALS: dict[str, str] = {}
