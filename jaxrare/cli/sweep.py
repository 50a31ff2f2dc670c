"""`jaxrare sweep`."""

from typing import Annotated, Any

import typer

from jaxrare.cli import options as opt
from jaxrare.errors import InvalidInputError


def sweep(
    model: opt.Model,
    measure: opt.Measure = None,
    time: opt.Time = None,
    down: opt.Down = None,
    asked: opt.Property = None,
    properties: opt.Properties = None,
    const: opt.Const = None,
    dialect: opt.Dialect = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="NAME=VALUES",
            help="A constant's values, as in mu=1,2,5 or n=2..6 or lam=1e-6..1e-3:10:log.",
        ),
    ] = None,
    uncertain: Annotated[
        list[str] | None,
        typer.Option(
            "--uncertain",
            metavar="NAME=LAW",
            help="A constant's distribution, as in 'lam=lognormal(mean=1e-4,cv=0.5)'.",
        ),
    ] = None,
    draws: Annotated[
        str | None,
        typer.Option("--draws", metavar="N", help="Draws of the uncertain constants: 100."),
    ] = None,
    target: opt.Target = None,
    method: opt.Method = None,
    option: opt.MethodOption = None,
    proposal: opt.Proposal = None,
    rel_error: opt.RelError = 0.01,
    confidence: opt.Confidence = 0.95,
    max_seconds: opt.MaxSeconds = 60.0,
    paths: opt.Paths = None,
    seed: opt.Seed = 0,
    output: Annotated[
        list[str] | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Also write a .csv, .json, .png, .svg or .pdf."
        ),
    ] = None,
    as_json: opt.Json = False,
) -> None:
    """Estimate over many values of the constants, or over many times.

    Every combination of the --vary values is a point. With --uncertain the points are random
    draws, and the answer's distribution is printed.
    """
    from jaxrare.cli import request, results, spans, terminal
    from jaxrare.studies import sweep_result
    from jaxrare.studies import sweeps as studies

    grid, laws = spans.varied(vary), spans.uncertain(uncertain)
    fixed = request.pairs("--const", const)
    for name in fixed.keys() & {*grid, *laws}:
        raise InvalidInputError(f"'{name}' is varied, so --const cannot give it a value as well")
    for path in output or ():
        sweep_result.suffix_of(path)
        request.require_writable(path, inputs=[model, properties, proposal, *(asked or ())])

    def read(values: dict[str, Any]) -> request.Request:
        return request.read(
            model,
            const=[*(const or ()), *(f"{name}={value!r}" for name, value in values.items())],
            dialect=dialect,
            properties=properties,
            measure=measure,
            time=time,
            down=down,
            asked=asked,
        )

    count = request.count("--draws", draws)
    first = {name: values[0] for name, values in grid.items()}
    ask = read(first | (studies.drawn(laws, 2, seed)[0] if laws else {}))
    if not (grid or laws or len(ask.questions) > 1):
        raise InvalidInputError(
            "there is nothing to sweep over", hint="Give --vary, --uncertain, or several times."
        )
    try:
        with terminal.progress_bar("sweep") as progress:
            found = studies.sweep(
                lambda values: read(values).model if values else ask.model,
                ask.questions,
                grid,
                uncertain=laws or None,
                draws=count,
                target=target,
                method=request.one_method(method, proposal, ask.model),
                options=request.pairs("--option", option),
                rel_error=rel_error,
                confidence=confidence,
                max_seconds=max_seconds,
                paths=request.count("--paths", paths),
                seed=seed,
                progress=progress,
            )
        promised = all(result.status.is_promise for result in found.results)
    except studies.SweepInterrupted as interruption:
        found, promised = interruption.result, False
    try:
        if as_json:
            terminal.say_json(found.to_dict())
        else:
            heading = results.heading(ask.model, without=[*grid, *laws])
            terminal.say(
                heading,
                *terminal.columns(sweep_result.table(found), "  "),
                *sweep_result.notes(found),
            )
    finally:  # a closed pipe must not cost the files
        for path in output if output and found.points else ():
            found.save(path)
    raise typer.Exit(0 if promised else results.NO_PROMISE)
