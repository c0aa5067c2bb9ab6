"""Measures how time and memory grow with the work, and what happens past the limits.

Usage: sudo .venv/bin/python scripts/scale.py [refusals] [growth] [storm]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import fairbed
from fairbed.testbed.process import idler

FAIRBED = [sys.executable, "-m", "fairbed"]
LINK = '[[link]]\nfrom = "a"\nto = "b"\nrate = "10Mbit"\n'
SMALL = LINK + '[[flow]]\nname = "tcp"\nrtt = "40ms"\n'
STORM_FLOWS, STORM_RATE = 1_000_000, 8000
STORM = f"""
import socket, sys, time
sock, began = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), time.monotonic()
for n in range({STORM_FLOWS}):
    if n % 50_000 == 0:
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        sock.bind(("", 2000 + n // 50_000))
    if n % 20 == 0:
        time.sleep(max(began + n / {STORM_RATE} - time.monotonic(), 0))
    sock.sendto(b"", (sys.argv[1], 10_000 + n % 50_000))
"""


def at_work(command: psutil.Process) -> list[psutil.Process]:
    """Its processes, but for the loops that keep processors awake with all the time left over."""
    children = command.children(recursive=True)
    return [command, *(each for each in children if idler.__file__ not in each.cmdline())]


def watch(scenario: str, *arguments: str) -> tuple[int, float, float, float, str]:
    """A run's status, seconds, processor seconds, peak megabytes and last words."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        Path(folder, "s.toml").write_text(scenario)
        argv = [*FAIRBED, "run", "s.toml", "--scheme", "tuf", *arguments]
        began = time.monotonic()
        command = psutil.Popen(argv, cwd=folder, stdout=subprocess.DEVNULL, stderr=log)
        cpu_s, peak = {}, 0
        while command.poll() is None:
            try:
                everyone = at_work(command)
                peak = max(peak, sum(each.memory_info().rss for each in everyone))
                cpu_s |= {each.pid: sum(each.cpu_times()[:2]) for each in everyone}
            except psutil.Error:
                pass
            time.sleep(0.01 if time.monotonic() - began < 2 else 0.1)
        log.seek(0)
        said = log.read().strip().rpartition("\n")[2]
        return command.returncode, time.monotonic() - began, sum(cpu_s.values()), peak / 1e6, said


def refusals() -> None:
    routers = "".join(LINK.replace('"a"', f'"r{n}"') for n in range(20_000))
    axis = ",".join(f"{n}Mbit" for n in range(1, 1001))
    for title, scenario, *arguments in (
        ("flows", SMALL + "count = 1000000000"),
        ("file size", SMALL + "# padding\n" * 5_000_000),
        ("nesting", "deep = " + "[" * 100_000 + "]" * 100_000 + "\n" + SMALL),
        ("nodes", routers + SMALL),
        ("duration", 'duration = "1000000min"\n' + SMALL),
        ("packets in flight", SMALL, "--set", "link.0.buffer=1000GB"),
        ("sweep", SMALL, "--sweep", f"link.0.rate={axis}", "--sweep", f"flow.0.access={axis}"),
        ("repeats", SMALL, "--repeat", "1000000000"),
    ):
        status, took_s, _, peak_mb, said = watch(scenario, *arguments)
        print(f"{title}: status {status} in {took_s:.2f} s and {peak_mb:.0f} MB: {said[-100:]}")


def growth() -> None:
    for flows, duration_s in ((32, 12), (320, 12), (32, 120)):
        scenario = f'duration = {duration_s}\ntool = "builtin"\n{SMALL}count = {flows}'
        status, took_s, cpu_s, peak_mb, _ = watch(scenario)
        print(
            f"{flows} flows for {duration_s} s: status {status}, {took_s - duration_s:.1f} s "
            f"beyond the run, {cpu_s:.1f} s of processor, {peak_mb:.0f} MB"
        )


def storm() -> None:
    """Four established flows, of which one is a flood, share what the storm leaves."""
    scenario = (
        fairbed.Scenario(tool="builtin")
        .link("a", "b", rate="10Mbit")
        .host("storm", "a")
        .host("sink", "b")
        .flow("tcp", "a", "b", count=3, rtt="40ms")
        .flow("flood", "a", "b", type="udp", rate="10Mbit")
    )
    with fairbed.Testbed(scenario, "tuf+", traffic=True) as bed:
        time.sleep(5)
        (edge,) = [
            each
            for each in psutil.Process().children(recursive=True)
            if "edge.daemon" in " ".join(each.cmdline())
        ]
        before, began = bed.status(), time.monotonic()
        sender = bed.popen("storm", [sys.executable, "-c", STORM, bed.address("sink")])
        sizes_mb = []
        while sender.poll() is None:
            sizes_mb.append(edge.memory_info().rss / 1e6)
            time.sleep(1)
        after, took_s = bed.status(), time.monotonic() - began
    print(f"edge memory: {sizes_mb[0]:.1f} MB at first, {sizes_mb[10]:.1f} after 10 s, ", end="")
    print(f"{max(sizes_mb):.1f} at most")
    earlier = {flow["name"]: flow["received_bytes"] for flow in before["flows"]}
    for flow in after["flows"]:
        size = flow["received_bytes"] - earlier.get(flow["name"], 0)
        print(f"{flow['name']}: {size} bytes, {8 * size / took_s / 1e6:.2f} Mbit/s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (refusals, growth, storm)}
    for name in sys.argv[1:] or parts:
        parts[name]()
