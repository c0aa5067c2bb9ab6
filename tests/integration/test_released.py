"""What users stored with a release, or scrape from it, works on real packets today."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

import fairbed

COMMON = "arrived sent dropped late refused kernel_queue_drops kernel_socket_drops"
GAUGES = "held lateness_sum_seconds worst_lateness_seconds"
METRICS = {
    "core": (
        f"{COMMON} sent_bytes marks drops",
        f"{GAUGES} rate_bps queue_packets queue_bytes tag_threshold fair_rate_bps",
    ),
    "edge": (
        f"{COMMON} labelled unlabelled overwritten trusted flows_evicted flows_expired",
        f"{GAUGES} flows",
    ),
}
SCRAPE = """
import socket, subprocess, sys, time, urllib.request
subprocess.run("ip link add out type veth peer name far && ip link set lo up && ip link set far up"
  " && ip address add 198.18.0.1/24 dev out && ip link set out up"
  " && ip neighbour add 198.18.0.2 lladdr 2:0:0:0:0:2 dev out", shell=True, check=True)
options = ["--scheme", "tuf", "--interface", "out", "--metrics", "9464"]
daemon = subprocess.Popen([sys.executable, "-m", "fairbed", *sys.argv[1:], *options], stderr=-1)
daemon.stderr.readline()
for _ in range(100):
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 3 << 2)  # so that its ID counts as a tag
    sock.sendto(bytes(1400), ("198.18.0.2", 9))
    time.sleep(0.01)
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
print(opener.open("http://127.0.0.1:9464/metrics").read().decode())
daemon.kill()
"""


@pytest.mark.parametrize("command", ["core --rate 100kbit", "edge"])
def test_prometheus_names_and_types_are_kept(command):
    argv = ["unshare", "--net", sys.executable, "-c", SCRAPE, *command.split()]
    found = dict(
        re.findall(r"# TYPE fairbed_(\w+) (\w+)", subprocess.check_output(argv, text=True))
    )
    counters, gauges = (each.split() for each in METRICS[command.split()[0]])
    released = {f"{name}_total": "counter" for name in counters} | dict.fromkeys(gauges, "gauge")
    assert {name: found.get(name) for name in released} == released


@pytest.mark.long
def test_a_stored_result_loads_reports_and_runs_again(cli, root):
    """It has a sweep and a flow of every type."""
    stored = root / "tests/released/results-1.json"
    (cli.folder / "old").mkdir()
    shutil.copy(stored, cli.folder / "old/results.json")
    cli("report", "old")
    assert "Completion times" in (cli.folder / "old/report.html").read_text()

    before = fairbed.load(stored)
    cli(*before.command.split()[1:], "--out", "again", cwd=cli.folder / "old")
    again = fairbed.load(cli.folder / "old/again")
    added = {"segments": 1, "ip": 4, "clock": "real"}
    scenario = json.loads(stored.read_text())["scenario"] | added
    assert again.scenario == scenario | {"link": [scenario["link"][0] | {"noise": False}]}
    assert [f.type for f in again.runs[1].flows] == [f.type for f in before.runs[1].flows]


def test_a_stored_result_with_tcp_is_not_mixed_with_new_runs(root, tmp_path):
    stored = shutil.copy(root / "tests/released/results-1.json", tmp_path / "results.json")
    with pytest.raises(fairbed.InputError, match="delay their ACKs"):
        fairbed.run(stored, allow_commands=True, resume=True, repeat=2, out=tmp_path)


@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_stored_result_with_removed_parameters_and_a_moved_trace_runs_again(cli, root, release):
    cli("run", root / f"tests/released/trace-{release}.json", "--out", "again")
    carried = [run.flow("flood").throughput_bps for run in fairbed.load(cli.folder / "again").runs]
    assert carried == pytest.approx([11e6] * 2, rel=0.5)  # the trace begins with 12 Mbit/s


def test_a_stored_result_with_removed_parameters_and_a_moved_trace_resumes(cli, root):
    stored = root / "tests/released/trace-3.json"
    (cli.folder / "old").mkdir()
    shutil.copy(stored, cli.folder / "old/results.json")
    cli("run", stored, "--resume", "--repeat", "2", "--out", "old")
    resumed = fairbed.load(cli.folder / "old").runs
    assert [run.repeat for run in resumed] == [1, 2, 1, 2]
    assert [run.links for run in resumed[::2]] == [run.links for run in fairbed.load(stored).runs]


@pytest.mark.release
@pytest.mark.parametrize(
    "program", ["run", "under", "testbed", "outage", "partition", "tables", "plot", "fixtures"]
)
def test_a_program_of_a_releases_manual_runs(cli, root, program):
    manuals = root / "tests/released/manuals"
    (cli.folder / "examples").symlink_to(manuals)
    shutil.copy(manuals / f"{program}.py", cli.folder / "example.py")
    if program == "plot":  # the tutorial has made this folder by then
        cli("run", "bufferbloat", "--set", "duration=2s", "--set", "warmup=1s", "--out", "home")
    runner = ["-m", "pytest", "--fairbed-require"] if program == "fixtures" else []
    done = subprocess.run(
        [sys.executable, *runner, "example.py"],
        cwd=cli.folder,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
