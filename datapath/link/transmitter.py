"""The transmitter of a link: discipline, then rate, then delay.

It keeps its own clock, which moves by arrival stamps and transmission times. How late the
daemon wakes therefore changes neither the capacity nor which packets are dropped.
"""

import math
from collections import Counter, deque
from heapq import heappop, heappush
from operator import attrgetter
from random import Random
from typing import Final

from fairbed.datapath.discipline import Discipline, Drop
from fairbed.datapath.events import LinkEvents
from fairbed.datapath.link.conditions import Conditions
from fairbed.datapath.link.impairments import Fate, Impairment, impairments
from fairbed.datapath.link.stage import Stage
from fairbed.datapath.link.trace import Trace, TracePlayer
from fairbed.datapath.link.waits import Waits
from fairbed.datapath.packet import Packet
from fairbed.datapath.stats import LinkStats

TRACE_RATE_WINDOW_S: Final = 0.25  # a discipline is told a trace's mean rate over this long
_LEAST_TRACE_RATE_BPS: Final = 12_000.0


class Transmitter(Stage):
    def __init__(
        self,
        discipline: Discipline,
        schedule: tuple[Conditions, ...],
        rng: Random,
        trace: Trace | None = None,
    ) -> None:
        super().__init__()
        self.discipline = discipline
        self.dropped = discipline.dropped
        self.rng = rng
        self.trace = trace
        self.player: TracePlayer | None = None
        self.pending = deque(schedule[1:])
        self.conditions = schedule[0]
        self.rate_bps = self.delay_s = 0.0
        self.settings: dict[str, object] = {}  # of the impairments that come after the queue
        self.impairments: list[Impairment] = []
        self.is_plain = True  # a packet takes just its own size, at a steady rate
        self.up = True
        self.epoch = math.inf
        self.next_change = math.inf
        self.clock = 0.0
        self.free_at = 0.0  # when the transmitter can start on another packet
        # `free_at` follows from these, since adding up small times would add up their rounding.
        self.busy_since = 0.0
        self.busy_bits = 0.0
        self.leaving: Packet | None = None  # the last one that the transmitter started on
        self.leaving_jitter_s = 0.0
        self.leaving_copies = 0
        self.owes_dequeue = False  # the discipline has not yet been found empty
        self.last_due = 0.0
        self.due_before = 0.0  # of the packet ahead of the one that is leaving
        self.in_flight: deque[Packet] = deque()
        self.strays: list[tuple[float, int, Packet]] = []  # in flight, and out of line
        self.stray_order = 0
        self.last_stray_due = 0.0
        self.impaired: Counter[str] = Counter()
        self.overhead_bytes = 0
        self.framing = discipline.framing(discipline.params)
        self.extra_bytes = 0  # that the line has carried besides the packets' own
        self.in_flight_packets = 0
        self.sent_bytes = 0
        self.lost: dict[str, int] = {}
        self.waits = Waits()
        self.events: LinkEvents | None = None
        self.apply(self.conditions, 0.0)

    def report_to(self, events: LinkEvents) -> None:
        self.events = events
        self.discipline._report_to(events)

    def begin(self, epoch: float) -> None:
        self.epoch = epoch
        if self.events is not None:
            self.events.epoch = epoch
        self.player = TracePlayer(self.trace) if self.trace else None
        self.next_change = epoch
        self.is_plain = self.is_plain and self.player is None

    def _at(self, now: float) -> None:
        """The time of the drops and marks that follow."""
        if self.events is not None:
            self.events.now = now

    def apply(self, conditions: Conditions, now: float) -> None:
        """Change the link, also for the packet that is leaving.

        Only going down loses packets: that one, and those in the buffer.
        """
        self._at(now)
        leaving = self.leaving if self.free_at > now else None
        if leaving is not None and not conditions.up:
            self._abandon(leaving, now)
        elif self.player is None:
            self.busy_bits = max(self.free_at - now, 0.0) * self.rate_bps
            self.busy_since = now
            self.free_at = now + self.busy_bits / conditions.rate_bps
        stages = conditions.netem
        earlier = () if stages is None else stages.keys
        settings = {key: x for key, x in conditions.impairments.items() if key not in earlier}
        if settings != self.settings:
            self.settings, self.impairments = settings, impairments(settings, self.rng)
        self.conditions = conditions
        self.rate_bps = conditions.rate_bps
        self.delay_s = 0.0 if "delay" in earlier else conditions.delay_s
        self.overhead_bytes = conditions.overhead_bytes
        adds_bytes = self.overhead_bytes or self.framing or (stages is not None and stages.cells)
        self.is_plain = self.player is None and not adds_bytes
        self.up = conditions.up
        if leaving is not None and self.in_flight and self.in_flight[-1] is leaving:
            due = self.free_at + max(self.delay_s + self.leaving_jitter_s, 0.0)
            leaving.time = self.last_due = max(due, self.due_before)
        self._tell_discipline(self.discipline.link.rate_bps if self.player else self.rate_bps)
        while not self.up and (packet := self.discipline.give_up(now)) is not None:
            self._lose(packet, Drop.LINK_DOWN)

    def reschedule(self, schedule: tuple[Conditions, ...], now: float) -> None:
        """Its first step is due by now."""
        self.pending = deque(schedule)
        self.next_change = now
        self._change()

    def replace_discipline(self, new: Discipline) -> None:
        """The old one's packets are sent first, and the new one goes on with its counters."""
        old = self.discipline
        if self.free_at < self.clock:
            self._resume(self.clock)
        while (packet := old.give_up(self.free_at)) is not None:
            self._count_wait(packet, self.free_at, self.free_at - packet.time)
            self._occupy(packet)
            packet.time = self.last_due = max(self.free_at + self.delay_s, self.last_due)
            self.in_flight.append(packet)
            self.in_flight_packets += packet.segments
        new.arrived, new.sent, new.marks, new.drops = old.arrived, old.sent, old.marks, old.drops
        new.dropped = self.dropped
        self.discipline, self.leaving = new, None
        self.framing = new.framing(new.params)
        self.apply(self.conditions, self.clock)

    def _abandon(self, leaving: Packet, now: float) -> None:
        own_bytes, extra_bytes = self._unsent_bytes(now)
        self.sent_bytes -= own_bytes
        self.extra_bytes -= extra_bytes
        self.free_at = now
        if self.player is not None:
            self.player.abandon(own_bytes + extra_bytes)
        if self.in_flight and self.in_flight[-1] is leaving:
            self.last_due = self.due_before
            self.in_flight_packets -= leaving.segments
            self._lose(self.in_flight.pop(), Drop.LINK_DOWN)

    def _unsent_bytes(self, now: float) -> tuple[int, int]:
        """Of the packet that is leaving and its copies: their own, and those that the line adds."""
        if self.leaving is None or self.free_at <= now:
            return 0, 0
        if self.player is not None:
            unsent = self.player.unsent_bytes(now - self.epoch)
        else:
            unsent = int((self.free_at - now) * self.rate_bps / 8.0)
        line_bytes = self._line_bytes(self.leaving)
        unsent = min(unsent, line_bytes * (1 + self.leaving_copies))
        own = unsent * self.leaving.size // line_bytes
        return own, unsent - own

    def _tell_discipline(self, rate_bps: float) -> None:
        self.discipline.link.rate_bps = rate_bps
        self.discipline.link.buffer = self.conditions.buffer
        self.discipline.link_changed()

    def _change(self) -> None:
        at = self.next_change
        while self.pending and self.epoch + self.pending[0].at_s <= at:
            self.apply(self.pending.popleft(), at)
        self.next_change = self.epoch + self.pending[0].at_s if self.pending else math.inf
        if self.trace is not None:
            bits = self.trace.bits(at - self.epoch, at - self.epoch + TRACE_RATE_WINDOW_S)
            self._tell_discipline(max(bits / TRACE_RATE_WINDOW_S, _LEAST_TRACE_RATE_BPS))
            self.next_change = min(self.next_change, at + TRACE_RATE_WINDOW_S)

    def arrive(self, packets: list[Packet]) -> None:
        self._admit(packets, are_new=True)

    def _admit(self, packets: list[Packet], are_new: bool) -> None:
        """Those that come from an earlier stage have had their arrival reported there."""
        discipline = self.discipline
        for packet in packets:
            now = packet.time
            if now < self.clock:
                now = packet.time = self.clock
            if now >= self.next_change:
                self._advance_queue(now)
            elif self.owes_dequeue and self.free_at <= now:
                self._transmit(now)
            self.clock = now
            if self.events is not None:
                self.events.now = now
                if are_new:
                    self.events.arrival(packet, now)
            if not self.up:
                self._lose(packet, Drop.LINK_DOWN)
                continue
            discipline.offer(packet, now)
            self.owes_dequeue = True
            if self.free_at <= now:
                self._resume(now)
                self._transmit(now)

    def _resume(self, now: float) -> None:
        """The transmitter has been idle until now."""
        self.free_at = self.busy_since = now
        self.busy_bits = 0.0
        if self.player is not None:
            self.player.resume(now - self.epoch)

    def advance(self, now: float) -> None:
        self._advance_queue(now)

    def _advance_queue(self, now: float) -> None:
        while self.next_change <= now:
            self._transmit(self.next_change)
            self._change()
        self._transmit(now)
        if now > self.clock:
            self.clock = now

    def _transmit(self, now: float) -> None:
        discipline = self.discipline
        while self.owes_dequeue and self.free_at <= now:
            start = self.free_at
            if self.events is not None:
                self.events.now = start
            packet = discipline.take(start)
            if packet is None:
                self.owes_dequeue = discipline.packets > 0
                if discipline.packets and self._waited_out_cap(now):
                    continue
                return
            self._count_wait(packet, start, start - packet.time)
            self.leaving = packet
            self.leaving_copies = 0
            if self.is_plain:
                self.sent_bytes += packet.size
                self.busy_bits += 8.0 * packet.size
                self.free_at = self.busy_since + self.busy_bits / self.rate_bps
            else:
                self._occupy(packet)
            self.leaving_jitter_s = 0.0
            if self.impairments and not self._impair(packet):
                continue
            due = self.free_at + self.delay_s + self.leaving_jitter_s
            self.due_before = self.last_due
            if due > self.last_due:  # neither jitter nor a shorter delay reorders
                self.last_due = due
            packet.time = self.last_due
            self.in_flight.append(packet)
            self.in_flight_packets += packet.segments

    def _count_wait(self, packet: Packet, now: float, waited_s: float) -> None:
        self.waits.count(packet, waited_s)
        if self.events is not None:
            self.events.departure(packet, now, waited_s)

    def _waited_out_cap(self, now: float) -> bool:
        discipline = self.discipline
        if discipline.ready_at <= self.free_at:
            raise RuntimeError(
                f"{type(discipline).__name__}.dequeue gave nothing while "
                f"{discipline.packets} packets are neither sent nor dropped"
            )
        discipline.found_empty += 1  # this backlog is none that the link could have served
        if discipline.ready_at > now:
            return False
        self._resume(discipline.ready_at)
        return True

    def _line_bytes(self, packet: Packet) -> int:
        size = self.conditions.line_bytes(packet.size / packet.segments, self.framing)
        if self.player is not None:
            size += self.player.trace.framing_bytes
        return round(size * packet.segments)

    def _occupy(self, packet: Packet) -> None:
        self.sent_bytes += packet.size
        line_bytes = self._line_bytes(packet)
        self.extra_bytes += line_bytes - packet.size
        if self.player is None:
            self.busy_bits += 8.0 * line_bytes
            self.free_at = self.busy_since + self.busy_bits / self.rate_bps
        else:
            self.free_at = self.epoch + self.player.finish(line_bytes)

    def _impair(self, packet: Packet) -> bool:
        """Whether it goes on in line with the others."""
        fate = Fate(packet, self.free_at - self.epoch)
        for impair in self.impairments:
            impair(fate)
        if fate.lost:
            self._lose(packet, Drop.LINK_LOSS)
            return False
        self.leaving_copies = fate.copies
        for _ in range(fate.copies):
            self._occupy(packet)
        if fate.copies:
            self.fates[packet] = fate
            self.impaired["duplicated"] += fate.copies
        if fate.damaged:
            self.impaired["corrupted"] += fate.damaged
        self.leaving_jitter_s = max(fate.extra_s, -self.delay_s)
        if not fate.keeps_order:
            packet.time = self.free_at + self.delay_s + self.leaving_jitter_s
            latest = max(self.last_due, self.last_stray_due)
            if packet.time < latest:
                self.impaired["reordered"] += packet.segments
            self.last_stray_due = max(self.last_stray_due, packet.time)
            self._send_out_of_line(packet)
        return fate.keeps_order

    def _send_out_of_line(self, packet: Packet) -> None:
        self.in_flight_packets += packet.segments
        self.stray_order += 1
        heappush(self.strays, (packet.time, self.stray_order, packet))

    def _lose(self, packet: Packet, reason: str) -> None:
        self.lost[reason] = self.lost.get(reason, 0) + packet.segments
        self.dropped.append(packet)
        self.fates.pop(packet, None)
        if self.events is not None:
            self.events.drop(packet, reason)

    def release(self, now: float, until: float) -> list[Packet]:
        self.advance(now)
        due: list[Packet] = []
        in_flight = self.in_flight
        while in_flight and in_flight[0].time <= until:
            packet = in_flight.popleft()
            self.in_flight_packets -= packet.segments
            due.append(packet)
        if self.strays:
            while self.strays and self.strays[0][0] <= until:
                due.append(heappop(self.strays)[2])
                self.in_flight_packets -= due[-1].segments
            due.sort(key=attrgetter("time"))
        return due

    def next_due(self) -> float:
        """A change can bring a packet's time forward, so it counts too."""
        due = self.in_flight[0].time if self.in_flight else math.inf
        if self.strays:
            due = min(due, self.strays[0][0])
        if self.discipline.packets and (self.impairments or not self.in_flight):
            # The next packet may overtake those in flight.
            due = min(due, max(self.free_at, self.discipline.ready_at))
        return min(due, self.next_change) if due < math.inf else due

    def flush(self, now: float) -> list[Packet]:
        self._at(now)
        packets = [*self.in_flight, *(entry[2] for entry in self.strays)]
        self.strays.clear()
        self.in_flight.clear()
        self.in_flight_packets = 0
        while (packet := self.discipline.give_up(now)) is not None:
            packets.append(packet)
        return packets

    def held(self) -> int:
        return self.discipline.packets + self.in_flight_packets

    def stats(self, detailed: bool) -> LinkStats:
        discipline = self.discipline
        own_bytes, extra_bytes = self._unsent_bytes(self.clock)
        return LinkStats(
            rate_bps=discipline.link.rate_bps if self.up else 0.0,
            sent=discipline.sent,
            sent_bytes=self.sent_bytes - own_bytes,
            line_bytes=self.sent_bytes - own_bytes + self.extra_bytes - extra_bytes,
            found_empty=discipline.found_empty,
            queue_packets=discipline.packets,
            queue_bytes=discipline.bytes,
            queue_delay_sum_s=self.waits.sum_s,
            marks=discipline.marks,
            drops={
                str(reason): n
                for reason, n in (Counter(discipline.drops) + Counter(self.lost)).items()
            },
            impaired=dict(self.impaired),
            gauges=discipline.gauges(),
            queue_delay_bins=self.waits.bins() if detailed else {},
            small_delay_bins=dict(self.waits.small_bins) if detailed else {},
            flows_queued=self.waits.by_flow(detailed),
        )
