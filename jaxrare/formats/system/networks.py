"""The tables under `[networks]`: each link, and each node that can fail, becomes a part."""

from __future__ import annotations

import collections
from typing import Any

from jaxrare.formats.system import connectivity, schema
from jaxrare.formats.system.connectivity import Link
from jaxrare.formats.system.document import Document, Key
from jaxrare.formats.system.schema import LIFE, REPAIR

_ROUTE = ("from", "to", "directed", "duct")
_RIVALS = (LIFE, REPAIR, ("crew", "repairers"))  # a link that gives one inherits none of the others


def name_links(document: Document) -> None:
    """Turn each network's list of links into a table, with names made from their ends."""
    for network, row in document.networks():
        if not isinstance(listed := row.get("links"), list):
            continue
        row["links"], seen = {}, collections.Counter[tuple[str, str]]()
        for number, entry in enumerate(listed):
            key = ("networks", network, "links", number)
            link = _as_table(entry)
            if not {"from", "to"} <= link.keys():
                hint = 'Write ["a", "b"], or { from = "a", to = "b", mttf = "2 years" }.'
                raise document.error(key, "a link needs its two ends", hint)
            a, b = str(link["from"]), str(link["to"])
            if (name := link.pop("name", None)) is None:
                if a != b and seen[b, a] and not link.get("directed", row.get("directed")):
                    cause = f"'{a}' to '{b}' could be a second link, or the way back of the first"
                    hint = "List each link once, name parallel ones, or give directed = true."
                    raise document.error(key, cause, hint)
                seen[a, b] += 1
                name = f"{network} {a}-{b}" + (f" ({seen[a, b]})" if seen[a, b] > 1 else "")
            if (name := str(name)) in row["links"]:
                raise document.error(key, f"the link '{name}' is listed twice")
            row["links"][name] = link
            document.places[(*key[:-1], name)] = document.place(key)


def _as_table(entry: Any) -> dict[str, Any]:
    if isinstance(entry, list) and len(entry) in (2, 3):
        keys = entry[2] if entry[2:] else {}
        return {"from": entry[0], "to": entry[1], **keys} if isinstance(keys, dict) else {}
    return dict(entry) if isinstance(entry, dict) else {}


def declare_parts(document: Document) -> None:
    """Move the links' own keys, once the schema has passed them, under `parts`."""
    owners: dict[str, str] = {}
    for network, row in document.networks():
        if not row.get("links"):
            raise document.error(("networks", network), "a network needs links, or a links_file")
        for name, link in row["links"].items():
            key: Key = ("networks", network, "links", name)
            if owners.setdefault(name, network) != network:
                raise document.error(key, f"'{owners[name]}' also has a link of this name")
            own = {field: link.pop(field) for field in list(link) if field not in _ROUTE}
            document.add_part(name, own, document, key)
            for node in (str(link["from"]), str(link["to"])):
                if node in row["links"]:
                    raise document.error(key, f"'{node}' names both a link and a node")
                if "nodes" in row and node not in document.tables.get("groups", {}):
                    document.add_part(node, {}, document, ("networks", network, "nodes"))


def links_of(row: schema.NetworkTable) -> list[Link]:
    links = []
    for name, link in row.links.items():
        directed = row.directed if link.directed is None else link.directed
        links.append(Link(name, link.tail, link.to, directed, link.duct))
    return links


def complete(table: schema.SystemTable, document: Document) -> dict[str, list[str]]:
    """Give links and nodes their network's keys, and put the parts in the order of a sweep.

    Returns:
        The nodes of each network, in that order.
    """
    orders: dict[str, list[str]] = {}
    swept: list[str] = []
    for name, row in table.networks.items():
        links, key = links_of(row), ("networks", name)
        orders[name] = connectivity.sweep(links)
        rank = {node: number for number, node in enumerate(orders[name])}
        links.sort(key=lambda k: (sorted((rank[k.tail], rank[k.head]), reverse=True), k.name))
        for link in links:
            swept += [*sorted((link.tail, link.head), key=rank.__getitem__), *link.ducts, link.name]
        inherit(table, document, key, row, [link.name for link in links])
        if row.nodes is not None:
            nodes = [node for node in rank if node in table.parts]
            if row.within and row.nodes.within is None:
                row.nodes.within = row.within
            inherit(table, document, (*key, "nodes"), row.nodes, nodes)
    table.parts = {name: table.parts[name] for name in swept if name in table.parts} | table.parts
    return orders


def inherit(
    table: schema.SystemTable, document: Document, key: Key, row: schema.PartTable, names: list[str]
) -> None:
    """Give the named parts each of the row's keys for which they have nothing of their own."""
    for field in sorted(row.model_fields_set & schema.PartTable.model_fields.keys()):
        rivals = next((spellings for spellings in _RIVALS if field in spellings), (field,))
        heirs = [name for name in names if table.parts[name].model_fields_set.isdisjoint(rivals)]
        if not heirs and not any(given[-1] in rivals for given in document.overridden):
            cause = "this has no effect, since each one gives its own"
            raise document.error((*key, field), cause, "Remove it here, or there.")
        if both := [other for other in rivals if other != field and other in row.model_fields_set]:
            raise document.error((*key, field), f"{both[0]} is given too; keep one of them")
        for name in heirs:
            setattr(table.parts[name], field, getattr(row, field))
            document.sources["parts", name, field] = (*key, field)
            document.places["parts", name, field] = document.place((*key, field))
