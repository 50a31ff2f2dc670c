"""Holds each query to this: no order of simultaneous immediate edges changes its answer."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Sequence

from jaxrare.formats.jani.graph import WAY_OUT, Graph, Observer, first_of
from jaxrare.model import expr
from jaxrare.model.chain import increment
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Query
from jaxrare.model.model import Model, Requirement

_ASKED = "<the question>"  # stands for a variable that every edge sets which the question notices
_COMPLAINT = "the model is nondeterministic: two immediate edges"


@dataclasses.dataclass(eq=False)
class OrderCheck:
    """The check for one model.

    Attributes:
        choices: For each event, a number that the outcomes of one choice share.
        listed: Its states can be listed, and so every order compared.
    """

    choices: Sequence[int]
    listed: bool
    _passed: set[tuple[object, ...]] = dataclasses.field(default_factory=set)

    def __call__(self, model: Model, query: Query) -> Query:
        """`query`, if no order changes it; or with a requirement that stops a run if one may.

        Raises:
            UnsupportedError: Two orders give different answers.
        """
        model = query.model or model
        start = (variable.start for variable in model.variables)
        key = (query.ask, query.target, query.avoid, query.reward, bool(query.earliest), *start)
        if key in self._passed or any(
            r.complaint.startswith(_COMPLAINT) for r in model.requirements
        ):
            return query
        if (
            self.listed
            and Graph(model, self.choices, _observer(model, query)).classes() is not None
        ):
            self._passed.add(key)
            return query
        checked = (*model.requirements, *self._requirements(model, query))
        return dataclasses.replace(query, model=dataclasses.replace(model, requirements=checked))

    def _requirements(self, model: Model, query: Query) -> list[Requirement]:
        """Edges that are enabled together commute: neither sets what the other reads or sets.

        Adding constants to a count that neither reads commutes too.
        """
        noticed = expr.variables_of(query.target, query.avoid)
        enabled: defaultdict[int, list[Expr]] = defaultdict(list)
        uses: defaultdict[str, defaultdict[str, dict[int, None]]] = defaultdict(
            lambda: defaultdict(dict)
        )
        for number, (choice, event) in enumerate(zip(self.choices, model.events, strict=True)):
            if not event.immediate:
                continue
            enabled[choice].append(event.guard & (event.rate != 0))
            pay = query.impulses.get(number, expr.ZERO)
            counts = {name for name, new in event.updates.items() if increment(name, new)}
            others = {name: new for name, new in event.updates.items() if name not in counts}
            sets = set(others)
            if not noticed.isdisjoint(event.updates) or (noticed and pay is not expr.ZERO):
                sets.add(_ASKED)
            reads = expr.variables_of(event.guard, event.rate, pay, *others.values())
            for use, names in (("reads", reads), ("adds", counts), ("sets", sets)):
                for name in names:
                    uses[name][use][choice] = None
        found = []
        for name, by in sorted(uses.items()):
            reads_it, adds, sets_it = (
                expr.any_of(guard for choice in by[use] for guard in enabled[choice])
                for use in ("reads", "adds", "sets")
            )
            users = by["reads"] | by["adds"] | by["sets"]
            several = expr.at_least(2, (expr.any_of(enabled[choice]) for choice in users))
            clash = several & (sets_it | (adds & reads_it))
            if len(users) > 1 and clash is not expr.FALSE:
                shared = "what is asked" if name == _ASKED else f"'{name}'"
                complaint = (
                    f"{_COMPLAINT} that share {shared} are enabled together, and not every order "
                    f"could be compared. {WAY_OUT} This is"
                )
                place = model.events[next(iter(users))].place
                found.append(Requirement(~clash, complaint, place))
        return found


def _observer(model: Model, query: Query) -> Observer:
    avoid = query.avoid
    if query.ask is Ask.GAMMA:
        avoid = expr.all_of(expr.var(v.name) == v.start for v in model.variables)
    seen = [query.target, avoid, query.reward]
    delayed = bool(query.earliest) or query.ask is Ask.GAMMA
    return Observer(seen, first_of(query.target, avoid, delayed=delayed), query.impulses)
