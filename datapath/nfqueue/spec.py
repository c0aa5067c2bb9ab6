"""How a kernel queue is bound. Plain data, whether or not the daemon is compiled."""

from dataclasses import dataclass
from ipaddress import ip_address

from fairbed.datapath.family import TWIN_PREFIX, Network

HEADER_BYTES = 128  # the longest IPv4 and TCP headers fit
WHOLE_PACKET = 65531  # the most that NFQUEUE carries
LIBRARY_MTU = 3900  # netfilterqueue reads into 4096 bytes, metadata included
# The kernel doubles it. More only lets an overload build a longer queue.
SOCKET_BUFFER_BYTES = 4 << 20
COPY_MARK = 1  # of a duplicate, which has had its turn on the link already


@dataclass(frozen=True)
class QueueSpec:
    number: int
    copy_bytes: int = HEADER_BYTES
    capacity: int = 1 << 18  # packets that the kernel holds before it drops
    socket_bytes: int = SOCKET_BUFFER_BYTES
    mtu: int = 0  # if given, a longer packet counts as the fragments that it will leave as
    # With this, such a packet is an aggregate, and changes to a header go back as its mark. It has
    # the size of wire packets, by source address, where that is less than `mtu`.
    segment_bytes: dict[bytes, int] | None = None


@dataclass(frozen=True)
class Waking:
    """When a daemon's event loop wakes. `loop.py` has the reasons."""

    tick_s: float
    step_s: float = 50e-6  # from waking to the verdict
    spin_s: float = 0.001


def real_waking(rate_bps: float) -> Waking:
    """The tick is the time of a full-sized packet on the fastest link, within useful bounds."""
    return Waking(min(max(12_000 / rate_bps, 0.00025), 0.001))


@dataclass(frozen=True)
class Watched:
    """The destinations whose packets are counted apart."""

    addresses: frozenset[bytes] = frozenset()
    outside: bytes = b""  # stands for every address that is not the testbed's
    pools: tuple[Network, ...] = ()

    def booked_as(self, address: bytes) -> bytes:
        if address in self.addresses:
            return address
        if self.outside and not any(ip_address(address) in pool for pool in self.pools):
            return self.outside
        twin = TWIN_PREFIX + address  # a command under IPv6 keeps IPv4 too
        return twin if twin in self.addresses else b""
