"""Many expressions as a few array operations.

Nodes of one shape (the same operation on operands of the same shapes) become the rows of one
array, so the operation count follows the number of shapes and not of components. Whatever does
not depend on the state is a coefficient, computed on the host: new rates compile nothing.
The trees are first rewritten by `arithmetic`, so that NumPy and XLA decide alike.
"""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrare.model.arithmetic import Arithmetic, evaluate_constants, run_call
from jaxrare.model.expr import Expr, Kind, apply, walk
from jaxrare.model.operations import ASSOCIATIVE, OPERATIONS
from jaxrare.model.rounding import WIDE

__all__ = ["Bytecode", "Coefficients", "Program", "Shapes", "evaluate_constants"]

# Sources of rows. Steps are numbered after these.
STATE, _INTEGERS, _REALS, _TRUTHS = range(4)
_COEFFICIENTS: dict[Kind, int] = {"int": _INTEGERS, "real": _REALS, "bool": _TRUTHS}
FIRST_STEP = 4
_INLINED = 12
_UNROLLED = 4  # more operands of one shape than this are reduced along an axis


class _Rows(NamedTuple):
    source: int
    rows: tuple[int, ...]
    width: int = 1  # how many blocks of rows to reduce into one


class _Step(NamedTuple):
    op: str
    kind: Kind
    operands: tuple[_Rows, ...]
    function: Any


class Coefficients(NamedTuple):
    """The values of a program's state-free parts, each of shape (count, 1)."""

    integers: Any
    reals: Any
    truths: Any


@dataclasses.dataclass(frozen=True)
class Bytecode:
    """A program without its numbers: hashable, and equal for models of one structure."""

    steps: tuple[_Step, ...]
    outputs: tuple[_Rows, ...]
    order: tuple[int, ...]
    kind: Kind

    @functools.cached_property
    def _kept(self) -> frozenset[int]:
        """The steps that a compiler should not inline: the shared ones, and every few in depth."""
        uses = Counter(rows.source for step in self.steps for rows in step.operands)
        kept, sizes = set(), [0] * FIRST_STEP
        for number, step in enumerate(self.steps, FIRST_STEP):
            size = 1 + sum(sizes[rows.source] for rows in step.operands)
            if size > _INLINED or (uses[number] > 1 and size > 2):
                kept.add(number)
            sizes.append(0 if number in kept else size)
        return frozenset(kept)

    @functools.cached_property
    def _indices(self) -> list[Any]:
        """For each operand in turn, each output, and their order."""
        operands = [rows for step in self.steps for rows in step.operands]
        return [*(_index(rows.rows) for rows in (*operands, *self.outputs)), _index(self.order)]

    def run(
        self,
        xp: Any,
        state: Any,
        coefficients: Coefficients,
        keep: Callable[[Any], Any] | None = None,
    ) -> Any:
        """Evaluate on states of shape (variables, lanes), giving (outputs, lanes).

        Args:
            keep: Marks an array as one to compute once. Left to itself, XLA expands a graph
                with much sharing, such as a fault tree's, into a tree of exponential size.
        """
        real = coefficients.reals.dtype
        dtypes = {"bool": np.bool_, "int": np.int32, WIDE: np.float64, "real": real}
        arrays = [state, *coefficients]
        kinds = [None] * FIRST_STEP + [step.kind for step in self.steps]
        indices = iter(self._indices)
        for step in self.steps:
            dtype = dtypes[step.kind]
            operands = [
                _folded(xp, _take(xp, arrays[rows.source], next(indices)), rows, step.op, dtype)
                for rows in step.operands
            ]
            if step.op == "call":
                whole = (kinds[rows.source] == WIDE for rows in step.operands)
                pairs = zip(operands, whole, strict=True)
                operands = [a.astype(np.int64) if is_whole else a for a, is_whole in pairs]
                value = run_call(xp, step.function, operands)
            else:
                value = OPERATIONS[step.op].of(xp, promote(step, operands, real))
            value = value.astype(dtype, copy=False)
            arrays.append(keep(value) if keep and len(arrays) in self._kept else value)
        dtype, lanes = dtypes[self.kind], state.shape[1]
        parts = []
        for rows in self.outputs:
            part = _take(xp, arrays[rows.source], next(indices)).astype(dtype)
            parts.append(
                part if part.shape[1] == lanes else xp.broadcast_to(part, (len(part), lanes))
            )
        return _take(xp, xp.concatenate(parts or [xp.zeros((0, lanes), dtype)]), next(indices))


