"""Everything that reaches the terminal. Users' text passes through `plain` on its way."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from jaxrare.errors import JaxrareError
from jaxrare.results.display import columns, plain

if TYPE_CHECKING:
    from jaxrare.samplers.job import Progress

__all__ = ["columns", "complain", "plain", "progress_bar", "say", "say_json"]


def say(*lines: str) -> None:
    print("\n".join(plain(line).rstrip() for line in lines), flush=True)


def say_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False), flush=True)


def complain(error: JaxrareError) -> None:
    with contextlib.suppress(OSError):  # the exit code still tells
        print("\n".join(map(plain, f"Error: {error}".split("\n"))), file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[Progress], None] | None]:
    """A callback that draws a bar on standard error, or None if that is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[estimate]}", markup=False),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    title = plain(title)[:40]
    task = bar.add_task(title, total=None, estimate="")

    def show(now: Progress) -> None:
        estimate = "" if now.value is None else f"{now.value:.4g}"
        estimate += "" if now.rel_error is None else f" ± {100 * now.rel_error:.2g}%"
        # A task that reaches its total stops its clock, and another phase may follow.
        total, done = (None, 0) if now.done is None else (1, min(now.done, 0.999))
        description = f"{title}: {now.phase}"
        bar.update(task, description=description, total=total, completed=done, estimate=estimate)

    with bar:
        yield show
