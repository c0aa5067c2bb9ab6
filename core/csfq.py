"""CSFQ's core (Stoica, Shenker and Zhang, slides 8 to 11 and "Algorithm Details").

It drops with the probability 1 - fair rate / label, and rewrites the labels that it has cut.

It has both amendments. An overflow takes 1% off the fair rate, up to a quarter in one window, and
a link stays uncongested until half its buffer is used.

Departures:
- An uncongested link drops nothing, where the slides would hold flows to the largest recent label.
- The fair rate never exceeds the largest recent label.
- Unlabelled packets count together as one flow.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Final

from fairbed.datapath.discipline import Discipline, Drop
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


class FairRate:
    """The paper's alpha for one link, from what arrives there and what is accepted."""

    def __init__(self, params: CsfqParams) -> None:
        self.k_c = params.k_c
        self.arrivals = RateMeter(params.k_alpha)
        self.accepted = RateMeter(params.k_alpha)
        self.alpha = math.inf  # infinite while nothing need be dropped
        self.congested = False
        self.window_start = 0.0
        self.largest = 0.0
        self.largest_before = 0.0
        self.cuts = 0

    def count(self, rate: float, size: int, rejected: bool, now: float) -> None:
        """A packet of a flow that has this rate."""
        self.arrivals.add(size, now)
        self.accepted.add(0 if rejected else size, now)
        if rate > self.largest:
            self.largest = rate

    def overflowed(self) -> None:
        if self.cuts < MAX_CUTS:
            self.cuts += 1
            self.alpha *= OVERFLOW_CUT

    def update(self, capacity: float, congested: bool, queue_stands: bool, now: float) -> None:
        if congested == self.congested and now < self.window_start + self.k_c:
            return
        largest = max(self.largest, self.largest_before)
        if congested and self.congested:
            self.alpha = min(self.alpha * capacity / max(self.accepted.rate_bps, 1.0), largest)
        elif congested:
            self.alpha = min(self.alpha, largest)
        elif not self.congested:
            # The slides take the largest label, which clips any flow that grows. As in the
            # authors' code, that holds only while a queue stands.
            self.alpha = self.largest if queue_stands else math.inf
        self.congested = congested
        self.window_start = now
        self.largest_before, self.largest = self.largest, 0.0
        self.cuts = 0


class Csfq(Discipline):
    """FIFO that drops by the rate in each label, against its estimate of the fair rate."""

    Params: ClassVar[type] = CsfqParams

    def setup(self) -> None:
        self.fair = FairRate(self.params)
        self.unlabelled = RateMeter(self.params.k_alpha)  # all of them count as one flow
        self.threshold: float = self.params.threshold

    def enqueue(self, packet: Packet, now: float) -> None:
        rate = self.rate_of(packet, now)
        rejected = self.admit(packet, rate, self.fair.alpha)
        self.estimate(rate, packet.size, rejected, now)

    def rate_of(self, packet: Packet, now: float) -> float:
        label = packet.label(CSFQ_DSCP)
        return self.unlabelled.add(packet.size, now) if label is None else decode_rate(label)

    def admit(self, packet: Packet, rate: float, alpha: float) -> bool:
        """Queue or drop it. True if it was dropped for being over its share."""
        excess = rate > alpha
        if excess and self.rng.random() * rate > alpha:
            self.drop(packet, Drop.OVER_SHARE)
            return True
        if self.overfull():
            self.drop(packet, Drop.OVERFLOW)
            self.fair.overflowed()
        else:
            if excess and packet.label(CSFQ_DSCP) is not None:
                packet.set_label(CSFQ_DSCP, encode_rate(alpha))
            self.queue.append(packet)
        return False

    def estimate(self, rate: float, size: int, rejected: bool, now: float) -> None:
        fair, buffer, capacity = self.fair, self.link.buffer, self.link.rate_bps
        fair.count(rate, size, rejected, now)
        # Amendment 2.
        stands = (self.packets if buffer.packets else self.bytes) >= self.threshold * buffer.value
        congested = fair.arrivals.rate_bps >= capacity and (fair.congested or stands)
        fair.update(capacity, congested, stands, now)

    def gauges(self) -> dict[str, float]:
        return {"fair_rate_bps": self.fair.alpha} if self.fair.alpha < math.inf else {}
