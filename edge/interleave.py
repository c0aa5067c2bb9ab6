"""TUF's I(n): a sequence that is uniform on (0, 1) and alternates high and low values (3.3.2)."""

from typing import Final

PERIOD: Final = 1 << 24
_MIRRORED: Final = tuple(int(f"{n:012b}"[::-1], 2) for n in range(1 << 12))


def interleaved(n: int) -> float:
    """The bits of n mirrored about the binary point: 1/2, 1/4, 3/4, 1/8, ... and never 0."""
    mirrored = _MIRRORED[n & 0xFFF] << 12 | _MIRRORED[n >> 12 & 0xFFF]
    return mirrored / PERIOD if mirrored else 0.5 / PERIOD
