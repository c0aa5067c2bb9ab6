"""What a datagram costs on the wire."""

import math

from fairbed.datapath.packet import IP_HEADER_BYTES


def wire_bytes(size: int, mtu: int) -> int:
    """The IP bytes of a packet of `size` once it is cut into fragments."""
    if size <= mtu:
        return size
    fragments = math.ceil((size - IP_HEADER_BYTES) / ((mtu - IP_HEADER_BYTES) & ~7))
    return size + (fragments - 1) * IP_HEADER_BYTES
