"""UDP sources: a steady rate, on and off, and the latency probe."""

import contextlib
import socket
import struct
from collections.abc import Iterator
from typing import Any

from fairbed.datapath.clock import WallClock, to_monotonic
from fairbed.datapath.netlink import SO_TIMESTAMP
from fairbed.datapath.packet import IP_HEADER_BYTES, UDP_HEADER_BYTES, wire_bytes
from fairbed.testbed.traffic import timing
from fairbed.testbed.traffic.source import PORT, Source

_ECT = 2
_STAMPS = struct.Struct("=dd")  # when it was sent; and that, plus the time spent in the echo
_TIMEVAL = struct.Struct("@ll")


class Udp(Source):
    def setup(self) -> None:
        flow = self.flow
        # The kernel counts arrivals, so nothing need read them: the socket only has to exist.
        self.sink = self.open(flow.hosts[1], socket.SOCK_DGRAM, (flow.sink, PORT))
        self.sock = self.open(flow.hosts[0], socket.SOCK_DGRAM, (flow.source, 0))
        self.sock.connect((flow.sink, PORT))
        if flow.ecn:
            self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _ECT)
        self.payload = bytes(flow.size - IP_HEADER_BYTES - UDP_HEADER_BYTES)

    def times(self, start_s: float, stop_s: float) -> Iterator[float]:
        flow = self.flow
        gap_s = 8 * wire_bytes(flow.size, self.config.mtu) / flow.rate_bps
        if flow.kind == "onoff":
            on_s, off_s = flow.options["on"], flow.options["off"]
            return timing.on_off(start_s, stop_s, gap_s, on_s, off_s, self.rng)
        return timing.jittered(start_s, stop_s, gap_s, self.rng)

    def start(self, start_s: float, stop_s: float) -> None:
        self.agenda.at_each(self.times(start_s, stop_s), self.send)

    def send(self, due_s: float) -> None:
        try:  # noqa: SIM105 (this is the hot path)
            self.sock.send(self.payload)
        except OSError:  # shows in the fidelity verdict, as a source below its rate
            pass


class Probe(Udp):
    """Echoes small datagrams, like ping, leaving out the generator's own reaction time."""

    def setup(self) -> None:
        super().setup()
        self.sent = 0
        self.wall = WallClock()
        self.wall_steps: dict[socket.socket, int] = {}  # when each was last read empty
        self.echoes: list[tuple[float, float]] = []
        for sock in (self.sink, self.sock):
            sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
        self.agenda.watch(self.sink.fileno(), self._echo)
        self.agenda.watch(self.sock.fileno(), self._returned)

    def times(self, start_s: float, stop_s: float) -> Iterator[float]:
        return timing.jittered(start_s, stop_s, self.flow.options["every"], self.rng)

    def send(self, due_s: float) -> None:
        now = self.agenda.now()
        self.sent += now >= self.config.warmup_s
        with contextlib.suppress(OSError):
            self.sock.send(_STAMPS.pack(now, now) + self.payload[_STAMPS.size :])

    def _echo(self) -> None:
        for sent_s, age_s, sender in self._receive(self.sink):
            stamps = _STAMPS.pack(sent_s, self.agenda.now() - age_s)
            with contextlib.suppress(OSError):
                self.sink.sendto(stamps + self.payload[_STAMPS.size :], sender)

    def _returned(self) -> None:
        self.echoes += [(sent_s, age_s) for sent_s, age_s, _ in self._receive(self.sock)]

    def _receive(self, sock: socket.socket) -> Iterator[tuple[float, float, Any]]:
        """When each was sent, how long it had travelled when the kernel got it, and from whom."""
        with contextlib.suppress(OSError):
            while True:
                data, ancillary, _, sender = sock.recvmsg(_STAMPS.size, 64)
                sent_s, origin_s = _STAMPS.unpack(data)
                seconds, microseconds = _TIMEVAL.unpack(ancillary[0][2])
                now = self.wall.read()
                stepped = self.wall.steps != self.wall_steps.get(sock, 0)
                arrived = now if stepped else seconds - self.wall.offset_s + microseconds / 1e6
                yield sent_s, to_monotonic(arrived) - self.agenda.epoch - origin_s, sender
        self.wall_steps[sock] = self.wall.steps

    def report(self) -> dict[str, dict[str, Any]]:
        return {self.flow.name: {"sent": self.sent, "echoes": self.echoes}}
