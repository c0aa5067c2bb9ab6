"""One edge router's labelling: finds each packet's flow and lets that flow's tagger work."""

import math
from random import Random
from typing import Any

from fairbed.datapath.labels import encode_tag
from fairbed.datapath.packet import TCP, Packet, reverse_of
from fairbed.datapath.policy import Policy
from fairbed.datapath.stats import EdgeStats
from fairbed.datapath.tagger import Tagger
from fairbed.edge.flow_table import Entry, FlowTable
from fairbed.edge.groups import GroupMarkers
from fairbed.edge.tuf_plus import TufPlusTagger


class Labeller:
    def __init__(
        self, kind: type[Tagger], params: Any, policy: Policy, table: FlowTable, rng: Random
    ) -> None:
        self.kind = kind
        self.dscp = kind.dscp
        self.params = params
        self.policy = policy
        self.table = table
        self.rng = rng
        self.labelled = 0
        self.unlabelled = 0
        self.overwritten = 0
        self.trusted = 0
        self.over_cap = 0
        marks_groups = issubclass(kind, TufPlusTagger) and policy.groups()
        self.groups = GroupMarkers(params) if marks_groups else None

    def outgoing(self, packet: Packet, now: float) -> bool:
        """False if the packet is over its group's cap, and must be dropped."""
        if not packet.atomic and self.groups is None:
            self.unlabelled += packet.segments
            return True
        flow = packet.flow
        entry = self.table.touch(flow, now)
        if entry is None:
            terms = self.policy.terms(flow)
            entry = Entry(self.kind(self.params, terms.weight, self.rng, now), terms.trusted, now)
            entry.group = None if self.groups is None else self.policy.group(flow)
            self.table.add(flow, entry)
        tagger, label = entry.tagger, -1
        if entry.group is not None:  # its cap also holds for the packets that get no label here
            assert self.groups is not None and isinstance(tagger, TufPlusTagger)
            tagger.label(packet, now)
            level_bps = self.groups.lift(tagger, entry.group, packet.size, now)
            if level_bps == math.inf:
                self.over_cap += packet.segments
                return False
            label = encode_tag(level_bps)
        if not packet.atomic:
            self.unlabelled += packet.segments
            return True
        if packet.tos >> 2 == self.dscp:
            if entry.trusted:
                self.trusted += packet.segments
                return True
            self.overwritten += packet.segments
        packet.set_label(self.dscp, tagger.label(packet, now) if entry.group is None else label)
        self.labelled += packet.segments
        return True

    def returning(self, packet: Packet, now: float) -> None:
        if packet.protocol == TCP:
            entry = self.table.peek(reverse_of(packet.flow))
            if entry is not None:
                entry.tagger.observe(packet, now)

    def stats(self) -> EdgeStats:
        counts = self.labelled, self.unlabelled, self.overwritten, self.trusted
        table = self.table
        return EdgeStats(*counts, table.size(), table.evicted, table.expired, self.over_cap)
