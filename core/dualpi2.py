"""DualPI2 (RFC 9332, appendix A), after Linux's sch_dualpi2.

Departures:
- Like Linux, and unlike the RFC's pseudocode, it marks L packets by a step and draws random
  numbers.
- Unlike in Linux, the limit is the link's buffer, and the step is at least two packet times, which
  a slow link needs.
"""

from collections import deque
from dataclasses import dataclass
from typing import ClassVar, Final

from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop
from fairbed.datapath.packet import ECN_BITS, Packet
from fairbed.datapath.params import Fraction, Seconds, param

_L4S: Final = 0x01  # ECT(1) and CE (RFC 9331)
_MOST_IDLE_UPDATES: Final = 500  # enough for any probability to have decayed


@dataclass(frozen=True)
class Dualpi2Params:
    target: Seconds = param(0.015, "delay aimed at in the classic queue")
    tupdate: Seconds = param(0.016, "time between updates of the base probability p'")
    alpha: float = param(0.16, "gain on the distance from the target, in Hz")
    beta: float = param(3.2, "gain on the delay's trend, in Hz")
    coupling_factor: float = param(2.0, "k: L packets are marked with k p'")
    step_thresh: Seconds | None = param(None, "delay that always marks L: 1ms, or 2 packet times")
    classic_protection: Fraction = param(0.1, "share kept for the classic queue")
    any_ect: bool = param(False, "also take ECT(0) for L4S, as DCTCP needs")
    ecn: bool = param(True, "mark ECN-capable packets in place of dropping")


class Dualpi2(Discipline):
    """A short queue for L4S and a PI-controlled one for the rest, with coupled signals."""

    Params: ClassVar[type] = Dualpi2Params
    headers_only: ClassVar[bool] = True
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S / 2

    def setup(self) -> None:
        self.low: deque[Packet] = deque()  # `self.queue` is the classic one
        self.p = self.old_delay_s = self.next_update = self.credit = self.low_delay_s = 0.0
        self.mask = ECN_BITS if self.params.any_ect else _L4S

    def tune(self) -> None:
        packet_s = 8 * self.link.mtu / self.link.rate_bps
        self.step_s: float = self.params.step_thresh or max(0.001, 2 * packet_s)

    def enqueue(self, packet: Packet, now: float) -> None:
        self._catch_up(now)
        if not (self.low or self.queue):
            self.credit = self.link.mtu * (2 * self.params.classic_protection - 1)
        if self.overfull():
            self.drop(packet, Drop.OVERFLOW)
        else:
            (self.low if packet.tos & self.mask else self.queue).append(packet)

    def _catch_up(self, now: float) -> None:
        params: Dualpi2Params = self.params
        self.next_update = max(self.next_update, now - _MOST_IDLE_UPDATES * params.tupdate)
        while self.next_update <= now:
            at = self.next_update
            delay_s = max([0.0, *(at - each[0].time for each in (self.low, self.queue) if each)])
            step = params.alpha * (delay_s - params.target)
            self.p = min(max(self.p + step + params.beta * (delay_s - self.old_delay_s), 0.0), 1.0)
            self.old_delay_s = delay_s
            self.next_update += params.tupdate

    def dequeue(self, now: float) -> Packet | None:
        self._catch_up(now)
        share: float = self.params.classic_protection
        while self.low or self.queue:
            is_low = bool(self.low) and (not self.queue or self.credit <= 0)
            packet = (self.low if is_low else self.queue).popleft()
            if self._drops(packet, is_low, now):
                self.drop(packet, Drop.EARLY)
                continue
            if self.queue if is_low else self.low:
                self.credit += (share if is_low else share - 1) * packet.size
            return packet
        return None

    def _drops(self, packet: Packet, is_low: bool, now: float) -> bool:
        params: Dualpi2Params = self.params
        p = self.p if self.bytes - packet.size >= 2 * self.link.mtu else 0.0
        coupled = params.coupling_factor * p
        classic = p > 0 and self.rng.random() < p * p
        if coupled > 1 and classic:  # overload: ECN no longer saves a packet
            return True
        signals = classic
        if is_low:
            self.low_delay_s = now - packet.time
            signals = self.low_delay_s > self.step_s or (p > 0 and self.rng.random() < coupled)
        return signals and not (params.ecn and self.mark(packet))

    def gauges(self) -> dict[str, float]:
        return {"base_probability": self.p, "l_queue_delay_ms": 1000 * self.low_delay_s}
