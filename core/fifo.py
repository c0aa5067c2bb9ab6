"""Drop-tail FIFO, which can also mark at a threshold, as DCTCP needs (RFC 8257, 3.1)."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import param
from fairbed.datapath.units import Amount


@dataclass(frozen=True)
class FifoParams:
    mark_above: Amount | None = param(
        None, "marks the ECN-capable packets that meet a longer queue; by default it marks none"
    )


class Fifo(Discipline):
    """One queue that drops arrivals when it is full."""

    Params: ClassVar[type] = FifoParams
    headers_only: ClassVar[bool] = True
    is_drop_tail: ClassVar[bool] = True
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S

    def setup(self) -> None:
        threshold: Amount | None = self.params.mark_above
        self.most_packets: float = threshold.value if threshold and threshold.packets else math.inf
        self.most_bytes: float = (
            threshold.value if threshold and not threshold.packets else math.inf
        )

    def enqueue(self, packet: Packet, now: float) -> None:
        if self.overfull():
            self.drop(packet, Drop.OVERFLOW)
            return
        if (
            self.packets - packet.segments > self.most_packets
            or self.bytes - packet.size > self.most_bytes
        ):
            self.mark(packet)
        self.queue.append(packet)

    @classmethod
    def rewrites(cls, params: Any) -> bool:
        return params.mark_above is not None

    @classmethod
    def acts_at_backlog(cls, params: Any) -> Amount | None:
        threshold: Amount | None = params.mark_above
        return threshold
