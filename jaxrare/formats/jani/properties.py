"""The properties in a JANI file."""

from __future__ import annotations

from typing import Any

from jaxrare.errors import InvalidInputError, JaxrareError, Place, UnsupportedError
from jaxrare.formats.jani.document import Record
from jaxrare.formats.jani.expressions import HOLE, expression
from jaxrare.formats.jani.transient import EdgeValues
from jaxrare.formats.questions import VALUE, Bound, Question, until
from jaxrare.formats.scope import Frame, Scope
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask
from jaxrare.model.model import Reward

_OPERATORS = ("filter", "Pmin", "Pmax", "Smin", "Smax", "Emin", "Emax", "∀", "∃")


class PropertyReader:
    def __init__(self, scope: Scope, on_edges: EdgeValues, *, discrete: bool) -> None:
        self.scope, self.on_edges, self.discrete = scope, on_edges, discrete
        self.unit, self.other_unit = ("step", "time") if discrete else ("time", "step")

    def read(self, document: Record) -> dict[str, Question | JaxrareError]:
        questions: dict[str, Question | JaxrareError] = {}
        for record in document.each("properties", Record):
            name = record.only("name", "expression").need("name", str)
            if name in questions:
                cause = f"the property '{name}' is declared twice"
                raise InvalidInputError(cause, record.place("name"))
            try:
                questions[name] = self.question(record, "expression", record.place("name"))
            except JaxrareError as error:
                questions[name] = error.with_traceback(None)
        return questions

    def question(self, holder: Record, key: str, place: Place) -> Question:
        """The one operator under `key`, with any arithmetic on constants round it."""
        found = _operators(holder.need(key, object))
        if len(found) != 1:
            what = "combining several properties" if found else "a property with no P, S or E"
            raise _unsupported(what, holder, key)
        (top,), op = found, found[0]["op"]
        if op == "filter":
            states = top.only("op", "fun", "values", "states").need("states", object)
            if not isinstance(states, Record) or states.get("op") != "initial":
                raise _unsupported("a filter over other than the start state", top, "states")
            if any(each["op"] == "filter" for each in _operators(top.need("values", object))):
                raise _unsupported("a filter inside a filter", top, "values")
            question = self.question(top, "values", place)
            if top.need("fun", str) not in ("values", "min", "max", "avg", "sum"):
                raise _unsupported(f"the filter '{top['fun']}'", top, "fun")
        elif op in ("Pmin", "Pmax"):
            question = Question(place=place, **self.path(top.only("op", "exp")))
        elif op in ("Smin", "Smax"):
            question = Question(place=place, **self.long_run(top.only("op", "exp", "accumulate")))
        elif op in ("Emin", "Emax"):
            question = Question(place=place, **self.expectation(top))
        else:
            raise _unsupported(f"the operator '{op}'", top, "op")
        if top is holder[key]:
            return question
        written = expression(holder, key, hole=top)
        return question.within(self.scope.evaluate(written, Frame(bound={HOLE: VALUE})), written)

    def condition(self, record: Record, key: str) -> Expr:
        return self.scope.typed(expression(record, key), "bool", f"'{key}'")

    def path(self, holder: Record) -> dict[str, Any]:
        record, negated = holder.need("exp", object), False
        while isinstance(record, Record) and record.get("op") == "¬":
            record, negated = record.only("op", "exp").need("exp", object), not negated
        if not isinstance(record, Record) or record.get("op") not in ("U", "W", "R", "F", "G"):
            raise _unsupported("a path formula that is not one U, W, R, F or G", holder, "exp")
        op, bounds = record["op"], f"{self.unit}-bounds"
        self.refuse_keys(record, f"{self.other_unit}-bounds", "reward-bounds")
        if op in ("F", "G"):
            goal = self.condition(record.only("op", "exp", bounds), "exp")
            parts = until("U", expr.TRUE, goal) if op == "F" else until("R", expr.FALSE, goal)
        else:
            record.only("op", "left", "right", bounds)
            parts = until(op, self.condition(record, "left"), self.condition(record, "right"))
        parts["complement"] ^= negated
        if bounds in record:
            ends = record.need(bounds, Record)
            ends.only("lower", "upper", "lower-exclusive", "upper-exclusive")
            for end in ("lower", "upper"):
                if f"{end}-exclusive" in ends and end not in ends and ends[f"{end}-exclusive"]:
                    cause = f"'{end}-exclusive' has no effect: there is no '{end}'"
                    raise InvalidInputError(cause, ends.place(f"{end}-exclusive"))
                if end in ends:
                    strict = ends.need(f"{end}-exclusive", bool, False)
                    parts[end] = Bound.read(self.scope, expression(ends, end), strict=strict)
        return parts

    def long_run(self, record: Record) -> dict[str, Any]:
        if "accumulate" in record:
            return {"ask": Ask.LONG_RUN, "reward": self.reward(record)}
        written = expression(record, "exp")
        value = self.scope.ranges.widen(self.scope.evaluate(written))
        if not self.on_edges.affect(written):
            return {"ask": Ask.LONG_RUN, "reward": Reward(expr.as_number(value))}
        # The default counts each step too, which is plain only if other edges add nothing.
        if value.kind == "bool" or (self.on_edges.at_rest(written) != 0) is not expr.FALSE:
            raise UnsupportedError(
                "this long-run average reads what edges set, and is not 0 on other edges",
                record.place("exp"),
                'Say what counts, with "accumulate": ["time"], ["steps"] or both.',
            )
        return {"ask": Ask.LONG_RUN, "reward": Reward(value, _nonzero(self.on_edges.of(written)))}

    def expectation(self, record: Record) -> dict[str, Any]:
        instant = f"{self.unit}-instant"
        self.refuse_keys(record, f"{self.other_unit}-instant", "reward-instants")
        record.only("op", "exp", "accumulate", "reach", instant)
        if ("reach" in record) == (instant in record):
            raise _unsupported(f"an expectation without just one of reach and {instant}", record)
        accumulates = bool(record.each("accumulate", str))
        if "reach" in record:
            if not accumulates:
                raise _unsupported("the value on reaching a goal, with no 'accumulate',", record)
            target = self.condition(record, "reach")
            return {"ask": Ask.TOTAL, "reward": self.reward(record), "target": target}
        upper = Bound.read(self.scope, expression(record, instant))
        if accumulates:
            return {"ask": Ask.CUMULATIVE, "reward": self.reward(record), "upper": upper}
        value = self.scope.typed(expression(record, "exp"), "real", "a reward")
        return {"ask": Ask.INSTANT, "reward": Reward(value), "upper": upper}

    def reward(self, record: Record) -> Reward:
        written = expression(record, "exp")
        value, ways = (
            self.scope.typed(written, "real", "a reward"),
            record.each("accumulate", str, required=True),
        )
        for way in ways:
            record.known("accumulate", way, "way to accumulate", ("steps", "time", "exit"))
        if self.discrete and "time" in ways:
            raise _unsupported("accumulating over time in a dtmc", record, "accumulate")
        impulses = self.on_edges.of(written) if "steps" in ways else {}
        if "exit" in ways and not self.discrete:
            impulses = {k: impulses.get(k, 0) + value for k in range(len(self.on_edges.passing))}
        rate = value if ("exit" if self.discrete else "time") in ways else expr.ZERO
        return Reward(rate, _nonzero(impulses))

    def refuse_keys(self, record: Record, *keys: str) -> None:
        for key in keys:
            if record.get(key, []) != []:
                raise _unsupported(f"'{key}' in this type of model", record, key)
            record.pop(key, None)


def _operators(value: Any) -> list[Record]:
    """The outermost operators of properties in an expression."""
    found, pending = [], [value]
    for part in pending:
        if isinstance(part, Record) and part.get("op") in _OPERATORS:
            found.append(part)
        elif isinstance(part, Record | list):
            pending += part.values() if isinstance(part, Record) else part
    return found


def _nonzero(pays: dict[int, Expr]) -> dict[int, Expr]:
    return {number: pay for number, pay in pays.items() if (pay != 0) is not expr.FALSE}


def _unsupported(what: str, record: Record, key: str | None = None) -> UnsupportedError:
    return UnsupportedError(f"{what} is not supported", record.place(key))
