"""Joins one kernel queue to one stage, and keeps the account of what the emulator itself did.

    read = passed + dropped + held by the stage

Lateness is how long after its ideal time a packet really left. It covers slow reads too, since a
packet's ideal time follows from the kernel's arrival stamp.
"""

import math
import socket
from typing import Final

from fairbed.datapath.family import IPV4, IPV6
from fairbed.datapath.link.netem import COPY_HANDLE
from fairbed.datapath.link.stage import Stage
from fairbed.datapath.link.waits import Waits
from fairbed.datapath.nfqueue.driver import READ_BUDGET, Driver
from fairbed.datapath.nfqueue.path_waits import PathWaits
from fairbed.datapath.nfqueue.pcap import PcapWriter
from fairbed.datapath.nfqueue.spec import HEADER_BYTES, Watched
from fairbed.datapath.packet import Packet
from fairbed.datapath.stats import LATE_S, USUAL_LATENESS_S, Census, FlowCounters, PortStats
from fairbed.datapath.system import clock

_LATE_S: Final[float] = LATE_S
_USUAL_LATENESS_S: Final[float] = USUAL_LATENESS_S
_ANY: Final = 1 << 30


class Port:
    def __init__(
        self,
        name: str,
        driver: Driver,
        stage: Stage,
        watched: Watched | None = None,
        waits: Waits | None = None,
    ) -> None:
        self.name = name
        self.driver = driver
        self.stage = stage
        self.fd = driver.fileno()
        self.watched = watched or Watched()
        self.copiers: dict[int, socket.socket] = {}  # by IP version
        spec = driver.spec
        # Longer packets than this need a second look.
        copied = spec.copy_bytes if spec.copy_bytes > HEADER_BYTES else _ANY
        self.usual_bytes = min(spec.mtu or _ANY, copied, *(spec.segment_bytes or {}).values())
        self.mtu, self.segment_bytes = spec.mtu, spec.segment_bytes
        self.captures: tuple[PcapWriter, PcapWriter] | None = None
        self.waits = waits or Waits()  # in which the stage counts
        self.path_waits = waits if isinstance(waits, PathWaits) else None
        self.due = 0.0
        self.is_behind = False  # more waits to be read
        self.partner: Port | None = None  # whose stage shares a medium, and so steps with this one
        self.wall_steps = 0  # as of the last time that the queue was read empty
        self.read = 0
        self.passed = 0
        self.dropped = 0
        self.verdicts = 0  # an aggregate has one; the other counts are of wire packets
        self.by_flow: dict[bytes, FlowCounters] = {}
        self.copies_held = 0
        self.decided_packets = 0  # in wire packets, of those that `decided` gives
        # A live testbed is counted as it runs, so there the stage cannot be emptied for it.
        self.holding: set[Packet] | None = set() if self.watched.hosts else None
        self.late = 0
        self.lateness_sum_s = 0.0
        self.overdue_sum_s = 0.0
        self.worst_lateness_s = 0.0

    def step(self, readable: bool, now: float, lead_s: float, wall: clock.WallClock) -> bool:
        """Read, then give the verdicts due by `now + lead_s`. True if more waits to be read."""
        known_until = self._take(now, wall) if readable else now
        partner = self.partner
        if partner is None:
            self._give(known_until, max(now, known_until) + lead_s, wall)
            return readable and self.is_behind
        known_until = min(known_until, partner._take(now, wall))
        self._give(known_until, now + lead_s, wall)
        partner._give(known_until, now + lead_s, wall)
        self.due, partner.due = min(self.due, partner.due), math.inf
        return (readable and self.is_behind) or partner.is_behind

    def _take(self, now: float, wall: clock.WallClock) -> float:
        """Give the stage its arrivals, and return the time up to which it has them all."""
        packets = self._read(wall)
        self.is_behind = len(packets) == READ_BUDGET
        # The last may have come after the caller read the clock. And the stage's clock must not
        # pass packets that are still unread.
        if self.is_behind or (packets and packets[-1].time > now):
            now = packets[-1].time
        self._hand_over(packets, wall)
        return now

    def _give(self, known_until: float, until: float, wall: clock.WallClock) -> None:
        stage = self.stage
        passed = self._release(known_until, until)
        if passed:
            self._count_lateness(passed)
            self._decide(passed)
            self._count_left(passed, wall.offset_s)
        elif stage.dropped:
            self._decide(passed)
        self.due = stage.next_due()

    def _decide(self, passed: list[Packet]) -> None:
        """Give the verdicts on these packets, and on those that the stage has dropped."""
        dropped, fates = self.stage.dropped, self.stage.fates
        if self.path_waits is not None:
            self.path_waits.leave(passed, dropped, fates)
        if self.copies_held or fates:
            self._decide_with_copies(passed, dropped)
        else:
            self.driver.decide(passed, dropped)
        if dropped:
            self._count_gone(dropped)
            self._count_dropped(dropped)
            dropped.clear()

    def _release(self, known_until: float, until: float) -> list[Packet]:
        """A stage may copy a packet later than it came, as when noise has held it."""
        passed = self.stage.release(known_until, until)
        if self.stage.copies:
            self._count_copies()
        return passed

    def decided(self) -> list[Packet]:
        """Return the packets whose verdicts have been given, and are not yet due."""
        return []

    def _hand_over(self, packets: list[Packet], wall: clock.WallClock) -> None:
        if self.captures is not None:
            self.captures[0].write(packets, wall.offset_s)
        if self.holding is not None:
            self.holding.update(packets)
        if self.path_waits is not None:
            self.path_waits.arrive(packets)
        self.stage.arrive(packets)
        if self.stage.copies:
            self._count_copies()

    def _read(self, wall: clock.WallClock) -> list[Packet]:
        packets = self.driver.read(wall.offset_s)
        self.driver.count_unread(packets)
        now = wall.read()
        if wall.steps != self.wall_steps:  # their stamps may be from either side of the step
            for packet in packets:
                packet.time = packet.waits_from = now
            if len(packets) < READ_BUDGET:
                self.wall_steps = wall.steps
        return self._count_read(packets)

    def _count_read(self, packets: list[Packet]) -> list[Packet]:
        for packet in packets:
            if packet.size > self.usual_bytes:
                self._take_oversized(packet)
            self.read += packet.segments
        return packets

    def _take_oversized(self, packet: Packet) -> None:
        if self.segment_bytes is not None:
            segment_bytes = self.segment_bytes.get(packet.source, self.mtu)
            if packet.size > segment_bytes:
                packet.count_segments(segment_bytes)
            return
        spec = self.driver.spec
        if len(packet.data) < packet.size and spec.copy_bytes > HEADER_BYTES:
            packet.freeze()
        if spec.mtu:
            packet.size = (IPV4 if packet.ipv4 else IPV6).wire_bytes(packet.size, spec.mtu)

    def census(self, wall: clock.WallClock) -> Census:
        """Count by flow, and give no verdict. Only a live testbed's port can go on afterwards."""
        unread: list[Packet] = []
        while len(unread) < self.driver.spec.capacity:
            packets = self._read(wall)
            unread += packets
            if len(packets) < READ_BUDGET:
                break
        if self.holding is None:
            waiting = self.stage.flush(wall.read()) + self.decided() + unread
            self._count_copies()
            self._count_dropped(self.stage.dropped)
            self.stage.dropped.clear()
        else:
            self._hand_over(unread, wall)
            waiting = list(self.holding)
            if unread:
                self.due = 0.0
        held: dict[bytes, int] = {}
        for packet in waiting:
            key = self.watched.key(packet.source, packet.destination)
            held[key] = held.get(key, 0) + 1
        return Census({to: x.drop_verdicts - x.copies for to, x in self.by_flow.items()}, held)

    def pass_all(self, wall: clock.WallClock) -> None:
        """Let every packet go on at once, also those that are still unread."""
        self.driver.decide(self.stage.flush(wall.read()), self.stage.dropped)
        self.stage.dropped.clear()
        while unread := self._read(wall):
            self.driver.decide(unread, [])

    def _count_lateness(self, passed: list[Packet]) -> None:
        now = clock.now()
        for packet in passed:
            lateness_s = now - packet.time
            self.lateness_sum_s += lateness_s * packet.segments
            if lateness_s > _USUAL_LATENESS_S:
                self.overdue_sum_s += (lateness_s - _USUAL_LATENESS_S) * packet.segments
                if lateness_s > _LATE_S:
                    self.late += packet.segments
        self.worst_lateness_s = max(self.worst_lateness_s, now - passed[0].time)

    def _count_left(self, passed: list[Packet], wall_offset_s: float) -> None:
        self._count_gone(passed)
        for packet in passed:
            self.passed += packet.segments
        fates = self.stage.fates
        if self.captures is not None:
            left = [x for x in passed for _ in range(1 + fates[x].copies if x in fates else 1)]
            self.captures[1].write(left, wall_offset_s)
        if fates:
            for packet in passed:
                if fate := fates.pop(packet, None):
                    self._counters_of(packet).copies += fate.copies

    def _count_gone(self, packets: list[Packet]) -> None:
        if self.holding is not None:
            self.holding.difference_update(packets)
        copies = sum(x.handle == COPY_HANDLE for x in packets) if self.copies_held else 0
        self.copies_held -= copies
        self.verdicts += len(packets) - copies

    def _count_dropped(self, dropped: list[Packet]) -> None:
        for packet in dropped:
            self.dropped += packet.segments
            counters = self._counters_of(packet)
            counters.dropped += packet.segments
            counters.drop_verdicts += 1

    def _counters_of(self, packet: Packet) -> FlowCounters:
        found = self.by_flow.get(packet.destination)
        return found or self.by_flow.setdefault(
            self.watched.key(packet.source, packet.destination), FlowCounters()
        )

    def _count_copies(self) -> None:
        for packet in self.stage.copies:
            self._counters_of(packet).copies += 1
        if self.holding is not None:
            self.holding.update(self.stage.copies)
        self.read += len(self.stage.copies)
        self.copies_held += len(self.stage.copies)
        self.stage.copies.clear()

    def _decide_with_copies(self, passed: list[Packet], dropped: list[Packet]) -> None:
        """A copy gets no verdict. One that was made ahead of the queue is a packet of its own."""
        driver, fates = self.driver, self.stage.fates
        driver.decide([], [packet for packet in dropped if packet.handle != COPY_HANDLE])
        originals: list[Packet] = []
        for packet in passed:
            copies = fates[packet].copies if packet in fates else 0
            if packet.handle == COPY_HANDLE:
                copies += 1
            else:
                originals.append(packet)
            if copies:
                driver.decide(originals, [])
                originals = []
            for _ in range(copies):
                driver.send_copy(self.copiers[packet.data[0] >> 4], packet)
        driver.decide(originals, [])

    def stats(self, detailed: bool) -> PortStats:
        with_flows = detailed or self.watched.in_every_sample
        return PortStats(
            read=self.read,
            passed=self.passed,
            dropped=self.dropped,
            held=self.stage.held() + self.decided_packets,
            verdicts=self.verdicts,
            late=self.late,
            lateness_sum_s=self.lateness_sum_s,
            overdue_sum_s=self.overdue_sum_s,
            worst_lateness_s=self.worst_lateness_s,
            refused=self.driver.refused,
            unread=self.driver.unread,
            stage=self.stage.stats(detailed),
            kernel=self.driver.kernel_counters() if detailed else None,
            by_flow={to: x.copy() for to, x in self.by_flow.items()} if with_flows else {},
            flows_queued=self.waits.by_flow(detailed) if with_flows else {},
        )

    def close(self) -> None:
        self.driver.close()
        for capture in self.captures or ():
            capture.close()
