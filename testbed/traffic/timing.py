"""When a source sends. Each function yields times in order, from a seeded generator."""

from collections.abc import Iterator
from random import Random


def jittered(start_s: float, stop_s: float, gap_s: float, rng: Random) -> Iterator[float]:
    """Gaps of 0.5 to 1.5 times the mean, so that flows do not lock to each other's phase."""
    time_s = start_s + gap_s * rng.random()
    while time_s < stop_s:
        yield time_s
        time_s += gap_s * (0.5 + rng.random())


def on_off(
    start_s: float, stop_s: float, gap_s: float, on_s: float, off_s: float, rng: Random
) -> Iterator[float]:
    """Exponential periods. A gap runs only while the source is on, which keeps the mean exact."""
    time_s = start_s
    if rng.random() < off_s / (on_s + off_s):
        time_s += rng.expovariate(1 / off_s)
    wait_s = gap_s * rng.random()
    while time_s < stop_s:
        end_s = min(time_s + rng.expovariate(1 / on_s), stop_s)
        while time_s + wait_s < end_s:
            time_s += wait_s
            yield time_s
            wait_s = gap_s * (0.5 + rng.random())
        wait_s -= end_s - time_s
        time_s = end_s + rng.expovariate(1 / off_s)


def poisson(start_s: float, stop_s: float, per_second: float, rng: Random) -> Iterator[float]:
    time_s = start_s
    while (time_s := time_s + rng.expovariate(per_second)) < stop_s:
        yield time_s


def transfer_bytes(mean: int, shape: float | None, rng: Random) -> int:
    """Fixed, or Pareto with that mean."""
    if shape is None:
        return mean
    return max(round(mean * (shape - 1) / shape * rng.paretovariate(shape)), 1)
