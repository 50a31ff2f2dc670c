"""Random independent modules, and random conditions over them."""

from jaxrare.model import expr
from jaxrare.model.builder import Builder


def units(rates, repair=None):
    """A model of independent parts, and whether each has failed."""
    builder = Builder()
    failed = [builder.boolean(f"x{k}") for k in range(len(rates))]
    for x, rate in zip(failed, rates, strict=True):
        builder.event("fails", when=~x, rate=rate, then={x: True})
        if repair:
            builder.event("is repaired", when=x, rate=repair, then={x: False})
    return builder.build(), failed


def random_modules(random, count, repair=True):
    """Modules of one variable each: counts, draws at the start, and any small graph."""
    builder, variables = Builder(), []
    for number in range(count):
        x, form = builder.integer(f"x{number}", high=3), random.integers(4)
        variables.append(x)
        rate, passing = float(random.choice([1e-6, 0.02, 0.3])), int(random.integers(6))
        if form == 0:
            high = int(random.integers(1, 4))
            builder.event("up", when=x < high, rate=(high - x) * rate, then={x: x + 1})
            if repair:
                builder.event("back", when=x > 0, rate=1.0, then={x: x - 1})
        elif form == 1:
            for value, weight in ((1, 1 - rate), (3, rate)):
                builder.event("draw", when=x == 0, rate=weight, then={x: value}, immediate=True)
        else:
            for i in range(4):
                for j in range(0 if repair else i, 4):
                    if i != j and (j == i + 1 or random.random() < 0.4):
                        weight = 10 ** random.uniform(-4, 1)
                        when, immediate = x == i, i == passing
                        builder.event(
                            "jump", when=when, rate=weight, then={x: j}, immediate=immediate
                        )
    return builder.build(), variables


def random_condition(random, variables, negation=True, gates=6):
    """A graph of gates that share their inputs."""
    pool = [x >= int(random.integers(2, 4)) for x in variables]
    pool += [variables[random.integers(len(variables))] >= 1]
    for _ in range(gates):
        recent = [pool[-1], *(pool[k] for k in random.choice(len(pool) - 1, 2))]
        a, b = (variables[k] for k in random.choice(len(variables), 2, replace=False))
        forms = [
            recent[0] & recent[1],
            recent[0] | recent[1],
            (recent[1] & recent[2]) | recent[0],
            expr.at_least(2, recent),
            0.1 * a + 0.2 * b + 0.3 * expr.as_number(recent[0]) >= 0.6,
            expr.apply("min", a, b + 1) * expr.where(recent[0], 2, 1) > 2,
        ]
        if negation:
            forms += [~recent[0] & recent[1], expr.where(recent[1], recent[0], recent[2])]
            forms += [
                expr.add(*recent) == 1,
                (a - b + recent[0]) % 3 == 1,
                a / 10 < b * 0.1 - recent[0],
            ]
        pool.append(forms[random.integers(len(forms))])
    return pool[-1]
