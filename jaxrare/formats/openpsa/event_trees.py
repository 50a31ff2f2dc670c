"""Event trees, walked into a condition for each sequence."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from jaxrare.errors import InvalidInputError, TooLargeError, UnsupportedError
from jaxrare.formats.galileo.values import FRACTION
from jaxrare.formats.openpsa.definitions import Definition, Definitions, descendants, in_order
from jaxrare.formats.openpsa.document import Element
from jaxrare.formats.openpsa.expressions import Expressions, Progress
from jaxrare.formats.openpsa.formulas import Formulas, Settings
from jaxrare.formats.openpsa.parts import Parts
from jaxrare.model import expr
from jaxrare.model.expr import Expr

MAX_STEPS = 200_000

_ENDS = ("fork", "sequence", "branch")
_INSTRUCTIONS = ("collect-formula", "collect-expression", "set-house-event", "if", "block", "rule")
_SECTIONS = ("define-functional-event", "define-sequence", "define-branch", "initial-state")


@dataclasses.dataclass(frozen=True)
class _Walk:
    """A path so far.

    Attributes:
        chance: The product of the expressions collected since the last fork.
        formulas: How many formulas have been collected.
        end: The fork or the sequence that it has come to.
    """

    tree: Definition
    progress: Progress
    condition: Expr = expr.TRUE
    chance: Expr = expr.ONE
    formulas: int = 0
    settings: Settings = frozenset()
    end: Element | None = None


class EventTrees:
    """The labels of sequences, initiating events and consequences.

    Attributes:
        roots: The initiating events whose trees are not continuations of others.
    """

    def __init__(
        self, definitions: Definitions, formulas: Formulas, expressions: Expressions, parts: Parts
    ) -> None:
        self._definitions, self._formulas = definitions, formulas
        self._expressions, self._parts = expressions, parts
        self._steps = 0
        trees = definitions.of_kind["event-tree"]
        for tree in trees:
            self._check(tree)
        reused = [
            *trees,
            *(d for kind in ("rule", "sequence", "branch") for d in definitions.of_kind[kind]),
        ]
        in_order(reused, self._uses, ())
        linked = {used for user in reused for used in self._uses(user) if used.kind == "event-tree"}
        self._starts = {
            event: definitions.find(event.element, "event-tree", "event-tree")
            for event in definitions.of_kind["initiating-event"]
            if "event-tree" in event.element.attributes
        }
        started = linked | set(self._starts.values())
        self._starts |= {tree: tree for tree in trees if tree not in started}
        self.roots = [event for event, tree in self._starts.items() if tree not in linked]

    def labels(self) -> dict[str, Expr]:
        """`I.S` for sequence S after the event I; `I` for any; `S` where one root leads to it."""
        labels: dict[str, Expr] = {}
        walked = {event: self._sequences(event) for event in self._starts}
        reached = Counter(name for event in self.roots for name in walked[event][0])
        for event in self.roots:
            sequences, exclusive = walked[event]
            if exclusive and len(self.roots) == 1:
                labels["down"] = expr.any_of(sequences.values())
            labels |= {name: tree for name, tree in sequences.items() if reached[name] == 1}
        for event, (sequences, exclusive) in walked.items():
            if exclusive:
                labels.setdefault(event.name, expr.any_of(sequences.values()))
            labels |= {f"{event.name}.{name}": tree for name, tree in sequences.items()}
        return self._with_consequences(labels)

    def _with_consequences(self, labels: dict[str, Expr]) -> dict[str, Expr]:
        definitions = self._definitions
        ends: dict[Definition, set[tuple[str, str]]] = {}

        def members(group: Definition) -> Iterable[Definition]:
            grouped = group.kind == "consequence-group"
            return map(definitions.find, group.element.children) if grouped else ()

        wanted = definitions.of_kind["consequence"] + definitions.of_kind["consequence-group"]
        for found in in_order(wanted, members, ()):
            ends[found] = {end for member in members(found) for end in ends.get(member, ())}
            if found.kind == "consequence":
                event, sequence = found.element.operands(2, 2)
                ends[found] = {(definitions.find(event, "initiating-event").name, sequence["name"])}
            paths = sorted(".".join(end) for end in ends[found])
            if missing := [path for path in paths if path not in labels]:
                raise InvalidInputError(f"no path leads to '{missing[0]}'", found.element.place)
            if (
                len({event for event, _ in ends[found]}) == 1
            ):  # chances given unlike events do not add
                labels.setdefault(found.name, expr.any_of(labels[path] for path in paths))
        return labels

    def _check(self, tree: Definition) -> None:
        for part in tree.element.children:
            if part.tag not in _SECTIONS:
                raise part.misplaced("a part of an event tree", _SECTIONS)
        if sum(part.tag == "initial-state" for part in tree.element.children) != 1:
            raise InvalidInputError(f"'{tree.name}' needs one <initial-state>", tree.element.place)
        forked = {p["name"] for p in tree.element.children if p.tag == "define-functional-event"}
        for part in descendants(tree.element):
            part.scope = (tree.name,) if part.tag in ("sequence", "branch") else ()
            if part.tag == "fork" and part["functional-event"] not in forked:
                raise InvalidInputError(
                    f"'{tree.name}' defines no functional event '{part['functional-event']}'",
                    part.place,
                )

    def _uses(self, user: Definition) -> Iterator[Definition]:
        for part in descendants(user.element):
            if part.tag in ("rule", "event-tree", "branch", "sequence"):
                yield self._find(part)

    def _find(self, reference: Element) -> Definition:
        """What a reference means. A sequence may be that of another tree."""
        if reference.tag == "sequence":
            name = reference["name"]
            if not self._definitions.lookup("sequence", name, reference.scope):
                for tree in self._definitions.of_kind["event-tree"]:
                    if found := self._definitions.lookup("sequence", name, (tree.name,)):
                        return found
        return self._definitions.find(reference)

    def _sequences(self, event: Definition) -> tuple[dict[str, Expr], bool]:
        """Each sequence's condition, and whether their chances are those of exclusive outcomes."""
        tree = self._starts[event]
        if event is not tree and event.element.children:
            raise UnsupportedError(
                f"an initiating event with <{event.element.children[0].tag}> is not supported",
                event.element.place,
                "Collect it in the tree's <initial-state>.",
            )
        start = self._advance(_Walk(tree, Progress(event.name, {})), _initial_state(tree))
        paths, exclusive = defaultdict(list), True
        stack = [self._weighed(start, event.name)]
        while stack:
            walk = stack.pop()
            assert walk.end
            if walk.end.tag == "fork":
                onward, parted = self._fork(walk, walk.end)
                stack += reversed(onward)
                exclusive &= parted
            else:
                paths[walk.end["name"]].append(walk.condition)
        for name, conditions in paths.items():
            if len(conditions) > 1 and not exclusive:
                raise UnsupportedError(
                    f"several paths lead to '{name}', and the chances at a fork sum to over 1",
                    tree.element.place,
                    "Collect 1 - p on each path of success.",
                )
        return {name: expr.any_of(found) for name, found in paths.items()}, exclusive

    def _fork(self, walk: _Walk, fork: Element) -> tuple[list[_Walk], bool]:
        """Each path up to its next fork, and whether no two are counted for one outcome."""
        name, (initiator, states) = fork["functional-event"], walk.progress
        if name in states:
            raise InvalidInputError(f"a path forks twice on '{name}'", fork.place)
        onward: dict[str, _Walk] = {}
        for path in fork.operands(1):
            if path.tag != "path":
                raise path.misplaced("<path>", ["path"])
            if path["state"] in onward:
                raise InvalidInputError(
                    f"the fork has the state '{path['state']}' twice", path.place
                )
            progress = Progress(initiator, {**states, name: path["state"]})
            onward[path["state"]] = self._advance(
                dataclasses.replace(walk, progress=progress), path
            )
        walks = list(onward.values())
        chances = [each.chance for each in walks]
        if all(chance is expr.ONE for chance in chances):
            return walks, True
        if len(walks) == 1 or self._parts.numbers.value(expr.add(*chances)) > 1 + 1e-9:
            parted = len(walks) == 1 or all(each.formulas > walk.formulas for each in walks)
            return [self._weighed(each, name) for each in walks], parted
        taken = self._parts.choice(name, chances, fork)
        return [
            dataclasses.replace(each, condition=each.condition & chosen, chance=expr.ONE)
            for each, chosen in zip(walks, taken, strict=True)
        ], True

    def _weighed(self, walk: _Walk, name: str) -> _Walk:
        """The walk with its chance as an event of its own."""
        assert walk.end
        happens = self._parts.failure(name, walk.chance, walk.end)
        return dataclasses.replace(walk, condition=walk.condition & happens, chance=expr.ONE)

    def _advance(self, walk: _Walk, branch: Element) -> _Walk:
        """Follow a branch through named branches and linked trees, to a fork or a last sequence."""
        while True:
            *instructions, end = branch.operands(1)
            if end.tag not in _ENDS:
                raise end.misplaced("<fork>, <sequence> or <branch> at the end of a branch", _ENDS)
            walk, link = self._run(walk, instructions)
            if link:
                raise InvalidInputError("only a sequence may link to an event tree", link.place)
            if end.tag == "branch":
                branch = self._find(end).element
                continue
            if end.tag == "sequence":
                walk, link = self._run(walk, self._find(end).element.children)
            if link is None:
                return dataclasses.replace(walk, end=end)
            tree = self._find(link)
            walk = dataclasses.replace(walk, tree=tree, progress=walk.progress._replace(states={}))
            branch = _initial_state(tree)

    def _run(self, walk: _Walk, instructions: list[Element]) -> tuple[_Walk, Element | None]:
        """The walk after some instructions, and the link to another tree that ends them."""
        stack, link = instructions[::-1], None
        self._steps += 1
        while stack:
            step, self._steps = stack.pop(), self._steps + 1
            if self._steps > MAX_STEPS:
                raise TooLargeError(
                    f"the event trees take more than {MAX_STEPS:,} steps", step.place
                )
            if link:
                raise InvalidInputError("nothing may follow a link to an event tree", step.place)
            if step.tag == "event-tree":
                link = step
            elif step.tag in ("block", "rule"):
                stack += reversed(
                    (self._find(step).element if step.tag == "rule" else step).children
                )
            elif step.tag == "if":
                condition, then, *otherwise = step.operands(2, 3)
                stack += [then] if self._expressions.holds(condition, walk.progress) else otherwise
            else:
                walk = self._collect(walk, step)
        if self._steps > MAX_STEPS:
            raise TooLargeError(
                f"the event trees take more than {MAX_STEPS:,} steps", walk.tree.element.place
            )
        return walk, link

    def _collect(self, walk: _Walk, step: Element) -> _Walk:
        if step.tag == "collect-formula":
            condition = walk.condition & self._formulas.held_by(step, walk.settings)
            return dataclasses.replace(walk, condition=condition, formulas=walk.formulas + 1)
        if step.tag == "collect-expression":
            chance = self._expressions.number(step.only, walk.progress)
            self._parts.numbers.check("a collected chance", chance, FRACTION, step)
            return dataclasses.replace(walk, chance=walk.chance * chance)
        if step.tag == "set-house-event":
            if (direction := step.attributes.get("direction", "forward")) != "forward":
                raise UnsupportedError(f"the direction '{direction}' is not supported", step.place)
            house = self._definitions.find(step, "house-event")
            settings = {**dict(walk.settings), house: step.only.truth()}
            return dataclasses.replace(walk, settings=frozenset(settings.items()))
        if step.tag in ("set-gate", "set-basic-event", "set-parameter"):
            raise step.unsupported("Switch between the alternatives with a house event.")
        raise step.misplaced("an instruction", _INSTRUCTIONS)


def _initial_state(tree: Definition) -> Element:
    return next(part for part in tree.element.children if part.tag == "initial-state")
