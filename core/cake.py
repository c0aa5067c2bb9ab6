"""CAKE (Høiland-Jørgensen, Täht and Morton 2018), after Linux's sch_cake.

Departures: the link is the shaper, at the link's rate, and the link's buffer is the memory limit,
which counts IP bytes. Hosts are counted exactly, and not in a hash table. A flow that has gone
quiet ages when it next sends, and not on a list. There is no ingress mode, no NAT and no
diffserv8, and the ACK filter keeps every ACK that has a SACK block.
"""

import hashlib
import math
from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar, Final, Literal

from fairbed.core.flow_queues import FlowQueue, Longest
from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop
from fairbed.datapath.framing import Framing
from fairbed.datapath.packet import ECN_BITS, TCP, Packet
from fairbed.datapath.params import Seconds, param

QUEUES: Final = 1024
WAYS: Final = 8
BLUE_UP: Final = 1 / 256
BLUE_DOWN: Final = 1 / 4096
_BULK, _VIDEO = (1, 8), (4, 16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38)
# Each tin's threshold and DSCPs, by priority. The last takes all other packets.
_TINS: Final[dict[str, list[tuple[float, tuple[int, ...]]]]] = {
    "besteffort": [(1.0, ())],
    "diffserv3": [(1 / 4, (4, 44, 46, 48, 56)), (1 / 16, _BULK), (1.0, ())],
    "diffserv4": [(1 / 4, (32, 40, 44, 46, 48, 56)), (1 / 2, _VIDEO), (1 / 16, _BULK), (1.0, ())],
}
_LINES: Final = {
    "raw": Framing(),
    "ethernet": Framing(38, 84),
    "docsis": Framing(18, 64),
    "pppoe-ptm": Framing(30, 0, "ptm"),
    "bridged-ptm": Framing(22, 0, "ptm"),
    "conservative": Framing(48, 0, "atm"),
    "pppoa-vcmux": Framing(10, 0, "atm"),
    "pppoe-llcsnap": Framing(40, 0, "atm"),
}
Isolation = Literal[
    "triple-isolate", "dual-srchost", "dual-dsthost", "flows", "hosts", "srchost", "dsthost",
    "flowblind",
]  # fmt: skip
Line = Literal[
    "raw", "ethernet", "docsis", "pppoe-ptm", "bridged-ptm", "conservative", "pppoa-vcmux",
    "pppoe-llcsnap",
]  # fmt: skip
Tins = Literal["diffserv3", "diffserv4", "besteffort"]
AckFilter = Literal["no-ack-filter", "ack-filter", "ack-filter-aggressive"]


@dataclass(frozen=True)
class CakeParams:
    diffserv: Tins = param("diffserv3", "the tins: diffserv3, diffserv4 or besteffort")
    isolation: Isolation = param("triple-isolate", "who shares alike: any of tc's flow modes")
    rtt: Seconds = param(0.1, "COBALT's interval; its target is a twentieth")
    line: Line = param("raw", "sets the next three, like ethernet, docsis or pppoe-ptm")
    overhead: int | None = param(None, "bytes that the shaper adds to each packet")
    mpu: int | None = param(None, "the least that it charges")
    cells: Literal["noatm", "atm", "ptm"] | None = param(None, "noatm, atm or ptm")
    ack_filter: AckFilter = param("no-ack-filter", "or ack-filter, or ack-filter-aggressive")
    wash: bool = param(False, "clear the DSCP once the tin is chosen")
    ecn: bool = param(True, "mark ECN-capable packets in place of dropping")


class _Flow(FlowQueue):
    """With COBALT's state: CoDel's, and BLUE's probability."""

    def __init__(self, key: int) -> None:
        super().__init__(key, 1.0)
        self.tag = 0
        self.source = self.destination = b""
        self.bulk = False
        self.refill = 0.0
        self.refill_era = -1
        self.count = 0
        self.dropping = False
        self.drop_next = self.p = self.blue_at = 0.0


