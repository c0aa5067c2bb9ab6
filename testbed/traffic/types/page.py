"""`page`: web pages. A first object names the others, which then come over a few connections.

A page starts at each interval, whether or not the last has loaded. Otherwise a slow network would
be asked for fewer pages, and its worst times would be missing from the figures.
"""

import select
import socket
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from fairbed.datapath.errors import RunError
from fairbed.datapath.params import param
from fairbed.scenario.values import Bytes, Count, Interval
from fairbed.testbed.measurement import SenderLog
from fairbed.testbed.traffic import timing
from fairbed.testbed.traffic.demand import Demand, transfer_bits
from fairbed.testbed.traffic.flow import Figures, Flow, Replies
from fairbed.testbed.traffic.observation import Observation
from fairbed.testbed.traffic.sender import PORT
from fairbed.testbed.traffic.types.over_tcp import OverTcp
from fairbed.testbed.traffic.types.tcp import Bulk

_REQUEST_BYTES = 400


@dataclass(frozen=True)
class Page(OverTcp):
    """Web pages, each made of several objects.

    The browser, at `to`, fetches one object and then all the others.
    """

    objects: Count = param(50, "The objects in a page")
    transfer: Bytes = param(10_000, "The bytes in each object")
    connections: Count = param(6, "The connections over which a page is fetched")
    every: Interval = param(
        2.0, "The time between pages. One starts whether or not the last has loaded."
    )

    name = "page"
    replies = Replies.DATA
    has_many_connections = True

    @property
    def connections_used(self) -> int:
        return min(self.connections, max(self.objects - 1, 1))

    def sender_connects(self) -> bool:
        return False

    def sender(self, flow: Flow) -> type:
        return _Browser

    def demand(self, flow: Flow, seen: Observation) -> Demand:
        """A connection fetches at most one object in a round trip, after two to get started."""
        assert isinstance(seen.log, _Visits)
        object_bits = self._bits(flow, self.transfer)
        connections = self.connections_used
        pages = [(x.start_s + 2 * flow.rtt_s, self.objects * object_bits) for x in seen.log.visits]
        if ports := [port for visit in seen.log.visits for port in visit.ports if port]:
            parts = [(at_s, bits / connections) for at_s, bits in pages for _ in range(connections)]
            return Demand(
                seen.mean_packet_bytes(), window_bits=object_bits, transfers=parts, ports=ports
            )
        return Demand(
            seen.mean_packet_bytes(),
            window_bits=connections * object_bits,
            transfers=pages,
            connections=connections,
        )

    def demand_back(self, flow: Flow, seen: Observation) -> Demand:
        acks = super().demand_back(flow, seen)
        assert acks is not None and acks.answers is not None
        requests = self._bits(flow, _REQUEST_BYTES) / self._bits(flow, self.transfer)
        return replace(acks, answers=acks.answers + requests)

    def _bits(self, flow: Flow, data_bytes: int) -> float:
        return transfer_bits(data_bytes, flow.size, flow.family.tcp_payload(flow.size))

    def figures(self, flow: Flow, seen: Observation) -> Figures:
        assert isinstance(seen.log, _Visits)
        visits = [x for x in seen.log.visits if x.start_s >= seen.warmup_s or x.took_s is None]
        unfinished = sum(x.took_s is None for x in visits)
        times = seen.completion_ms([(x.start_s, x.took_s) for x in visits])
        return Figures(
            {"pages": {"started": len(visits), "unfinished": unfinished, "load_ms": times}}
        )


@dataclass
class _Visit:
    start_s: float
    unasked: int
    missing: int
    ports: list[int]  # of its connections
    took_s: float | None = None


@dataclass(frozen=True)
class _Visits(SenderLog):
    visits: Sequence[_Visit] = field(default_factory=list)


class _Browser(Bulk[Page]):
    """The server is at the flow's `from`, and the browser at its `to`."""

    def setup(self) -> None:
        self.visits: list[_Visit] = []
        self.unread: dict[socket.socket, int] = {}  # of the object, by the browser's connection
        self.asked: dict[socket.socket, int] = {}  # bytes of requests, by the server's
        self.answered: dict[socket.socket, int] = {}
        self.listener = self._socket(0, (self.flow.source, PORT))
        self.listener.listen(4096)
        self.loop.watch(self.listener.fileno(), self._accept)

    def _socket(self, side: int, address: tuple[str, int]) -> socket.socket:
        sock = self.open(self.flow.hosts[side], socket.SOCK_STREAM, address)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.choose_control(sock)
        return sock

    def start(self, start_s: float, stop_s: float) -> None:
        times = timing.jittered(start_s, stop_s, self.flow.type.every, self.rng)
        self.loop.at_each(times, self._visit)

    def stop(self, stop_s: float) -> None:
        """Pages that have begun go on loading."""

    def _visit(self, due_s: float) -> None:
        objects = self.flow.type.objects
        first = len(self.visits) * (count := self.flow.type.connections_used)
        ports = [self.context.port_of(number) for number in range(first, first + count)]
        self.visits.append(_Visit(self.loop.now(), objects, objects, ports))
        self._connect(self.visits[-1], ports[0])

    def _connect(self, visit: _Visit, port: int) -> None:
        try:
            sock = self._socket(1, (self.flow.sink, port))
        except OSError as error:
            raise RunError(f'flow "{self.flow.name}" cannot open a connection: {error}') from error
        self.note_receiver(sock)
        sock.connect_ex((self.flow.source, PORT))
        self.loop.watch(sock.fileno(), partial(self._ask, sock, visit), select.EPOLLOUT)

    def _ask(self, sock: socket.socket, visit: _Visit) -> None:
        if not visit.unasked:
            self.unread.pop(sock, None)
            self.close(sock)
            return
        visit.unasked -= 1
        self.unread[sock] = self.flow.type.transfer
        self.send(sock, _REQUEST_BYTES)
        self.loop.watch(sock.fileno(), partial(self._fetch, sock, visit))
        self.keep_discarding(sock, limit=self.unread[sock])

    def _fetch(self, sock: socket.socket, visit: _Visit) -> None:
        self.unread[sock] -= self.read(sock)
        if self.unread[sock]:
            self.keep_discarding(sock, limit=self.unread[sock])
            return
        visit.missing -= 1
        if not visit.missing and (now := self.loop.now()) <= self.context.duration_s:
            visit.took_s = now - visit.start_s
        if visit.missing == self.flow.type.objects - 1:
            for port in visit.ports[1:]:
                self._connect(visit, port)
        self._ask(sock, visit)

    def _accept(self) -> None:
        sock, _ = self.listener.accept()
        sock.setblocking(False)
        self.asked[sock] = self.answered[sock] = 0
        self.loop.watch(sock.fileno(), partial(self._serve, sock))

    def _serve(self, sock: socket.socket) -> None:
        self.asked[sock] += self.read(sock)
        if sock.fileno() < 0:
            del self.asked[sock], self.answered[sock]
            return
        due = self.asked[sock] // _REQUEST_BYTES * self.flow.type.transfer
        if due > self.answered[sock]:
            self.answered[sock] += self.send(sock, due - self.answered[sock])
        events = select.EPOLLIN | (select.EPOLLOUT if due > self.answered[sock] else 0)
        self.loop.watch(sock.fileno(), partial(self._serve, sock), events)

    def log(self, name: str) -> SenderLog:
        timed = [(x.start_s, x.start_s + x.took_s) for x in self.visits if x.took_s is not None]
        return _Visits(timed=timed, visits=self.visits)
