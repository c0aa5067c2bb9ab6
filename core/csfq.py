"""CSFQ's core (Stoica, Shenker and Zhang, slides 8 to 11 and "Algorithm Details")."""

import math
from dataclasses import dataclass
from typing import ClassVar, Final

from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop
from fairbed.datapath.labels import CSFQ_DSCP, decode_rate, encode_rate
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import Fraction, Seconds, param
from fairbed.datapath.rate_meter import RateMeter

OVERFLOW_CUT: Final = 0.99  # amendment 1
MAX_CUTS: Final = 29  # a quarter in all, in one window


@dataclass(frozen=True)
class CsfqParams:
    k_alpha: Seconds = param(0.1, "time constant of the arrival and acceptance rates")
    k_c: Seconds = param(0.1, "window between updates of the fair rate")
    threshold: Fraction = param(0.5, "part of the buffer below which a link stays uncongested")


class Csfq(Discipline):
    """FIFO that drops by the rate in each label, against its estimate of the fair rate."""

    Params: ClassVar[type] = CsfqParams
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S / 2

    def setup(self) -> None:
        self.arrivals = RateMeter(self.params.k_alpha)
        self.accepted = RateMeter(self.params.k_alpha)
        self.unlabelled = RateMeter(self.params.k_alpha)  # all of them count as one flow
        self.fair_rate = math.inf  # the paper's alpha; infinite while nothing need be dropped
        self.congested = False
        self.window_start = 0.0
        self.largest = 0.0
        self.largest_before = 0.0
        self.cuts = 0

    def enqueue(self, packet: Packet, now: float) -> None:
        label = packet.label(CSFQ_DSCP)
        rate = self.unlabelled.add(packet.size, now) if label is None else decode_rate(label)
        excess = rate > self.fair_rate
        rejected = excess and self.rng.random() * rate > self.fair_rate
        if rejected:
            self.drop(packet, Drop.OVER_SHARE)
        elif self.overfull():
            self.drop(packet, Drop.OVERFLOW)
            if self.cuts < MAX_CUTS:
                self.cuts += 1
                self.fair_rate *= OVERFLOW_CUT
        else:
            if excess and label is not None:
                packet.set_label(CSFQ_DSCP, encode_rate(self.fair_rate))
            self.queue.append(packet)
        self._estimate(rate, packet.size, rejected, now)

    def _estimate(self, rate: float, size: int, rejected: bool, now: float) -> None:
        params: CsfqParams = self.params
        capacity = self.link.rate_bps
        arriving = self.arrivals.add(size, now)
        accepted = self.accepted.add(0 if rejected else size, now)
        if rate > self.largest:
            self.largest = rate
        congested = arriving >= capacity and (self.congested or self._past_threshold())
        if congested == self.congested and now < self.window_start + params.k_c:
            return
        largest = max(self.largest, self.largest_before)
        if congested and self.congested:
            self.fair_rate = min(self.fair_rate * capacity / max(accepted, 1.0), largest)
        elif congested:
            self.fair_rate = min(self.fair_rate, largest)
        elif not self.congested:
            # The slides take the largest label, which clips any flow that grows. As in the
            # authors' code, that holds only while a queue stands.
            self.fair_rate = self.largest if self._past_threshold() else math.inf
        self.congested = congested
        self.window_start = now
        self.largest_before, self.largest = self.largest, 0.0
        self.cuts = 0

    def _past_threshold(self) -> bool:
        """Amendment 2."""
        buffer = self.link.buffer
        threshold: float = self.params.threshold
        return (self.packets if buffer.packets else self.bytes) >= threshold * buffer.value

    def gauges(self) -> dict[str, float]:
        return {"fair_rate_bps": self.fair_rate} if self.fair_rate < math.inf else {}
