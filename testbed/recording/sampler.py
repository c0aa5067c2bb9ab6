"""Samples every flow at its two ends.

Packets are counted by nftables, and TCP's own figures come from its sockets. The traffic tool's
output plays no part, so every tool is measured alike, over the same window. What a flow sends is
counted at its edge router, since its own host's rules would see it before it is cut to wire size.
"""

from collections import Counter
from collections.abc import Callable, Iterable

from fairbed.datapath.family import packed
from fairbed.datapath.packet import TCP, UDP
from fairbed.datapath.stats import Census
from fairbed.datapath.system import linux
from fairbed.testbed.measurement import Balance, FlowSamples, Role
from fairbed.testbed.network import rules
from fairbed.testbed.network.namespaces import Network
from fairbed.testbed.network.rules import End
from fairbed.testbed.network.wiring import spare_iperf3_control
from fairbed.testbed.recording import counters
from fairbed.testbed.recording.counters import PacketCounters, TcpSocket, TcpSockets
from fairbed.testbed.traffic import iperf3
from fairbed.testbed.traffic.flow import Flow

_PROTOCOL_NAMES = {1: "icmp", TCP: "tcp", UDP: "udp"}


def _grown(before: int, after: int) -> int:
    """Of a 32-bit count that wraps. A socket that is aborted forgets it."""
    grown = (after - before) % 2**32
    return grown if grown < 2**31 else 0


