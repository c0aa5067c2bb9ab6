"""The stage ahead of a link's queue, where impairments act in the order of Linux's netem.

    duplicate, lose, corrupt ── limit ── reorder, or delay ── slots ── the link's queue and rate

A copy goes through the same steps by itself. netem's own rate is the link's, which comes to the
same as long as delays keep their order.
"""

import math
from heapq import heappop, heappush
from random import Random
from typing import Final

from fairbed.datapath.discipline import Drop
from fairbed.datapath.link.catalogue import impairments
from fairbed.datapath.link.chain import LinkLedger, LinkStage
from fairbed.datapath.link.conditions import NO_NETEM, Conditions, NetemStages
from fairbed.datapath.link.impairments import Fate, Impairment
from fairbed.datapath.link.impairments.draws import Correlated, Remainders
from fairbed.datapath.link.impairments.jitter import DISTRIBUTIONS
from fairbed.datapath.link.noise import SPREAD_PACKETS, Noise
from fairbed.datapath.link.queueing import QueueStage
from fairbed.datapath.packet import Packet

COPY_HANDLE: Final = -1  # the kernel knows nothing of a copy
_ETHERNET_BYTES: Final = 14


class _Slots:
    """The moments at which netem lets packets go, and what is left of the present one."""

    def __init__(self, stages: NetemStages, rng: Random, now: float) -> None:
        self.stages, self.rng = stages, rng
        self._open(now)

    def _open(self, at: float) -> None:
        self.opens_at = at
        self.packets = float(self.stages.slot_packets or math.inf)
        self.bytes = float(self.stages.slot_bytes or math.inf)

    def _draw(self, now: float) -> None:
        first, second = self.stages.slot
        if name := self.stages.slot_distribution:
            self._open(now + first + second * DISTRIBUTIONS[name](self.rng.random()))
        else:
            self._open(now + self.rng.uniform(first, second))

    def earliest(self, due: float, now: float) -> float:
        """Return when a packet that is due at that time may leave."""
        if self.opens_at < due:
            self._draw(now)
        return max(due, self.opens_at)

    def use(self, packet: Packet, now: float) -> None:
        self.packets -= 1
        self.bytes -= packet.size + _ETHERNET_BYTES
        if self.packets <= 0 or self.bytes <= 0:
            self._draw(now)


class _LineImpairments:
    """The impairments of one netem line, by the step at which each acts."""

    def __init__(self, conditions: Conditions, draws: list[Correlated], rng: Random) -> None:
        given, ahead = conditions.settings(), conditions.keys_ahead
        _, loss, duplicate, reorder, corrupt = draws

        def built(key: str, source: Random) -> list[Impairment]:
            return impairments(given, source, keys=[key] if key in ahead else [])

        self.losses = built("loss", loss) + built("gemodel", rng)
        self.losses += impairments(given, rng, keys=["loss state"])
        self.duplicates = built("duplicate", duplicate)
        self.reorders = built("reorder", reorder)
        self.damages = built("corrupt", corrupt)


def _struck(fate: Fate, by: list[Impairment]) -> Fate:
    for impair in by:
        impair(fate)
    return fate


