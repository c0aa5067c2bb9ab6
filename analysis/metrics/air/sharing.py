"""Wi-Fi as the fluid model sees it: one second of air in each second, for both directions.

Groups share that time first, and then stations, each with the weight of its heaviest flow. A
station's streams, both ways, share what it carries.

What a bit costs depends on the aggregate that it travels in, and on who else contends. Both follow
from the streams' rates, so the prices are worked out again from each round's answer:

- A queue that needs all of its share sends full aggregates.
- ACKs need a turn after each aggregate of the data that they answer, unless they are still waiting
  for the last one.
- Any other queue takes as many turns as the busiest sender, if it has the packets. Those further
  turns come out of its station's share, but only from what the station's streams leave of it.

Each turn takes a backoff, a preamble and a block ACK, and `contention.py` adds the collisions. A
damaged frame takes its time again, and is lost after the last retry, so a flood takes its time even
if none of it arrives. A station that is out of reach takes none. A group's cap is still on bits.

These costs are estimates. Under `airtime`, a station that needs less than its share may take more
turns than this, which the others then lack.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from fairbed.analysis.metrics.air.contention import AirUse, contention
from fairbed.analysis.metrics.air.figures import air_of
from fairbed.analysis.metrics.air.rates import PacketTime, packet_time, phy_rates, wifi_at
from fairbed.analysis.metrics.shares import Contender, OnBehalf
from fairbed.analysis.metrics.streams import Stream
from fairbed.analysis.metrics.timeline import Timeline
from fairbed.datapath.link.media.airtime import LEAST_PHY_BPS, Station
from fairbed.datapath.packet import TCP
from fairbed.testbed.measurement import Span
from fairbed.testbed.planning.plan import LinkPlan

_WAITING_TURNS = 0.75  # that a busy sender wins, on average, while ACKs wait for theirs
_LEFTOVER_WEIGHT = 1e-6  # beside a stream's, for the turns that it could do without


@dataclass
class AirPrices:
    """What Wi-Fi adds to a question of shares. Its limits are in seconds for each second."""

    terms: dict[Stream, Contender] = field(default_factory=dict)  # in place of the streams' own
    further_turns: list[Contender] = field(default_factory=list)
    capacity: dict[Hashable, float] = field(default_factory=dict)


@dataclass
class _Traveller:
    """A stream on one air."""

    stream: Stream
    reaching: float  # bits that reach the link, for each that it sends
    time: PacketTime

    @property
    def is_acks(self) -> bool:
        """Between the hosts of a live testbed, the lighter direction is taken for answers."""
        flow = self.stream.flow
        is_lighter = flow.is_between_hosts and not flow.type.contends
        return is_lighter or self.stream.demand.answers is not None

    @property
    def is_tcp(self) -> bool:
        return self.stream.flow.type.protocol == TCP

    @property
    def frames_per_bit(self) -> float:
        return self.reaching * self.time.attempts / (8 * self.stream.demand.packet_bytes)

    @property
    def frames(self) -> float:
        """In each second."""
        return self.stream.rate_bps * self.frames_per_bit

    @property
    def full_turns(self) -> float:
        return self.frames / self.time.frames


@dataclass(eq=False)
class _StationQueue:
    """The streams to one station, or those from it."""

    station: Station
    is_downlink: bool
    reachable: float  # the part of the slice
    phy_bps: float
    travellers: list[_Traveller] = field(default_factory=list)
    needed_turns: float = 0.0  # in each second: for full aggregates, and for ACKs

    @property
    def full_turns(self) -> float:
        return sum(x.full_turns for x in self.travellers)

    @property
    def has_data(self) -> bool:
        return any(x.frames and not x.is_acks for x in self.travellers)

    @property
    def own_frames(self) -> float:
        """Those that come at their own times, and not in answer to a full aggregate."""
        return sum(x.frames for x in self.travellers if not (x.is_acks and x.is_tcp))

    @property
    def turn_s(self) -> float:
        return max(x.time.turn_s for x in self.travellers)

    @property
    def acks(self) -> list[_Traveller]:
        return [x for x in self.travellers if x.is_acks]

    @property
    def has_only_tcps_acks(self) -> bool:
        return all(x.is_tcp and x.stream.demand.answers is not None for x in self.travellers)

    def busy_s(self, turns: float) -> float:
        return turns * self.turn_s + sum(x.frames * x.time.frame_s for x in self.travellers)


class _Air:
    def __init__(self, down: LinkPlan, streams: Sequence[Stream], span: Span) -> None:
        timeline = streams[0].timeline
        plan = timeline.plan
        self.key = down.ends, "air"
        self.wifi = wifi_at(down, span[0])
        self.weights: dict[str, float] = {}
        self.queues: dict[tuple[str, bool], _StationQueue] = {}
        for link in plan.directions(down):
            overhead_bytes, is_downlink = link.at(span[0]).overhead_bytes, link is down
            for stream in (x for x in streams if link.ends in x.terms.path):
                station = self.wifi.station(stream.hosts[is_downlink])
                if (key := (station.name, is_downlink)) not in self.queues:
                    self.queues[key] = _StationQueue(station, is_downlink, *_reach(station, span))
                queue, size = self.queues[key], stream.demand.packet_bytes + overhead_bytes
                time = packet_time(self.wifi, size, queue.phy_bps, station.frame_error)
                each = _Traveller(stream, stream.terms.gain.get(link.ends, 1.0), time)
                queue.travellers.append(each)
                if stream.is_sending or (stream.backlog and stream.backlog.ends):
                    heaviest = self.weights.get(station.name, 0.0)
                    self.weights[station.name] = max(heaviest, stream.flow.weight)
        if self.wifi.ampdu_frames == 1:
            self._count_acks(plan.directions(down), timeline)

    def _count_acks(self, links: tuple[LinkPlan, LinkPlan], timeline: Timeline) -> None:
        """Linux often sends more than TCP's one ACK for two packets, and here each takes a turn.

        So a queue that has nothing but ACKs gets as many as the run had, up to one for each packet.
        """
        for (name, is_downlink), queue in self.queues.items():
            for mark in timeline.measurement.marks[-1:] if queue.has_only_tcps_acks else ():
                down, up = (air_of(x, mark.links).by_station[name] for x in links)
                acks, data = (x.frames - x.retries for x in (down, up)[:: 1 if is_downlink else -1])
                for each in queue.travellers:
                    each.reaching *= min(max(2 * acks / max(data, 1), 1.0), 2.0)

    def _with_answers(self, turns: dict[_StationQueue, float]) -> dict[_StationQueue, float]:
        """Return each queue's turns, with those that its ACKs take to answer these."""
        of_access_point = sum(count for queue, count in turns.items() if queue.is_downlink)
        found = dict(turns)
        for queue, count in turns.items():
            opposite = self.queues.get((queue.station.name, not queue.is_downlink))
            acks = sum(x.frames for x in queue.acks)
            if acks and opposite and opposite.has_data and (answered := turns[opposite]):
                rivals = answered if queue.is_downlink else of_access_point
                found[queue] = max(count, min(acks, 1 / (1 / answered + _WAITING_TURNS / rivals)))
        return found

    def _turns(self) -> dict[_StationQueue, float]:
        """Return the turns that each queue takes in a second, if its share allows."""
        needed = self._with_answers({x: x.full_turns for x in self.queues.values()})
        of_queue = max(needed.values())
        of_sender = max(of_queue, sum(count for x, count in needed.items() if x.is_downlink))
        wanted = {}
        for queue, count in needed.items():
            queue.needed_turns, most = count, of_queue if queue.is_downlink else of_sender
            wanted[queue] = max(count, min(queue.own_frames, most))
        return self._with_answers(wanted)

    def add_to(self, prices: AirPrices) -> None:
        turns = self._turns()
        uses = {queue: AirUse(count, queue.busy_s(count)) for queue, count in turns.items()}
        down = [use for queue, use in uses.items() if queue.is_downlink]
        access_point = AirUse(sum(x.turns for x in down), sum(x.busy_s for x in down))
        stations = (use for queue, use in uses.items() if not queue.is_downlink)
        met = contention([access_point, *stations], self.wifi.retries)
        for queue, count in turns.items():
            self._price(queue, met.backoff_s, prices)
            if wanted_s := (queue.turn_s + met.backoff_s) * (count - queue.needed_turns):
                own = prices.terms[max(queue.travellers, key=lambda x: x.frames).stream]
                weight, demand = own.weight * _LEFTOVER_WEIGHT, round(wanted_s, 6)
                claim = Contender([self.key], weight, demand, group=own.group, members=own.members)
                prices.further_turns.append(claim)
        busy_s = sum(x.busy_s + x.turns * met.backoff_s for x in uses.values())
        wasted_s = met.wasted_s * sum(turns.values())
        prices.capacity[self.key] = round(busy_s / (busy_s + wasted_s), 6) if busy_s else 1.0

    def _price(self, queue: _StationQueue, backoff_s: float, prices: AirPrices) -> None:
        name, acks = queue.station.name, queue.acks
        ack_turns = (queue.needed_turns - queue.full_turns) / (sum(x.frames for x in acks) or 1.0)
        limits: list[Hashable] = [self.key]
        if queue.reachable < 1:
            limits.append((self.key, name))
            prices.capacity[self.key, name] = queue.reachable
        for each in queue.travellers:
            frame_s = each.time.total_s(backoff_s) / each.time.attempts
            if each.is_acks:
                frame_s += ack_turns * (queue.turn_s + backoff_s)
            bit_s = float(f"{frame_s * each.frames_per_bit:.6g}")  # so that the rounds can settle
            own = prices.terms.get(each.stream, each.stream.terms)
            member = OnBehalf(name, self.weights.get(name, 1.0), bit_s / each.reaching)
            prices.terms[each.stream] = replace(
                own,
                path=[*own.path, *limits],
                gain={**own.gain, **dict.fromkeys(limits, bit_s)},
                members={**own.members, **dict.fromkeys(limits, member)},
            )


def _reach(station: Station, span: Span) -> tuple[float, float]:
    """Return the part of a slice in which a station is within reach, and its mean rate then."""
    rates = [*phy_rates(station, span)]
    if not (reachable_s := sum(seconds for _, seconds in rates)):
        return 0.0, LEAST_PHY_BPS
    phy_bps = round(sum(bps * seconds for bps, seconds in rates) / reachable_s)
    return round(reachable_s / (span[1] - span[0]), 9), phy_bps


class Airs:
    """All of a run's Wi-Fi links, in one slice of time."""

    def __init__(self, links: Iterable[LinkPlan], streams: Sequence[Stream], span: Span) -> None:
        every = (_Air(x, streams, span) for x in links if streams)
        self.airs = [air for air in every if air.queues]

    def prices(self) -> AirPrices:
        """Return what follows from the streams' present rates."""
        prices = AirPrices()
        for air in self.airs:
            air.add_to(prices)
        return prices
