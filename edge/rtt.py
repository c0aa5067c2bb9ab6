"""A TCP connection's round-trip time and timeout, measured from its packets (RFC 6298).

One segment is timed at once. By Karn's rule a retransmitted segment gives no sample. After any
retransmission the cumulative ACK waits for the hole, so only a SACK block may end the timing.
"""

import struct
from typing import Final

from fairbed.datapath.headers.tcp import ACK, FIN, SEQUENCE_BITS, SYN, reaches, word
from fairbed.datapath.packet import Packet

MIN_VARIANCE_TERM_S: Final = 0.2  # Linux adds at least this to the smoothed RTT
_OPTION_END: Final = 0
_OPTION_NOP: Final = 1
_OPTION_SACK: Final = 5
_SACK_BLOCK: Final = struct.Struct("!II")


class RttEstimator:
    """All times are 0 until there is a sample."""

    def __init__(self) -> None:
        self.srtt_s = 0.0
        self.rttvar_s = 0.0
        self.min_rtt_s = 0.0
        self.timeout_s = 0.0
        self.next_seq = -1
        self.timed_start = 0
        self.timed_end = -1
        self.timed_at = 0.0
        self.hole = False

    def sent(self, packet: Packet, now: float) -> int:
        """See an outgoing segment, and return how many bytes of data it carries."""
        data = packet.data
        tcp = packet.transport_at
        if len(data) < tcp + 20:
            return 0
        flags = data[tcp + 13]
        payload = max(packet.size - packet.segments * (tcp + (data[tcp + 12] >> 4) * 4), 0)
        if not payload and not flags & (SYN | FIN):
            return 0
        seq = word(data, tcp + 4)
        end = (seq + payload + (1 if flags & (SYN | FIN) else 0)) & SEQUENCE_BITS
        if flags & SYN and end != self.next_seq:  # a new connection on the same ports
            self.next_seq = self.timed_end = -1
            self.srtt_s = self.min_rtt_s = self.timeout_s = 0.0
        if self.next_seq < 0 or reaches(seq, self.next_seq):
            self.next_seq = end
            if self.timed_end < 0:
                self.timed_start, self.timed_end, self.timed_at = seq, end, now
                self.hole = False
            return payload
        self.hole = True
        if reaches(end, self.next_seq):
            self.next_seq = end
        if not reaches(self.timed_start, end) and not reaches(seq, self.timed_end):
            self.timed_end = -1
        return payload

    def acknowledged(self, packet: Packet, now: float) -> None:
        """See a segment that comes back."""
        if self.timed_end < 0:
            return
        data = packet.data
        tcp = packet.transport_at
        if len(data) < tcp + 20 or not data[tcp + 13] & ACK:
            return
        if reaches(word(data, tcp + 8), self.timed_end):
            if not self.hole:
                self._sample(now - self.timed_at)
            self.timed_end = -1
        elif self._sacked(data, tcp + 20, min(tcp + (data[tcp + 12] >> 4) * 4, len(data))):
            self._sample(now - self.timed_at)
            self.timed_end = -1

    def _sacked(self, data: bytes, at: int, end: int) -> bool:
        while at + 1 < end and data[at] != _OPTION_END:
            if data[at] == _OPTION_NOP:
                at += 1
                continue
            length = data[at + 1]
            if length < 2 or at + length > end:
                return False
            if data[at] == _OPTION_SACK:
                for block in range(at + 2, at + length - 7, 8):
                    left, right = _SACK_BLOCK.unpack_from(data, block)
                    if reaches(self.timed_start, left) and reaches(right, self.timed_end):
                        return True
            at += length
        return False

    def _sample(self, rtt_s: float) -> None:
        rtt_s = max(rtt_s, 1e-6)
        if self.srtt_s:
            self.rttvar_s += (abs(self.srtt_s - rtt_s) - self.rttvar_s) / 4
            self.srtt_s += (rtt_s - self.srtt_s) / 8
            self.min_rtt_s = min(self.min_rtt_s, rtt_s)
        else:
            self.srtt_s = self.min_rtt_s = rtt_s
            self.rttvar_s = rtt_s / 2
        self.timeout_s = self.srtt_s + max(4 * self.rttvar_s, MIN_VARIANCE_TERM_S)
