"""Why a system fails."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from jaxrare.model.measures import Measure, Property
from jaxrare.model.model import Model
from jaxrare.results.findings import Explanation
from jaxrare.samplers.job import Progress, new_job
from jaxrare.studies.causes import importance

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal


def explain(
    model: Model,
    measure: Measure | Property,
    *,
    method: str | Proposal = "auto",
    rel_error: float = 0.01,
    confidence: float = 0.95,
    max_seconds: float = 60.0,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Explanation:
    """Estimate a measure, and split it among failure modes, event sequences and components.

    For a chance of failure or a mean time to it, a share is that of the first failures. For down
    time or a reward, it is that of the time or the reward. Modes that hold at once share evenly.

    Args:
        method: One that draws time-free cycles. "auto" is "learned", since shares come from paths.
        rel_error: For the value. Shares of a quarter or more are drawn to twice this, and smaller
            ones to the same absolute error.

    Returns:
        The result and the three rankings. They are empty, and `note` says why, where the answer
        is proved or has no interval. Independent parts also get their importances and cut sets.

    Raises:
        InvalidInputError: The model, the measure or an argument is wrong.
        UnsupportedError: The method draws neither particles nor time-free cycles.
    """
    job = new_job(
        model,
        measure,
        rel_error=rel_error,
        confidence=confidence,
        max_seconds=max_seconds,
        seed=seed,
        progress=progress,
    )
    return importance.answer(job, measure, method, options or {})
