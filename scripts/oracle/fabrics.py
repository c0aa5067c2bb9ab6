"""Draws hosts' lines, equal paths and leaf-spines, and judges them by their captures."""

import socket
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise
from random import Random

from fairbed.datapath.units import parse_rate
from oracle.capture import Seen, captured
from oracle.case import STAMP_S, Case, Table, differs, outside

Ends = tuple[str, str]
Connection = tuple[str, str, bytes]  # its addresses, and its ports


def _mbit(rng: Random, low: float, high: float) -> str:
    return f"{rng.uniform(low, high):.3f}Mbit"


def _sometimes(rng: Random, **options: list[object]) -> Table:
    return {key: rng.choice(values) for key, values in options.items() if rng.random() < 0.4}


def _renamed(tables: Table, names: dict[str, str]) -> list[Table]:
    def new(nodes: str | list[str]) -> str | list[str]:
        return names.get(nodes, nodes) if isinstance(nodes, str) else [names[x] for x in nodes]

    keys = "from", "to", "between"
    return [x | {key: new(x[key]) for key in keys if key in x} for x in tables["flow"]]


def _routers(tables: Table) -> list[str]:
    return sorted({link[end] for link in tables["link"] for end in ("from", "to")})


def _with_lines(tables: Table, rng: Random) -> Table:
    """Most flows that named a router get a host there."""
    own = tables.get("host", [])
    hosts = own + [{"name": f"{x}0", "at": x} for x in _routers(tables)]
    names = {x["name"]: x["name"] for x in own}
    names |= {x: f"{x}0" if rng.random() < 0.8 else x for x in _routers(tables)}
    on_the_air = {link["to"] for link in tables["link"] if link.get("medium") == "wifi"}
    for host in (x for x in hosts if x["at"] not in on_the_air and rng.random() < 0.8):
        host["rate"] = _mbit(rng, 1, 8)
        host |= _sometimes(rng, delay=["20us", "3ms"], buffer=["20p", "30ms"])
    return tables | {"host": hosts, "flow": _renamed(tables, names)}


def _with_equal_paths(tables: Table, rng: Random) -> Table:
    """The first link becomes one of several ways of two links."""
    first, *others = tables["link"]
    links = [first | {"to": "m0"}, *others]
    for number in range(rng.choice([2, 3])):
        ends = [(first["from"], f"m{number}"), (f"m{number}", first["to"])][number == 0 :]
        for source, to in ends:
            links.append({"from": source, "to": to, "rate": _mbit(rng, 1, 8), "delay": "2ms"})
    return tables | {"link": links, "routing": rng.choice(["ecmp", "ecmp", "ecmp", "single"])}


def _fabric(rng: Random) -> Table:
    fabric = {"leaves": rng.choice([2, 3]), "spines": rng.choice([1, 2, 3]), "hosts": 4}
    fabric |= _sometimes(rng, host_rate=[_mbit(rng, 1, 8)], delay=["50us", "2ms"], noise=[False])
    fabric |= _sometimes(rng, buffer=["30p", "50ms"], host_buffer=["40kB"])
    return fabric | {"rate": _mbit(rng, 2, 8)}


def _on_a_fabric(tables: Table, rng: Random) -> Table:
    """The first link's keys go to a link of the fabric, and each host's to one of its hosts."""
    own = tables.get("host", [])
    nodes = [*_routers(tables), *(host["name"] for host in own)]
    names = dict(zip(nodes, (f"h{n}" for n in rng.sample(range(8), 8)), strict=False))
    hosts = [
        {k: x for k, x in host.items() if k != "at"} | {"name": names[host["name"]]} for host in own
    ]
    links = [tables["link"][0] | {"from": "leaf0", "to": "spine0"}][: rng.choice([0, 1])]
    return tables | {
        "fabric": _fabric(rng),
        "link": links,
        "host": hosts,
        "flow": _renamed(tables, names),
    }


def with_fabric(tables: Table, rng: Random) -> Table:
    if "segments" in tables:
        return tables
    if any(link.get("medium") == "wifi" for link in tables["link"]):
        return _with_lines(tables, rng)
    if "medium" in tables["link"][0]:  # its stations must stay at its end
        return _with_lines(tables, rng)
    both = [_with_equal_paths, _with_lines]
    for change in rng.choice([[_on_a_fabric], [_on_a_fabric], both, both[:1], both[1:]]):
        tables = change(tables, rng)
    return tables


def draw_bulk(rng: Random) -> Table:
    """Floods, whose ideal shares follow from their paths alone."""
    flows = []
    for number in range(rng.randint(2, 7)):
        source, sink = (f"h{n}" for n in rng.sample(range(8), 2))
        flows.append(
            {"name": f"f{number}", "type": "udp", "rate": "9Mbit", "from": source, "to": sink}
        )
    tables = {"clock": "virtual", "duration": 0.4, "ip": rng.choice([4, 6]), "flow": flows}
    scheme = rng.choice(["drr", "fifo", "tuf", "csfq"])
    return tables | {"schemes": [scheme], "fabric": _fabric(rng), "link": []}


