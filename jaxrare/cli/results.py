"""Runs a command's questions one after another, prints their results and sets the exit code."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import typer

from jaxrare import formats
from jaxrare.cli import clock, terminal
from jaxrare.model.measures import Measure, Property
from jaxrare.model.model import Model
from jaxrare.results import display
from jaxrare.results.display import constant, title
from jaxrare.results.result import RESULT_FORMAT, Interrupted, Result, Status

__all__ = ["NO_PROMISE", "Task", "constant", "finish", "gather", "heading", "title"]

NO_PROMISE = 3


class Task(NamedTuple):
    """One result to get. `run` is called with the model, the question and two keywords."""

    model: Model
    question: Measure | Property
    method: str
    run: Callable[..., Result]


def gather(tasks: Sequence[Task], max_seconds: float) -> list[Result]:
    """Each task's result. Ctrl-C ends the list with the estimate so far."""
    found: list[Result] = []
    for task in tasks:
        query = formats.resolve(task.model, task.question)
        try:
            with terminal.progress_bar(title(query.name, query.time)) as progress:
                limit = max_seconds if found else clock.left(max_seconds)
                found.append(
                    task.run(task.model, task.question, max_seconds=limit, progress=progress)
                )
        except Interrupted as interruption:
            return [*found, interruption.result]
        except KeyboardInterrupt:
            nothing = Result(
                measure=query.name,
                time=query.time,
                constants=dict(task.model.constants),
                method=task.method,
                value=math.nan,
                standard_error=math.inf,
                interval=None,
                status=Status.INTERRUPTED,
                advice="Interrupted before there was any estimate.",
            )
            return [*found, nothing]
    return found


def finish(
    model: Model, results: Sequence[Result], *, several: bool, as_json: bool, last: str = ""
) -> NoReturn:
    """Print the results, and exit with 0 if each is a promise."""
    if as_json:
        objects = [result.to_dict() for result in results]
        terminal.say_json({"format": RESULT_FORMAT, "results": objects} if several else objects[0])
    else:
        body = _table(results) if several else _card(results[0])
        terminal.say(heading(model), *body, *display.assumed(results), *[last] * bool(last))
    raise typer.Exit(0 if all(result.status.is_promise for result in results) else NO_PROMISE)


def heading(model: Model, without: Sequence[str] = ()) -> str:
    given = display.assignments({n: v for n, v in model.constants.items() if n not in without})
    return f"{model.name} ({given})" if given else model.name


def _card(result: Result) -> list[str]:
    lines = terminal.columns(display.card(result), "  ")
    return [*lines, *display.advice(result), *_sensitivities(result, "Sensitivities")]


def _sensitivities(result: Result, caption: str) -> list[str]:
    if result.sensitivities is None:
        return []
    lines = terminal.columns(display.sensitivities(result), "  ")
    return [caption, *lines, *display.sensitivity_notes(result)]


def _table(results: Sequence[Result]) -> list[str]:
    heads = (
        "measure",
        "method",
        "value",
        "interval",
        "status",
        "paths",
        "rel. variance",
        "in sample",
        "s",
    )
    asked = ["target"] * any(result.target for result in results)
    worded = ["that is"] * any(map(display.in_words, results))
    rows, below = [(*heads, *asked, *worded)], []
    for result in results:
        name = title(result.measure, result.time)
        rows.append(
            (
                name,
                result.method,
                display.value(result),
                "-" if result.status is Status.EXACT else display.interval(result),
                result.status,
                f"{result.paths:,}" if result.paths else "-",
                display.number(result.relative_variance, 2),
                display.number(result.sample_relative_variance, 2),
                f"{result.seconds.total:.1f}",
                *(display.verdict(result.target) if result.target else "-" for _ in asked),
                *(display.in_words(result) or "-" for _ in worded),
            )
        )
        below += [f"{name}, {result.method}: {text}" for text in display.advice(result)]
        below += _sensitivities(result, f"Sensitivities of {name}, {result.method}")
    return terminal.columns(rows, "  ") + below
