"""The constants of TUF+'s controller. Tags are 64 to an octave; the error is in targets.

On a steady link a threshold that hardly moves gives the best shares. On one that changes, it would
drop packets while the link idles, so there an empty queue lifts it far, and a standing one lowers
it fast. Both sets come from a search in a packet simulator, checked on real packets.
"""

from dataclasses import dataclass
from typing import Final


@dataclass(frozen=True)
class Gains:
    target_s: float
    target_packets: float  # the least target
    tighten: float  # tags, for each target's worth of excess delay
    loosen: float  # the same below the target: a draining queue is about to leave the link idle
    integral: float  # the same, a second
    standing_s: float  # a queue that outlasts this is no burst
    standing_from: float  # targets' worth of excess delay
    standing: float  # adds to both `tighten` and `integral`, for what stands beyond that
    spare: float  # tags by which each signal raises the threshold for the other flows
    spare_fade_s: float
    haste: float  # how steeply unusual idling raises the threshold
    headroom: float  # tags above the highest recent one, from which shedding sets out
    # While a flood is shed, its packets could have filled any idle time.
    flood_slack: float  # times `slack`
    flood_integral: float  # in place of `integral`


STEADY: Final = Gains(
    target_s=0.0042,
    target_packets=2.15,
    tighten=0.82,
    loosen=3.7,
    integral=1.5,
    standing_s=0.9,
    standing_from=1.5,
    standing=2.0,
    spare=3.2,
    spare_fade_s=0.57,
    haste=20.0,
    headroom=9.0,
    flood_slack=1.0,
    flood_integral=1.5,
)
CHANGING: Final = Gains(
    target_s=0.0037,
    target_packets=0.62,
    tighten=0.9,
    loosen=125.0,
    integral=11.4,
    standing_s=0.22,
    standing_from=0.26,
    standing=8.0,
    spare=2.0,
    spare_fade_s=0.3,
    haste=29.0,
    headroom=13.6,
    flood_slack=7.0,
    flood_integral=2.0,
)
