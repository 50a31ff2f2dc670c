"""The sums of a run so far, kept in a safetensors file from which it can resume.

A resumed run tunes again, which its seed makes repeatable, and then draws its first chunk again.
Only if that chunk is the same to the last bit do the stored sums belong to this estimator.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxrare.errors import InvalidInputError, Place, UnsupportedError
from jaxrare.files import write_file
from jaxrare.model.measures import Query
from jaxrare.model.model import Model, digest
from jaxrare.stats.tally import Tally

_FORMAT, _VERSION = "jaxrare checkpoint", "1"
_LARGEST = 2**30  # bytes
_INTERVAL = 1.0  # the fewest seconds between two writes
_WRITING_SHARE = 0.02  # of the time, on a slow disk
_START_AGAIN = "Name another file, or delete this one to start again."


class Drawn(NamedTuple):
    """The first `chunks` chunks of a run, merged.

    Attributes:
        looked_at: The paths at the last look at the estimate, which settles when the next is due.
        first_size: The replications in chunk 0.
        first_digest: Of chunk 0's tally.
    """

    tally: Tally
    chunks: int
    replications: int
    looked_at: int
    first_size: int
    first_digest: str

    @classmethod
    def first(cls, size: int, tally: Tally) -> Drawn:
        return cls(_in_rows(tally), 1, size, 0, size, _digest(tally))

    def plus(self, size: int, tally: Tally) -> Drawn:
        tally, replications = _in_rows(self.tally + tally), self.replications + size
        return self._replace(tally=tally, chunks=self.chunks + 1, replications=replications)


def _in_rows(tally: Tally) -> Tally:
    """The layout that a file gives back. NumPy's order of summing, and so its rounding, follows."""
    return dataclasses.replace(tally, sums=np.ascontiguousarray(tally.sums))


def _digest(tally: Tally, extra: str = "") -> str:
    sums = tally.sums
    about = (sums.shape, str(sums.dtype), int(tally.transitions), int(tally.hits), extra)
    return hashlib.sha256(
        repr(about).encode() + sums.tobytes() + tally.counts.tobytes()
    ).hexdigest()


class Checkpoint:
    """A checkpoint file, which need not exist yet.

    Raises:
        InvalidInputError: It cannot be written, is damaged, or belongs to another run.
    """

    def __init__(self, path: str | os.PathLike[str], model: Model, query: Query, seed: int) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InvalidInputError(f"a checkpoint is the path of a file, not {path!r}")
        self._place = Place(os.fspath(path))
        self._path = Path(os.path.realpath(path))
        numbers = (query.time, query.earliest, query.scale, query.offset)
        self._run: dict[str, Any] = {
            "model": digest([], model.structure_hash, sorted(model.parameters.items())),
            "measure": digest([query.target, query.avoid, query.reward], query.ask.value, numbers),
            "seed": int(seed),
        }
        self._due = 0.0
        self._stored_run, self._stored = self._read()
        self._require_same_run()

    def open(self, options: Mapping[str, Any], replications: float) -> Drawn | None:
        """What was drawn before, for a run with these options that wants so many replications."""
        self._run["options"] = repr(sorted(options.items()))
        self._require_same_run()
        if self._stored and self._stored.replications > replications:
            self._refuse("this checkpoint already holds more paths than are asked for")
        return self._stored

    def require_same_start(self, first: Tally) -> None:
        if self._stored and _digest(first) != self._stored.first_digest:
            self._refuse(
                "this checkpoint's paths came from another method or proposal, "
                "or another release or processor"
            )

    def save(self, drawn: Drawn, *, now: bool) -> None:
        """Write the file, if there is anything new and a write is due."""
        began = time.monotonic()
        if drawn is self._stored or not (now or began >= self._due):
            return
        from safetensors.numpy import save

        tally, sums = drawn.tally, drawn.tally.sums
        arrays = {"real": sums.real.copy(), "counts": np.ascontiguousarray(tally.counts)}
        arrays |= {"imaginary": sums.imag.copy()} if np.iscomplexobj(sums) else {}
        scores = [int(tally.transitions), int(tally.hits)]
        state = json.dumps({"run": self._run, "scores": scores, "position": drawn[1:]})
        header = {"format": _FORMAT, "version": _VERSION, "state": state}
        write_file(self._path, save(arrays, header | {"sha256": _digest(tally, state)}))
        self._stored_run, self._stored = dict(self._run), drawn
        self._due = time.monotonic() + max(_INTERVAL, (time.monotonic() - began) / _WRITING_SHARE)

    def _read(self) -> tuple[dict[str, Any], Drawn | None]:
        from safetensors import SafetensorError, safe_open

        path = self._path
        try:
            if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
                self._refuse("the checkpoint's folder is missing, or cannot be written", "")
            if not path.exists() or (path.is_file() and not path.stat().st_size):
                return {}, None
            if not path.is_file() or path.stat().st_size > _LARGEST:
                self._refuse("this is not a checkpoint", "Name another file.")
            with safe_open(path, "numpy") as file:
                header = file.metadata() or {}
                if header.get("format") != _FORMAT:
                    self._refuse("this is not a checkpoint", "Name another file.")
                if header["version"] != _VERSION:
                    cause = f"this checkpoint has version {header['version'][:20]}, not {_VERSION}"
                    raise UnsupportedError(cause, self._place, _START_AGAIN)
                sums, counts = file.get_tensor("real"), file.get_tensor("counts")
                if "imaginary" in file.keys():  # noqa: SIM118 (it is not a mapping)
                    sums = sums.astype(np.result_type(sums, np.complex64))
                    sums.imag = file.get_tensor("imaginary")
            state = json.loads(header["state"])
            tally = Tally(sums, counts, *state["scores"])
            if header["sha256"] != _digest(tally, header["state"]):
                self._refuse("this checkpoint is damaged")
            return state["run"], Drawn(tally, *state["position"])
        except OSError as error:
            self._refuse(f"the checkpoint cannot be read: {error.strerror or error}", "")
        except (AttributeError, KeyError, SafetensorError, TypeError, ValueError):
            self._refuse("this is not a checkpoint, or it is damaged")

    def _require_same_run(self) -> None:
        other = {"model": "model, or other constants", "options": "method, or other options"}
        for part, value in self._run.items():
            if self._stored and self._stored_run.get(part) != value:
                self._refuse(f"this checkpoint is for another {other.get(part, part)}")

    def _refuse(self, cause: str, hint: str = _START_AGAIN) -> NoReturn:
        raise InvalidInputError(cause, self._place, hint) from None
