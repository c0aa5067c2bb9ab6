"""Hierarchical CSFQ (Yu et al., "Twenty Years After", NSDI 2021).

Each group is a CSFQ link of its own, whose capacity is its share of its parent. The core keeps
state for each group, and none for a flow. With no groups it is `csfq`.

Departures:
- A packet's group is found from its addresses, since the label has room only for the rate.
- Weights and caps are added.
- The time constants, and the rule that an uncongested node drops nothing, are those of `csfq`. The
  paper's are for data centres.
- A group's fair rate moves at once with its capacity. If it waited for its window, each level would
  add a lag, and deep trees would swing.
"""

import math
from collections import OrderedDict
from typing import Any, Final

from fairbed.core.csfq import Csfq, CsfqParams, FairRate
from fairbed.datapath.packet import Packet
from fairbed.datapath.policy import Group

LEAST_KEPT: Final = 0.75  # of a group's alpha in one update, as in the authors' simulator
MOST_GROUPS: Final = 16_384  # a router may make one for each address


class _Node:
    def __init__(self, params: CsfqParams) -> None:
        self.fair = FairRate(params)
        self.capacity = math.inf

    def resize(self, capacity: float) -> None:
        if self.capacity < math.inf and self.fair.alpha > 0.0:
            self.fair.alpha *= capacity / self.capacity
        self.capacity = capacity

    def estimate(self, rate: float, size: int, rejected: bool, now: float) -> None:
        fair, before = self.fair, self.fair.alpha
        fair.count(rate, size, rejected, now)
        fair.update(self.capacity, fair.arrivals.rate_bps >= self.capacity, False, now)
        if fair.alpha < LEAST_KEPT * before < math.inf:
            fair.alpha = LEAST_KEPT * before


class Hcsfq(Csfq):
    """CSFQ with a fair rate for each group, so that groups share first and their flows second."""

    @classmethod
    def honours_groups(cls, params: Any) -> bool:
        return True

    def setup(self) -> None:
        super().setup()
        self.nodes: OrderedDict[str, _Node] = OrderedDict()  # least recently used first

    def _node(self, group: Group) -> _Node:
        node = self.nodes.get(group.name)
        if node is None:
            node = self.nodes[group.name] = _Node(self.params)
            if len(self.nodes) > MOST_GROUPS:
                self.nodes.popitem(last=False)
        self.nodes.move_to_end(group.name)
        return node

    def enqueue(self, packet: Packet, now: float) -> None:
        own = self.link.policy.group(packet.flow)
        line = [(group, self._node(group)) for group in own.lineage()] if own else []
        alpha = self.fair.alpha
        for group, node in reversed(line):
            node.resize(min(group.weight * max(alpha, 1.0), group.rate_bps or math.inf))
            alpha = node.fair.alpha
        rate = self.rate_of(packet, now)
        rejected = self.admit(packet, rate, alpha)
        for group, node in line:
            node.estimate(rate, packet.size, rejected, now)
            rate = min(node.fair.arrivals.rate_bps, group.rate_bps or math.inf) / group.weight
        self.estimate(rate, packet.size, rejected, now)
