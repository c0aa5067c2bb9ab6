"""Whole IP packets, for a raw socket, and their checksums."""

import socket
import struct

from fairbed.datapath.family import IPV6, family_of, unpacked
from fairbed.datapath.packet import DONT_FRAGMENT, TCP, UDP

_CHECKSUM_AT = {TCP: 16, UDP: 6}  # and 2 in either ICMP
_HOPS = 255


def _sum(source: bytes, destination: bytes, protocol: int, body: bytes) -> int:
    """The one's complement sum of all that the checksum covers, from 0 to 0xFFFE."""
    covered = source + destination + struct.pack("!HH", protocol, len(body))
    covered = body if protocol == socket.IPPROTO_ICMP else covered + body
    return int.from_bytes(covered + bytes(len(body) % 2)) % 0xFFFF


def without_checksum(protocol: int, body: bytes) -> bytes:
    at = _CHECKSUM_AT.get(protocol, 2)
    return body[:at] + bytes(2) + body[at + 2 :]


def is_intact(source: bytes, destination: bytes, protocol: int, body: bytes) -> bool:
    """Whether its receiver would accept the checksum. Until a packet has been in a daemon's
    queue, that may be only the sum of its addresses, which a network card would finish.
    """
    at = _CHECKSUM_AT.get(protocol, 2)
    checksum = int.from_bytes(body[at : at + 2])
    if (protocol == UDP and not checksum) or not _sum(source, destination, protocol, body):
        return True
    return checksum % 0xFFFF == _sum(source, destination, protocol, bytes(len(body)))


def crafted(
    source: bytes, destination: bytes, protocol: int, body: bytes, tos: int = 0, label: int = 0
) -> bytes:
    """`body` has zero for its checksum. The kernel fills in that of an IPv4 header."""
    checksum = 0xFFFF - _sum(source, destination, protocol, body)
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
