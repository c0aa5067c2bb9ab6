"""What a flow would send if no link stood in its way."""

import math

from fairbed.analysis.timeline import Timeline, seconds
from fairbed.datapath.packet import IP_HEADER_BYTES, TCP_HEADER_BYTES, fragments, wire_bytes
from fairbed.testbed.plan import FlowPlan

# Short transfers are many connections, each with a share, so together they claim what they offer.
_MANY_CONNECTIONS = 1000


def claimed_weight(flow: FlowPlan) -> float:
    return flow.weight * (_MANY_CONNECTIONS if flow.kind == "short" else 1)


def offered_bps(flow: FlowPlan, timeline: Timeline) -> float:
    """Leaving aside a window, whose effect changes with the round trip."""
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
    return min(demand, flow.access_bps or math.inf)


def window_bits(flow: FlowPlan) -> float:
    """The most that it has on its way at once."""
    capped = flow.window_packets and flow.kind == "tcp"
    return 8 * flow.size * (flow.window_packets or 0) if capped else math.inf


def mean_packet_bytes(flow: FlowPlan, timeline: Timeline) -> float:
    """On the wire."""
    samples, mtu = timeline.measurement.flows[flow.name], timeline.plan.mtu
    if flow.kind in ("short", "command") and samples.sent_packets:
        return samples.sent_bytes[-1] / samples.sent_packets
    return wire_bytes(flow.size, mtu) / fragments(flow.size, mtu)
