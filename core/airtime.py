"""Airtime fairness (Høiland-Jørgensen et al. 2017, "Ending the Anomaly", 3.1 and 3.2).

Each station has FQ-CoDel queues, and all share one limit. Stations take turns by a deficit of air
time, which is charged for what they send as well as for what they are sent. A station that has
just become active goes first for one round.

It cannot hold back what a station sends, so an upload that takes the station's whole share leaves
its downloads almost nothing. It ignores groups.

Departures:
- The paper has no weights. Here a station has that of the heaviest flow that was sent to it in the
  last second, and its flows share by theirs.
- The paper hashes all flows into one set of queues, with a spare for each station. Here each
  station has a set of its own, whose queues exist only once they have been used.
- The limit is the link's buffer, and not 8,192 packets.
- The paper keeps two aggregates waiting in the hardware. Here one is built when it can be sent.
- A station's debt is at most a tenth of a second, or a long upload would stop its later downloads.
- Slow stations get the paper's gentler CoDel by their PHY rate, and at once.
- On a wire, each receiving host is a station, and its time is that of its bytes.
"""

import hashlib
import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Final

from fairbed.core.codel import CodelLaw
from fairbed.core.flow_queues import FlowQueue, Longest
from fairbed.core.fq_codel import FqCodelParams
from fairbed.datapath.discipline import Drop, LinkInfo
from fairbed.datapath.link.wifi.access_point import StationScheduler
from fairbed.datapath.link.wifi.peer import Peers, WifiPeer
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import Seconds, param
from fairbed.datapath.units import Amount

SLOW_BPS: Final = 12e6  # 3.1.1: below this, CoDel's usual target would starve a station
SLOW_TARGET_S: Final = 0.05
SLOW_INTERVAL_S: Final = 0.3
MOST_DEBT_S: Final = 0.1
WEIGHT_MEMORY_S: Final = 1.0
_MOST_REMEMBERED: Final = 4096


@dataclass(frozen=True)
class AirtimeParams(FqCodelParams):
    turn: Seconds = param(0.0003, "air time that a station gains in each round")
    sparse: bool = param(True, "serve a station first when it has just become active")


class _Queue(FlowQueue):
    def __init__(self, key: int, station: "_Station", law: CodelLaw) -> None:
        super().__init__(key, 1.0)
        self.station = station
        self.law = law
        self.quanta = 1.0  # in each round

    def pop_any(self) -> Packet | None:
        if not self.packets:
            return None
        self.station.packets -= 1
        return self.pop()


class _Station:
    def __init__(self, peer: WifiPeer | None) -> None:
        self.peer = peer  # None on a wire
        self.queues: dict[int, _Queue] = {}
        self.new: deque[_Queue] = deque()
        self.old: deque[_Queue] = deque()
        self.packets = 0
        self.deficit_s = 0.0
        self.turns, self.turns_at = 1.0, -math.inf  # in each round, for its heaviest recent flow
        self.scheduled = False


