"""One test of TCP or UDP is read from what `iperf3 --json` or `--json-stream` writes."""

import re
from typing import Any

from fairbed.datapath.errors import InputError
from fairbed.scenario.traces.json_values import Amount, Shape, has_json, json_values, shaped
from fairbed.scenario.traces.log import Log, TraceOptions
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
from fairbed.scenario.traces.programs.iperf3_text import add_text
from fairbed.scenario.traces.unused import UnusedLines, quoted

_MARK = re.compile(r'"(intervals|test_start)"\s*:|"event"\s*:\s*"(start|interval|error)",\s*"data"')


class _Sum(Shape):
    start: float
    end: Amount
    bits_per_second: Amount
    omitted: bool = False
    sender: bool | None = None
    retransmits: float | None = None
    packets: float | None = None
    lost_packets: float | None = None


class _Interval(Shape):
    sum: _Sum
    sum_bidir_reverse: _Sum | None = None
    window_bytes: Amount = 0.0  # this and the next come from `_shrink`
    has_both_directions: bool = False


class _Total(Shape):
    bits_per_second: Amount


class _End(Shape):
    sum_received: _Total | None = None
    sum_received_bidir_reverse: _Total | None = None


class _Settings(Shape):
    protocol: str = ""
    blksize: Amount = 0.0
    reverse: bool = False
    target_bitrate: Amount = 0.0


class _Connection(Shape):
    remote_host: str = ""


class _Start(Shape):
    connected: tuple[_Connection, ...] = ()
    connecting_to: object = None
    accepted_connection: object = None
    tcp_mss: Amount = 0.0
    tcp_mss_default: Amount = 0.0
    test_start: _Settings = _Settings.model_construct()


class _Report(Shape):
    start: _Start = _Start.model_construct()
    intervals: tuple[_Interval, ...] = ()
    end: _End = _End.model_construct()
    error: str = ""
    server_output_json: object = None
    server_output_text: str = ""


def fits(text: str) -> bool:
    return has_json(text) and _MARK.search(text[:100_000]) is not None


def read(text: str, wanted: TraceOptions) -> Log:
    check_wanted(wanted)
    unused, test = UnusedLines(), Test()
    report = shaped(_Report, _joined(list(json_values(text, unused, _shrink))), "iperf3")
    _add_report(report, test, is_server=report.start.accepted_connection is not None)
    if report.server_output_json:
        _add_report(shaped(_Report, report.server_output_json, "iperf3"), test, is_server=True)
    try:
        add_text(report.server_output_text, test)
    except InputError as error:
        raise InputError(f"in the server's output, {error}") from error
    test.notes += unused.notes()
    return line_rate_log(test, wanted)


def _shrink(value: dict[str, Any]) -> object:
    """Replace an interval's streams, which are most of a long log, with what is needed of them."""
    if "sum" in value and isinstance(value.get("streams"), list):
        streams = [each for each in value.pop("streams") if isinstance(each, dict)]
        windows = (each.get("snd_cwnd") for each in streams)
        value["window_bytes"] = sum(x for x in windows if isinstance(x, int) and 0 < x < 1e12)
        value["has_both_directions"] = len({each.get("sender") is True for each in streams}) > 1
    return value


def _joined(values: list[Any]) -> object:
    """Return the one report, which `--json-stream` writes as a row of events."""
    events = [each for each in values if isinstance(each, dict) and "event" in each]
    if len(values) - len(events) > 1:
        raise InputError(SECOND_TEST)
    if len(events) < len(values):  # --json-stream-full-output repeats the events as a report
        return next(each for each in values if not (isinstance(each, dict) and "event" in each))
    report: dict[str, Any] = {}
    intervals = []
    for each in events:
        if each["event"] == "interval":
            intervals.append(each.get("data"))
        elif each["event"] == "start" and intervals:
            raise InputError(SECOND_TEST)
        else:
            report[str(each["event"])] = each.get("data")
    return report | {"intervals": intervals}


def _add_report(report: _Report, test: Test, is_server: bool) -> None:
    start, settings = report.start, report.start.test_start
    if report.error:
        test.notes.append(f"iperf3 ended with an error: {quoted(report.error, 120)}")
    if not report.intervals:
        return
    protocol = settings.protocol.strip().upper()
    if protocol not in ("", "TCP", "UDP"):
        raise InputError(f"its protocol is {quoted(settings.protocol)}; only TCP and UDP are read")
    first = report.intervals[0]
    if first.has_both_directions and first.sum_bidir_reverse is None:
        raise InputError(
            "this release of iperf3 does not keep the two directions of --bidir apart in its "
            "sums; measure one direction at a time"
        )
    test.is_udp |= protocol == "UDP" or first.sum.packets is not None
    test.is_ipv6 |= any(":" in x.remote_host and "." not in x.remote_host for x in start.connected)
    test.is_paced |= settings.target_bitrate > 0
    mss = start.tcp_mss or start.tcp_mss_default
    test.payload = test.payload or (settings.blksize if test.is_udp else mss)
    forward = [each.sum for each in report.intervals]
    backward = [each.sum_bidir_reverse for each in report.intervals if each.sum_bidir_reverse]
    totals = report.end.sum_received, report.end.sum_received_bidir_reverse
    for sums, total in zip((forward, backward), totals, strict=True):
        if not sums:
            continue
        is_sender = _is_sender(sums[0], start, is_server)
        is_client = not is_server and (is_sender or start.connecting_to is not None)
        used = [each for each in sums if not each.omitted]
        series = Series(
            UPLOAD if is_sender == is_client else DOWNLOAD,
            is_sender,
            [Interval(max(each.start, 0.0), each.end, each.bits_per_second) for each in used],
            omitted=len(sums) - len(used),
            window_bytes=max(each.window_bytes for each in report.intervals),
            received_bps=total.bits_per_second if total and total.bits_per_second else None,
            lost=sum(each.lost_packets or 0 for each in used),
        )
        test.series.append(series)


def _is_sender(first: _Sum, start: _Start, is_server: bool) -> bool:
    """Older releases do not say, but their role or their columns show it."""
    if first.sender is not None:
        return first.sender
    if first.packets is not None:
        return first.lost_packets is None
    if is_server or start.connecting_to is not None:
        return is_server == start.test_start.reverse
    return first.retransmits is not None
