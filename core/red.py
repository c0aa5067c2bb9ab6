"""Random Early Detection (Floyd and Jacobson 1993), and the parts that its variants reuse.

Departures:
- Gentle mode and ECN are added. The probability ignores packet size.
- As in ns-2, a queue of one packet is left alone, unless `when_drained` is set. Past the upper
  limit even ECN-capable packets are dropped, unless `harddrop` is off.
- The default `spread` is ns-2's `wait`. With `uniform`, which is the paper's rule and Linux's, the
  same `max_p` signals three times as often.
"""

import math
from dataclasses import dataclass
from random import Random
from typing import ClassVar, Literal

from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop, LinkInfo
from fairbed.datapath.errors import InputError
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import Fraction, param
from fairbed.datapath.units import Amount

Spread = Literal["wait", "uniform", "none"]


@dataclass(frozen=True)
class RedParams:
    min_th: Amount | None = param(None, "average queue at which signals start: buffer / 8")
    max_th: Amount | None = param(None, "average queue at which they reach max_p: 3 min_th")
    max_p: Fraction = param(0.1, "probability at max_th")
    w_q: Fraction | None = param(None, "weight of a sample in the average: a second's packets")
    gentle: bool = param(True, "rise from max_p to 1 between max_th and twice that")
    ramp: bool = param(True, "false uses max_p all the way from min_th to max_th")
    spread: Spread = param("wait", "gaps between signals: ns-2's wait, 1993's uniform, or none")
    ecn: bool = param(False, "mark ECN-capable packets in place of early drops")
    harddrop: bool = param(True, "false also marks in place of the drops that a long queue forces")
    when_drained: bool = param(False, "signal even if at most one packet waits, as Linux does")

    def __post_init__(self) -> None:
        low, high = self.min_th, self.max_th
        if low and high and low.packets != high.packets:
            raise InputError("give min_th and max_th both in bytes or both in packets")
        if low and high and low.value >= high.value:
            raise InputError(f"min_th ({low}) must be below max_th ({high})")


class RedState:
    """One queue's average, thresholds and spreading, in the unit of its thresholds."""

    def __init__(self, params: RedParams, rng: Random) -> None:
        self.params = params
        self.rng = rng
        self.avg = 0.0
        self.count = 0  # arrivals since the last signal
        self.idle_since = 0.0
        self.in_packets = False
        self.min_th = self.max_th = self.w_q = self.packet_rate = 0.0

    def tune(self, link: LinkInfo, share: float = 1.0, min_th_part: float = 1 / 8) -> None:
        """`share` is the part of the link's rate and buffer that this queue can expect."""
        params = self.params
        self.in_packets = (params.min_th or params.max_th or link.buffer).packets
        packet = 1 if self.in_packets else link.mtu
        buffer = share * link.buffer.in_packets(link.mtu) * packet
        if params.min_th:
            self.min_th = params.min_th.value
        elif params.max_th:
            self.min_th = params.max_th.value / 3
        else:
            self.min_th = max(buffer * min_th_part, min(2 * packet, buffer / 3))
        self.max_th = params.max_th.value if params.max_th else 3 * self.min_th
        self.packet_rate = share * link.rate_bps / (8 * link.mtu)
        self.w_q = params.w_q or 1 - math.exp(-1 / max(self.packet_rate, 4.0))

    def average(self, packets: int, size: int, now: float, samples: int = 1) -> None:
        """Sample a backlog. An idle spell counts as the empty samples that it had room for."""
        if not packets and now > self.idle_since:
            self.avg *= math.pow(1 - self.w_q, (now - self.idle_since) * self.packet_rate)
            self.idle_since = now
        weight = self.w_q if samples == 1 else 1 - math.pow(1 - self.w_q, samples)
        self.avg += weight * ((packets if self.in_packets else size) - self.avg)

    def forced(self) -> bool:
        return self.avg >= self.max_th * (2 if self.params.gentle else 1)

    def probability(self, max_p: float) -> float:
        """The paper's p_b."""
        if self.avg < self.min_th:
            return 0.0
        if self.avg >= self.max_th:
            return max_p + (1 - max_p) * (self.avg / self.max_th - 1)
        if not self.params.ramp:
            return max_p
        return max_p * (self.avg - self.min_th) / (self.max_th - self.min_th)

    def chooses(self, p_b: float) -> bool:
        """Whether to signal on this arrival."""
        if p_b <= 0.0:
            self.count = 0
            return False
        spent = self.count * p_b
        if self.params.spread == "none":
            chosen = self.rng.random() < p_b
        elif self.params.spread == "uniform":  # gaps from 1 to 1/p_b
            chosen = self.rng.random() * (1 - spent) < p_b
        else:  # gaps from 1/p_b to 2/p_b
            chosen = spent >= 1 and self.rng.random() * (2 - spent) < p_b
        self.count = 0 if chosen else self.count + 1
        return chosen

    def may_signal(self, waiting: int) -> bool:
        """As in ns-2, a queue that has all but drained is left alone, whatever its average."""
        return waiting > 1 or self.params.when_drained

    def refuses(self, owner: Discipline, packet: Packet, p_b: float) -> bool:
        """Signal if that is due, and say whether the packet was dropped for it."""
        if self.forced():
            self.count = 0
            if self.params.ecn and not self.params.harddrop and owner.mark(packet):
                return False
            owner.drop(packet, Drop.FORCED)
            return True
        if self.chooses(p_b) and not (self.params.ecn and owner.mark(packet)):
            owner.drop(packet, Drop.EARLY)
            return True
        return False


class Red(Discipline):
    """FIFO that drops or marks at random as its average length grows."""

    Params: ClassVar[type] = RedParams
    headers_only: ClassVar[bool] = True
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S

    def setup(self) -> None:
        self.red = RedState(self.params, self.rng)

    def tune(self) -> None:
        self.red.tune(self.link)

    def probability(self, packet: Packet) -> float:
        return self.red.probability(self.params.max_p)

    def enqueue(self, packet: Packet, now: float) -> None:
        red = self.red
        red.average(self.packets - packet.segments, self.bytes - packet.size, now, packet.segments)
        may_signal = red.may_signal(len(self.queue))
        if self.overfull():
            self.drop(packet, Drop.OVERFLOW)
        elif not (may_signal and red.refuses(self, packet, self.probability(packet))):
            self.queue.append(packet)

    def dequeue(self, now: float) -> Packet | None:
        if not self.queue:
            return None
        self.red.idle_since = now
        return self.queue.popleft()

    def gauges(self) -> dict[str, float]:
        return {"avg_queue_packets" if self.red.in_packets else "avg_queue_bytes": self.red.avg}
