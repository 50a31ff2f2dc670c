"""Dynamic fault trees in the Galileo format, with repair."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from jaxrare.errors import InvalidInputError, Place
from jaxrare.formats.galileo import caveats, dialects, doubts, readings
from jaxrare.formats.galileo.description import describe
from jaxrare.formats.galileo.dormancy import Dormancy
from jaxrare.formats.galileo.events import Events
from jaxrare.formats.galileo.layout import Layout
from jaxrare.formats.galileo.logic import Explained, Present
from jaxrare.formats.galileo.storm_json import is_json, is_repaired, json_statements
from jaxrare.formats.galileo.syntax import Token, statements
from jaxrare.formats.galileo.tree import read_tree
from jaxrare.formats.galileo.values import Values
from jaxrare.model import expr
from jaxrare.model.model import Model

__all__ = ["parse", "read"]


def parse(text: str, source: str) -> list[list[Token]]:
    """The statements of a tree, from Galileo text or from Storm's JSON."""
    return list((json_statements if is_json(text) else statements)(text, source))


def read(
    text: str,
    source: str,
    *,
    constants: Mapping[str, Any] | None = None,
    dialect: str | None = None,
) -> Model:
    """The model of a fault tree. Each gate and event is a label, and "down" is the top.

    Args:
        text: The tree, as Galileo text or in Storm's JSON format.
        source: The name of its file, for messages.
        constants: Values for its `param`s, or in place of its numbers, such as "Pump.lambda".
            With "file_order" true, the order of the file settles every race.
        dialect: "storm" or "dftcalc". Without it, the words of the file must settle its meaning.

    Raises:
        InvalidInputError: The tree is wrong, or its meaning depends on a choice not given.
        UnsupportedError: It has a feature that is not covered, or is past a limit.

    Example:
        >>> read("toplevel T; T and A B; A lambda=1e-3; B lambda=2e-3;", "pair.dft")
        <Model pair: 2 variables, 2 events>
    """
    if dialect is not None and dialect not in dialects.DIALECTS:
        raise InvalidInputError(
            f"unknown dialect '{dialect}'", Place(source), "The dialects are storm and dftcalc."
        )
    values = Values(constants or {}, source)
    written = parse(text, source)
    if is_json(text) and not is_repaired(written):
        dialect = dialect or "storm"
    tree = read_tree(written, source, values)
    spoken = dialects.choose(tree, dialect)
    layout = Layout(tree)
    present = Present(layout)
    dormancy = Dormancy(present)
    caveats.check(layout, dormancy)
    events = tuple(Events(present, dormancy).all())
    in_doubt = doubts.of_meaning(layout, dormancy, spoken)
    races = doubts.of_order(layout)
    if values.file_order:
        tree.assume(
            (node for race in races for node in race.nodes),
            "The order of the file settles the races at {}.",
        )
    else:
        in_doubt += races
    unsettled = readings.settle(layout, in_doubt, values.parameters)

    logic = Explained(present) if layout.pools else present
    labels = {node.name: logic.failed(node) for node in layout.order if node not in unsettled}
    tree.assume(
        (node for node in layout.order if node.name == "down" and node is not tree.top),
        "The label 'down' is the top of the tree, and not the element {}.",
    )
    labels["down"] = logic.failed(tree.top)

    arguments = (arg for event in events if event.clock for arg in event.clock.arguments.values())
    used = expr.parameters_of(*(event.rate for event in events), *arguments)
    idle = [f"the parameter '{name}'" for name in values.declared if name not in used]
    return Model(
        name=PurePath(source).stem,
        variables=tuple(layout.variables),
        events=events,
        parameters={name: value for name, value in values.parameters.items() if name in used},
        constants=dict(values.constants),
        labels=labels,
        describe=functools.partial(describe, layout),
        assumptions=tuple(tree.assumptions),
        unused=(*tree.unused, *idle),
    )
