"""A planned flow, and the base of its type. CONTRIBUTING.md shows how to add a type."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

from fairbed.datapath.family import IPV4, Family, packed
from fairbed.datapath.packet import UDP
from fairbed.datapath.policy import Group
from fairbed.scenario.flow_keys import FlowKeys
from fairbed.scenario.pairs import covering_pairs
from fairbed.scenario.sizes.distribution import Sizes
from fairbed.scenario.tcp import UNSET, TcpSettings
from fairbed.testbed.measurement import Span
from fairbed.testbed.traffic.demand import Demand
from fairbed.testbed.traffic.observation import Observation, Series

Kind = TypeVar("Kind", bound="FlowType", covariant=True)


class Replies(Enum):
    """What a flow's receiver sends."""

    NOTHING = auto()
    ANSWERS = auto()  # such as ACKs or echoes
    DATA = auto()  # traffic of its own


@dataclass(frozen=True)
class Figures:
    """What a flow type adds to a flow's result, or replaces there, by the result's own keys."""

    keys: Mapping[str, object] = field(default_factory=dict)
    series: Mapping[str, Series] = field(default_factory=dict)
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class FlowType(FlowKeys):
    """A kind of traffic: how it is sent, what it asks of its path, and its figures."""

    protocol: ClassVar[int] = UDP
    replies: ClassVar[Replies] = Replies.NOTHING
    is_steady: ClassVar[bool] = False  # its figures are rates and round trips, and no one-way times
    # It opens each from its `SenderContext.port_of`, so that ECMP hashes each by itself.
    has_many_connections: ClassVar[bool] = False

    def own_rate_bps(self, size: int) -> float:
        """Return the rate of a type that does not take the key `rate`."""
        return 0.0

    def own_size(self, family: Family) -> int | None:
        """Return the packet size of a type that does not take the key `size`."""
        return None

    def writes_labels(self) -> bool:
        return False

    def largest_aggregate(self, flow: "Flow", mtu: int) -> int:
        """Return the most wire packets that the flow's sender can send as one."""
        return 1

    def why_singly(self) -> str:
        """Return why no flow beside this one may travel in aggregates, if that is so."""
        return ""

    def route_metrics(self, flow: "Flow", mtu: int, ecn: bool) -> dict[str, object]:
        """Return metrics for the routes between the flow's ends, if the usual ones will not do."""
        return {}

    def sender_connects(self) -> bool:
        """Return whether the end that has the data is the one that opens a TCP connection."""
        return True

    def queries_asked(self, started: int) -> int:
        """Return how many queries the flow asked for, of which that many started."""
        return 0

    def estimates_times(self, flow: "Flow") -> bool:
        """Whether its transfers are so alike that the finished ones can speak for the others."""
        return False

    def addresses_read(self, flow: "Flow") -> tuple[str, ...]:
        """Return the addresses at which datagrams are read. A run waits for the last ones there."""
        return ()

    def longest_pause_s(self, flow: "Flow") -> float:
        """Return the longest time for which a working sender may have nothing to send."""
        return math.inf

    def sender(self, flow: "FlowPlan[Self]") -> type:
        """Return the subclass of `Sender`, or of `Program`, that sends the flow."""
        raise NotImplementedError

    def demand(self, flow: "Flow", seen: Observation) -> Demand:
        """Return what the flow would send if no link stood in its way.

        What a user's program would send is worked out by `analysis/metrics/programs.py`.
        """
        packet_bytes = flow.packet_bytes(seen.mtu)
        return Demand(packet_bytes, flow.rate_bps or math.inf, flow.window_bits)

    def demand_back(self, flow: "Flow", seen: Observation) -> Demand | None:
        """Return what the flow's receiver would send."""
        return None

    def transport_figures(self, seen: Observation) -> Figures:
        """Return the figures that the protocol gives, whichever program sends."""
        return Figures()

    def figures(self, flow: "FlowPlan[Self]", seen: Observation) -> Figures:
        return Figures()


class Member(NamedTuple):
    """One of the senders, or one of the receivers, of a flow among many hosts."""

    host: str
    router: str
    address: str  # which no other flow has


@dataclass(frozen=True)
class Offer:
    """What a flow of transfers that arrive at random offers."""

    per_second: float
    sizes: Sizes | None
    capacity_bps: float  # of which its load is a part


