"""What each module, cut set and parameter means for a chance of being down."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.measures import Query
from jaxrare.model.model import Model
from jaxrare.solver.diagram.cut_sets import likeliest_cut_sets
from jaxrare.solver.flow import EPSILON, TINY
from jaxrare.solver.modular.kinds import declined
from jaxrare.solver.modular.measures import Modular, modular
from jaxrare.structure.work import Meter

STEP = 5e-4  # relative, of central differences


class Importance(NamedTuple):
    """A module is failed wherever the condition can tell it from sound.

    Attributes:
        variables: Those of the module.
        chance: That it is failed.
        birnbaum: P(down | failed) - P(down | sound).
        fussell_vesely: 1 - P(down | sound) / P(down): the share that its failures account for.
    """

    variables: tuple[str, ...]
    chance: float
    birnbaum: float
    fussell_vesely: float


class CutSet(NamedTuple):
    """Failures that take the system down while all else is sound, and of which none is spare.

    Attributes:
        states: For each failed module, the likeliest values of its variables. They are None for
            one that took the system down by itself, and has several ways to.
        chance: That these modules are so failed, whatever the others do.
    """

    states: tuple[dict[str, int | None], ...]
    chance: float


class Importances(NamedTuple):
    """Attributes:
    value: The chance of being down.
    modules: By falling Fussell-Vesely importance.
    cut_sets: The likeliest, by falling chance.
    two_state: The variables of modules that have one failed state and one sound.
    slopes: The derivative of `value` in the logarithm of each parameter that is only in factors of
        rates or arguments of laws, and a bound on its error.
    """

    value: float
    modules: list[Importance]
    cut_sets: list[CutSet]
    two_state: frozenset[str]
    slopes: dict[str, tuple[float, float]]


def importances(
    model: Model,
    query: Query,
    *,
    cut_sets: int = 10,
    slopes: bool = True,
    max_work: float | None = None,
    deadline: float | None = None,
) -> Importances:
    """The importance measures of an unreliability, or an unavailability not averaged over time.

    Raises:
        UnsupportedError: The model is not modular, or the query is another.
    """
    with np.errstate(all="ignore"):
        problem = modular(query.model or model, query, Meter(max_work, deadline))
        if problem.is_mean_over_time or query.frequency or (query.offset, query.scale) != (0, 1):
            raise declined("importances are those of a chance at one time")
        found = list(map(problem.steady, problem.groups))
        diagram, chances = problem.diagram, problem.chances(found)
        states = problem.by_input(one.chances[:, 0] for one in found)
        # The sound class is the one from which all others are worse, or else the likeliest.
        sound = [
            int((one.worsens.sum(axis=1) // len(one.worsens) + chance[:, 0] / 2).argmax())
            for one, chance in zip(diagram.inputs, chances, strict=True)
        ]
        value, effects = (
            float(diagram.values(chances)[diagram.root, 0]),
            diagram.effects(chances, sound),
        )
        modules = []
        for one, chance, effect, base in zip(diagram.inputs, chances, effects, sound, strict=True):
            failed, added = np.delete(chance, base).sum(), effect @ chance[:, 0]
            birnbaum = added / failed if failed else effect[np.abs(effect).argmax()]
            numbers = map(float, (failed, birnbaum, added / np.float64(value)))
            modules.append(Importance(tuple(problem.parts[one.module]), *numbers))
        modules.sort(key=lambda module: -module.fussell_vesely)
        classes = problem.by_input(
            np.broadcast_to(g.classes, (len(g.numbers), *g.classes.shape)) for g in problem.groups
        )

        def state(number: int, failure: int) -> dict[str, int | None]:
            module = problem.modules[index := diagram.inputs[number].module]
            likeliest = (states[number] * classes[number][:, failure]).argmax()
            if likeliest == module.kind.merged:
                return dict.fromkeys(problem.parts[index])
            column = module.kind.states[:, likeliest]
            return {name: int(column[module.rows[name]]) for name in problem.parts[index]}

        cuts = likeliest_cut_sets(diagram, chances, sound, cut_sets, problem.meter)
        named = [CutSet(tuple(itertools.starmap(state, cut)), chance) for cut, chance in cuts]
        error = problem.error(found) + diagram.rounding
        wanted = _slopes(problem, effects, value, error) if slopes else {}
        plain = (problem.parts[one.module] for one in diagram.inputs if len(one.classes) == 2)
        return Importances(value, modules, named, frozenset().union(*plain), wanted)


def _slopes(
    problem: Modular, effects: list[np.ndarray], value: float, error: float
) -> dict[str, tuple[float, float]]:
    """Differences are taken in each module alone, where they cancel few digits.

    Args:
        error: The relative error of `value`, and of the chances that `effects` are differences of.
    """
    parameters, inputs = problem.split.model.parameters, problem.diagram.inputs
    fixed = expr.parameters_of(problem.down, *(t for m in problem.modules for t in m.fixed))
    total = {name: np.zeros(2) for name in parameters if name not in fixed}
    for group in problem.groups:
        moves = []
        firsts: dict[object, int] = {}
        rows: list[list[float]] = []
        for number in group.inputs:
            problem.meter.expect(0)
            trees = tuple(problem.modules[inputs[number].module].numbers)
            values = {name: parameters[name] for name in sorted(expr.parameters_of(*trees))}
            for name in (name for name in values if name in total):
                if (trees, name) not in firsts:
                    firsts[trees, name] = len(rows)
                    for count in (-2, -1, 1, 2):
                        near = Arithmetic({**values, name: values[name] * (1 + count * STEP)})
                        rows.append(list(map(near.constant, trees)))
                moves.append((name, number, firsts[trees, name]))
        if not moves:
            continue
        numbers = np.array(rows, float)
        positive = ((numbers > 0) & (numbers < math.inf)).all(axis=1)
        numbers[~positive] = group.numbers[0]
        numbers, places = np.unique(numbers, axis=0, return_inverse=True)
        found = problem.steady(group._replace(numbers=numbers))
        moved = (found.chances[:, 0] @ group.classes)[places.ravel()]
        moved[~positive] = math.nan
        for name, number, first in moves:
            chances = moved[first : first + 4]
            total[name] += _slope(chances, effects[number], found.error, value * error)
    return {name: (float(a), float(b)) for name, (a, b) in total.items() if math.isfinite(a + b)}


def _slope(
    chances: np.ndarray, effects: np.ndarray, error: float, doubt: float
) -> tuple[float, float]:
    """Richardson's step on the chances at -2, -1, 1 and 2 steps, bounded by what it corrects."""
    most = chances.max(axis=0)
    others = np.arange(len(most)) != most.argmax()  # the likeliest class makes up the rest
    effects, chances = effects[others] - effects[~others], chances[:, others]
    near, far = (chances[2] - chances[1]) / (2 * STEP), (chances[3] - chances[0]) / (4 * STEP)
    noise = np.abs(near - far) / 3 + 1.5 * (error + 4 * EPSILON) * most[others] / STEP
    elasticity = (np.abs(near) / np.maximum(most[others], TINY)).sum()
    return effects @ (near + (near - far) / 3), np.abs(effects) @ noise + 4 * doubt * elasticity