class Netem(LinkStage):
    def __init__(self, ledger: LinkLedger, queue: QueueStage, rng: Random) -> None:
        self.ledger, self.rng = ledger, rng
        self.noise: Noise | None = None  # ahead of the limit, once that has been reached
        self.has_filled = False  # since it was last empty
        self.next = self.queue = queue
        self.draws = [Correlated(rng.random()) for _ in NO_NETEM.correlation]
        self.waiting: list[tuple[float, int, Packet]] = []
        self.packets = self.order = self.since_reorder = 0
        self.latest = 0.0  # at which a packet is due
        self.latest_delayed = 0.0  # the same, without netem's rate
        self.next_try = math.inf  # at which packets may leave
        self.line: object = None  # all that the impairments and the slots were built from
        self._follow(queue.conditions, 0.0)

    def configure(self, conditions: Conditions, now: float) -> None:
        while self.noise is not None and self.noise.packets:
            self._take(self.noise.pop(), now)
        self.next.configure(conditions, now)
        self._follow(conditions, now)

    def _follow(self, conditions: Conditions, now: float) -> None:
        stages, given = conditions.netem or NO_NETEM, conditions.impairments
        self.conditions, self.stages = conditions, stages
        # A buffer that was set after the line bounds the queue by itself.
        self.limit_is_buffer = conditions.buffer == stages.buffer and not stages.paces_itself
        self.delay_s = conditions.delay_s if "delay" in stages.keys else 0.0
        draws = Remainders(self.draws[0], given.get("jitter") or 0.0, given.get("distribution"))
        self.jitters = impairments(given, draws, keys={"jitter"}.intersection(stages.keys))
        line = stages, [given.get(key) for key in (*stages.keys, "loss_burst")]
        if line != self.line:  # or else chains of losses and slots keep their state
            self.line = line
            for each, part in zip(self.draws, stages.correlation, strict=True):
                each.part = part
            self.impairments = _LineImpairments(conditions, self.draws, self.rng)
            self.slots = _Slots(stages, self.rng, now) if stages.slot else None

    def accept(self, packet: Packet) -> None:
        now = packet.time
        self.advance(now)
        noise = self.noise
        self.has_filled &= self.packets + self.queue.backlog(now) > 0
        if noise is None or not (self.has_filled or noise.packets):
            self._take(packet, now)
        elif self.slots:
            noise.shuffle(packet, until=max(self.slots.opens_at, now))
        else:
            packet_s = 8.0 * packet.size / self.conditions.rate_bps
            noise.hold(packet, SPREAD_PACKETS * packet_s)
        self.advance(now)

    def _take(self, packet: Packet, now: float) -> None:
        """Its delay counts from its `time`, so any noise that it has had is part of that."""
        stages, queue = self.stages, self.queue
        self.ledger.at(now)
        if not self.conditions.up:
            self.ledger.lose(packet, Drop.LINK_DOWN)
            return
        # Any other discipline chooses for itself what to drop, within a buffer of that size.
        shares_limit = stages.holds_queue and queue.discipline.is_drop_tail
        queued = queue.backlog(now) if shares_limit and self.limit_is_buffer else 0
        # The room that makes up for the noise comes out of a queue, never out of the delay.
        if self.has_filled and self.noise is not None and not self.slots and queued > 1:
            queued += 1
        self.next_try = now  # Linux tries at each arrival, also at one that it drops
        for reordered in self._enqueue(packet, queued):
            reordered.time = now
            if "rate" in stages.keys:
                queue.send_at_once(reordered)
            elif shares_limit:
                queue.accept_first(reordered)
            else:
                queue.accept(reordered)

    def _enqueue(self, packet: Packet, queued: int) -> list[Packet]:
        """Return the packet and its copy if they skip the delay. `queued` counts in the limit."""
        ledger, line = self.ledger, self.impairments
        fate = _struck(Fate(packet), line.losses)
        if packet.handle != COPY_HANDLE:
            _struck(fate, line.duplicates)
        if fate.lost and self.stages.ecn and ledger.mark(packet):
            fate.lost = False
        if fate.lost and not fate.copies:  # a packet that is both lost and copied goes out once
            ledger.lose(packet, Drop.LINK_LOSS)
            return []
        if 0 < self.stages.limit <= self.packets + queued:
            ledger.lose(packet, Drop.OVERFLOW)
            self.has_filled = self.stages.limit > 1 and (queued > 0 or self.slots is not None)
            return []
        reordered: list[Packet] = []
        if fate.copies and not fate.lost:
            copy = Packet(packet.wire(), packet.size, packet.time, COPY_HANDLE)
            ledger.note_copy(packet, copy)
            reordered = self._enqueue(copy, queued)
        if _struck(fate, line.damages).damaged:
            ledger.impaired["corrupted"] += 1
        may_reorder = self.since_reorder >= self.stages.gap - 1
        if may_reorder and not _struck(fate, line.reorders).keeps_order:
            self.since_reorder = 0
            ledger.impaired["reordered"] += self.latest > packet.time
            return [packet, *reordered]
        self.since_reorder += 1
        self._hold(packet, _struck(fate, self.jitters).extra_s)
        return reordered

    def _hold(self, packet: Packet, extra_s: float) -> None:
        """Its delay and its own time at netem's rate are not waiting. The rest of its stay is."""
        due = packet.time + self.delay_s + extra_s  # one that is due in the past goes first
        ready = max(due, packet.time)
        if "rate" in self.stages.keys or not self.conditions.impairments.get("jitter_reorders"):
            due = max(ready, self.latest)
            ready = max(ready, self.latest_delayed)
        elif due < self.latest:
            self.ledger.impaired["reordered"] += packet.segments
        self.latest_delayed = max(self.latest_delayed, ready)
        sending_s = 0.0
        if self.stages.paces_itself:
            sending_s = 8 * self.conditions.line_bytes(packet.size, None) / self.conditions.rate_bps
        due += sending_s
        packet.waits_from += ready - packet.time + sending_s
        self.latest = max(self.latest, due)
        self.order += 1
        self.packets += packet.segments
        heappush(self.waiting, (due, self.order, packet))

    def advance(self, now: float) -> None:
        while self.noise is not None and (at := self.noise.next_at) <= now:
            self._send_until(math.nextafter(at, 0.0))  # a slot that opens then comes after it
            self._take(self.noise.pop(), at)
        self._send_until(now)

    def _send_until(self, now: float) -> None:
        while self.next_try <= now:
            self.next.advance(self.next_try)
            self._try_to_send(self.next_try)
        self.next.advance(now)

    def _try_to_send(self, now: float) -> None:
        """Pass on the first packet if it may leave, and set the time of the next try."""
        if not self.waiting:
            self.next_try = math.inf
            return
        due, _, packet = self.waiting[0]
        self.next_try = max(self.slots.earliest(due, now) if self.slots else due, now)
        if self.next_try > now:
            return
        heappop(self.waiting)
        self.packets -= packet.segments
        if self.slots:
            self.slots.use(packet, now)
        packet.time = now
        self.ledger.at(now)
        if self.stages.paces_itself and self.conditions.up:
            self.queue.send_at_once(packet)
        else:
            self.next.accept(packet)

    def next_due(self, coming: float) -> float:
        if self.noise is not None:
            coming = min(coming, self.noise.next_at)
        return self.next.next_due(min(coming, self.next_try))

    def flush(self, now: float) -> list[Packet]:
        packets = [entry[2] for entry in self.waiting]
        self.waiting, self.packets, self.next_try = [], 0, math.inf
        return self.next.flush(now) + packets + (self.noise.flush() if self.noise else [])

    def held(self) -> int:
        return self.packets + (self.noise.packets if self.noise else 0) + self.next.held()
