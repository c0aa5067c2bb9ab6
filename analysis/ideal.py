"""Each flow's ideal share, following the flows that are active and the capacity of the moment."""

import math
from collections.abc import Hashable

from fairbed.analysis.shares import Claim, max_min
from fairbed.analysis.timeline import Timeline, seconds
from fairbed.datapath.packet import IP_HEADER_BYTES, TCP_HEADER_BYTES
from fairbed.testbed.plan import FlowPlan, Period

_TRACE_SLICE_S = 0.5
_MOST_SLICES = 200
# Short transfers are many connections, each with a share, so together they claim what they offer.
_MANY_CONNECTIONS = 1000


def demand_bps(flow: FlowPlan, timeline: Timeline) -> float:
    options = flow.options
    demand = flow.rate_bps or math.inf
    if flow.kind == "onoff":
        demand *= options["on"] / (options["on"] + options["off"])
    elif flow.kind == "probe":
        demand = 8 * flow.size / options["every"]
    elif flow.kind == "short":
        headers = IP_HEADER_BYTES + TCP_HEADER_BYTES
        windows = timeline.windows[flow.name]
        offered = sum(
            size + headers * (math.ceil(size / (flow.size - headers)) + 3)  # SYN, ACK and FIN too
            for start_s, size, _ in timeline.measurement.reports[flow.name]["transfers"]
            if any(start <= start_s < stop for start, stop in windows)
        )
        demand = 8 * offered / seconds(windows)
    elif flow.window_packets and flow.rtt_s:
        demand = 8 * flow.size * flow.window_packets / flow.rtt_s
    return min(demand, flow.access_bps or math.inf)


def ideal_shares(timeline: Timeline) -> dict[Period, dict[str, float]]:
    """For each period, the mean share of each flow that is active in it."""
    plan = timeline.plan
    demands = {flow.name: demand_bps(flow, timeline) for flow in plan.flows}
    slice_s = max(_TRACE_SLICE_S, plan.duration_s / _MOST_SLICES)
    shares = {}
    for period in timeline.periods:
        start_s, end_s = period
        active = [flow for flow in plan.flows if timeline.is_active(flow.name, period)]
        claims = [
            Claim(
                plan.path(flow, start_s),
                flow.weight * (_MANY_CONNECTIONS if flow.kind == "short" else 1),
                demands[flow.name],
                flow.session,
            )
            for flow in active
        ]
        slices = math.ceil((end_s - start_s) / slice_s) if any(x.trace for x in plan.links) else 1
        step_s = (end_s - start_s) / slices
        means = [0.0] * len(active)
        for index in range(slices):
            low_s = start_s + index * step_s
            capacity: dict[Hashable, float] = {
                link.ends: link.capacity_bits(low_s, low_s + step_s) / step_s for link in plan.links
            }
            rates = max_min(claims, capacity)
            means = [mean + rate / slices for mean, rate in zip(means, rates, strict=True)]
        shares[period] = {flow.name: mean for flow, mean in zip(active, means, strict=True)}
    return shares
