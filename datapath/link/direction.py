"""One direction of a link: its transmitter, and netem ahead of that if a schedule has it."""

from collections import Counter
from dataclasses import replace
from random import Random

from fairbed.datapath.discipline import Discipline, Drop
from fairbed.datapath.link.conditions import Conditions
from fairbed.datapath.link.netem import Netem
from fairbed.datapath.link.trace import Trace
from fairbed.datapath.link.transmitter import Transmitter
from fairbed.datapath.packet import Packet
from fairbed.datapath.stats import LinkStats


class Link(Transmitter):
    def __init__(
        self,
        discipline: Discipline,
        schedule: tuple[Conditions, ...],
        rng: Random,
        trace: Trace | None = None,
    ) -> None:
        self.netem: Netem | None = None
        self.bypassed = 0  # packets that netem has sent past the discipline
        super().__init__(discipline, schedule, rng, trace)
        self._expect_netem(schedule)
        self._configure_netem(0.0)

    def _expect_netem(self, schedule: tuple[Conditions, ...]) -> None:
        if self.netem is None and any(step.netem is not None for step in schedule):
            self.netem = Netem(self.rng, self._lose, self.copies)

    def _configure_netem(self, now: float) -> None:
        if self.netem is not None:
            self.netem.configure(self.conditions, now)

    def apply(self, conditions: Conditions, now: float) -> None:
        super().apply(conditions, now)
        self._configure_netem(now)

    def reschedule(self, schedule: tuple[Conditions, ...], now: float) -> None:
        self._expect_netem(schedule)
        super().reschedule(schedule, now)

    def arrive(self, packets: list[Packet]) -> None:
        if self.netem is None:
            super().arrive(packets)
            return
        for packet in packets:
            self._enter_netem(self.netem, packet)

    def _enter_netem(self, netem: Netem, packet: Packet) -> None:
        now = max(packet.time, self.clock)
        self.advance(now)
        if self.events is not None:
            self.events.now = now
            self.events.arrival(packet, now)
        if not self.up:
            self._lose(packet, Drop.LINK_DOWN)
            return
        discipline, queued = self.discipline, 0
        # Any other discipline chooses for itself what to drop, within a buffer of that size.
        if netem.stages.holds_queue and discipline.is_drop_tail and not netem.stages.paces_itself:
            queued = discipline.packets + int(self.free_at > now)
        marks = netem.marks
        netem.enqueue(packet, now, queued)
        if self.events is not None and netem.marks > marks:
            self.events.mark(packet)
        while netem.hastened:
            first = netem.hastened.pop()
            first.time = now
            if "rate" in netem.stages.keys:
                self._bypass(first, 0.0)
                continue
            self._admit([first], are_new=False)
            overtakes = netem.stages.holds_queue and discipline.is_drop_tail
            if overtakes and discipline.queue and discipline.queue[-1] is first:
                discipline.queue.rotate()
        self.advance(now)

    def advance(self, now: float) -> None:
        if self.netem is not None:
            self._leave_netem(self.netem, now)
        self._advance_queue(now)

    def _leave_netem(self, netem: Netem, now: float) -> None:
        while netem.next_try <= now:
            at = max(netem.next_try, self.clock)
            self._advance_queue(at)
            leaving = netem.dequeue(at)
            if leaving is not None:
                leaving[0].time = at
                if netem.stages.paces_itself and self.up:
                    self._bypass(leaving[0], leaving[1])
                else:
                    self._admit([leaving[0]], are_new=False)

    def _bypass(self, packet: Packet, waited_s: float) -> None:
        """Send it at once, without the discipline and the rate."""
        self.bypassed += packet.segments
        self.sent_bytes += packet.size
        self.extra_bytes += self._line_bytes(packet) - packet.size
        self._count_wait(packet, packet.time, waited_s)
        packet.time += self.delay_s
        self._send_out_of_line(packet)

    def next_due(self) -> float:
        due = super().next_due()
        if self.netem is not None and self.netem.next_try < due:
            return min(self.netem.next_try, self.next_change)
        return due

    def flush(self, now: float) -> list[Packet]:
        return super().flush(now) + ([] if self.netem is None else self.netem.flush())

    def held(self) -> int:
        return super().held() + (0 if self.netem is None else self.netem.held)

    def stats(self, detailed: bool) -> LinkStats:
        stats = super().stats(detailed)
        if self.netem is None:
            return stats
        return replace(
            stats,
            sent=stats.sent + self.bypassed,
            marks=stats.marks + self.netem.marks,
            impaired=dict(Counter(stats.impaired) + self.netem.impaired),
        )
