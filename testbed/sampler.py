"""Samples every flow at its two hosts.

Packets are counted by nftables as they leave the sender and as they reach the receiver, and TCP's
own figures come from its sockets. The traffic tool's output plays no part, so every tool is
measured alike, over the same window.
"""

from socket import inet_aton

from fairbed.datapath import linux
from fairbed.datapath.packet import IP_HEADER_BYTES, TCP, UDP, UDP_HEADER_BYTES
from fairbed.testbed import rules
from fairbed.testbed.counters import HEARD, RECEIVED, SENT, HostCounters, TcpSocket
from fairbed.testbed.measurement import FlowSamples
from fairbed.testbed.network import Network
from fairbed.testbed.plan import FlowPlan
from fairbed.testbed.traffic import iperf3
from fairbed.testbed.traffic.sizes import wire_bytes
from fairbed.testbed.wiring import spare_iperf3_control

_PROTOCOL_NAMES = {1: "icmp", TCP: "tcp", UDP: "udp"}


class _Totals:
    """A flow's running totals, which outlive its sockets."""

    def __init__(self, flow: FlowPlan, mtu: int) -> None:
        self.flow = flow
        # The hooks see whole datagrams; on the wire each fragment had a header.
        self.on_wire = wire_bytes(flow.size, mtu) / flow.size
        self.received: dict[int, tuple[int, int]] = {}  # bytes and packets, by protocol
        self.sent: dict[int, int] = {}
        self.tcp_bytes = self.returned_bytes = self.retransmits = 0
        self.buffer_limited_s = 0.0
        self.sender: TcpSocket | None = None

    def counts(self) -> tuple[int, int, int, int]:
        """Bytes and packets received, application bytes, and bytes sent."""
        udp_bytes, udp_packets = self.received.get(UDP, (0, 0))
        payload = udp_bytes - udp_packets * (IP_HEADER_BYTES + UDP_HEADER_BYTES)
        return (
            round(self.on_wire * sum(size for size, _ in self.received.values())),
            sum(packets for _, packets in self.received.values()),
            self.tcp_bytes + payload,
            round(self.on_wire * sum(self.sent.values())),
        )


class Sampler:
    def __init__(self, network: Network, flows: tuple[FlowPlan, ...], live: bool) -> None:
        """If `live`, what arrives at each declared host is counted too, by sender."""
        plan = network.plan
        self.declared = {host.name for host in plan.hosts if host.declared and live}
        self.names = {inet_aton(node.address): node.name for node in network.nodes.values()}
        self.totals = {flow.name: _Totals(flow, plan.mtu) for flow in flows}
        self.by_sink = {inet_aton(each.flow.sink): each for each in self.totals.values()}
        self.by_source: dict[bytes, list[_Totals]] = {}
        for each in self.totals.values():
            self.by_source.setdefault(inet_aton(each.flow.source), []).append(each)
        self.sockets: dict[bytes, TcpSocket] = {}  # as last seen, by cookie
        self.senders = {flow.hosts[0] for flow in flows}
        self.receivers = {flow.hosts[1] for flow in flows}
        self.with_tcp = {host for flow in flows if flow.is_tcp for host in flow.hosts}
        commanded = {host for flow in flows if flow.kind == "command" for host in flow.hosts}
        self.hosts: dict[str, HostCounters] = {}
        for name in sorted(self.senders | self.receivers | self.declared):
            with linux.inside(network.nodes[name].network), rules.Table() as table:
                for wanted, hook, counter, at in (
                    (self.receivers, "input", RECEIVED, rules.DESTINATION_AT),
                    (self.senders, "output", SENT, rules.SOURCE_AT),
                    (self.declared, "prerouting", HEARD, rules.SOURCE_AT),
                ):
                    if name in wanted:
                        spare_iperf3_control(table, hook, plan)
                        table.count(hook, counter, at)
                self.hosts[name] = HostCounters(dual_stack=name in commanded)

    def read(self) -> None:
        for name in self.receivers:  # first, so that they are nearest to the sample's time
            for address, protocol, size, packets in self.hosts[name].packets(RECEIVED):
                if address in self.by_sink:
                    self.by_sink[address].received[protocol] = size, packets
        for name in self.senders:
            for address, protocol, size, _ in self.hosts[name].packets(SENT):
                for totals in self.by_source.get(address, ()):
                    totals.sent[protocol] = size
        for totals in self.totals.values():
            totals.sender = None
        for name in self.with_tcp:
            for sock in self.hosts[name].open_sockets():
                self._see(sock, is_open=True)
            for sock in self.hosts[name].closed_sockets():
                self._see(sock, is_open=False)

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
            return
        totals.returned_bytes += received
        totals.retransmits += max(sock.retransmits - (before.retransmits if before else 0), 0)
        limited_s = sock.buffer_limited_s - (before.buffer_limited_s if before else 0)
        totals.buffer_limited_s += max(limited_s, 0)
        if is_open and (totals.sender is None or sock.has_data):
            totals.sender = sock

    def arrivals(self) -> list[dict[str, object]]:
        """Bytes received so far: by each declared flow, and between hosts for all other traffic."""
        self.read()
        found = {name: totals.counts()[0] for name, totals in self.totals.items()}
        for host in sorted(self.declared):
            for address, protocol, size, _ in self.hosts[host].packets(HEARD):
                if address in self.names:
                    kind = _PROTOCOL_NAMES.get(protocol, f"protocol {protocol}")
                    found[f"{self.names[address]} > {host} {kind}"] = size
        return [{"name": name, "received_bytes": size} for name, size in found.items()]

    def append_to(self, samples: dict[str, FlowSamples]) -> None:
        for name, totals in self.totals.items():
            flow = samples.get(name) or samples.setdefault(name, FlowSamples())
            received_bytes, received_packets, application_bytes, sent_bytes = totals.counts()
            sender = totals.sender
            flow.received_bytes.append(received_bytes)
            flow.received_packets.append(received_packets)
            flow.application_bytes.append(application_bytes)
            flow.sent_bytes.append(sent_bytes)
            flow.retransmits.append(totals.retransmits)
            flow.buffer_limited_s.append(totals.buffer_limited_s)
            flow.cwnd_packets.append(sender.cwnd_packets if sender and sender.rtt_s else None)
            flow.rtt_s.append(sender.rtt_s or None if sender else None)
            flow.has_data.append(sender is not None and sender.has_data)
            flow.returned_bytes = totals.returned_bytes
