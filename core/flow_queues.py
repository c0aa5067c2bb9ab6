"""Per-flow queues in a shared buffer, and finding the longest without a scan."""

from collections import deque
from heapq import heappop, heappush

from fairbed.datapath.packet import Packet


class FlowQueue:
    def __init__(self, key: bytes | int, weight: float) -> None:
        self.key = key
        self.weight = weight
        self.packets: deque[Packet] = deque()
        self.size = self.segments = 0
        self.deficit = 0.0
        self.scheduled = False
        self.bound = 0  # the size under which `Longest` has it filed

    def push(self, packet: Packet) -> None:
        self.packets.append(packet)
        self.size += packet.size
        self.segments += packet.segments

    def pop(self) -> Packet:
        packet = self.packets.popleft()
        self.size -= packet.size
        self.segments -= packet.segments
        return packet


class Longest:
    """A heap of upper bounds on each queue's bytes per unit of weight, corrected when asked."""

    def __init__(self) -> None:
        self.heap: list[tuple[float, int, int, FlowQueue]] = []
        self.order = 0
        self.compact_at = 64

    def grew(self, queue: FlowQueue) -> None:
        if queue.size > queue.bound:
            self._file(queue)
            if len(self.heap) > self.compact_at:
                self._compact()

    def find(self) -> FlowQueue:
        while True:
            _, _, bound, queue = self.heap[0]
            if bound == queue.bound == queue.size:
                return queue
            heappop(self.heap)
            if bound == queue.bound:
                self._file(queue)

    def _file(self, queue: FlowQueue) -> None:
        queue.bound = queue.size
        if queue.size:
            self.order += 1
            heappush(self.heap, (-queue.size / queue.weight, self.order, queue.size, queue))

    def _compact(self) -> None:
        queues = dict.fromkeys(entry[3] for entry in self.heap)
        self.heap = []
        for queue in queues:
            self._file(queue)
        self.compact_at = 64 + 4 * len(self.heap)
