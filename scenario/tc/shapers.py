"""tbf, or htb with one class that has traffic, becomes a link's rate and its buckets of tokens.

With a scheme beneath it, a burst leaves at the link's own rate, if that is higher. A `change` keeps
nothing of the earlier line.

Departures:
- A buffer counts IP bytes, and not the packet that waits for tokens. So it holds one packet more
  than tbf's `limit` does, and 1% more if the packets are full.
- A later line does not refill the bucket.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.conditions import Conditions
from fairbed.datapath.link.media.allowance import Allowance
from fairbed.datapath.link.trace import FULL_PACKET
from fairbed.scenario.tc.words import ETHERNET_BYTES, Words

BUCKET_KEYS = ("burst", "peak", "overdraft")
DEVICE_QUEUE = 1000  # packets: a usual device's txqueuelen
_ALIASES = {
    **dict.fromkeys(("buffer", "maxburst"), "burst"),
    **dict.fromkeys(("cbuffer", "cmaxburst"), "cburst"),
    "minburst": "mtu",
}
# The words that tc lets one abbreviate, in the order in which it tries them, and then the others.
_TBFS = (
    ("limit", "latency", "burst", "peakrate", "overhead", "linklayer"),
    ("rate", "buffer", "maxburst", "mtu", "minburst", "mpu"),
)
_HTBS = (
    ("prio", "mtu", "mpu", "overhead", "linklayer", "quantum", "burst", "cburst"),
    ("rate", "ceil", "buffer", "maxburst", "cbuffer", "cmaxburst", "level"),
)
_HTBS_OWN = ("r2q", "default", "direct_qlen", "direct_packets_stat", "ver")
_HTBS_MTU_BYTES = 1600  # tc makes each burst this large, unless it is told otherwise
_WRAPPED_S = 4000  # tc shows a negative latency as nearly 2**32 microseconds


def _binding(buckets: Iterable[Allowance]) -> tuple[Allowance, ...]:
    """Return those that can hold a packet back, from the slowest and largest on."""
    kept: list[Allowance] = []
    for each in sorted(buckets, key=attrgetter("rate_bps", "burst_bytes")):
        if not kept or each.burst_bytes < kept[-1].burst_bytes:
            kept.append(each)
    return tuple(kept)


@dataclass(frozen=True)
class Shaper:
    buckets: tuple[Allowance, ...]  # the one of its rate, and any peak
    overdraws: bool
    overhead_bytes: int
    buffer: str
    largest_frame: int | None = None  # tbf drops what is larger

    @property
    def rate_bps(self) -> float:
        return self.buckets[0].rate_bps

    @property
    def burst_bytes(self) -> int:
        return self.buckets[0].burst_bytes

    def keys(self) -> dict[str, object]:
        """Return the keys of a link that is this shaper, as a scenario has them."""
        keys: dict[str, object] = {"rate": f"{self.rate_bps:.12g}bit", "burst": self.burst_bytes}
        keys |= {"peak": self.buckets[1].table()} if self.buckets[1:] else {}
        keys |= {"overdraft": True} if self.overdraws else {}
        return keys | {"overhead": self.overhead_bytes}

    def on(self, line: Conditions) -> dict[str, object]:
        """Return the values that it gives to a link. A burst goes no faster than the link can."""
        if line.rate_bps < self.rate_bps:
            return {}
        overhead, burst = (
            max(self.overhead_bytes, line.overhead_bytes),
            line.impairments.get("burst"),
        )
        values: dict[str, object] = {"rate": self.rate_bps, "overhead": overhead}
        if burst == 0:
            return values
        own = [Allowance(line.rate_bps, burst), line.impairments.get("peak")] if burst else []
        if not burst and line.rate_bps > self.rate_bps:
            own = [Allowance(line.rate_bps, 0 if self.overdraws else int(FULL_PACKET) + overhead)]
        first, *peaks = _binding([*self.buckets, *filter(None, own)])
        bucket = first.burst_bytes, peaks[0] if peaks else False, self.overdraws
        return values | dict(zip(BUCKET_KEYS, bucket, strict=True))

    def require_room(self, mtu: int) -> None:
        if self.largest_frame is not None and self.largest_frame < mtu + ETHERNET_BYTES:
            raise InputError(
                f"tbf's bucket holds {self.largest_frame} bytes, so Linux would drop every full "
                f"packet, which has {mtu + ETHERNET_BYTES} with Ethernet's header; raise its "
                "burst, and the mtu of a peakrate"
            )


def _read(words: Words, may_be_short: Sequence[str], others: Sequence[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    words.rest = [x for x in words.rest if not re.fullmatch(r"\[\w{8}\]", x)]  # the ticks of -r
    while words.rest:
        option = words.next_option((*may_be_short, *others), may_be_short)
        if option in ("rate", "ceil", "peakrate"):
            found[option] = words.rate()
        elif option == "latency":
            found[option] = words.time()
        elif option == "linklayer":
            if not words.take("ethernet", may_be_short=True):
                raise words.refusal("give netem's rate its cells, or use cake with atm")
        else:
            found[_ALIASES.get(option, option)] = words.size()
            if option == "mpu" and found[option]:
                raise words.refusal("leave it out, or use cake's")
    if not found.get("rate"):
        raise InputError(f"{words.qdisc} needs a rate")
    return found


def read_tbf(words: Words) -> Shaper:
    """tbf's `burst` is the link's, and its `peakrate` and `mtu` are the link's `peak`.

    tbf drops every packet that is larger than a bucket. So one that is below the scenario's `mtu`
    plus Ethernet's 14 bytes is refused. `burst 10kbit` is only 1,280 bytes.
    """
    found = _read(words, *_TBFS)
    if not found.keys() & {"limit", "latency"} or "burst" not in found:
        raise InputError("tbf needs a burst, and a limit or a latency; tc refuses it too")
    if found.keys() >= {"limit", "latency"} and not words.is_printed:
        raise InputError("tbf takes a limit or a latency, and not both; tc refuses it too")
    if words.is_printed and "limit" not in found and found["latency"] > _WRAPPED_S:
        raise InputError("tbf's limit cannot be told from that latency; paste `tc -r qdisc show`")
    buckets = [Allowance(found["rate"], int(found["burst"]))]
    if "peakrate" in found:
        if "mtu" not in found or found["peakrate"] <= found["rate"]:
            raise InputError("tbf's peakrate needs an mtu, and must be above its rate, as in Linux")
        buckets.append(Allowance(found["peakrate"], int(found["mtu"])))
    elif "mtu" in found:
        words.notes.append("tbf's mtu has no effect without a peakrate")
    latency_s = found.get("latency", 0)
    limit = found.get("limit") or min(x.rate_bps * latency_s / 8 + x.burst_bytes for x in buckets)
    overhead = int(found.get("overhead", 0))
    more = 0 if words.is_printed else overhead  # Linux adds it to each bucket, and tc shows the sum
    return Shaper(
        _binding(Allowance(each.rate_bps, each.burst_bytes + more) for each in buckets),
        overdraws=False,
        overhead_bytes=ETHERNET_BYTES + overhead,
        buffer=f"{int(limit)}B",
        largest_frame=min(each.burst_bytes for each in buckets),
    )


def read_classes(classes: Sequence[Words]) -> Shaper:
    """htb's classes are read from the top one down to the leaf.

    Each sends on its own tokens or on those that the class above lends it, within its `ceil`.
    `burst` is the link's, with `overdraft`. `ceil` and `cburst` are its `peak`, if `ceil` is above
    the rate. Otherwise the smaller burst counts. Both are 1,600 bytes by default, so a larger
    `burst` alone changes nothing.
    """
    buckets: tuple[Allowance, ...] = ()
    for words in classes:
        found = _read(words, *_HTBS)
        usual = found.get("mtu") or _HTBS_MTU_BYTES
        own = Allowance(found["rate"], int(found.get("burst") or usual))
        ceiling = Allowance(found.get("ceil") or found["rate"], int(found.get("cburst") or usual))
        lent = (
            Allowance(max(x.rate_bps, own.rate_bps), max(x.burst_bytes, own.burst_bytes))
            for x in buckets or (own,)
        )
        buckets = _binding([*lent, ceiling])
        if idle := [name for name in ("prio", "quantum") if found.get(name)]:
            words.notes.append(f"a link with one class has no use for htb's {' and '.join(idle)}")
    if len(buckets) > 2:
        raise InputError(
            "htb's classes hold a burst to three rates here, but a link has a rate and one peak; "
            "give the classes the same ceil"
        )
    if buckets[0].burst_bytes < own.burst_bytes:
        words.notes.append(
            f"as in Linux, a cburst of {buckets[0].burst_bytes} bytes bounds htb's burst; raise "
            "cburst too"
        )
    overhead = ETHERNET_BYTES + int(found.get("overhead", 0))
    return Shaper(buckets, overdraws=True, overhead_bytes=overhead, buffer=f"{DEVICE_QUEUE}p")


def read_htb_default(words: Words) -> str:
    """Return the minor number of the default class, from the words of the qdisc itself."""
    default = ""
    while words.rest:
        option, value = words.next_option(_HTBS_OWN, _HTBS_OWN[:3]), words.word()
        if option == "default":
            default = value.removeprefix("0x").lstrip("0")
        elif not words.is_printed:
            words.has_no_effect()
    return default
