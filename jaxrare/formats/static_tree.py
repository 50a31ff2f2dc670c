"""The logic of a static fault tree, over conditions that another reader gives its basic events."""

from __future__ import annotations

from collections.abc import Mapping

from jaxrare.errors import InvalidInputError, Place, UnsupportedError, suggest
from jaxrare.formats.galileo import parse
from jaxrare.formats.galileo.tree import bottom_up, read_tree
from jaxrare.formats.galileo.values import Values
from jaxrare.formats.openpsa.definitions import Definition, Definitions
from jaxrare.formats.openpsa.document import Documents
from jaxrare.formats.openpsa.formulas import Formulas, house_value, vote
from jaxrare.model import expr
from jaxrare.model.expr import Expr


def tree_logic(text: str, source: str, conditions: Mapping[str, Expr]) -> dict[str, Expr]:
    """Every gate of an Open-PSA or Galileo tree by name, and its top as "down".

    The tree's own numbers are not used, and it need not define its basic events. An Open-PSA file
    with several tops has no "down".

    Args:
        conditions: Where each basic event has failed.

    Raises:
        InvalidInputError: The tree is wrong, or reads a basic event that has no condition.
        UnsupportedError: It has a dynamic gate or a common-cause group.

    Example:
        >>> failed = {name: expr.var(name) > 0 for name in "AB"}
        >>> tree_logic("toplevel T; T and A B;", "pair.dft", failed)["down"]
        A>0 & B>0
    """
    return (_open_psa if text.lstrip().startswith("<") else _galileo)(text, source, conditions)


def _condition(name: str, place: Place, conditions: Mapping[str, Expr]) -> Expr:
    if name not in conditions:
        hint = suggest(name, list(conditions)[:2000])
        raise InvalidInputError(f"the basic event '{name}' is no part of the system", place, hint)
    return conditions[name]


def _open_psa(text: str, source: str, conditions: Mapping[str, Expr]) -> dict[str, Expr]:
    definitions = Definitions(Documents([(text, source)]).elements)
    for kind in ("CCF-group", "event-tree"):
        for found in definitions.of_kind[kind]:
            raise found.element.unsupported("Only a tree's gates can be taken into a system.")
    definitions.declare_undefined_events()

    def leaf(event: Definition) -> Expr:
        if event.kind == "house-event":
            return expr.const(house_value(event))
        return _condition(event.name, event.element.place, conditions)

    formulas = Formulas(definitions, leaf)
    gates, tops = formulas.gates(), formulas.tops
    if not gates:
        raise InvalidInputError("the file defines no gate", Place(source))
    return {**gates, "down": gates[tops[0].name]} if len(tops) == 1 else gates


def _galileo(text: str, source: str, conditions: Mapping[str, Expr]) -> dict[str, Expr]:
    statements = parse(text, source)
    declared = {tokens[-1].text: 1 for tokens in statements if tokens[0].keyword == "param"}
    tree = read_tree(statements, source, Values(declared, source), undefined=conditions)
    failed: dict[str, Expr] = {}
    for node in tree.nodes:
        if node.kind not in ("basic", "and", "or", "vote"):
            raise UnsupportedError(
                f"'{node.name}' is {node.word}, which is not a static gate",
                node.place,
                "Only and, or and voting gates can be taken into a system.",
            )
    for node in bottom_up(tree.nodes, lambda node: node.children):
        parts = [failed[child.name] for child in node.children]
        if node.kind == "basic":
            failed[node.name] = _condition(node.name, node.place, conditions)
        else:
            failed[node.name] = vote(len(parts) if node.kind == "and" else node.count, parts)
    gates = {node.name: failed[node.name] for node in tree.nodes if node.kind != "basic"}
    return {**gates, "down": failed[tree.top.name]}
