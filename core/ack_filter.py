"""CAKE's ACK filter: which queued ACK a newer packet of its connection makes needless."""

from collections.abc import Iterable
from typing import Final

from fairbed.datapath.headers.tcp import ACK, SYN, reaches
from fairbed.datapath.packet import TCP, Packet

_ECN_FLAGS: Final = 0xC0  # ECE and CWR
_END: Final = 0
_PADDING: Final = 1
_SACK: Final = 5
_TIMESTAMPS: Final = 8
_SIGNATURE: Final = 19


def _is_after(one: int, other: int) -> bool:
    return one != other and reaches(one, other)


class _Header:
    def __init__(self, packet: Packet) -> None:
        data = packet.data[packet.transport_at : packet.payload_at]
        self.flags = int.from_bytes(data[12:14]) & 0x0FFF
        self.acknowledged = int.from_bytes(data[8:12])
        self.stamps = [0, 0]
        self.blocks: list[tuple[int, int]] = []  # that it selectively acknowledges
        self.is_understood = len(data) == packet.payload_at - packet.transport_at
        at = 20
        while at < len(data) and data[at] != _END:
            if data[at] == _PADDING:
                at += 1
                continue
            length = data[at + 1] if at + 1 < len(data) else 0
            if length < 2 or at + length > len(data):
                break
            words = [int.from_bytes(data[n : n + 4]) for n in range(at + 2, at + length, 4)]
            if data[at] == _SACK and length % 8 == 2:
                self.blocks = [(words[n], words[n + 1]) for n in range(0, len(words), 2)]
            elif data[at] == _TIMESTAMPS and length == 10:
                self.stamps = words
            elif data[at] != _SIGNATURE:
                self.is_understood = False
            at += length

    def sacked_bytes(self) -> int:
        return sum((end - start) % 2**32 for start, end in self.blocks)

    def covers(self, start: int, end: int) -> bool:
        return any(
            not _is_after(low, start) and not _is_after(end, high) for low, high in self.blocks
        )

    def is_outdated_by(self, newer: "_Header") -> bool:
        """The newer one must say all that this one does, and something more."""
        if not self.is_understood or self.flags & ~_ECN_FLAGS != ACK:
            return False
        numbers = zip(
            [self.acknowledged, *self.stamps], [newer.acknowledged, *newer.stamps], strict=True
        )
        if any(_is_after(own, other) for own, other in numbers):
            return False
        for start, end in self.blocks:
            reports_duplicate = _is_after(self.acknowledged, start)
            if reports_duplicate or not newer.covers(start, end):
                return False
        return newer.acknowledged != self.acknowledged or newer.sacked_bytes() > self.sacked_bytes()


def _has_tcp_header(packet: Packet) -> bool:
    has_ports = len(packet.flow) in (13, 37)  # which a fragment lacks
    return packet.protocol == TCP and has_ports and len(packet.data) >= packet.transport_at + 20


def needless_ack(queued: Iterable[Packet], newest: Packet, aggressive: bool) -> Packet | None:
    """The oldest of two such ACKs. If `aggressive`, also a single one just ahead of `newest`."""
    if not _has_tcp_header(newest):
        return None
    trigger, flow = _Header(newest), newest.flow
    if trigger.flags & (ACK | SYN) != ACK:
        return None
    found: Packet | None = None
    last: Packet | None = None
    echo = 0  # the ECN flags of the one that is found
    for packet in queued:
        last = packet
        if packet.flow != flow or not _has_tcp_header(packet):
            continue
        flags = packet.data[packet.transport_at + 13] & _ECN_FLAGS
        if flags != echo:  # without it, the sender would miss a change
            found = None
        if packet.size == packet.payload_at and _Header(packet).is_outdated_by(trigger):
            if found is not None:
                return found
            found, echo = packet, flags
    is_enough = aggressive and found is last and echo == trigger.flags & _ECN_FLAGS
    return found if is_enough else None
