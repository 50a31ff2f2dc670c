"""Neural networks of the counts and the time left, for queueing and reaction networks."""

from jaxrare.methods.method import MARKOV, Method

METHODS = (
    Method(
        "twisted",
        "particles at rates that a neural network of the counts and the time left has twisted",
        f"{__name__}.training:build",
        scope=MARKOV.where(
            f"measures with no lower time bound, on {MARKOV.text}",
            lambda job: not job.query.earliest,
        ),
        searches=True,
    ),
)
PROPOSALS: dict[str, str] = {}
