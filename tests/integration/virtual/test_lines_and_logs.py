"""tc's lines and logs of rate or delay, against arithmetic and against Linux."""

import json
import shutil

import pytest

import fairbed
from fairbed import Scenario
from fairbed.cli.studies import crosscheck
from fairbed.studies.crosscheck import pairs

BASE = Scenario(duration=4, warmup=2, tool="builtin", schemes="fifo")


def flood(rate="20Mbit", **link):
    return BASE.link("a", "b", **link).flow("udp", "a", "b", type="udp", rate=rate)


@pytest.fixture(scope="module")
def floods(side_by_side):
    copied = flood("4Mbit", netem="rate 20mbit duplicate 50% loss 50%")
    scenarios = {
        "netem_loss": flood(netem="rate 10mbit -14 loss 20% limit 100"),
        "own_loss": flood("10Mbit", loss=0.2).set("link.0.rate", "5Mbit"),
        "limit": flood("12Mbit", netem="delay 100ms limit 10").set("link.0.rate", "20Mbit"),
        "last_copied": flood("1600kbit", netem="rate 2mbit duplicate 50% limit 10").set(
            "flow.udp.active", [[n / 4, n / 4 + 0.15] for n in range(16)]
        ),
        "jittery": BASE.link("a", "b", netem="limit 10 delay 20ms 10ms rate 5mbit").flow(
            "udp", "a", "b", type="numbered", rate="1600kbit", size=500
        ),
        "copied4": copied,
        "copied6": copied.set("flow.udp.ip", 6),
    }
    return side_by_side(BASE, scenarios)


def test_netem_loses_before_its_queue_and_a_links_own_loss_after_it(floods):
    assert floods["netem_loss"].flows[0].throughput_bps == pytest.approx(10e6, rel=0.005)
    assert floods["own_loss"].flows[0].throughput_bps == pytest.approx(4e6, rel=0.05)


def test_netems_limit_counts_the_packets_that_it_delays(floods):
    each = floods["limit"]
    assert each.flows[0].loss == pytest.approx(0.9, abs=0.01)
    assert each.links[0].drops["overflow"] > 1700


@pytest.mark.parametrize("ip", [4, 6])
def test_a_copy_has_its_own_loss_and_is_goodput_only_once(floods, ip):
    """A quarter is lost. Another is copied and not lost; its original and half its copies come."""
    (flow,) = floods[f"copied{ip}"].flows
    assert flow.loss == pytest.approx(0.25, abs=0.04)
    assert flow.throughput_bps == pytest.approx(4e6 * 0.875, rel=0.07)


def test_a_scheme_still_shares_netems_rate(run):
    scenario = flood("12Mbit", netem="rate 8mbit -14 delay 10ms limit 100").flow("tcp", "a", "b")
    assert run(scenario, "drr").runs[0].jain > 0.99


def test_cakes_bandwidth_counts_the_frame_and_its_ingress_mode_the_drops(run):
    scenario = flood("6Mbit").set("link.0.rate", "20Mbit")
    result = run(scenario, ["cake bandwidth 5mbit metro", "cake bandwidth 5mbit metro ingress"])
    egress, ingress = (each.flow("udp").throughput_bps for each in result.runs)
    assert egress == pytest.approx(5e6 * 1500 / 1514, rel=0.003)
    assert egress * 2 / 3 * 0.99 < ingress < egress * 0.9


def test_a_link_follows_its_logs_and_the_result_runs_again_without_them(run, tmp_path):
    (tmp_path / "rate.csv").write_text("time (s),rate (Mbit/s)\n0,2\n1,4\n2,1\n3,3\n")
    (tmp_path / "rtt.csv").write_text("time (s),rtt (ms)\n0,200\n2,80\n3,20\n")
    logs = {"trace": str(tmp_path / "rate.csv"), "delay_trace": str(tmp_path / "rtt.csv")}
    scenario = flood(**logs).set("flow.udp.size", 200).set("flow.udp.rate", "5Mbit")
    scenario = scenario.set("flow.udp.start", 1.5)  # in time to fill the buffer in the warm-up
    scenario = scenario.link("c", "d", rate="99Mbit", delay_trace=logs["delay_trace"])
    (first,) = run(scenario.flow("probe", "c", "d", type="probe"), out=tmp_path / "out").runs
    assert first.links[0].throughput_bps == pytest.approx(2e6, rel=0.001)
    assert first.links[0].impaired == {}
    probe = first.flow("probe")
    assert probe.rtt_percentiles_ms.p90 == pytest.approx(80, abs=0.5)
    assert probe.base_rtt_ms == pytest.approx(50)
    for path in logs.values():
        shutil.move(path, f"{path}.gone")
    shutil.move(tmp_path / "out", tmp_path / "moved")
    again = run(
        Scenario.load(tmp_path / "moved/results.json"),
        out=tmp_path / "moved",
        resume=True,
        repeat=2,
    )
    assert again.runs[0] == first
    assert again.runs[1].links[0].throughput_bps == pytest.approx(2e6, rel=0.001)
    assert fairbed.load(tmp_path / "moved").complete


@pytest.mark.long
def test_linux_does_the_same_with_the_same_lines(cli):
    lines = ["rate 1mbit loss state 5% 30% limit 50 slot 5ms", "delay 20ms 9ms duplicate 30% 50%"]
    options = ["--netem", lines[0], "--netem", lines[1], "--drawn", 2, "--repeat", 1, "--json"]
    found = json.loads(cli("crosscheck", "--clock", "virtual", *options).stdout)
    verdicts = [each["verdict"] for each in found["comparisons"]]
    assert found["unfaithful"] == []
    assert "differs" not in verdicts
    assert verdicts.count("agrees") >= 28


def test_prague_skips_the_queue_of_linuxs_dualpi2_as_it_does_ours(tmp_path, monkeypatch):
    """Debian 12's tc is older than this qdisc. The path is 20 ms, and the step 1 ms."""
    monkeypatch.setattr(pairs, "_RUN", pairs._RUN | {"duration": 2, "warmup": 1})
    crosscheck(["dualpi2"], case=["prague-cubic"], repeat=1, clock="virtual", out=tmp_path)
    rtts_ms = [fairbed.load(x).runs[0].flow("prague").rtt_ms for x in tmp_path.glob("runs/*")]
    assert rtts_ms == pytest.approx([21, 21], abs=1.5)
    assert (tmp_path / "figures/dualpi2-prague-cubic.svg").exists()


def test_a_copy_that_is_made_while_noise_holds_its_packet_is_sent_and_counted(floods):
    """No arrival follows a burst's last packets. The link is busy for it, and while it drains."""
    assert 0.55 < floods["last_copied"].links[0].utilization < (0.15 + 11 * 0.006) / 0.25


def test_noise_takes_no_room_from_a_limit_that_the_delay_fills(floods):
    """Linux loses 14.9% of these packets."""
    assert floods["jittery"].flows[0].loss == pytest.approx(0.149, abs=0.025)
