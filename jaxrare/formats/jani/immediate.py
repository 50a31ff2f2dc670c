"""A model with immediate edges: without them if that is small, or else with a check on them."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from jaxrare.errors import JaxrareError
from jaxrare.formats.exclusion import exclusive_groups
from jaxrare.formats.jani.graph import Graph, Observer, first_of
from jaxrare.formats.jani.order import OrderCheck
from jaxrare.formats.network import Branch, either
from jaxrare.formats.questions import Bound, Question
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask
from jaxrare.model.model import Event, Model, Requirement, Reward, Variable

MOST_JUMPS = 5_000  # in a model that replaces the file's

Questions: TypeAlias = Mapping[str, Question | JaxrareError]


def settle(
    model: Model, questions: Questions, choices: Sequence[int], locations: set[str]
) -> tuple[Model, Questions, OrderCheck | None]:
    """`model` without immediate events if that is small; and a check, if a choice stays open.

    Args:
        choices: For each event, a number that the outcomes of one choice share.
        locations: The variables that no question reads.

    Raises:
        UnsupportedError: The order of simultaneous immediate edges matters.
    """
    data = [variable for variable in model.variables if variable.name not in locations]
    asked = [question for question in questions.values() if isinstance(question, Question)]
    graph = Graph(model, choices, _observer(model, data, asked))
    classes = graph.classes()
    rewards = [*model.rewards.values(), *(question.reward for question in asked)]
    paid = any(reward.impulses for reward in rewards)
    if classes is not None and not paid and (lumped := _lumped(graph, data, classes, questions)):
        return *lumped, None
    guards = {n: e.guard for n, e in zip(choices, model.events, strict=True) if e.immediate}
    if (graph.complete and not graph.contested) or len(exclusive_groups([*guards.values()])) == 1:
        return model, questions, None
    note = "Simultaneous immediate edges go in random order; the run stops if the order matters."
    model = dataclasses.replace(model, assumptions=(*model.assumptions, note))
    if classes is not None:
        model, questions = _without_parameters(model, questions)
    return model, questions, OrderCheck(choices, listed=classes is not None)


def _observer(model: Model, data: Sequence[Variable], questions: Sequence[Question]) -> Observer:
    """One who sees every variable and label, and asks each of the file's questions."""
    seen = [*(expr.var(v.name) for v in data), *model.labels.values(), *model.formulas.values()]
    flags = [*model.labels.values(), *(v.read for v in data if v.is_bool)]
    watched = [expr.as_number(c) for flag in flags for c in (flag, ~flag)]
    for question in questions:
        if question.ask in (Ask.REACH, Ask.TOTAL):
            watched += first_of(question.target, question.avoid, delayed=bool(question.lower))
    return Observer(seen, watched, {})


def _lumped(
    graph: Graph, data: Sequence[Variable], classes: Mapping[int, int], questions: Questions
) -> tuple[Model, Questions] | None:
    """The chain of the classes, if it is small and no observer loses anything by it."""
    model, starts = graph.model, {classes[end] for end, _ in graph.ends[0]}
    if len(starts) > 1 or graph.changes[0] or any(graph.most_changes(s) > 1 for s in classes):
        return None
    member = {number: state for state, number in sorted(classes.items(), reverse=True)}
    name = "state"
    while name in model.rows or name in model.formulas or name in model.parameters:
        name += "_"
    state, order = expr.var(name), [*starts]
    position = {order[0]: 0}
    moves: defaultdict[tuple[int, int], list[tuple[Expr, Branch]]] = defaultdict(list)
    rows, count = [model.rows[variable.name] for variable in data], 0
    for here, number in enumerate(order):
        rates: defaultdict[int, float] = defaultdict(float)
        causes: defaultdict[int, list[int]] = defaultdict(list)
        for jump in graph.jumps[member[number]]:
            for (end, _), chance in graph.ends[jump.to].items():
                if classes[end] != number:
                    if classes[end] not in rates:
                        causes[jump.event].append(classes[end])
                    rates[classes[end]] += jump.weight * chance
        if (count := count + len(rates)) > MOST_JUMPS:
            return None
        for event, targets in causes.items():
            for slot, target in enumerate(targets):
                if position.setdefault(target, len(order)) == len(order):
                    order.append(target)
                steps = graph.states[rows, member[target]] - graph.states[rows, member[number]]
                updates = {
                    v.name: expr.var(v.name) + int(n) for v, n in zip(data, steps, strict=True) if n
                }
                updates[name] = state + (position[target] - here)
                moves[event, slot].append(
                    (state == here, Branch(expr.const(rates[target]), updates))
                )
    events = []
    for (event, _), group in moves.items():
        cause, branch = graph.chain.events[event], either(group, exclusive=True)
        guard = expr.any_of(where for where, _ in group)
        events.append(Event(cause.name, guard, branch.weight, branch.updates, place=cause.place))
    # What read a location now reads the location of the class's first member.
    tables = {
        expr.var(variable.name): expr.add(
            *(
                expr.where(state == k, int(graph.states[row, member[n]]), 0)
                for k, n in enumerate(order)
            )
        )
        for row, variable in enumerate(model.variables)
        if row not in rows
    }
    note = (
        "The immediate edges were eliminated, and equivalent states merged. "
        "No order of those edges changes the result."
    )
    model = dataclasses.replace(
        model,
        variables=(Variable(name, 0, len(order) - 1, 0), *data),
        events=tuple(events),
        requirements=(),
        assumptions=(*model.assumptions, note),
    )
    return _without_parameters(model, questions, tables)


def _without_parameters(
    model: Model, questions: Questions, also: Mapping[Expr, Expr] | None = None
) -> tuple[Model, Questions]:
    """Put in the parameters' values, since what was found holds for those values alone."""
    values = {name: expr.const(value) for name, value in model.parameters.items()}
    replacements = {expr.param(name): value for name, value in values.items()} | dict(also or {})

    def put(item: Any) -> Any:
        if isinstance(item, Expr):
            return expr.substitute([item], replacements)[0]
        if isinstance(item, dict):
            return {key: put(value) for key, value in item.items()}
        if isinstance(item, Bound):
            return item._replace(time=put(item.time))
        if isinstance(item, tuple):
            return tuple(map(put, item))
        if isinstance(item, Model | Event | Reward | Requirement | Question):
            fields = {f.name: put(getattr(item, f.name)) for f in dataclasses.fields(item)}
            return type(item)(**fields)
        return item

    model = dataclasses.replace(model, parameters={}, formulas={**model.formulas, **values})
    return (put(model), put(dict(questions))) if replacements else (model, questions)
