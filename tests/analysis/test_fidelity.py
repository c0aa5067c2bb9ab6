from types import SimpleNamespace

import pytest

from fairbed.analysis.fidelity import judge
from fairbed.testbed.measurement import Mark, Measurement
from fairbed.testbed.plan import FlowPlan


def verdict(generators=(), kernel=(), ended=1, **port):
    """A second in which the core passed 1000 packets, with some of its counters changed."""
    names = ("read", "passed", "dropped", "held", "late", "refused", "lateness_sum_s")
    idle = dict.fromkeys((*names, "worst_lateness_s"), 0)
    books = {"held": 0, "queue_drops": 0, "socket_drops": 0, "last_id": 1000} | dict(kernel)
    busy = idle | {"read": 1000, "passed": 1000, "kernel": books} | port
    cpu_s = {"machine": 0, "stolen": 0}
    marks = [
        Mark(t, {"core": {"time": t, "ports": {"x": p}}}, cpu_s, {})
        for t, p in ((0, idle), (ended, busy))
    ]
    lateness = [dict(zip(("events", "late", "worst_s"), each, strict=True)) for each in generators]
    measurement = Measurement(marks=marks, generators=lateness, flows={"f": None})
    flow = FlowPlan("f", "f", "onoff", "builtin", ("a", "b"), ("a", "b"), "", "", (), 0.02, 0, 99)
    plan = SimpleNamespace(flows=[flow], path=lambda flow: [("a", "b")], warmup_s=0, duration_s=1)
    timeline = SimpleNamespace(plan=plan, measurement=measurement, windows={"f": [(0, 1)]})
    link = SimpleNamespace(source="a", to="b", utilization=1.0)
    return " ".join(judge(timeline, [None], [link]).reasons)


def test_a_machines_ordinary_noise_is_no_fault():
    assert verdict(late=10, worst_lateness_s=0.03, lateness_sum_s=0.5) == ""
    assert verdict(generators=[(1, 1, 0.012)]) == ""


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ({"ended": 1.1}, "read 100 ms after the run's end"),
        ({"late": 30}, "3.0% of its packets"),
        ({"lateness_sum_s": 2.0}, "2.0 ms late on average"),
        ({"generators": [(1, 0, 0), (1, 1, 0.2)]}, "generator stalled"),
        ({"kernel": {"queue_drops": 3}}, "the kernel dropped 3 packets"),
        ({"kernel": {"last_id": 1100}}, "100 packets at the core daemon are not accounted for"),
        ({"read": 1001}, "not accounted for"),
    ],
)
def test_each_fault_is_named(fault, said):
    assert said in verdict(**fault)


def test_several_generators_are_judged_once_by_the_latest():
    said = verdict(generators=[(1000, 30, 0.02), (100_000, 0, 0), (1000, 50, 0.02)])
    assert said == "the traffic generator was over 10 ms late with 5.0% of its packets"
