"""Which tool's rules apply to a tree, and what in it means something only under a named tool."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxrare.errors import InvalidInputError, Place, UnsupportedError
from jaxrare.formats.galileo.elements import Node
from jaxrare.formats.galileo.tree import SILENT, Tree, reach
from jaxrare.formats.galileo.values import Number
from jaxrare.model import expr

DIALECTS = {"storm": "Storm", "dftcalc": "DFTCalc"}
ASK = "Give --dialect storm or --dialect dftcalc"


class _Sign(NamedTuple):
    """Something in a file that belongs to one dialect."""

    dialect: str
    what: str
    place: Place
    binding: bool = False  # the other tool's rules give it no meaning


def _signs(tree: Tree) -> Iterator[_Sign]:
    inputs = {child for node in tree.nodes for child in node.children}
    # DFTCalc gives an event with only prob= no time of failure, which static gates do not need.
    dynamic = any(node.kind not in ("basic", "and", "or", "vote") for node in tree.nodes)
    for node in tree.nodes:
        word, place, written = node.word, node.place, node.written
        for key in ("fail~", "repair~", "dorm~"):
            if key in written:
                yield _Sign("kepler", key, written[key])
        if word.startswith(("rbox", "repairbox")):
            yield _Sign("kepler", word, place)
        if node.repair or node.kind in ("inspection", "crew"):
            yield _Sign(
                "dftcalc", "an inspection" if node.kind == "inspection" else "repair", place, True
            )
        if node.unless("res", 0) is not None:
            yield _Sign("dftcalc", "res=", written["res"])
        if node.drawn_at_start:
            yield _Sign("storm", "prob= without lambda=", place, dynamic)
        elif node.chance and node.kind == "basic":
            yield _Sign("dftcalc", "prob= with lambda=", place, True)
        if node.kind == "fdep" and any(child.kind != "basic" for child in node.children[1:]):
            yield _Sign("dftcalc", "a gate as a dependent", place, True)
        if node.kind == "seq" and node is tree.top:
            yield _Sign("dftcalc", "seq as the top", place, True)
        elif node.kind == "seq" and node not in inputs:
            yield _Sign("storm", "seq outside the tree", place)
        if node.whole("transient"):
            yield _Sign("storm", "transient=", place, True)
        if word in ("pdep", "mutex"):
            yield _Sign("storm", word, place, True)
        elif word.startswith(("vot", "spare", "pand-", "pand<", "por-", "por<")):
            yield _Sign("storm", word, place)
        if "mean" in written or "shape" in written:
            yield _Sign("storm", "a Weibull or lognormal life", place)
        if any(number.free for number in node.numbers.values()):
            yield _Sign("storm", "param", place)


def choose(tree: Tree, dialect: str | None) -> set[str]:
    """Set the tree's rules, and return the dialects that its words belong to.

    Raises:
        InvalidInputError: The meaning depends on a dialect that is not given.
        UnsupportedError: The tree has something that the given dialect lacks.
    """
    signs = list(_signs(tree))
    first = {sign.dialect: sign for sign in reversed(signs)}
    for sign in signs:
        if dialect and sign.binding and sign.dialect != dialect:
            raise UnsupportedError(
                f"the {dialect} dialect has no meaning for {sign.what}",
                sign.place,
                "Leave out --dialect.",
            )
    tree.named = dialect is not None
    tree.rules = dialect or next((name for name in ("kepler", "dftcalc") if name in first), "storm")
    if tree.rules == "kepler":
        tree.assumptions.append(
            "Read as FIG's Kepler syntax. Priority and spare gates follow DFTCalc's rules."
        )
    _sequences(tree)
    _coverage(tree)
    _restoration(tree)
    _drop_silent_children(tree, tree.rules)
    _dormancy_by_word(tree)
    return set(first)


def _below(nodes: Iterable[Node]) -> list[Node]:
    below = reach(nodes, lambda node: [] if node.kind in SILENT else node.children)
    return [node for node in below if node.kind == "basic"]


def _set_dormancy(event: Node, factor: float) -> None:
    event.numbers["dorm"] = Number(factor, expr.const(factor), False)


def _sequences(tree: Tree) -> None:
    listed = {child for node in tree.nodes for child in node.children}
    inputs = [node for node in tree.of_kind("seq") if node in listed or node is tree.top]
    if inputs and tree.rules == "storm" and not tree.named:
        raise InvalidInputError(
            f"the dialects differ on '{inputs[0].name}': in Storm a seq restricts the order "
            "and never fails, and in DFTCalc it is an AND whose children fail in order",
            inputs[0].place,
            f"{ASK}.",
        )
    if tree.rules != "storm":
        tree.assume(inputs, "A seq is an AND whose children fail in order: {}.")
    if tree.follows("dftcalc"):
        events = _below(tree.of_kind("seq"))
        tree.assume(
            (event for event in events if event.unless("dorm", 0) is not None),
            "dorm= is 0 under a seq, as in DFTCalc: {}.",
        )
        for event in events:
            _set_dormancy(event, 0.0)


def _coverage(tree: Tree) -> None:
    covered = [event for event in tree.of_kind("basic") if event.unless("cov", 1) is not None]
    if covered and not tree.follows("storm"):
        raise UnsupportedError(
            f"coverage (cov=) of '{covered[0].name}' is not supported",
            covered[0].written["cov"],
            "Model an uncovered failure with pdep, or give --dialect storm, which ignores cov=.",
        )
    tree.assume(covered, "cov= is ignored, as in Storm: {}.")


def _restoration(tree: Tree) -> None:
    restored = [event for event in tree.of_kind("basic") if event.unless("res", 0) is not None]
    if tree.follows("storm"):
        tree.assume(restored, "res= is ignored, as in Storm: {}.")
        for event in restored:
            del event.numbers["res"]
        return
    for event in restored:
        if event.drawn_at_start:
            raise InvalidInputError(
                f"res= of '{event.name}' has no effect on an event with only prob=",
                event.written["res"],
                "Multiply prob by 1 - res, or give --dialect storm, which ignores res=.",
            )
        if event.count > 1 and not tree.named:
            raise InvalidInputError(
                f"res= of '{event.name}' could cancel only its failure, or any of its phases",
                event.written["res"],
                "Give --dialect dftcalc, where it applies in every phase.",
            )


def _dormancy_by_word(tree: Tree) -> None:
    """Without dorm=, a csp's spare is cold and an hsp's is hot, unless a tool is named."""
    gates = tree.of_kind("spare")
    words = ("csp", "hsp", "wsp", "spare")
    under = {
        word: set(_below(child for g in gates if g.word == word for child in g.children[1:]))
        for word in words
    }
    defaulted = []
    for event in tree.of_kind("basic"):
        above = [word for word in words if event in under[word]]
        if not above or not event.delay or {"dorm", "dorm~"} & event.written.keys():
            continue
        if not tree.named and above in (["csp"], ["hsp"]):
            _set_dormancy(event, float(above == ["hsp"]))
        elif tree.named or (tree.rules == "kepler" and above == ["spare"]):
            _set_dormancy(event, float(tree.rules == "storm"))
            defaulted.append(event)
    dormancy = "fails at its full rate" if tree.rules == "storm" else "cannot fail"
    tree.assume(defaulted, f"Without dorm=, a waiting spare {dormancy}: {{}}.")
    warm = [e for e in tree.nodes if e in under["csp"] and e.unless("dorm", 0) is not None]
    tree.assume(warm, "dorm= sets the rate of a waiting spare, even under a csp: {}.")


def _drop_silent_children(tree: Tree, rules: str) -> None:
    silent = (*SILENT, "seq") if rules == "storm" else SILENT
    dropped = []
    for gate in tree.nodes:
        kept = [child for child in gate.children if child.kind not in silent]
        if len(kept) == len(gate.children):
            continue
        if not kept or gate.kind in silent:
            child = next(child for child in gate.children if child.kind in silent)
            raise InvalidInputError(
                f"'{gate.name}' needs a child that can fail in place of '{child.name}'", gate.place
            )
        if gate.kind != "or":
            dropped += [child for child in gate.children if child.kind in silent]
        gate.children = kept
    tree.assume(dropped, "A gate that never fails is left out of its parent's children: {}.")


def is_silent(node: Node, rules: str) -> bool:
    """Whether a gate acts on its children and has no failure of its own."""
    return node.kind in SILENT or (node.kind == "seq" and rules == "storm")
