"""What an operator may configure about a flow: its weight, its access capacity, and trust.

Rates and round-trip times are never here. Schemes measure those.
"""

from dataclasses import dataclass, field
from ipaddress import ip_address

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


DEFAULT_TERMS = Terms()


@dataclass(frozen=True)
class Policy:
    by_source: dict[bytes, Terms] = field(default_factory=dict)
    rules: tuple[Rule, ...] = ()
    trusted: tuple[Network, ...] = ()
    # A testbed gives each flow addresses of its own. These are those that belong to one host.
    host_of: dict[bytes, bytes] = field(default_factory=dict)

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