class _Totals:
    """A flow's running totals, which outlive its sockets."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self.counts: dict[str, dict[int, tuple[int, int]]] = {}  # by counter set and protocol
        self.whole_bytes = 0
        self.received_bytes = 0.0
        self.tcp_bytes = self.returned_bytes = self.retransmits = 0
        self.tcp_out = self.tcp_in = 0  # wire packets, by the sockets
        self.buffer_limited_s = 0.0
        self.sender: TcpSocket | None = None

    def queued(self, name: str) -> int:
        """Packets as the kernel counts them: an aggregate is one."""
        return sum(packets for _, packets in self.counts.get(name, {}).values())

    def on_wire(self, name: str) -> tuple[int, int]:
        """Bytes and packets. The kernel has counted only one header for each aggregate."""
        flow, queued = self.flow, self.queued(name)
        size = sum(size for size, _ in self.counts.get(name, {}).values())
        if flow.segments == 1:
            return size, queued
        if flow.type.is_tcp:
            header = flow.size - flow.family.tcp_payload(flow.size)
            packets = max(self.tcp_out if name == counters.SENT else self.tcp_in, queued)
        else:
            header = flow.size - flow.family.udp_payload(flow.size)
            packets = (size - header * queued) // (flow.size - header)
        return size + header * (packets - queued), packets

    def size(self, name: str) -> int:
        return self.on_wire(name)[0]

    def packets(self, name: str) -> int:
        return self.on_wire(name)[1]

    def arrivals(self) -> str:
        """The counter that has its arriving packets."""
        return counters.ARRIVED if counters.ARRIVED in self.counts else counters.RECEIVED

    def settle(self) -> None:
        """Book the datagrams that have become whole, with the headers that their fragments had."""
        whole_bytes, wire_bytes = self.size(counters.RECEIVED), self.size(counters.ARRIVED)
        extra_bytes = self.flow.family.header_bytes * self.queued(counters.LATER_FRAGMENTS)
        on_wire = wire_bytes / (wire_bytes - extra_bytes) if wire_bytes > extra_bytes else 1.0
        self.received_bytes += on_wire * (whole_bytes - self.whole_bytes)
        self.whole_bytes = whole_bytes

    def application_bytes(self) -> int:
        size, packets = self.counts.get(counters.RECEIVED, {}).get(UDP, (0, 0))
        return self.tcp_bytes + size + packets * self.flow.family.udp_payload(0)


class Sampler:
    def __init__(self, network: Network, flows: tuple[Flow, ...], live: bool) -> None:
        """If `live`, what arrives at each declared host is counted too, by sender."""
        self.network = network
        plan = network.plan
        self.declared = {host.name for host in plan.hosts if host.declared and live}
        self.names = {packed(node.address): node.name for node in network.nodes.values()}
        self.totals = {flow.name: _Totals(flow) for flow in flows}
        self.by_sink = {packed(each.flow.sink): each for each in self.totals.values()}
        self.by_source: dict[bytes, list[_Totals]] = {}
        for each in self.totals.values():
            self.by_source.setdefault(packed(each.flow.source), []).append(each)
        self.sockets: dict[bytes, TcpSocket] = {}  # as last seen, by cookie
        self.counters: dict[str, PacketCounters] = {}
        self.edges = {network.gateway(flow.routers[0]) for flow in flows}
        for edge in self.edges:
            neighbours = network.nodes[edge].interfaces.items()
            routers = [i for name, i in neighbours if network.nodes[name].role is not Role.HOST]
            self._count(edge, "prerouting", counters.SENT, End.SOURCE, but_from=routers)
        self.at_receivers: list[tuple[str, str]] = []
        for host in {flow.hosts[1] for flow in flows}:
            self._count_arriving(host, "input", counters.RECEIVED)
        for host in {flow.hosts[1] for flow in flows if flow.fragments(plan.mtu)}:
            self._count_arriving(host, "prerouting", counters.ARRIVED)
            self._count_arriving(
                host, "prerouting", counters.LATER_FRAGMENTS, rules.later_fragment()
            )
        for host in self.declared:
            self._count(host, "prerouting", counters.HEARD, End.SOURCE)
        commanded = {host for flow in flows if flow.type.is_program for host in flow.hosts}
        self.tcp: list[TcpSockets] = []
        for host in {host for flow in flows if flow.type.is_tcp for host in flow.hosts}:
            with linux.inside(network.nodes[host].network):
                self.tcp.append(TcpSockets(dual_stack=host in commanded))

    def _count(
        self,
        node: str,
        hook: str,
        name: str,
        end: End,
        *match: rules.Expressions,
        but_from: Iterable[int] = (),
    ) -> None:
        with self.network.nodes[node].rules() as table:
            for interface in but_from:
                table.add(hook, rules.arrives_on(interface), rules.accept())
            spare_iperf3_control(table, hook, self.network.plan)
            table.count(hook, name, end, *match)
            if node not in self.counters:
                self.counters[node] = PacketCounters()

    def _count_arriving(self, host: str, hook: str, name: str, *match: rules.Expressions) -> None:
        self._count(host, hook, name, End.DESTINATION, *match)
        self.at_receivers.append((host, name))

    def _read_receivers(self) -> None:
        for host, name in self.at_receivers:
            for address, protocol, size, packets in self.counters[host].packets(name):
                if address in self.by_sink:
                    self.by_sink[address].counts.setdefault(name, {})[protocol] = size, packets

    def _read_senders(self) -> None:
        for edge in self.edges:
            for address, protocol, size, packets in self.counters[edge].packets(counters.SENT):
                for totals in self.by_source.get(address, ()):
                    totals.counts.setdefault(counters.SENT, {})[protocol] = size, packets

    def read(self) -> None:
        self._read_receivers()  # first, so that they are nearest to the sample's time
        self._read_senders()
        for totals in self.totals.values():
            totals.sender = None
        for host in self.tcp:
            for sock in host.open_sockets():
                self._see(sock, is_open=True)
            for sock in host.closed_sockets():
                self._see(sock, is_open=False)
        for totals in self.totals.values():
            totals.settle()

    def balances(self, take_census: Callable[[], list[Census]]) -> dict[str, Balance]:
        """Call it once the daemons are halted."""
        self._read_senders()
        before = {name: each.queued(counters.SENT) for name, each in self.totals.items()}
        dropped, held = Counter[bytes](), Counter[bytes]()
        for census in take_census():
            dropped.update(census.dropped)
            held.update(census.held)
        self._read_receivers()
        self._read_senders()
        return {
            name: Balance(
                sent_before=before[name],
                arrived=each.queued(each.arrivals()),
                dropped=dropped[packed(each.flow.sink)],
                held=held[packed(each.flow.sink)],
                sent_after=each.queued(counters.SENT),
                echoes_held=held[packed(each.flow.source)],
            )
            for name, each in self.totals.items()
        }

    def _see(self, sock: TcpSocket, is_open: bool) -> None:
        sending = sock.peer in self.by_sink
        totals = self.by_sink[sock.peer] if sending else self.by_source.get(sock.peer, [None])[0]
        before = self.sockets.pop(sock.cookie, None)
        if totals is None or (totals.flow.tool == "iperf3" and iperf3.is_control(sock.ports)):
            return
        if is_open:
            self.sockets[sock.cookie] = sock
        # A socket that is aborted forgets its counts, so they may seem to fall.
        received = max(sock.received_bytes - (before.received_bytes if before else 0), 0)
        if not sending:
            totals.tcp_bytes += received
            totals.tcp_in += _grown(before.packets_in if before else 0, sock.packets_in)
            return
        totals.returned_bytes += received
        totals.tcp_out += _grown(before.packets_out if before else 0, sock.packets_out)
        totals.retransmits += max(sock.retransmits - (before.retransmits if before else 0), 0)
        # Until data is acknowledged the window is the handshake's, which TCP keeps below 64 kB.
        if before and before.acked_bytes > 1:
            totals.buffer_limited_s += max(sock.buffer_limited_s - before.buffer_limited_s, 0)
        if is_open and (totals.sender is None or sock.has_data):
            totals.sender = sock

    def arrivals(self) -> dict[str, int]:
        """Bytes received so far: by each declared flow, and between hosts for all other traffic."""
        self.read()
        found = {name: round(totals.received_bytes) for name, totals in self.totals.items()}
        for host in sorted(self.declared):
            for address, protocol, size, _ in self.counters[host].packets(counters.HEARD):
                if address in self.names:
                    kind = _PROTOCOL_NAMES.get(protocol, f"protocol {protocol}")
                    found[f"{self.names[address]} > {host} {kind}"] = size
        return found

    def append_to(self, samples: dict[str, FlowSamples]) -> None:
        for name, totals in self.totals.items():
            flow = samples.get(name) or samples.setdefault(name, FlowSamples())
            sender = totals.sender
            flow.received_bytes.append(round(totals.received_bytes))
            flow.arrived_packets.append(totals.packets(totals.arrivals()))
            flow.application_bytes.append(totals.application_bytes())
            flow.sent_bytes.append(totals.size(counters.SENT))
            flow.retransmits.append(totals.retransmits)
            flow.buffer_limited_s.append(totals.buffer_limited_s)
            flow.cwnd_packets.append(sender.cwnd_packets if sender and sender.rtt_s else None)
            flow.rtt_s.append(sender.rtt_s or None if sender else None)
            flow.has_data.append(sender is not None and sender.has_data)
            flow.sent_packets = totals.packets(counters.SENT)
            flow.cc = sender.cc if sender and sender.rtt_s else flow.cc
            flow.returned_bytes = totals.returned_bytes
