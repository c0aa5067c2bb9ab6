"""What a node's own kernel has dropped, from the tables in procfs. None of it is the network's."""

from array import array
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from fairbed.datapath.family import packed
from fairbed.datapath.system import linux
from fairbed.testbed.measurement import HostLimit
from fairbed.testbed.network.namespaces import Namespaces
from fairbed.testbed.network.node import Node
from fairbed.testbed.network.sysctls import REASSEMBLY_BYTES

_COUNTED = {
    HostLimit.IP: ("InDiscards", "OutDiscards"),
    HostLimit.LISTEN_QUEUE: ("ListenOverflows", "TCPReqQFullDrop"),
    HostLimit.TCP_MEMORY: (
        *("TCPBacklogDrop", "TCPRcvQDrop", "TCPOFODrop", "RcvPruned", "OfoPruned"),
        *("PFMemallocDrop", "TCPAbortOnMemory"),
    ),
}
_NEARLY_FULL = 0.9
_ETHERNET_BYTES = 14
_SENT_BYTES, _SENT_PACKETS, _SENT_DROPS = 8, 9, 11  # columns of /proc/net/dev


def _lines(node: Node, *tables: str) -> list[list[str]]:
    with linux.inside(node.network):
        paths = (Path("/proc/thread-self/net", table) for table in tables)
        text = "".join(path.read_text() for path in paths if path.exists())
    return [line.split() for line in text.splitlines()]


def _interfaces(node: Node) -> dict[str, list[int]]:
    rows = (" ".join(words).partition(":") for words in _lines(node, "dev")[2:])
    return {name: [int(word) for word in counts.split()] for name, _, counts in rows}


def sent_bytes(node: Node) -> dict[str, int]:
    """The IP bytes that have left a node, by the neighbour that they went to."""
    interfaces = _interfaces(node)
    rows = {name: interfaces[node.interface_name(name)] for name in node.interfaces}
    return {
        name: row[_SENT_BYTES] - _ETHERNET_BYTES * row[_SENT_PACKETS] for name, row in rows.items()
    }


def protocol_counts(node: Node) -> dict[str, int]:
    """Of IPv4, and of what it carries."""
    lines = _lines(node, "snmp", "netstat")
    return {
        keys[0][:-1] + key if key == "InCsumErrors" else key: int(value)  # each protocol has it
        for keys, values in zip(lines[::2], lines[1::2], strict=True)
        for key, value in zip(keys[1:], values[1:], strict=True)
        if keys[0] != "UdpLite:"
    }


class HostLimits:
    def __init__(self, network: Namespaces) -> None:
        self.network = network
        flows, mtu = network.plan.flows, network.plan.mtu
        self.reassembling = {host for flow in flows if flow.fragments(mtu) for host in flow.hosts}
        read = [flow for flow in flows if flow.type.is_read or flow.type.is_program]
        self.reading = {host for flow in read for host in flow.hosts}
        # These are counted as they reach the host, so nothing need read them.
        self.unread = {_as_listed(x.sink) for x in flows} - {_as_listed(x.sink) for x in read}
        self.socket_drops: dict[tuple[str, str], int] = {}  # by host and inode
        self.filled: set[str] = set()

    def look(self) -> None:
        """At what the kernel forgets: call it with each sample."""
        for name in self.reading:
            for inode, drops in _udp_drops(self.network.nodes[name], self.unread).items():
                self.socket_drops[name, inode] = drops
        for name in self.reassembling:
            for words in _lines(self.network.nodes[name], "sockstat"):
                if words[0] == "FRAG:" and int(words[-1]) > _NEARLY_FULL * REASSEMBLY_BYTES:
                    self.filled.add(name)

    def drops(self) -> dict[tuple[str, HostLimit], int]:
        """Packets since the start, by node and cause."""
        found: Counter[tuple[str, HostLimit]] = Counter()
        for (name, _), drops in self.socket_drops.items():
            found[name, HostLimit.UDP_BUFFER] += drops
        for name, node in self.network.nodes.items():
            counts = protocol_counts(node)
            for key, value in _lines(node, "snmp6") if len(node.families) > 1 else ():
                name_in_ipv4 = key.replace("Udp6InCsum", "UdpInCsum").removeprefix("Udp6")
                if (name_in_ipv4 := name_in_ipv4.removeprefix("Ip6")) in counts:
                    counts[name_in_ipv4] += int(value)
            full = counts["RcvbufErrors"] + counts.get("MemErrors", 0)
            for limit, keys in _COUNTED.items():
                found[name, limit] = sum(counts.get(key, 0) for key in keys)
            # A socket also books to itself the datagrams whose checksum a link has spoilt.
            intact = found[name, HostLimit.UDP_BUFFER] - counts["UdpInCsumErrors"]
            found[name, HostLimit.UDP_BUFFER] = min(intact, full)
            if name in self.filled:
                found[name, HostLimit.REASSEMBLY] = counts["ReasmFails"] - counts["ReasmTimeout"]
            rows = _interfaces(node).values()
            found[name, HostLimit.INTERFACE] = sum(row[_SENT_DROPS] for row in rows)
        return dict(+found)


def _as_listed(address: str) -> str:
    return "".join(f"{word:08X}" for word in array("I", packed(address)))


def _udp_drops(node: Node, but_at: Collection[str]) -> dict[str, int]:
    rows = (words for words in _lines(node, "udp", "udp6") if words[0] != "sl")
    return {row[9]: int(row[-1]) for row in rows if row[1].partition(":")[0] not in but_at}
