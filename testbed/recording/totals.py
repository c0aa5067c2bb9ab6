"""A flow's running totals, from the kernel's counters and from its sockets, which they outlive."""

from fairbed.datapath.packet import UDP
from fairbed.testbed.measurement import FlowSamples
from fairbed.testbed.recording import counters
from fairbed.testbed.recording.counters import TcpSocket
from fairbed.testbed.recording.taps import Trail
from fairbed.testbed.traffic.flow import Flow


def _grown(before: int, after: int) -> int:
    """Of a 32-bit count that wraps. A socket that is aborted forgets it."""
    grown = (after - before) % 2**32
    return grown if grown < 2**31 else 0


class Totals:
    def __init__(self, flow: Flow, trail: Trail | None) -> None:
        self.flow = flow
        self.trail = trail
        self.ran_tcp = False
        self.counts: dict[str, dict[tuple[bytes, int], tuple[int, int]]] = {}  # bytes and packets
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

    def is_under_way(self) -> bool:
        """Or has lost packets."""
        return self.queued(counters.SENT) > self.queued(self.arrivals())

    def settle(self) -> None:
        """Book the datagrams that have become whole, with the headers that their fragments had."""
        whole_bytes, wire_bytes = self.size(counters.RECEIVED), self.size(counters.ARRIVED)
        extra_bytes = self.flow.family.header_bytes * self.queued(counters.LATER_FRAGMENTS)
        on_wire = wire_bytes / (wire_bytes - extra_bytes) if wire_bytes > extra_bytes else 1.0
        self.received_bytes += on_wire * (whole_bytes - self.whole_bytes)
        self.whole_bytes = whole_bytes

    def application_bytes(self) -> int:
        """Unless its path copies or damages, each datagram that its host gets is a socket's."""
        if self.trail is not None:
            return self.tcp_bytes + self.trail.datagram_bytes
        udp = (x for (_, kind), x in self.counts.get(counters.RECEIVED, {}).items() if kind == UDP)
        headers = -self.flow.family.udp_payload(0)
        return self.tcp_bytes + sum(size - packets * headers for size, packets in udp)

    def see_receiver(self, sock: TcpSocket, before: TcpSocket | None) -> None:
        # A socket that is aborted forgets its counts, so they may seem to fall.
        self.tcp_bytes += max(sock.received_bytes - (before.received_bytes if before else 0), 0)
        self.tcp_in += _grown(before.packets_in if before else 0, sock.packets_in)

    def see_sender(self, sock: TcpSocket, before: TcpSocket | None, is_open: bool) -> None:
        self.ran_tcp = True
        self.returned_bytes += max(
            sock.received_bytes - (before.received_bytes if before else 0), 0
        )
        self.tcp_out += _grown(before.packets_out if before else 0, sock.packets_out)
        self.retransmits += max(sock.retransmits - (before.retransmits if before else 0), 0)
        # Until data is acknowledged the window is the handshake's, which TCP keeps below 64 kB.
        if before and before.acked_bytes > 1:
            self.buffer_limited_s += max(sock.buffer_limited_s - before.buffer_limited_s, 0)
        if is_open and (self.sender is None or sock.has_data):
            self.sender = sock

    def append_to(self, flow: FlowSamples) -> None:
        sender = self.sender
        flow.received_bytes.append(round(self.received_bytes))
        flow.application_bytes.append(self.application_bytes())
        flow.sent_bytes.append(self.size(counters.SENT))
        flow.retransmits.append(self.retransmits)
        flow.buffer_limited_s.append(self.buffer_limited_s)
        flow.cwnd_packets.append(sender.cwnd_packets if sender and sender.rtt_s else None)
        flow.rtt_s.append(sender.rtt_s or None if sender else None)
        flow.has_data.append(sender is not None and sender.has_data)
        flow.sent_packets.append(self.packets(counters.SENT))
        flow.ran_tcp = self.ran_tcp
        flow.cc = sender.cc if sender and sender.rtt_s else flow.cc
        flow.returned_bytes = self.returned_bytes
