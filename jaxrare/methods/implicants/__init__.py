"""Paths that are forced through a minimal cut set. They need no list of those."""

from jaxrare.methods.method import Method, Scope

METHODS = (
    Method(
        "implicants",
        "paths that are forced through cut sets, drawn from their decision diagram",
        "jaxrare.samplers.implicants.pilot:build",
        scope=Scope("measures with no lower time bound", lambda job: not job.query.earliest),
        searches=True,
    ),
)
PROPOSALS: dict[str, str] = {}
