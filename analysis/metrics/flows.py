"""One flow's figures."""

from itertools import pairwise

from fairbed.analysis.metrics.hangs import require_working
from fairbed.analysis.metrics.timeline import Timeline
from fairbed.analysis.results.result import FlowResult, Series
from fairbed.datapath.family import packed
from fairbed.testbed.traffic.flow import Flow
from fairbed.testbed.traffic.observation import Observation, percentiles_ms


def _dropped(flow: Flow, timeline: Timeline) -> int:
    """In all daemons, after the warm-up."""
    sink = packed(flow.sink)
    before, after = (
        sum(
            port.by_destination[sink].dropped
            for daemon in mark.daemons.values()
            for port in daemon.ports.values()
            if sink in port.by_destination
        )
        for mark in timeline.measurement.marks
    )
    return after - before


def _loss(flow: Flow, timeline: Timeline, seen: Observation) -> float | None:
    """The part of what it sent that never arrived.

    Without copies and damage, those are the packets that were dropped. The check `conservation`
    holds that against the counts at both ends.
    """
    if ledger := seen.samples.ledger:
        sent = ledger.sent
        lost = max(sent - ledger.arrived - seen.balance.held, 0)
        return round(lost / sent, 6) if sent and ledger.is_loss_known else None
    measured = [(seen.warmup_s, timeline.plan.duration_s)]
    sent = round(timeline.growth(seen.samples.sent_packets, measured))
    return round(min(_dropped(flow, timeline) / sent, 1.0), 6) if sent else None


def flow_result(flow: Flow, timeline: Timeline, ideal_bps: float, notes: list[str]) -> FlowResult:
    require_working(flow, timeline)
    seen = timeline.observation(flow)
    samples, windows, own = seen.samples, seen.windows, flow.type.figures(flow, seen)
    notes += own.notes
    if samples.ledger and not samples.ledger.is_loss_known:
        notes.append(
            f'flow "{flow.name}" sent the same bytes again and again, so its packets could not be '
            "followed through a link that copies or damages; what depends on that is null"
        )
    goodput_bps = round(timeline.rate_bps(samples.application_bytes, windows))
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
        "goodput_bps": goodput_bps if seen.is_goodput_known else None,
        "sent_bps": round(timeline.rate_bps(samples.sent_bytes, windows)),
        "ideal_bps": round(ideal_bps),
        "loss": _loss(flow, timeline, seen),
        "rtt_ms": rtts and rtts["p50"],
        "retransmits": retransmits,
        "rtt_percentiles_ms": rtts,
        "series": {**series, **own.series},
    }
    return FlowResult.model_validate({**keys, **own.keys})
