"""Chablis and Chardonnay (Lee, Claypool and Kinicki 2002): RED scaled by each packet's RTT.

Departures:
- Our copy of the paper lacks its figure of settings. The thresholds are a quarter and three
  quarters of the buffer, `max_p` is 0.1, and the stabilised RTT jumps the whole way (`step`).
  Chardonnay's `alpha` of 1.0 was chosen on `rtt-30`.
- Each packet is chosen independently. With RED's shared count, marks on short flows keep restarting
  it, and long flows are hardly ever marked.
- Retransmissions cannot be marked. Chablis drops them with a probability of at most `max_drop`, or
  a flow with a round trip of 20 ms would back off until it starved.
- SYNs, pure ACKs and other protocols have an unknown RTT, and get the unscaled probability.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from fairbed.core.red import Red, RedParams, Spread
from fairbed.datapath.labels import RTT_DSCP, decode_rtt
from fairbed.datapath.packet import ECN_BITS, Packet
from fairbed.datapath.params import Fraction, Seconds, param
from fairbed.datapath.units import Amount


@dataclass(frozen=True)
class ChablisParams(RedParams):
    min_th: Amount | None = param(None, "average queue at which signals start: buffer / 4")
    gentle: bool = param(False, "rise from max_p to 1 between max_th and twice that")
    spread: Spread = param("none", "as for red; a shared count would steepen the exponents")
    ecn: bool = param(True, "mark ECN-capable packets in place of early drops")
    alpha: float = param(1.6, "exponent for RTTs below the stabilised average")
    beta: float = param(1.4, "exponent for RTTs above it")
    w_rtt: Fraction = param(0.1, "weight of a label in the average RTT")
    band: Seconds = param(0.0125, "the average may stray this far from its stabilised value")
    hold: Seconds = param(0.1, "how long it must stay out on one side before that value moves")
    step: Fraction = param(1.0, "how far the value then moves towards the average")
    max_drop: Fraction = param(0.1, "cap on the scaled probability of packets that ECN cannot mark")


@dataclass(frozen=True)
class ChardonnayParams(ChablisParams):
    ecn: bool = param(False, "mark ECN-capable packets in place of early drops")
    alpha: float = param(1.0, "exponent for RTTs below the stabilised average")
    max_drop: Fraction = param(1.0, "cap on the scaled probability of packets that ECN cannot mark")


class StabilisedRtt:
    """R_average and R_formula (figure 3)."""

    def __init__(self, params: ChablisParams) -> None:
        self.params = params
        self.average_s = 0.0
        self.formula_s = 0.0
        self.side = 0
        self.since = 0.0

    def update(self, rtt_s: float, now: float) -> None:
        params = self.params
        if not self.formula_s:
            self.average_s = self.formula_s = rtt_s
        self.average_s += params.w_rtt * (rtt_s - self.average_s)
        offset_s = self.average_s - self.formula_s
        side = 0 if abs(offset_s) < params.band else 1 if offset_s > 0 else -1
        if side == 0 or side == -self.side:  # inside the band, or crossed over
            self.since = now
        elif now - self.since > params.hold:
            self.since = now
            self.formula_s += params.step * offset_s
        self.side = side


class Chablis(Red):
    """RED with ECN that marks short round trips more and long ones less."""

    Params: ClassVar[type] = ChablisParams

    def setup(self) -> None:
        super().setup()
        self.rtt = StabilisedRtt(self.params)

    def tune(self) -> None:
        # Higher than RED's: equal rates need the shortest flows to keep a window of two.
        self.red.tune(self.link, min_th_part=1 / 4)

    def enqueue(self, packet: Packet, now: float) -> None:
        label = packet.label(RTT_DSCP)
        if label:
            self.rtt.update(decode_rtt(label), now)
        super().enqueue(packet, now)

    def probability(self, packet: Packet) -> float:
        """Equation 4."""
        params: ChablisParams = self.params
        base = self.red.probability(params.max_p)
        label = packet.label(RTT_DSCP)
        if not label or not base:
            return base
        ratio = self.rtt.formula_s / decode_rtt(label)
        scaled = base * math.pow(ratio, params.alpha if ratio > 1 else params.beta)
        if params.ecn and packet.tos & ECN_BITS:
            return min(scaled, 1.0)
        # Retransmissions are not ECN-capable. Dropping them as often as a short flow's data is
        # marked would back its timer off until it starves.
        return min(scaled, max(params.max_drop, base))

    def gauges(self) -> dict[str, float]:
        return super().gauges() | {"rtt_formula_ms": 1000 * self.rtt.formula_s}


class Chardonnay(Chablis):
    """Chablis for hosts without ECN: it drops."""

    Params: ClassVar[type] = ChardonnayParams
