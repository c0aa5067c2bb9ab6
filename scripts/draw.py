"""Draws whole scenarios at random, runs them on real packets, and looks for impossible results.

Usage: sudo .venv/bin/python scripts/draw.py [COUNT [FIRST_SEED [JOBS]]]

A scenario fails if its run fails, if a fidelity check fails that load cannot explain, or if a
figure breaks one of the rules in `objections`. A run that the machine's load spoils is done again
alone. Each scenario follows from its seed, so `draw.py 1 SEED` repeats one and prints it.
"""

import json
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random
from typing import Any

import fairbed
from fairbed.analysis.fidelity.verdict import OF_LOAD
from fairbed.datapath.units import parse_amount, parse_rate
from fairbed.testbed.schemes import BUILT_IN

DURATION_S, WARMUP_S = 3.0, 1.0
Table = dict[str, Any]
IMPAIRMENTS = {
    **dict.fromkeys(("reorder", "duplicate", "corrupt"), "5%"),
    "loss_burst": 3,
    "distribution": "pareto",
    "jitter_reorders": True,
    "overhead": 44,
}


def rate(rng: Random, low: float = 0.3, high: float = 30) -> str:
    return f"{low * (high / low) ** rng.random():.3f}Mbit"


def trace(rng: Random, folder: Path) -> str:
    """Bursts of different densities, with gaps between them."""
    times, now = [], 0
    for _ in range(rng.randint(1, 6)):
        gap_ms, each = rng.choice([(1, 1), (1, 2), (2, 1), (5, 1), (20, 3)])
        for _ in range(rng.randint(1, 300) // gap_ms + 1):
            now += gap_ms
            times += [now] * each
        now += rng.choice([0, 0, 30, 100, 400])
    path = folder / f"{rng.getrandbits(48):x}.trace"
    path.write_text("\n".join(map(str, times)))
    return str(path)


def link(rng: Random, ends: tuple[str, str], folder: Path) -> Table:
    table: Table = {"from": ends[0], "to": ends[1], "delay": f"{rng.choice([2, 5, 20, 60])}ms"}
    table |= {"trace": trace(rng, folder)} if rng.random() < 0.25 else {"rate": rate(rng)}
    for key, values in (
        ("buffer", ["20p", "100p", "30kB", "300kB"]),
        ("loss", ["0.1%", "3%", "20%"]),
        ("jitter", ["1ms", "2ms"]),
    ):
        if rng.random() < 0.25:
            table[key] = rng.choice(values)
    for key, value in IMPAIRMENTS.items():
        if rng.random() < 0.08:
            table[key] = value
    if rng.random() < 0.35:
        table["reverse"] = rng.choice(
            [{"rate": rate(rng)}, {"trace": trace(rng, folder)}, {"delay": "30ms"}]
        )
    steps, up = [], True
    for at in sorted(rng.sample(range(1, 30), rng.choice([0, 0, 1, 3, 8]))):
        kind = rng.choice(["delay", "up", *["rate"] * 2 * ("rate" in table)]) if up else "up"
        up ^= kind == "up"
        new_rate = rate(rng) if rng.random() < 0.85 else "2kbit"
        value = {"delay": f"{rng.choice([2, 10, 80])}ms", "up": up, "rate": new_rate}[kind]
        steps.append({"at": at / 10, kind: value})
    return table | ({"schedule": steps} if steps else {})


def flow(rng: Random, routers: list[str], mtu: int) -> Table:
    source, *others = rng.sample(routers, len(routers))
    kind = rng.choice(
        ["tcp"] * 3 + ["udp"] * 3 + ["onoff", "short", "layered", "probe", "voice", "page"]
    )
    table: Table = {"from": source, "to": others[0], "type": kind}
    if kind in ("udp", "onoff"):
        size = rng.choice([64, 300, mtu, mtu, mtu + 1, 3 * mtu])
        table |= {"size": size, "rate": rate(rng, 0.1, min(size / 40, 20))}
        table |= {"ecn": True} if rng.random() < 0.2 else {}
    elif kind == "layered":
        table |= {"layers": [rate(rng, 0.1, 2) for _ in range(3)], "to": others}
        table |= {"source_tags": rng.random() < 0.5}
    elif kind in ("tcp", "short"):
        table |= {"cc": rng.choice(["reno", "cubic", "bbr"]), "count": rng.randint(1, 3)}
        table |= rng.choice([{}, {}, {"size": 576}, {"window": "8p"}])
    if mtu >= 1280 and table.get("size") in (None, mtu) and rng.random() < 0.4:
        table["ip"] = 6
    if kind in ("tcp", "udp") and "window" not in table:
        table["tool"] = rng.choice(["builtin", "builtin", "iperf3"])
    if rng.random() < 0.2:
        table |= {"access": rate(rng), "access_at": rng.choice(["from", "to"])}
    for key, value in (
        ("rtt", "300ms"),
        ("weight", 3),
        ("active", rng.choice([[[0, 1.5], [2, 3]], [[1.3, 2.4]]])),
    ):
        if rng.random() < 0.2:
            table[key] = value
    return table


def scenario(seed: int, folder: Path) -> Table:
    rng = Random(seed)
    pairs = rng.choice([["ab"], ["ab"], ["ab", "bc"], ["ab", "bc", "ac"]])
    mtu = rng.choice([1500, 1500, 1500, 576, 9000])
    routers = sorted(set("".join(pairs)))
    flows = [flow(rng, routers, mtu) | {"name": f"f{n}"} for n in range(rng.choice([1, 1, 2, 4]))]
    return {
        "duration": DURATION_S,
        "warmup": WARMUP_S,
        "mtu": mtu,
        "schemes": [rng.choice(["fifo"] * 6 + list(BUILT_IN))],
        "link": [link(rng, (pair[0], pair[1]), folder) for pair in pairs],
        "flow": flows,
    }


def objections(tables: Table, run: fairbed.Run) -> Iterator[str]:
    """Rules that follow from the scenario by arithmetic."""
    links, mtu = tables["link"], tables["mtu"]
    for each in run.flows:
        if not 0 <= each.loss <= 1:
            yield f"{each.name} has a loss of {each.loss}"
        if each.type in ("udp", "onoff") and each.goodput_bps > each.throughput_bps:
            yield f"{each.name} has more goodput than throughput"
        harmed = any(x.packets.dropped or x.impaired for x in run.links)
        if each.loss and not each.access_bps and not harmed:
            yield f"{each.name} has a loss of {each.loss}, and nothing was dropped"
    for given, pair in zip(links, zip(run.links[::2], run.links[1::2], strict=True), strict=True):
        steady = not {"schedule", "trace", "duplicate"} & {*given, *given.get("reverse", ())}
        for side in pair if steady and run.scheme == "fifo" else ():
            assert side.buffer is not None
            held_bytes = parse_amount(side.buffer).in_bytes(mtu) + mtu
            if side.queue_delay_ms.p99 > 1.02 * 8000 * held_bytes / side.capacity_bps:
                yield f"a queue of {side.queue_delay_ms.p99} ms does not fit in {side.buffer}"
    if len(links) == 1 and len(run.flows) == 1 and run.scheme == "fifo":
        yield from _lone_flow(tables, run)


def _lone_flow(tables: Table, run: fairbed.Run) -> Iterator[str]:
    """Alone on a FIFO, a UDP flow gets its ideal share, but for what is in the pipe at each end."""
    (given,), (table,), (got,) = tables["link"], tables["flow"], run.flows
    unusual = {"loss", "duplicate", "active"} & {*given, *table}
    if got.type != "udp" or table["size"] > tables["mtu"] or unusual:
        return
    rate_bps = parse_rate(table["rate"])
    buffer = max(parse_amount(x.buffer).in_bytes(table["size"]) for x in run.links if x.buffer)
    pipe_bps = (0.1 * rate_bps + 8 * (buffer + 3 * table["size"])) / (DURATION_S - WARMUP_S)
    if abs(got.throughput_bps - got.ideal_bps) > 0.05 * got.ideal_bps + pipe_bps:
        yield f"a lone flow got {got.throughput_bps} with an ideal share of {got.ideal_bps}"


def trial(seed: int) -> tuple[str, list[str]]:
    """The outcome (ok, loaded or FAILED), and the reasons."""
    with tempfile.TemporaryDirectory() as folder:
        tables = scenario(seed, Path(folder))
        try:
            (run,) = fairbed.run(fairbed.Scenario(**tables), seed=seed).runs
        except Exception as error:
            return "FAILED", [f"{type(error).__name__}: {error}"]
    if OF_LOAD.intersection(run.fidelity.failed):
        return "loaded", run.fidelity.reasons
    reasons = [*run.fidelity.reasons, *objections(tables, run)]
    return "FAILED" if reasons else "ok", reasons


def main() -> None:
    count, first, jobs = (*map(int, sys.argv[1:]), *(300, 0, 3)[len(sys.argv) - 1 :])
    warnings.simplefilter("ignore")
    if count == 1:
        print(json.dumps(scenario(first, Path(tempfile.mkdtemp())), indent=1))
    outcomes = {}
    seeds = list(range(first, first + count))
    for at_once in (jobs, 1):
        with ThreadPoolExecutor(at_once) as pool:
            for seed, (outcome, reasons) in zip(seeds, pool.map(trial, seeds), strict=True):
                outcomes[seed] = outcome
                print(f"{seed}: {outcome} {'; '.join(reasons)}", flush=True)
        seeds = [seed for seed in seeds if outcomes[seed] == "loaded"]
    tally = list(outcomes.values())
    failures = tally.count("FAILED")
    print(
        f"{count} scenarios, {failures} failures, {tally.count('loaded')} too much for the machine"
    )
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
