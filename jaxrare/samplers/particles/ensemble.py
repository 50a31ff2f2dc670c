"""The loop that all particles go through: branch, arrive, merge, thin."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from jaxrare import deadline, memory
from jaxrare.errors import InvalidInputError, TooLargeError
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask
from jaxrare.samplers.particles.importance import importance
from jaxrare.samplers.particles.selection import Kinds, Selection, Wanted, terms_of
from jaxrare.structure import conditions
from jaxrare.structure.keys import keys_of, salts
from jaxrare.structure.moves import Changes, Moves, local_rates
from jaxrare.structure.regimes import Regimes
from jaxrare.structure.setting import Setting
from jaxrare.structure.work import Meter

SETTLED, GAIN, LENGTH, LOST, ENDS = range(5)  # what is scored; each anchor has an ENDS of its own
STAY = -1  # in place of an event, for what is scored between two
_CALL = 6000  # the work of calling NumPy once
_CALLS = 250  # in one generation
# Below these weights a cell is left to roulette. A rare state may last 1e7 cycles and be found.
_OF_A_CHANCE, _OF_A_REWARD, _LIGHT = 1e-4, 1e-7, 1e-9
_LARGEST, _BYTES = 2**25, 100  # events of all particles in one generation; and the memory for each


class Particles(NamedTuple):
    """A generation. The last axis of every array counts its particles.

    Attributes:
        owner: The replication, times the number of origins, plus the origin.
        guess: Of the worth.
        clocks: Whatever else the kind of step keeps.
    """

    state: np.ndarray
    key: np.ndarray
    weight: np.ndarray
    owner: np.ndarray
    guess: np.ndarray
    clocks: Any = None


class Jumps(NamedTuple):
    """From the particle numbered `source`, by `event`, with `weight`, to `target`."""

    source: np.ndarray
    event: np.ndarray
    weight: np.ndarray
    target: np.ndarray


class Generation(NamedTuple):
    """What one generation did. Studies can follow its jumps again under other weights.

    Attributes:
        rates: Of each event.
        scores: Jumps whose target is a column, such as GAIN.
        jumps: To the particles of the next generation, whose weight is their sum.
    """

    particles: Particles
    rates: np.ndarray
    scores: Jumps
    jumps: Jumps
    work: float


class Step(abc.ABC):
    """A model as particles see it, and how one kind of them moves.

    Attributes:
        origins: How many kinds of start there are. Each has scores of its own.
        merges: Whether particles in one state are one. If not, a heavy one is split.
        error: The relative one that tables of laws may leave.
        warm_up: The time for which plain walks run before particles start from them, if they do.
    """

    origins, merges, warm_up, error = 1, False, 0.0, 0.0

    def __init__(self, setting: Setting, unit_rates: np.ndarray, meter: Meter) -> None:
        self.setting, self.chain, self.query = setting, setting.chain, setting.query
        chain, query = self.chain, self.query
        self.moves = Moves(chain)
        local, self.unit_rates = local_rates(self.moves, unit_rates), unit_rates
        self.regimes = Regimes(chain, local.events)
        self.kinds = Kinds(np.append(self.regimes.kinds, self.regimes.kinds.max() + 1))
        self.counts_crossings = query.frequency and query.down is not None
        rare = query.target
        if self.counts_crossings:
            rare = cast(Expr, query.down)
        elif not query.stops_at_target:
            rare = conditions.indicated(query.reward)  # type: ignore[assignment]
            rare = setting.scoring if rare is None else rare
        self.condition, self.watches = rare, self.counts_crossings or query.stops_at_target
        own = Meter(meter.left, meter.deadline)  # a diagram that fails leaves the work for walks
        self.importance = importance(self.moves, local, rare, query.time or np.inf, own)
        self.tests = chain.program([rare if self.watches else expr.FALSE, query.avoid], "bool")
        counted = expr.ZERO if self.watches else query.reward
        lasting = query.reward if query.ask is Ask.TOTAL else ~setting.model.vanishing
        self.earned = [counted, lasting]
        self.earnings = chain.program(self.earned, "real")
        gates = sum(len(node.args) for node in expr.walk([rare]))
        self._each = (
            30 * len(chain.events) + 4 * len(chain.start) + 2 * gates * (not self.watches) + 600,
            8 * len(chain.start) + 60 * self.regimes.count + gates * self.watches + 800,
        )
        self._calls = 4 * sum(
            len(p.code.steps) for p in (chain.rate_program, self.tests, self.earnings)
        )

    def work(self, particles: int, children: int) -> float:
        """Of one generation, in array elements."""
        calls = _CALLS + self._calls + self.importance.calls
        return (
            _CALL * calls
            + particles * (self._each[0] + self.importance.work)
            + children * self._each[1]
        )

    def adapt(self, states: np.ndarray) -> None:
        """Fit the guess to states through which the gain passes."""
        self.importance.adapt(states, self.unit_rates)

    def guess_as(self, other: Step) -> None:
        """Take the guess of a step for the same structure, so that its cells keep their meaning."""
        self.importance = other.importance

    def starting_work(self, population: float, replications: int) -> tuple[float, float]:
        """Before the first generation: what does not grow with the particles, and what does."""
        return 0.0, 0.0

    def particles(
        self, state: np.ndarray, weight: np.ndarray, owner: np.ndarray, clocks: Any = None
    ) -> Particles:
        return Particles(
            state, keys_of(state), weight, owner, self.importance.values(state), clocks
        )

    @abc.abstractmethod
    def start(self, replications: int, population: float, rng: np.random.Generator) -> Particles:
        """The first generation."""

    @abc.abstractmethod
    def exits(self, particles: Particles, rates: np.ndarray) -> tuple[np.ndarray, Any, list[Jumps]]:
        """The chance of each event and of none; what `arrive` needs; and what staying scores."""

    @abc.abstractmethod
    def arrive(
        self,
        parents: Particles,
        exits: Any,
        jumps: Jumps,
        children: Particles,
        rng: np.random.Generator,
    ) -> tuple[Jumps, Particles, np.ndarray, list[Jumps]]:
        """The jumps and children as drawn, whether each child goes on, and what was scored."""

    def features(self, particles: Particles) -> tuple[np.ndarray, np.ndarray]:
        """Those of each particle, and its level."""
        level = self.importance.levels(particles.guess) * self.origins
        return self.regimes.features(particles.state), level + particles.owner % self.origins

    def at_home(self, particles: Particles) -> np.ndarray:
        """Whether each particle is between two excursions."""
        return np.zeros(len(particles.weight), bool)

    def ends(
        self, parents: Particles, jumps: Jumps, children: Particles
    ) -> tuple[np.ndarray, list[Jumps]]:
        """Whether each child has met the target or the avoided set, and what jumps have scored."""
        holds, lost = self.tests(children.state)
        if self.counts_crossings:
            crossed = holds[jumps.target] & ~self.tests(parents.state)[0][jumps.source]
            return lost, [scored(jumps, crossed, GAIN)]
        lost = lost & ~holds
        scores = [scored(jumps, holds[jumps.target], GAIN), scored(jumps, lost[jumps.target], LOST)]
        return holds | lost, scores


def scored(jumps: Jumps, which: np.ndarray, column: int) -> Jumps:
    source, event, weight = (part[which] for part in jumps[:3])
    return Jumps(source, event, weight, np.full(len(source), column))


def stays(amounts: np.ndarray, column: int) -> Jumps:
    source = np.flatnonzero(amounts)
    return Jumps(source, np.full(len(source), STAY), amounts[source], np.full(len(source), column))


def taken(particles: Any, index: np.ndarray) -> Any:
    """Some of the particles."""
    if isinstance(particles, tuple):
        return type(particles)(*(taken(part, index) for part in particles))
    return None if particles is None else np.take(particles, index, axis=-1)


def _children(
    step: Step, parents: Particles, chances: np.ndarray, wanted: Wanted, selection: Selection
) -> tuple[Jumps, Particles]:
    """Where some of each particle's events lead."""
    moves, state = step.moves, parents.state
    written = moves.written(state)
    first = same = np.arange(len(parents.key))
    if step.importance.work:  # replications share their likeliest states
        _, first, same = np.unique(parents.key, return_index=True, return_inverse=True)
    ahead = step.importance.ahead(state[:, first], written[:, first])
    ahead = None if ahead is None else np.take(ahead, same, axis=1)
    source, event, chance = selection.branches(
        chances, None if ahead is None else np.abs(ahead), step.kinds, wanted
    )
    weight = parents.weight[source] * chances[event, source] / chance
    changes = moves.changes(state, written, source, event)
    for jump in changes.jump[~moves.in_range(changes)][:1]:
        step.chain.successors(state[:, source[[jump]]], event[[jump]])
        raise InvalidInputError("an update leaves its variable's range")
    key, target = parents.key[source], np.arange(len(source))
    np.add.at(
        key,
        changes.jump,
        salts(len(state))[changes.row] * (changes.new - changes.old).astype(np.uint64),
    )
    one = target
    if step.merges:
        marked = key + parents.owner[source].astype(np.uint64) * salts(len(state) + 1)[-1]
        _, one, target = np.unique(marked, return_index=True, return_inverse=True)
        own = one[target[changes.jump]] == changes.jump
        changes = Changes(target[changes.jump[own]], *(part[own] for part in changes[1:]))
    after = moves.after(state, source[one], changes)
    guess = np.full(len(one), -1.0) if ahead is None else ahead[event[one], source[one]]
    if (unknown := guess < 0).any():
        guess[unknown] = step.importance.values(after[:, unknown])
    children = Particles(after, key[one], np.zeros(0), parents.owner[source[one]], guess)
    return Jumps(source, event, weight, target), children


