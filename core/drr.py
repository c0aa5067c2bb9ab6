"""Weighted Deficit Round Robin (Shreedhar and Varghese 1995) in a shared buffer.

A full buffer drops from the head of the queue with the most bytes for its weight. With `queues`,
flows share that many: declared flows in order of access capacity, and others by a hash. A shared
queue weighs as much as its members.
"""

import zlib
from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar

from fairbed.core.flow_queues import FlowQueue, Longest
from fairbed.core.group_rounds import GroupRounds
from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import param
from fairbed.datapath.policy import Terms


@dataclass(frozen=True)
class DrrParams:
    quantum: int | None = param(None, "bytes a round for the lowest weight: the MTU")
    queues: int | None = param(None, "a fixed number of queues for flows to share: one each")


class Drr(Discipline):
    """A queue for each flow, served in turn; a full buffer drops from the longest."""

    Params: ClassVar[type] = DrrParams
    headers_only: ClassVar[bool] = True
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S

    @classmethod
    def honours_groups(cls, params: Any) -> bool:
        return not params.queues

    def setup(self) -> None:
        self.queues: dict[bytes | int, FlowQueue] = {}
        self.round: deque[FlowQueue] = deque()
        self.longest = Longest()
        self.pace = 1  # rounds that are taken at once, so that an aggregate costs no more of them
        policy = self.link.policy
        least_weight = min((terms.weight for terms in policy.configured()), default=1.0)
        self.quantum = (self.params.quantum or self.link.mtu) / min(least_weight, 1.0)
        self.nested: GroupRounds | None = None
        self.capped = True
        self.keeps_turns = False
        if (groups := policy.groups()) and self.honours_groups(self.params):
            lightest = min(1.0, least_weight, *(group.weight for group in groups))
            self.nested = GroupRounds(policy, (self.params.quantum or self.link.mtu) / lightest)
        # Shared queues take the configured flows in order of access capacity, and are served in
        # proportion to their members' total weight (Hasegawa et al. 2001, 3.3).
        self.queue_of: dict[bytes, int] = {}
        self.members: dict[bytes | int, list[Terms]] = {}
        if self.params.queues:
            known = sorted(policy.by_source.items(), key=lambda item: item[1].access_bps or 0)
            for rank, (source, terms) in enumerate(known):
                index = self.queue_of[source] = rank * self.params.queues // len(known)
                self.members.setdefault(index, []).append(terms)

    def queue_for(self, packet: Packet) -> FlowQueue:
        flow = packet.flow
        key: bytes | int = flow
        if self.params.queues:
            key = self.queue_of.get(packet.source, zlib.crc32(flow) % self.params.queues)
        queue = self.queues.get(key)
        if queue is None:
            if self.params.queues:
                weight = sum(terms.weight for terms in self.members.get(key, ())) or 1.0
            else:
                weight = self.link.policy.terms(flow).weight
            queue = self.queues[key] = FlowQueue(key, weight)
            queue.deficit = self.quantum * weight
            self.round.append(queue)
        return queue

    def enqueue(self, packet: Packet, now: float) -> None:
        if self.nested is None:
            self.store(self.queue_for(packet), packet)
            return
        self.nested.push(packet, now)
        while self.overfull():
            self.drop(self.nested.pop_longest(), Drop.PUSHED_OUT)

    def store(self, queue: FlowQueue, packet: Packet) -> None:
        queue.push(packet)
        if packet.segments > self.pace:
            self.pace = packet.segments
        self.longest.grew(queue)
        while self.overfull():  # from the head, as ns-2 does
            self.drop(self.longest.find().pop(), Drop.PUSHED_OUT)

    def dequeue(self, now: float) -> Packet | None:
        if self.nested is not None:
            packet = self.nested.pop_next(now, self.capped)
            self.ready_at = self.nested.ready_at() if packet is None else 0.0
            return packet
        while self.round:
            queue = self.round[0]
            if queue.packets and queue.packets[0].size > queue.deficit:
                queue.deficit += self.quantum * queue.weight * self.pace
                self.round.rotate(-1)
                continue
            packet = queue.pop() if queue.packets else None
            if not queue.packets and (packet is None or not self.keeps_turns):
                self.retire(self.round.popleft(), now)
            if packet is not None:
                queue.deficit -= packet.size
                return packet
        return None

    def give_up(self, now: float) -> Packet | None:
        self.capped = False
        packet = self.take(now)
        self.capped = True
        return packet

    def retire(self, queue: FlowQueue, now: float) -> None:
        del self.queues[queue.key]

    def gauges(self) -> dict[str, float]:
        return {"active_queues": len(self.nested.flows if self.nested else self.queues)}


class PatientDrr(Drr):
    """A queue that has run empty keeps its turn and its deficit while its last packet is sent."""

    def setup(self) -> None:
        super().setup()
        self.keeps_turns = True
        if self.nested is not None:
            self.nested.keeps_turns = True
