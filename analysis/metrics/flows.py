"""One flow's figures."""

from collections.abc import Callable
from itertools import pairwise
from operator import attrgetter

from fairbed.analysis.metrics.hangs import require_working
from fairbed.analysis.metrics.timeline import Timeline
from fairbed.analysis.results.result import FlowResult, Series
from fairbed.datapath.family import packed
from fairbed.datapath.stats import Mishaps
from fairbed.testbed.traffic.flow import Flow
from fairbed.testbed.traffic.observation import percentiles_ms


def _mishaps(flow: Flow, timeline: Timeline, count: Callable[[Mishaps], int]) -> int:
    """In all daemons, after the warm-up."""
    sink = packed(flow.sink)
    before, after = (
        sum(
            count(port.by_destination[sink])
            for daemon in mark.daemons.values()
            for port in daemon.ports.values()
            if sink in port.by_destination
        )
        for mark in timeline.measurement.marks
    )
    return after - before


def flow_result(flow: Flow, timeline: Timeline, ideal_bps: float, notes: list[str]) -> FlowResult:
    require_working(flow, timeline)
    seen = timeline.observation(flow)
    samples, windows, own = seen.samples, seen.windows, flow.type.figures(flow, seen)
    notes += own.notes
    received = timeline.growth(samples.arrived_packets, [(seen.warmup_s, timeline.plan.duration_s)])
    dropped, copies, damaged = (
        _mishaps(flow, timeline, attrgetter(name)) for name in ("dropped", "copies", "damaged")
    )
    goodput_bps = timeline.rate_bps(samples.application_bytes, windows)
    if not flow.type.is_tcp and received:  # TCP's sockets have left these out already
        goodput_bps *= max(1 - copies / received, 0.0) * max(1 - damaged / received, 0.0)
    lost = dropped + damaged * max(1 - copies / max(received, 1), 0.0)
    rtts = percentiles_ms([rtt for i in timeline.inside(windows) if (rtt := samples.rtt_s[i])])
    series: Series = {"throughput_bps": timeline.rate_series(samples.received_bytes)}
    retransmits = None
    if flow.type.is_tcp:
        retransmits = round(timeline.growth(samples.retransmits, windows))
        series["cwnd_packets"] = list(samples.cwnd_packets[1:])
        series["rtt_ms"] = [rtt and round(1000 * rtt, 3) for rtt in samples.rtt_s[1:]]
        series["retransmits"] = [after - before for before, after in pairwise(samples.retransmits)]
    keys = {
        "name": flow.name,
        "type": flow.type.name,
        "tool": flow.tool,
        "cc": flow.cc or None,
        "weight": flow.weight,
        "group": flow.group and flow.group.name,
        "base_rtt_ms": round(1000 * timeline.base_rtt_s(flow), 6),
        "access_bps": flow.access_bps,
        "throughput_bps": round(timeline.rate_bps(samples.received_bytes, windows)),
        "goodput_bps": round(goodput_bps),
        "sent_bps": round(timeline.rate_bps(samples.sent_bytes, windows)),
        "ideal_bps": round(ideal_bps),
        "loss": round(lost / max(dropped + received - copies, lost), 6) if lost else 0.0,
        "rtt_ms": rtts and rtts["p50"],
        "retransmits": retransmits,
        "rtt_percentiles_ms": rtts,
        "series": {**series, **own.series},
    }
    return FlowResult.model_validate({**keys, **own.keys})
