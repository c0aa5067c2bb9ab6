"""One direction of one flow, as a fluid: what it asks for in each slice of time.

What a flow asks for depends on its type, and an access line limits any of them:

- Bulk TCP asks for all that it can get, or for its `window` in each round trip.
- A flow with a rate asks for that rate, and an on/off flow for its bursts, each at its own time.
- A finite `tcp` flow asks as bulk TCP does, from when its data can first arrive until it all has.
- Short transfers, answers and pages ask for their bytes from their start on, and again for what a
  link loses. Each connection has one share, on the path that it took.
- On the way back, TCP asks for an ACK for every second packet, and for a page's requests. Probes
  and calls ask for their rate again.

A `tcp` or `udp` flow that starts within the measured time has no share until its first packet can
have arrived.

A link loses the long-run part of each flow, whatever one run has drawn. Each link is shared among
what reaches it, so what is lost early leaves room on later links. A datagram that is cut into
fragments counts only if they all arrive. A flow asks nothing of a path that loses everything.
"""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Hashable, Mapping
from heapq import heappop, heappush
from operator import attrgetter

from fairbed.analysis.metrics.crossing import Crossing
from fairbed.analysis.metrics.shares import Contender
from fairbed.analysis.metrics.timeline import Timeline
from fairbed.datapath.packet import TCP
from fairbed.scenario.reading.routes import Ends
from fairbed.testbed.measurement import Span
from fairbed.testbed.traffic.demand import Demand
from fairbed.testbed.traffic.flow import Flow

NOTHING_BITS = 1e-3
_HOPELESS = 1e-9  # a path that passes less of a flow is as good as down


class _Backlog:
    """Transfers that have begun. They all advance at one pace, so one number tracks them."""

    def __init__(self, demand: Demand) -> None:
        self.coming = deque(sorted(demand.transfers or ()))
        self.advance = 0.0  # the bits that a transfer would have had, had it always been there
        self.ends: list[float] = []  # the advance at which each is done
        self.bits = 0.0

    def admit(self, until_s: float) -> None:
        while self.coming and self.coming[0][0] < until_s:
            _, bits = self.coming.popleft()
            heappush(self.ends, self.advance + bits)
            self.bits += bits

    def serve(self, bits: float) -> None:
        self.bits -= bits
        while (
            self.ends
            and (needed := (self.ends[0] - self.advance) * len(self.ends)) < bits + NOTHING_BITS
        ):
            self.advance, bits = heappop(self.ends), bits - needed
        if self.ends:
            self.advance += bits / len(self.ends)
        else:
            self.bits = 0.0


