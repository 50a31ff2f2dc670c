"""Random chains, and slow answers for them that share nothing with the solver."""

import decimal
from fractions import Fraction

import numpy as np

from jaxrare.model import expr
from jaxrare.model.builder import Builder
from jaxrare.solver import solve


def solve_whole(model, query, **limits):
    return solve(model, query, by_modules=False, **limits)


def random_rates(seed, size, *, density=0.4, decades=(-18, 3)):
    random = np.random.default_rng(seed)
    rates = 10 ** random.uniform(*decades, (size, size)) * (random.random((size, size)) < density)
    np.fill_diagonal(rates, 0)
    return rates


def model_of(rates, vanishing=()):
    """A model whose one variable is the row of a matrix of rates, and that variable."""
    builder = Builder()
    state = builder.integer("state", high=len(rates) - 1)
    for i, j in np.argwhere(rates).tolist():
        builder.event(
            f"{i}>{j}", when=state == i, rate=rates[i, j], then={state: j}, immediate=i in vanishing
        )
    return builder.build(), state


def table(state, values):
    return expr.add(*(expr.where(state == i, value, 0.0) for i, value in enumerate(values)))


def rational_solve(rates, leak, gain):
    """(leak + rates out) v = gain + rates v, by Gauss-Jordan elimination on fractions."""
    size = len(leak)
    rows = [[-Fraction(r) for r in rates[i]] + [Fraction(gain[i])] for i in range(size)]
    for i in range(size):
        rows[i][i] += Fraction(leak[i]) + sum(map(Fraction, rates[i]))
    for i in range(size):
        rows[i] = [entry / rows[i][i] for entry in rows[i]]
        for j in range(size):
            if j != i and rows[j][i]:
                rows[j] = [a - rows[j][i] * b for a, b in zip(rows[j], rows[i], strict=True)]
    return [row[-1] for row in rows]


def exponential(rates, reward, time):
    """With 200 digits: the transition matrix at `time`, and the reward earned until then."""
    size = len(rates)
    with decimal.localcontext(prec=200):
        exact = np.vectorize(decimal.Decimal, otypes=[object])
        generator = exact(np.pad(np.column_stack([rates, reward]), ((0, 1), (0, 0))))
        for i in range(size):
            generator[i, i] = -generator[i, :size].sum()
        step = generator * (decimal.Decimal(time) / 2**120)
        total = term = exact(np.eye(size + 1))
        for order in range(1, 5):
            term = term @ step / order
            total = total + term
        for _ in range(120):
            total = total @ total
        return total[:size, :size].astype(float), total[:size, size].astype(float)


def assert_solves(solution, exact, width=1e-9):
    """The bounds hold the exact value, and are narrow."""
    slack = 1 + 1e-14  # of the exact value's own rounding
    assert solution.low <= float(exact) * slack, (solution, float(exact))
    assert float(exact) <= solution.high * slack, (solution, float(exact))
    assert solution.low <= solution.value <= solution.high
    assert solution.high <= solution.low * (1 + width) + 1e-250, solution
