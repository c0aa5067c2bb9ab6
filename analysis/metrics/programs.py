"""What a user's program asks for: what it sent, and more only while the network held it back.

This holds for a `command`, for `fairbed under`, and between the hosts of a live testbed. Over TCP,
data that was sent again counts once. A command that never got to send asks for all.

TCP's sockets show when a flow is held back: it has unsent data or is repairing a loss, or a lost
SYN or request keeps it waiting. A slow reader does not hold it back. Nor does a small receiver's
window, unless a queue has doubled the round trip.

Over UDP a backlog is hidden in the program. A flow is held back while it sends without a pause, if
it met congestion and could have yielded to it. It could not if it kept one steady rate, if its
packets average 256 bytes or less, or if most of what arrived had no answer within half a second
and a round trip. After a loss, a silence of up to 2 s is taken for a timeout and is no pause. While
nothing gets through, that time may keep doubling.

A flow met congestion if it lost 2% of its packets, or enough to slow TCP to four times its rate.
Marks count as losses. It also did if, over some 2 s, its packets waited longer than a burst of
100 ms of its data would have by taking turns with the other flows.

A flow that is held back for 2 s and 20 round trips on end asks for all that it can get in that
time. A shorter stretch is one piece of work, such as a chunk of video. If the flow met congestion,
it then asks for its rate divided by the part of its life in which it was not held back.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby, pairwise
from statistics import fmean

from fairbed.analysis.metrics.air.rates import full_rate_bps, wifi_at
from fairbed.analysis.metrics.queueing import Queueing
from fairbed.analysis.metrics.timeline import Timeline
from fairbed.datapath.link.waits import SMALL_PACKET_BYTES
from fairbed.testbed.traffic.demand import Curve, Demand, Stretch
from fairbed.testbed.traffic.flow import Flow

_Blocks = tuple[int, int]  # from one of a flow's times to another, by their indexes

_SHORTEST_BLOCK_S = 0.05
_HELD_PART = 0.75  # of a block, which then counts as held throughout
_LONG_S, _LONG_ROUND_TRIPS = 2.0, 20
_BURST_S = 0.1  # a program may send this much of its data at once, such as a frame of video
_FEEDBACK_S = 0.5  # within this and a round trip, a congestion control hears of its data
_HEAVY_LOSS = 0.02
_MATHIS = math.sqrt(3 / 2)  # TCP's window in packets, times the root of its loss
_TIMID = 4  # a sender may yield to loss by this much more than TCP does
_STEADY_PART, _STEADY_S = 0.02, 0.2  # of a stretch, by which a steady sender may be ahead or behind
_MOST_ACKS = 0.1  # bytes for each byte of data; more than this is data itself
_FEW_BYTES = 100_000


class ProgramDemands:
    """Of one flow. Its samples are read in blocks, each long enough for several packets."""

    def __init__(self, flow: Flow, timeline: Timeline) -> None:
        self.flow, self.timeline, self.plan = flow, timeline, timeline.plan
        self.seen = timeline.observation(flow)
        self.samples = samples = self.seen.samples
        self.indexes = [0]
        for index, time_s in enumerate(timeline.times_s):
            if time_s - timeline.times_s[self.indexes[-1]] >= _SHORTEST_BLOCK_S:
                self.indexes.append(index)
        self.indexes[max(len(self.indexes) - 1, 1) :] = [len(timeline.times_s) - 1]
        self.times_s = self._read(timeline.times_s)
        self.sent, self.arrived = self._read(samples.sent_bytes), self._read(samples.received_bytes)
        self.size = self.seen.mean_packet_bytes()
        self.is_tcp = samples.sent_datagram_bytes[-1] <= self.sent[-1] / 2

    def _read(self, series: Sequence[float]) -> list[float]:
        return [series[index] for index in self.indexes]

    def forward(self) -> Demand:
        samples, is_small = self.samples, self.size <= SMALL_PACKET_BYTES
        if not self.sent[-1] and not self.flow.is_between_hosts:  # its request never came
            return Demand(self.size)
        if self.is_tcp:
            held = [] if is_small and not self.flow.type.contends else self._held(samples.held_s)
        else:
            held = [] if is_small else [*self._yielding(self.sent, self.arrived, self._returned())]
            held = held if held and self._met_congestion else []
        return Demand(
            self.size,
            sent=Curve(
                self.timeline.times_s, samples.received_bytes if self.is_tcp else samples.sent_bytes
            ),
            is_reliable=self.is_tcp,
            held=self._stretches(held, self.sent, bool(held) and self._met_congestion),
        )

    def back(self) -> Demand | None:
        """Data on the way back is counted only as it arrives."""
        samples = self.samples
        if samples.returned_bytes[-1] <= max(_MOST_ACKS * self.sent[-1], _FEW_BYTES):
            return self.flow.type.demand_back(self.flow, self.seen)
        came, ports = self._returned(), self.timeline.measurement.marks[-1].links.ports
        way = self.plan.way_back(self.flow)
        is_congested = any(ports[self.plan.link[ends].name].dropped for ends in way)
        held = self._held(samples.held_back_s)
        if not self.is_tcp and is_congested:
            held = [*self._yielding(came, came, self.arrived)]
        curve = Curve(self.timeline.times_s, samples.returned_bytes)
        stretches = self._stretches(held, came, is_congested)
        return Demand(self.plan.mtu, sent=curve, is_reliable=True, held=stretches)

    def _returned(self) -> list[float]:
        """Between the hosts of a live testbed, what comes back is a flow of its own."""
        for other in self.plan.flows if self.flow.is_between_hosts else ():
            if other.is_between_hosts and other.hosts == self.flow.hosts[::-1]:
                return self._read(self.timeline.measurement.flows[other.name].received_bytes)
        return self._read(self.samples.returned_bytes)

    def _seconds(self, blocks: _Blocks) -> float:
        return self.times_s[blocks[1]] - self.times_s[blocks[0]]

    def _held(self, held_s: Sequence[float]) -> list[_Blocks]:
        steps = zip(pairwise(self._read(held_s)), pairwise(self.times_s), strict=True)
        return _runs([b - a > _HELD_PART * (end - start) for (a, b), (start, end) in steps])

    def _stretches(
        self, held: list[_Blocks], sent: list[float], is_congested: bool
    ) -> list[Stretch]:
        """Had a short one taken no time, the flow's pauses alone would have set its pace."""
        long_s = max(_LONG_S, _LONG_ROUND_TRIPS * self.flow.rtt_s)
        lasting = {each for each in held if self._seconds(each) >= long_s}
        factor, sending = 1.0, _growing(sent)
        if is_congested and sending:
            life_s = self._seconds((sending[0][0], sending[-1][1]))
            free_s = life_s - sum(map(self._seconds, held))
            rest_s = life_s - sum(map(self._seconds, lasting))
            factor = rest_s / free_s if free_s > 1e-6 else math.inf
        return [
            Stretch(self.times_s[a], self.times_s[b], math.inf if (a, b) in lasting else factor)
            for a, b in held
        ]

    def _yielding(
        self, sent: list[float], arrived: list[float], answers: list[float]
    ) -> Iterator[_Blocks]:
        """Yield the times in which datagrams may have been paced by a congestion control."""
        for first, last in self._without_pause(sent, arrived):
            inner = first + 1, last - 1  # it began and ended somewhere within a block
            is_answered = self._is_answered(arrived, answers, (first, last))
            if inner[0] < inner[1] and is_answered and not self._is_steady(sent, inner):
                yield inner

    def _is_answered(self, arrived: list[float], answers: list[float], blocks: _Blocks) -> bool:
        """Whether most of what arrived had a prompt answer. A handshake alone is no feedback."""
        answered = 0.0
        for n in range(*blocks):
            due = bisect_left(self.times_s, self.times_s[n + 1] + self.flow.rtt_s + _FEEDBACK_S)
            if answers[min(due, len(answers) - 1)] > answers[n]:
                answered += arrived[n + 1] - arrived[n]
        return answered > (arrived[blocks[1]] - arrived[blocks[0]]) / 2

    def _without_pause(self, sent: list[float], arrived: list[float]) -> list[_Blocks]:
        """A sender that waits for its packets to arrive, or for a timeout, makes no pause.

        Timeouts double, so none is much longer than the time for which nothing has got through.
        """
        found: list[_Blocks] = []
        for first, last in _growing(sent):
            if found:
                start, end = found[-1]
                quiet = next(n for n in range(end, first + 1) if arrived[n] == arrived[first])
                longest_s = self.flow.rtt_s + _BURST_S
                if arrived[first] - arrived[end - 1] <= (sent[end] - sent[end - 1]) / 2:
                    last_arrival = bisect_left(arrived, arrived[end], start, end)
                    longest_s += _LONG_S + 2 * self._seconds((last_arrival, end))
                if self._seconds((quiet, first)) <= longest_s:
                    first = found.pop()[0]
            found.append((first, last))
        return found

    def _is_steady(self, sent: list[float], blocks: _Blocks) -> bool:
        first, last = blocks
        rate = (sent[last] - sent[first]) / self._seconds(blocks)
        slack = 2 * self.size + rate * min(_STEADY_PART * self._seconds(blocks), _STEADY_S)
        return all(
            abs(sent[n] - sent[first] - rate * self._seconds((first, n))) <= slack
            for n in range(first, last)
        )

    @cached_property
    def _met_congestion(self) -> bool:
        balance, sending = self.seen.balance, _growing(self.sent)
        if not sending:
            return True
        lost = balance.dropped / max(balance.sent_after, 1)
        marks = Queueing(self.flow, self.timeline.measurement).marks()
        signalled = max(lost, 0.0) + marks / max(self.samples.sent_packets[-1], 1)
        waits_s = [*self._waits_s(lost)]
        if signalled >= _HEAVY_LOSS or any(wait_s > fair_s for wait_s, fair_s in waits_s):
            return True
        rtt_s = self.flow.rtt_s + max([0.0, *(wait_s for wait_s, _ in waits_s)])
        window = self.sent[-1] / self.size / sum(map(self._seconds, sending)) * rtt_s
        return _TIMID * window * math.sqrt(signalled) >= _MATHIS

    def _waits_s(self, lost: float) -> Iterator[tuple[float, float]]:
        """For each few seconds, yield its packets' mean wait, and that in a round robin.

        The first is by Little's law, from the bytes under way, so it holds for any scheme. Which of
        the missing packets had been lost by then is known only to within chance.
        """
        unsure_bytes = self.size * (1 + math.sqrt(abs(self.seen.balance.dropped)))
        blocks = range(len(self.times_s) - 1)
        for _, group in groupby(blocks, lambda n: self.times_s[n] // _LONG_S):
            own = [*group]
            first, last = own[0], own[-1] + 1
            if not (size := self.sent[last] - self.sent[first]):
                continue
            missing = (self.sent[n + 1] * (1 - lost) - self.arrived[n + 1] for n in own)
            under_way = fmean(max(each - unsure_bytes, 0.0) for each in missing)
            peak = max((self.sent[n + 1] - self.sent[n]) / self._seconds((n, n + 1)) for n in own)
            span = self.times_s[first], self.times_s[last]
            delay_s, turn_s = self.flow.extra_delay_s / 2, 0.0
            for link in (self.plan.link[ends] for ends in self.plan.path(self.flow, span[0])):
                delay_s += link.at(span[0]).delay_s
                rate_bps = link.capacity_bits(*span) / (span[1] - span[0]) or math.inf
                if link.wifi:  # where each flow's turn may be a whole aggregate
                    station = self.flow.hosts[link.wifi.is_downlink]
                    rate_bps = full_rate_bps(link, station, self.size, span) or math.inf
                    both = (self.plan.crossing.get(x, ()) for x in (link.ends, link.ends[::-1]))
                    delay_s += sum(map(len, both)) * wifi_at(link, span[0]).ampdu_s
                turn_s = max(turn_s, 8 * len(self.plan.crossing[link.ends]) / rate_bps)  # of a byte
            wait_s = under_way / size * (span[1] - span[0]) - delay_s
            yield wait_s, turn_s * (self.plan.mtu + peak * _BURST_S / 2)


def _runs(flags: Sequence[bool]) -> list[_Blocks]:
    edges = [n for n, (a, b) in enumerate(pairwise([False, *flags, False])) if a != b]
    return list(zip(edges[::2], edges[1::2], strict=True))


def _growing(counts: Sequence[float]) -> list[_Blocks]:
    return _runs([after > before for before, after in pairwise(counts)])
