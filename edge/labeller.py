"""One edge router's labelling: finds each packet's flow and lets that flow's tagger work."""

from random import Random
from typing import Any

from fairbed.datapath.packet import TCP, Packet, reverse_of
from fairbed.datapath.policy import Policy
from fairbed.datapath.stats import EdgeStats
from fairbed.datapath.tagger import Tagger
from fairbed.edge.flow_table import Entry, FlowTable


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

    def outgoing(self, packet: Packet, now: float) -> None:
        if not packet.atomic:
            self.unlabelled += packet.segments
            return
        flow = packet.flow
        entry = self.table.touch(flow, now)
        if entry is None:
            terms = self.policy.terms(flow)
            entry = Entry(self.kind(self.params, terms.weight, self.rng, now), terms.trusted, now)
            self.table.add(flow, entry)
        if packet.tos >> 2 == self.dscp:
            if entry.trusted:
                self.trusted += packet.segments
                return
            self.overwritten += packet.segments
        packet.set_label(self.dscp, entry.tagger.label(packet, now))
        self.labelled += packet.segments

    def returning(self, packet: Packet, now: float) -> None:
        if packet.protocol == TCP:
            entry = self.table.peek(reverse_of(packet.flow))
            if entry is not None:
                entry.tagger.observe(packet, now)

    def stats(self) -> EdgeStats:
        counts = self.labelled, self.unlabelled, self.overwritten, self.trusted
        return EdgeStats(*counts, self.table.size(), self.table.evicted, self.table.expired)
