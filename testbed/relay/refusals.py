"""The packets with which a real path turns a connection down."""

import errno
import struct

from fairbed.datapath.family import family_of
from fairbed.datapath.headers.crafting import crafted
from fairbed.datapath.packet import TCP, Packet

_RESET_AND_ACK = 0x5014  # with a header of five words
# By IP version: ICMP's type for unreachable, and its codes for a network, a port and a host.
_UNREACHABLE = {4: (3, 0, 3, 1), 6: (1, 0, 4, 3)}


def refusal(packet: Packet, reason: int) -> bytes:
    ends, at = (packet.destination, packet.source), packet.transport_at
    if packet.protocol == TCP and reason == errno.ECONNREFUSED:
        port, peer_port, sequence = struct.unpack_from("!HHI", packet.data, at)
        reset = struct.pack("!HH4xIH6x", peer_port, port, (sequence + 1) % 2**32, _RESET_AND_ACK)
        return crafted(*ends, TCP, reset)
    family = family_of(packet.source)
    kind, network, closed, host = _UNREACHABLE[family.version]
    code = {errno.ENETUNREACH: network, errno.ECONNREFUSED: closed}.get(reason, host)
    return crafted(*ends, family.icmp, struct.pack("!BB6x", kind, code) + packet.data[: at + 8])
