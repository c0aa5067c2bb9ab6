"""Tells which datagrams from the machine may not be fragmented, as far as a socket can know.

Linux sets DF on every datagram that fits its interface, and on loopback all do. Most senders would
fragment on a narrower path, so DF alone says nothing. Two kinds are known not to: an IPv4 datagram
with DF and an ID of zero, which Linux writes for an unconnected socket that forbids fragments, and
the packets with which QUIC probes a path's MTU (RFC 9000, section 14).

Such a datagram that is too big for the link is dropped and counted in a note, and its sender gets
no error. Other large datagrams are fragmented.
"""

import ctypes
import socket
import struct

from fairbed.datapath.family import UDP_HEADER_BYTES
from fairbed.datapath.packet import DONT_FRAGMENT

_SO_ATTACH_FILTER = 26
_INSTRUCTION = struct.Struct("=HBBI")  # of classic BPF: a code, two jumps and a constant
_LOAD_LENGTH, _LOAD_WORD, _IF_ABOVE, _IF_EQUAL, _RETURN = 0x80, 0x20, 0x25, 0x15, 0x06
_IP_HEADER = 2**32 - 0x100000  # where a filter finds it
_LONG_HEADER = 0x80
_QUIC_VERSIONS = (b"\0\0\0\1", b"\x6b\x33\x43\xcf", b"\xff\0\0")  # 1, 2 and the drafts


def drop_unfragmentable(sock: socket.socket, room: int) -> None:
    """Have the kernel drop those of the first kind that have more than `room` bytes of data."""
    program = [
        (_LOAD_LENGTH, 0, 0, 0),
        (_IF_ABOVE, 0, 3, room + UDP_HEADER_BYTES),
        (_LOAD_WORD, 0, 0, _IP_HEADER + 4),  # the ID, the flags and the fragment's offset
        (_IF_EQUAL, 0, 1, DONT_FRAGMENT),
        (_RETURN, 0, 0, 0),
        (_RETURN, 0, 0, 2**32 - 1),
    ]
    code = ctypes.create_string_buffer(b"".join(_INSTRUCTION.pack(*each) for each in program))
    described = struct.pack("HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, described)


class QuicProbes:
    """Follows the datagrams of one sender."""

    def __init__(self, room: int) -> None:
        self.room = room
        self.largest_handshake = 0

    def is_too_big(self, data: bytes) -> bool:
        """A sender whose handshake was too big already is not probing, but relies on fragments."""
        if data and data[0] & _LONG_HEADER:
            if data.startswith(_QUIC_VERSIONS, 1):
                self.largest_handshake = max(self.largest_handshake, len(data))
            return False
        return 0 < self.largest_handshake <= self.room < len(data)
