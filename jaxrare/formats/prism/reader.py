"""PRISM's `ctmc` and `dtmc` models."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any, NamedTuple, TypeVar

from jaxrare.errors import InvalidInputError, Place, UnsupportedError, suggest
from jaxrare.formats import declarations
from jaxrare.formats.constants import supplied_values
from jaxrare.formats.network import Action, Branch, Command, Network
from jaxrare.formats.prism import syntax, system
from jaxrare.formats.prism.words import Word, words_of
from jaxrare.formats.questions import with_questions
from jaxrare.formats.scope import OPERATOR_WORK, Definition, Frame, Node, Scope
from jaxrare.formats.start import single_start
from jaxrare.formats.text import Source
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model, Reward, Variable

_T = TypeVar("_T")
_DISCRETE = {"ctmc": False, "stochastic": False, "dtmc": True, "probabilistic": True}
_OTHER_TYPES: tuple[str, ...] = (
    "mdp",
    "nondeterministic",
    "pta",
    "pomdp",
    "popta",
    "ma",
    "smg",
    "ctmdp",
    "lts",
)
_OTHER_TYPES += ("csg", "tsg", "tptg", "idtmc", "imdp", "gsmp")
_OTHER_BLOCKS = {
    "endinvariant": "clock invariants",
    "endobservables": "observables",
    "endplayer": "the players of a game",
}


class _Module(NamedTuple):
    name: Node
    text: syntax.ModuleText
    frame: Frame


@declarations.collector_paused()
def read(text: str, source: str, *, constants: Mapping[str, Any] | None = None) -> Model:
    """The model in `text`, which came from the file `source`."""
    try:
        parts = syntax.parse_declarations(Source(source, text))
    except (InvalidInputError, UnsupportedError):
        _refuse_other_types(Source(source, text))
        raise
    return declarations.with_structure_fixed(
        lambda scope: _Reader(scope, parts, source).build(constants)
    )


def _refuse_other_types(source: Source) -> None:
    """Name another type of model, whose own syntax has been taken for a mistake."""
    depth = 0
    words = words_of(source)
    for before, word in itertools.pairwise([Word(";", 0), *words]):
        if not depth and (before.text == ";" or before.text.startswith("end")):
            if word.text in _OTHER_TYPES:
                raise _unsupported_type(word.text, _at(source, word))
            if word.text in _DISCRETE:
                break
        depth += (word.text in ("module", "rewards")) - (word.text in ("endmodule", "endrewards"))
    for before, word in itertools.pairwise(words):
        if word.text in _OTHER_BLOCKS:
            raise UnsupportedError(
                f"{_OTHER_BLOCKS[word.text]} are not supported", _at(source, word)
            )
        if (before.text, word.text) == (":", "clock"):
            raise UnsupportedError("clock variables are not supported", _at(source, word))


def _at(source: Source, word: Word) -> Place:
    return source.place(word.at, len(word.text))


def _unsupported_type(name: str, place: Place) -> UnsupportedError:
    hint = "jaxrare reads ctmc and dtmc models, which leave no choice open."
    return UnsupportedError(f"the model type '{name}' is not supported", place, hint)


def _size(module: syntax.ModuleText) -> int:
    """Roughly how many operators a copy of the module has."""
    stack = [command.guard for command in module.commands]
    for command in module.commands:
        for weight, assignments in command.branches:
            stack += [weight or command.action, *(value for _, value in assignments)]
    size = len(module.variables) + len(module.commands)
    while stack:
        node = stack.pop()
        stack.extend(node.args)
        size += bool(node.args)
    return size


class _Reader:
    def __init__(self, scope: Scope, parts: list[Any], source: str) -> None:
        self.scope, self.parts, self.source = scope, parts, source
        self.variables: dict[str, Variable] = {}
        self.owners: dict[str, str | None] = {}
        self.places: dict[tuple[str, str], Node] = {}
        self.action_names: set[str] = set()

    def each(self, kind: type[_T]) -> list[_T]:
        return [part for part in self.parts if isinstance(part, kind)]

    def claim(self, space: str, name: str, node: Node) -> None:
        if first := self.places.get((space, name)):
            raise InvalidInputError(
                f"the {space} '{name}' is declared twice",
                node.place,
                f"The other is on line {first.place.line}.",
            )
        self.places[space, name] = node

    def build(self, constants: Mapping[str, Any] | None) -> Model:
        scope, discrete = self.scope, self.is_discrete()
        for definition in self.each(Definition):
            self.claim("name", definition.name.value, definition.name)
            scope.definitions[definition.name.value] = definition
        scope.supplied = supplied_values(constants, scope.definitions)
        modules = self.modules()
        variables = self.declare_variables(modules)
        network = Network(scope, variables)
        actions = self.actions(modules, network if discrete else None)
        for action in actions:
            network.add(action)
        if discrete:
            network.share_steps(actions)
        rewards = self.rewards(network, self.action_names | {action.name for action in actions})
        declarations.define_labels(scope, self.each(syntax.LabelText))
        idle = self.idle(modules)
        named = declarations.named_values(scope)
        named["unused"] += tuple(idle)
        model = Model(
            name=PurePath(self.source).stem,
            variables=tuple(variables),
            events=tuple(network.events),
            labels=dict(scope.labels),
            rewards=rewards,
            requirements=tuple(network.requirements),
            discrete=discrete,
            assumptions=tuple(dict.fromkeys(network.assumptions)),
            **named,
        )
        return with_questions(model, {}, scope)

    def idle(self, modules: list[_Module]) -> list[str]:
        """Variables that nothing reads, and renamings of what the module never mentions."""
        idle = [
            f"variable '{n}'" for n in self.variables if n not in self.scope.used and n != "down"
        ]
        for name, text, frame in modules:
            if frame.renaming:
                mentioned = frame.mentioned | {v.name.value for v in text.variables}
                for command in text.commands:
                    mentioned.add(command.action.value)
                    mentioned.update(t.value for _, sets in command.branches for t, _ in sets)
                self.refuse_misspelt(name, mentioned, frame.renaming)
                idle += [
                    f"renaming {old}={new} in the module {name.value}"
                    for old, new in frame.renaming.items()
                    if old not in mentioned
                ]
        return idle

    def refuse_misspelt(self, copy: Node, mentioned: set[str], renaming: Mapping[str, str]) -> None:
        """Refuse to rename what exists nowhere, if the copy plainly lacks a renaming for it."""
        for old, new in renaming.items():
            if old in mentioned or ("name", old) in self.places or old in self.action_names:
                continue
            hint = suggest(old, mentioned - renaming.keys())
            if hint or (new in self.scope.definitions and new not in self.scope.used):
                cause = f"the renaming {old}={new} has no effect: nothing is named '{old}'"
                raise InvalidInputError(cause, copy.place, hint or "Correct it, or remove it.")

    def is_discrete(self) -> bool:
        words = self.each(Node)
        if any(word.value not in _DISCRETE for word in words):
            _refuse_other_types(words[0].source)
        for word in words:
            if word.value in _OTHER_TYPES:
                raise _unsupported_type(word.value, word.place)
            if word.value not in _DISCRETE:
                known = [*_DISCRETE, "module", "const", "formula", "label", "rewards", "global"]
                hint = suggest(word.value.lower(), known)
                raise InvalidInputError(
                    f"syntax error: unexpected '{word.value}'", word.place, hint
                )
        if len(words) > 1:
            raise InvalidInputError("the model's type is given twice", words[1].place)
        if not self.each(syntax.ModuleText):
            raise InvalidInputError("the file has no module", Place(self.source))
        if not words:
            raise UnsupportedError(
                "with no model type, PRISM reads this as an mdp, which is not supported",
                Place(self.source, 1),
                "If it is a Markov chain, write ctmc or dtmc on the first line.",
            )
        return _DISCRETE[words[0].value]

    def modules(self) -> list[_Module]:
        written = {text.name.value: text for text in self.each(syntax.ModuleText)}
        modules = []
        for part in self.parts:
            if isinstance(part, syntax.ModuleText):
                modules.append(_Module(part.name, part, self.scope.top))
            elif isinstance(part, syntax.CopyText):
                original = part.original
                if original.value not in written:
                    raise InvalidInputError(
                        f"there is no module '{original.value}', written out in full, to rename",
                        original.place,
                        suggest(original.value, written),
                    )
                text = written[original.value]
                modules.append(_Module(part.name, text, Frame(self.renaming(part, text))))
        sizes, work = {name: _size(text) for name, text in written.items()}, 0
        for module in modules:
            self.claim("module", module.name.value, module.name)
            work += OPERATOR_WORK * sizes[module.text.name.value]
            self.scope.foresee(work, module.name)
        return modules

    def renaming(self, copy: syntax.CopyText, original: syntax.ModuleText) -> dict[str, str]:
        renaming: dict[str, str] = {}
        for old, new in copy.pairs:
            definition = self.scope.definitions.get(old.value)
            if definition and definition.kind is None:
                raise InvalidInputError(
                    f"'{old.value}' is a formula, which is expanded before any renaming",
                    old.place,
                    "Rename what the formula reads.",
                )
            if old.value in renaming:
                raise InvalidInputError(f"'{old.value}' is renamed twice", old.place)
            renaming[old.value] = new.value
        for variable in original.variables:
            if variable.name.value not in renaming:
                cause = f"this copy must rename the variable '{variable.name.value}'"
                raise InvalidInputError(cause, copy.name.place)

        return renaming

    def declare_variables(self, modules: list[_Module]) -> list[Variable]:
        scope = self.scope
        found = [(text, None, scope.top) for text in self.each(syntax.VariableText)]
        owned = [(text, m.name, m.frame) for m in modules for text in m.text.variables]
        named = [(f.renaming.get(t.name.value, t.name.value), t, o, f) for t, o, f in found + owned]
        for name, text, owner, frame in named:
            self.claim("name", name, owner if owner and frame.renaming else text.name)
            if text.type == "double":
                raise UnsupportedError(f"'{name}' is a real variable", text.name.place)
            self.owners[name] = owner.value if owner else None
            scope.values[name] = expr.var(name) != 0 if text.type == "bool" else expr.var(name)
        for name, text, _, frame in named:
            bounds = None if text.type == "bool" else text.bounds or (None, None)
            self.variables[name] = declarations.declare_variable(
                scope, name, text.name, bounds, text.start, frame
            )
        variables = list(self.variables.values())
        for keyword, body in self.each(syntax.InitText):
            self.claim("block", "init", keyword)
            for name, text, _, _ in named:
                if text.start:
                    cause = f"'{name}' has its own init, and the model has an init block"
                    raise InvalidInputError(cause, text.start.place)
            condition = scope.typed(body, "bool", "the init block")
            variables = single_start(scope, variables, self.variables, condition, keyword)
        return variables

    def actions(self, modules: list[_Module], checker: Network | None) -> list[Action]:
        labelled: dict[str, list[tuple[str, Command]]] = {}
        for module in modules:
            own = labelled[module.name.value] = []
            for text in module.text.commands:
                command = self.command(module, text)
                name = module.frame.renaming.get(text.action.value, text.action.value)
                own.append((name, checker.distribution(command) if checker else command))
        self.action_names = {name for own in labelled.values() for name, _ in own}
        return system.actions_of(labelled, self.each(syntax.SystemText))

    def command(self, module: _Module, text: syntax.CommandText) -> Command:
        scope, frame = self.scope, module.frame
        guard, branches = scope.typed(text.guard, "bool", "a guard", frame), []
        for weight, assignments in text.branches:
            scope.spend(1 + len(assignments), text.action)
            updates: dict[str, Expr] = {}
            for target, value in assignments:
                name = frame.renaming.get(target.value, target.value)
                self.check_target(name, target, module.name.value, updates)
                kind: Any = "bool" if self.variables[name].is_bool else "int"
                new = scope.typed(value, kind, f"the new value of '{name}'", frame)
                updates[name] = expr.as_number(new)
            role = "a rate or probability"
            rate = scope.typed(weight, "real", role, frame) if weight else expr.ONE
            branches.append(Branch(rate, updates))
        return Command(module.name.value, guard, branches, text.action.place)

    def check_target(self, name: str, at: Node, module: str, updates: Mapping[str, Expr]) -> None:
        if name not in self.variables:
            hint = suggest(name, self.variables)
            raise InvalidInputError(f"'{name}' is set, but is not a variable", at.place, hint)
        if self.owners[name] not in (None, module):
            raise InvalidInputError(
                f"the module '{module}' sets '{name}', which belongs to '{self.owners[name]}'",
                at.place,
                "Declare it global, or synchronise the modules on an action.",
            )
        if name in updates:
            raise InvalidInputError(f"'{name}' is set twice in one update", at.place)

    def rewards(self, network: Network, actions: set[str]) -> dict[str, Reward]:
        numbers: defaultdict[str, list[int]] = defaultdict(list)
        for number, action in enumerate(network.actions):
            numbers[action.name].append(number)
        rewards = {}
        for position, (title, items) in enumerate(self.each(syntax.RewardsText), 1):
            name = title.value or str(position)
            self.claim("reward structure", name, title)
            terms: defaultdict[str | None, list[Expr]] = defaultdict(list)
            for on, guard, value in items:
                if on and on.value and on.value not in actions:
                    hint = suggest(on.value, actions)
                    raise InvalidInputError(
                        f"no command has the action '{on.value}'", on.place, hint
                    )
                applies = self.scope.typed(guard, "bool", "a reward's guard")
                pay = self.scope.typed(value, "real", "a reward")
                terms[on.value if on else None].append(expr.where(applies, pay, 0))
            rate, impulses = expr.add(*terms.pop(None, [])), dict[int, Expr]()
            for action_name, pays in terms.items():
                self.scope.spend(len(numbers[str(action_name)]), title)
                impulses |= dict.fromkeys(numbers[str(action_name)], expr.add(*pays))
            rewards[name] = Reward(rate, impulses)
        return rewards
