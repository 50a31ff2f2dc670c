"""A sweep's checkpoint: a line of JSON for its settings, then one for each finished point.

Lines are only added, so a point costs the same however many came before it, and a kill can cut
short only the last line. Each starts with the CRC-32 of the rest.
"""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

from jaxrare import files
from jaxrare.errors import InvalidInputError, Place, UnsupportedError
from jaxrare.model.measures import Query
from jaxrare.model.model import Model, digest
from jaxrare.results.result import Result
from jaxrare.studies.stored import from_document

FORMAT = 1
_KIND = "jaxrare sweep checkpoint"


def key_of(model: Model, query: Query) -> str:
    """Names a point by its model and its question."""
    model, name = query.model or model, query.success or query.name
    return digest(
        [query.target, query.avoid, query.reward],
        (name, query.ask.value, query.time, query.earliest, query.scale, query.offset),
        model.structure_hash,
        sorted(model.parameters.items()),
        sorted(model.constants.items()),
    )


class Journal:
    """The file, which need not exist yet. The caller holds it.

    Args:
        settings: What must be the same in a run that resumes.
        keys: Those of the sweep's points, which must include the file's.
    """

    def __init__(
        self, path: files.FilePath, settings: Mapping[str, Any], keys: Collection[str]
    ) -> None:
        self._path, self._place = path, Place(files.file_name(path))
        self._header = {"kind": _KIND, "format": FORMAT, "settings": settings}
        self._points: dict[str, Any] = {}
        self._length = 0  # of the whole lines
        try:
            if os.path.exists(path):
                self._read()
        except OSError as error:
            self._refuse(f"the checkpoint cannot be read: {error.strerror}")
        except (KeyError, TypeError, ValueError):
            self._refuse("this checkpoint is damaged")
        if self._points.keys() - keys:
            self._refuse("this checkpoint has points of another model, question or sweep")

    def find(self, key: str, max_seconds: float) -> Result | None:
        """The point's result, unless it is no promise and there is now more time for it."""
        if key not in self._points:
            return None
        point = self._points[key]
        result = from_document(point["result"], self._place.source)
        assert isinstance(result, Result)
        stands = result.status.is_promise or max_seconds <= float(point["max_seconds"])
        return result if stands else None

    def add(self, key: str, max_seconds: float, result: Result) -> None:
        if not self._length:
            files.write_file(self._path, header := _line(self._header))
            self._length = len(header)
        line = _line({"key": key, "max_seconds": str(max_seconds), "result": result.to_dict()})
        with files.writing(self._path), open(self._path, "r+b") as file:
            file.truncate(file.seek(self._length))
            file.write(line)
        self._length += len(line)

    def _read(self) -> None:
        if not os.path.isfile(self._path):
            self._refuse("this is not a sweep's checkpoint")
        with open(self._path, "rb") as file:
            if not (first := file.readline(2**20)):
                return
            if not first[9:].startswith(f'{{"kind": "{_KIND}"'.encode()):
                self._refuse("this is not a sweep's checkpoint")
            header, lines = _checked(first), [line for line in file if line.endswith(b"\n")]
        if header["format"] > FORMAT:
            cause = f"this checkpoint has format {header['format']}"
            raise UnsupportedError(cause, self._place, "Upgrade jaxrare.")
        for name, value in header["settings"].items():
            if _checked(_line(self._header))["settings"][name] != value:
                self._refuse(f"this checkpoint was made with another setting of '{name}'")
        self._points = {point["key"]: point for point in map(_checked, lines)}
        self._length = len(first) + sum(map(len, lines))

    def _refuse(self, cause: str) -> NoReturn:
        raise InvalidInputError(cause, self._place, "Name another file.") from None


def _line(document: Mapping[str, Any]) -> bytes:
    text = json.dumps(document, allow_nan=False, default=float).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _checked(line: bytes) -> Any:
    if int(line[:8], 16) != zlib.crc32(text := line[9:].rstrip()):
        raise ValueError("wrong checksum")
    return json.loads(text)
