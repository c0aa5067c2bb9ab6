"""The plan of `fairbed under`: one command's two flows, whose far end is the machine's network."""

from collections.abc import Collection
from dataclasses import replace

from fairbed.testbed.measurement import Measurement
from fairbed.testbed.planning.plan import Outside, Plan
from fairbed.testbed.traffic.flow import Flow
from fairbed.testbed.traffic.types.relayed import Answers, Relayed

DOWNLOAD, UPLOAD = "download", "upload"


def with_outside(plan: Plan, ports: Collection[int]) -> Plan:
    """The plan has a command flow of each of those names. They get one pair of addresses."""
    (down,) = (flow for flow in plan.flows if flow.name == DOWNLOAD)
    ends = {DOWNLOAD: (down.source, down.sink), UPLOAD: (down.sink, down.source)}

    def relayed(flow: Flow) -> Flow:
        source, sink = ends[flow.name]
        return replace(flow, type=Relayed(), tool="under", source=source, sink=sink)

    flows = tuple(relayed(flow) if flow.name in ends else flow for flow in plan.flows)
    outside = Outside(down.hosts[0], down.source, down.hosts[1], down.sink, tuple(sorted(ports)))
    return replace(plan, flows=flows, outside=outside)


def as_it_went(plan: Plan, measurement: Measurement) -> Plan:
    """The plan that would have been made, had the command's length and direction been known."""
    end_s = measurement.times_s[-1]
    lighter = min((UPLOAD, DOWNLOAD), key=lambda name: measurement.flows[name].sent_bytes[-1])
    flows = (
        replace(
            flow,
            type=Answers() if flow.name == lighter else flow.type,
            periods=tuple(
                (start, min(stop, end_s)) for start, stop in flow.periods if start < end_s
            ),
        )
        for flow in plan.flows
    )
    return replace(plan, duration_s=end_s, flows=tuple(flow for flow in flows if flow.periods))
