"""What `iperf3 --json` or `--json-stream` writes. Each interval's rate is taken as it stands."""

import json
from collections.abc import Iterator
from typing import TypeGuard

from fairbed.datapath.errors import InputError
from fairbed.testbed.traces.log import Log, Rows, Wanted
from fairbed.testbed.traces.steps import rate_log

_SUM = '"sum":'


def fits(text: str) -> bool:
    return text.lstrip().startswith("{") or '"intervals"' in text[:100_000]


def _sums(text: str) -> Iterator[object]:
    """Of the intervals. The rest is never parsed, since a long test's would fill the memory."""
    decoder, at = json.JSONDecoder(), 0
    while (at := text.find(_SUM, at) + len(_SUM)) >= len(_SUM):
        while text[at : at + 1].isspace():
            at += 1
        try:
            found, at = decoder.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"line {text.count(chr(10), 0, at) + 1}: the JSON is damaged or cut off"
            ) from error
        yield found


def read(text: str, wanted: Wanted) -> Log:
    if wanted.is_delay:
        raise InputError(
            "iperf3's JSON gives a rate; use it as trace, and ping's output for the delay"
        )
    if wanted.columns or wanted.units:
        raise InputError("iperf3's JSON says what it holds; remove trace_columns and trace_unit")
    if text.count("{") != text.count("}"):
        raise InputError("the JSON is damaged or cut off")
    rows, last_s, sent_udp = Rows(), 0.0, False
    for each in _sums(text):
        # A UDP test's total looks like an interval, but has no "omitted".
        if not isinstance(each, dict) or each.get("omitted", True):
            continue
        start_s, end_s, rate_bps = (each.get(key) for key in ("start", "end", "bits_per_second"))
        if not (_is_number(start_s) and _is_number(end_s) and _is_number(rate_bps)):
            raise InputError("an interval lacks its start, its end or its bits_per_second")
        if rows.times_s and start_s < rows.first_s + rows.times_s[-1]:
            raise InputError("it holds more than one test; keep one")
        if end_s > start_s:
            rows.add(start_s, rate_bps)
            last_s = end_s - start_s
            sent_udp |= "packets" in each and "jitter_ms" not in each
    if not rows.times_s:
        raise InputError("this JSON has none of iperf3's intervals; did its test fail?")
    if sent_udp:
        raise InputError(
            "it has the rate at which UDP was sent, and not what arrived; use the receiver's JSON"
        )
    usual_s = rows.usual_interval_s() if len(rows.times_s) > 1 else last_s
    return rate_log(rows, "iperf3's JSON", last_s if last_s > usual_s / 4 else None)


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and 0 <= value < 1e18
