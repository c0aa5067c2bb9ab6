"""What each flow's packets met in one link's queue."""

from collections.abc import Callable
from typing import Final

from fairbed.datapath.packet import CONGESTION_EXPERIENCED, ECN_BITS, Packet
from fairbed.datapath.stats import FlowQueueStats

_MOST_REMEMBERED: Final = 1 << 16  # pairs of addresses; a user's program may use any number


class _Tally:
    def __init__(self) -> None:
        self.sent = 0
        self.delay_sum_s = 0.0
        self.marks = 0
        self.delay_bins: dict[int, int] = {}


class ByFlow:
    def __init__(self, booked_as: Callable[[bytes, bytes], bytes], in_every_sample: bool) -> None:
        self.booked_as = booked_as
        self.in_every_sample = in_every_sample
        self.tallies: dict[bytes, _Tally] = {}
        self.by_addresses: dict[bytes, _Tally] = {}

    def count(self, packet: Packet, waited_s: float, delay_bin: int) -> None:
        """As it leaves the queue. A mark counts at the first link that gives it."""
        data = packet.data
        addresses = data[12:20] if packet.ipv4 else data[8:40]
        tally = self.by_addresses.get(addresses)
        if tally is None:
            if len(self.by_addresses) >= _MOST_REMEMBERED:
                self.by_addresses.clear()
            key = self.booked_as(packet.source, packet.destination)
            tally = self.by_addresses[addresses] = self.tallies.setdefault(key, _Tally())
        tally.sent += packet.segments
        tally.delay_sum_s += waited_s * packet.segments
        tally.delay_bins[delay_bin] = tally.delay_bins.get(delay_bin, 0) + packet.segments
        if packet.changed and packet.tos & ECN_BITS == CONGESTION_EXPERIENCED:
            came_with = (data[1] if packet.ipv4 else data[1] >> 4) & ECN_BITS
            if came_with != CONGESTION_EXPERIENCED:
                tally.marks += packet.segments

    def stats(self, detailed: bool) -> dict[bytes, FlowQueueStats]:
        if not detailed and not self.in_every_sample:
            return {}
        return {
            key: FlowQueueStats(
                x.sent, x.delay_sum_s, x.marks, dict(x.delay_bins) if detailed else None
            )
            for key, x in self.tallies.items()
        }
