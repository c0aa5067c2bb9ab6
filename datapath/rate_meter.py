"""The exponential rate average that CSFQ defines and TUF borrows."""

import math


class RateMeter:
    """r <- (1 - e^(-T/K)) l/T + e^(-T/K) r, for l bits that come T after the last."""

    __slots__ = ("k_s", "last_s", "rate_bps")

    def __init__(self, k_s: float, now: float = 0.0) -> None:
        self.k_s = k_s
        self.last_s = now
        self.rate_bps = 0.0

    def add(self, size: int, now: float) -> float:
        gap_s = now - self.last_s
        if gap_s > 1e-7:
            keep = math.exp(-gap_s / self.k_s)
            self.rate_bps = (1.0 - keep) * 8.0 * size / gap_s + keep * self.rate_bps
            self.last_s = now
        else:  # the limit as T goes to 0
            self.rate_bps += 8.0 * size / self.k_s
        return self.rate_bps
