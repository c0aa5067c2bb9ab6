"""`page`: web pages. A first object names the others, which then come over a few connections.

A page starts at each interval, whether or not the last has loaded. Otherwise a slow network would
be asked for fewer pages, and its worst times would be missing from the figures.
"""

import math
import select
import socket
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import median

from fairbed.testbed.measurement import SenderLog
from fairbed.testbed.traffic import timing
from fairbed.testbed.traffic.flow import Figures, Flow, FlowType
from fairbed.testbed.traffic.observation import Observation, percentiles_ms
from fairbed.testbed.traffic.sender import PORT
from fairbed.testbed.traffic.types.tcp import TCP_KEYS, Bulk
from fairbed.testbed.values import Bytes, Count, Interval

_REQUEST_BYTES = 400


@dataclass(frozen=True)
class Page(FlowType):
    """Web pages of `objects` objects, each of `transfer` bytes. The browser, at `to`, fetches one
    and then the others over its `connections`. A page starts whether or not the last has loaded.
    """

    objects: Count = 50
    transfer: Bytes = 10_000
    connections: Count = 6
    every: Interval = 2.0

    name = "page"
    shared_keys = TCP_KEYS
    is_tcp = talks_back = True
    has_one_size = False
    shares = 6

    def sender(self, flow: Flow) -> type:
        return _Browser

    def demand_bps(self, flow: Flow, seen: Observation) -> float:
        payload = flow.family.tcp_payload(flow.size)
        each = self.transfer + (flow.size - payload) * math.ceil(self.transfer / payload)
        return 8 * self.objects * each / self.every

    def figures(self, flow: Flow, seen: Observation) -> Figures:
        """An unfinished page counts with its time so far, unless it is too young to be slow."""
        assert isinstance(seen.log, _Visits)
        visits = [x for x in seen.log.visits if x.start_s >= seen.warmup_s or x.took_s is None]
        took_s = [x.took_s for x in visits if x.took_s is not None]
        ages_s = [seen.times_s[-1] - x.start_s for x in visits if x.took_s is None]
        usual_s = median(took_s) if took_s else 0.0
        times = percentiles_ms([*took_s, *(age_s for age_s in ages_s if age_s > usual_s)])
        return Figures(
            {"pages": {"started": len(visits), "unfinished": len(ages_s), "load_ms": times}}
        )


@dataclass
class _Visit:
    start_s: float
    unasked: int
    missing: int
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
        self.agenda.watch(self.listener.fileno(), self._accept)

    def _socket(self, side: int, address: tuple[str, int]) -> socket.socket:
        sock = self.open(self.flow.hosts[side], socket.SOCK_STREAM, address)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.choose_control(sock)
        return sock

    def start(self, start_s: float, stop_s: float) -> None:
        times = timing.jittered(start_s, stop_s, self.flow.type.every, self.rng)
        self.agenda.at_each(times, self._visit)

    def stop(self, stop_s: float) -> None:
        """Pages that have begun go on loading."""

    def _visit(self, due_s: float) -> None:
        objects = self.flow.type.objects
        self.visits.append(_Visit(self.agenda.now(), objects, objects))
        self._connect(self.visits[-1])

    def _connect(self, visit: _Visit) -> None:
        sock = self._socket(1, (self.flow.sink, 0))
        sock.connect_ex((self.flow.source, PORT))
        self.agenda.watch(sock.fileno(), partial(self._ask, sock, visit), select.EPOLLOUT)

    def _ask(self, sock: socket.socket, visit: _Visit) -> None:
        if not visit.unasked:
            self.unread.pop(sock, None)
            self.close(sock)
            return
        visit.unasked -= 1
        self.unread[sock] = self.flow.type.transfer
        self.send(sock, _REQUEST_BYTES)
        self.agenda.watch(sock.fileno(), partial(self._fetch, sock, visit))

    def _fetch(self, sock: socket.socket, visit: _Visit) -> None:
        self.unread[sock] -= self.read(sock, 0)
        if self.unread[sock]:
            return
        keys, visit.missing = self.flow.type, visit.missing - 1
        if not visit.missing and (now := self.agenda.now()) <= self.site.duration_s:
            visit.took_s = now - visit.start_s
        for _ in range(min(keys.connections, keys.objects - 1) - 1):
            if visit.missing == keys.objects - 1:
                self._connect(visit)
        self._ask(sock, visit)

    def _accept(self) -> None:
        sock, _ = self.listener.accept()
        sock.setblocking(False)
        self.asked[sock] = self.answered[sock] = 0
        self.agenda.watch(sock.fileno(), partial(self._serve, sock))

    def _serve(self, sock: socket.socket) -> None:
        self.asked[sock] += self.read(sock, 0)
        if sock.fileno() < 0:
            del self.asked[sock], self.answered[sock]
            return
        due = self.asked[sock] // _REQUEST_BYTES * self.flow.type.transfer
        if due > self.answered[sock]:
            self.answered[sock] += self.send(sock, due - self.answered[sock])
        events = select.EPOLLIN | select.EPOLLOUT * (due > self.answered[sock])
        self.agenda.watch(sock.fileno(), partial(self._serve, sock), events)

    def log(self, name: str) -> SenderLog:
        return _Visits(visits=self.visits)
