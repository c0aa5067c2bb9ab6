"""tbf and a class of htb, as a link's rate. A link has no token bucket, so it sends no burst."""

from dataclasses import dataclass

from fairbed.datapath.errors import InputError
from fairbed.testbed.tc.words import ETHERNET_BYTES, Words

_RATES = ("rate", "ceil", "peakrate")
_BURSTS = ("burst", "buffer", "maxburst")
_IDLE_SIZES = ("cburst", "cbuffer", "cmaxburst", "mtu", "minburst", "quantum")
_OPTIONS = (
    *_RATES,
    *_BURSTS,
    *_IDLE_SIZES,
    "limit",
    "latency",
    "lat",
    "overhead",
    "mpu",
    "prio",
    "linklayer",
    "level",
)
_HTBS_BURST_BYTES = 1600


@dataclass(frozen=True)
class Shaper:
    rate_bps: float
    ceil_bps: float
    burst_bytes: int
    overhead_bytes: int
    buffer: str


def read_shaper(words: Words) -> Shaper:
    found: dict[str, float] = {}
    while words.rest:
        option = words.next_option(_OPTIONS)
        if option in _RATES:
            found[option] = words.rate()
        elif option in ("latency", "lat"):
            found["latency"] = words.time()
        elif option == "linklayer":
            if words.word() != "ethernet":
                raise words.refusal("give netem's rate its cells, or use cake with atm")
        else:
            found["burst" if option in _BURSTS else option] = words.size()
            if option == "mpu" and found[option]:
                raise words.refusal("leave it out, or use cake's")
    if not (rate_bps := found.get("rate")):
        raise InputError(f"{words.qdisc} needs a rate")
    burst = int(found.get("burst", _HTBS_BURST_BYTES))
    buffer = "1000p"  # htb's, which is a usual device's txqueuelen
    if words.qdisc == "tbf":
        if not found.keys() & {"limit", "latency"} or "burst" not in found:
            raise InputError("tbf needs a burst, and a limit or a latency; tc refuses it too")
        buffer = f"{int(found.get('limit') or rate_bps * found.get('latency', 0) / 8 + burst)}B"
    words.notes.append(
        f"{words.qdisc} would let a burst of {burst} bytes through at once; here every "
        "packet takes "
        "its time at the rate"
    )
    overhead = ETHERNET_BYTES + int(found.get("overhead", 0))
    return Shaper(rate_bps, found.get("ceil", rate_bps), burst, overhead, buffer)
