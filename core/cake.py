"""CAKE (Høiland-Jørgensen, Täht and Morton 2018), after Linux's sch_cake.

A packet's DSCP picks a tin. Within a tin, hosts share alike, and then each host's flows do. A flow
that names a router has a host of its own. COBALT, which joins CoDel and BLUE, keeps each flow's
queue short.

Departures:
- The link is the shaper. With `line` or `overhead` it slows to what CAKE charges, and the ideal
  shares follow.
- The memory limit counts IP bytes, where Linux counts its buffers' sizes. As in Linux it is at
  least 4 MiB, however short the link's buffer is, since BLUE would otherwise starve TCP.
- Hosts are counted exactly, where Linux has a hash table.
- It never looks through NAT.
"""

import hashlib
import math
from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar, Final, Literal

from fairbed.core.ack_filter import needless_ack
from fairbed.core.flow_queues import FlowQueue, Longest
from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop, LinkInfo
from fairbed.datapath.framing import Framing
from fairbed.datapath.packet import ECN_BITS, Packet
from fairbed.datapath.params import Bps, Seconds, Signed, param
from fairbed.datapath.units import Amount

QUEUES: Final = 1024
WAYS: Final = 8
LEAST_MEMORY_BYTES: Final = 4 << 20
MOST_PACKETS: Final = 10_240
BLUE_UP: Final = 1 / 256
BLUE_DOWN: Final = 1 / 4096
_BULK, _VIDEO = (1, 8), (4, 16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38)
_EIGHT_CLASSES: Final[list[tuple[int, ...]]] = [
    (48, 56),  # network control
    (32, 40, 44, 46),  # minimum latency
    (16,),  # interactive shells
    (4, 18, 20, 22),  # transactions
    (24, 26, 28, 30, 34, 36, 38),  # video
    (),
    (2, 8, 10, 12, 14),  # high throughput
    (1,),  # background
]
# Each tin's threshold and DSCPs, by priority. The one with none takes all other packets.
_TINS: Final[dict[str, list[tuple[float, tuple[int, ...]]]]] = {
    "besteffort": [(1.0, ())],
    "diffserv3": [(1 / 4, (4, 44, 46, 48, 56)), (1 / 16, _BULK), (1.0, ())],
    "diffserv4": [(1 / 4, (32, 40, 44, 46, 48, 56)), (1 / 2, _VIDEO), (1 / 16, _BULK), (1.0, ())],
    "diffserv8": [(math.pow(7 / 8, 7 - n), dscps) for n, dscps in enumerate(_EIGHT_CLASSES)],
    "precedence": [
        (math.pow(7 / 8, n), tuple(range(8 * n, 8 * n + 8)) if n else ()) for n in range(7, -1, -1)
    ],
}
LINES: Final = {
    "raw": Framing(),
    "ethernet": Framing(38, 84),
    "docsis": Framing(18, 64),
    "pppoe-ptm": Framing(30, 0, "ptm"),
    "bridged-ptm": Framing(22, 0, "ptm"),
    "conservative": Framing(48, 0, "atm"),
    "pppoa-vcmux": Framing(10, 0, "atm"),
    "pppoa-llc": Framing(14, 0, "atm"),
    "pppoe-vcmux": Framing(32, 0, "atm"),
    "pppoe-llcsnap": Framing(40, 0, "atm"),
    "bridged-vcmux": Framing(24, 0, "atm"),
    "bridged-llcsnap": Framing(32, 0, "atm"),
    "ipoa-vcmux": Framing(8, 0, "atm"),
    "ipoa-llcsnap": Framing(16, 0, "atm"),
}
Isolation = Literal[
    "triple-isolate", "dual-srchost", "dual-dsthost", "flows", "hosts", "srchost", "dsthost",
    "flowblind",
]  # fmt: skip
Line = Literal[
    "raw", "ethernet", "docsis", "pppoe-ptm", "bridged-ptm", "conservative", "pppoa-vcmux",
    "pppoa-llc", "pppoe-vcmux", "pppoe-llcsnap", "bridged-vcmux", "bridged-llcsnap", "ipoa-vcmux",
    "ipoa-llcsnap",
]  # fmt: skip
Tins = Literal["diffserv3", "diffserv4", "diffserv8", "precedence", "besteffort"]
AckFilter = Literal["no-ack-filter", "ack-filter", "ack-filter-aggressive"]