@dataclass(frozen=True)
class FlowPlan(Generic[Kind]):
    """One sender and one receiver. The receivers of a multicast session share the sender's keys.

    A flow among many hosts has `senders` and `receivers`, and its other fields describe only its
    longest pair. What concerns each host, address or link must go through its `legs`.
    """

    name: str
    session: str
    type: Kind
    tool: str
    hosts: tuple[str, str]
    routers: tuple[str, str]
    source: str  # addresses that no other flow has, which is how every part tells flows apart
    sink: str
    periods: tuple[Span, ...]
    rtt_s: float  # at the start; `Plan.round_trip_s` follows delays and routes
    extra_delay_s: float
    size: int
    start_delay_s: float = 0.0  # of a connection or a program, in each period
    weight: float = 1.0
    group: Group | None = None
    is_grouped_alone: bool = False  # its session's other receivers are in other groups
    ecn: bool = False
    dscp: int = 0
    access_bps: float | None = None
    access_at_sink: bool = False
    access_buffer_bytes: float = 0.0
    cc: str = ""
    emulated_vegas: bool = False
    window_packets: int | None = None
    tcp: TcpSettings = UNSET  # its own; `planning.tcp` adds those of its hosts
    paced_at: frozenset[str] = frozenset()  # those of its senders' hosts at which TCP paces it
    rate_bps: float = 0.0
    is_multicast: bool = False  # its session has other receivers, so a relay copies its packets
    family: Family = IPV4
    is_between_hosts: bool = False  # it has its hosts' own addresses, and is all that they send
    segments: int = 1  # the most wire packets that it sends as one aggregate
    most_segments: int = 1  # that would leave the result as it is
    senders: tuple[Member, ...] = ()
    receivers: tuple[Member, ...] = ()
    offer: Offer | None = None

    @property
    def is_among_many(self) -> bool:
        return bool(self.senders)

    @property
    def is_workload(self) -> bool:
        """Whether it is a `short` flow with `load` or `sizes`, or among many hosts."""
        return self.offer is not None and not self.type.estimates_times(self)

    def leg(self, sender: Member, receiver: Member) -> Self:
        """Return the flow between two of its many hosts."""
        return replace(
            self,
            hosts=(sender.host, receiver.host),
            routers=(sender.router, receiver.router),
            source=sender.address,
            sink=receiver.address,
            senders=(),
            receivers=(),
        )

    def between(self, sender: int, receiver: int) -> Self:
        """Return the flow between its sender and its receiver of those numbers."""
        return self.leg(self.senders[sender], self.receivers[receiver]) if self.senders else self

    @property
    def legs(self) -> Sequence[Self]:
        """Flows between two hosts, which together have all its addresses and all its links."""
        return self._legs if self.senders else (self,)

    @cached_property
    def _legs(self) -> Sequence[Self]:
        return [self.leg(*pair) for pair in covering_pairs(self.senders, self.receivers)]

    @property
    def is_sent_by_user(self) -> bool:
        """Whether the user's own programs send it, so that its packets are not known beforehand."""
        return self.tool not in ("builtin", "iperf3")

    @property
    def key(self) -> bytes:
        """The key under which the flow's packets are counted; see `Watched.booked_as`."""
        if self.is_between_hosts:
            return packed(self.source)[-4:] + packed(self.sink)[-4:]
        return packed(self.sink)

    @property
    def kernel_cc(self) -> str:
        return "reno" if self.emulated_vegas else self.cc

    @property
    def packet_rate(self) -> float:
        """Sends a second while it sends; zero for a flow with no rate of its own."""
        return self.rate_bps / (8 * self.size * self.segments)

    @property
    def groups(self) -> list[Group]:
        """The flow's own group, and the groups above that."""
        return self.group.lineage() if self.group else []

    @property
    def window_bits(self) -> float:
        return 8 * self.size * (self.window_packets or math.inf)

    def packet_bytes(self, mtu: int) -> float:
        """Return a packet's mean size on the wire, where a datagram may be several fragments."""
        return self.family.wire_bytes(self.size, mtu) / self.family.fragments(self.size, mtu)

    def delayed(self, start_s: float, stop_s: float) -> float:
        """Return when the flow's connection or program starts in that period."""
        return min(start_s + self.start_delay_s, (start_s + stop_s) / 2)

    def gap_s(self, mtu: int) -> float:
        """Return the time between two sends at the flow's rate."""
        return 8 * self.segments * self.family.wire_bytes(self.size, mtu) / self.rate_bps

    def fragments(self, mtu: int) -> bool:
        return self.size > mtu or self.is_sent_by_user


Flow = FlowPlan[FlowType]
Session = list[Flow]  # one flow, but for multicast
