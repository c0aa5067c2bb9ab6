"""One run: a function from a plan to a measurement."""

from collections.abc import Callable

from fairbed.testbed.job import Measure
from fairbed.testbed.measurement import Measurement
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.process.launcher import Supervisor

_GRACE_S = 30.0


def build_time_s(plan: Plan) -> float:
    """Far longer than building should take."""
    return 60 + 0.5 * (len(plan.hosts) + len(plan.routers) ** 2) + 0.05 * len(plan.flows)


def measure(
    plan: Plan,
    captures_folder: int | None = None,
    on_launch: Callable[[Supervisor], None] = lambda supervisor: None,
    on_start: Callable[[], None] = lambda: None,
) -> Measurement:
    with Supervisor.obtain([] if captures_folder is None else [captures_folder]) as supervisor:
        on_launch(supervisor)
        supervisor.start(Measure(plan, captures_folder), build_time_s(plan))
        on_start()
        measurement: Measurement = supervisor.receive(plan.duration_s + plan.drain_s() + _GRACE_S)
    return measurement
