"""The time that a command has used, which counts against its first result's limit."""

import time

_LEAST_SHARE = 0.05  # of the limit is always left, so that a small model still gets its answer

began = time.monotonic()


def spent(max_seconds: float) -> float:
    """The seconds to count. They are 0 for a wrong limit, so that its error shows it as typed."""
    return min(time.monotonic() - began, (1 - _LEAST_SHARE) * max_seconds) if max_seconds > 0 else 0


def left(max_seconds: float) -> float:
    return max_seconds - spent(max_seconds)
