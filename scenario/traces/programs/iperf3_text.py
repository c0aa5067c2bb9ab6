"""iperf3's text is read from either end, with or without the server's output below it."""

import re
from dataclasses import dataclass, field

from fairbed.datapath.errors import InputError
from fairbed.scenario.traces.log import Log, TraceOptions, numbered_lines
from fairbed.scenario.traces.programs.iperf3_intervals import (
    DOWNLOAD,
    SECOND_TEST,
    UPLOAD,
    Interval,
    Series,
    Test,
    check_wanted,
    line_rate_log,
)
from fairbed.scenario.traces.unused import UnusedLines

_NUMBER = r"\d{1,15}(?:[.,]\d{1,9})?"
_ROW = re.compile(
    rf"\[ ?(?P<stream>\d+|SUM)\](?:\[(?P<role>[TR]X-[CS])\])? ?(?P<start>{_NUMBER}) ?- ?"
    rf"(?P<end>{_NUMBER}) sec {_NUMBER} [KMGT]?Bytes (?P<rate>{_NUMBER}) "
    r"(?P<prefix>[KMGT]?)(?P<unit>bits|Bytes)/sec(?P<rest>.*)"
)
_WINDOW = re.compile(rf" \d+ ({_NUMBER}) ([KMGT]?)Bytes")
_DATAGRAMS = re.compile(r" ms (-?\d{1,15})/ ?(\d{1,15})")
_COUNT = re.compile(r" \d+\b(?![.,])")  # of a sender's retransmissions or datagrams
_MSS = re.compile(r"TCP MSS: (\d{1,5})\b")
_UDP_TEST = re.compile(r"Starting Test: protocol: UDP, \d+ streams, ([1-9]\d{0,4}) byte")
_IPERF2 = re.compile(r"Client connecting to|Server listening on (TCP|UDP)|port \d+ connected with")
_REPORT = re.compile(
    r"-----|iperf Done|^iperf \d|^Linux |Control connection|Time: |Cookie: |Starting Test|Test Comp"
    r"|CPU Utilization|_tcp_congestion|Server listening|\] Sent \d+ datagrams|out-of-order"
    r"|\(sender statistics|\(receiver statistics|Setting UDP block"
)
_LONGEST_LINE = 300


def _words(line: str) -> str:
    return " ".join(line[:_LONGEST_LINE].split())


def fits(text: str) -> bool:
    lines = map(_words, text[:100_000].split("\n"))
    return any(_ROW.search(line) or line.startswith("iperf3: ") for line in lines)


def read(text: str, wanted: TraceOptions) -> Log:
    check_wanted(wanted)
    test = Test()
    add_text(text, test)
    return line_rate_log(test, wanted)


def add_text(text: str, test: Test) -> None:
    """Add the series in a text to a test."""
    unused, end = UnusedLines(), _End(test)
    for number, line in numbered_lines(text):
        words = _words(line)
        try:
            if "Server output:" in words:
                end.finish()
                end = _End(test, is_client=False)
            elif words.startswith("#") or not end.take(words):
                unused.add(number, line)
        except InputError as error:
            raise InputError(f"line {number}: {error}") from error
    end.finish()
    test.notes += unused.notes()


def _scaled(number: str, prefix: str = "", base: int = 1) -> float:
    scale: int = base ** ("KMGT".index(prefix) + 1 if prefix else 0)
    return float(number.replace(",", ".")) * scale


