"""Each flow's ideal share: weighted max-min within any groups, on a fluid model of the run.

The model is cut only where something happens that bears on the shares, and a trace on a fixed
grid. The run's periods are then read off it, so how they fall makes no difference.

Where capacity flickers, as a trace's does, a buffer bridges the gaps. There a flow with a rate of
its own keeps what it could not send, as far as the buffer goes, and sends it when it can.
"""

import math
from bisect import bisect_right
from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import pairwise

from fairbed.analysis.metrics.hierarchy import hierarchical_max_min
from fairbed.analysis.metrics.shares import Contender, max_min
from fairbed.analysis.metrics.timeline import Timeline
from fairbed.datapath.link.trace import FRAMING_BYTES, FULL_PACKET
from fairbed.testbed.measurement import Span
from fairbed.testbed.planning.plan import LinkPlan
from fairbed.testbed.reading.routes import Ends
from fairbed.testbed.traffic.flow import Flow

_FINEST_SLICE_S = 0.01
_FEWEST_SLICES, _MOST_SLICES = 200, 6000
_MOST_FLOW_SLICES = 100_000
_FLICKER_S = 0.5  # a scheduled rate that lasts no longer is a dip, and not a new state of the link


def ideal_shares(timeline: Timeline) -> dict[Span, dict[str, float]]:
    """For each period, the mean share of each flow that is active in it."""
    periods, flows = timeline.periods, timeline.plan.flows
    ends_s = [end_s for _, end_s in periods]
    shares = {
        period: {flow.name: 0.0 for flow in flows if timeline.is_active(flow.name, period)}
        for period in periods
    }
    for low_s, high_s, rates in _Fluid(timeline).slices():
        for index in range(bisect_right(ends_s, low_s), len(periods)):
            start_s, end_s = periods[index]
            if start_s >= high_s:
                break
            part = (min(end_s, high_s) - max(start_s, low_s)) / (end_s - start_s)
            means = shares[start_s, end_s]
            for name in means:
                means[name] += part * rates[name]
    return shares


def _offered_bps(flow: Flow, timeline: Timeline) -> float:
    """Leaving aside a window, whose effect changes with the round trip."""
    return min(flow.type.demand_bps(flow, timeline.observation(flow)), flow.access_bps or math.inf)


def _window_bits(flow: Flow) -> float:
    """The most that it has on its way at once."""
    capped = flow.window_packets and flow.type.is_steady
    return 8 * flow.size * (flow.window_packets or 0) if capped else math.inf


def _mean_packet_bytes(flow: Flow, timeline: Timeline) -> float:
    """On the wire."""
    samples, mtu = timeline.measurement.flows[flow.name], timeline.plan.mtu
    if not flow.type.has_one_size and samples.sent_packets:
        return samples.sent_bytes[-1] / samples.sent_packets
    return flow.family.wire_bytes(flow.size, mtu) / flow.family.fragments(flow.size, mtu)


def _capacity_changes(link: LinkPlan) -> list[float]:
    return [
        after.at_s
        for before, after in pairwise(link.schedule)
        if len({(x.rate_bps, x.up, x.overhead_bytes) for x in (before, after)}) > 1
    ]


