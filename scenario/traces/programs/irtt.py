"""One test is read from the text that `irtt client` prints, or from the JSON of its `-o`.

Its round trips are used as ping's are. The text must say how often irtt sent, by the summary at its
end or by a command with `-i` at its top.
"""

import re
from typing import Any

from pydantic import AliasPath, Field

from fairbed.datapath.errors import InputError
from fairbed.scenario.traces.json_values import Amount, Shape, has_json, json_values, shaped
from fairbed.scenario.traces.log import Log, TraceOptions, numbered_lines
from fairbed.scenario.traces.programs.round_trips import (
    check_wanted,
    interval_option,
    loss_notes,
    round_trip_log,
)
from fairbed.scenario.traces.unused import UnusedLines

# Go writes a duration as 1m2.5s or 220µs. A wrong decoding may have turned the µ into anything.
_PART = re.compile(r"(\d{1,12}(?:[.,]\d{1,12})?)(ns|ms|(?:u|[^\x00-\x7f]{1,3})s|s|m|h)")
_SECONDS = {"ns": 1e-9, "ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0}
_DURATION = rf"(?:{_PART.pattern})+"
_ANSWER = re.compile(rf"\bseq=(?P<seq>\d{{1,10}})\s.*\brtt=(?P<rtt>{_DURATION})\s+(rd|sd|ipdv)=")
_LENGTH = re.compile(rf"duration:\s+(?P<all>{_DURATION})\s+\(wait (?P<wait>{_DURATION})\)")
_SENT = re.compile(r"packets sent/received:\s+(\d{1,10})/")
_MISSED = re.compile(r"timer stats:\s+(\d{1,10})/")
_REPORT = re.compile(
    r"\[(Connecting|Connected|WaitForPackets)\]|^\s*(Min\s+Mean|---|RTT|(send|receive) |IPDV|"
    r"timer error|server |bytes sent|send/receive|packet length|late \(|duplicates|\*\*\* DUP|DUP!)"
)
_LONGEST_LINE = 300


class _Time(Shape):
    monotonic: Amount | None = None
    wall: Amount | None = None


class _Delay(Shape):
    rtt: Amount | None = None


class _RoundTrip(Shape):
    sent: _Time = Field(validation_alias=AliasPath("timestamps", "client", "send"))
    delay: _Delay = _Delay.model_construct()


class _Result(Shape):
    interval_ns: Amount = Field(validation_alias=AliasPath("config", "params", "interval"))
    round_trips: list[tuple[float, float | None]] | None  # as `_shrink` has left them


def _is_json(text: str) -> bool:
    return has_json(text) and '"round_trips"' in text[:100_000]


def fits(text: str) -> bool:
    lines = text[:100_000].split("\n")
    return _is_json(text) or any(
        _ANSWER.search(line[:_LONGEST_LINE]) or "IPDV (jitter)" in line for line in lines
    )


def read(text: str, wanted: TraceOptions) -> Log:
    check_wanted(wanted, "irtt")
    return _read_json(text) if _is_json(text) else _read_text(text)


def _shrink(value: dict[str, Any]) -> object:
    """Replace a round trip with the time at which it began and its length, both in seconds."""
    if "seqno" not in value:
        return value
    trip = shaped(_RoundTrip, value, "irtt")
    sent = trip.sent
    if (sent_ns := sent.wall if sent.monotonic is None else sent.monotonic) is None:
        raise InputError("one of irtt's round trips lacks the time at which it was sent")
    return sent_ns / 1e9, None if trip.delay.rtt is None else trip.delay.rtt / 1e9


def _read_json(text: str) -> Log:
    unused = UnusedLines()
    values = list(json_values(text, unused, _shrink))
    if len(values) > 1:
        raise InputError("it holds more than one of irtt's tests; keep one")
    result = shaped(_Result, values[0], "irtt")
    trips = result.round_trips or []
    answers = [(sent_s, rtt_s) for sent_s, rtt_s in trips if rtt_s is not None]
    if not answers:
        raise InputError("none of irtt's probes in it was answered, so it gives no delay")
    notes = loss_notes(len(trips) - len(answers), len(trips), "probes") + unused.notes()
    interval_s = result.interval_ns / 1e9
    return round_trip_log(answers, (trips[0][0], trips[-1][0]), interval_s, "irtt", notes)


def _seconds(duration: str) -> float:
    return sum(
        float(number.replace(",", ".")) * _SECONDS.get(unit, 1e-6)
        for number, unit in _PART.findall(duration)
    )


def _read_text(text: str) -> Log:
    rtts_s: dict[int, float] = {}
    unused, sent, missed, sending_s, interval_s = UnusedLines(), 0, 0, 0.0, 0.0
    for number, whole in numbered_lines(text):
        line = whole[:_LONGEST_LINE]
        if found := _ANSWER.search(line):
            sequence = int(found["seq"])
            if sent or (sequence == 0 and sequence in rtts_s and len(rtts_s) > 1):
                raise InputError(f"line {number}: a second test of irtt begins; keep one")
            if sequence in rtts_s:
                unused.add(number, line)
            rtts_s.setdefault(sequence, _seconds(found["rtt"]))
        elif found := _LENGTH.search(line):
            sending_s = _seconds(found["all"]) - _seconds(found["wait"])
        elif found := _SENT.search(line):
            sent = int(found[1])
        elif found := _MISSED.search(line):
            missed = int(found[1])
        elif option := interval_option(line, "irtt"):
            interval_s = _seconds(option)
        elif not _REPORT.search(line):
            unused.add(number, line)
    if not rtts_s:
        raise InputError("this is irtt's text, but it lists no round trip; run irtt without -q")
    if sent > 1 and (missed or not interval_s):  # a send that irtt missed gets no number
        interval_s = sending_s / (sent - 1)
    if interval_s <= 0:
        raise InputError(
            "this is irtt's text without its summary, so it does not say how often irtt sent; put "
            "the command on its first line, like `irtt client -i 100ms HOST`, or use irtt's JSON"
        )
    first = 0 if sent else min(rtts_s)
    last = max(sent - 1, *rtts_s)
    count = last - first + 1
    return round_trip_log(
        ((sequence * interval_s, rtt_s) for sequence, rtt_s in rtts_s.items()),
        (first * interval_s, last * interval_s),
        interval_s,
        "irtt",
        loss_notes(count - len(rtts_s), count, "probes") + unused.notes(),
    )
