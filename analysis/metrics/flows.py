"""One flow's figures."""

from collections import Counter
from itertools import pairwise

from fairbed.analysis.metrics.hangs import require_working
from fairbed.analysis.metrics.timeline import Timeline
from fairbed.analysis.results.result import FlowResult, Series
from fairbed.testbed.traffic.flow import Flow
from fairbed.testbed.traffic.observation import percentiles_ms


def dropped_by_sink(timeline: Timeline) -> Counter[bytes]:
    """Packets that a daemon dropped on purpose after the warm-up, by their destination."""
    before, after = Counter[bytes](), Counter[bytes]()
    for counts, mark in zip((before, after), timeline.measurement.marks, strict=True):
        for port in (port for daemon in mark.daemons.values() for port in daemon.ports.values()):
            counts.update(port.drops_by_destination)
    return after - before


def flow_result(
    flow: Flow, timeline: Timeline, ideal_bps: float, dropped: int, notes: list[str]
) -> FlowResult:
    require_working(flow, timeline)
    seen = timeline.observation(flow)
    samples, windows, own = seen.samples, seen.windows, flow.type.figures(flow, seen)
    notes += own.notes
    received = timeline.growth(samples.arrived_packets, [(seen.warmup_s, timeline.plan.duration_s)])
    rtts = percentiles_ms([rtt for i in timeline.inside(windows) if (rtt := samples.rtt_s[i])])
    series: Series = {"throughput_bps": timeline.rate_series(samples.received_bytes)}
    retransmits = None
    if flow.type.is_tcp:
        retransmits = round(timeline.growth(samples.retransmits, windows))
        series["cwnd_packets"] = list(samples.cwnd_packets[1:])
        series["rtt_ms"] = [rtt and round(1000 * rtt, 2) for rtt in samples.rtt_s[1:]]
        series["retransmits"] = [after - before for before, after in pairwise(samples.retransmits)]
    keys = {
        "name": flow.name,
        "type": flow.type.name,
        "tool": flow.tool,
        "cc": flow.cc or None,
        "weight": flow.weight,
        "base_rtt_ms": round(1000 * timeline.base_rtt_s(flow), 6),
        "access_bps": flow.access_bps,
        "throughput_bps": round(timeline.rate_bps(samples.received_bytes, windows)),
        "goodput_bps": round(timeline.rate_bps(samples.application_bytes, windows)),
        "sent_bps": round(timeline.rate_bps(samples.sent_bytes, windows)),
        "ideal_bps": round(ideal_bps),
        "loss": round(dropped / (dropped + received), 6) if dropped else 0.0,
        "rtt_ms": rtts and rtts["p50"],
        "retransmits": retransmits,
        "rtt_percentiles_ms": rtts,
        "series": {**series, **own.series},
    }
    return FlowResult.model_validate({**keys, **own.keys})