class Airtime(StationScheduler):
    """Gives Wi-Fi's stations equal air time, each with FQ-CoDel queues of its own."""

    Params: ClassVar[type] = AirtimeParams
    headers_only: ClassVar[bool] = True

    @classmethod
    def rewrites(cls, params: Any) -> bool:
        return bool(params.ecn or params.ce_threshold)

    @classmethod
    def memory_limit(cls, params: Any, link: LinkInfo) -> Amount:
        return Amount(params.limit, packets=True) if params.limit else link.buffer

    def setup(self) -> None:
        params: AirtimeParams = self.params
        self.peers: Peers | None = None
        self.stations: list[_Station] = []
        self.hosts: dict[bytes, _Station] = {}  # on a wire
        self.sweep_at = _MOST_REMEMBERED
        self.by_flow: dict[bytes, _Queue] = {}  # recent results of the hash
        self.new: deque[_Station] = deque()
        self.old: deque[_Station] = deque()
        self.current: _Station | None = None
        self.longest = Longest()
        self.salt = self.rng.randbytes(8)
        self.quantum = float(params.quantum or self.link.mtu)
        self.turn_s = params.turn
        weights = {terms.weight for terms in self.link.policy.configured()}
        self.has_weights = bool(weights - {1.0})
        self.least_weight = min(weights, default=1.0)
        self.for_slow = params
        if params.target is None:
            self.for_slow = replace(
                params, target=SLOW_TARGET_S, interval=max(params.interval, SLOW_INTERVAL_S)
            )
        self.for_fast = replace(params, target=params.target or 0.005)

    def tune(self) -> None:
        if self.peers is None:
            self.turn_s = 8.0 * self.quantum / self.link.rate_bps

    def meet(self, peers: Peers) -> None:
        self.peers, self.turn_s = peers, self.params.turn
        self.stations = [_Station(peer) for peer in peers.all]

    def charge(self, peer: WifiPeer, air_s: float, is_downlink: bool, now: float) -> None:
        station = self.stations[peer.index]
        station.deficit_s = max(station.deficit_s - air_s, -MOST_DEBT_S)

    def _station_of(self, packet: Packet) -> _Station:
        if self.peers is not None:
            return self.stations[self.peers.of(packet).index]
        host = self.link.policy.host_of.get(packet.destination, packet.destination)
        if host not in self.hosts:
            if len(self.hosts) >= self.sweep_at:
                self.hosts = {key: each for key, each in self.hosts.items() if each.scheduled}
                self.sweep_at = _MOST_REMEMBERED + 2 * len(self.hosts)
                self.by_flow.clear()
            self.hosts[host] = _Station(None)
        return self.hosts[host]

    def _hash(self, packet: Packet, flow: bytes) -> _Queue:
        station = self._station_of(packet)
        digest = hashlib.blake2s(flow, digest_size=4, salt=self.salt).digest()
        key = int.from_bytes(digest) % self.params.flows
        if key not in station.queues:
            station.queues[key] = _Queue(key, station, CodelLaw(self))
        if len(self.by_flow) >= _MOST_REMEMBERED:
            self.by_flow.clear()
        self.by_flow[flow] = station.queues[key]
        return station.queues[key]

    def _weigh(self, queue: _Queue, flow: bytes, now: float) -> None:
        station = queue.station
        queue.quanta = self.link.policy.terms(flow).weight / self.least_weight
        if queue.quanta >= station.turns or now > station.turns_at + WEIGHT_MEMORY_S:
            station.turns, station.turns_at = queue.quanta, now

    def enqueue(self, packet: Packet, now: float) -> None:
        """Algorithm 1."""
        flow = packet.flow
        queue = self.by_flow.get(flow) or self._hash(packet, flow)
        station = queue.station
        if self.has_weights:
            self._weigh(queue, flow, now)
        queue.push(packet)
        station.packets += 1
        self.longest.grew(queue)
        if not queue.scheduled:
            queue.scheduled = True
            queue.deficit = self.quantum * queue.quanta
            station.new.append(queue)
        if not station.scheduled:
            station.scheduled = True
            station.deficit_s = min(station.deficit_s, 0.0) + self.turn_s * station.turns
            (self.new if self.params.sparse else self.old).append(station)
        while self.overfull():
            longest = self.longest.find()
            assert isinstance(longest, _Queue)
            longest.station.packets -= 1
            self.drop(longest.pop(), Drop.PUSHED_OUT)

    def _next_station(self) -> _Station | None:
        """Algorithm 3."""
        while stations := self.new or self.old:
            station = stations[0]
            if station.deficit_s <= 0.0:
                station.deficit_s += self.turn_s * station.turns
                self.old.append(stations.popleft())
            elif station.packets or (station.peer is not None and station.peer.unsent):
                return station
            elif stations is self.new:  # a turn among the old keeps it from starving them
                self.old.append(stations.popleft())
            else:
                stations.popleft().scheduled = False
        return None

    def next_peer(self) -> WifiPeer | None:
        self.current = self._next_station()
        return None if self.current is None else self.current.peer

    def _next_packet(self, station: _Station, now: float) -> Packet | None:
        """Algorithm 2."""
        while queues := station.new or station.old:
            queue = queues[0]
            if queue.deficit <= 0:
                queue.deficit += self.quantum * queue.quanta
                station.old.append(queues.popleft())
                continue
            if station.peer is not None:
                is_slow = station.peer.phy_bps < SLOW_BPS
                queue.law.params = self.for_slow if is_slow else self.for_fast
            packet = queue.law.next_packet(queue.pop_any, now)
            if packet is not None:
                queue.deficit -= packet.size
                return packet
            queues.popleft()
            if queues is station.new:
                station.old.append(queue)
            else:
                queue.scheduled = False
        return None

    def dequeue(self, now: float) -> Packet | None:
        if self.peers is not None:
            return None if self.current is None else self._next_packet(self.current, now)
        while (station := self._next_station()) is not None:
            if (packet := self._next_packet(station, now)) is not None:
                station.deficit_s -= 8.0 * packet.size / self.link.rate_bps
                return packet
        return None

    def give_up(self, now: float) -> Packet | None:
        while self.packets:
            self.current = next((x for x in (*self.new, *self.old) if x.packets), None)
            if (packet := self.take(now)) is not None:
                return packet
        return None

    def gauges(self) -> dict[str, float]:
        return {"active_stations": len(self.new) + len(self.old)}
