"""Mathis, Semke, Mahdavi and Ott, "The Macroscopic Behavior of the TCP Congestion Avoidance
Algorithm". Under a loss rate of p, Reno sends C / sqrt(p) packets in each round trip.
"""

import math
from dataclasses import replace
from statistics import linear_regression

from fairbed.scenario.reading.document import from_tables
from fairbed.studies.papers.claims import near
from fairbed.studies.papers.plots import Points, curves
from fairbed.studies.papers.readings import reading
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import Case, Criterion, Study

_C = 1.31  # for random loss, and an ACK for every packet
_LOSSES = (0.002, 0.005, 0.02)
_RTT_S, _PACKET_MBIT = 0.1, 0.012


def _case(cc: str, loss: float, seconds: int) -> Case:
    link = {"from": "a", "to": "b", "rate": "10Mbit", "delay": f"{_RTT_S / 2}s", "loss": loss}
    run = {"duration": f"{seconds}s", "warmup": f"{seconds / 5}s", "tool": "builtin", "segments": 1}
    flow = {"cc": cc, "tcp": {"delayed_ack": False}}
    scenario = from_tables(run | {"link": [link], "flow": [flow]}, "mathis")
    return Case(f"mathis-{cc}-{loss}", scenario, ("fifo",))


_RENO = {loss: _case("reno", loss, 100) for loss in _LOSSES}
_BBR = {loss: _case("bbr", loss, 10) for loss in _LOSSES}  # the control: it hardly heeds a loss


def _window(loss: float, data: Data) -> float:
    """Return the packets that arrive in a round trip."""
    return data.rates(_RENO[loss].name, "fifo")[0] / _PACKET_MBIT * _RTT_S


@reading
def _constant(data: Data, loss: float) -> float:
    return _window(loss, data) * math.sqrt(loss)


def _exponent(data: Data) -> float:
    logarithms = [math.log(_window(loss, data)) for loss in _LOSSES]
    return linear_regression([*map(math.log, _LOSSES)], logarithms).slope


def _points(data: Data) -> Points:
    model = {loss: _C / math.sqrt(loss) for loss in _LOSSES}
    return {"fifo measured": {x: _window(x, data) for x in _LOSSES}, "fifo model": model}


_LABELS = "Reno under random loss", "Loss rate", "Packets in a round trip"


def _claim(claim: Criterion, *losses: float) -> Criterion:
    return replace(claim, about="own", control={_RENO[p].name: _BBR[p].name for p in losses})


_CLAIMS = [
    *(_claim(near(_C, 0.2 * _C, f"C at a loss of {p:.1%}", _constant(p)), p) for p in _LOSSES),
    _claim(near(-0.5, 0.1, "The exponent of the loss rate", _exponent), *_LOSSES),
]
STUDIES = [
    Study(
        "mathis/loss",
        "Reno's rate against random loss",
        [*_RENO.values(), *_BBR.values()],
        _CLAIMS,
        [curves("window", _LABELS, _points, log=True)],
        'The source is "The Macroscopic Behavior of the TCP Congestion Avoidance Algorithm", by '
        "Mathis, Semke, Mahdavi and Ott. Under a loss rate of p, Reno sends C / √p packets in a "
        "round trip. C is 1.31 if losses are random and each packet is acknowledged, so here the "
        "receiver does not delay its ACKs. One flow has a round trip of 100 ms, and never fills "
        "its link of 10 Mbit/s. The law leaves out timeouts, which grow common as the loss rises. "
        "The margins, 20% of C and 0.1 in the exponent, are ours.",
    )
]
