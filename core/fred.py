"""Flow Random Early Drop (Lin and Morris 1997): RED with an account for each queued flow.

A flow's strikes are forgotten with its last queued packet.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from fairbed.core.red import RedParams, RedState, Spread
from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import Fraction, param
from fairbed.datapath.units import Amount


@dataclass(frozen=True)
class FredParams:
    min_th: Amount | None = param(None, "also the most that one flow may queue: buffer / 4")
    max_th: Amount | None = param(None, "average queue at which drops are forced: 2 min_th")
    max_p: Fraction = param(0.02, "probability at max_th")
    w_q: Fraction = param(0.002, "weight of a sample in the average")
    min_q: int | None = param(None, "packets a flow may always queue: 2, or 4 in a large buffer")
    many_flows: bool = param(False, "past max_th, allow each flow two packets")
    spread: Spread = param("uniform", "gaps between random drops, as for red")

    def __post_init__(self) -> None:
        RedParams(self.min_th, self.max_th)  # the same rules hold


class _Account:
    __slots__ = ("packets", "size", "strikes")

    def __init__(self) -> None:
        self.packets = self.size = self.strikes = 0


class Fred(Discipline):
    """RED that drops only from flows holding more than their part of the queue."""

    Params: ClassVar[type] = FredParams
    headers_only: ClassVar[bool] = True
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S / 2

    def setup(self) -> None:
        params: FredParams = self.params
        red = RedParams(max_p=params.max_p, w_q=params.w_q, gentle=False, spread=params.spread)
        self.red = RedState(red, self.rng)
        self.accounts: dict[bytes, _Account] = {}  # a flow is forgotten with its last packet

    def tune(self) -> None:
        params: FredParams = self.params
        buffer = self.link.buffer
        high = params.max_th
        half = Amount(high.value / 2, high.packets) if high else None
        low = params.min_th or half or Amount(buffer.value / 4, buffer.packets)
        high = high or Amount(2 * low.value, low.packets)
        self.red.params = replace(self.red.params, min_th=low, max_th=high)
        self.red.tune(self.link)
        self.min_q = params.min_q or (4 if buffer.in_packets(self.link.mtu) >= 100 else 2)

    def enqueue(self, packet: Packet, now: float) -> None:
        flow = packet.flow
        account = self.accounts.get(flow) or _Account()
        if not self.queue:
            self.red.average(0, 0, now)
        reason = (
            Drop.OVERFLOW
            if self.overfull()
            else self._judge(account, packet.size // packet.segments)
        )
        if reason:
            self.drop(packet, reason)
            return
        self.accounts[flow] = account
        account.packets += packet.segments
        account.size += packet.size
        self.queue.append(packet)
        self.red.average(self.packets, self.bytes, now, packet.segments)

    def _judge(self, account: _Account, size: int) -> Drop | None:
        red = self.red
        one = 1 if red.in_packets else size
        qlen = account.packets if red.in_packets else account.size
        avgcq = max(one, red.avg / max(len(self.accounts), 1))
        crowded = red.avg >= red.max_th
        if self.params.many_flows:
            too_many = qlen >= (2 * one if crowded else red.min_th)
        else:
            too_many = qlen >= red.min_th or (crowded and qlen > 2 * avgcq)
        if too_many or (qlen >= avgcq and account.strikes > 1):
            account.strikes += 1
            return Drop.OVER_SHARE
        if crowded:
            red.count = 0
            return None if self.params.many_flows else Drop.FORCED
        robust = qlen >= max(self.min_q * one, avgcq)
        p_b = red.probability(self.params.max_p)
        if p_b and not robust:
            red.count += 1
            return None
        return Drop.EARLY if red.chooses(p_b) else None

    def dequeue(self, now: float) -> Packet | None:
        if not self.queue:
            return None
        packet = self.queue.popleft()
        flow = packet.flow
        account = self.accounts[flow]
        account.packets -= packet.segments
        account.size -= packet.size
        if not account.packets:
            del self.accounts[flow]
        self.red.idle_since = now
        left = self.packets - packet.segments
        self.red.average(left, self.bytes - packet.size, now, packet.segments)
        return packet
