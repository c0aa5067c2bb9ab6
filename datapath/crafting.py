"""Whole IP packets, for a raw socket."""

import socket
import struct

from fairbed.datapath.family import IPV6, family_of, unpacked
from fairbed.datapath.packet import DONT_FRAGMENT, TCP, UDP

_CHECKSUM_AT = {TCP: 16, UDP: 6}  # and 2 in either ICMP
_HOPS = 255


def crafted(
    source: bytes, destination: bytes, protocol: int, body: bytes, tos: int = 0, label: int = 0
) -> bytes:
    """`body` has zero for its checksum. The kernel fills in that of an IPv4 header."""
    covered = source + destination + struct.pack("!HH", protocol, len(body))
    covered = body if protocol == socket.IPPROTO_ICMP else covered + body
    checksum = -int.from_bytes(covered + bytes(len(body) % 2)) % 0xFFFF or 0xFFFF
    at = _CHECKSUM_AT.get(protocol, 2)
    if family_of(source) == IPV6:
        front = struct.pack("!IHBB", 6 << 28 | tos << 20 | label, len(body), protocol, _HOPS)
    else:
        front = struct.pack(
            "!BBHHHBB2x", 0x45, tos, 20 + len(body), label, DONT_FRAGMENT, _HOPS, protocol
        )
    return front + source + destination + body[:at] + checksum.to_bytes(2) + body[at + 2 :]


def send_raw(sock: socket.socket, packet: bytes) -> None:
    destination = packet[24:40] if packet[0] >> 4 == 6 else packet[16:20]
    sock.sendto(packet, (unpacked(destination), 0))
