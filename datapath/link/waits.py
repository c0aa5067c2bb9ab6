"""How long packets have waited in one link's queue, and their marks, flow by flow."""

from collections import Counter
from collections.abc import Callable
from typing import Final

from fairbed.datapath.link.histogram import bin_of
from fairbed.datapath.packet import CONGESTION_EXPERIENCED, ECN_BITS, Packet
from fairbed.datapath.stats import FlowQueueStats

SMALL_PACKET_BYTES: Final = 256  # ACKs, probes and voice
_MOST_REMEMBERED: Final = 1 << 16  # pairs of addresses; a user's program may use any number


class _Tally:
    def __init__(self) -> None:
        self.sent = 0
        self.sum_s = 0.0
        self.marks = 0
        self.bins: dict[int, int] = {}


class Waits:
    """Without `booked_as`, which gives a flow's key, all packets count as one flow."""

    def __init__(
        self,
        booked_as: Callable[[bytes, bytes], bytes] | None = None,
        in_every_sample: bool = False,
    ) -> None:
        self.booked_as = booked_as
        self.in_every_sample = in_every_sample
        self.sum_s = 0.0
        self.small_bins: dict[int, int] = {}
        self.others = _Tally()
        self.tallies: dict[bytes, _Tally] = {b"": self.others}
        self.by_addresses: dict[bytes, _Tally] = {}

    def count(self, packet: Packet, waited_s: float) -> None:
        """As it leaves the queue. A mark counts at the first link that gives it."""
        tally, data, segments = self.others, packet.data, packet.segments
        if self.booked_as is not None:
            addresses = data[12:20] if packet.ipv4 else data[8:40]
            tally = self.by_addresses.get(addresses) or self._remember(
                addresses, self.booked_as(packet.source, packet.destination)
            )
        index = bin_of(waited_s)
        self.sum_s += waited_s * segments
        tally.sum_s += waited_s * segments
        tally.sent += segments
        tally.bins[index] = tally.bins.get(index, 0) + segments
        if packet.size <= SMALL_PACKET_BYTES * segments:
            self.small_bins[index] = self.small_bins.get(index, 0) + segments
        if packet.changed and packet.tos & ECN_BITS == CONGESTION_EXPERIENCED:
            came_with = (data[1] if packet.ipv4 else data[1] >> 4) & ECN_BITS
            if came_with != CONGESTION_EXPERIENCED:
                tally.marks += segments

    def _remember(self, addresses: bytes, key: bytes) -> _Tally:
        if len(self.by_addresses) >= _MOST_REMEMBERED:
            self.by_addresses.clear()
        tally = self.by_addresses[addresses] = self.tallies.setdefault(key, _Tally())
        return tally

    def bins(self) -> dict[int, int]:
        """Of all the flows together."""
        together: Counter[int] = Counter()
        for tally in self.tallies.values():
            together.update(tally.bins)
        return dict(together)

    def by_flow(self, detailed: bool) -> dict[bytes, FlowQueueStats]:
        if not detailed and not self.in_every_sample:
            return {}
        return {
            key: FlowQueueStats(x.sent, x.sum_s, x.marks, dict(x.bins) if detailed else None)
            for key, x in self.tallies.items()
            if key
        }
