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
from jaxrare.solver.modular.kinds import declined
from jaxrare.solver.modular.measures import Modular, modular
from jaxrare.structure.work import Meter

_STEP = 1e-5  # relative, of central differences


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
        states: For each failed module, the likeliest values of its variables.
        chance: That these modules are so failed, whatever the others do.
    """

    states: tuple[dict[str, int], ...]
    chance: float


class Importances(NamedTuple):
    """Attributes:
    value: The chance of being down.
    modules: By falling Fussell-Vesely importance.
    cut_sets: The likeliest, by falling chance.
    derivatives: Of `value`, in the parameters that are only factors of rates or arguments of laws.
    """

    value: float
    modules: list[Importance]
    cut_sets: list[CutSet]
    derivatives: dict[str, float]


def importances(
    model: Model,
    query: Query,
    *,
    cut_sets: int = 10,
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
            numbers = map(float, (failed, birnbaum, added / value))
            modules.append(Importance(tuple(problem.parts[one.module]), *numbers))
        modules.sort(key=lambda module: -module.fussell_vesely)
        classes = problem.by_input(
            np.broadcast_to(g.classes, (len(g.numbers), *g.classes.shape)) for g in problem.groups
        )

        def state(number: int, failure: int) -> dict[str, int]:
            module = problem.modules[index := diagram.inputs[number].module]
            column = module.kind.states[:, (states[number] * classes[number][:, failure]).argmax()]
            return {name: int(column[module.rows[name]]) for name in problem.parts[index]}

        cuts = likeliest_cut_sets(diagram, chances, sound, cut_sets, problem.meter)
        named = [CutSet(tuple(itertools.starmap(state, cut)), chance) for cut, chance in cuts]
        return Importances(value, modules, named, _derivatives(problem, effects))


def _derivatives(problem: Modular, effects: list[np.ndarray]) -> dict[str, float]:
    """Differences are taken in each module alone, where they cancel few digits."""
    parameters, inputs = problem.split.model.parameters, problem.diagram.inputs
    total = dict.fromkeys(parameters, 0.0)
    for group in problem.groups:
        moves, rows = [], []
        for number in group.inputs:
            trees = problem.modules[inputs[number].module].numbers
            values = {name: parameters[name] for name in sorted(expr.parameters_of(*trees))}
            for name, value in values.items():
                moves.append((name, number))
                for factor in (1 - _STEP, 1 + _STEP):
                    rows.append(
                        list(map(Arithmetic({**values, name: value * factor}).constant, trees))
                    )
        if moves:
            numbers, places = np.unique(rows, axis=0, return_inverse=True)
            moved = problem.steady(group._replace(numbers=numbers)).chances[:, 0] @ group.classes
            for (name, number), (low, high) in zip(
                moves, moved[places.reshape(-1, 2)], strict=True
            ):
                changes, largest = high - low, high.argmax()
                changes[largest] = -np.delete(changes, largest).sum()
                total[name] += effects[number] @ changes / np.float64(2 * _STEP * parameters[name])
    fixed = expr.parameters_of(problem.down, *(t for m in problem.modules for t in m.fixed))
    return {name: float(d) for name, d in total.items() if name not in fixed and math.isfinite(d)}
