"""Small random models with awkward guards and updates, for checking the static analyses."""

import random

from jaxrare.model import expr
from jaxrare.model.builder import Builder


class Trees:
    def __init__(self, seed, variables):
        self.random, self.variables = random.Random(seed), variables

    def integer(self, depth):
        pick = self.random.choice
        if depth == 0:
            return pick([*self.variables, expr.const(self.random.randint(-2, 3))])
        a, b = self.integer(depth - 1), self.integer(self.random.randrange(depth))
        return pick(
            [
                lambda: a + b,
                lambda: a - b,
                lambda: a * b,
                lambda: 3 * a - 2 * b,
                lambda: a % (1 + expr.apply("abs", b)),
                lambda: expr.apply(pick(["min", "max"]), a, b),
                lambda: expr.apply(pick(["floor", "ceil"]), a / 3),
                lambda: expr.where(self.condition(depth - 1), a, b),
                lambda: expr.as_number(self.condition(depth - 1)) + b,
            ]
        )()

    def real(self, depth):
        a = self.integer(depth)
        if depth == 0:
            return 0.5 * a
        b = self.real(depth - 1)
        return self.random.choice(
            [a * b, a + b, a / b, b**a, b**0.5, expr.apply("exp", b), expr.apply("log", b)]
        )

    def condition(self, depth):
        if depth and self.random.random() < 0.6:
            a, b = self.condition(depth - 1), self.condition(depth - 1)
            return self.random.choice([a & b, a & b, a | b, ~(a & b)])
        left = self.integer(depth) if depth else self.random.choice(self.variables)
        return expr.apply(self.random.choice(["lt", "le", "eq", "ne"]), left, self.integer(0))


def random_model(seed, *, valid):
    """A model of three variables and a condition on them. If not `valid`, it may have faults."""
    builder = Builder()
    variables = [builder.integer(name, high=3) for name in "xyz"]
    trees = Trees(seed, variables)
    pick, chance = trees.random.choice, trees.random.random
    speed, repair = builder.parameter("speed", 2.0), builder.parameter("repair", seed % 2)
    for number in range(trees.random.randint(2, 7)):
        x, guard = pick(variables), trees.condition(pick([0, 1])) if chance() < 0.6 else expr.TRUE
        rate, new = pick([(speed, x + 1)] * 3 + [(repair, x - 1), (speed, trees.integer(1))])
        if valid or chance() < 0.85:
            guard &= (new >= 0) & (new <= 3)
        if chance() < 0.3:
            factor = trees.integer(1)
            rate *= expr.apply("max", factor, 0) if valid else factor + 1
        immediate = new is x + 1 and number == 0 and chance() < 0.4
        builder.event(f"e{number}", when=guard, rate=rate, then={x: new}, immediate=immediate)
    first, second = (pick(variables) >= pick([1, 2, 3]) for _ in range(2))
    return builder.build(down=pick([first, first | second, first & trees.condition(1)]))
