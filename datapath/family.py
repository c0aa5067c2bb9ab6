"""An address family: what the code outside the packet view may know of its header."""

import socket
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_network

UDP_HEADER_BYTES = 8
TCP_HEADER_BYTES = 32  # with the timestamp option, which testbed hosts use
TWIN_PREFIX = socket.inet_pton(socket.AF_INET6, "2001:2::")[:12]  # for benchmarks (RFC 5180)
Network = IPv4Network | IPv6Network


@dataclass(frozen=True)
class Family:
    version: int
    socket_family: int  # netfilter numbers its families alike
    header_bytes: int
    fragment_bytes: int  # that a fragment's header has more
    least_mtu: int
    address_bytes: int
    source_at: int
    destination_at: int
    label_at: int
    checksum_at: int | None
    icmp: int
    tos_option: tuple[int, int]  # the level and name of the socket option
    tell_tos: tuple[int, int]  # of arriving packets
    never_fragment: tuple[int, int, int]  # and with its value

    def udp_payload(self, size: int) -> int:
        return size - self.header_bytes - UDP_HEADER_BYTES

    def tcp_payload(self, size: int) -> int:
        return size - self.header_bytes - TCP_HEADER_BYTES

    def fragments(self, size: int, mtu: int) -> int:
        piece = (mtu - self.header_bytes - self.fragment_bytes) & ~7
        return 1 if size <= mtu else -((self.header_bytes - size) // piece)

    def wire_bytes(self, size: int, mtu: int) -> int:
        """The IP bytes of a packet of `size` once it is cut into fragments."""
        count = self.fragments(size, mtu)
        return size + (count - 1) * self.header_bytes + (count > 1) * count * self.fragment_bytes

    def twin(self, address: str) -> str:
        """A testbed's addresses are planned in IPv4. Each has its twin in IPv6."""
        whole = (TWIN_PREFIX + packed(address)[-4:])[-self.address_bytes :]
        return socket.inet_ntop(self.socket_family, whole)

    def twin_network(self, network: Network) -> Network:
        first, spare_bits = str(network.network_address), network.max_prefixlen - network.prefixlen
        return ip_network((self.twin(first), 8 * self.address_bytes - spare_bits))


IPV4 = Family(
    version=4, socket_family=socket.AF_INET, header_bytes=20, fragment_bytes=0, least_mtu=576,
    address_bytes=4, source_at=12, destination_at=16, label_at=4, checksum_at=10, icmp=1,
    tos_option=(0, 1), tell_tos=(0, 13), never_fragment=(0, 10, 2),
)  # fmt: skip
IPV6 = Family(
    version=6, socket_family=socket.AF_INET6, header_bytes=40, fragment_bytes=8, least_mtu=1280,
    address_bytes=16, source_at=8, destination_at=24, label_at=2, checksum_at=None, icmp=58,
    tos_option=(41, 67), tell_tos=(41, 66), never_fragment=(41, 23, 2),
)  # fmt: skip
FAMILIES = {4: IPV4, 6: IPV6}


def family_of(address: str | bytes) -> Family:
    return IPV6 if (":" in address if isinstance(address, str) else len(address) == 16) else IPV4


def packed(address: str) -> bytes:
    """An address as a packet has it."""
    return socket.inet_pton(family_of(address).socket_family, address)


def unpacked(address: bytes) -> str:
    return socket.inet_ntop(family_of(address).socket_family, address)