@dataclass(frozen=True)
class CakeParams:
    diffserv: Tins = param("diffserv3", "the tins: diffserv3, 4 or 8, precedence or besteffort")
    isolation: Isolation = param("triple-isolate", "who shares alike: any of tc's flow modes")
    rtt: Seconds = param(0.1, "COBALT's interval; its target is a twentieth")
    line: Line = param("raw", "sets the next three, like ethernet, docsis or pppoe-ptm")
    overhead: Signed | None = param(None, "bytes that the shaper adds to each packet")
    mpu: int | None = param(None, "the least that it charges")
    cells: Literal["noatm", "atm", "ptm"] | None = param(None, "noatm, atm or ptm")
    ack_filter: AckFilter = param("no-ack-filter", "or ack-filter, or ack-filter-aggressive")
    wash: bool = param(False, "clear the DSCP once the tin is chosen")
    ecn: bool = param(True, "mark ECN-capable packets in place of dropping")
    memlimit: Amount | None = param(None, "4 MiB, or four times `rtt`, or a larger buffer")
    bandwidth: Bps | None = param(None, "the shaper's rate, if that is below the link's")
    ingress: bool = param(False, "charge dropped packets too, which have crossed the line already")


class _Flow(FlowQueue):
    """With COBALT's state: CoDel's, and BLUE's probability."""

    def __init__(self, key: int) -> None:
        super().__init__(key, 1.0)
        self.tag = 0
        self.source = self.destination = b""
        self.bulk = False
        self.decaying = False  # it is empty, and COBALT's state is still wearing off
        self.is_listed = False  # among the decaying ones, which it leaves only in its turn
        self.refill = 0.0
        self.refill_era = -1
        self.count = 0
        self.dropping = False
        self.drop_next = self.p = self.blue_at = 0.0

    def is_free(self) -> bool:
        return not (self.scheduled or self.decaying)


