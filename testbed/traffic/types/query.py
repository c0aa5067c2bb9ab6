"""`query`: a client asks many servers at once, again and again, over connections that stay open.

This is the incast of Alizadeh et al., "Data Center TCP" (2010), section 4.2.1.
"""

import select
import socket
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Self

from fairbed.datapath.params import param
from fairbed.scenario.flow_keys import CommonKeys
from fairbed.scenario.values import Bytes, Delay, bounded, whole_number
from fairbed.testbed.measurement import Transfer
from fairbed.testbed.traffic.demand import Demand, transfer_bits
from fairbed.testbed.traffic.flow import Flow
from fairbed.testbed.traffic.observation import Observation
from fairbed.testbed.traffic.types.over_tcp import OverTcp
from fairbed.testbed.traffic.types.tcp import Tcp
from fairbed.testbed.traffic.types.transfers import Key, Transferring, repairs

_Number = Annotated[int, bounded(whole_number, 1, 1_000_000, "from 1 to 1000000")]


@dataclass(frozen=True)
class Query(OverTcp):
    """A client, at `to`, asks all the hosts of `from` at once, and asks again when all have
    answered.

    Each request has 100 bytes, and the connections stay open. It is one flow in a result, and each
    answer is one of its `transfers`.
    """

    transfer: Bytes | None = param(None, "The bytes in each answer. By default it is 20 kB.")
    total: Bytes | None = param(
        None, "The bytes in all the answers together, in place of `transfer`"
    )
    fan_in: _Number | None = param(None, "Asks only this many hosts, from the start of `from`")
    queries: _Number | None = param(
        None,
        "How many queries to make. Without this or `stop`, the run's end cuts the last one off, "
        "so their mean time is null.",
    )
    pause: Delay = param(0.0, "The time from the last answer to the next query")

    name = "query"
    shared_keys = Tcp.shared_keys
    pools_hosts = has_transfers = ends_itself = True
    request_bytes = 100

    def completed(self) -> Self:
        return replace(self, transfer=self.transfer or (None if self.total else 20_000))

    def problems(self, keys: CommonKeys) -> Iterator[tuple[str, str]]:
        yield from super().problems(keys)
        if self.transfer and self.total:
            yield "transfer", "total settles that already; keep one of them"
        if keys.receivers > 1:
            yield "to", "a query has one client; write a [[flow]] for each"
        if keys.periods > 1:
            yield "active", "a query's connections stay open, so it has one period; see pause"
        if self.total and self.total < (servers := self.fan_in or keys.senders):
            yield "total", f"it must have a byte for each of the {servers} servers"
        if self.fan_in and self.fan_in > keys.senders:
            yield "fan_in", f"from lists only {keys.senders}"

    def queries_asked(self, started: int) -> int:
        return self.queries or max(started, 1)

    def sender(self, flow: Flow) -> type:
        return _Asking

    def demand(self, flow: Flow, seen: Observation) -> Demand:
        payload = flow.family.tcp_payload(flow.size)
        answers = [
            (x.start_s + flow.rtt_s, transfer_bits(x.size, flow.size, payload))
            for x in seen.log.transfers or ()
        ]
        return Demand(seen.mean_packet_bytes(), window_bits=flow.window_bits, transfers=answers)


class _Asking(Transferring[Query]):
    """The servers open the connections, and the first query waits for all of them."""

    def setup(self) -> None:
        super().setup()
        self.servers: dict[Key, tuple[int, socket.socket]] = {}  # each with its number
        self.clients: dict[Key, socket.socket] = {}  # the client's end of each connection
        self.repaired: dict[socket.socket, tuple[int, int | None]] = {}  # before this query
        self.asked = 0
        self.ended_s: list[float] = []

    def start(self, start_s: float, stop_s: float) -> None:
        for number in range(len(self.sources)):
            sender, key = self.connect_pair(number, 0)
            sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.servers[key] = number, sender
            self.written(sender)

    def receive(self, receiver: socket.socket, peer: Key) -> None:
        if peer in self.clients:
            super().receive(receiver, peer)
            return
        receiver.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.clients[peer] = receiver
        if len(self.clients) == len(self.sources):
            self.repaired = {sender: repairs(sender) for _, sender in self.servers.values()}
            self._ask()

    def _ask(self) -> None:
        keys, now = self.flow.type, self.loop.now()
        if now >= self.flow.periods[0][1]:
            return
        self.asked += 1
        each, rest = divmod(keys.total or 0, len(self.sources))
        for key in self.rng.sample([*self.servers], len(self.servers)):
            number, sender = self.servers[key]
            size = keys.transfer or each + (number < rest)
            self.record(Transfer(now, size, number, 0, key[1]), key, sender)
            self.keep_discarding(self.clients[key], limit=size)
            self.send(self.clients[key], keys.request_bytes)

    def _answer(self, sender: socket.socket) -> None:
        if self.read(sender):
            self.write(sender)
            if sender in self.unsent:
                self.loop.watch(sender.fileno(), partial(self.write, sender), select.EPOLLOUT)

    def written(self, sender: socket.socket) -> None:
        self.loop.watch(sender.fileno(), partial(self._answer, sender))

    def count_repairs(self, transfer: Transfer, sender: socket.socket) -> None:
        (retransmits, timeouts), before = repairs(sender), self.repaired[sender]
        transfer.retransmits = retransmits - before[0]
        transfer.timeouts = timeouts and (timeouts - (before[1] or 0)) % 2**16

    def arrived(self, sender: socket.socket) -> None:
        self.repaired[sender] = repairs(sender)
        if self.under_way:
            return
        if self.asked == self.flow.type.queries:
            self.ended_s = [self.loop.now()]
        else:
            self.loop.at(self.loop.now() + self.flow.type.pause, self._ask)

    def ends_s(self) -> list[float]:
        return self.ended_s
