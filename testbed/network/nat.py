"""Makes a NAT translate all packets of a flow alike, although a daemon holds them.

Linux translates a flow by its first packet, and records the flow only as that packet leaves. While
it waits in a daemon's queue, each later packet is taken for a first one too, and a NAT that chooses
at random or in turn gives each a port of its own. So one rule notes the first choice in a map, and
another, ahead of the router's own NAT, gives the later packets the same. Linux then merges them.

TCP sends nothing more until it has an answer, so it needs none of this. The rules would switch on
connection tracking, so they are added only for an IP version that already has NAT.

A firewall still sees each of those packets as `ct state new`. Over IPv6, a socket that opens two
flows to the same port of two servers at once may still get two ports for the first.
"""

import contextlib
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.nftables.expressions import genex

from fairbed.datapath.errors import PrerequisiteError, SetupError
from fairbed.datapath.family import IPV4, IPV6, Family
from fairbed.datapath.packet import UDP
from fairbed.datapath.system import netlink
from fairbed.testbed.network import rules

_REMEMBERED_S = 10.0  # longer than a packet waits in a queue
_MOST_FLOWS = 1 << 16
_AHEAD_OF_OTHER_NAT = -199  # the earliest priority that Linux allows such a chain
_CONFIRMED, SOURCE_NAT, DESTINATION_NAT = 0x8, 0x10, 0x20
ORIGINAL, REPLY = 0, 1
_SOURCE_PORT, _DESTINATION_PORT = 11, 12  # conntrack's keys; an ICMP message's ID is the first
SOURCE, DESTINATION = {4: 19, 6: 21}, {4: 20, 6: 22}
ADDRESS_TYPE, _PORT_TYPE, _INTERFACE_TYPE = {4: 7, 6: 8}, 13, 20  # only for `nft list`
FIRST, _SECOND = 8, 12  # registers of 32 bits, with room for an address between them
_ADD, _DELETE = 0, 2
_LEGACY_TABLES = {IPV4: "ip_tables_names", IPV6: "ip6_tables_names"}


@dataclass(frozen=True)
class _Translation:
    name: str  # with which the names of its maps begin
    of_source: bool
    is_icmp: bool = False

    @property
    def hook(self) -> str:
        return "postrouting" if self.of_source else "prerouting"

    def protocol(self, family: Family) -> rules.Expressions:
        return rules.protocol(family.icmp if self.is_icmp else UDP)

    def names(self) -> tuple[str, str, str]:
        """Return the names of its maps of addresses and of ports, and of its set of flows."""
        return f"{self.name}_addresses", f"{self.name}_ports", f"{self.name}_flows"

    def flow(self, family: Family) -> rules.Expressions:
        """Load the flow as it was sent, and its interface."""
        last = FIRST + 2 + family.address_bytes // 2
        loads = _ports_and(family, FIRST, DESTINATION, SOURCE)
        return [*loads, rules.load_interface(self.of_source, last)]

    def note(self, family: Family) -> rules.Expressions:
        translated = SOURCE_NAT if self.of_source else DESTINATION_NAT
        address = (DESTINATION if self.of_source else SOURCE)[family.version]
        port = _DESTINATION_PORT if self.of_source and not self.is_icmp else _SOURCE_PORT
        *maps, flows = self.names()
        found = self.protocol(family) + rules.connection_status(_CONFIRMED | translated, translated)
        for name, choice in zip(maps, (address, port), strict=True):
            for operation in (_DELETE, _ADD):
                step = {"set_name": name, "op": operation, "sreg_key": _SECOND, "sreg_data": FIRST}
                found += _choices_key(family, _SECOND)
                found += [tracked(choice, REPLY, FIRST), genex("dynset", step)]
        add = {"set_name": flows, "op": _ADD, "sreg_key": FIRST}
        return [*found, *self.flow(family), genex("dynset", add)]

    def repeat(self, family: Family) -> rules.Expressions:
        *maps, flows = self.names()
        found = self.protocol(family) + self.flow(family)
        found.append(genex("lookup", {"set": flows, "sreg": FIRST}))
        for name, at in zip(maps, (FIRST, _SECOND), strict=True):
            found += _choices_key(family, at)
            found.append(genex("lookup", {"set": name, "sreg": at, "dreg": at}))
        kind = {"type": 0 if self.of_source else 1, "family": family.socket_family}
        return [*found, genex("nat", kind | {"reg_addr_min": FIRST, "reg_proto_min": _SECOND})]


