"""Sets up JAX's persistent cache for the command line. Importing this does not load JAX.

A cache that cannot be read or written costs time, and is never an error.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import platform
import re
import warnings
from pathlib import Path
from typing import Any

LIMIT = 32 * 2**20  # bytes; JAX looks at every entry before it writes one, so more would slow it

wanted = False  # only a program that owns its process may change JAX's settings


@functools.cache
def start() -> None:
    """Called before compiling. A cache that the user has set up for JAX is left as it is."""
    import jax

    own = jax.config.values["jax_compilation_cache_dir"]
    if not wanted or own or not (folder := private_folder()):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", LIMIT)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def mend(message: Any, *where: Any) -> None:
        """JAX warns of a damaged entry, and never replaces it. So start afresh."""
        if "persistent compilation cache" not in str(message):
            return show(message, *where)
        with contextlib.suppress(OSError):
            for entry in [*folder.glob("*-cache"), *folder.glob("*-atime")]:
                entry.unlink(missing_ok=True)
        return None

    warnings.filterwarnings("always", ".*persistent compilation cache")
    warnings.filterwarnings("ignore", "Cache value for key")  # too large to keep
    warnings.showwarning = mend  # type: ignore[assignment]


def private_folder() -> Path | None:
    """This processor's folder, unless others can write there: its entries are machine code."""
    import platformdirs

    try:
        root = platformdirs.user_cache_path("jaxrare", appauthor=False)
        if not root.is_absolute():
            return None
        for folder in (root, root / _processor()):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            about = folder.stat()
            if hasattr(os, "geteuid") and (about.st_uid != os.geteuid() or about.st_mode & 0o022):
                return None
    except (OSError, RuntimeError):  # the second where there is no home folder
        return None
    return folder


def _processor() -> str:
    """Machines may share a home folder, and one may lack another's instructions."""
    about = [platform.node()]
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        about = re.findall(r"(?m)^(?:model name|flags|Features|CPU part).*", first) or about
    return hashlib.sha256(repr(about).encode()).hexdigest()[:16]
