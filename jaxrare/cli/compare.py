"""`jaxrare compare`."""

import dataclasses
from typing import Annotated

import typer

import jaxrare as rare
from jaxrare.cli import clock
from jaxrare.cli import options as opt

_METHODS = "The methods to run. The default is crude,bfb,zva,learned."


@dataclasses.dataclass(frozen=True)
class _Budget(opt.Budget):
    max_seconds: opt.MaxSeconds = 10.0


def compare(
    subject: opt.Subject,
    budget: _Budget,
    method: Annotated[opt.Texts, opt.text("--method", "NAMES", _METHODS, "--methods")] = None,
    option: opt.MethodOption = None,
    proposal: Annotated[
        opt.Texts, opt.text("--proposal", "FILE", "A saved proposal to run beside them.")
    ] = None,
    as_json: opt.Json = False,
) -> None:
    """Run methods side by side, each with the same budget and seed.

    An --option goes to each method that has it, and one such as bfb.p=0.8 to that method alone.
    """
    from jaxrare.cli import request, results, terminal
    from jaxrare.studies import comparison

    given = request.settings(budget)
    given["options"] = request.pairs("--option", option)
    ask = request.read(subject)
    question = ask.only_question("compare")
    saved = [rare.load_proposal(path, ask.model) for path in proposal or ()]
    if ways := [*request.items("--method", method), *saved]:
        given["methods"] = ways
    given["max_seconds"] = clock.left(budget.max_seconds)  # for each, so that none is favoured
    with terminal.progress_bar("compare") as progress:
        found = comparison.compare(ask.model, question, progress=progress, **given)
    if as_json:
        terminal.say_json(found.to_dict())
    else:
        notes = [f"{s.label}: {s.result.advice}" for s in found.standings if s.result]
        terminal.say(
            results.heading(ask.model),
            *str(found).split("\n"),
            *(note for note in notes if not note.endswith(": ")),
            *(f"Assumed: {text}" for text in ask.model.assumptions),
        )
    promised = found.results and all(result.status.is_promise for result in found.results)
    raise typer.Exit(0 if promised else results.NO_PROMISE)
