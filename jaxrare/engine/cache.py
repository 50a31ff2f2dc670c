"""The command line's folder of compiled programs. Nothing here imports JAX.

An entry is machine code, so the folder is used only if it belongs to the user and to nobody else.
A cache that cannot be read or written costs time, and is never an error.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from jaxrare.errors import InvalidInputError
from jaxrare.files import write_file

_HEADER = b"jaxrare program 1\n"
_OURS = re.compile(r"[0-9a-f]{64}|\.[0-9a-f]{64}\.\w+")  # entries, and those that a kill cut short


@dataclasses.dataclass(frozen=True)
class Cache:
    """Checksummed entries by key. Those used least recently go first.

    Attributes:
        limit: The most bytes that the entries may take.
    """

    folder: Path
    limit: int = 256 * 2**20

    def get(self, key: str) -> bytes | None:
        """The entry, or None if it is missing or damaged."""
        try:
            path = self._path(key)
            if not path.is_file() or path.stat().st_size > self.limit:
                return None
            stored = path.read_bytes()
        except OSError:
            return None
        content = stored[len(_seal(key, b"")) :]
        if not stored.startswith(_seal(key, content)):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return content

    def put(self, key: str, content: bytes) -> None:
        with contextlib.suppress(OSError, InvalidInputError):
            write_file(self._path(key), _seal(key, content) + content)
            self._trim()

    def _path(self, key: str) -> Path:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = self.folder.stat()
        if hasattr(os, "geteuid") and (about.st_uid != os.geteuid() or about.st_mode & 0o022):
            raise PermissionError("others can write to this folder")
        return self.folder / hashlib.sha256(key.encode()).hexdigest()

    def _trim(self) -> None:
        entries, total = [], 0
        for path in self.folder.iterdir():
            with contextlib.suppress(OSError):  # another run may be trimming too
                if _OURS.fullmatch(path.name):
                    about = path.stat()
                    entries.append((about.st_mtime_ns, about.st_size, path))
        for _, size, path in sorted(entries, reverse=True):
            if total + size > self.limit:
                path.unlink(missing_ok=True)
            else:
                total += size


def _seal(key: str, content: bytes) -> bytes:
    return _HEADER + hashlib.sha256(key.encode() + content).digest()


def users_folder() -> Path | None:
    """`$XDG_CACHE_HOME/jaxrare`. As the XDG specification says, a relative path is ignored."""
    roots = (os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache"))
    return next((Path(root, "jaxrare") for root in roots if os.path.isabs(root)), None)


_active: list[Cache] = []


def active() -> Cache | None:
    """The cache in use. A library caller has none."""
    return _active[-1] if _active else None


@contextlib.contextmanager
def using(folder: Path | None) -> Iterator[None]:
    """Keep compiled programs in a folder until the block ends. It is made on first use."""
    before = len(_active)
    _active.extend([Cache(folder)] if folder else [])
    try:
        yield
    finally:
        del _active[before:]
