"""A layered source, with one receiver or several.

With several, a relay in each router where their paths part copies every packet, label and all, to
the branches that want its layer. Each link then carries one copy, as with IP multicast. Joins and
leaves take effect at once.
"""

import contextlib
import socket
import struct
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fairbed.datapath import netlink
from fairbed.datapath.packet import IP_HEADER_BYTES, UDP_HEADER_BYTES
from fairbed.edge.source import LayerTags, tagged_datagram
from fairbed.testbed.plan import FlowPlan
from fairbed.testbed.traffic import timing
from fairbed.testbed.traffic.rlm import Rlm
from fairbed.testbed.traffic.source import PORT, Source

_HEAD = struct.Struct("=BId")  # layer, sequence number in the layer, time sent
_PAYLOAD_AT = IP_HEADER_BYTES + UDP_HEADER_BYTES
_RLM_TICK_S = 0.02
_SOCKET_BYTES = 4 << 20
_RELAY_BYTES = 1 << 29  # a packet counts against its socket for as long as the next link holds it


@dataclass
class _Receiver:
    flow: FlowPlan
    sock: socket.socket
    level: int
    sent: list[int]  # in each layer while it was joined, after the warm-up
    received: list[int]
    expected: dict[int, int] = field(default_factory=dict)  # the next sequence number, by layer
    levels: list[tuple[float, int]] = field(default_factory=list)
    rlm: Rlm | None = None


@dataclass
class _Branch:
    address: tuple[str, int]  # of a receiver, or of the next relay
    receivers: list[_Receiver]

    def wants(self, layer: int) -> bool:
        return any(layer < receiver.level for receiver in self.receivers)


class Layered(Source):
    def setup(self) -> None:
        flow = self.flow
        self.layers_bps: list[float] = flow.options["layers"]
        self.sequences = [0] * len(self.layers_bps)
        self.padding = bytes(flow.size - _PAYLOAD_AT - _HEAD.size)
        self.kept: list[socket.socket] = []
        self.receivers = [self._receiver(each) for each in self.session]
        self.first = self._branch(flow.routers[0], self.receivers)
        self.sock = self.open(flow.hosts[0], socket.SOCK_DGRAM, (flow.source, PORT))
        self.tags = None
        if flow.options["source_tags"]:
            self.tags = LayerTags(self.layers_bps, flow.weight, self.rng)
            self.raw = self.open(flow.hosts[0], socket.SOCK_RAW, None, socket.IPPROTO_RAW)

    def _receiver(self, flow: FlowPlan) -> _Receiver:
        sock = self.open(flow.hosts[1], socket.SOCK_DGRAM, (flow.sink, PORT))
        netlink.enlarge_receive_buffer(sock, _SOCKET_BYTES)
        layers = len(self.layers_bps)
        receiver = _Receiver(flow, sock, layers, [0] * layers, [0] * layers)
        self.agenda.watch(sock.fileno(), partial(self._receive, receiver))
        return receiver

    def _branch(self, router: str, receivers: list[_Receiver]) -> _Branch:
        """Where to send a packet that is at `router` and is meant for `receivers`."""
        if len(receivers) == 1:
            return _Branch((receivers[0].flow.sink, PORT), receivers)
        onward: dict[tuple[str, str], list[_Receiver]] = {}
        for receiver in receivers:
            hop = self.config.routing.next_hop.get((router, receiver.flow.routers[1]))
            onward.setdefault((hop or router, "" if hop else receiver.flow.name), []).append(
                receiver
            )
        branches = [self._branch(hop, behind) for (hop, _), behind in onward.items()]
        if len(branches) == 1:
            return branches[0]
        port = self.open(router, socket.SOCK_DGRAM, (self.config.routers[router], 0))
        tap = self.open(
            router, socket.SOCK_RAW, (self.config.routers[router], 0), socket.IPPROTO_UDP
        )
        tap.setsockopt(socket.IPPROTO_IP, socket.IP_HDRINCL, 1)
        netlink.enlarge_receive_buffer(tap, _SOCKET_BYTES)
        netlink.enlarge_send_buffer(tap, _RELAY_BYTES)
        self.kept.append(port)
        self.agenda.watch(tap.fileno(), partial(self._relay, tap, port.getsockname()[1], branches))
        return _Branch(port.getsockname(), receivers)

    def _relay(self, tap: socket.socket, port: int, branches: list[_Branch]) -> None:
        with contextlib.suppress(OSError):
            while True:
                packet = bytearray(tap.recv(1 << 16))
                if int.from_bytes(packet[22:24]) != port:
                    continue
                packet[26:28] = bytes(2)  # no UDP checksum, since the destination changes
                for branch in branches:
                    if branch.wants(packet[_PAYLOAD_AT]):
                        packet[16:20] = socket.inet_aton(branch.address[0])
                        packet[22:24] = branch.address[1].to_bytes(2)
                        tap.sendto(packet, (branch.address[0], 0))

    def start(self, start_s: float, stop_s: float) -> None:
        for layer, rate_bps in enumerate(self.layers_bps):
            times = timing.jittered(start_s, stop_s, 8 * self.flow.size / rate_bps, self.rng)
            self.agenda.at_each(times, partial(self._send, layer))
        if self.flow.options["rlm"]:
            for receiver in self.receivers:
                timer_s = self.flow.options["join_timer"]
                receiver.rlm = Rlm(len(self.layers_bps), timer_s, self.rng, start_s)
            self._adapt(start_s)
            self.agenda.at_each(
                timing.jittered(start_s, stop_s, _RLM_TICK_S, self.rng), self._adapt
            )

    def _adapt(self, now: float) -> None:
        for receiver in self.receivers:
            assert receiver.rlm is not None
            receiver.rlm.tick(now)
            if receiver.rlm.level != receiver.level:
                for layer in range(receiver.level, receiver.rlm.level):
                    receiver.expected.pop(layer, None)
                receiver.level = receiver.rlm.level
                receiver.levels.append((now, receiver.level))

    def _send(self, layer: int, due_s: float) -> None:
        self.sequences[layer] += 1
        if not self.first.wants(layer):
            return
        for receiver in self.receivers:
            receiver.sent[layer] += layer < receiver.level and due_s >= self.config.warmup_s
        payload = _HEAD.pack(layer, self.sequences[layer] & 0xFFFFFFFF, due_s) + self.padding
        address = self.first.address
        with contextlib.suppress(OSError):
            if self.tags is None:
                self.sock.sendto(payload, address)
            else:
                tag = self.tags.next_tag(layer)
                packet = tagged_datagram((self.flow.source, PORT), address, tag, payload)
                self.raw.sendto(packet, (address[0], 0))

    def _receive(self, receiver: _Receiver) -> None:
        with contextlib.suppress(OSError):
            while True:
                layer, sequence, sent_s = _HEAD.unpack(receiver.sock.recv(_HEAD.size))
                receiver.received[layer] += sent_s >= self.config.warmup_s
                lost = max(sequence - receiver.expected.get(layer, sequence), 0)
                receiver.expected[layer] = sequence + 1
                if receiver.rlm is not None and layer < receiver.level:
                    receiver.rlm.packet(lost, self.agenda.now())

    def report(self) -> dict[str, dict[str, Any]]:
        return {
            each.flow.name: {"sent": each.sent, "received": each.received, "levels": each.levels}
            for each in self.receivers
        }
