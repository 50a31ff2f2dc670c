"""`jaxrare compare`."""

import dataclasses
from typing import Annotated

import typer

import jaxrare as rare
from jaxrare.cli import clock
from jaxrare.cli import options as opt

_METHODS = "The methods to run. The default is crude,bfb,zva,learned."
_SEEDS = "Run each method with so many seeds, for an error bar on its gain."
_OUTPUT = "Also write the table to a .csv or .tex file."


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
    seeds: Annotated[str | None, opt.text("--seeds", "N", _SEEDS)] = None,
    output: Annotated[str | None, opt.text("--output", "FILE", _OUTPUT, "-o")] = None,
    as_json: opt.Json = False,
) -> None:
    """Run methods side by side, each with the same budget and seed.

    An --option goes to each method that has it, and one such as bfb.p=0.8 to that method alone.
    """
    from jaxrare.cli import request, results, terminal
    from jaxrare.studies import comparison, comparison_result

    given = request.settings(budget)
    given["options"] = request.pairs("--option", option)
    given["seeds"] = 1 if seeds is None else request.count("--seeds", seeds)
    ask = request.read(subject)
    if output is not None:
        kind = comparison_result.KINDS[comparison_result.suffix_of(output)]
        request.require_output(output, kind, ask.model, None)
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
        terminal.say(
            results.heading(ask.model),
            *str(found).split("\n"),
            *(f"Assumed: {text}" for text in ask.model.assumptions),
        )
    if output is not None:
        found.save(output)
    promised = found.results and all(r.status.is_promise for s in found.standings for r in s.runs)
    raise typer.Exit(0 if promised else results.NO_PROMISE)
