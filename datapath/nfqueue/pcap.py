"""Writes packets' headers to a pcap file, with raw IP as the link type."""

import struct
from typing import BinaryIO

from fairbed.datapath.errors import RunError
from fairbed.datapath.nfqueue.spec import HEADER_BYTES
from fairbed.datapath.packet import Packet

_MAGIC = 0xA1B2C3D4
_LINKTYPE_RAW = 101
_RECORD = struct.Struct("=IIII")


class PcapWriter:
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        file.write(struct.pack("=IHHiIII", _MAGIC, 2, 4, 0, 0, HEADER_BYTES, _LINKTYPE_RAW))

    def write(self, packets: list[Packet], wall_offset_s: float) -> None:
        for packet in packets:
            data = packet.wire()[:HEADER_BYTES]
            seconds, microseconds = divmod(int((packet.time + wall_offset_s) * 1e6), 10**6)
            try:
                self.file.write(_RECORD.pack(seconds, microseconds, len(data), packet.size) + data)
            except OSError as error:
                raise _unwritten(error) from error

    def close(self) -> None:
        try:
            self.file.close()
        except OSError as error:
            raise _unwritten(error) from error


def _unwritten(error: OSError) -> RunError:
    return RunError(f"cannot write a capture: {error.strerror}")
