"""The command line, in this process or in another."""

import contextlib
import io
import json
import os
import shlex
import subprocess
import sys
from typing import NamedTuple

from jaxrare import cli
from tests.support import ROOT


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(name):
            raise AssertionError(f"{name} is not JSON")

        return json.loads(self.out, parse_constant=refuse)


def jaxrare(line, *more):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = cli.run([*shlex.split(line), *map(str, more)])
    return Outcome(code, out.getvalue(), err.getvalue())


def start(line, *more, cache, python=("-m", "jaxrare"), stderr=subprocess.PIPE, **environment):
    """Another process, which keeps its compiled programs under `cache`."""
    return subprocess.Popen(
        [sys.executable, *python, *shlex.split(line), *map(str, more)],
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        cwd=ROOT,
        env=os.environ
        | {"XDG_CACHE_HOME": str(cache), "JAX_COMPILATION_CACHE_DIR": ""}
        | environment,
    )


def finish(process):
    with process:
        try:
            out, err = process.communicate(timeout=200)
        finally:
            process.kill()
    return Outcome(process.returncode, out, err)
