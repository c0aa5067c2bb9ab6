"""A link direction's state. Plain data, whether or not the daemon is compiled."""

import math
from dataclasses import dataclass, field, replace

from fairbed.datapath.framing import Framing
from fairbed.datapath.link.impairments import Need, Settings, needs
from fairbed.datapath.units import Amount

_FIELDS = {
    "rate": "rate_bps",
    "delay": "delay_s",
    "buffer": "buffer",
    "up": "up",
    "netem_stages": "netem",
}


@dataclass(frozen=True)
class NetemStages:
    """What a netem line says beyond a link's keys. docs/reference/tc.md explains each field."""

    keys: tuple[str, ...] = ()  # of the link, which act ahead of its queue as they do in netem
    limit: int = 1000
    holds_queue: bool = False  # the limit counts the link's queue too
    correlation: tuple[float, ...] = (0.0,) * 5  # of delay, loss, duplicate, reorder and corrupt
    gap: int = 1
    ecn: bool = False
    loss_state: tuple[float, ...] = ()  # p13, p31, p32, p23 and p14
    cells: tuple[int, ...] = ()  # the bytes in a cell, and those that each adds
    slot: tuple[float, ...] = ()  # seconds: the least and the most, or the mean and the scale
    slot_distribution: str = ""
    slot_packets: int = 0
    slot_bytes: int = 0

    @property
    def paces_itself(self) -> bool:
        """Slots come after netem's rate, so with both the link's own queue is left out."""
        return bool(self.slot) and "rate" in self.keys

    def in_cells(self, size: float) -> float:
        return math.ceil(size / self.cells[0]) * sum(self.cells) if self.cells else size


@dataclass(frozen=True)
class Conditions:
    """From `at_s` on. The impairments' settings are by their scenario keys."""

    rate_bps: float
    delay_s: float
    buffer: Amount
    impairments: Settings = field(default_factory=dict)
    up: bool = True
    at_s: float = 0.0
    netem: NetemStages | None = None

    @property
    def overhead_bytes(self) -> int:
        return int(self.impairments.get("overhead") or 0)

    def line_bytes(self, size: float, framing: Framing | None) -> float:
        """What a packet takes of the rate. A scheme's shaper may charge more than the line does."""
        own = size + self.overhead_bytes
        if self.netem:
            own = self.netem.in_cells(own)
        if framing is None:
            return own
        return max(own, framing.charged(size)) if own > size else framing.charged(size)

    def delay_range_s(self) -> tuple[float, float]:
        """The least and the most that a packet can be delayed."""
        given = self.impairments
        tails = 1 if given.get("distribution") in (None, "uniform") else 4
        spread_s = tails * (given.get("jitter") or 0.0)
        low_s = high_s = self.delay_s
        if logged := given.get("delay_trace"):
            low_s, high_s = logged.least, logged.most
        if self.netem and self.netem.slot:
            high_s += self.netem.slot[0] + 4 * self.netem.slot[1]
        return 0.0 if given.get("reorder") else max(low_s - spread_s, 0.0), high_s + spread_s

    def needs(self) -> dict[str, Need]:
        """Of each impairment that is in force."""
        found, netem = needs(self.impairments), self.netem
        if netem and netem.slot:
            found["slot"] = Need.SINGLE_PACKETS
        if netem and netem.loss_state:
            found["loss state"] = Need.SINGLE_PACKETS
        if netem and netem.ecn:
            found["netem's ecn"] = Need.REWRITING
        return found

    def can_outrun_its_rate(self) -> bool:
        """A packet that netem reorders skips netem's rate too."""
        keys = self.netem.keys if self.netem else ()
        return "rate" in keys and "reorder" in keys and bool(self.impairments.get("reorder"))

    def by_key(self) -> Settings:
        return {key: getattr(self, name) for key, name in _FIELDS.items()} | {**self.impairments}

    def changed(self, values: Settings) -> "Conditions":
        """With some scenario keys set anew."""
        own = {_FIELDS[key]: value for key, value in values.items() if key in _FIELDS}
        others = {key: value for key, value in values.items() if key not in _FIELDS}
        impairments = {**self.impairments, **others} if others else self.impairments
        return replace(self, impairments=impairments, **own)

    def stepped(self, before: "Conditions", after: "Conditions") -> "Conditions":
        """With what a schedule's step changes. The rest may have been set by hand, and stays."""
        old = before.by_key()
        return self.changed({k: new for k, new in after.by_key().items() if new != old.get(k)})


@dataclass(frozen=True)
class LineSpec:
    """A host's access line."""

    delay_s: float = 0.0
    rate_bps: float = math.inf
    buffer_bytes: float = math.inf
