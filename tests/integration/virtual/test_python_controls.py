"""Congestion controls in Python, on real TCP."""

import os
import pty
import select
import signal
import subprocess
import sys
import termios
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import pytest

import fairbed
from fairbed import Scenario
from fairbed.builder import document_of
from fairbed.scenario.reading.validation import validate
from fairbed.testbed.guest.launcher import Guest
from fairbed.testbed.job import TimedRun
from fairbed.testbed.planning.assembly import make_plan

OURS = Path(__file__).with_name("steered.py")
COPA = Path(__file__).parents[3] / "examples" / "copa.py"
BASE = Scenario(duration=4, warmup=1, tool="builtin", schemes="fifo", clock="virtual")
BRIEF = BASE.set("duration", 0.5).set("warmup", 0.1)
TWENTY = "awindowoftwentypackets"
PACKET_BITS = 8 * 1500
OUTAGE = [{"at": 1.5, "up": False}, {"at": 2, "up": True}]
LISTEN = "import socket, time; s, _ = socket.create_server(('{server}', 80)).accept()\n"
CONNECT = "import socket, time; s = socket.create_connection(('{server}', 80))\n"
READ = "while s.recv(99999): pass"
BURSTS = "while True: s.sendall(bytes(150_000)); time.sleep(1)"


def own(*names):
    return [f"{OURS}:{name}" for name in names]


def path(base=BASE, **keys):
    return base.link("a", "b", **{"rate": "5Mbit", "delay": "20ms"} | keys)


def program(scenario, cc, server, client):
    ends = {"server": LISTEN + server, "client": CONNECT + client}
    commands = {end: [sys.executable, "-S", "-c", code] for end, code in ends.items()}
    return scenario.flow("x", "a", "b", type="command", cc=cc, **commands)


def series_after(flow, key, time_s):
    """For runs of `BASE`'s length."""
    values = flow.series[key]
    return values[round(len(values) * time_s / 4) :]


@pytest.fixture(scope="module")
def renos(side_by_side):
    def run(cc, /, **options):
        spike = [{"at": 1.5, "delay": "700ms"}, {"at": 1.9, "delay": "20ms"}]
        links = {
            "loss": path(loss=0.01, buffer="15p"),
            "timeout": path(schedule=OUTAGE),
            "undo": path(schedule=spike, buffer="17p"),
            "reordering": path(reorder=0.02, loss=0.005),
            "everything": path(loss=0.1, reorder=0.05, scheme="codel", schedule=spike),
        }
        scenarios = {name: x.flow("x", "a", "b", cc=cc, ecn=True) for name, x in links.items()}
        scenarios["mark"] = path(scheme="codel").flow("x", "a", "b", cc=cc, ecn=True, count=2)
        scenarios["idle"] = program(path(loss=0.003), cc, BURSTS, READ)
        scenarios["short"] = path(loss=0.03).flow("x", "a", "b", type="short", cc=cc)
        base = BASE.set("scheme.codel.ecn", True)
        return side_by_side(base, scenarios, allow_commands=True, **options)

    return run("reno"), run("countingreno", cc=own("CountingReno"))


@pytest.mark.parametrize(
    "case", ["loss", "mark", "timeout", "undo", "idle", "reordering", "everything", "short"]
)
def test_reno_in_python_equals_the_kernels(renos, case):
    def figures(flow):
        series = {key: x for key, x in flow.series.items() if key not in (flow.gauges or ())}
        return flow.model_dump(exclude={"cc", "gauges"}) | {"series": series}

    kernels, ours = (each[case] for each in renos)
    assert [*map(figures, ours.flows)] == [*map(figures, kernels.flows)]
    assert ours.links == kernels.links


@pytest.mark.parametrize("event", ["loss", "mark", "timeout", "undo", "idle"])
def test_renos_case_for_an_event_has_that_event(renos, event):
    assert max(filter(None, renos[1][event].flows[0].series[event]), default=0) >= 1


