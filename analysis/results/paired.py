"""Student's t interval of paired differences."""

import math
from collections.abc import Sequence
from functools import cache
from statistics import NormalDist, fmean, stdev

_POWER = 0.8
_MOST_REPEATS = 10_000
_AS_NORMAL = 1000  # degrees of freedom


def _within(t: float, degrees: int) -> float:
    """The chance of a value from -t to t (Abramowitz and Stegun, 26.7.3 and 26.7.4)."""
    angle, is_odd = math.atan(t / math.sqrt(degrees)), degrees % 2 == 1
    term, total = math.cos(angle) if is_odd else 1.0, 0.0
    for power in range(degrees % 2, degrees - 1, 2):
        total += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    return 2 / math.pi * (angle + math.sin(angle) * total) if is_odd else math.sin(angle) * total


@cache
def t_quantile(confidence: float, degrees: int) -> float:
    """For a two-sided interval."""
    low, high = 0.0, math.pi / 2
    degrees = min(degrees, _AS_NORMAL)
    for _ in range(50):
        middle = (low + high) / 2
        too_narrow = _within(math.tan(middle), degrees) < confidence
        low, high = (middle, high) if too_narrow else (low, middle)
    return math.tan(high)


def interval(
    differences: Sequence[float], confidence: float, least_deviation: float = 0.0
) -> tuple[float, float]:
    """Of their mean. It takes two or more."""
    count, mean = len(differences), fmean(differences)
    deviation = max(stdev(differences), least_deviation)
    half = t_quantile(confidence, count - 1) * deviation / math.sqrt(count)
    return mean - half, mean + half


def repeats_needed(
    differences: Sequence[float], confidence: float, least_deviation: float = 0.0
) -> int | None:
    """To show a difference of the size seen, four times in five. None if it is too small."""
    mean, deviation = abs(fmean(differences)), max(stdev(differences), least_deviation)
    count, z = len(differences) + 1, NormalDist().inv_cdf(_POWER)
    while count <= _MOST_REPEATS:
        if (t_quantile(confidence, count - 1) + z) * deviation < mean * math.sqrt(count):
            return count
        count += max(count // 20, 1)
    return None
