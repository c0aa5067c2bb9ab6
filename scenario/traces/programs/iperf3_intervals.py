"""What iperf3 measured becomes the rate of a line, in IP bytes.

iperf3 counts only payload, so the headers are added, which is 3.6% for TCP over IPv4. Where the log
gives no packet size, packets have 1500 bytes. Several streams are summed. For `--bidir`, the
scenario names a direction, as in `trace_columns = ["time", "download"]`. The client sends the
`upload`. Intervals that `-O` omits are left out, as are those of under a quarter of the usual
length.

The receiver's intervals are used if the log has them. A UDP sender's are refused, since they do not
show what arrived. A TCP sender's count what it wrote into its socket, in bursts. They are joined
into longer steps wherever they stay within one buffer of a steady rate, and end at the receiver's
total. That buffer is taken to be twice the largest window, or what was unsent at the end, and at
least 256 KiB. A log without the receiver's total is refused if the buffer is over 5% of all that
was written.
"""

import math
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from statistics import median
from typing import NamedTuple

from fairbed.datapath.errors import InputError
from fairbed.datapath.units import rounded_rate
from fairbed.scenario.traces.log import Log, Rows, TraceOptions

UPLOAD, DOWNLOAD = "upload", "download"  # from the client to the server, and back
SECOND_TEST = "it holds more than one of iperf3's tests; keep one"

_MTU = 1500
_IPV4, _IPV6, _UDP, _TCP, _TCP_TIMESTAMPS = 20, 40, 8, 20, 12  # bytes of each header
_LEAST_MSS = 500
_LEAST_BUFFER_BITS = 8 * 256 * 1024  # two of iperf3's writes
_BUFFER_WINDOWS = 2  # Linux lets a socket's buffer grow with its congestion window
_MOST_UNKNOWN = 0.05  # of all that was written, where no total says how much of it arrived
_MOST_SEARCHED = 20_000_000  # points, which bounds the time that a crafted log can take
_USE_RECEIVER = "use the receiver's log, or run the client with --get-server-output"


class Interval(NamedTuple):
    start_s: float
    end_s: float
    rate_bps: float


@dataclass
class Series:
    """What one end reported of one direction, over all of its streams."""

    direction: str
    is_sender: bool
    intervals: list[Interval] = field(default_factory=list)
    omitted: int = 0  # intervals, by -O
    window_bytes: float = 0.0  # the largest congestion window
    received_bps: float | None = None  # the receiver's mean, from the totals
    lost: float = 0.0  # datagrams


@dataclass
class Test:
    series: list[Series] = field(default_factory=list)
    is_udp: bool = False
    is_ipv6: bool = False
    is_paced: bool = False  # by -b
    payload: float = 0.0  # of a datagram, or TCP's MSS; 0 if the log does not say
    notes: list[str] = field(default_factory=list)


def check_wanted(wanted: TraceOptions) -> None:
    if wanted.is_delay:
        raise InputError(
            "iperf3's output gives a rate; use it as trace, and ping's output for the delay"
        )
    if wanted.units:
        raise InputError("iperf3's output says what it holds; remove trace_unit")


def line_rate_log(test: Test, wanted: TraceOptions) -> Log:
    series = _chosen(test, wanted)
    notes = list(test.notes)
    intervals = _whole_intervals(series, notes)
    if series.is_sender and test.is_udp:
        raise InputError(
            f"it has the rate at which UDP was sent, and not what arrived; {_USE_RECEIVER}"
        )
    if series.is_sender:
        written, intervals = len(intervals), _arrivals(intervals, series)
        notes.append(
            "a TCP sender's intervals count what was written into its socket, so only changes that "
            f"its buffer cannot explain are kept: {len(intervals)} of its {written} rates; for "
            f"every interval, {_USE_RECEIVER}"
        )
    if not series.lost if test.is_udp else test.is_paced:
        why = "no datagram was lost" if test.is_udp else "-b limited the sender"
        notes.append(f"{why}, so the line may be faster than these rates")
    if len({each.direction for each in test.series if each.intervals}) > 1:
        notes.append("--bidir loaded both directions at once, which can lower the rate of each")
    rows, scale = Rows(), _ip_bytes_per_byte(test)
    for each in intervals:
        rows.add(each.start_s, each.rate_bps * scale)
    end = "sender" if series.is_sender else "receiver"
    protocol = "UDP" if test.is_udp else "TCP"
    read_as = (
        f"iperf3's {protocol} {series.direction} at the {end}, plus {scale - 1:.1%} of headers"
    )
    last_s = max(intervals[-1].end_s - intervals[-1].start_s, 1e-6)
    return rows.log(is_delay=False, read_as=read_as, notes=notes, interval_s=last_s)