def _thinned(
    step: Step, selection: Selection, particles: Particles, floor: float
) -> tuple[np.ndarray, np.ndarray, Wanted]:
    """The particles that go on, the factor on each one's weight, and how it is wanted."""
    terms = terms_of(*step.features(particles))
    wanted = selection.wanted(terms, particles.weight, particles.guess, floor)
    count = np.minimum(wanted.copies, 1e6)
    light = np.flatnonzero(count < 1) if step.merges else np.arange(len(count))
    copies, expected = np.ones((2, len(count)))
    if len(light):
        copies[light], expected[light] = selection.copies(
            particles.owner[light], wanted.cell[light], count[light]
        )
    if step.merges:
        kept = np.flatnonzero(copies)
        factor = copies[kept] / expected[kept]
    else:
        kept = np.repeat(np.arange(len(count)), copies.astype(int))
        factor = 1 / expected[kept]
    wanted = taken(wanted, kept)
    return kept, factor, wanted._replace(copies=count[kept] * factor)


def generations(step: Step, selection: Selection, least_gain: float = 0.0) -> Iterator[Generation]:
    """Until no particle is left.

    Args:
        least_gain: What the answer is known to be, as a chance or a reward per unit of length.

    Raises:
        TooLargeError: A generation is too large.
    """
    largest = min(_LARGEST, memory.free() / _BYTES)
    rng, sums = selection.rng, np.zeros(ENDS + step.origins)
    particles = step.start(selection.replications, selection.population, rng)
    if not len(particles.weight):
        return
    kept, factor, wanted = _thinned(step, selection, particles, _LIGHT)
    particles = taken(particles, kept)._replace(weight=particles.weight[kept] * factor)
    while len(particles.weight):
        deadline.check()
        if len(particles.weight) * (len(step.chain.events) + 16) > largest:
            raise TooLargeError("the particles need more memory than is allowed")
        rates = step.chain.rates(particles.state)
        chances, exits, scores = step.exits(particles, rates)
        jumps, children = _children(step, particles, chances, wanted, selection)
        jumps, children, alive, more = step.arrive(particles, exits, jumps, children, rng)
        scored = joined([*scores, *more])
        sums += np.bincount(scored.target, scored.weight, len(sums))
        work, count = step.work(len(particles.weight), len(alive)), len(alive)
        children = children._replace(weight=np.bincount(jumps.target, jumps.weight, count))
        children = taken(children, alive := np.flatnonzero(alive & (children.weight > 0)))
        kept, factor = alive, np.zeros(0)
        if len(alive):
            floor = _floor(step, max(least_gain, rarity(step, sums / selection.replications)))
            kept, factor, wanted = _thinned(step, selection, children, floor)
        onward = _onward(jumps, alive[kept], factor, count, step.merges)
        yield Generation(particles, rates, scored, onward, work)
        particles = taken(children, kept)._replace(weight=children.weight[kept] * factor)


