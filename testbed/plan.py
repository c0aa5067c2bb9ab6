"""Everything about one run, decided before anything starts. Plain data that crosses processes."""

from dataclasses import dataclass, field
from ipaddress import IPv4Network
from typing import Any

from fairbed.datapath.config import Conditions
from fairbed.datapath.plugins import Recipe
from fairbed.datapath.trace import Trace

Ends = tuple[str, str]  # one direction of a link: from, to
Period = tuple[float, float]


@dataclass(frozen=True)
class Routing:
    at_s: float
    next_hop: dict[tuple[str, str], str]  # by router and destination router

    def path(self, source: str, target: str) -> list[Ends]:
        """Empty if there is no path."""
        path = []
        while (source, target) in self.next_hop:
            path.append((source, self.next_hop[source, target]))
            source = path[-1][1]
        return path


@dataclass(frozen=True)
class RouterPlan:
    name: str
    block: IPv4Network  # itself, its edge router and its hosts
    address: str
    edge_address: str


@dataclass(frozen=True)
class HostPlan:
    name: str
    router: str
    block: IPv4Network  # its own address, and one for each flow that ends here
    address: str
    weight: float = 1.0
    trusted: bool = False
    declared: bool = True  # false for the host that a router's flows share


@dataclass(frozen=True)
class LinkPlan:
    """One direction."""

    name: str
    ends: Ends
    schedule: tuple[Conditions, ...]
    trace: Trace | None
    scheme: str
    discipline: Recipe
    rewrites: bool
    signals: bool  # it exchanges SF-FC's control packets

    def at(self, time_s: float) -> Conditions:
        return [step for step in self.schedule if step.at_s <= max(time_s, 0.0)][-1]

    def capacity_bits(self, start_s: float, end_s: float) -> float:
        ends = [step.at_s for step in self.schedule[1:]] + [end_s]
        bits = 0.0
        for step, until in zip(self.schedule, ends, strict=True):
            low, high = max(step.at_s, start_s), min(until, end_s)
            if step.up and high > low:
                bits += self.trace.bits(low, high) if self.trace else step.rate_bps * (high - low)
        return bits


@dataclass(frozen=True)
class FlowPlan:
    """One sender and one receiver. The receivers of a multicast session share the sender's keys."""

    name: str
    session: str
    kind: str
    tool: str
    hosts: tuple[str, str]
    routers: tuple[str, str]
    source: str  # addresses that no other flow has, which is how every part tells flows apart
    sink: str
    periods: tuple[Period, ...]
    rtt_s: float
    extra_delay_s: float
    size: int
    weight: float = 1.0
    ecn: bool = False
    access_bps: float | None = None
    access_at_sink: bool = False
    access_buffer_bytes: float = 0.0
    cc: str = ""
    emulated_vegas: bool = False
    window_packets: int | None = None
    rate_bps: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)  # the keys of its own type

    @property
    def is_tcp(self) -> bool:
        return self.kind in ("tcp", "short", "command")

    @property
    def packet_rate(self) -> float:
        """Datagrams a second while it sends; zero for a flow with no rate of its own."""
        return self.rate_bps / (8 * self.size)


Session = list[FlowPlan]  # one flow, but for multicast


@dataclass(frozen=True)
class Plan:
    scheme: str
    seed: int
    driver: str
    compiled: bool  # whether the daemons use the compiled packet path
    duration_s: float
    warmup_s: float
    mtu: int
    ecn: bool
    tagger: Recipe | None
    watches_acks: bool
    routers: tuple[RouterPlan, ...]
    hosts: tuple[HostPlan, ...]
    links: tuple[LinkPlan, ...]
    flows: tuple[FlowPlan, ...]
    routings: tuple[Routing, ...]
    notes: tuple[str, ...] = ()

    def path(self, flow: FlowPlan, time_s: float = 0.0) -> list[Ends]:
        return [each for each in self.routings if each.at_s <= time_s][-1].path(*flow.routers)

    def boundaries(self) -> list[float]:
        """The times after the warm-up at which flows come or go or a link changes."""
        times = {time for flow in self.flows for period in flow.periods for time in period}
        times |= {step.at_s for link in self.links for step in link.schedule}
        inner = sorted(time for time in times if self.warmup_s < time < self.duration_s)
        return [self.warmup_s, *inner, self.duration_s]
