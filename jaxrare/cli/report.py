"""`jaxrare report`."""

import dataclasses
import shlex
from typing import Annotated

import typer

from jaxrare.cli import clock
from jaxrare.cli import options as opt

_CURVE = "The curve's times, as in 1..1e4:13:log."


def report(
    context: typer.Context,
    subject: opt.Subject,
    output: Annotated[str, opt.text("--output", "FILE", "The HTML file to write.", "-o")],
    way: opt.Way,
    budget: opt.Budget,
    target: opt.Target = None,
    curve: Annotated[opt.Texts, opt.text("--curve", "TIMES", _CURVE)] = None,
    requirements: opt.Requirements = None,
    draws: opt.Draws = "1000",
    as_json: opt.Json = False,
) -> None:
    """Write one HTML page: the answer, its causes, its sensitivities and how to repeat it."""
    from jaxrare.cli import request, results, terminal
    from jaxrare.report import page

    settings = request.settings(budget)
    settings["draws"] = request.count("--draws", draws)
    ask = request.read(subject, requirements=requirements)
    settings |= {"times": request.times("--curve", curve, ask.model) or None}
    request.require_output(output, "report", ask.model, way.proposal)
    question = ask.only_question("report")
    settings |= request.method(way, ask.model)
    settings["record"] = {"command": shlex.join(["jaxrare", *context.obj])}
    settings["spent"] = clock.spent(budget.max_seconds)
    read = (*ask.model.files, *filter(None, [way.proposal]))  # the page lists these
    model = dataclasses.replace(ask.model, files=read)
    with terminal.progress_bar("report") as progress:
        result = page.write_report(
            output, model, question, target=target, progress=progress, **settings
        )
    results.finish(model, [result], several=False, as_json=as_json, last=f"Wrote {output}.")
