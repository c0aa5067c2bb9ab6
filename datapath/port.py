"""Joins one kernel queue to one stage, and keeps the account of what the emulator itself did.

    read = passed + dropped + held by the stage

Lateness is how long after its ideal time a packet really left. It covers slow reads too, since a
packet's ideal time follows from the kernel's arrival stamp.
"""

from time import monotonic
from typing import Any, Final

from fairbed.datapath.driver import READ_BUDGET, Driver
from fairbed.datapath.packet import Packet
from fairbed.datapath.pcap import PcapWriter
from fairbed.datapath.stage import Stage

LATE_S: Final = 0.010


class Port:
    def __init__(
        self, name: str, driver: Driver, stage: Stage, watched: frozenset[bytes] = frozenset()
    ) -> None:
        """Drops are also counted for each destination address in `watched`."""
        self.name = name
        self.driver = driver
        self.stage = stage
        self.fd = driver.fileno()
        self.watched = watched
        self.captures: tuple[PcapWriter, PcapWriter] | None = None
        self.due = 0.0
        self.read = 0
        self.passed = 0
        self.dropped = 0
        self.drops_by_destination: dict[bytes, int] = {}
        self.late = 0
        self.lateness_sum_s = 0.0
        self.worst_lateness_s = 0.0

    def step(self, readable: bool, now: float, lead_s: float, wall_offset_s: float) -> bool:
        """Read, then give the verdicts due by `now + lead_s`. True if more waits to be read."""
        stage = self.stage
        known_until = now
        behind = False
        if readable:
            packets = self.driver.read(now, wall_offset_s)
            self.read += len(packets)
            behind = len(packets) == READ_BUDGET
            if behind:  # the stage's clock must not pass packets that are still unread
                known_until = packets[-1].time
            if self.captures is not None:
                self.captures[0].write(packets, wall_offset_s)
            stage.arrive(packets)
        passed = stage.release(known_until, now + lead_s)
        dropped = stage.dropped
        if passed or dropped:
            if passed:
                self._count_passed(passed, wall_offset_s)
            self.driver.decide(passed, dropped)
            if dropped:
                self._count_dropped(dropped)
                dropped.clear()
        self.due = stage.next_due()
        return behind

    def _count_passed(self, passed: list[Packet], wall_offset_s: float) -> None:
        now = monotonic()
        self.passed += len(passed)
        for packet in passed:
            lateness_s = now - packet.time
            self.lateness_sum_s += lateness_s
            if lateness_s > LATE_S:
                self.late += 1
        self.worst_lateness_s = max(self.worst_lateness_s, now - passed[0].time)
        if self.captures is not None:
            self.captures[1].write(passed, wall_offset_s)

    def _count_dropped(self, dropped: list[Packet]) -> None:
        self.dropped += len(dropped)
        counts = self.drops_by_destination
        for packet in dropped:
            destination = packet.data[16:20]
            if destination in self.watched:
                counts[destination] = counts.get(destination, 0) + 1

    def stats(self, now: float, detailed: bool) -> dict[str, Any]:
        stats = self.stage.stats(now, detailed)
        stats.update(
            read=self.read,
            passed=self.passed,
            dropped=self.dropped,
            held=self.stage.held(),
            late=self.late,
            lateness_sum_s=self.lateness_sum_s,
            worst_lateness_s=self.worst_lateness_s,
            refused=self.driver.refused,
        )
        if detailed:
            stats["kernel"] = self.driver.kernel_counters()
            stats["drops_by_destination"] = {
                ".".join(str(byte) for byte in address): count
                for address, count in self.drops_by_destination.items()
            }
        return stats

    def close(self) -> None:
        self.driver.close()
        for capture in self.captures or ():
            capture.file.close()
