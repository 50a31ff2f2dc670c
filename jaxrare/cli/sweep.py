"""`jaxrare sweep`."""

import contextlib
import dataclasses
import functools
import os
import signal
import threading
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from jaxrare.cli import clock
from jaxrare.cli import options as opt
from jaxrare.errors import InvalidInputError, Place

_VARY = "A constant's values, as in mu=1,2,5 or n=2..6 or lam=1e-6..1e-3:10:log."
_UNCERTAIN = "A constant's distribution, as in 'lam=lognormal(mean=1e-4,cv=0.5)'."
_DRAWS = "Draws of the uncertain values: 100 with --uncertain, and otherwise 1000. 0 makes none."
_OUTPUT = "Also write a .csv, .json, .png, .svg or .pdf."


def sweep(
    subject: opt.Subject,
    way: opt.Way,
    budget: opt.Budget,
    vary: Annotated[opt.Texts, opt.text("--vary", "NAME=VALUES", _VARY)] = None,
    uncertain: Annotated[opt.Texts, opt.text("--uncertain", "NAME=LAW", _UNCERTAIN)] = None,
    draws: Annotated[str | None, opt.text("--draws", "N", _DRAWS)] = None,
    target: opt.Target = None,
    output: Annotated[opt.Texts, opt.text("--output", "FILE", _OUTPUT, "-o")] = None,
    checkpoint: opt.Checkpoint = None,
    as_json: opt.Json = False,
) -> None:
    """Estimate over many values of the constants, or over many times.

    Every combination of the --vary values is a point. With --uncertain, or for a model with
    uncertain values and nothing to vary, the points are random draws, and the answer's
    distribution is printed. Beside --vary, a model's uncertain values give one at each point.
    """
    from jaxrare.cli import request, results, spans, terminal
    from jaxrare.studies import sweep_result, variants
    from jaxrare.studies import sweeps as studies

    hours_per_unit = functools.cache(lambda: request.read(subject).model.hours_per_unit)
    (grid, units, shown), laws = spans.varied(vary, hours_per_unit), spans.uncertain(uncertain)
    for name in request.pairs("--const", subject.const).keys() & {*grid, *laws}:
        raise InvalidInputError(f"'{name}' is varied, so --const cannot give it a value as well")

    def read(values: dict[str, Any]) -> request.Request:
        given = (f"{name}={value!r}{units.get(name, '')}" for name, value in values.items())
        const = [*(subject.const or ()), *given]
        return request.read(dataclasses.replace(subject, const=const))

    settings = request.settings(budget)
    settings |= {"draws": 0 if draws == "0" else request.count("--draws", draws)}
    first = {name: values[0] for name, values in grid.items()}
    ask = read(first | (studies.drawn(laws, 2, budget.seed)[0] if laws else {}))
    for path in output or ():
        kind = sweep_result.KINDS[sweep_result.suffix_of(path)]
        request.require_output(path, kind, ask.model, way.proposal)
        if checkpoint and os.path.realpath(path) == os.path.realpath(checkpoint):
            raise InvalidInputError("this would overwrite the checkpoint", Place(path))
    if not (grid or laws or ask.model.uncertain or len(ask.questions) > 1):
        raise InvalidInputError(
            "there is nothing to sweep over", hint="Give --vary, --uncertain, or several times."
        )
    settings |= request.method(way, ask.model)
    try:
        with _sigterm_as_ctrl_c(), terminal.progress_bar("sweep") as progress:
            found = studies.sweep(
                variants.maker(ask.model, lambda values: read(values).model, grid),
                ask.questions,
                grid,
                uncertain=laws or None,
                target=target,
                progress=progress,
                checkpoint=checkpoint,
                spent=clock.spent(budget.max_seconds),
                **settings,
            )
        promised = all(result.status.is_promise for result in found.results)
    except studies.SweepInterrupted as interruption:
        found, promised = interruption.result, False
    found = dataclasses.replace(found, units=shown)
    try:
        if as_json:
            terminal.say_json(found.to_dict())
        else:
            heading = results.heading(ask.model, without=[*grid, *laws])
            terminal.say(
                heading,
                *(
                    line
                    for rows in sweep_result.tables(found)
                    for line in terminal.columns(rows, "  ")
                ),
                *sweep_result.notes(found),
            )
    finally:  # a closed pipe must not cost the files
        for path in output if output and found.points else ():
            found.save(path)
    raise typer.Exit(0 if promised else results.NO_PROMISE)


@contextlib.contextmanager
def _sigterm_as_ctrl_c() -> Iterator[None]:
    """So that a batch queue's limit costs no finished point. A second signal ends the process."""

    def interrupt(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        raise KeyboardInterrupt

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, interrupt))
        yield
