"""Seeded noise in the moment at which a packet meets a queue.

Without it, packets fall into step with the link, and the same flow finds the queue full every
time. Floyd and Jacobson, "On Traffic Phase Effects in Packet-Switched Gateways", advise a random
delay of about one packet's time on the link. Here only a packet that would wait anyway gets one,
so it costs no capacity and adds nothing to an idle path.

- The delay is part of the packet's wait, and at most two packets' time. To make up for it, a buffer
  that has overflowed keeps one packet's room free until it has run empty. A full queue's median is
  then within one packet's time of the arithmetic, and its longest wait within two.
- Under a scheme that lets packets overtake, such as FQ-CoDel, a packet might be sent next. There,
  the packets that come during one transmission only change places.
- A `linux:` scheme gets up to one packet's time ahead of its qdisc, unless that has a queue for
  each flow.
- A policer's noise is in its tokens, as `policer.py` describes. A real router adds no noise.
"""

import math
from heapq import heappop, heappush
from random import Random
from typing import Final

from fairbed.datapath.link.chain import LinkStage
from fairbed.datapath.link.conditions import KernelQueue
from fairbed.datapath.packet import TCP, Packet

# TCP sends in pairs, so its rhythm is two packets' time. The mean delay is then one packet's, and a
# full queue keeps that much room free, so as to be no longer for it.
SPREAD_PACKETS: Final = 2
_BURST_PART: Final = 1 / 16  # of the spread, within which a sender's packets are one burst


class _Sender:
    def __init__(self, key: bytes) -> None:
        self.key = key
        self.packets: list[Packet] = []  # mostly one, for which a deque is dear to make
        self.burst_ends = -math.inf
        self.burst_at = 0.0  # the moment that its last burst drew


class Noise:
    """Draws a moment for each packet. At each moment, the sender's oldest packet goes on."""

    def __init__(self, rng: Random) -> None:
        self.rng = rng
        self.packets = 0
        self.next_at = math.inf
        self.moments: list[tuple[float, float, int, _Sender]] = []  # with a rank among equals
        self.order = 0
        self.senders: dict[bytes, _Sender] = {}

    def hold(self, packet: Packet, spread_s: float) -> None:
        """Hold a packet for up to that long. A burst has one draw, and so stays a burst."""
        sender, now = self._sender_of(packet), packet.time
        if now >= sender.burst_ends:
            sender.burst_ends = now + _BURST_PART * spread_s
            sender.burst_at = now + spread_s * self.rng.random()
        self._add(sender, packet, at=max(sender.burst_at, now), rank=0.0)

    def shuffle(self, packet: Packet, until: float) -> None:
        """Hold a packet until that moment, at which those that are held go in random order."""
        self._add(self._sender_of(packet), packet, at=until, rank=self.rng.random())

    def _sender_of(self, packet: Packet) -> _Sender:
        # Datagrams go by their address alone, since the fragments of one have no ports.
        key = packet.flow if packet.protocol == TCP else packet.source
        sender = self.senders.get(key)
        if sender is None:
            sender = self.senders[key] = _Sender(key)
        return sender

    def _add(self, sender: _Sender, packet: Packet, at: float, rank: float) -> None:
        sender.packets.append(packet)
        self.packets += packet.segments
        self.order += 1
        heappush(self.moments, (at, rank, self.order, sender))
        self.next_at = self.moments[0][0]

    def pop(self) -> Packet:
        """Return the packet that goes on at `next_at`."""
        sender = heappop(self.moments)[3]
        packet = sender.packets.pop(0)
        if not sender.packets:
            del self.senders[sender.key]
        self.packets -= packet.segments
        self.next_at = self.moments[0][0] if self.moments else math.inf
        return packet

    def flush(self) -> list[Packet]:
        return [self.pop() for _ in range(len(self.moments))]


class KernelQueueNoise(LinkStage):
    """The noise for a qdisc of the kernel's, which lies behind the daemon's link.

    The daemon cannot see that queue, so it works out the backlog from the packets that it passes.
    It delays packets while that is over half of the buffer.
    """

    def __init__(self, next_stage: LinkStage, queue: KernelQueue, rng: Random) -> None:
        self.next, self.queue = next_stage, queue
        self.noise = Noise(rng)
        self.empty_at = 0.0
        self.packet_s = 0.0  # the recent mean time of a packet on the link

    def accept(self, packet: Packet) -> None:
        now, queue = packet.time, self.queue
        self.advance(now)
        own_s = 8.0 * packet.size / queue.rate_bps
        self.packet_s += (own_s - self.packet_s) / 16
        buffer_s = queue.buffer.value * (
            self.packet_s if queue.buffer.packets else 8 / queue.rate_bps
        )
        backlog_s = max(self.empty_at - now, 0.0)
        self.empty_at = now + min(backlog_s + own_s, buffer_s + own_s)
        self.noise.hold(packet, self.packet_s if backlog_s > buffer_s / 2 else 0.0)
        self.advance(now)

    def advance(self, now: float) -> None:
        noise = self.noise
        while (at := noise.next_at) <= now:
            packet = noise.pop()
            packet.time = at
            self.next.accept(packet)
        self.next.advance(now)

    def next_due(self, coming: float) -> float:
        return self.next.next_due(min(coming, self.noise.next_at))

    def flush(self, now: float) -> list[Packet]:
        return self.next.flush(now) + self.noise.flush()

    def held(self) -> int:
        return self.noise.packets + self.next.held()
