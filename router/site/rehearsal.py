"""A site as a scenario: its rates and groups, with some subscribers who all download and upload.

If caps differ between the directions, each group has a twin for its uploads. The ACKs of a
subscriber's downloads then do not count towards its upload cap, although on the router they do.
"""

from collections.abc import Iterator
from dataclasses import replace

from fairbed.datapath import units
from fairbed.datapath.link.conditions import Conditions
from fairbed.router.site.directions import carriers, carriers_by_name
from fairbed.router.site.reading import CheckedSite, Tree, check_site, is_site
from fairbed.router.site.spec import DEFAULT_GROUP, DOWNLOADS, UPLOADS
from fairbed.scenario import limits
from fairbed.scenario.reading.document import Document, Tables, from_tables

MOST_BUSY = 16
_DOWNLOADS = (1, 4)  # in turn, to show that more flows gain nothing
_INTERNET, _SITE = "internet", "site"


def as_scenario(document: Document) -> Document:
    """Any other document is returned as it is."""
    if not is_site(document):
        return document
    site = check_site(document)
    down, up = _interfaces(site)
    made = from_tables(_tables(site, down, up), document.name)
    return replace(made, folder=document.folder, notes=(*site.notes, *_notes(site, down, up)))


def _direction(conditions: Conditions) -> Tables:
    keys = {"rate": units.format_rate(conditions.rate_bps), "buffer": str(conditions.buffer)}
    return keys | {"overhead": conditions.overhead_bytes}


def _busy(site: CheckedSite) -> list[str]:
    """Spread evenly through the file."""
    names = [each.name for each in site.spec.group if each.addresses] or [DEFAULT_GROUP]
    count = min(len(names), MOST_BUSY)
    return [names[index * len(names) // count] for index in range(count)]


def _interfaces(site: CheckedSite) -> tuple[str, str]:
    """Those for downloads and for uploads. By default they are the fastest and the slowest."""
    by_rate = sorted(site.conditions, key=lambda name: site.conditions[name].rate_bps)
    ways = carriers(site.spec.interface) or carriers_by_name(site.spec.interface)
    down, up = ([x for x in by_rate if x in ways.get(way, ())] for way in (DOWNLOADS, UPLOADS))
    return (down[-1], up[0]) if down and up else (by_rate[-1], by_rate[0])


def _notes(site: CheckedSite, down: str, up: str) -> Iterator[str]:
    if others := [name for name in site.conditions if name not in (down, up)]:
        yield f"the rehearsal has only {down} and {up}, and leaves out {', '.join(others)}"
    if site.trees[down] is not site.trees[up] and not carriers(site.spec.interface):
        yield (
            f"the rehearsal takes {down} and its caps for the downloads, and {up} for the uploads; "
            "an [[interface]] can say otherwise with carries"
        )
    if len(_rehearsed(site, down, up)) < len(site.groups):
        yield (
            "the rehearsal has only its busy groups, since all would pass the limit of "
            f"{limits.GROUPS}"
        )


def _rehearsed(site: CheckedSite, down: str, up: str) -> list[str]:
    """The names of all groups, if a scenario has room for them. Idle ones change no figure."""
    copies = 1 if site.trees[down] is site.trees[up] else 2
    if copies * len(site.groups) <= limits.GROUPS:
        return [*site.groups]
    return [*{x.name: None for name in _busy(site) for x in site.groups[name].lineage()}]


def _upload_names(names: list[str]) -> dict[str, str]:
    """A scenario's group has one cap, so uploads with other caps need a tree of their own."""
    taken, found = set(names), {}
    for number, name in enumerate(names, 1):
        twin = f"{name} (uploads)"
        if twin in taken or len(twin) > limits.NAME_LENGTH:
            twin = f"{name[: limits.NAME_LENGTH - 20]} (uploads {number})"
        found[name] = twin
    return found


def _groups(tree: Tree, names: dict[str, str]) -> Iterator[Tables]:
    """`names` has each group that is wanted, with its name in the scenario."""
    for name, group in ((new, tree[old]) for old, new in names.items()):
        yield (
            {"name": name, "weight": group.weight}
            | ({"parent": names[group.parent.name]} if group.parent else {})
            | ({"rate": units.format_rate(group.rate_bps)} if group.rate_bps else {})
        )


def _tables(site: CheckedSite, down: str, up: str) -> Tables:
    link = {"from": _INTERNET, "to": _SITE, "delay": "10ms"} | _direction(site.conditions[down])
    link["reverse"] = _direction(site.conditions[up])
    names = _rehearsed(site, down, up)
    twins = {} if site.trees[down] is site.trees[up] else _upload_names(names)
    has_groups, hosts, flows = bool(site.spec.group), [], []
    upwards: list[Tables] = []
    for index, name in enumerate(_busy(site)):
        host = f"subscriber-{index + 1}"
        hosts.append({"name": host, "at": _SITE} | ({"group": name} if has_groups else {}))
        count = _DOWNLOADS[index % len(_DOWNLOADS)]
        flows.append({"name": f"down-{index + 1}", "from": "server", "to": host, "count": count})
        upwards.append({"from": host, "to": "server"} | ({"group": twins[name]} if twins else {}))
        if up != down:
            flows.append({"name": f"up-{index + 1}"} | upwards[-1])
    flows.append({"name": "ping", "type": "probe"} | upwards[0])
    tables: Tables = {
        "description": f"A rehearsal of {site.summary()}",
        "duration": "15s",
        "warmup": "5s",
        "tool": "builtin",
        "schemes": [site.scheme.name],
        "scheme": {site.scheme.key: site.spec.parameters},
        "link": [link],
        "host": [{"name": "server", "at": _INTERNET}, *hosts],
        "flow": flows,
    }
    if has_groups:
        own = {name: name for name in names}
        tables["group"] = [*_groups(site.trees[down], own), *_groups(site.trees[up], twins)]
    return tables
