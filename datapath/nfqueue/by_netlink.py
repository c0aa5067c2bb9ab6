"""NFQUEUE on a plain netlink socket: many packets a read, many verdicts a write."""

import ctypes
import errno
import mmap
import os
import socket
from typing import Final

from fairbed.datapath.nfqueue.driver import READ_BUDGET, Driver, rewritten
from fairbed.datapath.nfqueue.spec import QueueSpec
from fairbed.datapath.packet import Packet
from fairbed.datapath.system import netlink
from fairbed.datapath.system.linux import libc
from fairbed.datapath.system.mmsg import ReceiveVector

_METADATA_BYTES: Final = 384
_SEND_BYTES: Final = 128 << 10  # with one more packet, still below the stock send buffer
_PADDING: Final = (b"", b"\0\0\0", b"\0\0", b"\0")


class NetlinkDriver(Driver):
    def __init__(self, spec: QueueSpec) -> None:
        self.sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netlink.NETLINK_NETFILTER)
        self.slot_bytes = (spec.copy_bytes + _METADATA_BYTES + 63) & ~63
        self.memory = mmap.mmap(-1, self.slot_bytes * READ_BUDGET)
        self.vector = ReceiveVector(self.memory, self.slot_bytes)
        self.accept_prefix = netlink.verdict_prefix(spec.number, netlink.NF_ACCEPT)
        self.drop_prefix = netlink.verdict_prefix(spec.number, netlink.NF_DROP)
        super().__init__(spec)

    def bind(self) -> None:
        # Without NO_ENOBUFS one overflow drops every packet until the socket is read empty.
        self.sock.setsockopt(netlink.SOL_NETLINK, netlink.NETLINK_NO_ENOBUFS, 1)
        self.sock.setsockopt(netlink.SOL_NETLINK, netlink.NETLINK_CAP_ACK, 1)
        netlink.enlarge_receive_buffer(self.sock, self.spec.socket_bytes)
        request = netlink.queue_binding(self.spec.number, self.spec.copy_bytes, self.spec.capacity)
        list(netlink.ask(self.sock, request))

    def fileno(self) -> int:
        return self.sock.fileno()

    def read(self, now: float, wall_offset_s: float) -> list[Packet]:
        count: int = libc.recvmmsg(
            self.sock.fileno(), self.vector.headers, READ_BUDGET, _DONT_WAIT, None
        )
        if count < 0 and (code := ctypes.get_errno()) not in (errno.EAGAIN, errno.EINTR):
            raise OSError(code, os.strerror(code))
        packets: list[Packet] = []
        for index in range(count):
            start = index * self.slot_bytes
            message = self.memory[start : start + self.vector.lengths[index]]
            packet = parse_packet(message, now, wall_offset_s)
            if packet is None:
                self.refused += 1
            else:
                packets.append(packet)
        return packets

    def decide(self, accepted: list[Packet], dropped: list[Packet]) -> None:
        pack_id = netlink.PACKET_ID.pack
        parts: list[bytes] = []
        pending = 0
        for packet in dropped:
            parts.append(self.drop_prefix + pack_id(packet.handle))
            pending += 32
            if pending >= _SEND_BYTES:
                pending = self._flush(parts)
        for packet in accepted:
            if packet.changed:
                data = rewritten(packet)
                size = len(data)
                length = 36 + ((size + 3) & ~3)
                parts.append(
                    netlink.REWRITE_VERDICT.pack(
                        length,
                        self.accept_prefix[4:],
                        packet.handle,
                        4 + size,
                        netlink.NFQA_PAYLOAD,
                    )
                )
                parts.append(data)
                parts.append(_PADDING[size & 3])
                pending += length
            else:
                parts.append(self.accept_prefix + pack_id(packet.handle))
                pending += 32
            if pending >= _SEND_BYTES:
                pending = self._flush(parts)
        if parts:
            self._flush(parts)

    def _flush(self, parts: list[bytes]) -> int:
        self.sock.send(b"".join(parts))
        parts.clear()
        return 0

    def close(self) -> None:
        self.sock.close()
        super().close()


_DONT_WAIT: Final = int(socket.MSG_DONTWAIT)


def parse_packet(message: bytes, now: float, wall_offset_s: float) -> Packet | None:
    """The packet in a queue message; None for anything else, which is a refused verdict."""
    end = len(message)
    if end < 32 or netlink.HEADER.unpack_from(message)[1] != netlink.NFQNL_MSG_PACKET:
        return None
    time = now
    size = 0
    offset = netlink.FIRST_ATTRIBUTE_OFFSET
    while offset + 4 <= end:
        length, kind = netlink.ATTRIBUTE.unpack_from(message, offset)
        if length < 4 or offset + length > end:
            break
        if kind == netlink.NFQA_PAYLOAD:  # always the last attribute
            handle = netlink.PACKET_ID.unpack_from(message, netlink.PACKET_ID_OFFSET)[0]
            return Packet(message[offset + 4 : offset + length], size or length - 4, time, handle)
        if kind == netlink.NFQA_TIMESTAMP and length == 20:
            seconds, microseconds = netlink.TIMESTAMP.unpack_from(message, offset + 4)
            time = min(seconds - wall_offset_s + microseconds * 1e-6, now)
        elif kind == netlink.NFQA_CAP_LEN:
            size = int.from_bytes(message[offset + 4 : offset + 8])
        offset += (length + 3) & ~3
    return None
