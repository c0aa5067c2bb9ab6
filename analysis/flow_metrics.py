"""One flow's figures."""

from bisect import bisect_right
from itertools import pairwise
from typing import Any

from fairbed.analysis.hangs import require_working
from fairbed.analysis.result import CommandOutcome, FlowResult, Layer, Series, Transfers
from fairbed.analysis.timeline import Timeline, percentiles_ms
from fairbed.datapath.errors import RunError
from fairbed.testbed.plan import FlowPlan


def dropped_by_sink(timeline: Timeline) -> dict[str, int]:
    """Packets that a daemon dropped on purpose after the warm-up, by their destination."""
    dropped: dict[str, int] = {}
    for sign, mark in zip((-1, 1), timeline.measurement.marks, strict=True):
        for daemon in mark.daemons.values():
            for port in daemon["ports"].values():
                for sink, count in port["drops_by_destination"].items():
                    dropped[sink] = dropped.get(sink, 0) + sign * count
    return dropped


def flow_result(flow: FlowPlan, timeline: Timeline, ideal_bps: float, dropped: int) -> FlowResult:
    samples = timeline.measurement.flows[flow.name]
    windows = timeline.windows[flow.name]
    require_working(flow, timeline)
    received = timeline.growth(
        samples.arrived_packets, [(timeline.plan.warmup_s, timeline.plan.duration_s)]
    )
    rtts = percentiles_ms([rtt for i in timeline.inside(windows) if (rtt := samples.rtt_s[i])])
    series: Series = {"throughput_bps": timeline.rate_series(samples.received_bytes)}
    if flow.is_tcp:
        series["cwnd_packets"] = list(samples.cwnd_packets[1:])
        series["rtt_ms"] = [rtt and round(1000 * rtt, 2) for rtt in samples.rtt_s[1:]]
        series["retransmits"] = [after - before for before, after in pairwise(samples.retransmits)]
    result = FlowResult(
        name=flow.name,
        type=flow.kind,
        tool=flow.tool,
        cc="vegas (emulated)" if flow.emulated_vegas else flow.cc or None,
        weight=flow.weight,
        base_rtt_ms=round(1000 * timeline.base_rtt_s(flow), 6),
        access_bps=flow.access_bps,
        throughput_bps=round(timeline.rate_bps(samples.received_bytes, windows)),
        goodput_bps=round(timeline.rate_bps(samples.application_bytes, windows)),
        sent_bps=round(timeline.rate_bps(samples.sent_bytes, windows)),
        ideal_bps=round(ideal_bps),
        loss=round(dropped / (dropped + received), 6) if dropped else 0.0,
        rtt_ms=rtts.p50 if rtts else None,
        retransmits=round(timeline.growth(samples.retransmits, windows)) if flow.is_tcp else None,
        rtt_percentiles_ms=rtts,
        series=series,
    )
    if flow.name in timeline.measurement.reports:
        _ADDITIONS[flow.kind](result, flow, timeline.measurement.reports[flow.name], timeline)
    return result


def _steps(changes: list[tuple[float, int]], timeline: Timeline) -> list[float | None]:
    """A value that changes now and then, at each sample time."""
    times = [time_s for time_s, _ in changes]
    found = (bisect_right(times, time_s) for time_s in timeline.times_s[1:])
    return [changes[index - 1][1] if index else None for index in found]


def _missing(sent: int, came: int, flow: FlowPlan, timeline: Timeline) -> float:
    """The part that never came. Those that the network still held in the end are not lost."""
    balance = timeline.measurement.balances[flow.name]
    settled = sent - balance.held - balance.echoes_held
    return round(max(1 - came / settled, 0.0), 6) if settled > 0 else 0.0


def _add_vegas(
    result: FlowResult, flow: FlowPlan, report: dict[str, Any], timeline: Timeline
) -> None:
    result.series["cwnd_packets"] = _steps(report["windows"], timeline)


def _add_short(
    result: FlowResult, flow: FlowPlan, report: dict[str, Any], timeline: Timeline
) -> None:
    warmup_s = timeline.plan.warmup_s
    durations = [took_s for start_s, _, took_s in report["transfers"] if start_s >= warmup_s]
    finished = [took_s for took_s in durations if took_s is not None]
    result.transfers = Transfers(
        started=len(durations),
        unfinished=len(durations) - len(finished),
        completion_ms=percentiles_ms(finished),
    )


def _add_layers(
    result: FlowResult, flow: FlowPlan, report: dict[str, Any], timeline: Timeline
) -> None:
    counts = zip(flow.options["layers"], report["sent"], report["received"], strict=True)
    result.layers = [
        Layer(rate_bps=rate_bps, delivery=round(min(received / sent, 1.0), 6) if sent else None)
        for rate_bps, sent, received in counts
    ]
    # A copy that is dropped before its relay is not addressed to any one receiver.
    result.loss = _missing(sum(report["sent"]), sum(report["received"]), flow, timeline)
    if flow.options["rlm"]:
        result.series["layers"] = _steps([(0.0, 1), *report["levels"]], timeline)


def _add_probe(
    result: FlowResult, flow: FlowPlan, report: dict[str, Any], timeline: Timeline
) -> None:
    rtts = [rtt_s for sent_s, rtt_s in report["echoes"] if sent_s >= timeline.plan.warmup_s]
    result.rtt_percentiles_ms = percentiles_ms(rtts)
    result.rtt_ms = result.rtt_percentiles_ms.p50 if result.rtt_percentiles_ms else None
    result.loss = _missing(report["sent"], len(rtts), flow, timeline)
    latest = {bisect_right(timeline.times_s, sent_s): rtt_s for sent_s, rtt_s in report["echoes"]}
    result.series["rtt_ms"] = [
        round(1000 * latest[index], 2) if index in latest else None
        for index in range(1, len(timeline.times_s))
    ]


def _add_command(
    result: FlowResult, flow: FlowPlan, report: dict[str, Any], timeline: Timeline
) -> None:
    samples = timeline.measurement.flows[flow.name]
    if samples.returned_bytes > max(10 * samples.application_bytes[-1], 100_000):
        other = "from" if flow.options["client_at"] == "to" else "to"
        raise RunError(
            f'the data of flow "{flow.name}" went from its "to" to its "from", and would not be '
            f'measured; set client_at = "{other}"'
        )
    result.cc = samples.cc or result.cc  # a program may choose its own
    result.command = CommandOutcome(finished=report["ended_s"] is not None, output=report["output"])


_ADDITIONS = {
    "tcp": _add_vegas,
    "short": _add_short,
    "layered": _add_layers,
    "probe": _add_probe,
    "command": _add_command,
}
