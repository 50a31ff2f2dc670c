"""The command line. Each command imports what it needs when it runs, so `--help` is quick."""

from __future__ import annotations

import contextlib
import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxrare.cli import check, compare, estimate, explain, report, solve, sweep, terminal, tune
from jaxrare.engine import cache
from jaxrare.errors import JaxrareError
from jaxrare.version import __version__

_BAD_INPUT = 2

app = typer.Typer(
    help="Estimate how rarely a dependable system fails, with an interval that can be trusted.",
    epilog="Exit codes: 0 for a converged or exact answer, 3 for any other, 2 for bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    estimate.estimate,
    solve.solve,
    check.check,
    sweep.sweep,
    explain.explain,
    report.report,
    tune.tune,
    compare.compare,
):
    app.command(no_args_is_help=True)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxrare {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Holds the options that come before a command."""


def run(arguments: Sequence[str]) -> int:
    """Run a command line in this process, and return its exit code."""
    try:
        app(list(arguments), prog_name="jaxrare", obj=list(arguments))
    except SystemExit as end:
        return end.code if isinstance(end.code, int) else int(end.code is not None)
    except JaxrareError as error:
        terminal.complain(error)
        return _BAD_INPUT
    return 0


def main() -> None:
    """The `jaxrare` program. It owns its process, which a library caller's code would not."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing and tracing make many objects that stay, which the collector would keep scanning.
    gc.set_threshold(200_000, 10, 10)
    cache.wanted = True
    code = run(sys.argv[1:])
    if "jax" in sys.modules and not (sys.gettrace() or sys.getprofile()):
        # Every file is closed by now, and taking JAX apart would only delay the exit.
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(code)
    sys.exit(code)
