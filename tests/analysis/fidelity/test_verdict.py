from types import SimpleNamespace

import pytest

from fairbed import Scenario
from fairbed.analysis.fidelity import verdict as fidelity
from fairbed.analysis.fidelity.audit import Audit
from fairbed.datapath.stats import KernelStats, PortStats, Snapshot
from fairbed.testbed.measurement import Balance, HostLimit, Mark, ProcessorTime, Punctuality, Role

SCENARIO = (
    Scenario(duration=1, warmup=0)
    .link("a", "b", rate="10Mbit", delay="10ms")
    .flow("f", "a", "b", type="onoff", rate="1Mbit")
)


@pytest.fixture
def verdict(timeline_of):
    def verdict(generators=(), kernel=(), ended=1, measured=(), cc="", **port):
        """A second in which the core passed 1000 packets, with some of its counters changed."""
        idle = PortStats(kernel=KernelStats())
        books = KernelStats(**{"last_id": 1000} | dict(kernel))
        busy = PortStats(**{"read": 1000, "passed": 1000, "verdicts": 1000} | port, kernel=books)
        links = {"link0": 0, "link0-reverse": 0}
        snapshots = (
            Snapshot(t, {"link0": p, "link0-reverse": idle}) for t, p in ((0, idle), (ended, busy))
        )
        marks = [Mark(x.time_s, {Role.CORE: x}, ProcessorTime(), {}, links) for x in snapshots]
        late = [Punctuality(*each) for each in generators]
        measured = {"balances": {"f": Balance(9, 5, 3, 1, 9)}} | dict(measured)
        timeline = timeline_of(SCENARIO, marks=marks, generators=late, **measured)
        timeline.measurement.flows["f"].cc = cc
        flows = [SimpleNamespace(name="f", base_rtt_ms=20)]
        return " ".join(fidelity.judge(Audit(timeline, flows, [])).reasons)

    return verdict


def test_a_machines_ordinary_noise_is_no_fault(verdict):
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
        ({"cc": "dctcp-reno"}, 'ran "dctcp-reno" in place of'),
        ({"measured": {"reroute_lateness_s": 0.4}}, "routes changed 400 ms after"),
        ({"measured": {"host_drops": {("b", HostLimit.REASSEMBLY): 7}}}, '"b" dropped 7 packets'),
        ({"measured": {"balances": {"f": Balance(9, 9, 9, 0, 9)}}}, "sent 9 packets, but"),
    ],
)
def test_each_fault_is_named(verdict, fault, said):
    assert said in verdict(**fault)


def test_several_generators_are_judged_once_by_the_latest(verdict):
    said = verdict(generators=[(1000, 30, 0.02), (100_000, 0, 0), (1000, 50, 0.02)])
    assert said == "the traffic generator was over 10 ms late with 5.0% of its packets"
