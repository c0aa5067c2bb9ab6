"""The bytes that a shaper charges for a packet, to allow for what its line adds."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Framing:
    overhead: int = 0
    least: int = 0
    cells: str = "noatm"

    def charged(self, size: float) -> float:
        size = max(size + self.overhead, self.least, 1)
        if self.cells == "atm":
            return 53.0 * math.ceil(size / 48)
        return size + math.ceil(size / 64) if self.cells == "ptm" else size
