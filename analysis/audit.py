"""What the fidelity checks look at: a run's samples and figures, and what the machine spent."""

from collections.abc import Iterator

from fairbed.analysis.result import FlowResult, LinkResult
from fairbed.analysis.timeline import Timeline
from fairbed.testbed.measurement import IDLERS


class Audit:
    def __init__(
        self, timeline: Timeline, flows: list[FlowResult], links: list[LinkResult]
    ) -> None:
        self.timeline = timeline
        self.plan = timeline.plan
        self.measurement = timeline.measurement
        self.results = {flow.name: flow for flow in flows}
        self.utilization = {(link.source, link.to): link.utilization for link in links}
        self.first, self.last = self.measurement.marks
        span_s = self.last.time_s - self.first.time_s
        self.cores = {
            name: (cpu_s - self.first.cpu_s.get(name, 0.0)) / span_s
            for name, cpu_s in self.last.cpu_s.items()
        }
        self.machine = self.cores.pop("machine") / self.measurement.cores
        self.stolen = self.cores.pop("stolen") / self.measurement.cores
        self.awake_cores = self.cores.pop(IDLERS, 0.0)  # they give way, so they are no load

    def per_packet(self, role: str, key: str) -> float:
        """A daemon's counter after the warm-up, over the packets that it passed."""
        before, after = (mark.daemons[role]["ports"].values() for mark in (self.first, self.last))
        grew, passed = (
            sum(port[each] for port in after) - sum(port[each] for port in before)
            for each in (key, "passed")
        )
        return float(grew / max(passed, 1))

    def worst_lateness_s(self, role: str) -> float:
        ports = self.last.daemons[role]["ports"].values()
        return float(max(port["worst_lateness_s"] for port in ports))

    def figures(self) -> dict[str, float]:
        figures = {"cpu_cores": sum(self.cores.values()), "machine_busy": self.machine}
        figures |= {"machine_stolen": self.stolen, "awake_cores": self.awake_cores}
        for role, size in self.last.memory_bytes.items():
            figures[f"{role}_cpu_cores"] = self.cores[f"the {role} daemon"]
            figures[f"{role}_memory_mb"] = size / 1e6
            figures[f"{role}_growth_mb"] = (size - self.first.memory_bytes[role]) / 1e6
        for role in self.last.daemons:
            figures[f"{role}_mean_lateness_ms"] = 1000 * self.per_packet(role, "lateness_sum_s")
            figures[f"{role}_worst_lateness_ms"] = 1000 * self.worst_lateness_s(role)
        return {name: round(value, 4) for name, value in figures.items()}


def about_flows(faults: dict[str, str]) -> Iterator[str]:
    """One reason for all the flows that fail a check: the first one's fault, by name."""
    for name, fault in list(faults.items())[:1]:
        yield f'flow "{name}"{f" and {len(faults) - 1} more" if len(faults) > 1 else ""} {fault}'
