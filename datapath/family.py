"""An address family: what the code outside the packet view may know of its header."""

import socket
from dataclasses import dataclass

UDP_HEADER_BYTES = 8
TCP_HEADER_BYTES = 32  # with the timestamp option, which testbed hosts use
_MTU_DISCOVER_DO = (socket.IPPROTO_IP, 10, 2)


@dataclass(frozen=True)
class Family:
    socket_family: int  # netfilter numbers its families alike
    header_bytes: int
    address_bytes: int
    source_at: int
    destination_at: int
    tos_option: tuple[int, int]  # the level and name of the socket option
    never_fragment: tuple[int, int, int]  # and with its value

    def udp_payload(self, size: int) -> int:
        return size - self.header_bytes - UDP_HEADER_BYTES

    def tcp_payload(self, size: int) -> int:
        return size - self.header_bytes - TCP_HEADER_BYTES

    def fragments(self, size: int, mtu: int) -> int:
        piece = (mtu - self.header_bytes) & ~7
        return 1 if size <= mtu else -((self.header_bytes - size) // piece)

    def wire_bytes(self, size: int, mtu: int) -> int:
        """The IP bytes of a packet of `size` once it is cut into fragments."""
        return size + (self.fragments(size, mtu) - 1) * self.header_bytes


IPV4 = Family(socket.AF_INET, 20, 4, 12, 16, (socket.IPPROTO_IP, socket.IP_TOS), _MTU_DISCOVER_DO)


def packed(address: str) -> bytes:
    """An address as a packet has it."""
    return socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)
