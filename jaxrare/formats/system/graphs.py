"""A network's links from a file or from a networkx graph."""

from __future__ import annotations

import re
from typing import Any

from jaxrare.errors import InvalidInputError, Place, suggest
from jaxrare.formats.system import cells, headings, parts_list
from jaxrare.formats.system.document import Document, check_size

_ABOUT_FAILURE = re.compile(r"(?i)fail|repair|mt[tb][fr]|avail|reliab|prob|outage")


def parse(text: str, source: str) -> Document:
    """A CSV table, a list of pairs or GraphML, as `links` (a list) and `parts` (failing nodes)."""
    check_size(text, source)
    if text.lstrip().startswith("<"):
        return from_graph(_graphml(text, source), Place(source))
    if document := parts_list.parse_links(text, source):
        return document
    document = Document(source, {"links": [], "parts": {}})
    for number, line in enumerate(text.split("\n"), 1):
        ends = re.findall(r"[^\s,;]+", re.split(r"(?<!\S)#", line)[0].rstrip().removesuffix("{}"))
        place = Place(source, number, text=line)
        if len(ends) == 2:
            document.places["links", len(document.tables["links"])] = place
            document.tables["links"].append(ends)
        elif ends:
            hint = "For more columns, begin with a header such as: link, from, to, mttf, mttr"
            raise InvalidInputError("expected the two ends of a link", place, hint)
    return document


def _graphml(text: str, source: str) -> Any:
    import networkx
    from defusedxml import ElementTree

    try:
        root = ElementTree.fromstring(text)  # which refuses entities; networkx would expand them
        if sum(element.tag.rpartition("}")[2] == "graph" for element in root.iter()) != 1:
            raise ValueError("it must hold exactly one graph")
        return networkx.parse_graphml(text, force_multigraph=True)
    except (ValueError, KeyError, SyntaxError, networkx.NetworkXError) as error:
        raise InvalidInputError(f"the GraphML cannot be read: {error}", Place(source)) from None


def from_graph(graph: Any, place: Place) -> Document:
    """As `parse`. Attributes are named as a parts list's columns are."""
    document = Document(place.source, {"links": [], "parts": {}}, {(): place})
    for node, attributes in graph.nodes(data=True):
        if not graph.degree(node):
            raise InvalidInputError(f"the node '{node}' has no link", place)
        keys = _keys(graph.graph.get("node_default", {}) | attributes, document, "node")
        if keys.keys() - {"name"}:
            keys.pop("name", None)
            document.tables["parts"][str(node)] = keys
    for tail, head, attributes in graph.edges(data=True):
        keys = _keys(graph.graph.get("edge_default", {}) | attributes, document, "link")
        if graph.is_directed():
            keys.setdefault("directed", True)
        document.tables["links"].append(keys | {"from": str(tail), "to": str(head)})
    document.tables["undirected"] = not graph.is_directed()
    document.unused = list(dict.fromkeys(document.unused))
    return document


def _keys(attributes: dict[Any, Any], document: Document, kind: str) -> dict[str, Any]:
    keys, place = {}, document.place(())
    for name, value in attributes.items():
        if name in ("life", "repair", "modes", "affects"):
            keys[name] = value
            continue
        column = headings.read(str(name), headings.LINKS, place)
        if column.key is None and _ABOUT_FAILURE.search(str(name)):
            hint = suggest(str(name), headings.LINKS) or "Give a rate or a mean time, such as mttf."
            raise InvalidInputError(f"unknown {kind} attribute '{name}'", place, hint)
        if column.key not in (*headings.NUMBERS, *headings.LISTS, "name", "crew", "directed"):
            document.unused.append(f"{kind} attribute {name}")
        elif column.key in keys:
            raise InvalidInputError(f"two attributes of a {kind} give its {column.key}", place)
        elif isinstance(value, str) or column.unit:
            if not cells.is_blank(str(value)):
                keys[column.key] = cells.value(column, str(value), "", place)
        else:
            keys[column.key] = value
    return keys