@pytest.fixture(scope="module")
def various(side_by_side):
    def tcp(scenario, cc, **keys):
        return scenario.flow("x", "a", "b", cc=cc, **keys)

    fast = path(rate="100Mbit")
    prompt = {"delayed_ack": False}  # or a burst's odd packet waits a round trip for its ACK
    scenarios = {
        "aimd": tcp(path(buffer="17p"), "aimd"),
        "aimd_outage": tcp(path(buffer="17p", schedule=OUTAGE), "aimd"),
        "aimd_held": tcp(fast, "aimd", window="5p"),
        "builtin": tcp(fast, TWENTY, tcp=prompt),
        "iperf3": tcp(fast, TWENTY, tool="iperf3", tcp=prompt),
        "ipv6": tcp(fast, TWENTY, ip=6, tcp=prompt),
        "outage": tcp(path(rate="100Mbit", schedule=OUTAGE), TWENTY),
        "short": tcp(fast, TWENTY, type="short", transfer=20 * 1448),
        "page": tcp(fast, TWENTY, type="page", objects=10, every="1s"),
        "download": program(fast, TWENTY, BURSTS, READ),
        "upload": program(fast, TWENTY, READ, BURSTS),
        "rate": tcp(fast, "rate"),
        "rate_lossy": tcp(path(rate="100Mbit", loss=0.05), "rate"),
        "thaw": tcp(fast, "thaw"),
        "leap": tcp(path(rate="100Mbit", delay="300ms"), "leap"),
        "dctcp": tcp(path(scheme="dualpi2", delay="5ms"), "dctcp2"),
    }
    controls = own("Aimd", "AWindowOfTwentyPackets", "Rate", "Thaw", "Leap", "Dctcp2")
    base = BASE.set("cc.rate.rate", "6Mbit").set("segments", 1).set("sample", "100ms")
    found = side_by_side(base, scenarios, cc=controls, allow_commands=True)
    return found and {name: each.flows[0] for name, each in found.items()}


def test_aimd_fills_a_link_with_a_buffer_of_one_pipe(various):
    assert various["aimd"].throughput_bps > 0.95 * 5e6


def test_aimd_halves_once_for_each_overflow(various):
    """The pipe and the buffer hold 17 packets each."""
    assert min(series_after(various["aimd"], "cwnd_packets", 2)) >= 16


def test_aimd_is_back_at_half_its_window_soon_after_a_timeout(various):
    windows = various["aimd_outage"].series["cwnd_packets"]
    last_at_one = max(at for at, window in enumerate(windows) if window == 1)
    assert windows[last_at_one + 4] >= max(windows[:last_at_one]) // 2


def test_a_window_that_is_not_in_use_does_not_grow(various):
    assert max(various["aimd_held"].series["cwnd_packets"]) <= 12


@pytest.mark.parametrize("case", ["builtin", "iperf3", "ipv6"])
def test_a_fixed_window_is_sent_in_each_round_trip(various, case):
    assert various[case].throughput_bps == pytest.approx(20 * PACKET_BITS / 0.04, rel=0.02)


def test_a_fixed_window_comes_back_after_a_timeout(various):
    windows = various["outage"].series["cwnd_packets"]
    assert (min(windows), windows[-1]) == (1, 20)


def test_a_first_window_of_twenty_sends_twenty_packets_in_one_round_trip(various):
    """With the handshake that makes two. Linux's own first window would need a third."""
    assert various["short"].transfers.completion_ms.p50 < 90


@pytest.mark.parametrize("case", ["builtin", "iperf3", "ipv6", "short", "page", "download"])
def test_the_result_has_the_users_long_name_and_gauges(various, case):
    assert various[case].cc == TWENTY
    assert various[case].gauges == ["time_s", "is_reverse", "gauge_rtt_ms"]


@pytest.mark.parametrize(("case", "is_reverse"), [("download", 0), ("upload", 1)])
def test_either_end_of_a_connection_can_be_steered(various, case, is_reverse):
    assert various[case].series["is_reverse"][-1] == is_reverse


def test_gauges_are_read_at_the_times_of_the_series(various):
    times_s = various["builtin"].series["time_s"]
    assert times_s == pytest.approx([4 * (n + 1) / len(times_s) for n in range(len(times_s))])


def test_a_control_that_sets_only_a_rate_sends_at_that_rate(various):
    assert various["rate"].goodput_bps == pytest.approx(6e6, rel=0.005)


def test_losses_do_not_slow_a_paced_control(various):
    """From 2 s on, since its SYN may be lost too."""
    sent_bps = fmean(series_after(various["rate_lossy"], "sent_bps", 2))
    assert sent_bps == pytest.approx(6e6 * 1500 / 1448, rel=0.005)


