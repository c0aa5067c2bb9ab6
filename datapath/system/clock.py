"""A process's own clock, and the way from the kernel's packet stamps to it.

The clock starts afresh in each process, so a float has the same precision on it however long the
machine has been up. The kernel stamps packets with the wall clock, which can be stepped.
"""

import time
from typing import Final

_HEAD_START_S: Final = 1000.0  # so that a scheme's initial "last seen at 0" is long ago
_ORIGIN_S: Final = time.monotonic() - _HEAD_START_S
_UNDISTURBED_S: Final = 1e-4
_LEAST_STEP_S: Final = 5e-4


def now() -> float:
    return time.monotonic() - _ORIGIN_S


def from_monotonic(monotonic_s: float) -> float:
    return monotonic_s - _ORIGIN_S


def to_monotonic(time_s: float) -> float:
    return time_s + _ORIGIN_S


class WallClock:
    """A stamp less `offset_s` is a time on our clock, unless `steps` has grown since the stamp."""

    def __init__(self) -> None:
        self.offset_s = 0.0
        self.steps = 0
        self.read()
        self.steps = 0

    def read(self) -> float:
        """Compare the two clocks, and return ours."""
        while True:
            before = now()
            offset_s = time.time() - before
            if now() - before < _UNDISTURBED_S:
                break
        if abs(offset_s - self.offset_s) > _LEAST_STEP_S:
            self.steps += 1
        self.offset_s = offset_s
        return before
