"""Fits an answer as a sum of terms, each the exponential of a line in some normal scores.

That is the form of a sum of cut sets under lognormal rates. The mean of a term exp(a + b·z) is
exp(a + |b|²/2), and all of it is found by drawing the scores round b. A cut set has few parts, so a
term has a slope only where the draws speak for one, and 1,000 draws can afford a hundred terms.
"""

from __future__ import annotations

import numpy as np

_ROUNDS = 12  # of adding terms and slopes
_STEPS = 4  # of Levenberg and Marquardt's method, in each
_RIDGE = 0.01
_CLOSE = 0.15  # of the logarithm: a draw must be this far above the fit to start a term
_TELLING = 3.5  # standard errors, from which a term gets a slope in a further score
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
    lines = np.zeros((1, table.shape[1]))
    free = np.arange(table.shape[1])[None] == 0
    for done in range(_ROUNDS):
        room = len(logs) // 3 - int(free.sum())
        new = _new_terms(table, logs, lines, min(room // 6, len(lines)) * (done > 0))
        lines, free = np.vstack([lines, new]), np.vstack([free, new != 0])
        lines = _descended(table, logs, lines, free) if len(new) else lines
        wider = free | _new_slopes(table, logs, lines, free, room // 2)
        if not len(new) and done and (wider == free).all():
            break
        lines, free = _descended(table, logs, lines, wider), wider
    lengths = np.linalg.norm(lines[:, 1:], axis=1)
    kept = np.minimum(lengths, _STEEPEST)
    means = lines[:, 0] + lengths * kept - kept**2 / 2
    shares = np.exp(means - means.max())
    return lines[:, 1:] * (kept / np.maximum(lengths, 1e-300))[:, None], shares / shares.sum()


def _total(table: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the sum in each draw, and each term's share of it."""
    each = table @ lines.T
    top = each.max(axis=1, keepdims=True)
    sums = (each := np.exp(each - top)).sum(axis=1, keepdims=True)
    return (top + np.log(sums))[:, 0], each / sums


def _new_terms(table: np.ndarray, logs: np.ndarray, lines: np.ndarray, most: int) -> np.ndarray:
    """Each passes through the draw that the others explain least, and rises towards it."""
    total, found = _total(table, lines)[0], list[np.ndarray]()
    while len(found) < most and (logs - total).max() > _CLOSE:
        draw = (logs - total).argmax()
        row = np.append(0, table[draw, 1:])
        line = row * (np.abs(row) >= max(np.sort(np.abs(row))[-2], 0.7 * np.abs(row).max())) / 2
        line[0] = logs[draw] + np.log(-np.expm1(total[draw] - logs[draw])) - line @ row
        total = np.logaddexp(total, table @ line)
        found.append(line)
    return np.reshape(found, (-1, table.shape[1]))


def _new_slopes(
    table: np.ndarray, logs: np.ndarray, lines: np.ndarray, free: np.ndarray, most: int
) -> np.ndarray:
    """Those that would explain most of what is left, if that is more than chance would."""
    total, shares = _total(table, lines)
    left = logs - total
    sizes = np.sqrt((shares**2).T @ table**2 + _RIDGE) * max(left.std(), _CLOSE / 10)
    telling = np.abs((shares * left[:, None]).T @ table) / sizes * ~free
    afforded = np.argsort(-telling, axis=None)[: max(most, 0)]
    return (telling > _TELLING) & np.isin(np.arange(telling.size), afforded).reshape(telling.shape)


def _descended(
    table: np.ndarray, logs: np.ndarray, lines: np.ndarray, free: np.ndarray
) -> np.ndarray:
    terms, columns = np.nonzero(free)
    ridge = _RIDGE * (columns > 0)

    def loss(lines: np.ndarray) -> float:
        return np.sum((logs - _total(table, lines)[0]) ** 2) + ridge @ lines[free] ** 2

    damping = 0.25
    for _ in range(_STEPS):
        total, shares = _total(table, lines)
        slopes = shares[:, terms] * table[:, columns]
        pull = slopes.T @ (logs - total) - ridge * lines[free]
        moved = lines.copy()
        moved[free] += np.linalg.solve(slopes.T @ slopes + np.diag(ridge + damping), pull)
        lines, damping = (moved, damping / 4) if loss(moved) < loss(lines) else (lines, damping * 8)
    return lines
