"""One property in PRISM's language, as a question.

The operators are read here word by word, so that one unsupported property spoils no other.
The expressions between them go to the model's grammar.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

from jaxrare.errors import InvalidInputError, TooLargeError, UnsupportedError, suggest
from jaxrare.formats.operators import FUNCTIONS
from jaxrare.formats.prism import syntax
from jaxrare.formats.prism.words import INFIX, Cursor, Word
from jaxrare.formats.questions import VALUE, Bound, Question, until
from jaxrare.formats.scope import Frame, Node, Scope
from jaxrare.formats.text import Source
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask
from jaxrare.model.model import Model, Reward

FORMS = (
    "The forms are P=? [ F ... ], P=? [ ... U ... ], S=? [ ... ], R=? [ ... ] and T=? [ F ... ]."
)

_OPERATOR = re.compile(r"(P|S|R|T|LRA)(?:min|max){0,2}")
_RELATIONS = ("<", "<=", ">", ">=")
_PATH_OPERATORS = ("F", "G", "X", "U", "W", "R")
_NESTED = "a nested path operator (LTL)"
_VALUE_FILTERS = ("state", "first", "min", "max", "avg", "sum", "range", "print", "printall")
_DEEPEST = 50


class PropertyParser(Cursor):
    """Reads the words of one property.

    Args:
        others: For the title of each other property, in quotes, a way to get it.
    """

    def __init__(
        self,
        model: Model,
        scope: Scope,
        source: Source,
        words: Sequence[Word],
        others: Mapping[str, Callable[[], Question]],
    ) -> None:
        super().__init__(source, words)
        self.model, self.scope, self.others, self.depth = model, scope, others, 0
        for word in words:
            if word.text in ('"init"', '"deadlock"') and word.text[1:-1] not in scope.labels:
                scope.labels[word.text[1:-1]] = _built_in_label(model, word.text[1:-1])

    def question(self) -> Question:
        question = self.arithmetic()
        if self.peek():
            self.fail("the end of the property")
        return question

    def refuse(self, what: str, hint: str = FORMS) -> NoReturn:
        raise UnsupportedError(f"{what} is not supported", self.place, hint)

    def deeper(self) -> None:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise TooLargeError(f"this nests deeper than {_DEEPEST} levels", self.place)

    def arithmetic(self) -> Question:
        """One operator, with any arithmetic on constants round it."""
        first, depth, question, span = self.next, 0, None, (0, 0)
        while (word := self.peek()) and (depth or word not in (",", ")")):
            if not self.at_property():
                depth += (word == "(") - (word == ")")
                self.next += 1
                continue
            if question:
                self.refuse("combining several properties", "Ask for each by itself.")
            start, question = self.words[self.next].at, self.operator()
            span = start, self.words[self.next - 1].end
        if self.next == first:
            self.fail("a property")
        begin, end = self.words[first].at, self.words[self.next - 1].end
        if question is None:
            self.next = first
            syntax.parse_expression(self.source, begin, end)
            self.refuse("a property with no P, S, R or T operator")
        if span == (begin, end):
            return question
        # A name of the same length stands for the operator, so that places stay true.
        text, name = self.source.text, "_" * (span[1] - span[0] - 2)
        masked = f"{text[begin : span[0]]} {name} {text[span[1] : end]}"
        written = syntax.parse_expression(self.source, begin, end, masked)
        return question.within(self.scope.evaluate(written, Frame(bound={name: VALUE})), written)

    def at_property(self) -> bool:
        """Whether an operator starts here, and not an expression that reads a name like it."""
        word, after = self.peek(), self.peek(1)
        if word in self.others:
            return word[1:-1] not in self.scope.labels
        if word in ("filter", "multi", "quantile"):
            return after == "("
        if word in ("E", "A"):
            return after == "["
        if not _OPERATOR.fullmatch(word):
            return word == after == "<"
        if after == "{" or (after, self.peek(2)) == ("=", "?"):
            return True
        if self.is_known(word):
            return False
        return after in ("=", "[", "min", "max", *_RELATIONS) and (
            word != "R" or not self.follows_operand()  # there it is the release operator
        )

    def follows_operand(self) -> bool:
        before = self.text(self.next - 1) if self.next else "("
        return before not in (*INFIX, "(", "[", "{", ",", "!", *_PATH_OPERATORS)

    def operator(self) -> Question:
        place, word = self.place, self.peek()
        if word in self.others:
            return self.others[self.take(word)]()
        if word == "filter":
            return self.filter()
        if not (operator := _OPERATOR.fullmatch(word)):
            names = {"multi": "a multi-objective property", "<": "a strategy operator"}
            self.refuse(names.get(word, f"the operator '{word}'"))
        self.next += 1
        reward = self.reward() if operator[1] == "R" else Reward(expr.ONE)
        self.take("min", "max", "minmin", "minmax", "maxmin", "maxmax")
        if self.peek() in _RELATIONS:
            self.refuse("a comparison with a threshold", "Ask for the value, with =?.")
        for word in "=?[":
            self.expect(word)
        if operator[1] == "P":
            parts = self.path()
        elif operator[1] in ("S", "LRA"):
            parts = {"ask": Ask.LONG_RUN, "reward": Reward(expr.as_number(self.condition()))}
        else:
            parts = self.accumulation(reward, operator[1])
        if self.peek() in (*_PATH_OPERATORS, *INFIX):
            self.refuse(_NESTED)
        question = Question(place=place, **parts)
        if self.take("{"):
            question = question.starting(self.model, self.scope, self.expression())
            self.expect("}")
            while self.take("{"):
                self.take("min", "max")
                self.expect("}")
        self.expect("]")
        return question

    def filter(self) -> Question:
        self.deeper()
        self.next += 2
        if self.peek() not in _VALUE_FILTERS:
            self.refuse(f"the filter '{self.peek()}'")
        self.next += 1
        self.expect(",")
        question = self.arithmetic()
        if not self.take(","):
            self.refuse("a filter over all states", 'Name one state, or "init" for the start.')
        states = self.expression()
        self.expect(")")
        return question.starting(self.model, self.scope, states)

    def reward(self) -> Reward:
        rewards, place, name = self.model.rewards, self.place, "1"
        if self.take("{"):
            place, name = self.place, self.peek()
            if name.startswith('"'):
                self.next += 1
            else:
                name = str(self.scope.fix(self.expression(), "int", "a reward's position"))
            self.expect("}")
            if self.peek() == "/":
                self.refuse("a ratio of rewards")
        by_position = {str(position): key for position, key in enumerate(rewards, 1)}
        key = name[1:-1] if name.startswith('"') else by_position.get(name)
        if key is None or key not in rewards:
            hint = suggest(name, rewards) or f"It has: {', '.join(list(rewards)[:20]) or 'none'}."
            raise InvalidInputError(f"the model has no reward structure {name}", place, hint)
        return rewards[key]

    def is_operator(self, *letters: str) -> bool:
        """Whether one of `letters` is next, and is not the model's own name for something."""
        if self.peek() not in letters:
            return False
        if not self.is_known(self.peek()):
            return True
        start = self.next
        try:
            self.skip_expression()
            return self.peek() not in ("U", "W", "R")
        except (InvalidInputError, UnsupportedError):
            return True
        finally:
            self.next = start

    def brackets_a_path(self, at: int) -> bool:
        """Whether the bracket at `at` holds a path formula, and nothing follows it."""
        end = self.past(at)
        if self.text(at) != "(" or self.text(end) not in ("]", ")", "{"):
            return False
        inside = (word.text for word in self.words[at:end])
        return any(word in _PATH_OPERATORS and not self.is_known(word) for word in inside)

    def path(self) -> dict[str, Any]:
        negated = self.peek() == "!"
        if self.brackets_a_path(self.next + negated):
            self.deeper()
            self.next += 1 + negated
            parts = self.path()
            if self.peek() != ")":
                self.refuse(_NESTED)
            self.next += 1
            return parts | {"complement": parts["complement"] != negated}
        if self.is_operator("X"):
            if not self.model.discrete:
                self.refuse("the next-step operator X, in continuous time,")
            step = Bound(expr.ONE, False, self.place)
            self.next += 1
            return until("U", expr.TRUE, self.condition()) | {"lower": step, "upper": step}
        if self.is_operator("F", "G"):
            op, holds = ("U", expr.TRUE) if self.take("F", "G") == "F" else ("R", expr.FALSE)
        else:
            holds, place = self.condition(), self.place
            if self.peek() in ("]", "{"):
                hint = "Write F or G before it. For the start state alone, write F<=0."
                raise UnsupportedError("a P with no path operator is not supported", place, hint)
            if not (op := self.take("U", "W", "R")):
                self.fail("'U' here, or 'F' or 'G' before the condition")
        bounds = self.bounds()
        return until(op, holds, self.condition()) | bounds

    def accumulation(self, reward: Reward, operator: str) -> dict[str, Any]:
        if self.take("F"):
            if self.peek() in (*_RELATIONS, "[", "="):
                self.refuse("a time bound on a reward until a goal", "To a horizon, write C<=t.")
            return {"ask": Ask.TOTAL, "reward": reward, "target": self.condition()}
        if operator == "T":
            self.fail("'F'")
        if self.take("S", "LRA"):
            return {"ask": Ask.LONG_RUN, "reward": reward}
        if self.take("I"):
            self.expect("=")
            return {"ask": Ask.INSTANT, "reward": Reward(reward.rate), "upper": self.bound()}
        if self.peek() in ("", "]"):
            self.fail("'F', 'C<=', 'I=' or 'S'")
        if not self.take("C"):
            self.refuse("a reward over a path formula (co-safe LTL)", "Write F, C<=, I= or S.")
        if self.peek() in ("]", "{"):
            self.refuse("a total reward with no horizon", "Write C<=t, or F and a goal.")
        self.expect("<=")
        return {"ask": Ask.CUMULATIVE, "reward": reward, "upper": self.bound()}

    def bounds(self) -> dict[str, Bound]:
        sign = self.take(*_RELATIONS, "=", "[")
        if self.peek() in ("{", "^") and not sign:
            self.refuse("a bound on a reward")
        if not sign:
            return {}
        first = self.bound(strict=sign in ("<", ">"))
        if sign == "[":
            self.expect(",")
            second = self.bound()
            self.expect("]")
            return {"lower": first, "upper": second}
        return dict.fromkeys(
            {"<": ["upper"], ">": ["lower"]}.get(sign[0], ["lower", "upper"]), first
        )

    def bound(self, *, strict: bool = False) -> Bound:
        return Bound.read(self.scope, self.expression(), strict=strict)

    def condition(self) -> Expr:
        return self.scope.typed(self.expression(), "bool", "this")

    def expression(self) -> Node:
        first = self.next
        self.skip_expression()
        end = self.words[self.next - 1].end
        return syntax.parse_expression(self.source, self.words[first].at, end)

    def is_known(self, name: str) -> bool:
        return name in self.scope.values or name in self.scope.definitions

    def skip_expression(self) -> None:
        """Pass over the longest run of words that alternate as operands and operators do."""
        depth, complete = 0, False
        while word := self.peek():
            if complete and not depth and word not in INFIX:
                break
            if self.at_property():
                self.refuse("a property inside a property")
            if word in _PATH_OPERATORS and not self.is_known(word):
                self.refuse(_NESTED)
            if depth or word == "(":
                depth += (word == "(") - (word == ")")
                complete = True
            elif word in ("]", "[", ",", ")", "{", "}"):
                self.fail("an expression")
            else:
                called = word in (*FUNCTIONS, "func") and self.peek(1) == "("
                complete = word not in INFIX and word != "!" and not called
            self.next += 1
        if not complete:
            self.fail("an expression")


def _built_in_label(model: Model, name: str) -> Expr:
    if name == "init":
        return expr.all_of(expr.var(v.name) == v.start for v in model.variables)
    return ~expr.any_of(event.guard & (event.rate != 0) for event in model.events)