def test_a_timers_rate_holds_at_once(various):
    assert various["thaw"].sent_bps == pytest.approx(2e6 * 1500 / 1448, rel=0.01)


def test_a_timers_larger_window_sends_at_once(various):
    """ACKs come at 1.2 s and 1.8 s, and the timer at 1.5 s."""
    sent = various["leap"].series["sent_bps"]
    step_s = 4 / len(sent)
    bits = step_s * sum(sent[round(1.4 / step_s) : round(1.6 / step_s)])
    assert bits == pytest.approx(20 * PACKET_BITS)


def test_a_control_that_needs_ecn_hears_of_each_mark(various):
    flow = various["dctcp"]
    heard = series_after(flow, "marked", 1)
    assert flow.marked > 0
    assert heard[-1] - heard[0] == pytest.approx(
        flow.marked * flow.sent_bps * 3 / PACKET_BITS, rel=0.15
    )


def test_reno_equals_the_kernels_with_many_flows_in_aggregates():
    def throughputs(name, **options):
        scenario = path(BRIEF, rate="400Mbit", delay="5ms").set("segments", 4)
        scenario = scenario.flow("x", "a", "b", count=30, cc=name)
        (run,) = fairbed.run(scenario, seed=1, **options).runs
        return [(flow.throughput_bps, flow.retransmits) for flow in run.flows]

    assert throughputs("countingreno", cc=own("CountingReno")) == throughputs("reno")


@pytest.fixture(scope="module")
def copas(side_by_side):
    link = path(rate="10Mbit", buffer="100ms").flow("copa", "a", "b", cc="copa")
    scenarios = {"alone": link, "beside": link.flow("reno", "a", "b", cc="reno")}
    return side_by_side(BASE.set("duration", 12).set("warmup", 3), scenarios, cc=COPA)


def test_copa_alone_keeps_the_short_queue_of_its_paper(copas):
    """Its queue swings between nothing and 2.5 / delta packets, and the buffer holds 83."""
    delay, peak_ms = copas["alone"].flows[0].queue_delay_ms, 2.5 / 0.5 * 1.2
    assert delay.p50 <= peak_ms
    assert delay.p99 <= 2 * peak_ms


def test_copa_alone_uses_the_link(copas):
    assert copas["alone"].flows[0].throughput_bps >= 0.9 * 10e6


def test_copa_competes_with_reno(copas):
    assert copas["beside"].flows[0].throughput_bps >= 0.25 * 10e6


def test_the_report_draws_a_flows_gauges(tmp_path):
    scenario = path(BRIEF).flow("x", "a", "b", cc=TWENTY)
    result = fairbed.run(scenario, seed=1, cc=own("AWindowOfTwentyPackets"), out=tmp_path / "out")
    assert "gauge time_s" in (tmp_path / "out" / "report.html").read_text()
    assert fairbed.load(tmp_path / "out").runs[0].flows == result.runs[0].flows


def test_runs_side_by_side_share_nothing_and_repeat(figures, capsys):
    scenario = path(BRIEF).flow("x", "a", "b", cc="forgetful", count=2)
    sweep = {"description": ["one", "two", "three"]}
    runs = fairbed.run(scenario, seed=1, sweep=sweep, jobs=2, cc=own("Forgetful")).runs
    assert runs[0].flows == runs[1].flows == runs[2].flows
    first, second = (flow.series for flow in runs[2].flows)
    assert first["connections"][-1] == 2
    assert first["own"][-1] != second["own"][-1]
    assert capsys.readouterr().err.count("started x-1\n") == 3


def failure(name):
    with pytest.raises(fairbed.RunError) as caught:
        fairbed.run(path(BRIEF).flow("x", "a", "b", cc=name.lower()), seed=1, cc=own(name))
    return str(caught.value)


def test_an_exception_gives_the_users_frames_alone_with_the_flow_and_the_time():
    said = failure("Faulty")
    assert 'the congestion control "faulty" of flow "x", at 0.250000 s:\nTraceback' in said
    assert said.count('File "') == 1
    assert "self.cwnd = 1 / (self.now - 0.25)" in said
    assert said.splitlines()[-1].startswith("ZeroDivisionError")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("NotANumber", "on_ack left cwnd at nan"),
        ("Endless", "while self.cwnd: pass"),
        ("EndlessInC", "in on_ack"),
        ("Crashing", "ended with status 7"),
    ],
)
def test_a_broken_control_is_named(monkeypatch, name, words):
    monkeypatch.setenv("FAIRBED_WATCHDOG", "0.7")
    said = failure(name)
    assert words in said
    assert "steering.py" not in said


