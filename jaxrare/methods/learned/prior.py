"""A first guess at the value function, in the shape of the failure condition.

Each atom of the condition is a *leaf*, whose value is a product of one factor for each step of
its remaining distance. AND multiplies, OR adds, and k-of-n is the elementary symmetric polynomial.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from jaxrare.methods.learned.modes import SteeredMode
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.program import Program
from jaxrare.structure import conditions
from jaxrare.structure.setting import Setting

_DEEPEST = 512
_UNFOLDINGS = 3
_UNKNOWN = 0.3  # the factor of a step that no route took: too high is safer than too low
_UNFOLDED = 1e-150  # that of a flag, whose setters stand in for it
_LARGEST_VOTE = 150


@dataclasses.dataclass(frozen=True)
class Prior:
    """The structure of the guess, and its numbers at one discount.

    Attributes:
        distances: Each leaf's remaining distance, from the state.
        tree: Each term's value, from the leaves' values as rows.
        owner: The mode of each term.
        up: For each leaf and distance (from 1), the rate of coming closer on its direct route.
        back: The rate of all that competes with it there.
        reached: Where the route gave those rates.
        flags: The leaves that were unfolded.
    """

    distances: Program
    tree: Program
    owner: np.ndarray
    up: np.ndarray
    back: np.ndarray
    reached: np.ndarray
    flags: np.ndarray

    def log_factors(self, discount: float) -> np.ndarray:
        """The log of each step's factor, as for a birth-and-death chain along the route."""
        factors, further = np.zeros(self.up.shape), np.zeros(len(self.up))
        for step in reversed(range(self.up.shape[1])):
            up, back = self.up[:, step], self.back[:, step]
            rate = np.where(self.reached[:, step], up + back * (1 - further) + discount, 1)
            factors[:, step] = np.where(self.reached[:, step], np.minimum(up / rate, 1), 0)
            # A step with no way back is a deferred repair, which once begun goes on past it.
            further = factors[:, step] * (back > 0)
        # Beyond the route's start, and where it stalled, the nearest known factor serves.
        known = np.where(self.flags, _UNFOLDED, _UNKNOWN)
        for step in range(self.up.shape[1]):
            known = factors[:, step] = np.where(self.reached[:, step], factors[:, step], known)
        return np.log(factors)

    def stay(self, discount: float) -> float:
        """About how long a rewarded state lasts."""
        rates = self.back[self.reached & (self.back > 0)]
        return 1 / ((float(np.median(rates)) if len(rates) else 0.0) + discount or 1.0)


def prior(setting: Setting, modes: Sequence[SteeredMode]) -> Prior:
    """Unfold flags into the guards that set them, factor out shared leaves, and find routes."""
    trees, flags = [mode.condition for mode in modes], set[Expr]()
    for round_ in range(_UNFOLDINGS + 1):
        terms = [(m, term) for m, tree in enumerate(trees) for term in _terms(tree)]
        leaves: dict[Expr, int] = {}
        values = [_value(term, leaves, {}) for _, term in terms]
        distances = setting.chain.program([conditions.distance(leaf) for leaf in leaves], "int")
        up, back, reached, stalled = _routes(setting, list(leaves), distances)
        stuck = [leaf for leaf, n in leaves.items() if stalled[n] and leaf not in flags]
        causes = {leaf: _causes(setting, leaf) for leaf in stuck}
        causes = {leaf: leaf | cause for leaf, cause in causes.items() if cause is not expr.FALSE}
        if not causes or round_ == _UNFOLDINGS:
            break
        flags |= set(causes)
        trees = [conditions.normal_form(tree) for tree in expr.substitute(trees, causes)]
    rows = {str(number): number for number in leaves.values()}
    return Prior(
        distances=distances,
        tree=Program(values, rows, {}, "real"),
        owner=np.array([mode for mode, _ in terms], np.int32),
        up=up,
        back=back,
        reached=reached,
        flags=np.array([leaf in flags for leaf in leaves]),
    )


def _terms(condition: Expr) -> list[Expr]:
    # (a | b) & (a | c) is of the order of a, not of a², which only its cut sets show.
    whole = conditions.parts(condition, "or")
    return [cut for term in whole for cut in conditions.cut_sets(term) or [term]]


