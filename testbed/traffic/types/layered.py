"""`layered`: a stream in layers, with one receiver or several.

With several, a relay in each router where their paths part copies every packet, label and all, to
the branches that want its layer. Each link then carries one copy, as with IP multicast. Joins and
leaves take effect at once, and so do new routes.
"""

import contextlib
import socket
import struct
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from heapq import heappop, heappush
from typing import Annotated, Self

from fairbed.datapath.family import IPV6, UDP_HEADER_BYTES, packed
from fairbed.datapath.headers.crafting import crafted, is_intact, send_raw
from fairbed.datapath.packet import UDP, Packet
from fairbed.datapath.params import param
from fairbed.datapath.recent import Recent
from fairbed.datapath.system import netlink
from fairbed.edge.layer_tags import LayerTags, tagged_datagram
from fairbed.scenario.flow_keys import CommonKeys
from fairbed.scenario.values import RATE, Interval, Switch, one_or_more
from fairbed.testbed.measurement import SenderLog
from fairbed.testbed.traffic import timing
from fairbed.testbed.traffic.flow import Figures, Flow, FlowType
from fairbed.testbed.traffic.observation import Observation
from fairbed.testbed.traffic.rlm import Rlm
from fairbed.testbed.traffic.sender import PORT, NextHops, Sender

_HEAD = struct.Struct("=BId")  # layer, sequence number in the layer, time sent
_IPV6_FLOWINFO = 11
_RLM_TICK_S = 0.02
_SOCKET_BYTES = 4 << 20
_RELAY_BYTES = 1 << 29  # a packet counts against its socket for as long as the next link holds it


@dataclass(frozen=True)
class Layered(FlowType):
    """A stream of UDP in layers, like a video with several levels of quality.

    `to` may list several receivers, which appear in a result as `video@fast` and so on. This is not
    IP multicast, which many kernels lack. A relay in each branching router copies the packets, so
    each link carries one copy.
    """

    layers: Annotated[Sequence[float], one_or_more(RATE, most=64, keep_list=True)] = param(
        (), "The rate of each layer, with the base first"
    )
    source_tags: Switch = param(
        False,
        "`true` has the sender write TUF's tags, so that upper layers are shed first. Otherwise, "
        "and under other schemes, the edge labels the stream as a whole. Receivers at different "
        "levels need `true`, since a label for the whole stream overstates what a slow one takes.",
    )
    rlm: Switch = param(
        False,
        "`true` has each receiver join and leave layers by Receiver-driven Layered Multicast. "
        "Joins take effect at once, and receivers do not share what they learn.",
    )
    join_timer: Interval | None = param(
        None, "The time to which all of RLM's timers are scaled. By default it is 5 s."
    )

    name = "layered"
    required = {"layers": '["1Mbit", "1Mbit"]'}

    def completed(self) -> Self:
        return replace(self, join_timer=self.join_timer or 5.0) if self.rlm else self

    def problems(self, keys: CommonKeys) -> Iterator[tuple[str, str]]:
        yield from super().problems(replace(keys, receivers=1))  # it may have any number
        if self.join_timer is not None and not self.rlm:
            yield "join_timer", "has no effect without rlm = true"

    def addresses_read(self, flow: Flow) -> tuple[str, ...]:
        return (flow.sink,)

    def own_rate_bps(self, size: int) -> float:
        return sum(self.layers)

    def writes_labels(self) -> bool:
        return self.source_tags

    def sender(self, flow: Flow) -> type:
        return _Stream

    def figures(self, flow: Flow, seen: Observation) -> Figures:
        log = seen.log
        assert isinstance(log, _Reception)
        layers = [
            {"rate_bps": rate_bps, "delivery": round(min(came / sent, 1.0), 6) if sent else None}
            for rate_bps, sent, came in zip(self.layers, log.sent, log.received, strict=True)
        ]
        # A copy that is dropped before its relay is not addressed to any one receiver.
        keys = {"layers": layers, "loss": seen.missing(sum(log.sent), sum(log.received))}
        return Figures(keys, {"layers": seen.steps([(0.0, 1), *log.levels])} if self.rlm else {})


@dataclass(frozen=True)
class _Reception(SenderLog):
    sent: Sequence[int] = ()
    received: Sequence[int] = ()
    levels: Sequence[tuple[float, int]] = ()


