from dataclasses import replace
from itertools import pairwise
from random import Random
from statistics import fmean

import pytest

from fairbed.datapath.family import IPV4
from fairbed.testbed.traffic import timing
from fairbed.testbed.traffic.division import divide
from fairbed.testbed.traffic.flow import FlowPlan
from fairbed.testbed.traffic.observation import Observation
from fairbed.testbed.traffic.rlm import Rlm
from fairbed.testbed.traffic.scalable import PragueWindow
from fairbed.testbed.traffic.types.udp import Udp
from fairbed.testbed.traffic.types.voice import mos
from fairbed.testbed.traffic.vegas import Vegas


@pytest.mark.parametrize(("on", "off"), [(0.005, 0.005), (0.1, 0.3), (1.0, 1.0)])
def test_an_on_off_source_has_its_mean_rate_and_period_lengths(on, off):
    span, gap = 1500 * (on + off), on / 100
    times = list(timing.on_off(0, span, gap, on, off, Random(1)))
    silences = [b - a for a, b in pairwise(times) if b - a > 1.5 * gap]
    assert len(times) * gap / span == pytest.approx(on / (on + off), rel=0.06)
    assert fmean(silences) == pytest.approx(off, rel=0.1)
    assert (span - sum(silences)) / len(silences) == pytest.approx(on, rel=0.1)


def test_periods_as_short_as_a_packet_gap_keep_the_mean_rate():
    assert len(list(timing.on_off(0, 200, 0.008, 0.005, 0.005, Random(1)))) == pytest.approx(
        12_500, rel=0.02
    )


def test_arrivals_and_sizes_have_their_means():
    rng = Random(1)
    assert len(list(timing.poisson(0, 1000, 20, rng))) == pytest.approx(20_000, rel=0.02)
    sizes = [timing.transfer_bytes(30_000, 3.0, rng) for _ in range(20_000)]
    assert (min(sizes), fmean(sizes)) == pytest.approx((20_000, 30_000), rel=0.02)


def test_each_fragment_costs_a_header():
    assert [IPV4.wire_bytes(size, 1500) for size in (1500, 1501, 4000)] == [1500, 1521, 4040]


def test_vegas_settles_with_two_to_four_packets_queued_and_halves_on_loss():
    vegas, now, pipe = Vegas(), 0.0, 20
    for _ in range(60):
        rtt = 0.1 * max(vegas.window / pipe, 1)
        window = vegas.update(now := now + rtt + 0.1, rtt, 0.1, 0)
    assert pipe + 2 <= window <= pipe + 4
    assert vegas.update(now + 1, 0.1, 0.1, 1) == window // 2


def test_an_rlm_receiver_finds_the_level_that_its_link_carries_and_probes_ever_less():
    rlm, levels = Rlm(7, 1.0, Random(1), 0.0), []
    for step in range(20_000):
        rlm.tick(step / 100)
        levels.append(rlm.level)
        rlm.packet(int(rlm.level > 4), step / 100)
    assert levels[5000:].count(4) > 0.95 * 15_000
    assert max(levels) == 5
    assert rlm.join_timers_s[5] == 12.0


def divided(sources, processors=2, most_sessions=100):
    """`sources` are a name, whose first letter is its router, and packets a second."""
    blank = FlowPlan("", "", Udp(), "builtin", ("", ""), ("", ""), "", "", (), 0, 0, size=125)
    flows = [
        replace(blank, name=name, session=name, routers=(name[0], "z"), rate_bps=1000 * packet_rate)
        for name, packet_rate in sources
    ]
    return [[each[0].name for each in part] for part in divide(flows, processors, most_sessions)]


def test_heavy_traffic_is_divided_evenly_among_the_processors():
    heavy = [("a1", 5000), ("b1", 5000), ("c1", 20_000), ("a2", 5000), ("d1", 5000)]
    assert divided(heavy) == [["c1"], ["a1", "b1", "a2", "d1"]]
    assert divided(heavy, processors=1) == [[name for name, _ in heavy]]
    assert len(divided(heavy, processors=64)) == 3


def test_light_traffic_and_one_routers_flows_keep_to_one_process():
    assert divided([]) == []
    assert divided([("a1", 0), ("b1", 5000), ("c1", 5000)]) == [["a1", "b1", "c1"]]
    assert divided([("a1", 50_000), ("a2", 50_000)]) == [["a1", "a2"]]


def test_a_multicast_session_counts_once_and_no_process_runs_out_of_files():
    assert divided([("a1", 10_000)] * 3 + [("b1", 1000)]) == [["a1", "b1"]]
    assert divided([("a1", 0), ("a2", 0), ("a3", 0)], most_sessions=2) == [["a1", "a2"], ["a3"]]


@pytest.mark.parametrize(
    ("delay_ms", "loss", "score"),
    [
        (0, 0, 4.409),
        (50, 0, 4.380),
        (150, 0, 4.328),
        (300, 0, 3.719),
        (50, 0.01, 3.771),
        (50, 0.05, 2.097),
    ],
)
def test_a_calls_score_is_that_of_g107(delay_ms, loss, score):
    assert mos(delay_ms, loss) == pytest.approx(score, abs=0.001)


@pytest.mark.parametrize("rtt", [0.005, 0.025, 0.1])
def test_prague_settles_at_two_marks_in_a_round_of_at_least_25_ms(rtt):
    rule, now, rng, marked, rates = PragueWindow(), 0.0, Random(1), 0, []
    for received in range(1, 100_000):
        marked += rng.random() < 0.05
        rule.feedback(now := now + rtt / rule.window, rtt, received, marked, 0)
        rates.append(rule.window / rtt)
    assert fmean(rates[50_000:]) == pytest.approx(2 / 0.05 / max(rtt, 0.025), rel=0.25)


def test_prague_undoes_its_halving_when_the_missing_packets_come():
    rule = PragueWindow()
    rule.feedback(1.0, 0.03, 10, 0, 0)
    rule.feedback(1.001, 0.03, 11, 0, 3)
    assert rule.window == 10
    rule.feedback(1.002, 0.03, 14, 0, 0)
    assert rule.window == 23


@pytest.mark.parametrize(
    ("unfinished", "expected"),
    [
        ([], {"p50": 5000, "p90": 9000, "p99": 10_000}),
        ([99.9], {"p50": 5000, "p90": 9000, "p99": 10_000}),  # too young to be slow
        ([0, 0, 0], {"p50": 7000, "p90": None, "p99": None}),
        ([0] * 20, None),
    ],
)
def test_a_percentile_that_falls_among_unfinished_tasks_is_not_known(unfinished, expected):
    seen = Observation(None, None, None, [0, 100], [], 0, 1500)
    tasks = [
        *((0, took_s) for took_s in range(1, 11)),
        *((start_s, None) for start_s in unfinished),
    ]
    assert seen.completion_ms(tasks) == expected
