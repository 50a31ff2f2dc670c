"""The sums of a run so far, kept in a safetensors file from which it can resume anywhere.

A resumed run tunes again, and draws the first chunk of the stored sums again. If that is the same
to the last bit, the sums go on, and the run ends as an unbroken one would. On another processor or
release it may not be. So the file also holds the estimate that the sums gave, which then counts as
a stratum of its own beside the new paths.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxrare import files
from jaxrare.errors import InvalidInputError, Place, UnsupportedError
from jaxrare.model.model import digest
from jaxrare.run.cards import Pace
from jaxrare.run.stopping import Sample
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Stratum, Summary, Tally

_FORMAT, _VERSIONS = "jaxrare checkpoint", ("1", "2", "3")
_LARGEST = 2**30  # bytes
_INTERVAL = 1.0  # the fewest seconds between two writes
_WRITING_SHARE = 0.02  # of the time, on a slow disk
_ANOTHER = "Name another file to start again."
_OTHER = {"model": "model, or other constants", "options": "method, or other options"}


class Drawn(NamedTuple):
    """The first `chunks` chunks of a run, merged.

    Attributes:
        looked_at: The paths at the last look at the estimate, which settles when the next is due.
        first: The index and the size of the first chunk in the sample's tally.
        first_digest: Of that chunk's own tally. It was drawn on the CPU.
        pace: That of the chunks to come, once the run has moved to the cards.
        device: As the result names it.
    """

    sample: Sample
    chunks: int
    looked_at: int
    first: tuple[int, int]
    first_digest: str
    pace: Pace | None = None
    device: str = "cpu"

    @classmethod
    def begun(cls, index: int, size: int, tally: Tally, earlier: Stratum | None = None) -> Drawn:
        return cls(Sample(_in_rows(tally), earlier), index + 1, 0, (index, size), _digest(tally))

    def plus(self, size: int, tally: Tally) -> Drawn:
        if not self.sample.counts:
            return self.begun(self.chunks, size, tally, self.sample.earlier)._replace(
                device=self.device
            )
        sample = self.sample._replace(tally=_in_rows(self.sample.tally + tally))
        return self._replace(sample=sample, chunks=self.chunks + 1)

    @property
    def is_looked_at(self) -> bool:
        return self.looked_at == self.sample.tally.paths

    def paths(self, estimator: Estimator) -> int:
        tally, earlier, counts = self.sample
        return counts * tally.paths * estimator.paths_each + (earlier.paths if earlier else 0)


def _in_rows(tally: Tally) -> Tally:
    """The layout that a file gives back. NumPy's order of summing, and so its rounding, follows."""
    return dataclasses.replace(tally, sums=np.ascontiguousarray(tally.sums))


def _digest(tally: Tally, extra: str = "") -> str:
    sums = tally.sums
    about = (sums.shape, str(sums.dtype), int(tally.transitions), int(tally.hits), extra)
    content = repr(about).encode() + sums.tobytes() + tally.counts.tobytes()
    return hashlib.sha256(content).hexdigest()


def _stratum(stored: list[Any] | None) -> Stratum | None:
    return Stratum(Summary(*stored[0]), *stored[1:]) if stored else None


def _identity(job: Job, format1: bool = False) -> dict[str, Any]:
    """What must be the same for a file to belong to a job."""
    model, query = job.model, job.query
    structure = model.structure_hash_format1 if format1 else model.structure_hash
    trees = [query.target, query.avoid, query.reward]
    numbers = (query.time, query.earliest, query.scale, query.offset)
    return {
        "model": digest([], structure, sorted(model.parameters.items())),
        "measure": digest(trees, query.ask.value, numbers, calls_by_name=format1),
        "seed": int(job.seed),
        "options": repr(sorted(job.options.items())),
    }


