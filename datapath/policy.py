"""What an operator may configure about a flow: its weight, group, access capacity and trust.

Rates and round-trip times are never here. Schemes measure those.
"""

from dataclasses import dataclass, field, replace
from ipaddress import ip_address, ip_network

from fairbed.datapath.family import Network
from fairbed.datapath.packet import ends_of


@dataclass(frozen=True)
class Terms:
    weight: float = 1.0
    access_bps: float | None = None
    trusted: bool = False  # may write its own labels


@dataclass(frozen=True)
class Rule:
    """Terms for the flows with either end in `network`, or on `port`."""

    terms: Terms
    network: Network | None = None
    port: int | None = None


@dataclass(frozen=True)
class Group:
    """A subscriber, tenant or class. Its members share what it gets among its siblings."""

    name: str
    weight: float = 1.0
    rate_bps: float | None = None  # its cap
    parent: "Group | None" = None

    def lineage(self) -> "list[Group]":
        """Itself, its parent, and so on to the top."""
        return [self, *(self.parent.lineage() if self.parent else ())]


@dataclass(frozen=True)
class GroupRule:
    """The group of the flows with either end in `network`."""

    network: Network
    group: Group
    each_prefix: int | None = None  # makes one such group for each sub-network of this length


DEFAULT_TERMS = Terms()


@dataclass(frozen=True)
class Policy:
    by_source: dict[bytes, Terms] = field(default_factory=dict)
    rules: tuple[Rule, ...] = ()
    trusted: tuple[Network, ...] = ()
    # A testbed gives each flow addresses of its own. These are those that belong to one host.
    host_of: dict[bytes, bytes] = field(default_factory=dict)
    group_of: dict[bytes, Group] = field(default_factory=dict)  # by address
    group_rules: tuple[GroupRule, ...] = ()

    def groups(self) -> list[Group]:
        named = (*self.group_of.values(), *(rule.group for rule in self.group_rules))
        return list({each.name: each for group in named for each in group.lineage()}.values())

    def group(self, flow: bytes) -> Group | None:
        """That of the source, else of the destination. Among rules, the narrowest network wins."""
        sender, receiver, _ = ends_of(flow)
        found = self.group_of.get(sender) or self.group_of.get(receiver)
        if found or not receiver or not self.group_rules:
            return found
        ends = ip_address(sender), ip_address(receiver)
        fitting = [(rule, end) for end in ends for rule in self.group_rules if end in rule.network]
        if not fitting:
            return None
        rule, end = max(fitting, key=lambda each: each[0].network.prefixlen)
        if rule.each_prefix is None:
            return rule.group
        return replace(rule.group, name=str(ip_network((end, rule.each_prefix), strict=False)))

    def configured(self) -> list[Terms]:
        return [*self.by_source.values(), *(rule.terms for rule in self.rules)]

    def terms(self, flow: bytes) -> Terms:
        """The terms of `Packet.flow`: by exact source address, else by the first rule that fits."""
        sender, receiver, both = ends_of(flow)
        terms = self.by_source.get(sender)
        if terms is not None or not receiver or not (self.rules or self.trusted):
            return terms or DEFAULT_TERMS
        source, destination = ip_address(sender), ip_address(receiver)
        ports = (int.from_bytes(both[:2]), int.from_bytes(both[2:])) if len(both) == 4 else ()
        terms = DEFAULT_TERMS
        for rule in self.rules:
            network = rule.network
            if rule.port in ports or (network and (source in network or destination in network)):
                terms = rule.terms
                break
        trusted = any(source in network for network in self.trusted)
        return Terms(terms.weight, terms.access_bps, trusted)
