"""Kills a process of a run, a live testbed or `fairbed under` at a random moment, again and again.

Usage: sudo .venv/bin/python scripts/soak.py [KILLS [SEED]]

After each kill, nothing of that testbed may be left within 3 s, the runs that had finished must
still open, and the command must not have printed a traceback or claimed success for less.
"""

import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import fairbed

FAIRBED = [sys.executable, "-m", "fairbed"]
SMALL = ["demo", "--set", "flow.cubic.count=2", "--set", "duration=0.5", "--set", "warmup=0"]
DEADLINE_S = 3.0


def marked(mark: str) -> list[psutil.Process]:
    """The living processes that inherited this trial's mark, and so were started by it."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process.environ().get("FAIRBED_SOAK") == mark:
                found.append(process)
    return found


def trial(rng: random.Random, folder: Path, mark: str) -> tuple[str, str | None, float]:
    """What was killed, what went wrong if anything, and how long the rest took to go."""
    kind = rng.choice(["run", "aggregates", "up", "under"])
    live = kind == "up"
    tool = ["--set", f"tool={rng.choice(['iperf3', 'builtin'])}"]
    run = ["run", *SMALL, "--scheme", "tuf,drr", "--jobs", "1", "--out", str(folder / "out")]
    up = ["up", *SMALL, "--scheme", "tuf", "--traffic", "--name", f"soak-{os.getpid()}"]
    commands = {
        "run": [*run, *tool],
        "aggregates": [*run, *tool, "--set", "segments=4"],
        "up": [*up, *tool],
        "under": ["under", "lte", "--scheme", "tuf", "--against", "2 cubic", "--", "sleep", "5"],
    }
    with (folder / "log").open("w") as log:
        environment = os.environ | {"FAIRBED_SOAK": mark}
        argv = [*FAIRBED, *commands[kind]]
        command = subprocess.Popen(argv, env=environment, stdout=log, stderr=log)
    time.sleep(rng.uniform(0.05, 2.6))
    victims = marked(mark)
    if not victims:
        return "nothing", f"it ended by itself: {(folder / 'log').read_text()}", 0.0
    said = (folder / "log").read_text().count("Jain")
    number = signal.SIGKILL
    victim = rng.choice(victims)
    if not live and rng.random() < 0.4:
        victim = psutil.Process(command.pid)
        number = rng.choice([signal.SIGKILL, signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
    what = "a process that had just ended"
    with contextlib.suppress(psutil.NoSuchProcess):
        what = f"{kind}: {number.name} to {' '.join(victim.cmdline())[-60:]}"
        victim.send_signal(number)
    killed = time.monotonic()
    if live:
        command.wait(60)
    # `up` may have been killed after it had detached, and then the testbed is rightly still up.
    if live and victim.pid == command.pid:
        subprocess.run([*FAIRBED, "down", "--name", up[-1]], check=True, capture_output=True)
        killed = time.monotonic()
    # A process that was about to go anyway is no loss: then only the testbed it was in must end.
    whole = live or victim.pid == command.pid
    testbed = {each for each in victims if each.pid != command.pid}
    while left := [each for each in marked(mark) if whole or each in testbed]:
        if time.monotonic() > killed + DEADLINE_S:
            break
        time.sleep(0.02)
    took_s = time.monotonic() - killed
    status = command.wait(60)
    problem = None
    if left := left or psutil.wait_procs(marked(mark), DEADLINE_S)[1]:
        problem = f"left behind: {left}"
        for each in left:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
    elif "Traceback" in (folder / "log").read_text():
        problem = (folder / "log").read_text()
    elif "--out" in argv and (said or status == 0):
        runs = len(fairbed.load(folder / "out").runs)
        problem = f"only {runs} runs are saved" if runs < (2 if status == 0 else said) else None
    return what, problem, took_s


def main() -> None:
    kills = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    rng = random.Random(int(sys.argv[2]) if len(sys.argv) > 2 else None)
    # Under nohup or a shell's &, the commands would inherit these as ignored.
    for name in (signal.SIGINT, signal.SIGHUP):
        signal.signal(name, signal.default_int_handler)
    failures, slowest_s = 0, 0.0
    for number in range(kills):
        with tempfile.TemporaryDirectory() as folder:
            what, problem, took_s = trial(rng, Path(folder), f"{os.getpid()}-{number}")
        failures += problem is not None
        slowest_s = max(slowest_s, took_s)
        print(f"{number + 1}: {what}: {problem or 'clean'} ({took_s:.2f} s)", flush=True)
    print(f"{kills} kills, {failures} failures; the slowest clean-up took {slowest_s:.2f} s")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
