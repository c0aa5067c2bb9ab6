"""The rate that TUF+ tags by: mostly the long-run one, kept near the recent one.

A sawtooth must peak above its share to average it. Tagging by the rate of the moment clips the
peaks; tagging by the long-run rate lets them through until the average itself reaches the
threshold.

- The result is at least the recent rate over `burst`, which bounds what a flow that is behind may
  take.
- It is at most `relief` times the recent rate. So a flow that has slowed down is safe, and one in a
  timeout can come back.
- A silence of over about a second does not count. Otherwise a flood that pauses would come back
  with low tags.
- A new flow's recent rate starts from zero, which lets short transfers through.
- A group's long-run rate begins anew once the group is half a second of traffic ahead of it or
  behind it. A trickle therefore earns no credit for a later flood.
- Beside a group, a slow flow's rate must be right, or the group would gain. So an edge that has
  groups allows each flow a clump of three packets before it takes the flow to have sped up, and
  counts a slow flow's usual gaps, even those of over a second.
"""

import math
from typing import Final

HEAD_START_S: Final = 0.07  # a new flow counts as having been silent for this long
RECENT_PART: Final = 0.08  # of the recent rate in the tag, which damps the slow average's swings
# A silence that is longer than both is time off, and earns no credit. Shorter ones are a bursty
# source's gaps, and it keeps its share over them.
PAUSE_S: Final = 0.9
PAUSE_KS: Final = 4.0
SLOW_GAPS: Final = 4.0  # of a slow source's mean gaps, which count even as part of such a silence
CLUMP: Final = 3.0  # packets that a slow source may send together without having sped up
# A sawtooth stays within this much sending of its mean. What gets further has changed its rate.
STEP_S: Final = 0.5


class LongRun:
    """Of a flow or a group. The result is from the recent rate / `burst` to `relief` times it."""

    def __init__(
        self, k_s: float, memory_s: float, burst: float, relief: float, now: float
    ) -> None:
        self.k_s = k_s
        self.memory_s = memory_s
        self.burst = burst
        self.relief = relief
        self.restarts = True  # after a pause it starts slowly, as TCP does, and not where it was
        self.follows_steps = False  # so that a trickle earns no credit, and a flood leaves no debt
        self.meets_groups = False  # then a slow source's rate must be right, not only in order
        self.lead_bits = 0.0  # lately sent beyond the long-run rate
        self.was_pause = False
        self.last_s = now
        self.recent_bps = 0.0
        # Bits and time fade alike, so their ratio is a true mean from the first second on.
        self.faded_bits = 0.0
        self.faded_s = min(HEAD_START_S, memory_s)

    def add(self, size: int, now: float) -> float:
        bits, gap_s = 8.0 * size, now - self.last_s
        is_pause = gap_s > PAUSE_S and gap_s > PAUSE_KS * self.k_s
        if is_pause:
            self.last_s = now
            if self.was_pause or self.restarts:
                self.recent_bps *= math.exp(-gap_s / self.k_s)
            if self.meets_groups and self.faded_bits:
                usual_s = bits * self.faded_s / self.faded_bits
                self._fade(gap_s if self.was_pause else min(gap_s, SLOW_GAPS * usual_s))
        elif gap_s > 0.0:
            self.last_s = now
            self.recent_bps *= math.exp(-gap_s / self.k_s)
            self._fade(gap_s)
        self.was_pause = is_pause
        self.recent_bps += bits / self.k_s
        self.faded_bits += bits
        if self.follows_steps:
            self._follow_step(bits)
        if not self.meets_groups:
            return self._blend(self.recent_bps, self.faded_bits)
        # Both averages jump at each packet, and a slow source's are far too high just after it.
        # Its recent rate is known only to a few packets, so lean to the long-run one.
        faded_bits = self.faded_bits - 0.5 * bits
        least_bps = self.recent_bps - CLUMP * bits / self.k_s
        recent_bps = min(max(faded_bits / self.faded_s, least_bps), self.recent_bps)
        return self._blend(recent_bps, faded_bits)

    def _fade(self, gap_s: float) -> None:
        keep = math.exp(-gap_s / self.memory_s)
        if self.follows_steps:
            self.lead_bits = self.lead_bits * keep - gap_s * self.faded_bits / self.faded_s
        self.faded_bits *= keep
        self.faded_s = self.faded_s * keep + self.memory_s * (1.0 - keep)

    def _follow_step(self, bits: float) -> None:
        """Begin the long-run rate anew after a step. A young one soon catches up by itself."""
        self.lead_bits += bits
        rate_bps = max(self.recent_bps, self.faded_bits / self.faded_s)
        step_bits = max(STEP_S * rate_bps, SLOW_GAPS * bits)
        if abs(self.lead_bits) * self.faded_s > step_bits * self.memory_s:
            self.faded_s = min(self.k_s, self.memory_s)
            self.faded_bits = self.recent_bps * self.faded_s
            self.lead_bits = 0.0

    def _blend(self, recent_bps: float, faded_bits: float) -> float:
        ratio = math.pow(faded_bits / (self.faded_s * recent_bps), 1.0 - RECENT_PART)
        if ratio > self.relief:
            ratio = self.relief
        elif ratio * self.burst < 1.0:
            ratio = 1.0 / self.burst
        return recent_bps * ratio
