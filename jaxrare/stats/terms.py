"""Fits an answer as a sum of terms, each the exponential of a line in some normal scores.

That is the form of a sum of cut sets under lognormal rates. The mean of a term exp(a + b·z) is
exp(a + |b|²/2), and all of it is found by drawing the scores round b.
"""

from __future__ import annotations

import numpy as np

_MOST_TERMS = 14
_STEPS = 8  # of Levenberg and Marquardt's method, for each term that is added
_RIDGE = 0.01  # keeps a slope at 0 unless the draws speak for it
_CLOSE = 0.15  # of the logarithm: no further term is needed if no draw is this far above the fit
_MOST_DRAWS = 2000  # that are fitted
_STEEPEST = 5.0  # a term with a longer slope has levelled off by there


def fit_terms(scores: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of each term, of shape (terms, scores), and each term's share of the mean.

    Args:
        scores: Of shape (draws, scores).
        logs: The logarithm of each draw's answer.
    """
    scores, logs = scores[:_MOST_DRAWS], logs[:_MOST_DRAWS]
    table, logs = np.column_stack([np.ones(len(logs)), scores]), logs - logs.mean()
    lines = np.linalg.lstsq(table, logs)[0][None]
    while len(lines) < _MOST_TERMS and (len(lines) + 1) * table.shape[1] < len(logs) / 3:
        above = logs - _total(table, lines)[0]
        if above.max() < _CLOSE:
            break
        # A new term starts through the draw that the others explain least, rising towards it.
        worst = scores[above.argmax()]
        slope = worst * (np.abs(worst) >= 0.6 * np.abs(worst).max()) / 2
        line = np.append(logs[above.argmax()] - slope @ worst - 1, slope)
        lines = _descended(table, logs, np.vstack([lines, line]))
    lengths = np.linalg.norm(lines[:, 1:], axis=1)
    kept = np.minimum(lengths, _STEEPEST)
    means = lines[:, 0] + lengths * kept - kept**2 / 2
    shares = np.exp(means - means.max())
    return lines[:, 1:] * (kept / np.maximum(lengths, 1e-300))[:, None], shares / shares.sum()


def _total(table: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the sum in each draw, and each term's share of it."""
    each = table @ lines.T
    total = np.logaddexp.reduce(each, axis=1)
    return total, np.exp(each - total[:, None])


def _descended(table: np.ndarray, logs: np.ndarray, lines: np.ndarray) -> np.ndarray:
    ridge = np.tile(_RIDGE * (np.arange(table.shape[1]) > 0), len(lines))

    def loss(lines: np.ndarray) -> float:
        return np.sum((logs - _total(table, lines)[0]) ** 2) + ridge @ lines.ravel() ** 2

    damping = 1.0
    for _ in range(_STEPS):
        total, shares = _total(table, lines)
        slopes = (shares[:, :, None] * table[:, None]).reshape(len(table), -1)
        pull = slopes.T @ (logs - total) - ridge * lines.ravel()
        step = np.linalg.solve(slopes.T @ slopes + np.diag(ridge + damping), pull)
        moved = lines + step.reshape(lines.shape)
        lines, damping = (moved, damping / 4) if loss(moved) < loss(lines) else (lines, damping * 8)
    return lines
