"""The causes that a failure can be put down to, in the model's own names."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model
from jaxrare.structure import conditions, modes
from jaxrare.structure.cones import Cones
from jaxrare.structure.setting import Setting

Story: TypeAlias = tuple[str, tuple[str, ...]]  # where it begins, and the names of its events


class Causes:
    """The cut sets of what a query scores on, and the variables that can bring each about.

    Attributes:
        modes: The name of each cut set. A term with too many of them stands whole.
        conditions: The cut set of each name.
        components: The variables, less those that only keep books for others, as a queue does.
    """

    def __init__(self, setting: Setting, model: Model, condition: Expr | None = None) -> None:
        scoring = setting.scoring if condition is None else conditions.normal_form(condition)
        self.chain = chain = setting.chain
        cones, names = Cones(setting.model), np.array(list(setting.model.rows))
        minimal = conditions.cut_sets(scoring)
        found = modes.split(
            scoring if minimal is None else expr.any_of(minimal),
            cones.closure,
            cut=lambda mode: minimal is None,
            together=lambda mode: mode.condition,
        )
        cuts = [mode.terms[0] for mode in found]
        labels: dict[Expr, str] = {}
        for name, condition in model.labels.items():
            if name != "down" and not (len(cuts) == 1 and condition is model.labels.get("down")):
                labels.setdefault(conditions.normal_form(condition), name)
        self.modes = [_name(cut, labels) for cut in cuts]
        self.conditions = dict(zip(self.modes, cuts, strict=True))
        self._holds = chain.program(cuts, "bool")
        self._bears = np.array([np.isin(names, list(m.scope)) for m in found], np.float32).T
        read, writes = np.isin(names, list(expr.variables_of(*cuts))), chain.writes > 0
        self._is_component = read | writes[:, ~writes[read].any(axis=0)].any(axis=1)
        self.components: list[str] = names[self._is_component].tolist()

    def of(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each failed state's part in each mode, and the variables that bear on those modes."""
        holding = self._holds(states)
        parts = holding / np.maximum(holding.sum(axis=0), 1)
        return parts, self._bears @ holding.astype(np.float32) > 0

    def involved(self, states: np.ndarray, bearing: np.ndarray) -> np.ndarray:
        """Whether each component bears on the failure, and is away from its start value."""
        return (bearing & (states != self.chain.start[:, None]))[self._is_component]

    def story(self, trail: Trail, bearing: np.ndarray) -> Story:
        """The events of a trail that left their mark on a component which bears on the failure."""
        relevant, start = bearing & self._is_component, self.chain.start
        moved = relevant & (trail.origin != start)
        origin = self.chain.describe(np.where(moved, trail.origin, start)) if moved.any() else ""
        marks = {mark for row, stack in trail.marks.items() if relevant[row] for mark in stack}
        events = sorted({(step, event) for _, step, event in marks})
        return origin, tuple(self.chain.events[event].name for _, event in events)


class Trail:
    """A path in which each variable's loops are erased, as a failure is by its repair.

    Attributes:
        marks: For each variable, its values since the origin, each with its step and its event.
    """

    def __init__(self, origin: np.ndarray) -> None:
        self.origin, self.steps = origin, 0
        self.marks: defaultdict[int, list[tuple[int, int, int]]] = defaultdict(list)

    def take(self, event: int, changes: Iterable[tuple[int, int]]) -> None:
        """Add an event, which gave these variables these values."""
        self.steps += 1
        for row, value in changes:
            stack = self.marks[row]
            values = [self.origin[row], *(mark[0] for mark in stack)]
            if value in values:
                del stack[values.index(value) :]
            else:
                stack.append((value, self.steps, event))


def _name(cut: Expr, labels: dict[Expr, str]) -> str:
    if cut in labels:
        return labels[cut]
    atoms = conditions.parts(cut, "and") or (cut,)
    texts = (labels.get(a) or (f"({a})" if a.op == "or" else str(a)) for a in atoms)
    return " & ".join(texts)
