"""The command line. Each command imports what it needs when it runs, so `--help` is quick."""

from __future__ import annotations

import contextvars
import errno
import gc
import io
import os
import sys
import threading
import time
from collections.abc import Container, Sequence
from typing import Annotated

import typer

from jaxrare.cli import (
    check,
    clock,
    compare,
    decide,
    estimate,
    explain,
    options,
    report,
    solve,
    sweep,
    terminal,
    tune,
)
from jaxrare.engine import cache, devices
from jaxrare.errors import JaxrareError
from jaxrare.version import __version__

_NO_OUTPUT, _BAD_INPUT = 1, 2
_UNWRITABLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EBADF, errno.EIO, errno.EAGAIN)

_COMMANDS = (
    estimate.estimate,
    solve.solve,
    check.check,
    decide.verify,
    decide.diff,
    decide.choose,
    sweep.sweep,
    explain.explain,
    report.report,
    tune.tune,
    compare.compare,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        terminal.say(f"jaxrare {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Holds the options that come before a command."""


def application(wanted: Container[str] | None = None) -> typer.Typer:
    """The program. Options take time to set up, so only `wanted` commands get theirs."""
    app = typer.Typer(
        help="Estimate how rarely a dependable system fails, with an interval that can be trusted.",
        epilog="Exit codes: 0 for a converged or exact answer, 3 for any other, 2 for bad input, "
        "and 1 for a requirement that is not met.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_program)
    for command in _COMMANDS:
        name = command.__name__
        own = options.ungrouped(command) if wanted is None or name in wanted else lambda: None
        app.command(name, help=command.__doc__, no_args_is_help=True)(own)
    return app


def run(arguments: Sequence[str], spent: float = 0.0) -> int:
    """Run a command line in this process, `spent` seconds after it was given. Returns its code."""
    clock.began = time.monotonic() - spent
    try:
        contextvars.copy_context().run(
            application(arguments), list(arguments), prog_name="jaxrare", obj=list(arguments)
        )
    except SystemExit as end:  # Typer ends quietly, with 1, when a pipe's reader has gone
        return end.code if isinstance(end.code, int) else int(end.code is not None)
    except JaxrareError as error:
        terminal.complain(error)
        return _BAD_INPUT
    except OSError as error:
        if error.errno not in _UNWRITABLE:
            raise
        terminal.complain(JaxrareError(f"the output cannot be written: {error.strerror}"))
        return _NO_OUTPUT
    return 0


def main() -> None:
    """The `jaxrare` program. It owns its process, which a library caller's code would not."""
    # Python makes a closed stream None. Writing the answer there must fail, and a message not.
    sys.stdout = sys.stdout or os.fdopen(os.open(os.devnull, os.O_RDONLY), "w")
    sys.stderr = sys.stderr or os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing and tracing make many objects that stay, which the collector would keep scanning.
    gc.set_threshold(200_000, 10, 10)
    cache.wanted = True
    devices.take_sparingly()
    # Start-up is all processor time. A process's age would count the shell that became it.
    code = run(sys.argv[1:], time.process_time())
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:  # or Python would try again as it exits, and print a warning
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    slow = "jax" in sys.modules or threading.active_count() > 1
    if slow and not (sys.gettrace() or sys.getprofile()):
        if pools := sys.modules.get("multiprocessing.util"):
            pools._exit_function()  # or the semaphores of worker processes would be warned of
        os._exit(code)  # every file is closed by now; JAX or abandoned work would only delay this
    gc.freeze()  # or Python would scan every object again as it exits
    sys.exit(code)