@dataclass
class _End:
    """The lines of the client, or those of the server."""

    test: Test
    is_client: bool | None = None
    is_reverse: bool = False
    has_sender_columns: bool = False
    has_totals: bool = False
    after_rule: bool = False
    streams: dict[str, dict[str, Series]] = field(default_factory=dict)  # by role, then by ID
    datagrams: float = 0.0  # that arrived, and their bytes
    datagram_bytes: float = 0.0

    def take(self, line: str) -> bool:
        """Return whether the line is one of iperf3's."""
        if _IPERF2.search(line):
            raise InputError(
                "this is the output of iperf 2, which is not read; use iperf3, or make a table of "
                "time and rate"
            )
        after_rule, self.after_rule = self.after_rule, "- - - - -" in line
        if row := _ROW.search(line):
            self._take_row(row)
        elif "Connecting to host" in line or "Accepted connection" in line:
            if self.streams:
                raise InputError(SECOND_TEST)
            self.is_client = "Connecting" in line
        elif "Reverse mode" in line:
            self.is_client = self.is_reverse = True
        elif found := re.search(r"\] local (\S+) port", line):
            self.test.is_ipv6 = ":" in found[1] and "." not in found[1]
        elif re.search(r"\[ ?ID\]", line):
            self.has_totals |= after_rule and bool(self.streams)
            self.test.is_udp |= "Datagrams" in line
        elif found := _MSS.search(line):
            self.test.payload = self.test.payload or int(found[1])
        elif found := _UDP_TEST.search(line):
            self.test.is_udp, self.test.payload = True, int(found[1])
        elif "Target Bitrate" in line:
            self.test.is_paced = True
        else:
            self.after_rule |= after_rule and (not line or "Test Complete" in line)
            return self.after_rule or bool(_REPORT.search(line))
        return True

    def _take_row(self, row: re.Match[str]) -> None:
        rest, is_bytes = row["rest"], row["unit"] == "Bytes"
        rate_bps = _scaled(row["rate"], row["prefix"], 1024 if is_bytes else 1000)
        interval = Interval(_scaled(row["start"]), _scaled(row["end"]), rate_bps * 8**is_bytes)
        streams = self.streams.setdefault(row["role"] or "", {})
        series = streams.setdefault(row["stream"], Series("", is_sender=False))
        if "sender" in rest or "receiver" in rest:
            self.has_totals = True
            if "receiver" in rest and rate_bps:
                series.received_bps = interval.rate_bps
        elif "omitted" in rest:
            series.omitted += 1
        elif self.has_totals:  # older releases do not say whose total a line of UDP is
            if series.intervals and interval.end_s < series.intervals[-1].start_s:
                raise InputError(SECOND_TEST)
        else:
            series.intervals.append(interval)
            self._take_columns(rest, series)

    def _take_columns(self, rest: str, series: Series) -> None:
        """Take what follows an interval's rate."""
        if found := _DATAGRAMS.search(rest):
            start_s, end_s, rate_bps = series.intervals[-1]
            self.test.is_udp = True
            series.lost += int(found[1])
            self.datagrams += int(found[2]) - int(found[1])
            self.datagram_bytes += rate_bps * (end_s - start_s) / 8
        elif _COUNT.match(rest):
            self.has_sender_columns = True
            if found := _WINDOW.match(rest):
                series.window_bytes = max(series.window_bytes, _scaled(found[1], found[2], 1024))

    def finish(self) -> None:
        if self.datagrams > 0 and self.datagram_bytes >= self.datagrams:
            self.test.payload = self.datagram_bytes / self.datagrams
        for role, streams in self.streams.items():
            if "SUM" not in streams and len(streams) > 1:
                raise InputError("it has several streams, but lacks the lines with their [SUM]")
            series = streams.get("SUM") or next(iter(streams.values()))
            series.window_bytes = sum(each.window_bytes for each in streams.values())
            is_client = self.is_client
            if role:
                is_client, series.is_sender = role.endswith("C"), role.startswith("TX")
            elif is_client:
                series.is_sender = not self.is_reverse and not self.datagrams
            else:
                series.is_sender = self.has_sender_columns
            if is_client is None:  # a piece of a log: most tests send from the client
                is_client = series.is_sender
            series.direction = UPLOAD if series.is_sender == is_client else DOWNLOAD
            self.test.series.append(series)
