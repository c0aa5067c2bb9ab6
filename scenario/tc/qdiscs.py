"""The words of the qdiscs that fairbed has as schemes become those schemes' parameters.

What a line leaves out has Linux's default, which is not always fairbed's. A `change` keeps what it
does not name, except under RED. A limit on memory is turned into full-sized packets, at 2,304 bytes
each.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import Any, get_args

from fairbed.core import cake
from fairbed.datapath.errors import InputError
from fairbed.scenario.tc.words import ETHERNET_BYTES, Options, Words

_RTTS = {
    "datacentre": "100us", "lan": "1ms", "metro": "10ms", "regional": "30ms", "internet": "100ms",
    "oceanic": "300ms", "satellite": "1s", "interplanetary": "1000s",
}  # fmt: skip
_CAKES_WORDS: dict[str, tuple[str, object]] = {
    **{word: ("diffserv", word) for word in get_args(cake.Tins)},
    **{word: ("isolation", word) for word in get_args(cake.Isolation)},
    **{word: ("ack_filter", word) for word in get_args(cake.AckFilter)},
    **{word: ("cells", word) for word in ("noatm", "atm", "ptm")},
    **{word: ("rtt", time) for word, time in _RTTS.items()},
    "diffserv": ("diffserv", "diffserv4"),
    "wash": ("wash", True),
    "nowash": ("wash", False),
    "ingress": ("ingress", True),
    "egress": ("ingress", False),
}
_CAKES_USUAL = ("nonat", "split-gso")
_CAKE = (
    *_CAKES_WORDS, *cake.LINES, "nat", "no-split-gso", "via-ethernet", *_CAKES_USUAL, "bandwidth",
    "unlimited", "rtt", "overhead", "mpu", "memlimit", "ether-vlan", "fwmark", "autorate-ingress",
)  # fmt: skip
_ECN: Options = {"ecn": ("ecn", True), "noecn": ("ecn", False)}
_VLAN_BYTES = 4
_PACKETS_MEMORY_BYTES = 2304  # that Linux charges for one of full size


@dataclass
class Qdisc:
    parameters: dict[str, object] = field(default_factory=dict)
    buffer: str | None = None  # in place of the link's


def _time(words: Words) -> str:
    return f"{words.time():.12g}s"


def _cake_line(words: Words) -> dict[str, object]:
    """Return only what tc sends for this line. Its overheads add up, starting from zero."""
    found: dict[str, object] = {}
    overhead = 0
    while words.rest:
        option = words.next_option(_CAKE)
        if option in _CAKES_WORDS:
            found.update([_CAKES_WORDS[option]])
        elif option == "raw":
            overhead = 0
            found |= {"cells": "noatm", "overhead": overhead, "raw": True}
        elif line := cake.LINES.get(option):
            overhead = line.overhead + (0 if option == "conservative" else overhead)
            found |= {"overhead": overhead} | ({"mpu": line.least} if line.least else {})
            if option != "ethernet":
                found["cells"] = line.cells
        elif option in ("overhead", "ether-vlan"):
            overhead = words.count(least=-64) if option == "overhead" else overhead + _VLAN_BYTES
            found["overhead"] = overhead
        elif option == "unlimited" or (option == "bandwidth" and words.take("unlimited")):
            found["bandwidth"] = None
        elif option == "bandwidth":
            if rate_bps := words.rate():
                found["bandwidth"] = f"{rate_bps:.12g}bit"
            else:
                words.notes.append(
                    'tc ignores cake\'s "bandwidth 0"; for no limit, write unlimited'
                )
        elif option == "rtt":
            found["rtt"] = _time(words)
        elif option == "mpu":
            found["mpu"] = words.count(least=0)
        elif option == "memlimit":
            found["memlimit"] = f"{max(words.size() // _PACKETS_MEMORY_BYTES, 1)}p"
        elif option == "autorate-ingress":
            raise words.refusal("leave it out, and the shaper follows the link's rate")
        elif option not in _CAKES_USUAL:
            words.has_no_effect()
            if option == "fwmark":
                words.word()
    if found.get("mpu") == 0:
        del found["mpu"]
    return {"raw": False} | found if "overhead" in found else found


def _cake(lines: Sequence[Words]) -> Qdisc:
    """`bandwidth` slows the link to that rate in each direction, or gives it one if it has none.

    The overhead starts from zero in each line that gives one.

    Departures:
    - A `bandwidth` above the link's rate is lowered to it, with a note. On a real line, CAKE would
      then lose control of the queue.
    - CAKE's own shaper sends a packet at the start of its time. Here the packet takes that time
      first, so its delay is longer by that much.
    """
    found: dict[str, Any] = reduce(or_, map(_cake_line, lines), {"overhead": 0, "raw": True})
    if found.pop("raw") and found.get("bandwidth"):
        found["overhead"] += ETHERNET_BYTES
    return Qdisc({name: value for name, value in found.items() if value is not None})


def _selector(words: Words) -> str:
    if words.word() not in ("0x1/0x1", "1/1", "0x01/0x01"):
        raise words.refusal("only 0x1/0x1 works, which selects L4S")
    return "ect1"


def _lacking(words: Words) -> None:
    raise words.refusal()


def _plain(words: Words) -> float:
    return words.number({"": 1})


_LIMIT: Options = {"limit": ("limit", Words.count)}
_CODEL: Options = {
    **_LIMIT,
    **{name: (name, _time) for name in ("target", "interval", "ce_threshold")},
    **_ECN,
}
_FQ_CODEL: Options = _CODEL | {
    "flows": ("flows", Words.count),
    "quantum": ("quantum", lambda words: max(words.size(), 256) - ETHERNET_BYTES),
    "ce_threshold_selector": ("ce_for", _selector),
    "memory_limit": ("memory", Words.size),
    "drop_batch": ("", Words.count),
}
_PIE: Options = {
    **_LIMIT,
    "target": ("target", _time),
    "tupdate": ("t_update", _time),
    **{name: (name, lambda words: words.count(least=0) / 16) for name in ("alpha", "beta")},
    **_ECN,
    **dict.fromkeys(("nobytemode", "no_dq_rate_estimator"), ("", None)),
    **dict.fromkeys(("bytemode", "dq_rate_estimator"), ("", _lacking)),
}
_RED: Options = {
    **{name: (name, Words.size) for name in ("limit", "min", "max", "avpkt")},
    "burst": ("burst", Words.count),
    "probability": ("max_p", _plain),
    "bandwidth": ("", Words.rate),
    "ewma": ("w_q", lambda words: 0.5 ** min(words.count(), 31)),  # as `tc -d` shows it
    "scell_log": ("", lambda words: words.count(least=0)),
    **{name: (name, True) for name in ("ecn", "harddrop")},
    **dict.fromkeys(("adaptive", "adaptative", "nodrop", "qevent"), ("", _lacking)),
}


def _with_limit(lines: Iterable[dict[str, Any]], **defaults: object) -> Qdisc:
    """Return a qdisc whose limit is the link's buffer. Each line changes only what it names."""
    found = reduce(or_, lines, defaults)
    return Qdisc(found, f"{found.pop('limit')}p")