def _chosen(test: Test, wanted: TraceOptions) -> Series:
    """Return the wanted direction, as its receiver saw it if the log has that."""
    measured = [each for each in test.series if each.intervals]
    directions = sorted({each.direction for each in measured})
    if not directions:
        why = test.notes[0] if test.notes else "did its test fail, or run with -i 0?"
        if any(each.omitted for each in test.series):
            why = "-O has marked them all as omitted"
        raise InputError(f"it has none of iperf3's intervals; {why}")
    direction = wanted.columns[-1].lower() if wanted.columns else directions[0]
    if direction not in directions or (len(directions) > 1 and not wanted.columns):
        raise InputError(
            f"it has iperf3's {' and '.join(directions)}; say which the link follows, like "
            f'trace_columns = ["time", "{directions[0]}"]'
        )
    both_ends = (each for each in measured if each.direction == direction)
    return min(both_ends, key=lambda each: each.is_sender)


def _whole_intervals(series: Series, notes: list[str]) -> list[Interval]:
    """Leave out the sliver with which a test often ends, since it holds only a few packets."""
    if any(b.start_s < a.start_s or b == a for a, b in pairwise(series.intervals)):
        raise InputError(SECOND_TEST)
    usual_s = median(each.end_s - each.start_s for each in series.intervals)
    whole = [each for each in series.intervals if each.end_s - each.start_s > max(usual_s / 4, 0)]
    if not whole:
        raise InputError("none of its intervals has a length")
    if series.omitted:
        notes.append(f"the {series.omitted} intervals that -O marked as omitted are not used")
    if slivers := len(series.intervals) - len(whole):
        notes.append(f"intervals of under a quarter of the usual length are not used: {slivers}")
    if skips := [a.end_s for a, b in pairwise(whole) if b.start_s - a.end_s > usual_s / 2]:
        notes.append(f"intervals are missing after {skips[0]:g}s, and there the last rate holds")
    return whole


def _arrivals(writes: list[Interval], series: Series) -> list[Interval]:
    """Estimate what arrived from what a TCP sender wrote into its socket.

    The two differ by the data in the socket's buffer. So the curve of all bits written is lowered
    to end at the receiver's total, and then made straight wherever it stays within one buffer of
    a straight line (Douglas and Peucker's simplification).
    """
    times_s = [*(each.start_s for each in writes), writes[-1].end_s]
    spans = zip(writes, pairwise(times_s), strict=True)
    written = list(accumulate(each.rate_bps * (end - start) for each, (start, end) in spans))
    length_s = times_s[-1] - times_s[0]
    buffer_bits = max(_LEAST_BUFFER_BITS, 8 * _BUFFER_WINDOWS * series.window_bytes)
    unsent = 0.0
    if series.received_bps is not None:
        unsent = written[-1] - series.received_bps * length_s
    elif buffer_bits > _MOST_UNKNOWN * written[-1]:
        raise InputError(
            f"it has the rate at which TCP was written into a socket, "
            f"{rounded_rate(written[-1] / length_s)}, and not what arrived; {_USE_RECEIVER}"
        )
    arrived = [0.0, *(max(bits - unsent, 0.0) for bits in written)]
    corners = _corners(times_s, arrived, max(buffer_bits, abs(unsent)))
    return [
        Interval(times_s[a], times_s[b], (arrived[b] - arrived[a]) / (times_s[b] - times_s[a]))
        for a, b in pairwise(corners)
        if times_s[b] > times_s[a]
    ]


def _corners(xs: list[float], ys: list[float], tolerance: float) -> list[int]:
    """Return the indexes of the points between which a curve is straight within the tolerance."""
    corners, pending, searched = {0, len(xs) - 1}, [(0, len(xs) - 1)], 0
    while pending:
        a, b = pending.pop()
        searched += b - a
        if searched > _MOST_SEARCHED:
            corners.update(range(a, b))
        elif b - a > 1 and xs[b] > xs[a]:
            slope = (ys[b] - ys[a]) / (xs[b] - xs[a])
            distance, far = max(
                (abs(ys[n] - ys[a] - slope * (xs[n] - xs[a])), n) for n in range(a + 1, b)
            )
            if distance > tolerance:
                corners.add(far)
                pending += (a, far), (far, b)
    return sorted(corners)


def _ip_bytes_per_byte(test: Test) -> float:
    """iperf3 counts payload. Where the log gives no packet size, packets have 1500 bytes."""
    ip = _IPV6 if test.is_ipv6 else _IPV4
    if test.is_udp:
        payload = test.payload or _MTU - ip - _UDP
        fragments = math.ceil((payload + _UDP) / (_MTU - ip))
        return 1 + (_UDP + fragments * ip) / payload
    has_timestamps = test.payload != _MTU - ip - _TCP
    headers = ip + _TCP + (_TCP_TIMESTAMPS if has_timestamps else 0)
    return 1 + headers / (test.payload if test.payload >= _LEAST_MSS else _MTU - headers)