class _Tin:
    def __init__(self, share: float) -> None:
        self.share = share
        self.flows: dict[int, _Flow] = {}
        self.new: deque[_Flow] = deque()
        self.old: deque[_Flow] = deque()
        self.decaying: deque[_Flow] = deque()
        self.sources: dict[bytes, int] = {}  # each host's bulk flows
        self.destinations: dict[bytes, int] = {}
        self.bulk_flows = 0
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
        found = found or [x for x in slots if x not in self.flows or self.flows[x].is_free()]
        slot = found[0] if found else first
        flow = self.flows.get(slot)
        if flow is None or (flow.tag != tag and flow.is_free()):
            flow = self.flows[slot] = _Flow(slot)
        flow.tag = tag
        return flow

    def set_bulk(self, flow: _Flow, bulk: bool) -> None:
        if bulk != flow.bulk:
            flow.bulk = bulk
            self.bulk_flows += 1 if bulk else -1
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

    def found_empty(self, flow: _Flow, now: float) -> None:
        if flow.p and now - flow.blue_at > self.target_s:
            flow.p, flow.blue_at = max(flow.p - BLUE_DOWN, 0.0), now
        if flow.count and now >= flow.drop_next:
            flow.count -= 1
            flow.drop_next += self.step_s(flow)
        flow.dropping = False
        flow.decaying = flow.p > 0 or flow.count > 0
        if flow.decaying and not flow.is_listed:
            flow.is_listed = True
            self.decaying.append(flow)

    def decay(self, now: float) -> None:
        """One quiet flow has its turn each time that the tin is served."""
        flow = self.decaying.popleft()
        flow.is_listed = False
        if flow.decaying:
            self.found_empty(flow, now)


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
        line = LINES[params.line]
        overhead = line.overhead if params.overhead is None else params.overhead
        framing = Framing(overhead, params.mpu or line.least, params.cells or line.cells)
        return None if framing == Framing() else framing

    @classmethod
    def shaper_bps(cls, params: Any) -> float | None:
        bandwidth_bps: float | None = params.bandwidth
        return bandwidth_bps

    @classmethod
    def memory_limit(cls, params: Any, link: LinkInfo) -> Amount:
        """Linux's does not follow the link's buffer. With a short one, BLUE would starve TCP."""
        given: Amount | None = params.memlimit
        usual_bytes = max(4 * params.rtt * link.rate_bps / 8, LEAST_MEMORY_BYTES)
        usual_bytes = min(usual_bytes, MOST_PACKETS * link.mtu)
        return given or Amount(max(usual_bytes, link.buffer.in_bytes(link.mtu)))

    def setup(self) -> None:
        params: CakeParams = self.params
        self.tins = [_Tin(share) for share, _ in _TINS[params.diffserv]]
        usual = [dscps for _, dscps in _TINS[params.diffserv]].index(())
        self.tin_of = [self.tins[usual]] * 64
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
        self.ingress = params.ingress
        self.chargeable = 0.0  # of dropped bytes: at most half of what has been sent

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
        key = self._host(packet.source) if isolation in ("hosts", "srchost") else b""
        if isolation in ("hosts", "dsthost"):
            key += self._host(packet.destination)
        return key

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
            flow.decaying = False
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
        aggressive: bool = self.params.ack_filter == "ack-filter-aggressive"
        if (needless := needless_ack(flow.packets, newest, aggressive)) is not None:
            flow.packets.remove(needless)
            flow.size -= needless.size
            flow.segments -= 1
            self.drop(needless, Drop.ACK_FILTER)

    def _refill(self, tin: _Tin, flow: _Flow) -> float:
        """Host isolation: a host's bulk flows share one quantum."""
        load = tin.sources.get(flow.source, 1) if self.by_source else 1
        if self.by_destination:
            load = max(load, tin.destinations.get(flow.destination, 1))
        flow.refill, flow.refill_era = tin.quantum * self.pace / load, tin.era
        return flow.refill

    def give_up(self, now: float) -> Packet | None:
        self.ready_at = self.chargeable = 0.0
        return self.take(now)

    def dequeue(self, now: float) -> Packet | None:
        while now >= self.ready_at:
            chosen = None
            for tin in self.tins:  # the highest that is within its threshold, else the next to be
                if (tin.new or tin.old) and (chosen is None or now < chosen.due > tin.due):
                    chosen = tin
            if chosen is None:
                self.chargeable = 0.0
                return None
            if (packet := self._serve(chosen, now)) is not None:
                return packet
        return None

    def _serve(self, tin: _Tin, now: float) -> Packet | None:
        spins = 0
        if tin.decaying:
            tin.decay(now)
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
                tin.found_empty(flow, now)
                flow.scheduled = False
                tin.set_bulk(flows.popleft(), False)
            else:
                packet = flow.pop()
                drops = self._cobalt_drops(tin, flow, packet, now) and bool(flow.packets)
                if drops:
                    self.drop(packet, Drop.EARLY)
                    if not self.ingress:
                        continue
                size = float(packet.size)
                if self.shaper is not None:
                    size = self.shaper.charged(size / packet.segments) * packet.segments
                flow.deficit -= size
                took_s = size * tin.byte_s
                tin.due = tin.due + took_s if tin.due < now else max(tin.due, now + took_s)
                if not drops:
                    self.chargeable += size / 2
                    return packet
                charged = min(size, self.chargeable)
                self.chargeable -= charged
                self.ready_at = now + 8 * charged / self.link.rate_bps
                return None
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
        least_packets = max(4, 2 * tin.bulk_flows) if self.ingress else 4
        if sojourn_s > tin.target_s and sojourn_s > least_packets * tin.mtu_s:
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
