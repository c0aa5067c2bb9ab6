"""Plain data with which a supervisor configures a daemon, whether or not that one is compiled."""

import math
from dataclasses import dataclass

from fairbed.datapath.units import Amount

HEADER_BYTES = 128  # the longest IPv4 and TCP headers fit
WHOLE_PACKET = 65531
SOCKET_BUFFER_BYTES = (
    4 << 20
)  # the kernel doubles it; more only lets an overload build a longer queue


@dataclass(frozen=True)
class QueueSpec:
    number: int
    copy_bytes: int = HEADER_BYTES
    capacity: int = 1 << 18  # packets that the kernel holds before it drops
    socket_bytes: int = SOCKET_BUFFER_BYTES


@dataclass(frozen=True)
class Conditions:
    """A link direction's state from `at_s` on."""

    rate_bps: float
    delay_s: float
    buffer: Amount
    loss: float = 0.0
    jitter_s: float = 0.0
    up: bool = True
    at_s: float = 0.0


@dataclass(frozen=True)
class LineSpec:
    """A host's access line."""

    delay_s: float = 0.0
    rate_bps: float = math.inf
    buffer_bytes: float = math.inf