_TRANSLATIONS = (
    _Translation("source", of_source=True),
    _Translation("ping_source", of_source=True, is_icmp=True),
    _Translation("destination", of_source=False),
)


def tracked(key: int, direction: int, register: int) -> Any:
    return genex("ct", {"dreg": register, "key": key, "direction": direction})


def _ports_and(family: Family, first: int, *addresses: dict[int, int]) -> rules.Expressions:
    keys = [_SOURCE_PORT, _DESTINATION_PORT, *(each[family.version] for each in addresses)]
    places = (first, first + 1, first + 2, first + 2 + family.address_bytes // 4)
    return [tracked(key, ORIGINAL, at) for key, at in zip(keys, places, strict=False)]


def _choices_addresses(family: Family) -> tuple[dict[int, int], ...]:
    """A map's key has no room for the whole flow, which is therefore noted in a set as well.

    `nft` 1.0 crashes on a rule that fills a map with a longer key or value, so a ruleset that was
    saved meanwhile would not load. For IPv6 the maps thus have a socket's latest choice for a port.
    """
    return (DESTINATION, SOURCE) if family == IPV4 else (SOURCE,)


def _choices_key(family: Family, at: int) -> rules.Expressions:
    return _ports_and(family, at, *_choices_addresses(family))


def joined(*fields: tuple[int, int]) -> tuple[int, int]:
    """Return the type and the size of several fields together."""
    kinds, sizes = zip(*fields, strict=True)
    return reduce(lambda before, kind: before << 6 | kind, kinds), sum(sizes)


def families_with_nat(sock: socket.socket) -> Iterator[Family]:
    """Yield the IP versions for which the caller's namespace has NAT that is not fairbed's."""
    numbers = {x for x, table in netlink.nat_chains(sock) if not table.startswith(rules.TABLE)}
    for family, name in _LEGACY_TABLES.items():
        has_nat = bool(numbers & {family.socket_family, netlink.NFPROTO_INET})
        with contextlib.suppress(OSError):
            has_nat |= "nat" in Path("/proc/thread-self/net", name).read_text().split()
        if has_nat:
            yield family


class SteadyNat:
    """Keeps those rules in a table of that name. Use it inside the router's namespace."""

    def __init__(self, table: str) -> None:
        self.table = table
        self.failed: set[Family] = set()

    def ensure(self) -> None:
        """Add the rules where they are missing. It raises at most once for each IP version."""
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netlink.NETLINK_NETFILTER) as sock:
            for family in (x for x in families_with_nat(sock) if x not in self.failed):
                present = {x[2] for x in netlink.rules_of(sock, self.table, family.socket_family)}
                try:
                    self._add(family, present)
                except (NetlinkError, OSError, PrerequisiteError) as error:
                    self.failed.add(family)
                    raise SetupError(
                        f"an IPv{family.version} NAT that chooses at random may give a new flow "
                        f"several ports, since the rules against that cannot be added ({error}); "
                        "load nft_ct, nft_nat and nft_chain_nat"
                    ) from error

    def _add(self, family: Family, present: set[str]) -> None:
        missing = [x for x in _TRANSLATIONS if f"repeat {x.name}" not in present]
        if not missing:
            return
        address, port = (ADDRESS_TYPE[family.version], family.address_bytes), (_PORT_TYPE, 4)
        flow = joined(port, port, address, address, (_INTERFACE_TYPE, 4))
        key = joined(port, port, *(address for _ in _choices_addresses(family)))
        with rules.RuleTable(self.table, [family]) as table:
            for each in missing:
                layouts = (key, address), (key, (_PORT_TYPE, 2)), (flow, None)
                for name, (keys, values) in zip(each.names(), layouts, strict=True):
                    names = family.socket_family, self.table, name
                    made = netlink.new_expiring_map(names, keys, values, _MOST_FLOWS, _REMEMBERED_S)
                    list(netlink.ask(table.sock, made))
                after_nat = 101 if each.of_source else -99
                table.add(each.hook, each.note, priority=after_nat, comment=f"note {each.name}")
                table.add(
                    each.hook,
                    each.repeat,
                    priority=_AHEAD_OF_OTHER_NAT,
                    chain=f"{each.hook}_nat",
                    kind="nat",
                    comment=f"repeat {each.name}",
                )
