"""What is compared: the same traffic through a scheme of ours, and through the kernel's qdisc.

On the kernel's side our link is so fast that it only delays, and the qdisc sits behind it. Both
sides therefore have the same hosts, senders and counters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest
from fairbed.testbed.reading.document import Tables
from fairbed.testbed.reading.routes import Ends

_FAST = {"from": "r1", "to": "r2", "rate": "200Mbit", "buffer": "10000p"}
_RUN = {"duration": "18s", "warmup": "5s", "tool": "builtin", "segments": 1}
_PROBE = {"name": "probe", "type": "probe"}
# Each scheme's parameters here, and its qdisc's. To tc, RED's burst of 100 is a weight of 1/512.
_SCHEMES: dict[str, tuple[Tables, str]] = {
    "fifo": ({}, "pfifo limit 100"),
    "red": (
        {"min_th": "18kB", "max_th": "54kB", "w_q": 2**-9, "ecn": True}
        | {"gentle": False, "spread": "uniform"},
        "red limit 150000 min 18000 max 54000 avpkt 1500 burst 100 probability 0.1 ecn harddrop "
        "bandwidth {rate}",
    ),
    "codel": ({"target": "5ms"}, "codel limit 100 target 5ms interval 100ms ecn"),
    "fq_codel": ({"target": "5ms"}, "fq_codel limit 100 quantum 1500 target 5ms drop_batch 1 ecn"),
    "pie": ({"target": "15ms"}, "pie limit 100 target 15ms tupdate 15ms ecn"),
    # Linux counts the buffers of those 100 packets.
    "cake": ({"memlimit": "100p"}, "cake bandwidth {rate} overhead 0 memlimit 230400"),
    "dualpi2": ({}, "dualpi2 limit 100"),
}
# Each case's Mbit/s, round trip in ms, and flows.
_CASES: dict[str, tuple[int, int, list[Tables]]] = {
    "4-flows": (4, 40, [{"count": 4, "ecn": False}]),
    "2-flows-ecn": (2, 100, [{"count": 2, "ecn": True}]),
    "8-flows-flood": (3, 20, [{"count": 8, "ecn": True}, {"type": "udp", "rate": "750kbit"}]),
}
IMPAIRMENTS = {
    "delay": "delay 60ms",
    "jitter": "delay 60ms 30ms",
    "normal": "delay 60ms 12ms distribution normal",
    "loss": "delay 60ms loss 10%",
    "gemodel": "delay 60ms loss gemodel 5% 40%",
    "reorder": "delay 60ms reorder 25%",
    "duplicate": "delay 60ms duplicate 20%",
    "corrupt": "delay 60ms corrupt 10%",
}
NETEM = "netem"
NAMES = (*_SCHEMES, NETEM)


@dataclass(frozen=True)
class Pair:
    name: str  # of the scheme, or netem
    case: str
    rate_bps: float | None  # None if the link is not meant to fill
    ours: Tables
    theirs: Tables
    qdiscs: tuple[tuple[Ends, tuple[str, ...]], ...]  # tc's commands, for some directions


def _commands(qdisc: str, rate: str) -> tuple[str, ...]:
    """HTB sets the rate, unless the qdisc has a shaper. Like our link, it counts IP bytes."""
    if qdisc.startswith("cake"):
        return (f"qdisc add dev {{}} root {qdisc.format(rate=rate)}",)
    return (
        "qdisc add dev {} root handle 1: stab overhead -14 htb default 1",
        f"class add dev {{}} parent 1: classid 1:1 htb rate {rate} burst 3000 cburst 3000",
        f"qdisc add dev {{}} parent 1:1 {qdisc.format(rate=rate)}",
    )


def _scheme_pairs(name: str) -> Iterator[Pair]:
    params, qdisc = _SCHEMES[name]
    for case, (mbps, rtt_ms, flows) in _CASES.items():
        link = _FAST | {"delay": f"{rtt_ms / 2}ms"}
        both: Tables = _RUN | {"flow": [*flows, _PROBE]}
        back = {key: _FAST[key] for key in ("rate", "buffer")}
        slow = link | {"rate": f"{mbps}Mbit", "buffer": "100p", "reverse": back}
        ours = both | {"link": [slow], "schemes": [name], "scheme": {name: params}}
        theirs = both | {"link": [link], "schemes": ["fifo"]}
        behind = ("r1", "r2"), _commands(qdisc, f"{mbps}Mbit")
        yield Pair(name, case, 1e6 * mbps, ours, theirs, (behind,))


def _netem_pairs() -> Iterator[Pair]:
    """One testbed has a link for each impairment, and a probe of that name across it."""
    ends = {name: {"from": "hub", "to": f"r{n}"} for n, name in enumerate(IMPAIRMENTS)}
    probes = [
        _PROBE | x | {"name": name, "every": "45ms", "size": 1000} for name, x in ends.items()
    ]
    both: Tables = _RUN | {"duration": "47s", "warmup": "2s", "flow": probes, "schemes": ["fifo"]}
    ours = both | {"link": [_FAST | x | {"netem": IMPAIRMENTS[name]} for name, x in ends.items()]}
    theirs = both | {"link": [_FAST | x | {"delay": "0ms"} for x in ends.values()]}
    qdiscs = tuple(
        (way, (f"qdisc add dev {{}} root netem {IMPAIRMENTS[name]}",))
        for name, x in ends.items()
        for way in ((x["from"], x["to"]), (x["to"], x["from"]))
    )
    yield Pair(NETEM, "impairments", None, ours, theirs, qdiscs)


def pairs_of(names: Sequence[str]) -> list[Pair]:
    """With no name, all."""
    wanted = dict.fromkeys(name.strip().lower() for name in names or NAMES)
    for name in wanted:
        if name not in NAMES:
            raise InputError(f'Linux has nothing to set against "{name}"; {suggest(name, NAMES)}')
    return [
        x for name in wanted for x in (_netem_pairs() if name == NETEM else _scheme_pairs(name))
    ]