def _connection(packet: Seen) -> Connection:
    return packet.source, packet.destination, packet.transport[:4]


def _links_taken(case: Case) -> dict[Connection, set[Ends]]:
    """Fragments have no ports, so datagrams go by their addresses."""
    taken = defaultdict(set)
    for link in case.plan.links:
        for x in captured(case, link.name, "before"):
            is_tcp = x.protocol == socket.IPPROTO_TCP
            taken[_connection(x) if is_tcp else (x.source, x.destination, b"")].add(link.ends)
    return taken


def paths_are_as_reported(case: Case) -> Iterator[str]:
    """No connection leaves a router by two links, and none takes a link that its result lacks.

    Packets that are on their way when a link fails may turn back along their path.
    """
    if not case.is_captured or case.tables.get("routing", "fabric" in case.tables) in (
        False,
        "single",
    ):
        return
    taken, lines = _links_taken(case), {x.ends for x in case.plan.links if x.host}
    never_down = all(step.up for link in case.plan.links for step in link.schedule)
    for connection, links in taken.items() if never_down else ():
        if max(Counter(first for first, _ in links).values()) > 1:
            yield f"the packets of {connection} took the links {sorted(links)}"
    for flow, result in case.flows:
        records = result.transfers.records if result.transfers and never_down else {}
        by_port = dict(zip(records.get("port", ()), records.get("path", ()), strict=True))
        sources = {leg.source for leg in flow.legs}
        for (source, sink, ports), links in taken.items():
            port = int.from_bytes(ports[:2])
            if source in sources and flow.type.name == "short" and port in by_port:
                paths = [by_port[port].split()]
            elif not ([source, sink] == result.addresses and (paths := result.paths)):
                continue
            ways = [*paths, *(path[::-1] for path in paths if not never_down)]
            strays = links - lines - {ends for path in ways for ends in pairwise(path)}
            yield f"{flow.name} took {sorted(strays)}, but says {paths}" if strays else ""


def _line_rates_bps(tables: Table) -> dict[str, float]:
    fabric = tables.get("fabric", {"leaves": 0, "hosts": 0, "rate": 0})
    names = (f"h{n}" for n in range(fabric["leaves"] * fabric["hosts"]))
    rates = dict.fromkeys(names, fabric.get("host_rate", fabric["rate"]))
    rates |= {host["name"]: host["rate"] for host in tables.get("host", ()) if "rate" in host}
    return {name: parse_rate(rate) for name, rate in rates.items()}


def lines_keep_their_rates(case: Case) -> Iterator[str]:
    """A packet follows the one before it no sooner than its own time on the line."""
    if not case.is_captured or case.plan.scheme == "cake":  # which may have its own framing
        return
    rates_bps = _line_rates_bps(case.tables)
    for link in (link for link in case.plan.links if rates_bps.keys() & link.ends):
        (host,) = rates_bps.keys() & link.ends
        early_s = [
            after.time_s
            for before, after in pairwise(captured(case, link.name, "after"))
            if after.time_s - before.time_s < 8 * after.size / rates_bps[host] - STAMP_S
        ]
        yield f"{link.name} sent a packet too soon, at {early_s[0]}" if early_s else ""


def hosts_drop_no_tcp(case: Case) -> Iterator[str]:
    rates_bps = _line_rates_bps(case.tables) if case.is_captured else {}
    for link in (link for link in case.plan.links if link.ends[0] in rates_bps):
        came, left = (
            sum(x.protocol == socket.IPPROTO_TCP for x in captured(case, link.name, side))
            for side in ("before", "after")
        )
        held = case.links[link.ends].packets.held
        yield outside(f"the TCP packets that left by {link.name}", left, came - held, came)


def shares_follow_the_paths(case: Case) -> Iterator[str]:
    """Raise all rates together along the captured paths, and stop those that fill a link."""
    if "fabric" not in case.tables:  # shrinking may have taken it away
        return
    lines_bps, inner_bps = _line_rates_bps(case.tables), parse_rate(case.tables["fabric"]["rate"])
    taken = _links_taken(case)
    rising = {x.name: taken[x.source, x.sink, b""] for x in case.plan.flows}
    if any(not any(to == x.hosts[1] for _, to in rising[x.name]) for x in case.plan.flows):
        return  # no packet of a flow got far enough to show its path
    room = {
        ends: min((lines_bps[x] for x in ends if x in lines_bps), default=inner_bps)
        for path in rising.values()
        for ends in path
    }
    level, shares = 0.0, {}
    while rising:
        users = Counter(ends for path in rising.values() for ends in path)
        level += (step := min(room[ends] / count for ends, count in users.items()))
        room |= {ends: room[ends] - step * count for ends, count in users.items()}
        shares |= {name: level for name, path in rising.items() if min(map(room.get, path)) < 1}
        rising = {name: path for name, path in rising.items() if name not in shares}
    for flow, result in case.flows:
        yield differs(f"{flow.name}'s ideal share", result.ideal_bps, shares[flow.name], 10)


JUDGES = paths_are_as_reported, lines_keep_their_rates, hosts_drop_no_tcp
