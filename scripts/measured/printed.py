"""Words what the benchmark and the scripts print."""

import json
from pathlib import Path
from statistics import median

from fairbed.studies.bench.virtual_clock import FAST
from measured.pages import table
from measured.studies import Blocks


def _short(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def benchmark(file: Path) -> Blocks:
    rows = []
    for row in json.loads(file.read_text()):
        values, ratios = row["values"], row["ratios"]
        middle = f"{_short(median(values))} {row['unit']}" if values else "refused"
        span = f"{_short(min(values))} to {_short(max(values))}" if len(values) > 1 else ""
        rows.append([row["measure"], middle, span, f"{median(ratios):.2f}" if ratios else ""])
    return {"": table(["Measure", "Median", "Range", "Over the baseline"], rows)}


def against_ns3(file: Path) -> Blocks:
    ours = (x for x in json.loads(file.read_text()) if x["measure"].startswith("CPU of fairbed"))
    ratios = [median(row["ratios"]) for row in ours]
    return benchmark(file) | {
        "ns3-ratio": f"{ratios[0]:.1f} of ns-3's processor time for {FAST.flows} flows on "
        f"100 Mbit/s, and {max(ratios):.1f} times as much on 10 Mbit/s (medians of three rounds)"
    }


def whole(file: Path) -> Blocks:
    return {"": "\n".join(f"- {line}" for line in file.read_text().splitlines())}


def last_line(file: Path) -> Blocks:
    return {"": file.read_text().splitlines()[-1] + "."}
