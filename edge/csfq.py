"""CSFQ's edge (Stoica, Shenker and Zhang): the label is the flow's rate per unit of weight."""

from dataclasses import dataclass
from typing import ClassVar

from fairbed.datapath.labels import CSFQ_DSCP, encode_rate
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import Seconds, param
from fairbed.datapath.rate_meter import RateMeter
from fairbed.datapath.tagger import Tagger


@dataclass(frozen=True)
class CsfqTaggerParams:
    k: Seconds = param(0.1, "time constant of a flow's rate average")


class CsfqTagger(Tagger):
    Params: ClassVar[type] = CsfqTaggerParams
    dscp: ClassVar[int] = CSFQ_DSCP

    def setup(self, now: float) -> None:
        self.meter = RateMeter(self.params.k, now)

    def label(self, packet: Packet, now: float) -> int:
        return encode_rate(self.meter.add(packet.size, now) / self.weight)
