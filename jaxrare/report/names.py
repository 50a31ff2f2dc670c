"""Conditions, variables and parameters in the words of the model's author."""

from __future__ import annotations

import collections
import functools
import itertools
import re
from collections.abc import Iterable, Sequence

from jaxrare.model import expr
from jaxrare.model.description import BOOKS, PRESENT, Description, Name
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model
from jaxrare.structure import conditions

_MOST_NAMES = 4  # in one list
_KEYS = {
    "lambda": "failure rate",
    "repair": "repair rate",
    "dorm": "dormancy",
    "prob": "probability",
}
_LONGEST = 160  # characters of a condition


def listed(names: Iterable[str], most: int = _MOST_NAMES) -> str:
    found = list(dict.fromkeys(names))
    return ", ".join(found[:most]) + f" and {len(found) - most:,} more" * (len(found) > most)


class Names:
    """A PRISM file or a builder names its own variables. Other readers make them up."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.description = model.describe() if model.describe else Description({}, {})

    @functools.cached_property
    def labels(self) -> dict[Expr, str]:
        """Of several for one condition, a basic event's comes first."""
        named = {name: tree for name, tree in self.model.labels.items() if name != "down"}
        found: dict[Expr, str] = {}
        for name, tree in sorted(named.items(), key=lambda pair: pair[0] not in self.model.rows):
            found.setdefault(tree, name)
        normal = conditions.normal_forms(list(found))
        return dict(zip(normal, found.values(), strict=True)) | found

    def of(self, variable: str) -> Name | None:
        """None for a variable that the author named."""
        return self.description.names.get(variable)

    def owner(self, variable: str) -> str:
        return name.owner if (name := self.of(variable)) else variable

    def variables(self, condition: Expr) -> list[str]:
        """In the model's order. A label may read one that nothing ever changes."""
        rows = self.model.rows
        return sorted(expr.variables_of(condition) & rows.keys(), key=rows.__getitem__)

    def module(self, condition: Expr) -> str:
        """The parts that a condition reads."""
        named = [self.of(v) or Name(v, v, v) for v in self.variables(condition)]
        failing = [name for name in named if not name.role] or named
        return listed(name.unit if len(failing) == 1 else name.copy for name in failing)

    def condition(self, condition: Expr) -> str:
        if condition in self.labels:
            return self.labels[condition]
        atoms = conditions.parts(condition, "and") or (condition,)
        # A flag that holds from the start, such as a gate's order, is no failure.
        kept = [atom for atom in atoms if not self._is_bookkeeping(atom)] or atoms
        units = collections.defaultdict(list)
        for atom in kept:
            name = self.of(read[0]) if len(read := self.variables(atom)) == 1 else None
            is_unit = (
                name
                and not name.role
                and re.fullmatch(rf"unit \d+ of {re.escape(name.copy)}", name.unit)
            )
            units[name.copy if name and is_unit else atom].append(atom)
        texts = (
            f"{len(same)} units of {key}" if len(same) > 1 else self._atom(same[0])
            for key, same in units.items()
        )
        return _and(list(dict.fromkeys(texts)))

    def _at_start(self, tree: Expr) -> Expr:
        starts = {
            expr.var(v): self.model.variables[self.model.rows[v]].start
            for v in self.variables(tree)
        }
        return expr.substitute([tree], starts)[0]

    def _is_bookkeeping(self, atom: Expr) -> bool:
        named = list(map(self.of, self.variables(atom)))
        if not all(name and name.role and not name.values for name in named):
            return False
        return all(n and n.role == BOOKS for n in named) or self._at_start(atom) is expr.TRUE

    def _atom(self, atom: Expr) -> str:
        if atom in self.labels:
            return self.labels[atom]
        named = list(map(self.of, self.variables(atom)))
        if not (own := [name for name in named if name]):
            return text if len(text := str(atom)) <= _LONGEST else f"{text[:_LONGEST]}…"
        if len(named) == 1 and own[0].values:
            variable = expr.var(self.variables(atom)[0])
            cases = (
                (expr.substitute([atom], {variable: k})[0], n) for k, n in enumerate(own[0].values)
            )
            return f"in {listed(name for holds, name in cases if holds is expr.TRUE) or 'no phase'}"
        if not (failing := [name for name in own if not name.role]):
            return listed(n.unit + f": {n.role}" * (n.role not in (BOOKS, PRESENT)) for n in own)
        text = listed(name.unit if len(failing) == 1 else name.copy for name in failing)
        if self._at_start(atom) is expr.TRUE:
            return f"{text} working"
        if atom.op not in ("lt", "le", "eq") or not self._counts(atom):
            return f"failures of {text}" if len(failing) > 1 else text
        steps = self._at_start(conditions.distance(atom)).value
        if len({name.copy for name in failing}) > 1:
            return f"{steps} of {text}" if steps > 1 else f"one of {text}"
        return f"{steps} units of {text}" if steps > 1 and self._is_described(atom) else text

    def _is_described(self, atom: Expr) -> bool:
        """Whether its variables count units, and not the phases of one event."""
        return self.model.labels.keys().isdisjoint(self.variables(atom))

    def _counts(self, atom: Expr) -> bool:
        weights, _ = conditions.linear_form(atom.args[1] - atom.args[0])
        return all(
            abs(weight) == 1 and (part.op == "var" or conditions.indicated(part) is not None)
            for part, weight in weights.items()
        )

    def parameter(self, name: str) -> str:
        """Readers name one after its part and its key, as in `pump.repair_rate`."""
        steps = name.split(".")
        cut = next(
            (k for k in range(len(steps) - 1, 0, -1) if ".".join(steps[:k]) in self._owners), 1
        )
        key = " ".join(steps[cut:]).replace("_", " ")
        return f"{'.'.join(steps[:cut])}: {_KEYS.get(key, key)}" if key else name

    @functools.cached_property
    def _owners(self) -> set[str]:
        return {*self.model.labels, *(name.owner for name in self.description.names.values())}


def _and(texts: Sequence[str]) -> str:
    most = 2 * _MOST_NAMES
    return " + ".join(texts[:most]) + f" + {len(texts) - most:,} more" * (len(texts) > most)


def sequence(events: Sequence[str]) -> str:
    """With each run of one event written once."""
    runs = [(event, len(list(run))) for event, run in itertools.groupby(events)]
    return " → ".join(event + f" (×{count})" * (count > 1) for event, count in runs)