class Stream:
    def __init__(
        self,
        flow: Flow,
        demand: Demand,
        timeline: Timeline,
        answers: "Stream | None" = None,
        port: int = 0,
    ) -> None:
        """On the way back, it `answers` the stream that goes forward.

        With a `port`, it is that one of the flow's connections.
        """
        self.port = port
        self.flow = flow
        self.demand = demand
        self.timeline = timeline
        self.answers = answers
        self.backlog = None if demand.transfers is None else _Backlog(demand)
        self.waiting_bits = 0.0  # in a buffer
        self.offered_bps = 0.0  # in the last slice: what it really had to send, with those bits
        self.rate_bps = 0.0  # at its sender, in the slice that was last shared out
        self.gain = 1.0  # bits that arrive for each that is sent
        self.survival = 1.0  # the part that arrives at all, in whole datagrams
        self.fragments = 1 if answers else flow.family.fragments(flow.size, timeline.plan.mtu)
        self.is_sending = False
        self.links: list[Ends] = []
        self.terms = Contender(())
        self.window_bps = self.most_bps = math.inf

    @property
    def varies(self) -> bool:
        return self.demand.sent is not None or self.backlog is not None

    @property
    def has_sent_all(self) -> bool:
        return self.backlog is not None and not (self.backlog.coming or self.backlog.ends)

    @property
    def arriving_bps(self) -> float:
        """Copies arrive too, but those of fragments make no second datagram."""
        return self.rate_bps * (self.survival if self.fragments > 1 else self.gain)

    @property
    def hosts(self) -> tuple[str, str]:
        """Its own sender and receiver."""
        sender, receiver = self.flow.hosts
        return (receiver, sender) if self.answers else (sender, receiver)

    def path(self, time_s: float) -> list[Ends]:
        plan = self.timeline.plan
        return (plan.way_back if self.answers else plan.path)(self.flow, time_s, self.port)

    def enter(self, span: Span, crossings: Mapping[Ends, Crossing]) -> None:
        """Begin a span in which no flow starts or stops, and no link changes."""
        plan, flow = self.timeline.plan, self.flow
        if span[0] >= plan.warmup_s:
            self.is_sending = self.timeline.is_active(flow.name, span)
        else:
            self.is_sending = any(start <= span[0] < stop for start, stop in flow.periods)
        path = self.links = self.path(span[0])
        met = [crossings[ends].between(self.hosts) for ends in path]
        lost_at = self._lost_on_the_air_at(met)
        limits, cost, gain = self._follow(met if lost_at is None else met[: lost_at + 1])
        rtt_s = plan.round_trip_s(flow, span[0], self.port)
        self.window_bps = self.demand.window_bits / rtt_s if rtt_s else math.inf
        self.most_bps = math.inf
        if plan.is_cut_off(flow, span[0]) or (self.survival < _HOPELESS and lost_at is None):
            self.is_sending, self.most_bps, self.terms = False, 0.0, Contender(())
            return
        if self.answers:  # only a sender has a weight and an access line
            self.terms = Contender(limits, 1.0, 0.0, None, cost, flow.group, (), gain)
            return
        if flow.access_bps and (self.gain or not flow.access_at_sink):
            line_bps = flow.access_bps / (self.gain if flow.access_at_sink else 1.0)
            self.most_bps = min(self.most_bps, line_bps)
        shared = plan.shared_links(flow, span[0]) if flow.is_grouped_alone else []
        if len(shared) == len(path):  # it has no link of its own on which its cap could hold
            self.most_bps = min(
                self.most_bps, *(x.rate_bps or math.inf for x in flow.groups), math.inf
            )
        ungrouped = {key for ends in shared for key in crossings[ends].keys}
        session = None if self.port else flow.session
        self.terms = Contender(limits, flow.weight, 0.0, session, cost, flow.group, ungrouped, gain)

    def _lost_on_the_air_at(self, crossings: list[Crossing]) -> int | None:
        """Return the place of a Wi-Fi link that loses all of a stream which goes on regardless.

        Its frames still take their time there.
        """
        if self.answers or self.flow.type.protocol == TCP or not self.flow.rate_bps:
            return None
        for place, crossing in enumerate(crossings):
            if crossing.passage(False).survival < _HOPELESS:
                return place if crossing.given_up == 1 else None
        return None

    def _follow(
        self, crossings: list[Crossing]
    ) -> tuple[list[Hashable], dict[Hashable, float], dict[Hashable, float]]:
        """Return the limits on its way, with the cost and the gain at each where that is not 1."""
        is_ecn_capable = self.flow.ecn and not self.answers
        cost: dict[Hashable, float] = {}
        gain: dict[Hashable, float] = {}
        self.gain = 1.0
        for crossing in crossings:
            for key, each, reaching in crossing.terms(self.demand.packet_bytes, is_ecn_capable):
                if each != 1:
                    cost[key] = each
                if self.gain * reaching != 1:
                    gain[key] = self.gain * reaching
            self.gain *= crossing.passage(is_ecn_capable).arriving
        chance = 1.0  # that one packet, or a copy of it, gets from a link to the receiver
        for crossing in reversed(crossings):
            own = crossing.passage(is_ecn_capable, self.fragments)
            chance *= own.survival * (1 + own.copied * (1 - chance))
        self.survival = chance**self.fragments
        return [key for crossing in crossings for key in crossing.keys], cost, gain

    def ask(self, span: Span) -> tuple[float, float]:
        """Its rate and its number of shares, in a slice of the span that it has entered."""
        span_s, demand = span[1] - span[0], self.demand
        if self.backlog is not None:
            if self._wants(span):
                self.backlog.admit(span[1])
            else:
                self.backlog.serve(self.backlog.bits)  # its stop has cut it off
            count = len(self.backlog.ends)
            rate_bps = 0.0
            if count and self.most_bps:  # what a link loses is sent again
                rate_bps = min(self.backlog.bits / self.survival / span_s, count * self.window_bps)
            return min(rate_bps, self.most_bps), max(count, 1) * demand.connections
        if self.answers and demand.answers is not None:
            return min(demand.answers * self.answers.arriving_bps, self.most_bps), 1
        self.offered_bps = 0.0
        if not self.is_sending:
            return 0.0, 1
        rate_bps, factor = min(demand.rate_bps, self.window_bps), self._factor(span)
        if demand.sent is not None:
            rate_bps = demand.sent.rate_bps(*span) / (self.gain if demand.is_reliable else 1.0)
        self.offered_bps = min(rate_bps, self.most_bps) + self.waiting_bits / span_s
        if factor == math.inf:
            self.offered_bps = math.inf
            return self.most_bps, 1
        return max(self.offered_bps, min(rate_bps * factor, self.most_bps)), 1

    def _wants(self, span: Span) -> bool:
        spans, middle_s = self.demand.spans, sum(span) / 2
        return spans is None or any(start_s <= middle_s < end_s for start_s, end_s in spans)

    def _factor(self, span: Span) -> float:
        """Return how much more it would have sent in that slice, had it not been held back."""
        held, middle_s = self.demand.held, sum(span) / 2
        index = bisect_right(held, middle_s, key=attrgetter("end_s"))
        return held[index].factor if index < len(held) and held[index].start_s < middle_s else 1.0
