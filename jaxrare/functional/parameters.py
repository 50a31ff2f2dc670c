"""The numbers of a compiled model as JAX functions of its parameters."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.engine.arrays import Array
from jaxrare.engine.dynamics import Function
from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic, run_call
from jaxrare.model.expr import Expr
from jaxrare.model.operations import OPERATIONS
from jaxrare.structure.setting import Setting

_AGREES = 1e-6  # between a number in double precision and the same in 100 digits
_MAY_BE_INFINITE = ("multiply", "divide", "power", "exp", "expm1", "log", "log1p")


class _Guarded:
    """`jax.numpy`, where what is not finite has no slope.

    Both branches of a conditional are computed. The unused one, such as mu / x at x = 0, would
    otherwise leave 0 × ∞ in every gradient.
    """

    def __getattr__(self, name: str) -> Any:
        found = getattr(jnp, name)
        return functools.partial(self._guarded, found) if name in _MAY_BE_INFINITE else found

    @staticmethod
    def _guarded(operation: Callable[..., Array], *operands: Array) -> Array:
        finite = jnp.isfinite(plain := jax.lax.stop_gradient(operation(*operands)))
        return jnp.where(finite, operation(*(jnp.where(finite, a, 1) for a in operands)), plain)


class Differentiable(Function):
    """The same function of states of shape (variables, lanes), for gradients in its numbers."""

    def __call__(self, state: Array) -> Array:
        return self.code.run(_Guarded(), state, self.coefficients)


class Formulas:
    """The expressions behind the real numbers of some programs.

    Attributes:
        refused: Why each parameter that cannot be traced cannot.
    """

    def __init__(self, setting: Setting, outputs: Mapping[str, Sequence[Expr]]) -> None:
        chain, query, model = setting.chain, setting.query, setting.model
        self._exact = Arithmetic(model.parameters)
        self._trees = {k: chain.program(trees, "real").constants[1] for k, trees in outputs.items()}
        clocks = [event.clock for event in chain.events if event.clock]
        arguments = [tree for clock in clocks for tree in clock.arguments.values()]
        numbers = [*(tree for trees in outputs.values() for tree in trees), *arguments]
        updates = [update for event in chain.events for update in event.updates.values()]
        updates += [clock.keep for clock in clocks]
        nodes = expr.walk([*numbers, *updates, query.target, query.avoid, model.vanishing])
        deciding = expr.parameters_of(*(node for node in nodes if node.kind != "real"))
        unread = model.parameters.keys() - expr.parameters_of(*numbers)
        self.refused = dict.fromkeys(unread, "no rate or reward of this measure reads it")
        trees = [*(tree for trees in self._trees.values() for tree in trees), *arguments]
        with np.errstate(all="ignore"):
            doubles = self.evaluate(np, trees, model.parameters)
        for tree in trees:
            if not math.isclose(doubles[tree], self._exact.constant(tree), rel_tol=_AGREES):
                why = f"'{tree}' loses its digits in double precision"
                self.refused |= dict.fromkeys(expr.parameters_of(tree), why)
        why = "a guard, an update, `down` or another condition reads it"
        self.refused |= dict.fromkeys(deciding, why)
        if clocks:
            self._refuse_for_clocks(setting)

    def _refuse_for_clocks(self, setting: Setting) -> None:
        def refuse(why: str, *trees: Expr) -> None:
            self.refused |= dict.fromkeys(expr.parameters_of(*trees), why)

        refuse("a reward reads it, on a model with clocks", setting.query.reward)
        for event in setting.chain.events:
            if (clock := event.clock) is None:
                continue
            refuse(f"it sets the speed of the clock of '{event.name}'", event.rate)
            for name, tree in clock.arguments.items():
                if clock.law in ("fixed", "uniform"):
                    refuse(f"it sets a bound of the {clock.law} delay of '{event.name}'", tree)
                elif clock.law == "hyperexponential" or (clock.law, name) == ("gamma", "shape"):
                    refuse(f"the {clock.law} law of '{event.name}' is tabulated for it", tree)
                elif name == "shape" and self._exact.constant(tree) == 1:
                    refuse(f"at a shape of 1, '{event.name}' is taken to have no age", tree)

    def evaluate(self, xp: Any, trees: Sequence[Expr], values: Mapping[str, Any]) -> dict:
        """Every node, from `values` where it reads one, and otherwise in full precision."""
        found: dict[Expr, Any] = {}
        moving = set[Expr]()
        for node in expr.walk(trees):
            args = [found[arg] for arg in node.args]
            if node.op == "param" and node.value in values:
                found[node] = values[node.value]
            elif moving.isdisjoint(node.args):
                found[node] = self._exact.constant(node)
                continue
            elif node.op == "call":
                found[node] = run_call(xp, node.value, args)
            else:
                found[node] = OPERATIONS[node.op].of(xp, args)
            moving.add(node)
        return found

    def moved(
        self, name: str, function: Function, changed: Collection[str], values: Mapping[str, Array]
    ) -> Function:
        """One of the programs, with the numbers that read a changed parameter worked out again."""
        trees = self._trees[name]
        rows = [
            k for k, tree in enumerate(trees) if not expr.parameters_of(tree).isdisjoint(changed)
        ]
        if not rows:
            return function
        found = self.evaluate(_Guarded(), [trees[k] for k in rows], values)
        reals = jnp.asarray(function.coefficients.reals)
        reals = reals.at[np.array(rows), 0].set(jnp.stack([found[trees[k]] for k in rows]))
        numbers = function.coefficients._replace(reals=reals)
        return dataclasses.replace(function, coefficients=numbers)
