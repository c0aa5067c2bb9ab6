"""The packets with which a real path turns a connection down."""

import errno
import socket
import struct

from fairbed.datapath.packet import TCP, Packet

_RESET_AND_ACK = 0x5014  # with a header of five words
_UNREACHABLE = 3
_CODES = {errno.ENETUNREACH: 0, errno.ECONNREFUSED: 3}  # else 1: the host


def _checksum(data: bytes) -> bytes:
    return (-int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)


def refusal(packet: Packet, reason: int) -> bytes:
    """For a raw socket, which fills in the IP header's length and checksum."""
    ends, at = packet.destination + packet.source, packet.transport_at
    if packet.protocol == TCP and reason == errno.ECONNREFUSED:
        port, peer_port, sequence = struct.unpack_from("!HHI", packet.data, at)
        head = struct.pack("!HH4xIH2x", peer_port, port, (sequence + 1) % 2**32, _RESET_AND_ACK)
        protocol = TCP
        body = head + _checksum(ends + bytes([0, TCP, 0, 20]) + head) + bytes(2)
    else:
        head, quoted = bytes([_UNREACHABLE, _CODES.get(reason, 1)]), packet.data[: at + 8]
        protocol = socket.IPPROTO_ICMP
        body = head + _checksum(head + quoted) + bytes(4) + quoted
    return struct.pack("!B7xBB2x", 0x45, 64, protocol) + ends + body