class Checkpoint:
    """A job's checkpoint file, which need not exist yet.

    Attributes:
        stored: What the file holds.
        route: That it was drawn by, if that was not the method's own.

    Raises:
        InvalidInputError: It cannot be written, is damaged, or belongs to another run.
    """

    def __init__(self, job: Job, method: str) -> None:
        self._job, self._place = job, Place(files.file_name(job.checkpoint or ""))
        self._path, self._due = Path(self._place.source), 0.0
        self._run = _identity(job) | {"method": method}
        self.stored: Drawn | None = None
        self._whole: Stratum | None = None  # the estimate of all its paths; format 1 has none
        self.route = ""
        self._read()

    @classmethod
    @contextlib.contextmanager
    def held(cls, job: Job, method: str) -> Iterator[Checkpoint | None]:
        """The job's checkpoint, if it has one, kept from other runs until the block ends."""
        if job.checkpoint is None:
            yield None
            return
        if not isinstance(job.checkpoint, str | os.PathLike) or not os.fspath(job.checkpoint):
            raise InvalidInputError(f"a checkpoint is the path of a file, not {job.checkpoint!r}")
        files.require_replaceable(job.checkpoint, None, job.model.files)
        with files.held(job.checkpoint):
            yield cls(job, method)

    def follow(self, route: str) -> None:
        """Take paths from this route on. Those of one that the plan has given up are dropped."""
        if route != self.route:
            self.route, self.stored, self._whole = route, None, None

    def resume(self, estimator: Estimator, again: Tally) -> Drawn:
        """What the run goes on from, given its own draw of the stored first chunk."""
        assert self.stored is not None
        drawn = self.stored
        if self._whole is None or _digest(again) != drawn.first_digest:
            from jaxrare.run.checkpoint_format1 import stratum_of

            whole = self._whole or stratum_of(drawn.sample.tally, estimator, again, self._job)
            if whole is None:
                self._refuse("this checkpoint is for another method, or other options")
            drawn = drawn._replace(
                sample=Sample(again, whole, False), looked_at=again.paths, pace=None
            )
        if self._job.paths and drawn.paths(estimator) > max(
            self._job.paths, 2 * estimator.paths_each
        ):
            self._refuse("this checkpoint already holds more paths than are asked for")
        return drawn

    def save(self, estimator: Estimator, drawn: Drawn, *, now: bool) -> None:
        """Write the file, if there is anything new and a write is due."""
        began, (tally, earlier, counts) = time.monotonic(), drawn.sample
        if drawn is self.stored or not counts or not (now or began >= self._due):
            return
        from safetensors.numpy import save

        sums, whole = tally.sums, drawn.sample.pooled(estimator)
        arrays = {"real": sums.real.copy(), "counts": np.ascontiguousarray(tally.counts)}
        arrays |= {"imaginary": sums.imag.copy()} if np.iscomplexobj(sums) else {}
        state = {
            "run": self._run,
            "route": self.route,
            "scores": [int(tally.transitions), int(tally.hits)],
            "position": drawn[1:5],
            "card": [drawn.pace, drawn.device],
            "earlier": earlier and dataclasses.astuple(earlier),
            "whole": dataclasses.astuple(whole),
        }
        text = json.dumps(state, default=int)
        header = {"format": _FORMAT, "version": _VERSIONS[-1], "state": text}
        files.write_file(self._path, save(arrays, header | {"sha256": _digest(tally, text)}))
        self.stored, self._whole = drawn, whole
        self._due = time.monotonic() + max(_INTERVAL, (time.monotonic() - began) / _WRITING_SHARE)

    def _read(self) -> None:
        from safetensors import SafetensorError, safe_open

        path = self._path
        try:
            if not path.exists() or (path.is_file() and not path.stat().st_size):
                return
            if not path.is_file() or path.stat().st_size > _LARGEST:
                self._refuse("this is not a checkpoint")
            with safe_open(path, "numpy") as file:
                header = file.metadata() or {}
                if header.get("format") != _FORMAT:
                    self._refuse("this is not a checkpoint")
                if (version := header["version"]) not in _VERSIONS:
                    cause = f"this checkpoint has version {version[:20]}"
                    raise UnsupportedError(cause, self._place, "Upgrade jaxrare.")
                sums, counts = file.get_tensor("real"), file.get_tensor("counts")
                if "imaginary" in file.keys():  # noqa: SIM118 (it is not a mapping)
                    sums = sums.astype(np.result_type(sums, np.complex64))
                    sums.imag = file.get_tensor("imaginary")
            state = json.loads(header["state"])
            tally = Tally(sums, counts, *state["scores"])
            if header["sha256"] != _digest(tally, header["state"]):
                self._refuse("this checkpoint is damaged")
            if version == "1":
                chunks, _, looked_at, size, first_digest = state["position"]
                self.stored = Drawn(Sample(tally), chunks, looked_at, (0, size), first_digest)
            else:
                pace, device = (None, "cpu") if version == "2" else state["card"]
                position: Any = (*state["position"], pace and Pace(*pace), device)
                self.stored = Drawn(Sample(tally, _stratum(state["earlier"])), *position)
                self._whole, self.route = _stratum(state["whole"]), state.get("route", "")
        except OSError as error:
            self._refuse(f"the checkpoint cannot be read: {error.strerror or error}", "")
        except (AttributeError, KeyError, SafetensorError, TypeError, ValueError):
            self._refuse("this is not a checkpoint, or it is damaged")
        for part, value in (_identity(self._job, True) if version == "1" else self._run).items():
            if state["run"].get(part) != value:
                self._refuse(f"this checkpoint is for another {_OTHER.get(part, part)}")

    def _refuse(self, cause: str, hint: str = _ANOTHER) -> NoReturn:
        raise InvalidInputError(cause, self._place, hint) from None
