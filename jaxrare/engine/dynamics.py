"""A model and a query as a pytree of JAX functions."""

from __future__ import annotations

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import array_module
from jaxrare.engine.draw import once
from jaxrare.model import expr
from jaxrare.model.bytecode import Bytecode, Coefficients
from jaxrare.model.chain import Chain
from jaxrare.model.program import Program
from jaxrare.structure.setting import Setting


class Function(eqx.Module):
    """Expressions of the state. Their structure is static and their numbers are leaves."""

    code: Bytecode = eqx.field(static=True)
    coefficients: Coefficients

    @classmethod
    def of(cls, program: Program, dtype: Any = np.float64) -> Function:
        numbers = program.coefficients
        return cls(program.code, numbers._replace(reals=numbers.reals.astype(dtype)))

    def __call__(self, state: Int[Array, "variables *lanes"]) -> Array:
        """The outputs, of shape (outputs, *lanes)."""
        xp, flat = array_module(state), state.reshape(len(state), math.prod(state.shape[1:]))
        with np.errstate(all="ignore"):
            values = self.code.run(xp, flat, self.coefficients, None if xp is np else once)
        return values.reshape(len(values), *state.shape[1:])


class Dynamics(eqx.Module):
    """What a path needs to know at each step. States have their lanes on the last axes.

    Attributes:
        rates: Of each event, in the order of `Chain.events`.
        pace: One row: 1 where time passes, and 0 where an immediate event is enabled.
        reward: One row: the query's c(x).
        target: One row: whether the query's target holds.
        avoid: One row: whether the query's avoided set holds.
        invalid: One row: whether a rate or an update is out of range here. It covers only what
            static analysis could not rule out.
        start: The model's start state.
        steps: The constant that each event adds to each variable.
        changes: 0, and then what each other update adds.
        rows: Which of `changes` belongs to each variable and event; None if all are constants.
        parameters: The model's, in its order, for proposals that read them.
    """

    rates: Function
    update: Function
    pace: Function
    reward: Function
    target: Function
    avoid: Function
    invalid: Function
    start: Int[Array, " variables"]
    is_failure: Bool[Array, " events"]
    steps: Int[Array, "variables events"]
    changes: Function
    rows: Int[Array, "variables events"] | None
    parameters: Float[Array, " parameters"]
    stops_at_target: bool = eqx.field(static=True)
    avoids: bool = eqx.field(static=True)

    @classmethod
    def of(cls, setting: Setting, *, rate_dtype: Any = np.float64) -> Dynamics:
        chain, query = setting.chain, setting.query

        def row(tree: expr.Expr, kind: expr.Kind) -> Function:
            return Function.of(chain.program([tree], kind))

        steps, general = chain.increments
        rows, changes = np.zeros_like(steps), [expr.ZERO]
        for number in general:
            for name, update in chain.events[number].updates.items():
                if not steps[place := chain.model.rows[name], number]:
                    rows[place, number] = len(changes)
                    changes.append(update - expr.var(name))
        return cls(
            rates=Function.of(chain.rate_program, rate_dtype),
            update=Function.of(chain.jump),
            pace=row(~chain.model.vanishing, "real"),
            reward=row(query.reward, "real"),
            target=row(query.target, "bool"),
            avoid=row(query.avoid, "bool"),
            invalid=row(setting.invalid, "bool"),
            start=chain.start,
            is_failure=setting.is_failure,
            steps=steps,
            changes=Function.of(chain.program(changes, "int")),
            rows=rows if rows.any() else None,
            parameters=np.array([*chain.model.parameters.values()], float),
            stops_at_target=query.stops_at_target,
            avoids=query.avoid is not expr.FALSE,
        )

    def jump(self, state: Int[Array, "variables *lanes"], event: Int[Array, "*lanes"]) -> Array:
        """The state after `event`. A number that no event has changes nothing."""
        xp = array_module(state)
        both = xp.concatenate([state, event[None].astype(np.int32)])
        return self.update(both)

    def successors(self, state: Int[Array, "variables *lanes"]) -> Array:
        """The state after each event, enabled or not, of shape (variables, events, *lanes)."""
        after = state[:, None] + self.steps.reshape(*self.steps.shape, *(1,) * (state.ndim - 1))
        if self.rows is None:
            return after
        return after + array_module(state).take(self.changes(state), self.rows, 0, mode="clip")


def homing(chain: Chain) -> Function:
    """Whether each event leads to the start state, without working out every successor."""
    starts = {variable.name: variable.start for variable in chain.model.variables}
    away = {name: expr.var(name) != start for name, start in starts.items()}
    count = expr.add(*away.values())
    tests = [
        expr.all_of(new == starts[name] for name, new in event.updates.items())
        & (count == expr.add(*(away[name] for name in event.updates)))
        for event in chain.events
    ]
    return Function.of(chain.program(tests, "bool"))
