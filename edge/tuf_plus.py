"""TUF+'s tagger: TUF's UDP rule for every flow, on a rate that is mostly the flow's long-run one.

No model of the sender is needed, so neither ACKs nor the RTT are watched.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Final

from fairbed.datapath.errors import InputError
from fairbed.datapath.headers.tcp import CWR, reaches, word
from fairbed.datapath.labels import TUF_PLUS_DSCP, encode_tag
from fairbed.datapath.packet import TCP, Packet
from fairbed.datapath.params import Seconds, param
from fairbed.datapath.tagger import Tagger
from fairbed.edge.interleave import PERIOD, interleaved
from fairbed.edge.long_run import LongRun

RELIEF: Final = 1.14  # a flow this far below the threshold now is safe, whatever its past
WINDOW_BURSTS: Final = 3.0  # TCP sends a window at once, so its recent rate takes this many k
GRACE: Final = 0.8  # of its tags, for a sender that has just answered a signal
GRACE_S: Final = 0.5
CALM_S: Final = 1.5  # without a signal, before the next grace; so faking answers gains 7% at most


@dataclass(frozen=True)
class TufPlusTaggerParams:
    k: Seconds = param(0.1, "time constant of a flow's recent rate; TCP gets three times this")
    memory: Seconds = param(7.0, "time constant of its long-run rate")
    burst: float = param(1.4, "a flow that is behind may run at this many times its share")
    relief: bool = param(True, "spare a flow that has slowed down, whatever its long-run rate")
    grace: bool = param(True, "spare a TCP flow that has just answered a rare signal")

    def __post_init__(self) -> None:
        if self.burst < 1.0:
            raise InputError(f"burst ({self.burst:g}) must be at least 1")

    def meter(self, k_s: float, now: float) -> LongRun:
        return LongRun(k_s, self.memory, self.burst, RELIEF if self.relief else math.inf, now)


class TufPlusTagger(Tagger):
    Params: ClassVar[type] = TufPlusTaggerParams
    dscp: ClassVar[int] = TUF_PLUS_DSCP
    group_marker: ClassVar[str] = "fairbed.edge.groups:GroupMarkers"

    def setup(self, now: float) -> None:
        params: TufPlusTaggerParams = self.params
        self.k_s = params.k
        self.meter = params.meter(params.k, now)
        self.meter.restarts = False
        self.rate_bps = 0.0
        self.level_bps = 0.0  # what the last tag stands for
        self.count = self.rng.randrange(PERIOD)
        self.grace = GRACE if params.grace else 1.0
        self.last_seq = -1
        self.answered_at = self.grace_until = -math.inf

    def label(self, packet: Packet, now: float) -> int:
        if packet.protocol == TCP:
            self.meter.k_s = WINDOW_BURSTS * self.k_s
            self.meter.restarts = True
            self._notice_answer(packet, now)
        rate_bps = self.rate_bps = self.meter.add(packet.size, now)
        if now < self.grace_until:
            rate_bps *= self.grace
        self.count += 1
        self.level_bps = rate_bps * (1.0 - interleaved(self.count)) / self.weight
        return encode_tag(self.level_bps)

    def _notice_answer(self, packet: Packet, now: float) -> None:
        """A retransmission or CWR shows a window that has been cut. The averages lag behind that,
        and a second signal meanwhile would cut it again.
        """
        data, tcp = packet.data, packet.transport_at
        if len(data) < tcp + 20:
            return
        seq = word(data, tcp + 4)
        if data[tcp + 13] & CWR or (self.last_seq >= 0 and not reaches(seq, self.last_seq)):
            if now > self.answered_at + CALM_S:
                self.grace_until = now + GRACE_S
            self.answered_at = now
        self.last_seq = seq
