"""The second opinion that every method but `learned` is audited against."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

from jaxrare.model.measures import Query
from jaxrare.model.model import digest
from jaxrare.results.result import Result
from jaxrare.samplers.job import Job

_REMEMBERED = 64
_OWN_SEED = 2**40  # no user's seed shares its paths

_opinions: collections.OrderedDict[Any, Result] = collections.OrderedDict()


def opinion(job: Job, own: Query, answer: Callable[[Job], Result]) -> tuple[float, float] | None:
    """The value and its standard error, in the terms of the query `own`; None without an interval.

    Comparisons ask the same question many times, so promises are remembered. They come from a
    fixed seed, so remembering changes no result.
    """
    query, model = job.query, job.query.model or job.model
    question = (query.ask, query.time, query.scale, query.offset, dict(model.parameters))
    rel_error = max(job.rel_error, 0.002)
    key = (
        model.structure_hash,
        digest([query.target, query.avoid, query.reward], question),
        rel_error,
    )
    result = _opinions.get(key)
    if result is None:
        fresh: dict[str, Any] = {
            "paths": None,
            "options": {},
            "progress": None,
            "client": None,
            "checkpoint": None,
        }
        result = answer(dataclasses.replace(job, seed=_OWN_SEED, rel_error=rel_error, **fresh))
        if result.status.is_promise:
            _opinions[key] = result
            if len(_opinions) > _REMEMBERED:
                _opinions.popitem(last=False)
    if result.interval is None:
        return None
    return (result.value - own.offset) / own.scale, result.standard_error / abs(own.scale)
