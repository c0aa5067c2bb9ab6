"""Bianchi, "Performance Analysis of the IEEE 802.11 Distributed Coordination Function".

Stations that always have a frame to send lose ever more of the air to collisions. The model is
written out here from the paper's equations and 802.11n's times, and uses nothing of the link's.
"""

from dataclasses import replace

from fairbed.scenario.reading.document import Tables, from_tables
from fairbed.studies.papers.claims import near
from fairbed.studies.papers.plots import Points, curves
from fairbed.studies.papers.readings import total_mbps
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import Case, Criterion, Study

_STATIONS = (1, 2, 5, 10, 20)
_PHY_MBPS = 26
_WINDOW, _DOUBLINGS, _SLOT_US = 16, 6, 9  # the paper's W, m and sigma
_OVERHEAD_US = 43 + 40 + 16 + 32  # AIFS, the preamble, SIFS and the block ACK
_PACKET_BITS, _FRAME_BITS = 12_000, 12_352
_MARGIN = 0.1


def model_mbps(stations: int, frames: int) -> float:
    """Return the saturation throughput under basic access, where a collision lasts as a success."""
    low, high = 0.0, 1.0
    for _ in range(50):  # for tau, the chance that a station sends in a slot
        tau = (low + high) / 2
        p = 1 - (1 - tau) ** (stations - 1)
        slots = 1 + _WINDOW + p * _WINDOW * sum((2 * p) ** stage for stage in range(_DOUBLINGS))
        low, high = (tau, high) if tau < 2 / slots else (low, tau)
    idle, success = (1 - tau) ** stations, stations * tau * (1 - tau) ** (stations - 1)
    busy_us = _OVERHEAD_US + frames * _FRAME_BITS / _PHY_MBPS
    return success * frames * _PACKET_BITS / (idle * _SLOT_US + (1 - idle) * busy_us)


def _case(name: str, stations: int, link: Tables) -> Case:
    hosts = [f"s{number}" for number in range(stations)]
    flood = {"to": "ap", "type": "udp", "rate": f"{2 * _PHY_MBPS / stations:g}Mbit"}
    tables = {
        "duration": "6s",
        "warmup": "1s",
        "tool": "builtin",
        "link": [{"from": "ap", "to": "home", "buffer": "100p"} | link],
        "host": [{"name": host, "at": "home"} for host in hosts],
        "flow": [flood | {"name": host, "from": host} for host in hosts],
    }
    return Case(f"bianchi-{name}", from_tables(tables, "bianchi"), ("fifo",))


_WIFI: Tables = {"medium": "wifi", "phy_rate": f"{_PHY_MBPS}Mbit"}
# By the stations and the frames in a transmission.
_CASES = {
    (n, frames): _case(f"{n}x{frames}", n, _WIFI | {"ampdu_frames": frames})
    for n, frames in (*((n, 1) for n in _STATIONS), (10, 8))
}
_WIRE = _case("wire", 2, {"rate": f"{_PHY_MBPS}Mbit"})  # the control, on which nothing contends


def _claim(stations: int, frames: int) -> Criterion:
    case, mbps = _CASES[stations, frames], round(model_mbps(stations, frames), 2)
    text = f"Mbit/s of {stations} stations" if stations > 1 else "Mbit/s of one station"
    text += f", in aggregates of {frames} frames" if frames > 1 else ""
    claim = near(mbps, _MARGIN * mbps, text, total_mbps(case, "fifo", ""))
    return replace(claim, about="own", control={case.name: _WIRE.name})


def _points(data: Data) -> Points:
    measured: dict[float, float] = {
        n: total_mbps(_CASES[n, 1], "fifo", "")(data) for n in _STATIONS
    }
    return {"fifo measured": measured, "fifo model": {n: model_mbps(n, 1) for n in range(1, 21)}}


_LABELS = "Saturation throughput", "Stations", "Mbit/s"
STUDIES = [
    Study(
        "bianchi/saturation",
        "The throughput of 1 to 20 stations that always have a frame",
        [*_CASES.values(), _WIRE],
        [_claim(*key) for key in _CASES],
        [curves("saturation", _LABELS, _points, ticks=_STATIONS)],
        'The source is "Performance Analysis of the IEEE 802.11 Distributed Coordination '
        'Function", by Bianchi. Its model says how much stations lose to collisions. '
        "The paper's own figures are for a radio of 1 Mbit/s. Here its model has 802.11n's times, "
        "at 26 Mbit/s and with packets of 1,500 bytes. It retries for ever, and the link 7 times. "
        "The margin of 10% is ours.",
    )
]
