"""Chablis's edge (Lee, Claypool and Kinicki 2002, 2.1): the label is the lowest RTT measured.

Only TCP data is given one. SYNs, pure ACKs and other protocols are "unknown", which keeps them
out of the core's average and leaves their drop probability unscaled.
"""

from typing import ClassVar

from fairbed.datapath.labels import RTT_DSCP, encode_rtt
from fairbed.datapath.packet import TCP, Packet
from fairbed.datapath.tagger import Tagger
from fairbed.edge.rtt import RttEstimator


class RttTagger(Tagger):
    dscp: ClassVar[int] = RTT_DSCP
    watches_acks: ClassVar[bool] = True

    def setup(self, now: float) -> None:
        self.rtt = RttEstimator()

    def label(self, packet: Packet, now: float) -> int:
        if packet.protocol == TCP and self.rtt.sent(packet, now):
            return encode_rtt(self.rtt.min_rtt_s)
        return 0

    def observe(self, packet: Packet, now: float) -> None:
        self.rtt.acknowledged(packet, now)
