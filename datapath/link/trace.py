"""Capacity from a Mahimahi trace: each entry is a millisecond at which 1504 bytes may leave."""

from array import array
from bisect import bisect_left

OPPORTUNITY_BYTES = 1504
FRAMING_BYTES = 4  # Mahimahi counts its tun header, so one entry carries a 1500-byte packet
FULL_PACKET = float(OPPORTUNITY_BYTES - FRAMING_BYTES)


class Trace:
    """Delivery opportunities that loop, with the last timestamp as the period."""

    def __init__(self, times_ms: "array[int]") -> None:
        self.times_ms = times_ms
        self.period_ms = times_ms[-1]
        self.mean_bps = len(times_ms) * 8 * FULL_PACKET * 1000 / self.period_ms

    def before(self, time_s: float) -> int:
        """How many opportunities come before a time."""
        # The last entry falls on the next lap's start, so count from the lap before.
        laps = max(int(time_s * 1000 // self.period_ms) - 1, 0)
        rest_ms = time_s * 1000 - laps * self.period_ms - 1e-6
        this_lap = bisect_left(self.times_ms, rest_ms)
        next_lap = bisect_left(self.times_ms, rest_ms - self.period_ms)
        return laps * len(self.times_ms) + this_lap + next_lap

    def time_of(self, opportunity: int) -> float:
        laps, index = divmod(opportunity, len(self.times_ms))
        return (laps * self.period_ms + self.times_ms[index]) / 1000

    def bits(self, start_s: float, end_s: float) -> float:
        """The IP bits that can leave between two times, in full-sized packets."""
        return self.line_bits(start_s, end_s) * FULL_PACKET / OPPORTUNITY_BYTES

    def line_bits(self, start_s: float, end_s: float) -> float:
        return (self.before(end_s) - self.before(start_s)) * 8 * OPPORTUNITY_BYTES


class TracePlayer:
    """Packets may share or span opportunities. Bytes that no packet waits for are lost."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.used_bytes = 0

    def abandon(self, unsent_bytes: int) -> None:
        """The packet that was leaving will not go on."""
        self.used_bytes -= unsent_bytes

    def resume(self, time_s: float) -> None:
        """The link has been idle until now."""
        self.used_bytes = max(self.used_bytes, self.trace.before(time_s) * OPPORTUNITY_BYTES)

    def finish(self, line_bytes: int) -> float:
        """When the next packet has left. While there is a backlog, no time enters into this."""
        self.used_bytes += line_bytes
        return self.trace.time_of((self.used_bytes - 1) // OPPORTUNITY_BYTES)

    def unsent_bytes(self, time_s: float) -> int:
        return max(self.used_bytes - self.trace.before(time_s) * OPPORTUNITY_BYTES, 0)
