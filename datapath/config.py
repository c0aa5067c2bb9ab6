"""Plain data with which a supervisor configures a daemon, whether or not that one is compiled."""

import math
from dataclasses import dataclass, replace

from fairbed.datapath.units import Amount

HEADER_BYTES = 128  # the longest IPv4 and TCP headers fit
WHOLE_PACKET = 65531  # the most that NFQUEUE carries
LIBRARY_MTU = 3900  # netfilterqueue reads into 4096 bytes, metadata included
# The kernel doubles it. More only lets an overload build a longer queue.
SOCKET_BUFFER_BYTES = 4 << 20


@dataclass(frozen=True)
class QueueSpec:
    number: int
    copy_bytes: int = HEADER_BYTES
    capacity: int = 1 << 18  # packets that the kernel holds before it drops
    socket_bytes: int = SOCKET_BUFFER_BYTES
    mtu: int = 0  # if given, a longer packet counts as the fragments that it will leave as


@dataclass(frozen=True)
class Census:
    """Where a halted queue's packets are, by their destination address."""

    dropped: dict[bytes, int]
    held: dict[bytes, int]


@dataclass(frozen=True)
class Conditions:
    """A link direction's state from `at_s` on."""

    rate_bps: float
    delay_s: float
    buffer: Amount
    loss: float = 0.0
    jitter_s: float = 0.0
    up: bool = True
    at_s: float = 0.0

    def stepped(self, before: "Conditions", after: "Conditions") -> "Conditions":
        """With what a schedule's step changes. The rest may have been set by hand, and stays."""
        changes = {key: new for key, new in vars(after).items() if new != getattr(before, key)}
        return replace(self, **changes)


@dataclass(frozen=True)
class LineSpec:
    """A host's access line."""

    delay_s: float = 0.0
    rate_bps: float = math.inf
    buffer_bytes: float = math.inf
