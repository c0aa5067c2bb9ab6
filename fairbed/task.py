"""One run as a unit of work: a scenario, a scheme and a seed in; a result out."""

import os
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fairbed import __version__
from fairbed.analysis.metrics import analyse
from fairbed.analysis.result import Host, Run
from fairbed.analysis.summary import point_key, point_label
from fairbed.datapath.errors import RunError
from fairbed.testbed.launcher import Supervisor
from fairbed.testbed.load import packets_per_second
from fairbed.testbed.plan import Plan
from fairbed.testbed.planner import make_plan
from fairbed.testbed.run import measure
from fairbed.testbed.traffic import iperf3
from fairbed.testbed.validation import Checked


@dataclass(frozen=True)
class Outline:
    """What is kept of a plan until its run, since a large sweep's plans would not fit in memory."""

    packet_rate: float
    notes: tuple[str, ...]
    rewrites: bool


@dataclass(frozen=True, eq=False)
class Task:
    checked: Checked
    scheme: str
    repeat: int
    seed: int
    point: dict[str, Any]
    driver: str

    def key(self) -> tuple[str, str, int]:
        return point_key(self.point), self.scheme, self.repeat

    def title(self) -> str:
        repeat = f"repeat {self.repeat}" if self.repeat > 1 else ""
        return ", ".join(part for part in (self.scheme, point_label(self.point), repeat) if part)

    def plan(self) -> Plan:
        return make_plan(self.checked, self.scheme, self.seed, self.driver)

    @cached_property
    def outline(self) -> Outline:
        plan = self.plan()
        return Outline(packets_per_second(plan), plan.notes, plan.rewrites())

    def perform(
        self,
        captures_folder: int | None = None,
        on_launch: Callable[[Supervisor], None] = lambda supervisor: None,
        on_start: Callable[[], None] = lambda: None,
    ) -> Run:
        try:
            plan = self.plan()
            measurement = measure(plan, captures_folder, on_launch, on_start)
            return analyse(plan, measurement, self.repeat, self.point, describe_host(plan))
        except RunError as error:
            raise RunError(f"the run of {self.title()} failed: {error}") from error


def describe_host(plan: Plan) -> Host:
    return Host(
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
