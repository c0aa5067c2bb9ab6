"""Turns what a run observed into its result."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from fairbed.analysis import fidelity
from fairbed.analysis.audit import Audit
from fairbed.analysis.flow_metrics import dropped_by_sink, flow_result
from fairbed.analysis.ideal import ideal_shares
from fairbed.analysis.link_metrics import link_result
from fairbed.analysis.result import Host, Period, Run, Share
from fairbed.analysis.shares import jain
from fairbed.analysis.timeline import Timeline, seconds
from fairbed.testbed.measurement import Measurement
from fairbed.testbed.plan import Plan

_COUNTERS = (
    *("labelled", "unlabelled", "overwritten", "trusted", "flows", "flows_evicted"),
    *("reports_sent", "reports_received", "malformed", "from_host_side"),
)


def analyse(
    plan: Plan, measurement: Measurement, repeat: int, point: dict[str, Any], host: Host
) -> Run:
    timeline = Timeline(plan, measurement)
    shares = ideal_shares(timeline)
    dropped = dropped_by_sink(timeline)
    flows = []
    for flow in plan.flows:
        bits = sum(rates.get(flow.name, 0.0) * seconds([span]) for span, rates in shares.items())
        ideal_bps = bits / seconds(timeline.windows[flow.name])
        flows.append(flow_result(flow, timeline, ideal_bps, dropped.get(flow.sink, 0)))
    links = [link_result(link, measurement) for link in plan.links]
    # A probe is an instrument and not a contender, unless there is nothing else.
    contenders = {flow.name for flow in flows if flow.type != "probe"} or {f.name for f in flows}
    overall = [(f.throughput_bps, f.ideal_bps) for f in flows if f.name in contenders]
    periods = []
    for span, rates in shares.items() if len(shares) > 1 else ():
        each = [
            Share(
                name=name,
                throughput_bps=round(
                    timeline.rate_bps(measurement.flows[name].received_bytes, [span])
                ),
                ideal_bps=round(ideal_bps),
            )
            for name, ideal_bps in rates.items()
        ]
        index = _fairness([(s.throughput_bps, s.ideal_bps) for s in each if s.name in contenders])
        periods.append(Period(start_s=span[0], end_s=span[1], jain=index, flows=each))
    return Run(
        scheme=plan.scheme,
        repeat=repeat,
        seed=plan.seed,
        point=point,
        jain=_fairness(overall) or 0.0,
        flows=flows,
        links=links,
        fidelity=fidelity.judge(Audit(timeline, flows, links)),
        periods=periods,
        time_s=[round(time_s, 4) for time_s in measurement.times_s[1:]],
        warmup_s=plan.warmup_s,
        counters={
            name: {key: port[key] for key in _COUNTERS if key in port}
            for daemon in measurement.marks[-1].daemons.values()
            for name, port in daemon["ports"].items()
            if not port.keys().isdisjoint(_COUNTERS)
        },
        notes=[*plan.notes, *_still_out(plan, measurement)],
        started=datetime.fromtimestamp(measurement.started_at, UTC).isoformat(
            timespec="milliseconds"
        ),
        host=host,
    )


def _still_out(plan: Plan, measurement: Measurement) -> Iterator[str]:
    for flow in (flow for flow in plan.flows if flow.kind == "probe"):
        balance = measurement.balances[flow.name]
        if count := balance.held + balance.echoes_held:
            yield f'{count} probes of "{flow.name}" were still queued, and are not in its figures'


def _fairness(rates: list[tuple[float, float]]) -> float | None:
    """Jain's index of throughput / ideal, among the flows that could have had anything."""
    ratios = [throughput / ideal for throughput, ideal in rates if ideal > 0]
    return round(jain(ratios), 6) if ratios else None
