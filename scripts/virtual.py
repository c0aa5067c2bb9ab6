"""Measures the virtual clock.

Usage: sudo .venv/bin/python scripts/virtual.py [repeat] [exact] [agree] [cost]

With no word it measures all four, and fails if any misses its bound. `agree` and `cost` use the
real clock too, so leave the machine idle.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean

import fairbed

Findings = Iterator[tuple[bool, str]]  # whether the bound is met, and a line to print
REPEATED = {"demo": "tuf+", "short": "fq_codel", "step": "csfq", "curl": "tuf"}
COMPARED = {
    "demo": "tuf+",
    "flood": "csfq",
    "weights": "drr",
    "two-way": "fq_codel",
    "udp-32": "tuf",
    "bufferbloat": "fifo",
}
TIMES, SEEDS = 20, 5


def _link(rate: str, delay_s: float, **keys: object) -> fairbed.Scenario:
    scenario = fairbed.Scenario(clock="virtual", tool="builtin", **keys)
    return scenario.link("a", "b", rate=rate, delay=f"{delay_s * 1e6}us")


def _once(name: str, number: int) -> str:
    """The run's figures. Its number decides its folder, environment, caches and load."""
    with tempfile.TemporaryDirectory(prefix="x" * 7 * number) as folder:
        environment = os.environ | {f"EXTRA_{n}": "x" * 99 for n in range(number)}
        argv = [sys.executable, "-m", "fairbed", "run", name, "--scheme", REPEATED[name]]
        argv += ["--clock", "virtual", "--seed", "1", "--allow-commands", "--out", "out"]
        if number % 10 == 1:  # no bytecode is there, and it is written
            environment["PYTHONPYCACHEPREFIX"] = folder
            environment.pop("PYTHONDONTWRITEBYTECODE", None)
        if number % 4 == 2:  # as a user with no privilege, who can read the same files
            argv = ["unshare", "--map-user=1000", "--map-group=1000", *argv]
        subprocess.run(argv, cwd=folder, env=environment, check=True, capture_output=True)
        (run,) = fairbed.load(Path(folder, "out")).runs
    return run.model_dump_json(exclude={"started", "host"})


def repeat() -> Findings:
    for name in REPEATED:
        first = _once(name, 0)
        with ThreadPoolExecutor(os.cpu_count() + 1) as pool:
            same = 1 + sum(x == first for x in pool.map(partial(_once, name), range(1, TIMES)))
        yield same == TIMES, f"{name} under {REPEATED[name]}: {same} of {TIMES} runs are the same"


def exact() -> Findings:
    fast = _link("100Gbit", 0.0005, duration=0.3, warmup=0.15).set("link.0.buffer", "25MB")
    (run,) = fairbed.run(fast.flow("tcp", "a", "b", count=4), "fifo", seed=1).runs
    used = run.links[0].utilization
    yield (
        used >= 0.97 and run.fidelity.ok,
        ", ".join([f"100 Gbit/s: {used:.1%} used", *run.fidelity.reasons]),
    )
    for rtt_s in (20e-6, 200e-6, 0.002, 0.02, 0.2, 2.0):
        idle = _link("10Gbit", rtt_s / 2, duration=6).set("link.0.buffer", "100p")
        idle = idle.set("link.0.rate", "10Gbit" if rtt_s < 0.1 else "100Mbit")
        (run,) = fairbed.run(idle.flow("probe", "a", "b", type="probe"), "fifo", seed=1).runs
        got_s = run.flows[0].rtt_ms / 1000
        right = abs(got_s - rtt_s) <= max(0.01 * rtt_s, 5e-6) and run.fidelity.ok
        yield right, f"an idle round trip of {1e6 * rtt_s:.0f} us reads {1e6 * got_s:.0f} us"


def _means(name: str, clock: str) -> list[float]:
    scenario = fairbed.Scenario.load(name).set("tool", "builtin")  # each clock has its own default
    (summary,) = fairbed.run(scenario, COMPARED[name], seed=1, repeat=SEEDS, clock=clock).summary
    means = summary.jain.mean, summary.utilization.mean, summary.queue_delay_ms.mean
    return [*means, summary.runs * summary.faithful]


def agree() -> Findings:
    for name, scheme in COMPARED.items():
        real, virtual = _means(name, "real"), _means(name, "virtual")
        margins = 0.03, 0.02, max(1.0, 0.15 * real[2]), 0
        close = all(abs(a - b) <= most for a, b, most in zip(real, virtual, margins, strict=True))
        pairs = zip(real, virtual, (3, 3, 1, 0), strict=True)
        cells = " | ".join(f"{a:.{n}f} | {b:.{n}f}" for a, b, n in pairs)
        yield close, f"| `{name}` | `{scheme}` | {cells} |"


def _seconds(action: Callable[[], object]) -> tuple[float, float]:
    """Of the wall clock, and of processor time in this process and all that it started."""

    def used_s() -> float:
        whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
        return sum(sum(resource.getrusage(who)[:2]) for who in whose)

    began, before = time.monotonic(), used_s()
    action()
    return time.monotonic() - began, used_s() - before


def cost() -> Findings:
    os.environ["FAIRBED_AWAKE"] = "off"  # its idle loops would flatter the virtual clock
    for scheme in ("fifo", "tuf+"):
        run = partial(fairbed.run, "demo", scheme, seed=1)
        real, virtual = (_seconds(partial(run, clock=x))[1] for x in ("real", "virtual"))
        text = f"{real:.1f} s of processor time on the real clock, {virtual:.1f} s on the virtual"
        yield virtual <= 2 * real, f"demo under {scheme}: {text}"
    brief = fairbed.Scenario.load("demo").set("duration", 0.1).set("warmup", 0)
    run = partial(fairbed.run, brief, "tuf+", clock="virtual")
    start_s = fmean(_seconds(run)[0] for _ in range(3))
    yield start_s <= 3, f"0.1 s of the demo takes {start_s:.1f} s, with its start and its end"
    script = "fairbed up lab && sleep 3600 && fairbed down"
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    argv = [sys.executable, "-m", "fairbed", "virtual", "--", "sh", "-c", script]
    idle = partial(subprocess.run, argv, check=True, capture_output=True, env=os.environ | path)
    idle_s = _seconds(idle)[0]
    yield idle_s <= 36, f"an idle hour of a live testbed takes {idle_s:.1f} s"


def main() -> None:
    parts = {part.__name__: part for part in (repeat, exact, agree, cost)}
    if not set(sys.argv[1:]) <= parts.keys():
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    missed = False
    for name in sys.argv[1:] or parts:
        for met, line in parts[name]():
            print(line if met else f"{line} MISSED", flush=True)
            missed |= not met
    sys.exit(missed)


if __name__ == "__main__":
    main()