class _Fluid:
    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.plan = plan = timeline.plan
        self.offered_bps = {flow.name: _offered_bps(flow, timeline) for flow in plan.flows}
        self.sizes = {flow.name: _mean_packet_bytes(flow, timeline) for flow in plan.flows}
        self.changes = {link.ends: [0.0, *_capacity_changes(link), math.inf] for link in plan.links}
        self.waiting_bits: dict[str, float] = {}
        count = min(max(_MOST_FLOW_SLICES // len(plan.flows), _FEWEST_SLICES), _MOST_SLICES)
        self.slice_s = max(plan.duration_s / count, _FINEST_SLICE_S)

    def _events(self) -> list[float]:
        plan = self.plan
        times = {0.0, plan.warmup_s, plan.duration_s}
        for flow in plan.flows:
            times.update(*flow.periods, *self.timeline.windows[flow.name])
        times.update(*self.changes.values())
        if any(_window_bits(flow) < math.inf for flow in plan.flows):
            times.update(plan.changes())
        return sorted(time_s for time_s in times if time_s <= plan.duration_s)

    def _is_sending(self, flow: Flow, span: Span) -> bool:
        if span[0] >= self.plan.warmup_s:
            return self.timeline.is_active(flow.name, span)
        return any(start_s <= span[0] < stop_s for start_s, stop_s in flow.periods)

    def _claim(self, flow: Flow, time_s: float) -> Contender:
        plan, size = self.plan, self.sizes[flow.name]
        path = plan.path(flow, time_s)
        demand_bps = self.offered_bps[flow.name]
        if _window_bits(flow) < math.inf and (rtt_s := plan.round_trip_s(flow, time_s)):
            demand_bps = min(demand_bps, _window_bits(flow) / rtt_s)
        cost: dict[Hashable, float] = {}
        for link in (plan.link[ends] for ends in path):
            step, extra = link.at(time_s), FRAMING_BYTES * (link.trace is not None)
            own, full = ((link.line_bytes(n, step) + extra) / n for n in (size, FULL_PACKET))
            if own != full:  # capacities are for full-sized packets
                cost[link.ends] = own / full
        weight = flow.weight * flow.type.shares
        return Contender(path, weight, demand_bps, flow.session, cost, flow.group)

    def _flickers(self, link: LinkPlan, time_s: float) -> bool:
        changes = self.changes[link.ends]
        index = bisect_right(changes, time_s)
        return link.trace is not None or changes[index] - changes[index - 1] < _FLICKER_S + 1e-9

    def slices(self) -> Iterator[tuple[float, float, dict[str, float]]]:
        """Spans of time, each with the rate of every flow that is sending."""
        plan = self.plan
        for start_s, end_s in pairwise(self._events()):
            flows = [flow for flow in plan.flows if self._is_sending(flow, (start_s, end_s))]
            claims = [self._claim(flow, start_s) for flow in flows]
            used = {ends for claim in claims for ends in claim.path}
            links = [link for link in plan.links if link.ends in used]
            flickering = {link.ends for link in links if self._flickers(link, start_s)}
            grid = range(math.floor(start_s / self.slice_s), math.ceil(end_s / self.slice_s))
            lines = (n * self.slice_s for n in grid) if any(x.trace for x in links) else ()
            inner = (time_s for time_s in lines if start_s + 1e-6 < time_s < end_s - 1e-6)
            for low_s, high_s in pairwise((start_s, *inner, end_s)):
                span_s = high_s - low_s
                capacity: dict[Hashable, float] = {
                    link.ends: link.capacity_bits(low_s, high_s) / span_s for link in links
                }
                waiting = [self.waiting_bits.get(flow.name, 0.0) for flow in flows]
                asked = [
                    replace(claim, demand=claim.demand + bits / span_s) if bits else claim
                    for claim, bits in zip(claims, waiting, strict=True)
                ]
                rates = hierarchical_max_min(asked, capacity)
                left = [
                    (claim.demand - rate) * span_s for claim, rate in zip(asked, rates, strict=True)
                ]
                self._keep(flows, left, flickering, capacity, low_s)
                yield low_s, high_s, {f.name: rate for f, rate in zip(flows, rates, strict=True)}

    def _keep(
        self,
        flows: list[Flow],
        left_bits: list[float],
        flickering: set[Ends],
        capacity: dict[Hashable, float],
        time_s: float,
    ) -> None:
        """What waits on: at the slowest flickering link of each path, whose buffer is shared."""
        plan = self.plan
        before, self.waiting_bits = self.waiting_bits, {}
        names, claims = [], []
        room: dict[Hashable, float] = {}
        for flow, bits in zip(flows, left_bits, strict=True):
            if not 1e-3 < bits < math.inf:
                continue
            path = plan.path(flow, time_s)
            if not all(plan.link[ends].at(time_s).up for ends in path):
                continue
            ends = min(flickering.intersection(path), key=lambda e: (capacity[e], e), default=None)
            if ends is None:
                self.waiting_bits[flow.name] = min(bits, before.get(flow.name, 0.0))
                continue
            buffer = plan.link[ends].at(time_s).buffer
            room[ends] = buffer.value
            cost = 1 / (8 * self.sizes[flow.name]) if buffer.packets else 1 / 8
            names.append(flow.name)
            most = min(bits, _window_bits(flow))
            claims.append(Contender([ends], flow.weight, most, flow.session, {ends: cost}))
        self.waiting_bits.update(zip(names, max_min(claims, room), strict=True))