def _value(node: Expr, leaves: dict[Expr, int], done: dict[Expr, Expr]) -> Expr:
    if node in done:
        return done[node]
    vote = conditions.voting(node)
    if node.op == "and":
        value = expr.multiply(*(_value(arg, leaves, done) for arg in node.args))
    elif node.op == "or":
        value = expr.apply("min", expr.add(*(_value(arg, leaves, done) for arg in node.args)), 1.0)
    elif vote and vote[0] * len(vote[1]) <= _LARGEST_VOTE and not all(map(_is_flag, vote[1])):
        sums = [expr.ONE] + [expr.ZERO] * vote[0]
        for voter in vote[1]:
            part = _value(voter, leaves, done)
            sums[1:] = [kept + fewer * part for fewer, kept in itertools.pairwise(sums)]
        value = expr.apply("min", sums[-1], 1.0)
    else:
        value = Expr("var", (), str(leaves.setdefault(node, len(leaves))), "real")
    return done.setdefault(node, value)


def _is_flag(condition: Expr) -> bool:
    return condition.op in ("eq", "ne") and condition.args[1].value in (0, 1)


def _causes(setting: Setting, atom: Expr) -> Expr:
    """Where one event makes the atom true."""
    reads, causes = expr.variables_of(atom), []
    for event in setting.chain.events:
        if not reads.isdisjoint(event.updates):
            after = {expr.var(name): value for name, value in event.updates.items()}
            needed = (
                event.guard & conditions.support(event.rate) & expr.substitute([atom], after)[0]
            )
            causes.append(expr.substitute([conditions.normal_form(needed)], {atom: False})[0])
    return expr.any_of(causes)


def _routes(
    setting: Setting, leaves: list[Expr], distances: Program
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Walk towards each leaf by its fastest event, noting the rates for and against."""
    chain, lanes = setting.chain, np.arange(len(leaves))
    reads = np.array([np.isin(list(chain.model.rows), list(expr.variables_of(a))) for a in leaves])
    touches = (reads.astype(np.float32) @ chain.writes).T > 0
    origin = setting.phases.usual if setting.phases.window else chain.start
    states = np.repeat(origin[:, None], len(leaves), axis=1)
    left = distances(states)[lanes, lanes]
    depth = min(int(left.max(initial=0)) + 3, _DEEPEST)
    up, back, others = np.zeros((3, len(leaves), depth + 1))
    seen, going = np.zeros(up.shape, bool), left <= depth
    idle = chain.rate_program(origin[:, None]) == 0
    while going.any():
        rates = np.nan_to_num(chain.rate_program(states)).clip(0) * going
        event, lane = np.nonzero(rates * touches)
        after = chain.jump(np.vstack([states[:, lane], event]))
        nearer = distances(after)[lane, np.arange(len(lane))]
        rate = rates[event, lane] * ((after != states[:, lane]) & reads[lane].T).any(axis=0)
        closer = nearer < left[lane]
        at = (lanes[going], left[going])
        up[at], back[at] = (
            np.bincount(lane, rate * w, len(lanes))[going] for w in (closer, ~closer)
        )
        others[at], seen[at] = (rates * idle).sum(axis=0)[going], True
        going = going & (np.bincount(lane, closer, len(lanes)) > 0)
        for best in np.lexsort((rate, lane)):  # the fastest is written last
            if closer[best]:
                states[:, lane[best]], left[lane[best]] = after[:, best], nearer[best]
    # A repair that waits for something else shows only as an event that has come alive.
    back = np.where(back.any(axis=1, keepdims=True), back, others)
    # The first step meets no competition, and takes that of the state it leads to.
    first = seen[:, 1:] & (np.cumsum(seen[:, ::-1], axis=1)[:, ::-1][:, 1:] == 1)
    back = np.where(first & (back[:, 1:] == 0), back[:, :-1], back[:, 1:])
    stalled = ~(up > 0).any(axis=1) & ~seen[:, 0]
    return up[:, 1:], back, up[:, 1:] > 0, stalled
