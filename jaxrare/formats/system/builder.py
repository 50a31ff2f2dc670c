"""Systems written in Python."""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
import linecache
import os
from collections.abc import Iterable, Mapping
from typing import Any

from jaxrare.errors import InvalidInputError, Place, TooLargeError
from jaxrare.formats.system import graphs, profiles
from jaxrare.formats.system.document import MAX_NESTING, Document, Key
from jaxrare.formats.text import Files
from jaxrare.model.laws import Law
from jaxrare.model.model import Model


def caller(depth: int) -> Place:
    """The line of Python that is `depth` calls above the function that asks."""
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame and frame.f_back
    if frame is None:
        return Place("system")
    file, line = frame.f_code.co_filename, frame.f_lineno
    return Place(file, line, text=linecache.getline(file, line).strip())


class System:
    """Collects parts, groups, crews, networks and common causes into a model.

    Each method takes the keys of the TOML table of its name, with the same meaning. A life or a
    repair time that is not exponential is a law, such as `life=Weibull(shape=2, mean="5 years")`.

    Example:
        >>> plant = System("plant")
        >>> plant.crew("fitter", policy="shared", mttr="8 hours")
        >>> plant.part("pump", count=3, needed=2, mttf="2 years", crew="fitter")
        >>> plant.part("valve", count=2, needed=1, fit=900, crew="fitter")
        >>> plant.build(down="pump or valve")
        <Model plant: 2 variables, 4 events>
    """

    def __init__(self, name: str = "system", *, time_unit: str = "hours") -> None:
        self._tables: dict[str, Any] = {"format": 1, "name": name, "time_unit": time_unit}
        self._places: dict[Key, Place] = dict.fromkeys([("name",), ("time_unit",)], caller(1))
        self._graphs: dict[str, Document] = {}
        self._files = Files()
        self._profile: tuple[float, ...] = ()

    def parameter(self, name: str, value: float | str | Mapping[str, Any]) -> None:
        """Name a number, which quantities can use as in `count="2*n"`."""
        self._add("parameters", name, value)

    def part(self, name: str, /, **keys: Any) -> None:
        """Add a type of component."""
        self._add("parts", name, keys)

    def group(self, name: str, /, **keys: Any) -> None:
        """Add an assembly, which holds whatever is declared `within` it."""
        self._add("groups", name, keys)

    def crew(self, name: str, /, **keys: Any) -> None:
        """Add a class of repairers."""
        self._add("crews", name, keys)

    def cause(self, name: str, /, **keys: Any) -> None:
        """Add a common cause: a shock that fails several units at once."""
        self._add("causes", name, keys)

    def network(self, name: str, /, links: Any = None, **keys: Any) -> None:
        """Add a network, which conditions read as `connected(name, ...)`.

        Args:
            links: A networkx graph; a list of `(from, to)` or `(from, to, keys)`; or tables by
                name. Or give the path of a CSV table, list of pairs or GraphML as `links_file`.
        """
        listed, path = None, keys.get("links_file")
        if hasattr(links, "is_directed"):
            listed, links = graphs.from_graph(links, caller(1)), None
        if isinstance(path, str | os.PathLike):
            if listed:
                raise InvalidInputError("give links or links_file, not both", caller(1))
            keys["links_file"] = os.fspath(path)
            listed = graphs.parse(self._files.read(path), os.fspath(path))
        if isinstance(links, Iterable) and not isinstance(links, Mapping | str):
            links = list(links)
        self._add("networks", name, {**keys, "links": links})
        if listed:
            self._graphs[name] = listed

    def stock(self, name: str, /, **keys: Any) -> None:
        """Add a shelf of spare parts."""
        self._add("stocks", name, keys)

    def environment(self, name: str, /, **keys: Any) -> None:
        """Add weather, a season or a load under which parts wear faster."""
        self._add("environments", name, keys)

    def phase(self, name: str, /, **keys: Any) -> None:
        """Add a stage of the mission. They follow in this order, unless `mission` gives one."""
        self._add("phases", name, keys)

    def mission(self, phases: Iterable[str] | None = None, *, repeat: bool = False) -> None:
        """Put the phases in order, or have them start again after the last."""
        self._set("mission", None if phases is None else list(phases))
        self._set("repeat", repeat)

    def load(self, **keys: Any) -> None:
        """Give what the capacities must meet. `profile` may be an array, and `file` any path."""
        if isinstance(profile := keys.get("profile"), Iterable) and not isinstance(profile, str):
            keys["profile"] = list(profile)
        if isinstance(path := keys.get("file"), str | os.PathLike):
            keys["file"], text = os.fspath(path), self._files.read(path)
            found = profiles.parse(text, keys["file"], keys.get("column"), self._files.assumptions)
        self._set("load", keys)
        self._profile = found if isinstance(path, str | os.PathLike) else ()

    def costs(self, **keys: Any) -> None:
        """Price down time, load that is not served, and what is fixed."""
        self._set("costs", keys)

    def label(self, name: str, condition: str) -> None:
        """Name a condition, for measures and properties."""
        self._add("labels", name, condition)

    def build(
        self, *, down: str | None = None, constants: Mapping[str, Any] | None = None
    ) -> Model:
        """The model.

        Args:
            down: When the system is down. By default, when any part or group is.
            constants: Other values for parameters, or for keys such as "pump.count".

        Raises:
            InvalidInputError: Something is wrong. The error points at the line that added it.
        """
        frozen = copy.copy(self)  # what is added later is no part of this model
        frozen._tables, frozen._graphs = _as_tables(self._tables, caller(1)), dict(self._graphs)
        return frozen._built(down, caller(1), constants or {}, {})

    def _built(
        self, down: str | None, place: Place, given: Mapping[str, Any], more: Mapping[str, Any]
    ) -> Model:
        from jaxrare.formats.system.assemble import assemble

        constants = {**given, **more}
        tables = _as_tables({**self._tables, "down": down}, place)
        if "phases" in tables:
            tables.setdefault("mission", list(tables["phases"]))
        document = Document(place.source, tables, {**self._places, ("down",): place}, is_file=False)
        for name, listed in self._graphs.items():
            own = dataclasses.replace(listed, tables=_as_tables(listed.tables, place))
            document.merge_links(name, own)
        document.profile = self._profile
        document.assumptions += self._files.assumptions
        return dataclasses.replace(
            assemble(document, constants),
            files=tuple(self._files.paths),
            remake=functools.partial(self._built, down, place, constants),
        )

    def _set(self, key: str, value: Any) -> None:
        if key in self._tables:
            raise InvalidInputError(f"the {key} is given twice", caller(2))
        self._tables[key], self._places[key,] = _as_tables(value, caller(2)), caller(2)

    def _add(self, section: str, name: str, value: Any) -> None:
        place, entries = caller(2), self._tables.setdefault(section, {})
        if not isinstance(name, str):
            raise InvalidInputError(f"a name must be text, not {type(name).__name__}", place)
        if name in entries:
            raise InvalidInputError(f"'{name}' is declared twice", place)
        entries[name], self._places[section, name] = _as_tables(value, place), place


def _as_tables(value: Any, place: Place, depth: int = 0) -> Any:
    """A copy of `value` as TOML would give it."""
    from jaxrare.formats.system.fields import BRANCHES

    if depth > MAX_NESTING:
        raise TooLargeError(f"tables and lists nest more than {MAX_NESTING} deep", place)
    if isinstance(value, Law):
        law, value = value, {"law": value.name}
        for name, argument in law.given.items():
            if name[-1].isdigit():
                value.setdefault(BRANCHES[name.rstrip("0123456789")], []).append(argument)
            else:
                value[name] = argument
    if isinstance(value, Mapping):
        return {k: _as_tables(v, place, depth + 1) for k, v in value.items() if v is not None}
    if isinstance(value, list | tuple):
        return [_as_tables(entry, place, depth + 1) for entry in value]
    return value
