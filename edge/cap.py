"""A group's cap at the edge: a bucket of tokens, with a short queue ahead of it.

The bucket alone bounds what passes. The further the arrivals are ahead of the tokens, the lower the
level up to which they are admitted, so those that lose are the furthest above their share.

Most traffic fills its cap with hardly any queue. A lone TCP flow with a long round trip does not:
it leaves tokens unused after each drop. The queue may grow for as long as that happens.

The bucket always has room for one packet. Below 55 kbit/s, a full-sized one is more than its depth.
"""

import math
from typing import Final

# With these two, the cap is passed by at most 27% over a second, and 5.4% over five.
DEPTH_S: Final = 0.22  # of the bucket, with the packet that empties it
LOAN_S: Final = 0.05  # of tokens, which sparse flows may borrow to skip the queue
# Over this much queue beyond the target, the level that is admitted falls from the cap to zero.
SLOPE_S: Final = 0.04
SLOPE_PACKETS: Final = 4.0
# Unused tokens lengthen the target if they follow a drop, while the group is still busy.
AFTER_DROP_S: Final = 3.0
BUSY_PART: Final = 0.35  # of the cap
TARGET_GAIN: Final = 0.8  # seconds of queue for a second of unused tokens
LEAST_TARGET_PACKETS: Final = 2.0  # TCP's smallest window
LONGEST_TARGET_S: Final = 0.15
TARGET_MEMORY_S: Final = 20.0
# The first drop after a calm gets time to take effect, or TCP would slow down twice for one excess.
CALM_S: Final = 1.0
GRACE_S: Final = 0.45


class Cap:
    """It keeps the account, and its owner the packets. A packet leaves when no tokens are owed."""

    def __init__(self, rate_bps: float, now: float) -> None:
        self.rate_bps = rate_bps
        self.tokens_bits = DEPTH_S * rate_bps
        self.filled_at = now
        self.packet_bits = 0.0  # the largest so far
        self.queued_bits = 0.0
        self.target_s = 0.0
        self.dropped_at = -math.inf
        self.grace_until = -math.inf

    def admits(self, bits: float, level_bps: float, offered_bps: float, now: float) -> bool:
        """Take an arrival of that level, from a group that has lately sent `offered_bps`."""
        rate_bps = self.rate_bps
        self.packet_bits = max(self.packet_bits, bits)
        unused_s = self._fill(now) / rate_bps
        if now < self.dropped_at + AFTER_DROP_S and offered_bps > BUSY_PART * rate_bps:
            self.target_s = min(self.target_s + TARGET_GAIN * unused_s, LONGEST_TARGET_S)
        target_s = LONGEST_TARGET_S if now < self.grace_until else self.target_s
        target_bits = max(target_s * rate_bps, LEAST_TARGET_PACKETS * self.packet_bits)
        excess_bits = self.queued_bits - self.tokens_bits - target_bits
        slope_bits = max(SLOPE_S * rate_bps, SLOPE_PACKETS * self.packet_bits)
        if level_bps > rate_bps * (1.0 - excess_bits / slope_bits):
            if now > self.dropped_at + CALM_S:
                self.grace_until = now + GRACE_S
            self.dropped_at = now
            return False
        return True

    def passes(self, bits: float, is_sparse: bool) -> bool:
        """Let an admitted packet go at once if it may, and else count it as queued."""
        may_borrow = self.tokens_bits - bits >= -self.packet_bits - LOAN_S * self.rate_bps
        if (is_sparse and may_borrow) or (self.tokens_bits >= 0.0 and not self.queued_bits):
            self.tokens_bits -= bits
            return True
        self.queued_bits += bits
        return False

    def ready_at(self) -> float:
        """Return when the first packet of the queue may leave."""
        return self.filled_at + max(-self.tokens_bits, 0.0) / self.rate_bps

    def leaves(self, bits: float, now: float) -> None:
        self._fill(now)
        self.tokens_bits -= bits
        self.queued_bits -= bits

    def _fill(self, now: float) -> float:
        """Return the tokens for which the bucket had no room."""
        gap_s = max(now - self.filled_at, 0.0)
        self.filled_at += gap_s
        self.target_s *= TARGET_MEMORY_S / (TARGET_MEMORY_S + gap_s)
        tokens_bits = self.tokens_bits + gap_s * self.rate_bps
        self.tokens_bits = min(tokens_bits, max(DEPTH_S * self.rate_bps - self.packet_bits, 0.0))
        return tokens_bits - self.tokens_bits