def rarity(step: Step, sums: np.ndarray) -> float:
    """The gain as a chance, or as a reward for a unit of length."""
    return float(sums[GAIN] if step.watches else sums[GAIN] / (sums[LENGTH] or 1))


def _floor(step: Step, gain: float) -> float:
    return max(min(gain * (_OF_A_CHANCE if step.watches else _OF_A_REWARD), _LIGHT), 1e-290)


def _onward(jumps: Jumps, kept: np.ndarray, factor: np.ndarray, count: int, merges: bool) -> Jumps:
    """The jumps to the children that were kept, which are numbered anew."""
    if not merges:
        return Jumps(
            jumps.source[kept], jumps.event[kept], jumps.weight[kept] * factor, np.arange(len(kept))
        )
    number = np.full(count, -1)
    number[kept] = np.arange(len(kept))
    jumps = taken(
        jumps._replace(target=number[jumps.target]), np.flatnonzero(number[jumps.target] >= 0)
    )
    return jumps._replace(weight=jumps.weight * factor[jumps.target])


def joined(parts: Sequence[Any]) -> Any:
    """Several sets of particles or of jumps as one."""
    if isinstance(parts[0], tuple):
        return type(parts[0])(*map(joined, zip(*parts, strict=True)))
    return None if parts[0] is None else np.concatenate(parts, axis=-1)