@dataclass
class _Receiver:
    flow: Flow
    sock: socket.socket
    level: int
    sent: list[int]  # in each layer while it was joined, after the warm-up
    received: list[int]
    expected: dict[int, int] = field(default_factory=dict)  # the next sequence number, by layer
    levels: list[tuple[float, int]] = field(default_factory=list)
    rlm: Rlm | None = None
    recent: Recent = field(default_factory=Recent)


@dataclass
class _Branch:
    address: tuple[str, int]  # of a receiver, or of the next relay
    receivers: list[_Receiver]

    def wants(self, layer: int) -> bool:
        return any(layer < receiver.level for receiver in self.receivers)


class _Stream(Sender[Layered]):
    def setup(self) -> None:
        flow = self.flow
        self.layers_bps = flow.type.layers
        self.sequences = [0] * len(self.layers_bps)
        self.unwanted: list[tuple[float, int, Iterator[float]]] = []  # a heap of layers' next times
        self.padding = bytes(flow.family.udp_payload(flow.size) - _HEAD.size)
        self.kept: list[socket.socket] = []
        self.receivers = [self._receiver(each) for each in self.session]
        self.relays: dict[Hashable, _Branch] = {}  # also of earlier routes, for packets under way
        self.reroute(self.context.next_hop)
        self.sock = self.open(flow.hosts[0], socket.SOCK_DGRAM, (flow.source, PORT))
        self.tags = None
        if flow.type.source_tags:
            self.tags = LayerTags(self.layers_bps, flow.weight, self.rng)
            self.raw = self.open(flow.hosts[0], socket.SOCK_RAW, None, socket.IPPROTO_RAW)

    def _receiver(self, flow: Flow) -> _Receiver:
        sock = self.open(flow.hosts[1], socket.SOCK_DGRAM, (flow.sink, PORT))
        netlink.enlarge_receive_buffer(sock, _SOCKET_BYTES)
        layers = len(self.layers_bps)
        receiver = _Receiver(flow, sock, layers, [0] * layers, [0] * layers)
        self.loop.watch(sock.fileno(), partial(self._receive, receiver))
        return receiver

    def reroute(self, next_hop: NextHops) -> None:
        self.first = self._branch(self.flow.routers[0], self.receivers, next_hop)

    def _branch(self, router: str, receivers: list[_Receiver], next_hop: NextHops) -> _Branch:
        """Return where to send a packet that is at `router` and is meant for `receivers`."""
        if len(receivers) == 1:
            return _Branch((receivers[0].flow.sink, PORT), receivers)
        onward: dict[tuple[str, str], list[_Receiver]] = {}
        for receiver in receivers:
            hop = next_hop.get((router, receiver.flow.routers[1]))
            onward.setdefault((hop or router, "" if hop else receiver.flow.name), []).append(
                receiver
            )
        branches = [self._branch(hop, behind, next_hop) for (hop, _), behind in onward.items()]
        if len(branches) == 1:
            return branches[0]
        key = router, *(branch.address for branch in branches)
        if key not in self.relays:
            self.relays[key] = _Branch(self._open_relay(router, branches), receivers)
        return self.relays[key]

    def _open_relay(self, router: str, branches: list[_Branch]) -> tuple[str, int]:
        """Return its address."""
        address = self.flow.family.twin(self.context.routers[router]), 0
        port = self.open(router, socket.SOCK_DGRAM, address)
        tap = self.open(router, socket.SOCK_RAW, address, socket.IPPROTO_UDP)
        if self.flow.family == IPV6:
            tap.setsockopt(socket.IPPROTO_IPV6, _IPV6_FLOWINFO, 1)
        out = self.open(router, socket.SOCK_RAW, None, socket.IPPROTO_RAW)
        netlink.enlarge_receive_buffer(tap, _SOCKET_BYTES)
        netlink.enlarge_send_buffer(out, _RELAY_BYTES)
        self.kept.append(port)
        self.loop.watch(
            tap.fileno(), partial(self._relay, tap, out, port.getsockname()[1], branches)
        )
        return address[0], port.getsockname()[1]

    def _relay(
        self, tap: socket.socket, out: socket.socket, port: int, branches: list[_Branch]
    ) -> None:
        own = packed(tap.getsockname()[0])
        with contextlib.suppress(OSError):
            while True:
                data, ancillary, _, (source, *_) = tap.recvmsg(1 << 16, 32)
                if self.flow.family == IPV6:  # its raw sockets give the header's fields apart
                    first = int.from_bytes(ancillary[0][2]) if ancillary else 0
                    tos, label, udp = first >> 20, first & 0xFFFF, data
                else:
                    packet = Packet(data, len(data))
                    tos, label, udp = packet.tos, packet.ident, data[packet.transport_at :]
                if int.from_bytes(udp[2:4]) != port:
                    continue
                intact = is_intact(packed(source), own, UDP, udp)
                for branch in branches:
                    if branch.wants(udp[UDP_HEADER_BYTES]):
                        to, to_port = branch.address
                        body = udp[:2] + to_port.to_bytes(2) + udp[4:6] + bytes(2) + udp[8:]
                        copy = crafted(packed(source), packed(to), UDP, body, tos, label)
                        # A router would pass the damage on, which a fresh checksum would heal.
                        send_raw(out, copy if intact else copy[:-1] + bytes([copy[-1] ^ 1]))

    def start(self, start_s: float, stop_s: float) -> None:
        self._skip_unwanted(start_s)
        for layer, rate_bps in enumerate(self.layers_bps):
            times = timing.jittered(start_s, stop_s, 8 * self.flow.size / rate_bps, self.rng)
            self._plan(next(times, None), layer, times)
        if timer_s := self.flow.type.join_timer:
            for receiver in self.receivers:
                receiver.rlm = Rlm(len(self.layers_bps), timer_s, self.rng, start_s)
            self._adapt(start_s)
            self.loop.at_each(timing.jittered(start_s, stop_s, _RLM_TICK_S, self.rng), self._adapt)

    def _plan(self, due_s: float | None, layer: int, later: Iterator[float]) -> None:
        """A layer that nobody has joined does not wake the generator."""
        if due_s is None:
            return
        if self.first.wants(layer):
            self.loop.at(due_s, partial(self._come_due, due_s, layer, later))
        else:
            heappush(self.unwanted, (due_s, layer, later))

    def _skip_unwanted(self, until_s: float) -> None:
        """Call this before drawing a random number, so that all are drawn in the order of time."""
        while self.unwanted and self.unwanted[0][0] <= until_s:
            _, layer, later = heappop(self.unwanted)
            self.sequences[layer] += 1
            self._plan(next(later, None), layer, later)

    def _come_due(self, due_s: float, layer: int, later: Iterator[float]) -> None:
        self._skip_unwanted(due_s)
        self._send(layer, due_s)
        self._plan(next(later, None), layer, later)

    def _adapt(self, now: float) -> None:
        self._skip_unwanted(now)
        for receiver in self.receivers:
            assert receiver.rlm is not None
            receiver.rlm.tick(now)
            if receiver.rlm.level != receiver.level:
                for layer in range(receiver.level, receiver.rlm.level):
                    receiver.expected.pop(layer, None)
                receiver.level = receiver.rlm.level
                receiver.levels.append((now, receiver.level))
                layers, self.unwanted = self.unwanted, []
                for each in layers:
                    self._plan(*each)

    def _send(self, layer: int, due_s: float) -> None:
        self.sequences[layer] += 1
        if not self.first.wants(layer):
            return
        for receiver in self.receivers:
            receiver.sent[layer] += layer < receiver.level and due_s >= self.context.warmup_s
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
                if not receiver.recent.is_new((layer, sequence)):
                    continue
                receiver.received[layer] += sent_s >= self.context.warmup_s
                expected = receiver.expected.get(layer, sequence)
                lost = max(sequence - expected, 0)
                receiver.expected[layer] = max(sequence + 1, expected)
                if receiver.rlm is not None and layer < receiver.level:
                    now = self.loop.now()
                    self._skip_unwanted(now)
                    receiver.rlm.packet(lost, now)

    def log(self, name: str) -> SenderLog:
        (each,) = (receiver for receiver in self.receivers if receiver.flow.name == name)
        return _Reception(sent=each.sent, received=each.received, levels=each.levels)
