"""Mahimahi's format has one whole number of milliseconds on each line, never decreasing.

The last is the period with which it loops. Each line lets 1504 bytes leave. As in Mahimahi, a
packet takes 4 bytes more than its size. So a line carries one 1500-byte packet, and small packets
get a little less of the link.
"""

import re
from array import array
from bisect import bisect_left
from itertools import chain, islice, pairwise

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.trace import FULL_PACKET, MahimahiTrace
from fairbed.datapath.units import format_time
from fairbed.scenario.traces.log import Log, TraceOptions, numbered_lines

_LATEST_MS = 2**32 - 1
_GAP_MS, _LATE_START_MS = 500, 10_000
_MOST_WINDOWS = 100_000
_TWO_CELLS = re.compile(r"\d\W{0,9}\s\W{0,9}\w|[,;|\t]\W{0,99}\w|\d +\d")


def _word(line: str) -> str:
    return line if line.isdigit() else line.partition("#")[0].strip().strip('"')


def fits(text: str) -> bool:
    """Whether the text has one column."""
    words = filter(None, (_word(line) for _, line in numbered_lines(text[:100_000])))
    return not any(_TWO_CELLS.search(word) for word in islice(words, 50))


def read(text: str, wanted: TraceOptions) -> Log:
    if wanted.is_delay:
        raise InputError("a delay trace needs two columns, a time and a delay, or is ping's output")
    if wanted.columns or wanted.units:
        raise InputError(
            "it has one column, as Mahimahi's format has, which takes neither trace_columns nor "
            "trace_unit; a table needs a column of times too"
        )
    times_ms, last = array("I"), 0
    for number, line in numbered_lines(text):
        if not (word := _word(line)):
            continue
        if not (word.isascii() and word.isdigit()) or len(word) > 10 or int(word) > _LATEST_MS:
            raise InputError(
                f"line {number}: {line.strip()[:40]!r} is not a time; write one whole number of "
                "milliseconds from the start on each line, or a table of time and rate"
            )
        if (time_ms := int(word)) < last:
            raise InputError(
                f"line {number}: {time_ms} comes after {last}; times must not decrease"
            )
        times_ms.append(last := time_ms)
    if not last:
        raise InputError("a trace needs a last time above 0, which is its period")
    return _described(MahimahiTrace(times_ms))


def _described(trace: MahimahiTrace) -> Log:
    """Return the trace as a log, whose least and most rates are those of whole seconds."""
    times_ms, period_ms = trace.times_ms, trace.period_ms
    window_ms = min(max(1000, period_ms // _MOST_WINDOWS), period_ms)
    ends = [bisect_left(times_ms, end + 1) for end in range(window_ms, period_ms + 1, window_ms)]
    rates = [8000 * FULL_PACKET * (b - a) / window_ms for a, b in pairwise([0, *ends])]
    gaps_s = [(b - a) / 1000 for a, b in pairwise(chain([0], times_ms)) if b - a >= _GAP_MS]
    notes = []
    if times_ms[0] >= _LATE_START_MS:
        first = format_time(times_ms[0] / 1000)
        notes.append(
            f"its first time is {first}, and the link carries nothing until then; count from 0"
        )
    return Log(
        content=trace,
        read_as="Mahimahi's format",
        length_s=period_ms / 1000,
        mean=trace.mean_bps,
        least=min(rates),
        most=max(rates),
        gaps_s=gaps_s,
        notes=notes,
    )
