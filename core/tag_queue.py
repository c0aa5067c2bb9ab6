"""A FIFO from which the packet with the highest tag can be taken without a scan."""

from collections import OrderedDict, deque

from fairbed.datapath.packet import Packet


class TagQueue:
    """Keeps a bucket for each tag that is present, and a bit for each bucket."""

    def __init__(self) -> None:
        self.tags: OrderedDict[Packet, int] = OrderedDict()  # in order of arrival
        self.buckets: dict[int, deque[Packet]] = {}
        self.present = 0

    def append(self, packet: Packet, tag: int) -> None:
        self.tags[packet] = tag
        bucket = self.buckets.get(tag)
        if bucket is None:
            bucket = self.buckets[tag] = deque()
            self.present |= 1 << tag
        bucket.append(packet)

    def highest(self) -> int:
        """The highest tag; -1 when empty."""
        return self.present.bit_length() - 1

    def pop_oldest(self) -> Packet:
        packet, tag = self.tags.popitem(last=False)
        self.buckets[tag].popleft()
        self._tidy(tag)
        return packet

    def pop_highest(self) -> Packet:
        """Among equal tags, the newest."""
        tag = self.highest()
        packet = self.buckets[tag].pop()
        del self.tags[packet]
        self._tidy(tag)
        return packet

    def _tidy(self, tag: int) -> None:
        if not self.buckets[tag]:
            del self.buckets[tag]
            self.present ^= 1 << tag
