"""Distributions of delays, in bounded memory: logarithmic bins that are 1% wide."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from itertools import accumulate
from typing import Final

_SMALLEST_S: Final = 1e-6


def bin_of(delay_s: float) -> int:
    return int(100.0 * math.log(delay_s / _SMALLEST_S)) if delay_s > _SMALLEST_S else 0


def quantiles(counts: Mapping[int, int], steps: int) -> list[float]:
    """The delays in seconds at ranks 0, 1/steps, ... 1; all 0 without samples."""
    bins = sorted(index for index in counts if counts[index]) or [0]
    below = list(accumulate(counts.get(index, 0) for index in bins))
    found = (bins[bisect_left(below, below[-1] * step / steps)] for step in range(steps + 1))
    return [_SMALLEST_S * math.exp((index + 0.5) / 100) if index else 0.0 for index in found]
