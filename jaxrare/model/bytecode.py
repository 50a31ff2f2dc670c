"""Array operations on rows, which NumPy and XLA both run."""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrare.model.arithmetic import run_call
from jaxrare.model.expr import Kind
from jaxrare.model.operations import ASSOCIATIVE, OPERATIONS
from jaxrare.model.rounding import WIDE

# Sources of rows. Steps are numbered after these.
STATE, _INTEGERS, _REALS, _TRUTHS = range(4)
COEFFICIENTS: dict[Kind, int] = {"int": _INTEGERS, "real": _REALS, "bool": _TRUTHS}
FIRST_STEP = 4
_INLINED = 12
HOST_DTYPES = {"bool": np.bool_, "int": np.int32, WIDE: np.float64, "real": np.float64}


class Rows(NamedTuple):
    source: int
    rows: tuple[int, ...]
    width: int = 1  # how many blocks of rows to reduce into one


class Step(NamedTuple):
    op: str
    kind: Kind
    operands: tuple[Rows, ...]
    function: Any


class Coefficients(NamedTuple):
    """The values of a program's state-free parts, each of shape (count, 1)."""

    integers: Any
    reals: Any
    truths: Any


@dataclasses.dataclass(frozen=True)
class Bytecode:
    """A program without its numbers: hashable, and equal for models of one structure."""

    steps: tuple[Step, ...]
    outputs: tuple[Rows, ...]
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
        dtypes = HOST_DTYPES | {"real": real}
        arrays = [state, *coefficients]
        kinds = [None] * FIRST_STEP + [step.kind for step in self.steps]
        indices = iter(self._indices)
        for step in self.steps:
            dtype = dtypes[step.kind]
            operands = [
                folded(
                    xp, _take(xp, arrays[rows.source], next(indices)), rows.width, step.op, dtype
                )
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


def promote(step: Step, operands: list[Any], real: Any) -> list[Any]:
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


def folded(xp: Any, taken: Any, width: int, op: str, dtype: Any) -> Any:
    if width == 1:
        return taken
    blocks = taken.reshape(width, len(taken) // width, taken.shape[1])
    same = {"dtype": np.promote_types(taken.dtype, dtype)} if op in ("add", "mul") else {}
    return getattr(xp, ASSOCIATIVE[op][1])(blocks, axis=0, **same)
