"""Did the emulator or the traffic source shape this result? docs/results.md lists the rules."""

from collections.abc import Iterator
from typing import Any

from fairbed.analysis.result import Fidelity, FlowResult, LinkResult
from fairbed.analysis.timeline import Timeline, seconds
from fairbed.datapath.port import LATE_S
from fairbed.testbed.measurement import IDLERS
from fairbed.testbed.plan import FlowPlan

MOST_LATE_PART = 0.02  # of packets, more than LATE_S late
FEWEST_EVENTS = 250  # bulk TCP has a handful of timers, and one that is late is no trend
LONGEST_STALL_S = 0.15
MEAN_LATENESS_S = 0.0015  # or this part of the shortest round trip, if that is more:
MEAN_LATENESS_PART = 0.05
OVERRUN_S, OVERRUN_PART = 0.04, 0.01  # links idle after the end, which would count against them
SATURATED = 0.9  # of one core for a process; of all cores for the machine
STRAINED = 0.7
NOTABLE_STEAL = 0.1  # no fault by itself, but the likely cause of others
FULL_LINK = 0.9
LEAST_SOURCE_PART = 0.97
MOST_IDLE_PART = 0.1


def judge(timeline: Timeline, flows: list[FlowResult], links: list[LinkResult]) -> Fidelity:
    audit = _Audit(timeline)
    reasons = [*audit.losses(), *audit.lateness(), *audit.processors()]
    utilization = {(link.source, link.to): link.utilization for link in links}
    faults: dict[str, list[str]] = {}
    for flow, result in zip(timeline.plan.flows, flows, strict=True):
        busiest = max(utilization[ends] for ends in timeline.plan.path(flow))
        for fault in audit.source_faults(flow, result, busiest):
            faults.setdefault(fault, []).append(flow.name)
    for fault, names in faults.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        reasons.append(f'flow "{names[0]}"{others} {fault}')
    if reasons and audit.stolen > NOTABLE_STEAL:
        reasons.append(f"the hypervisor took {audit.stolen:.0%} of this machine's processor time")
    figures = {name: round(value, 4) for name, value in audit.figures.items()}
    return Fidelity(ok=not reasons, reasons=reasons, figures=figures)


