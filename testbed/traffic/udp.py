"""UDP sources: a steady rate, on and off, and the latency probe."""

import contextlib
import socket
import struct
from collections.abc import Iterator
from typing import Any

from fairbed.datapath.packet import IP_HEADER_BYTES, UDP_HEADER_BYTES
from fairbed.testbed.traffic import timing
from fairbed.testbed.traffic.sizes import wire_bytes
from fairbed.testbed.traffic.source import PORT, Source

_ECT = 2
_STAMP = struct.Struct("=d")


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
    """Echoes small datagrams, like ping."""

    def setup(self) -> None:
        super().setup()
        self.sent = 0
        self.echoes: list[tuple[float, float]] = []
        self.agenda.watch(self.sink.fileno(), self._echo)
        self.agenda.watch(self.sock.fileno(), self._returned)

    def times(self, start_s: float, stop_s: float) -> Iterator[float]:
        return timing.jittered(start_s, stop_s, self.flow.options["every"], self.rng)

    def send(self, due_s: float) -> None:
        now = self.agenda.now()
        self.sent += now >= self.config.warmup_s
        with contextlib.suppress(OSError):
            self.sock.send(_STAMP.pack(now) + self.payload[_STAMP.size :])

    def _echo(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                self.sink.sendto(*self.sink.recvfrom(1 << 16))

    def _returned(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                (sent_s,) = _STAMP.unpack_from(self.sock.recv(1 << 16))
                self.echoes.append((sent_s, self.agenda.now() - sent_s))

    def report(self) -> dict[str, dict[str, Any]]:
        return {self.flow.name: {"sent": self.sent, "echoes": self.echoes}}
