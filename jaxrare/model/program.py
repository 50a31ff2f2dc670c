"""Many expressions as a few array operations.

Nodes of one shape (the same operation on operands of the same shapes) become the rows of one
array, so the operation count follows the number of shapes and not of components. Whatever does
not depend on the state is a coefficient, computed on the host: new rates compile nothing.
The trees are first rewritten by `arithmetic`, so that NumPy and XLA decide alike.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.bytecode import (
    COEFFICIENTS,
    FIRST_STEP,
    STATE,
    Bytecode,
    Coefficients,
    Rows,
    Step,
)
from jaxrare.model.expr import Expr, Kind, apply, walk
from jaxrare.model.operations import ASSOCIATIVE
from jaxrare.model.pooled import Pooled, is_irregular

_UNROLLED = 4  # more operands of one shape than this are reduced along an axis


class Shapes:
    """Numbers the shapes of expressions, operands before the nodes that use them."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        self.of: dict[Expr, int] = {}
        self.operands: dict[Expr, list[Expr]] = {}
        numbers: dict[tuple[Any, ...], int] = {}
        for node in walk(roots):
            if not node.stateful or node.op == "var":
                self.of[node] = STATE if node.stateful else COEFFICIENTS[node.kind]
                continue
            operands = list(node.args)
            if node.op in ASSOCIATIVE:
                fixed = [arg for arg in operands if not arg.stateful]
                operands = sorted((a for a in operands if a.stateful), key=self.of.__getitem__)
                if fixed:
                    operands.append(apply(node.op, *fixed) if fixed[1:] else fixed[0])
                    self.of[operands[-1]] = COEFFICIENTS[operands[-1].kind]
            key = (node.op, node.kind, node.value, *(self.of[arg] for arg in operands))
            self.of[node] = numbers.setdefault(key, FIRST_STEP + len(numbers))
            self.operands[node] = operands


class Program:
    """Evaluates `outputs` on many states at once.

    Args:
        outputs: All conditions, or all numbers.
        rows: The row of each variable in a state array.
        parameters: The value of each parameter, or an `Arithmetic` that also knows the ranges
            of the variables.
        kind: The kind to convert the outputs to.

    Attributes:
        code: The structure.
        coefficients: The numbers.
        constants: The expressions behind `coefficients`, in the same order.
    """

    def __init__(
        self,
        outputs: Sequence[Expr],
        rows: Mapping[str, int],
        parameters: Mapping[str, float] | Arithmetic,
        kind: Kind,
    ) -> None:
        arithmetic = parameters if isinstance(parameters, Arithmetic) else Arithmetic(parameters)
        outputs = arithmetic.outputs(outputs, kind)
        shapes = Shapes(outputs)
        members: defaultdict[int, list[Expr]] = defaultdict(list)
        position: dict[Expr, int] = {}
        for node in shapes.operands:
            position[node] = len(members[shapes.of[node]])
            members[shapes.of[node]].append(node)
        self.constants: tuple[list[Expr], list[Expr], list[Expr]] = ([], [], [])

        def locate(nodes: Sequence[Expr], width: int = 1) -> Rows:
            source = shapes.of[nodes[0]]
            if source == STATE:
                return Rows(source, tuple(rows[node.value] for node in nodes), width)
            if source >= FIRST_STEP:
                return Rows(source, tuple(position[node] for node in nodes), width)
            held = self.constants[source - 1]
            held.extend(nodes)
            return Rows(source, tuple(range(len(held) - len(nodes), len(held))), width)

        steps = []
        for _, nodes in sorted(members.items()):
            first = nodes[0]
            columns = list(zip(*(shapes.operands[node] for node in nodes), strict=True))
            runs: defaultdict[int, list[tuple[Expr, ...]]] = defaultdict(list)
            for number, column in enumerate(columns):
                runs[shapes.of[column[0]] if first.op in ASSOCIATIVE else number].append(column)
            operands: list[Rows] = []
            for run in runs.values():
                if len(run) > _UNROLLED:
                    operands.append(locate([node for column in run for node in column], len(run)))
                else:
                    operands.extend(locate(column) for column in run)
            steps.append(Step(first.op, first.kind, tuple(operands), first.value))

        wanted: defaultdict[int, list[int]] = defaultdict(list)
        for number, node in enumerate(outputs):
            wanted[shapes.of[node]].append(number)
        order = np.argsort([number for numbers in wanted.values() for number in numbers])
        parts = tuple(locate([outputs[n] for n in numbers]) for numbers in wanted.values())
        self.code = Bytecode(tuple(steps), parts, tuple(order.tolist()), kind)
        self.coefficients = Coefficients(
            *(
                np.array([arithmetic.constant(node) for node in nodes], dtype).reshape(-1, 1)
                for nodes, dtype in zip(self.constants, (np.int32, float, bool), strict=True)
            )
        )

    @functools.cached_property
    def _pooled(self) -> Pooled | None:
        return Pooled(self.code, self.coefficients) if is_irregular(self.code) else None

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """Evaluate with NumPy on states of shape (variables, count), giving (outputs, count)."""
        # Both branches of a conditional are computed, and the unused one may divide by zero.
        with np.errstate(all="ignore"):
            states, pooled = states.astype(np.int32, copy=False), self._pooled
            return pooled(states) if pooled else self.code.run(np, states, self.coefficients)
