"""A scheme for the studies whose source has a loss at fixed intervals. A link's loss is random."""

from dataclasses import dataclass
from typing import ClassVar

from fairbed.datapath.discipline import Discipline, Drop
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import param


@dataclass(frozen=True)
class PeriodicLossParams:
    every: int = param(100, "drops one packet in so many")


class PeriodicLoss(Discipline):
    """A drop-tail FIFO that also drops every nth arrival."""

    Params: ClassVar[type] = PeriodicLossParams
    headers_only: ClassVar[bool] = True

    def setup(self) -> None:
        self.since_loss = 0

    def enqueue(self, packet: Packet, now: float) -> None:
        self.since_loss += 1
        if self.since_loss < self.params.every:
            super().enqueue(packet, now)
            return
        self.since_loss = 0
        self.drop(packet, Drop.EARLY)
