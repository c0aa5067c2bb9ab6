"""Measures a search over seeds.

Usage: .venv/bin/python scripts/seeds.py [cost] [find]

With no word it measures both, and fails if either misses its bound. `find` takes some minutes.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from fairbed.datapath.system import linux

Findings = Iterator[tuple[bool, str]]  # whether the bound is met, and a line to print
EXAMPLE = Path(__file__).parents[1] / "examples/replicated_counter.py"
MOST_COST_S, COST_SEEDS = 3.0, 10
PR_SET_CHILD_SUBREAPER = 36
MEND = "while sock.recv(16) != step: pass\n"
ONE_SECOND_TEST = """
import socket, time

def test_echoes_for_a_second(fairbed_testbed):
    bed = fairbed_testbed("lab", "fifo")
    alice, bob = (bed.socket(node, type=socket.SOCK_DGRAM) for node in ("alice", "bob"))
    bob.bind(("", 7000))
    alice.connect((bed.address("bob"), 7000))
    with bed.faults():
        for _ in range(100):
            alice.send(b"?")
            time.sleep(0.01)
"""


def _pytest(test: str) -> list[str]:
    """Without the plug-ins that only fairbed's own tests need."""
    return [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:hypothesispytest",
        "-p",
        "no:xdist",
        test,
    ]


def _search(folder: str, seeds: str, test: str) -> list[dict]:
    """Python keeps its bytecode, as it does by default, but in the scratch folder."""
    environment = os.environ | {"PYTHONPYCACHEPREFIX": f"{folder}/.bytecode"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    options = {"cwd": folder, "env": environment, "stdin": subprocess.DEVNULL}
    argv = [sys.executable, "-m", "fairbed", "virtual"]
    if not Path(folder, ".bytecode").exists():
        subprocess.run([*argv, "--", *_pytest(test)], capture_output=True, **options)
    argv += ["--seeds", seeds, "--json", "--out", ".out", "--overwrite", "--", *_pytest(test)]
    return json.loads(subprocess.run(argv, capture_output=True, **options).stdout)["seeds"]


def _processor_s() -> float:
    """Of all descendants that have ended. A guest's processes outlive its kernel by a moment."""
    try:
        while True:
            os.wait()
    except ChildProcessError:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime


def cost() -> Findings:
    linux.libc.prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "test_second.py").write_text(ONE_SECOND_TEST)
        _search(folder, "0", "test_second.py")
        before_s = _processor_s()
        seeds = _search(folder, f"1..{COST_SEEDS}", "test_second.py")
        each_s = (_processor_s() - before_s) / COST_SEEDS
    passed = sum(not each["status"] for each in seeds)
    yield passed == COST_SEEDS, f"{passed} of {COST_SEEDS} seeds of a one-second test passed"
    yield each_s <= MOST_COST_S, f"each took {each_s:.2f} s of processor"


def find() -> Findings:
    with tempfile.TemporaryDirectory() as folder:
        test = Path(folder, EXAMPLE.name)
        test.write_text(source := EXAMPLE.read_text())
        seeds = _search(folder, "1..200", test.name)
        failed = [each["seed"] for each in seeds if each["status"]]
        yield bool(failed), f"{len(failed)} of 200 seeds found the example's bug: {failed}"
        for schedule in (schedule for each in seeds for schedule in each["schedules"]):
            left = sum(len(block["faults"]) for block in schedule["blocks"])
            yield left < schedule["began"], f"{schedule['began']} faults were shrunk to {left}"
        test.write_text(source.replace("sock.recv(16)\n", MEND))
        seeds = _search(folder, ",".join(map(str, failed)), test.name)
        still = sum(each["status"] != 0 for each in seeds)
        yield not still, f"{still} of those seeds still fail once the bug is mended"


if __name__ == "__main__":
    met = []
    for name in sys.argv[1:] or ("cost", "find"):
        for is_met, line in {"cost": cost, "find": find}[name]():
            print(f"{'ok    ' if is_met else 'MISSED'} {line}", flush=True)
            met.append(is_met)
    sys.exit(not all(met))
