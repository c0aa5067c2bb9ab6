"""Aggregates on real packets. Every figure is of wire packets and wire bytes."""

import pytest

import fairbed
from fairbed import Scenario

BASE = Scenario(duration=1.5, warmup=0.5, segments=6, tool="builtin", clock="virtual")
LINK = BASE.link("a", "b", rate="300Mbit", delay="2ms", buffer="400p")


def test_udp_counts_wire_bytes_losses_and_a_buffer_in_packets(run):
    scenario = LINK.set("link.0.loss", 0.1).set("link.0.rate", "200Mbit")
    (each,) = run(scenario.flow("udp", "a", "b", type="udp", rate="250Mbit", size=500), "fifo").runs
    (flow,), link = each.flows, each.links[0]
    assert (each.segments, flow.sent_bps) == (6, pytest.approx(250e6, rel=0.01))
    assert flow.throughput_bps == pytest.approx(180e6, rel=0.015)
    assert flow.goodput_bps / flow.throughput_bps == pytest.approx(472 / 500, abs=1e-4)
    assert flow.loss == pytest.approx(1 - 180 / 250, abs=0.015)
    assert link.packets.arrived == pytest.approx(1.5 * 250e6 / 4000, rel=0.01)
    assert link.queue_delay_ms.p50 == pytest.approx(400 * 4000 / 200e3, rel=0.05)


@pytest.mark.parametrize(("tool", "size"), [("iperf3", 1500), ("builtin", 1000)])
def test_tcp_fills_the_link_with_a_header_for_each_segment(run, tool, size):
    (each,) = run(LINK.flow("tcp", "a", "b", count=3, tool=tool, size=size), "fifo").runs
    wire, good = (
        sum(getattr(x, key) for x in each.flows) for key in ("throughput_bps", "goodput_bps")
    )
    assert wire == pytest.approx(each.links[0].throughput_bps, rel=0.005)
    assert (wire, good / wire) == pytest.approx((300e6, (size - 52) / size), rel=0.01)


def test_labels_and_marks_reach_the_header_by_way_of_the_mark(run):
    scenario = LINK.flow("udp", "a", "b", type="udp", rate="300Mbit").set("link.0.buffer", "3MB")
    (tuf,) = run(scenario.flow("slow", "a", "b", type="udp", rate="100Mbit"), "tuf").runs
    assert [flow.throughput_bps for flow in tuf.flows] == pytest.approx([200e6, 100e6], rel=0.03)
    assert tuf.counters["a.edge out"]["unlabelled"] == 0
    (codel,) = run(LINK.set("link.0.buffer", "9MB").flow("tcp", "a", "b", count=4), "fq_codel").runs
    assert (codel.links[0].marks > 0, codel.links[0].queue_delay_ms.p50 < 10) == (True, True)


def test_aggregates_that_are_too_coarse_are_flagged():
    with pytest.warns(UserWarning, match="too coarse"):
        result = fairbed.run(LINK.set("link.0.rate", "10Mbit").flow("tcp", "a", "b"), "fifo")
    assert "aggregates" in result.runs[0].fidelity.failed


def test_a_capture_has_single_packets_and_says_so(tmp_path):
    scenario = (
        LINK.set("duration", 0.3).set("warmup", 0).flow("udp", "a", "b", type="udp", rate="1M")
    )
    with pytest.warns(UserWarning, match="singly, because a capture"):
        assert fairbed.run(scenario, "fifo", pcap=True, out=tmp_path).runs[0].segments == 1
