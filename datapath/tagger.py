"""The base of every tagger. The edge makes one tagger for each flow that it sees."""

from random import Random
from typing import Any, ClassVar

from fairbed.datapath.packet import Packet
from fairbed.datapath.params import NoParams
from fairbed.datapath.policy import Group


class Tagger:
    """Labels one flow's packets as they enter the network. No I/O, no clock."""

    Params: ClassVar[type] = NoParams
    dscp: ClassVar[int] = 63  # from the pool for local use: 3, 7, ... 63
    watches_acks: ClassVar[bool] = False  # whether `observe` is called
    # For a built-in tagger that honours groups: its subclass of `GroupMarker`, as module:Name.
    group_marker: ClassVar[str] = ""

    def __init__(self, params: Any, weight: float, rng: Random, now: float) -> None:
        self.params = params
        self.weight = weight
        self.rng = rng
        self.setup(now)

    def setup(self, now: float) -> None:
        """Create the flow's state."""

    def label(self, packet: Packet, now: float) -> int:
        """The label of an outgoing packet, from 0 to 65535."""
        raise NotImplementedError(f"{type(self).__name__} must define label(packet, now)")

    def observe(self, packet: Packet, now: float) -> None:
        """See the headers of a TCP packet that comes back to the flow's sender."""


class GroupMarker:
    """Labels the packets of the flows that are in a group. The edge makes one for each router."""

    def label(self, tagger: Tagger, group: Group, packet: Packet, now: float) -> int | None:
        """None if the packet is over a cap, and must be dropped."""
        raise NotImplementedError
