"""Measures and properties as queries on one model."""

from __future__ import annotations

import dataclasses
import functools

from jaxrare.errors import InvalidInputError, suggest
from jaxrare.formats import units
from jaxrare.formats.questions import PropertyTable, scope_of
from jaxrare.formats.steps import count_steps
from jaxrare.formats.text import Source
from jaxrare.model import expr, undefined
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Measure, Property, Query, TimedMeasure
from jaxrare.model.model import Model


def resolve(model: Model, measure: Measure | Property | Query) -> Query:
    """The query that a measure or a property asks of `model`.

    On a discrete model, a bound on the steps becomes a counter in `Query.model`.

    Raises:
        InvalidInputError: A name is unknown, or the text is wrong.
        UnsupportedError: The property is valid, but is not one that jaxrare answers.
    """
    if isinstance(measure, Property):
        measure = _property(model, measure.text)
    elif isinstance(measure, Measure):
        measure = _query(model, measure)
    if not isinstance(measure, Query):
        raise InvalidInputError(
            f"expected a measure, not {measure!r}",
            hint="Pass one such as MTTF(), Unreliability(840) or Property('S=? [ x=0 ]').",
        )
    if measure.per:
        measure = dataclasses.replace(measure, per=resolve(model, measure.per))
    if isinstance(model.properties, PropertyTable) and model.properties.vet:
        measure = model.properties.vet(model, measure)
    return undefined.with_checks(model, count_steps(model, measure))


@functools.lru_cache(maxsize=1)  # a command asks several times, and a frequency is costly to write
def _query(model: Model, measure: Measure) -> Query:
    if isinstance(measure, TimedMeasure) and isinstance(text := measure.time, str):
        if (found := units.amount(text, model.hours_per_unit)) is None:
            raise InvalidInputError(f"'{text}' is not a time", hint="Write one such as '10 years'.")
        measure = dataclasses.replace(measure, time=found.of(units.TIME, text))
    return measure.query(model, down_condition(model, measure.down))


def _property(model: Model, text: str) -> Query:
    if not isinstance(text, str):
        raise InvalidInputError(f"a property must be text, not {type(text).__name__}")
    table = model.properties
    for name in (text, text.strip().strip('"')):
        if name in table:
            return table.query(model, name) if isinstance(table, PropertyTable) else table[name]
    if "[" not in text and "?" not in text and not any(f'"{name}"' in text for name in table):
        listed = f"Its properties are: {', '.join(list(table)[:30])}." if table else ""
        raise InvalidInputError(
            f"{model.name} has no property named '{text[:80]}'",
            hint=suggest(text, table) or listed or 'Write one out, as in P=? [ F<=10 "down" ].',
        )
    from jaxrare.formats.prism.properties import read_property

    return read_property(model, text).query(model, text.strip())


def down_condition(model: Model, down: str | Expr | None) -> Expr:
    """The condition that a measure's `down` stands for."""
    if isinstance(down, str | None) and (name := "down" if down is None else down) in model.labels:
        return model.labels[name]
    scope = scope_of(model)
    if isinstance(down, str):
        named = scope.values.get(down)
        if named is not None and named.kind == "bool":
            return named
        if down.isidentifier() and named is None and down not in ("true", "false"):
            reason = next((note for note in model.assumptions if f"'{down}'" in note), "")
            raise InvalidInputError(
                f"{model.name} has no label, formula or variable '{down}'",
                hint=reason or suggest(down, [*model.labels, *scope.values]) or _labels(model),
            )
        from jaxrare.formats.prism.syntax import parse_expression

        written = parse_expression(Source("down", down, numbered=False))
        return scope.typed(written, "bool", "down")
    if down is None:
        if "down" in scope.values and scope.values["down"].kind == "bool":
            return scope.values["down"]
        raise InvalidInputError(
            f'{model.name} does not say when the system is down: it has no label "down"',
            hint=f"Give a label or a condition with --down, or down= in Python. {_labels(model)}",
        )
    if not isinstance(down, Expr) or down.kind != "bool":
        raise InvalidInputError(f"down must be a label or a condition, not '{down}'")
    foreign = expr.variables_of(down) - set(model.rows)
    if foreign := foreign | (expr.parameters_of(down) - set(model.parameters)):
        raise InvalidInputError(f"down reads '{min(foreign)}', which {model.name} does not have")
    return down


def number(model: Model, written: str | Expr, role: str) -> Expr:
    """A user's number over the model's variables, as text or already built."""
    if isinstance(written, str):
        from jaxrare.formats.prism.syntax import parse_expression

        node = parse_expression(Source(role, written, numbered=False))
        return scope_of(model).typed(node, "real", role)
    foreign = expr.variables_of(written) - set(model.rows)
    if foreign := foreign | (expr.parameters_of(written) - set(model.parameters)):
        raise InvalidInputError(f"{role} reads '{min(foreign)}', which {model.name} does not have")
    return expr.as_number(written) if written.kind == "bool" else written


def _labels(model: Model) -> str:
    names = ", ".join(list(model.labels)[:20])
    return f"Its labels are: {names}." if names else "It has no labels."