def promote(step: _Step, operands: list[Any], real: Any) -> list[Any]:
    if step.kind == WIDE or any(a.dtype == np.float64 for a in operands):
        real = np.float64
    elif step.kind != "real" and all(a.dtype != real for a in operands):
        return operands
    return [a if a.dtype == np.bool_ else a.astype(real, copy=False) for a in operands]


def _index(rows: tuple[int, ...]) -> Any:
    """A slice, if the rows are evenly spaced; a row and its count, if all are one; or an array."""
    if not rows:
        return slice(0)
    stride = rows[1] - rows[0] if len(rows) > 1 else 1
    if stride > 0 and rows == tuple(range(rows[0], rows[-1] + 1, stride)):
        return slice(rows[0], rows[-1] + 1, stride)
    return (rows[0], len(rows)) if len(set(rows)) == 1 else np.array(rows, np.int32)


def _take(xp: Any, array: Any, index: Any) -> Any:
    if isinstance(index, tuple):
        return xp.broadcast_to(array[index[0] : index[0] + 1], (index[1], array.shape[1]))
    if xp is np or isinstance(index, slice):
        return array[index]
    return array.at[index].get(mode="promise_in_bounds")


def _folded(xp: Any, taken: Any, rows: _Rows, op: str, dtype: Any) -> Any:
    if rows.width == 1:
        return taken
    blocks = taken.reshape(rows.width, len(rows.rows) // rows.width, taken.shape[1])
    same = {"dtype": np.promote_types(taken.dtype, dtype)} if op in ("add", "mul") else {}
    return getattr(xp, ASSOCIATIVE[op][1])(blocks, axis=0, **same)


class Shapes:
    """Numbers the shapes of expressions, operands before the nodes that use them."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        self.of: dict[Expr, int] = {}
        self.operands: dict[Expr, list[Expr]] = {}
        numbers: dict[tuple[Any, ...], int] = {}
        for node in walk(roots):
            if not node.stateful or node.op == "var":
                self.of[node] = STATE if node.stateful else _COEFFICIENTS[node.kind]
                continue
            operands = list(node.args)
            if node.op in ASSOCIATIVE:
                fixed = [arg for arg in operands if not arg.stateful]
                operands = sorted((a for a in operands if a.stateful), key=self.of.__getitem__)
                if fixed:
                    operands.append(apply(node.op, *fixed) if fixed[1:] else fixed[0])
                    self.of[operands[-1]] = _COEFFICIENTS[operands[-1].kind]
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

        def locate(nodes: Sequence[Expr], width: int = 1) -> _Rows:
            source = shapes.of[nodes[0]]
            if source == STATE:
                return _Rows(source, tuple(rows[node.value] for node in nodes), width)
            if source >= FIRST_STEP:
                return _Rows(source, tuple(position[node] for node in nodes), width)
            held = self.constants[source - 1]
            held.extend(nodes)
            return _Rows(source, tuple(range(len(held) - len(nodes), len(held))), width)

        steps = []
        for _, nodes in sorted(members.items()):
            first = nodes[0]
            columns = list(zip(*(shapes.operands[node] for node in nodes), strict=True))
            runs: defaultdict[int, list[tuple[Expr, ...]]] = defaultdict(list)
            for number, column in enumerate(columns):
                runs[shapes.of[column[0]] if first.op in ASSOCIATIVE else number].append(column)
            operands: list[_Rows] = []
            for run in runs.values():
                if len(run) > _UNROLLED:
                    operands.append(locate([node for column in run for node in column], len(run)))
                else:
                    operands.extend(locate(column) for column in run)
            steps.append(_Step(first.op, first.kind, tuple(operands), first.value))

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

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """Evaluate with NumPy on states of shape (variables, count), giving (outputs, count)."""
        # Both branches of a conditional are computed, and the unused one may divide by zero.
        with np.errstate(all="ignore"):
            return self.code.run(np, states.astype(np.int32, copy=False), self.coefficients)
