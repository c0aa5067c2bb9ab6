"""A link direction's state. Plain data, whether or not the daemon is compiled."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from fairbed.datapath.framing import Framing
from fairbed.datapath.link.catalogue import IMPAIRMENTS, MEDIA
from fairbed.datapath.link.feature import Feature, Need, Settings
from fairbed.datapath.link.media.airtime import Wifi
from fairbed.datapath.link.media.allowance import Allowance
from fairbed.datapath.link.media.medium import Medium
from fairbed.datapath.units import Amount

_FIELDS = {"rate": "rate_bps", "delay": "delay_s", "buffer": "buffer", "up": "up", "netem": "netem"}
_LARGEST_BUFFER = 500_000  # packets
_LONGEST_LOOKAHEAD_S = 0.02  # more would save little, and keep more packets' notes


@dataclass(frozen=True)
class NetemStages:
    """What a netem line says beyond a link's keys."""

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
    def buffer(self) -> Amount:
        """The link's buffer that the limit stands for, if it holds the queue."""
        return Amount(min(self.limit, _LARGEST_BUFFER), packets=True)

    @property
    def paces_itself(self) -> bool:
        """Slots come after netem's rate, so with both the link's own queue is left out."""
        return bool(self.slot) and "rate" in self.keys


NO_NETEM = NetemStages(limit=0)


@dataclass(frozen=True)
class Conditions:
    """A link from `at_s` on. `impairments` has the keys of its impairments and its medium."""

    rate_bps: float
    delay_s: float
    buffer: Amount
    impairments: Settings = field(default_factory=dict)
    up: bool = True
    at_s: float = 0.0
    netem: NetemStages | None = None
    line: "Conditions | None" = None  # the link's own, if its scheme's shaper has changed them
    wifi: Wifi | None = None  # `rate_bps` is then only a bound: its fastest station's PHY rate

    def unshaped(self) -> "Conditions":
        return replace(self.line, at_s=self.at_s) if self.line else self

    @property
    def overhead_bytes(self) -> int:
        return int(self.impairments.get("overhead") or 0)

    @property
    def police(self) -> Allowance | None:
        return self.impairments.get("police") or None

    @property
    def policed_overhead_bytes(self) -> int:
        """What its policer counts for each packet, beyond the packet's own size."""
        own = self.police.overhead_bytes if self.police else None
        return self.overhead_bytes if own is None else own

    @property
    def adds_bytes(self) -> bool:
        """Whether the line charges a packet more than its own size."""
        return bool(self.overhead_bytes or (self.netem and self.netem.cells))

    @property
    def keys_ahead(self) -> tuple[str, ...]:
        """The keys that a netem line has set, which act ahead of the queue."""
        return self.netem.keys if self.netem else ()

    def line_bytes(self, size: float, framing: Framing | None) -> float:
        """What a packet takes of the rate. A scheme's shaper may charge more than the line does."""
        own = size + self.overhead_bytes
        if self.netem and self.netem.cells:
            own = math.ceil(own / self.netem.cells[0]) * sum(self.netem.cells)
        if framing is None:
            return own
        return max(own, framing.charged(size)) if own > size else framing.charged(size)

    def medium(self) -> Feature[Medium]:
        settings = self.by_key()
        return next(each for each in MEDIA if settings.get(each.key))

    def features(self) -> list[Feature[Any]]:
        """Return the impairments that are in force, and the medium."""
        settings = self.settings()
        return [*(each for each in IMPAIRMENTS if settings.get(each.key)), self.medium()]

    def delay_range_s(self) -> tuple[float, float]:
        """Return the least and the most that a packet can be delayed."""
        spreads_s = [each.spread_s(self.by_key()) for each in self.features()]
        if self.netem and self.netem.slot:
            spreads_s.append((0.0, self.netem.slot[0] + 4 * self.netem.slot[1]))
        shorter_s, longer_s = map(sum, zip(*spreads_s, strict=True))
        return max(self.delay_s - shorter_s, 0.0), self.delay_s + longer_s

    def least_line_delay_s(self) -> float:
        """Return the least time from the end of a packet's sending until it leaves the link."""
        return 0.0 if "delay" in self.keys_ahead else self.delay_range_s()[0]

    def credit_bytes(self) -> float:
        """Return the most that the link can send ahead of its rate."""
        return self.medium().credit_bytes(self.by_key())

    def needs(self) -> dict[str, Need]:
        """Return what the link asks of the packet path, by the key or word that asks it."""
        found, netem = {each.key: each.need for each in self.features() if each.need}, self.netem
        if self.wifi:
            found["Wi-Fi's frame errors and collisions"] = Need.SINGLE_PACKETS
        if self.police:
            found["police"] = Need.SINGLE_PACKETS
        if netem and netem.slot:
            found["slot"] = Need.SINGLE_PACKETS
        if netem and netem.ecn:
            found["netem's ecn"] = Need.REWRITING
        return found

    def can_outrun_its_rate(self) -> bool:
        """A packet that netem reorders skips netem's rate too."""
        return {"rate", "reorder"} <= {*self.keys_ahead} and bool(self.impairments.get("reorder"))

    def by_key(self) -> Settings:
        """Return every value by its scenario key."""
        return {key: getattr(self, name) for key, name in _FIELDS.items()} | {**self.impairments}

    def settings(self) -> Settings:
        """Return what features read: the keys, and netem's `loss state`, which has no key."""
        return {**self.by_key(), "loss state": (self.netem or NO_NETEM).loss_state}

    def changed(self, values: Settings) -> "Conditions":
        """With some scenario keys set anew. `stations` has new fields for Wi-Fi's, by name."""
        if self.wifi and "stations" in values:
            wifi, names = self.wifi.changed(values["stations"]), values["stations"]
            rate_bps = max([self.rate_bps, *(wifi.station(x).most_phy_bps for x in names)])
            rest = {key: x for key, x in values.items() if key not in ("stations", "rate")}
            return replace(self, wifi=wifi, rate_bps=rate_bps).changed(rest)
        own = {_FIELDS[key]: value for key, value in values.items() if key in _FIELDS}
        others = {key: value for key, value in values.items() if key not in _FIELDS}
        impairments = {**self.impairments, **others} if others else self.impairments
        return replace(self, impairments=impairments, **own)

    def stepped(self, before: "Conditions", after: "Conditions") -> "Conditions":
        """With what a schedule's step changes. The rest may have been set by hand, and stays."""
        old = before.by_key()
        values = {k: new for k, new in after.by_key().items() if new != old.get(k)}
        if before.wifi and after.wifi:
            values["stations"] = after.wifi.changes_since(before.wifi)
        return self.changed(values)


def lookahead_s(schedule: Iterable[Conditions]) -> float:
    """Return how far ahead a link's packets can be decided."""
    return min(_LONGEST_LOOKAHEAD_S, *(step.least_line_delay_s() for step in schedule))


@dataclass(frozen=True)
class KernelQueue:
    """A qdisc of the kernel's with one queue: the rate at which that drains, and its size."""

    rate_bps: float
    buffer: Amount


@dataclass(frozen=True)
class LineSpec:
    """A host's access line."""

    delay_s: float = 0.0
    rate_bps: float = math.inf
    buffer_bytes: float = math.inf
