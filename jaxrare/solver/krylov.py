"""exp(Q t) by shift-and-invert Arnoldi, for chains that are large, stiff and slow to mix."""

from __future__ import annotations

import math

import numpy as np

from jaxrare.solver.bounds import Bounds
from jaxrare.solver.flow import TINY
from jaxrare.solver.horizon import AIM, Problem
from jaxrare.solver.linear import System

_KRYLOV = 48
_SCOUTING = 30  # dimensions, in a search for swings
_SEEN = 40.0  # radians until the horizon, which the projection itself follows
_FADED = 25.0  # a decay exponent past which a mode is gone
_SCALES_APART = 8
_ROUNDING = 3e-10  # relative; both shifts can share it, so their disagreement does not show it


def projected(problem: Problem) -> Bounds:
    """Project on powers of the resolvent, whose number does not grow with the stiffness.

    The bound is an estimate: ten times the disagreement of two shifts and of the last steps.
    """
    if _rings(problem):
        none = np.zeros(problem.flow.size)
        return Bounds(none, none, none + problem.most())
    first, first_change = _arnoldi(problem, 6.0)
    second, second_change = _arnoldi(problem, 11.0)
    error = 10 * (np.abs(first - second) + np.maximum(first_change, second_change))
    unsure = ~(error < 1e-3 * np.abs(first))
    most = problem.most()
    low, high = np.where(unsure, 0.0, first - error), np.where(unsure, most, first + error)
    return Bounds(np.clip(np.nan_to_num(first), low, high), low, high).widened(_ROUNDING)


def _rings(problem: Problem) -> bool:
    """Whether a cycle, such as a calendar of many phases, still swings at the horizon.

    Shifts near 1 / time smooth a quick swing away, and agree on its mean. So its eigenvalues are
    sought with larger shifts. By Gershgorin, a mode of frequency w decays at a rate of
    w^2 / (2 fastest) at least, which bounds the shifts needed.
    """
    time = problem.time
    quickest, shift = math.sqrt(2 * _FADED * problem.flow.total().max() * time), _SEEN
    while shift < quickest:
        shift *= _SCALES_APART
        space = _Space(problem, shift / 3, 6)
        while space.size < _SCOUTING and space.grow() and not space.closed:
            pass
        if not space.sound:
            return True
        roots, vectors = np.linalg.eig(space.hessenberg[: space.size, : space.size])
        residuals = space.hessenberg[space.size, space.size - 1] * np.abs(vectors[-1])
        rates = shift / 3 * (1 / roots[residuals < 1e-3 * np.abs(roots) ** 2] - 1)
        if ((np.abs(rates.imag) > _SEEN) & (rates.real < _FADED + 0.01 * np.abs(rates.imag))).any():
            return True
    return False


class _Space:
    """An orthogonal basis of the powers of R = shift / (shift - Q time), applied to the reward.

    Starting from R z, not z, damps what is over in an instant. The scale makes entries alike.

    Attributes:
        sound: Whether every solve was accurate.
        closed: Whether the space holds the answer.
    """

    def __init__(self, problem: Problem, shift: float, powers: int) -> None:
        flow, self._discount, self._meter = problem.flow, shift / problem.time, problem.meter
        self._system = System(flow._replace(leak=flow.leak + self._discount), self._meter, 1e-14)
        self.worst, self.size, self.sound, self.closed = 0.0, 0, True, False
        power = first = self._resolve(problem.reward)
        self.scale = first + TINY
        for _ in range(powers):
            power = self._resolve(power)
            self.scale = self.scale + power
        self._lifted = self._resolve(self.scale)
        self.norm = np.linalg.norm(first / self.scale)
        self.basis = np.empty((_KRYLOV + 1, flow.size))
        self.basis[0] = first / self.scale / self.norm
        self.hessenberg = np.zeros((_KRYLOV + 1, _KRYLOV))

    def _resolve(self, vector: np.ndarray) -> np.ndarray:
        values, error = self._system.solve(vector[:, None])
        self.worst = max(self.worst, error)
        return values[:, 0] * self._discount

    def grow(self) -> bool:
        """Add a dimension, and say whether the space is still sound."""
        self.size = step = self.size + 1
        basis = self.basis[:step]
        lift = np.abs(basis[-1]).max()  # right-hand sides must not be negative
        vector = (self._resolve((basis[-1] + lift) * self.scale) - lift * self._lifted) / self.scale
        self._meter.spend(4 * basis.size + 300_000)
        for _ in range(2):
            overlap = basis @ vector
            self.hessenberg[:step, step - 1] += overlap
            vector -= overlap @ basis
        self.hessenberg[step, step - 1] = length = np.linalg.norm(vector)
        self.sound, self.closed = self.worst < 1e-6 and math.isfinite(length), bool(length < 1e-14)
        self.basis[step] = vector / (length or 1.0)
        return self.sound


def _arnoldi(problem: Problem, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """The values, and how much the last steps changed them."""
    space = _Space(problem, shift, int(shift))
    history = [np.full(problem.flow.size, np.inf)] * 2
    scale = space.scale * space.norm * (problem.time if problem.cumulative else 1)
    for step in range(1, _KRYLOV + 1):
        if not space.grow():
            return space.basis[0] * scale, np.full(problem.flow.size, np.inf)
        weights = _evolved(space.hessenberg[:step, :step], shift, problem.cumulative)
        value = weights @ space.basis[:step] * scale
        change = np.maximum(*(np.abs(value - earlier) for earlier in history))
        history = [history[1], value]
        if space.closed:
            change = np.zeros(problem.flow.size)
        if (change <= AIM / 3 * value)[problem.wanted].all():
            break
    return value, change + space.worst * np.abs(value)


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