def _codel(lines: Sequence[Words]) -> Qdisc:
    """By default it has no ECN and holds 1,000 packets, whatever the link's buffer."""
    return _with_limit((x.options(_CODEL) for x in lines), limit=1000, target="5ms", ecn=False)


def _pie(lines: Sequence[Words]) -> Qdisc:
    """By default it has no ECN and holds 1,000 packets, whatever the link's buffer."""
    return _with_limit((x.options(_PIE) for x in lines), limit=1000, target="15ms", ecn=False)


def _fq_codel(lines: Sequence[Words]) -> Qdisc:
    """Its ECN is on by default. In tc's output, a line without `ecn` has none."""
    found: dict[str, Any] = {"target": "5ms", "limit": 10_240, "ecn": not lines[0].is_printed}
    for words in lines:
        given = words.options(_FQ_CODEL)
        if "flows" in given and words is not lines[0]:
            raise InputError("Linux cannot change fq_codel's flows; delete the qdisc first")
        found |= given
    if (memory := found.pop("memory", None)) is not None:
        found["limit"] = max(min(memory // _PACKETS_MEMORY_BYTES, found["limit"]), 1)
    return Qdisc(found)


def _red(lines: Sequence[Words]) -> Qdisc:
    """It needs a `limit`, which becomes the link's buffer. A change keeps nothing."""
    return [_red_line(words) for words in lines][-1]


def _red_line(words: Words) -> Qdisc:
    found = words.options(_RED)
    limit, low, high, packet, burst = (
        found.pop(name, 0) for name in ("limit", "min", "max", "avpkt", "burst")
    )
    if not limit:
        raise InputError("red needs a limit; tc refuses it too")
    if words.is_printed and "w_q" not in found:
        words.notes.append(
            "tc shows red's weight and probability only with -d, so they are taken as tc's defaults"
        )
    packet = packet or 1000
    high = high or (3 * low if low else limit // 4)
    low = low or high // 3
    burst = burst or (2 * low + high) // (3 * packet)
    # The heaviest weight with which a burst of that many packets keeps the average below min.
    needed = burst + 1 - low / packet
    weights = (0.5**power for power in range(1, 32))
    weight = next((w for w in weights if 1 <= needed <= (1 - (1 - w) ** burst) / w), None)
    if weight is None and "w_q" not in found:
        raise InputError(f"red's burst must be at least {low // packet + 1}; tc refuses it too")
    usual = {"max_p": 0.02, "harddrop": False, "gentle": False, "spread": "uniform"}
    usual["when_drained"] = True
    derived = {"min_th": f"{low}B", "max_th": f"{high}B", "w_q": weight}
    return Qdisc(usual | derived | found, f"{limit}B")


def _step(words: Words) -> str:
    if words.rest and words.rest[0].endswith(("p", "packet", "packets", "pkt")):
        raise words.refusal("give it as a time")
    return _time(words)


_DUALPI2: Options = {
    **_LIMIT,
    "memlimit": ("", Words.size),
    "min_qlen_step": ("", lambda words: words.count(least=0) or None),
    "step_thresh": ("step_thresh", _step),
    "classic_protection": ("classic_protection", Words.percent),
    **{name: (name, _time) for name in ("target", "tupdate")},
    **{name: (name, Words.time) for name in ("max_rtt", "typical_rtt")},
    **{name: (name, _plain) for name in ("alpha", "beta", "coupling_factor")},
    "l4s_ect": ("any_ect", False),
    "any_ect": ("any_ect", True),
    "no_split_gso": ("", True),
    **dict.fromkeys(("drop_on_overload", "drop_dequeue", "split_gso"), ("", None)),
    **dict.fromkeys(("overflow", "drop_enqueue"), ("", _lacking)),
}


def _dualpi2(lines: Sequence[Words]) -> Qdisc:
    """By default it holds 10,000 packets, whatever the link's buffer."""
    return _with_limit(map(_dualpi2_line, lines), limit=10_000, step_thresh="1ms")


def _dualpi2_line(words: Words) -> dict[str, Any]:
    found = words.options(_DUALPI2)
    typical_s, longest_s = found.pop("typical_rtt", 0), found.pop("max_rtt", 0)
    if typical_s or longest_s:  # RFC 9332, appendix A.1
        typical_s, longest_s = typical_s or longest_s / 6, longest_s or 6 * typical_s
        if found.keys() & {"target", "tupdate", "alpha", "beta"}:
            words.notes.append(
                "beside an rtt, tc ignores dualpi2's target, tupdate, alpha and beta"
            )
        update_s = min(typical_s, longest_s / 3)
        found |= {"target": f"{typical_s:.12g}s", "tupdate": f"{update_s:.12g}s"}
        found |= {"alpha": 0.1 * update_s / longest_s / longest_s, "beta": 0.3 / longest_s}
    return found


# Each reader takes the line that made the qdisc, and then those that changed it.
QDISCS: dict[str, Callable[[Sequence[Words]], Qdisc]] = {
    "cake": _cake,
    "fq_codel": _fq_codel,
    "codel": _codel,
    "pie": _pie,
    "red": _red,
    "dualpi2": _dualpi2,
}
