"""A link direction's state. Plain data, whether or not the daemon is compiled."""

import math
from dataclasses import dataclass, field, replace

from fairbed.datapath.link.impairments import Settings
from fairbed.datapath.units import Amount

_FIELDS = {"rate": "rate_bps", "delay": "delay_s", "buffer": "buffer", "up": "up"}


@dataclass(frozen=True)
class Conditions:
    """From `at_s` on. The impairments' settings are by their scenario keys."""

    rate_bps: float
    delay_s: float
    buffer: Amount
    impairments: Settings = field(default_factory=dict)
    up: bool = True
    at_s: float = 0.0

    @property
    def overhead_bytes(self) -> int:
        return int(self.impairments.get("overhead") or 0)

    def delay_range_s(self) -> tuple[float, float]:
        """The least and the most that a packet can be delayed."""
        given = self.impairments
        tails = 1 if given.get("distribution") in (None, "uniform") else 4
        spread_s = tails * (given.get("jitter") or 0.0)
        least_s = 0.0 if given.get("reorder") else max(self.delay_s - spread_s, 0.0)
        return least_s, self.delay_s + spread_s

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