def test_a_control_that_waits_is_left_alone(monkeypatch, faithful):
    monkeypatch.setenv("FAIRBED_WATCHDOG", "1")
    faithful(fairbed.run(path(BRIEF).flow("x", "a", "b", cc="slow"), seed=1, cc=own("Slow")))


@contextmanager
def at_a_terminal(folder, name, *words):
    """Yields the process of `fairbed run`, its terminal, and a function that reads up to a text."""
    (folder / "lab.toml").write_text(
        'duration = 0.5\nclock = "virtual"\nschemes = ["fifo"]\n'
        f'link = [{{from = "a", to = "b", rate = "5Mbit"}}]\nflow = [{{cc = "{name.lower()}"}}]'
    )
    ours, theirs = pty.openpty()
    argv = ["setsid", "--ctty", sys.executable, "-m", "fairbed", "run", "lab.toml", "--no-report"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    environment = os.environ | {"TERM": "xterm"}
    process = subprocess.Popen(
        [*argv, "--cc", *own(name), *words], cwd=folder, env=environment, **streams
    )

    def read_until(text):
        seen = b""
        while text.encode() not in seen:
            assert select.select([ours], [], [], 60)[0], seen
            seen += os.read(ours, 1)
        return seen.decode()

    try:
        yield process, ours, read_until
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)


def test_runs_stop_at_a_breakpoint_one_after_the_other(tmp_path):
    with at_a_terminal(tmp_path, "Stopping", "--repeat", "2", "--jobs", "2") as started:
        process, terminal, read_until = started
        for _ in range(2):
            assert read_until("(Pdb) ").count('Stopped in the congestion control "stopping"') == 1
            time.sleep(0.6)  # in which the progress display would be drawn again
            os.write(terminal, b"p secret + 1\n")
            assert "runs," not in read_until("43")
            read_until("(Pdb) ")
            os.write(terminal, b"continue\n")
        read_until("Saved in")
        assert process.wait(30) == 0


@pytest.mark.parametrize(("name", "text"), [("Endless", "looping"), ("Stopping", "(Pdb) ")])
def test_ctrl_c_ends_a_run_and_leaves_the_terminal_as_it_was(tmp_path, name, text):
    with at_a_terminal(tmp_path, name) as (process, terminal, read_until):
        read_until(text)
        os.write(terminal, b"\x03")
        assert process.wait(10) == 128 + signal.SIGINT
        assert termios.tcgetattr(terminal)[3] & termios.ECHO


def live_job():
    document = document_of(path(BRIEF).flow("x", "a", "b", count=2))
    plan = make_plan(validate(document), "fifo", 1, "netlink")
    return TimedRun(replace(plan, flows=tuple(replace(x, cc="agent") for x in plan.flows)))


def test_live_controls_timers_see_one_instant_and_may_set_each_other():
    controls, times_s = [], []

    class Agent(fairbed.CongestionControl):
        def on_start(self):
            controls.append(self)
            self.call_at(0.2, self.step)

        def step(self):
            times_s.append([each.now for each in controls])
            if len(times_s) == 2:
                for each in controls:
                    each.cwnd = 3

    with Guest() as guest:
        measurement = guest.measure(live_job(), lambda time_s: None, {"agent": Agent})
    assert times_s == [[0.2, 0.2]] * 2
    assert [(x.cc, x.cwnd_packets[-1]) for x in measurement.flows.values()] == [("agent", 3)] * 2


def test_a_run_can_be_cut_while_a_live_control_waits():
    released, closed = threading.Event(), threading.Event()

    class Agent(fairbed.CongestionControl):
        def on_ack(self, ack):
            guest.cut()
            released.wait()

        def on_close(self):
            closed.set()

    with pytest.raises(fairbed.RunError), Guest() as guest:
        guest.measure(live_job(), lambda time_s: None, {"agent": Agent})
    released.set()
    assert closed.wait(10)
