"""exp(Q t) by shift-and-invert Arnoldi, for chains that are large, stiff and slow to mix."""

from __future__ import annotations

import numpy as np

from jaxrare.solver.bounds import Bounds
from jaxrare.solver.flow import TINY
from jaxrare.solver.horizon import AIM, Problem
from jaxrare.solver.linear import System

_KRYLOV = 48


def projected(problem: Problem) -> Bounds:
    """Project on powers of the resolvent, whose number does not grow with the stiffness.

    The bound is an estimate: ten times the disagreement of two shifts and of the last steps.
    """
    first, first_change = _arnoldi(problem, 6.0)
    second, second_change = _arnoldi(problem, 11.0)
    error = 10 * (np.abs(first - second) + np.maximum(first_change, second_change))
    unsure = ~(error < 1e-3 * np.abs(first))
    most = problem.most()
    low, high = np.where(unsure, 0.0, first - error), np.where(unsure, most, first + error)
    return Bounds(np.clip(np.nan_to_num(first), low, high), low, high).widened(1e-10)


def _arnoldi(problem: Problem, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """The values, and how much the last steps changed them."""
    flow, discount = problem.flow, shift / problem.time
    system = System(flow._replace(leak=flow.leak + discount), problem.meter, 1e-14)
    worst = 0.0

    def resolve(vectors: np.ndarray) -> np.ndarray:
        nonlocal worst
        values, error = system.solve(vectors)
        worst = max(worst, error)
        return values * discount

    # Starting from R z, not z, damps what is over in an instant. The scale makes entries alike.
    first = resolve(problem.reward[:, None])[:, 0]
    scale, power = first + TINY, first[:, None]
    for _ in range(int(shift)):
        power = resolve(power)
        scale = scale + power[:, 0]
    lifted = resolve(scale[:, None])[:, 0]
    norm = np.linalg.norm(first / scale)
    basis, hessenberg = np.empty((_KRYLOV + 1, flow.size)), np.zeros((_KRYLOV + 1, _KRYLOV))
    basis[0] = first / scale / norm
    history = [np.full(flow.size, np.inf)] * 2
    for step in range(1, _KRYLOV + 1):
        lift = np.abs(basis[step - 1]).max()  # right-hand sides must not be negative
        vector = resolve(((basis[step - 1] + lift) * scale)[:, None])[:, 0] - lift * lifted
        vector /= scale
        problem.meter.spend(4 * step * flow.size + 300_000)
        for _ in range(2):
            overlap = basis[:step] @ vector
            hessenberg[:step, step - 1] += overlap
            vector -= overlap @ basis[:step]
        hessenberg[step, step - 1] = length = np.linalg.norm(vector)
        if not (worst < 1e-6 and np.isfinite(length)):
            return first, np.full(flow.size, np.inf)
        weights = _evolved(hessenberg[:step, :step], shift, problem.cumulative)
        value = weights @ basis[:step] * scale * norm * (problem.time if problem.cumulative else 1)
        change = np.maximum(*(np.abs(value - earlier) for earlier in history))
        history = [history[1], value]
        if length < 1e-14:  # the space holds the answer
            change = np.zeros(flow.size)
        if (change <= AIM / 3 * value)[problem.wanted].all():
            break
        basis[step] = vector / length
    return value, change + worst * np.abs(value)


def _evolved(resolvent: np.ndarray, shift: float, cumulative: bool) -> np.ndarray:
    """exp(Q) z, or its integral over [0, 1], if R = shift / (shift - Q) and R z = (1, 0, ...)."""
    from scipy.linalg import expm, schur, solve_sylvester

    def lasts(root: complex) -> bool:
        return abs(root) > 1e-5 and -2 < (1 / root).real < 40

    # Modes that die at once are set apart, since their huge rates would swamp the exponential.
    triangle, rotation, slow = schur(resolvent, "complex", sort=lasts)
    lasting, brief = triangle[:slow, :slow], triangle[slow:, slow:]
    coupling = np.zeros((slow, len(brief)), complex)
    if coupling.size:
        coupling = solve_sylvester(lasting, -brief, -triangle[:slow, slow:])
    start = rotation[0].conj()
    undone, generator = np.linalg.inv(lasting), np.zeros((slow + 1, slow + 1), complex)
    generator[:slow, :slow] = shift * (np.eye(slow) - undone)
    generator[:slow, slow] = undone @ (start[:slow] - coupling @ start[slow:])
    grown = expm(generator)[:slow]
    if not cumulative:
        return (rotation[:, :slow] @ grown[:, :slow] @ generator[:slow, slow]).real
    quick = np.linalg.solve(np.eye(len(brief)) - brief, start[slow:]) / shift
    return (rotation @ np.concatenate([grown[:, slow] + coupling @ quick, quick])).real