class _Tin:
    def __init__(self, share: float) -> None:
        self.share = share
        self.flows: dict[int, _Flow] = {}
        self.new: deque[_Flow] = deque()
        self.old: deque[_Flow] = deque()
        self.sources: dict[bytes, int] = {}  # each host's bulk flows
        self.destinations: dict[bytes, int] = {}
        self.era = 0  # goes up whenever the flows' refills may have changed
        self.due = 0.0
        self.byte_s = self.quantum = self.mtu_s = self.target_s = self.interval_s = 0.0

    def flow_for(self, tag: int) -> _Flow:
        """The set-associative hash: its own queue in the set, else a free one, else any."""
        first = tag % QUEUES
        flow = self.flows.get(first)
        if flow is not None and flow.tag == tag:
            return flow
        slots = [first - first % WAYS + (first + way) % WAYS for way in range(WAYS)]
        found = [slot for slot in slots if slot in self.flows and self.flows[slot].tag == tag]
        found = found or [x for x in slots if x not in self.flows or not self.flows[x].scheduled]
        slot = found[0] if found else first
        flow = self.flows.get(slot)
        if flow is None or (flow.tag != tag and not flow.scheduled):
            flow = self.flows[slot] = _Flow(slot)
        flow.tag = tag
        return flow

    def set_bulk(self, flow: _Flow, bulk: bool) -> None:
        if bulk != flow.bulk:
            flow.bulk = bulk
            self.era += 1
            for counts, host in (
                (self.sources, flow.source),
                (self.destinations, flow.destination),
            ):
                if count := counts.pop(host, 0) + (1 if bulk else -1):
                    counts[host] = count

    def step_s(self, flow: _Flow) -> float:
        return self.interval_s / math.sqrt(flow.count or 1)

    def relax(self, flow: _Flow, now: float) -> None:
        while flow.count and now >= flow.drop_next:
            flow.count -= 1
            flow.drop_next += self.step_s(flow)


