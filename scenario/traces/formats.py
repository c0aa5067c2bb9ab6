"""Loads a trace in whichever format it has, and says what was understood."""

import re
from collections.abc import Iterable
from pathlib import Path

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.trace import Trace
from fairbed.datapath.units import format_time, rounded_rate
from fairbed.scenario import limits
from fairbed.scenario.textfile import load_data, read_text
from fairbed.scenario.traces import json_rows, mahimahi, table
from fairbed.scenario.traces.json_values import has_json
from fairbed.scenario.traces.log import Log, TraceOptions
from fairbed.scenario.traces.programs import iperf3, iperf3_text, irtt, ping

# The first that a text fits is its format. A text that fits none is a table.
FORMATS = [
    (each.fits, each.read) for each in (irtt, iperf3, iperf3_text, ping, json_rows, mahimahi)
]


def load_log(path: Path, wanted: TraceOptions) -> Log:
    return load_data(path, parse_log, wanted)


def parse_log(text: str, wanted: TraceOptions) -> Log:
    if not text or text.isspace():
        raise InputError("the file is empty")
    if has_json(text) and re.search(r'"(FLENT_VERSION|x_values)"\s*:', text):
        raise InputError(
            "this is a data file of Flent, which is not read; make a table of it with "
            f"`flent -i FILE -f csv -o table.csv`, and name its columns in {wanted.key}_columns"
        )
    log: Log = next((read for fits, read in FORMATS if fits(text)), table.read)(text, wanted)
    return log


def is_json_log(keys: Iterable[str]) -> bool:
    """Whether a JSON object with these keys is a log, and not a scenario or a site."""
    starts = ("link", "flow", "scheme", "interface", "group")
    return not any(key.lower().startswith(starts) for key in keys)


def likely_key(path: Path) -> str:
    """Return `trace` for a file that looks like a log of a rate, and else `delay_trace`."""
    text = read_text(path, limits.TRACE_BYTES)
    if iperf3.fits(text) or iperf3_text.fits(text):
        return "trace"
    if irtt.fits(text) or ping.fits(text):
        return "delay_trace"
    return "delay_trace" if table.is_of_delay(text[:2000]) else "trace"


def described(log: Log) -> str:
    """Return a line that says how a log was read, and what it holds."""
    is_rate = isinstance(log.content, Trace)
    mean, least, most = (
        rounded_rate(value) if is_rate else format_time(float(f"{value:.3g}"))
        for value in (log.mean, log.least, log.most)
    )
    gaps = "no gaps"
    if log.gaps_s:
        gaps = f"gaps: {len(log.gaps_s)}, the longest of {format_time(round(max(log.gaps_s), 3))}"
    length = format_time(round(log.length_s, 3))
    values = f"mean {mean}, least {least}, most {most}"
    return f"read as {log.read_as}; length {length}; {values}; {gaps}"
