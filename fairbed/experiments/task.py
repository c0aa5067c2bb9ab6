"""One run as a unit of work: a scenario, a scheme and a seed in; a result out."""

import logging
import os
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from fairbed.analysis.analyse import analyse
from fairbed.analysis.results.result import Machine, Point, Run
from fairbed.analysis.results.summary import point_key, point_label
from fairbed.datapath.errors import RunError
from fairbed.testbed.planning.assembly import make_plan
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.planning.workload import packets_per_second
from fairbed.testbed.process.launcher import Supervisor
from fairbed.testbed.reading.validation import Checked
from fairbed.testbed.run import measure
from fairbed.testbed.traffic import iperf3
from fairbed.version import __version__


@dataclass(frozen=True)
class Outline:
    """What is kept of a plan until its run, since a large sweep's plans would not fit in memory."""

    packet_rate: float
    notes: tuple[str, ...]
    rewrites: bool
    segments: int


@dataclass(frozen=True, eq=False)
class Task:
    checked: Checked
    scheme: str
    repeat: int
    seed: int
    point: Point
    driver: str
    pcap: bool = False

    def key(self) -> tuple[str, str, int]:
        return point_key(self.point), self.scheme, self.repeat

    def title(self) -> str:
        repeat = f"repeat {self.repeat}" if self.repeat > 1 else ""
        return ", ".join(part for part in (self.scheme, point_label(self.point), repeat) if part)

    def plan(self) -> Plan:
        captured = "a capture shows wire packets" if self.pcap else ""
        return make_plan(self.checked, self.scheme, self.seed, self.driver, captured)

    @cached_property
    def outline(self) -> Outline:
        plan = self.plan()
        return Outline(packets_per_second(plan), plan.notes, plan.rewrites(), plan.segments)

    def perform(
        self,
        captures_folder: int | None = None,
        on_launch: Callable[[Supervisor], None] = lambda supervisor: None,
        on_start: Callable[[], None] = lambda: None,
    ) -> Run:
        try:
            plan = self.plan()
            logging.getLogger(__name__).info("running %s, with seed %d", self.title(), self.seed)
            measurement = measure(plan, captures_folder, on_launch, on_start)
            return analyse(plan, measurement, self.repeat, self.point, describe_host(plan))
        except RunError as error:
            raise RunError(f"the run of {self.title()} failed: {error}") from error


def describe_host(plan: Plan) -> Machine:
    return Machine(
        name=platform.node(),
        kernel=platform.release(),
        cores=len(os.sched_getaffinity(0)),
        fairbed=__version__,
        python=platform.python_version(),
        iperf3=iperf3.version(),
        driver=plan.driver,
        compiled=plan.compiled,
        tool=", ".join(sorted({flow.tool for flow in plan.flows})),
        privileged=os.geteuid() == 0,
    )