class Cake(Discipline):
    """Tins by DSCP, shares by host and then by flow, and COBALT on each flow's queue."""

    Params: ClassVar[type] = CakeParams
    headers_only: ClassVar[bool] = True
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S / 2

    @classmethod
    def rewrites(cls, params: Any) -> bool:
        return bool(params.ecn or params.wash)

    @classmethod
    def framing(cls, params: Any) -> Framing | None:
        line = _LINES[params.line]
        framing = Framing(
            params.overhead or line.overhead, params.mpu or line.least, params.cells or line.cells
        )
        return None if framing == Framing() else framing

    def setup(self) -> None:
        params: CakeParams = self.params
        self.tins = [_Tin(share) for share, _ in _TINS[params.diffserv]]
        self.tin_of = [self.tins[-1]] * 64
        for tin, (_, dscps) in zip(self.tins, _TINS[params.diffserv], strict=True):
            for dscp in dscps:
                self.tin_of[dscp] = tin
        self.shaper = self.framing(params)
        self.longest = Longest()
        self.salt = self.rng.randbytes(8)
        self.by_source = params.isolation in ("triple-isolate", "dual-srchost")
        self.by_destination = params.isolation in ("triple-isolate", "dual-dsthost")
        self.by_flow = self.by_source or self.by_destination or params.isolation == "flows"
        self.filters_acks = params.ack_filter != "no-ack-filter"
        self.pace = 1  # as in DRR

    def tune(self) -> None:
        rtt_s: float = self.params.rtt
        for tin in self.tins:
            tin.era += 1
            tin.byte_s = 8 / (tin.share * self.link.rate_bps)
            tin.quantum = min(max(1 / tin.byte_s / 4096, 300.0), 1514.0)
            tin.mtu_s = self.link.mtu * tin.byte_s
            tin.target_s = max(rtt_s / 20, 1.5 * tin.mtu_s)
            tin.interval_s = max(rtt_s + tin.target_s - rtt_s / 20, 2 * tin.target_s)

    def _host(self, address: bytes) -> bytes:
        return self.link.policy.host_of.get(address, address)

    def _key(self, packet: Packet) -> bytes:
        if self.by_flow:
            return packet.flow
        isolation: str = self.params.isolation
        source = self._host(packet.source) * (isolation in ("hosts", "srchost"))
        return source + self._host(packet.destination) * (isolation in ("hosts", "dsthost"))

    def enqueue(self, packet: Packet, now: float) -> None:
        tin = self.tin_of[packet.tos >> 2]
        if self.params.wash and packet.tos > ECN_BITS:
            packet.tos &= ECN_BITS
            packet.changed = True
        digest = hashlib.blake2s(self._key(packet), digest_size=4, salt=self.salt).digest()
        flow = tin.flow_for(int.from_bytes(digest))
        if self.filters_acks and flow.packets:
            self._filter(flow, packet)
        flow.push(packet)
        self.longest.grew(flow)
        if packet.segments > self.pace:
            self.pace = packet.segments
            self.tune()
        if not flow.scheduled:  # it is sparse, and goes first
            tin.relax(flow, now)
            flow.source, flow.destination = (
                self._host(packet.source),
                self._host(packet.destination),
            )
            flow.scheduled, flow.deficit = True, self._refill(tin, flow)
            if not (tin.new or tin.old):
                tin.due = max(tin.due, now)
            tin.new.append(flow)
        while self.overfull():
            fattest = self.longest.find()
            assert isinstance(fattest, _Flow)
            if now - fattest.blue_at > tin.target_s:
                fattest.p, fattest.blue_at = min(fattest.p + BLUE_UP, 1.0), now
            fattest.dropping, fattest.drop_next, fattest.count = True, now, fattest.count or 1
            self.drop(fattest.pop(), Drop.PUSHED_OUT)

    def _filter(self, flow: _Flow, newest: Packet) -> None:
        """Remove one ACK that the newest makes needless. Unless aggressive, leave another."""
        number = _pure_ack(newest)
        if number < 0:
            return
        flags, key = newest.data[newest.transport_at + 13], newest.flow
        needless = [
            old
            for old in flow.packets
            if (older := _pure_ack(old)) >= 0
            and 0 < (number - older) % 2**32 < 2**31
            and old.payload_at - old.transport_at <= 32  # timestamps at most
            and (old.data[old.transport_at + 13], old.flow) == (flags, key)
        ]
        lone = self.params.ack_filter != "ack-filter" and needless == [flow.packets[-1]]
        if len(needless) > 1 or lone:
            flow.packets.remove(needless[0])
            flow.size -= needless[0].size
            flow.segments -= 1
            self.drop(needless[0], Drop.ACK_FILTER)

    def _refill(self, tin: _Tin, flow: _Flow) -> float:
        """Host isolation: a host's bulk flows share one quantum."""
        load = tin.sources.get(flow.source, 1) if self.by_source else 1
        if self.by_destination:
            load = max(load, tin.destinations.get(flow.destination, 1))
        flow.refill, flow.refill_era = tin.quantum * self.pace / load, tin.era
        return flow.refill

    def dequeue(self, now: float) -> Packet | None:
        while True:
            chosen = None
            for tin in self.tins:  # the highest that is within its threshold, else the next to be
                if (tin.new or tin.old) and (chosen is None or now < chosen.due > tin.due):
                    chosen = tin
            if chosen is None:
                return None
            if (packet := self._serve(chosen, now)) is not None:
                return packet

    def _serve(self, tin: _Tin, now: float) -> Packet | None:
        spins = 0
        while flows := tin.new or tin.old:
            flow = flows[0]
            if flow.deficit <= 0:
                if not flow.bulk and flow.packets:
                    tin.set_bulk(flow, True)
                flow.deficit += (
                    flow.refill if flow.refill_era == tin.era else self._refill(tin, flow)
                )
                tin.old.append(flows.popleft())
                spins += 1
                if spins > len(tin.old) and not tin.new:
                    self._skip_rounds(tin)
                    spins = 0
            elif not flow.packets:
                if flow.p and now - flow.blue_at > tin.target_s:
                    flow.p, flow.blue_at = max(flow.p - BLUE_DOWN, 0.0), now
                flow.dropping = flow.scheduled = False
                tin.set_bulk(flows.popleft(), False)
            else:
                packet = flow.pop()
                if self._cobalt_drops(tin, flow, packet, now) and flow.packets:
                    self.drop(packet, Drop.EARLY)
                    continue
                size = float(packet.size)
                if self.shaper is not None:
                    size = self.shaper.charged(size / packet.segments) * packet.segments
                flow.deficit -= size
                took_s = size * tin.byte_s
                tin.due = tin.due + took_s if tin.due < now else max(tin.due, now + took_s)
                return packet
        return None

    def _skip_rounds(self, tin: _Tin) -> None:
        """Take at once the rounds in which no flow could send. That changes no decision."""
        refills = [x.refill if x.refill_era == tin.era else self._refill(tin, x) for x in tin.old]
        pairs = list(zip(tin.old, refills, strict=True))
        rounds = max(int(min(-flow.deficit / refill for flow, refill in pairs)), 0)
        for flow, refill in pairs:
            flow.deficit += rounds * refill

    def _cobalt_drops(self, tin: _Tin, flow: _Flow, packet: Packet, now: float) -> bool:
        sojourn_s = now - packet.time
        due = flow.count > 0 and now >= flow.drop_next
        if sojourn_s > tin.target_s and sojourn_s > 4 * tin.mtu_s:
            if not flow.dropping:
                flow.dropping, flow.drop_next = True, now + tin.step_s(flow)
            flow.count = flow.count or 1
        else:
            flow.dropping = False
        drops = False
        if due and flow.dropping:
            drops = not (self.params.ecn and self.mark(packet))
            flow.count += 1
            flow.drop_next += tin.step_s(flow)
        elif due:
            tin.relax(flow, now)
        drops = drops or (flow.p > 0 and self.rng.random() < flow.p)
        if not flow.count:
            flow.drop_next = now + tin.interval_s
        elif now > flow.drop_next and not drops:
            flow.drop_next = now
        return drops

    def gauges(self) -> dict[str, float]:
        return {"active_queues": sum(len(tin.new) + len(tin.old) for tin in self.tins)}


def _pure_ack(packet: Packet) -> int:
    """Its acknowledgement number; -1 for any other packet."""
    at, data = packet.transport_at, packet.data
    if packet.protocol != TCP or len(data) < at + 20 or packet.size != packet.payload_at:
        return -1
    return int.from_bytes(data[at + 8 : at + 12]) if data[at + 13] & 0x3F == 0x10 else -1
