"""Xu, Ha, Rhee, Goel and Eggert, RFC 9438, "CUBIC for Fast and Long-Distance Networks".

Its tables 1 and 2 give the average window of Reno and of CUBIC if one packet in every 1/p is lost.
CUBIC keeps to Reno's window until its own curve gives more, which takes a long time between losses.
"""

from dataclasses import replace
from typing import NamedTuple

from fairbed.scenario.reading.document import from_tables
from fairbed.studies.papers import periodic_loss
from fairbed.studies.papers.claims import near
from fairbed.studies.papers.plots import Points, curves
from fairbed.studies.papers.readings import reading
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import Case, Criterion, Plot, Study


class _Cell(NamedTuple):
    cc: str
    rtt_ms: int
    every: int  # 1/p

    def name(self) -> str:
        return f"rfc9438-{self.cc}-{self.rtt_ms}ms-{self.every}"


_EVERY = (100, 1000, 10_000)
_COLUMNS = {  # CUBIC's are those for C = 0.4
    ("reno", 100): (12, 38, 120),
    ("cubic", 100): (12, 38, 187),
    ("reno", 10): (12, 38, 120),
    ("cubic", 10): (12, 38, 120),
}
_WINDOWS = {
    _Cell(cc, rtt_ms, every): window
    for (cc, rtt_ms), column in _COLUMNS.items()
    for every, window in zip(_EVERY, column, strict=True)
}
_CELLS = {cell.name(): cell for cell in _WINDOWS}
_NAMES = {"reno": "Reno", "cubic": "CUBIC"}
_SCHEME = f"{periodic_loss.__file__}:PeriodicLoss"
_PACKET_MBIT = 0.012
_WARMUP_LOSSES, _LOSSES = 10, 30
_MARGIN = 0.15


def _case(cell: _Cell) -> Case:
    window, rtt_s = _WINDOWS[cell], cell.rtt_ms / 1000
    between_losses_s = cell.every / window * rtt_s
    link = {
        "from": "a",
        "to": "b",
        "rate": f"{4 * window * _PACKET_MBIT / rtt_s:g}Mbit",
        "delay": f"{cell.rtt_ms / 2}ms",
        "buffer": f"{2 * window}p",
        "reverse": {"scheme": "fifo"},
    }
    tables = {
        "clock": "virtual",
        "duration": f"{_LOSSES * between_losses_s:.1f}s",
        "warmup": f"{_WARMUP_LOSSES * between_losses_s:.1f}s",
        "segments": 1,
        "link": [link],
        "flow": [{"cc": cell.cc, "tcp": {"delayed_ack": False}}],
        "scheme": {"periodicloss": {"every": cell.every}},
    }
    return Case(cell.name(), from_tables(tables, "rfc9438"), (_SCHEME,))


@reading
def _window(data: Data, cell: _Cell) -> float:
    """Return the packets that arrive in a round trip. A control may have another round trip."""
    rtt_s = _CELLS[data.actual(cell.name())].rtt_ms / 1000
    return data.rates(cell.name(), _SCHEME)[0] / _PACKET_MBIT * rtt_s


def _control(cell: _Cell) -> _Cell:
    """Return the other side of the Reno-friendly region's border, or else another loss rate."""
    beyond = _Cell("cubic", 100, 10_000)
    if cell == beyond:
        return cell._replace(cc="reno")
    if cell.every == beyond.every:
        return beyond
    return cell._replace(every=10 * cell.every)


def _claim(cell: _Cell) -> Criterion:
    text = f"{_NAMES[cell.cc]}'s window at {cell.rtt_ms} ms, with one loss in {cell.every:,}"
    claim = near(_WINDOWS[cell], _MARGIN * _WINDOWS[cell], text, _window(cell))
    return replace(claim, about="own", control={cell.name(): _control(cell).name()})


def _plot(rtt_ms: int) -> Plot:
    def points(data: Data) -> Points:
        series: dict[str, dict[float, float]] = {}
        for cc, name in _NAMES.items():
            cells = [_Cell(cc, rtt_ms, every) for every in _EVERY]
            series[f"{name}, measured"] = {1 / x.every: _window(x)(data) for x in cells}
            series[f"{name}, in the RFC"] = {1 / x.every: _WINDOWS[x] for x in cells}
        return series

    labels = f"A round trip of {rtt_ms} ms", "Loss rate", "Packets in a round trip"
    return curves(f"{rtt_ms}ms", labels, points, log=True)


STUDIES = [
    Study(
        "rfc9438/windows",
        "CUBIC's and Reno's average window against the loss rate",
        [*map(_case, _WINDOWS)],
        [*map(_claim, _WINDOWS)],
        [_plot(100), _plot(10)],
        'The source is tables 1 and 2 of RFC 9438, "CUBIC for Fast and Long-Distance Networks", '
        "by Xu and others. We read them in its draft, and run their first three rows. The tables "
        "assume that losses come at fixed intervals, so here the queue drops every 100th, 1,000th "
        "or 10,000th packet. One flow has a link of four times the rate that it should reach, and "
        "each packet is acknowledged. Its window is the number of packets that arrive in a round "
        "trip. A run lasts for about 30 losses, and the first third is left out, so that it does "
        "not matter how slow start or HyStart ended. Linux's CUBIC has C = 0.4. It also has fast "
        "convergence, which the tables leave out. The margin of 15% is ours. It allows for that, "
        "and for the round trip that TCP needs to repair each loss. Linux's CUBIC falls further "
        "short where both the window and the round trip are small, since it works out its growth "
        "only every 31 ms while the window stands still.",
    )
]