class _Audit:
    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.measurement = timeline.measurement
        self.first, self.last = self.measurement.marks
        span_s = self.last.time_s - self.first.time_s
        self.cores = {
            name: (cpu_s - self.first.cpu_s.get(name, 0.0)) / span_s
            for name, cpu_s in self.last.cpu_s.items()
        }
        self.machine = self.cores.pop("machine") / self.measurement.cores
        self.stolen = self.cores.pop("stolen") / self.measurement.cores
        awake_cores = self.cores.pop(IDLERS, 0.0)  # they give way, so they are no load
        self.mean_lateness_s = 0.0
        self.figures = {"cpu_cores": sum(self.cores.values()), "machine_busy": self.machine}
        self.figures |= {"machine_stolen": self.stolen, "awake_cores": awake_cores}
        for role, size in self.last.memory_bytes.items():
            self.figures[f"{role}_cpu_cores"] = self.cores[f"the {role} daemon"]
            self.figures[f"{role}_memory_mb"] = size / 1e6
            self.figures[f"{role}_growth_mb"] = (size - self.first.memory_bytes[role]) / 1e6

    def _grew(self, role: str, key: str) -> float:
        before, after = (mark.daemons[role]["ports"].values() for mark in (self.first, self.last))
        return float(sum(port[key] for port in after) - sum(port[key] for port in before))

    def losses(self) -> Iterator[str]:
        for role, daemon in self.last.daemons.items():
            ports: list[dict[str, Any]] = list(daemon["ports"].values())
            for key, why in (
                ("socket_drops", "read too slowly and its netlink socket overflowed"),
                ("queue_drops", "held more packets than its kernel queue allows"),
            ):
                if lost := sum(port["kernel"][key] for port in ports):
                    yield f"the kernel dropped {lost} packets because the {role} daemon {why}"
            if refused := sum(port["refused"] for port in ports):
                yield f"the kernel had discarded {refused} packets that the {role} daemon held"
            if missing := sum(_unaccounted(port) for port in ports):
                yield f"{missing} packets at the {role} daemon are not accounted for"
        if self.measurement.interface_drops:
            yield f"interfaces dropped {self.measurement.interface_drops} packets"
        if self.measurement.lost_socket_reports:
            yield "connections closed faster than they could be counted, so goodput is too low"

    def lateness(self) -> Iterator[str]:
        least_rtt_s = min(flow.rtt_s for flow in self.timeline.plan.flows)
        for role, daemon in self.last.daemons.items():
            passed = max(self._grew(role, "passed"), 1)
            mean_s = self._grew(role, "lateness_sum_s") / passed
            late = self._grew(role, "late")
            worst_s = max(port["worst_lateness_s"] for port in daemon["ports"].values())
            self.mean_lateness_s += max(mean_s, 0.0)
            self.figures[f"{role}_mean_lateness_ms"] = 1000 * mean_s
            self.figures[f"{role}_worst_lateness_ms"] = 1000 * worst_s
            yield from _late(f"the {role} daemon", late / passed, worst_s)
            if mean_s > max(MEAN_LATENESS_S, MEAN_LATENESS_PART * least_rtt_s):
                yield f"the {role} daemon released packets {1000 * mean_s:.1f} ms late on average"
        plan = self.timeline.plan
        overrun_s = self.last.daemons["core"]["time"] - plan.duration_s
        if overrun_s > max(OVERRUN_S, OVERRUN_PART * (plan.duration_s - plan.warmup_s)):
            yield f"the links' counters were read {1000 * overrun_s:.0f} ms after the run's end"
        if generators := self.measurement.generators:
            part = max(each["late"] / max(each["events"], FEWEST_EVENTS) for each in generators)
            worst_s = max(each["worst_s"] for each in generators)
            yield from _late("the traffic generator", part, worst_s)

    def processors(self) -> Iterator[str]:
        for name, cores in self.cores.items():
            if cores > SATURATED and name.startswith(("the edge", "the core", "the traffic")):
                yield f"{name} was saturated: it used {cores:.0%} of a processor"

    def source_faults(self, flow: FlowPlan, result: FlowResult, busiest: float) -> Iterator[str]:
        timeline = self.timeline
        samples, windows = self.measurement.flows[flow.name], timeline.windows[flow.name]
        span_s = seconds(windows)
        if flow.kind == "udp":
            expected = flow.packet_rate * span_s
            # Jitter moves a count of n by about 0.3 sqrt(n); a start takes a moment.
            slack = (2 + 1.5 * expected**0.5) / expected + 0.03 * len(windows) / span_s
            if result.sent_bps < flow.rate_bps * (LEAST_SOURCE_PART - slack):
                yield "sent below the rate that the scenario asks: the source could not keep up"
        if flow.kind != "tcp":
            return
        inside = timeline.inside(windows)
        idle = sum(not samples.has_data[index] for index in inside)
        if not flow.emulated_vegas and idle > max(MOST_IDLE_PART * len(inside), 2 * len(windows)):
            yield "had nothing to send for part of the run: its program stalled"
        limited_s = timeline.growth(samples.buffer_limited_s, windows)
        if not flow.window_packets and limited_s > 2 * MOST_IDLE_PART * span_s:
            yield "was held back by its socket buffers or a slow receiver, not by the network"
        if busiest < FULL_LINK and result.throughput_bps < FULL_LINK * result.ideal_bps:
            if self.machine > SATURATED or max(self.cores.values()) > STRAINED:
                yield "left its links unfilled while the processors were saturated"
            elif self.mean_lateness_s > 2 * MEAN_LATENESS_PART * flow.rtt_s:
                yield "left its links unfilled while the emulator's own delay added to its RTT"


def _late(who: str, part: float, worst_s: float) -> Iterator[str]:
    if worst_s > LONGEST_STALL_S:
        yield f"{who} stalled: a packet was {1000 * worst_s:.0f} ms late"
    elif part > MOST_LATE_PART:
        yield f"{who} was over {1000 * LATE_S:.0f} ms late with {part:.1%} of its packets"


def _unaccounted(port: dict[str, Any]) -> int:
    """The daemon's books against themselves, and against the kernel's."""
    kernel = port["kernel"]
    # The kernel also holds what is still unread; each socket drop used up an ID.
    kernel_decided = kernel["last_id"] - kernel["held"] - kernel["socket_drops"]
    decided = port["passed"] + port["dropped"]
    # Its counters are not read at one instant, so arrivals can put them a few ahead.
    against_kernel = (kernel_decided - decided + 2**31) % 2**32 - 2**31
    own = port["read"] - decided - port["held"]
    return int(abs(own) + (abs(against_kernel) if abs(against_kernel) > 8 else 0))
