"""What is compared: the same traffic through a scheme of ours, and through the kernel's qdisc.

On Linux's side, fairbed's link only adds the delay. HTB saves up idle time for a burst of two
packets, which a wire cannot. With few flows that changes the utilisation, so our link gets the same
bucket of tokens.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest
from fairbed.scenario import limits
from fairbed.scenario.reading.document import Tables
from fairbed.scenario.schemes import LINUX, find_scheme
from fairbed.scenario.tc.qdiscs import QDISCS
from fairbed.scenario.tc.script import commands_in
from fairbed.scenario.tc.tree import is_for_tc, link_setup
from fairbed.studies.crosscheck import lines


class _Traffic(NamedTuple):
    mbps: int
    rtt_ms: int
    flows: list[Tables]


class _Twins(NamedTuple):
    """A scheme's parameters here, and the kernel's qdisc with the words that match them."""

    parameters: Tables
    qdisc: str
    buffer: str = "100p"
    more_traffic: Mapping[str, _Traffic] = {}


_FAST = {"rate": "200Mbit", "buffer": "10000p"}
_RUN = {"duration": "18s", "warmup": "5s", "tool": "builtin", "segments": 1}
_PROBE = {"name": "probe", "type": "probe"}
_SCHEMES = {
    "fifo": _Twins({}, "pfifo"),
    "red": _Twins(
        {"min_th": "18kB", "max_th": "54kB", "w_q": 2**-9, "ecn": True}
        | {"gentle": False, "spread": "uniform", "when_drained": True},
        "red min 18000 max 54000 burst 100 probability 0.1 ecn harddrop",  # a weight of 1/512
    ),
    "codel": _Twins({"target": "5ms"}, "codel target 5ms interval 100ms ecn"),
    "fq_codel": _Twins({"target": "5ms"}, "fq_codel quantum 1500 target 5ms drop_batch 1 ecn"),
    "pie": _Twins({"target": "15ms"}, "pie target 15ms tupdate 15ms ecn"),
    "cake": _Twins({"memlimit": "100p"}, "cake"),
    "dualpi2": _Twins(
        {"step_thresh": "1ms"},
        "dualpi2",
        "10000p",
        {"prague-cubic": _Traffic(16, 20, [{"name": "prague", "cc": "prague"}, {"ecn": True}])},
    ),
}
_FLOOD = {"type": "udp", "rate": "750kbit"}
_TRAFFIC = {
    "4-flows": _Traffic(4, 40, [{"count": 4, "ecn": False}]),
    "2-flows-ecn": _Traffic(2, 100, [{"count": 2, "ecn": True}]),
    "8-flows-flood": _Traffic(3, 20, [{"count": 8, "ecn": True}, _FLOOD]),
}
# For tc's lines, each link has this traffic. It ends early enough for a full queue to drain.
_NUMBERED = {"type": "numbered", "rate": "1600kbit", "size": 500, "ecn": True, "stop": 14}
_LINES_RUN: Tables = _RUN | {"duration": "24s", "warmup": "2s", "schemes": ["fifo"]}
_UNLIMITED = {"rate": "10Gbit", "buffer": "10000p"}
_LINES_IN_A_RUN = 10
_FRAME_BYTES = 514
NETEM = "netem"
NAMES = (*_SCHEMES, NETEM)


@dataclass(frozen=True)
class Line:
    text: str
    early_ms: float  # by which Linux's shaper may send a packet sooner


@dataclass(frozen=True)
class Pair:
    name: str  # of the scheme, or netem
    case: str
    ours: Tables
    theirs: Tables
    rate_bps: float = math.inf  # of a link that the traffic is meant to fill
    lines: Mapping[str, Line] = field(default_factory=dict)  # by the name of each one's flow


def _scheme_pairs(name: str) -> Iterator[Pair]:
    twins = _SCHEMES[name]
    qdisc = find_scheme(LINUX + twins.qdisc)
    for case, (mbps, rtt_ms, flows) in {**_TRAFFIC, **twins.more_traffic}.items():
        link = {"from": "r1", "to": "r2", "delay": f"{rtt_ms / 2}ms", "buffer": twins.buffer}
        ours: Tables = _RUN | {"schemes": [name], "scheme": {name: twins.parameters}}
        # Linux's side is beneath HTB, with a burst of two packets. CAKE's own shaper has none.
        shaper = {"rate": f"{mbps}Mbit", "burst": 1 if name == "cake" else 3000, "overdraft": True}
        ours["link"] = [link | shaper | {"reverse": _FAST}]
        ours["flow"] = [*flows, _PROBE]
        theirs: Tables = _RUN | {"schemes": [qdisc.name], "link": [_FAST | link]}
        theirs["scheme"] = {qdisc.key: {"bandwidth": f"{mbps}Mbit"}}
        theirs["flow"] = ours["flow"]
        yield Pair(name, case, ours, theirs, rate_bps=1e6 * mbps)


def _our_link(line: str) -> tuple[Tables, float]:
    """With how much sooner CAKE's own shaper sends a packet in Linux: at the start of its time."""
    if {each.kind for each in commands_in(line)} & QDISCS.keys():
        scheme = find_scheme(line if is_for_tc(line) else f"root {line}")
        own_bps = None if scheme.shaper else scheme.shaper_bps({})
        early_s = 8 * _FRAME_BYTES / own_bps if own_bps else 0.0
        return _UNLIMITED | {"scheme": scheme.name, "delay": 0}, early_s
    given = link_setup(line).keys
    keys: Tables = {"netem": line} | ({} if "rate" in given else _UNLIMITED)
    return keys | ({} if "delay" in given else {"delay": 0}), 0.0


def _line_pairs(lines: dict[str, str]) -> Iterator[Pair]:
    """A testbed has a link for each of some lines, and a flow of that line's name across it."""
    names = list(lines)
    for first in range(0, len(names), _LINES_IN_A_RUN):
        some = names[first : first + _LINES_IN_A_RUN]
        ends = {name: {"from": "hub", "to": f"r{n}"} for n, name in enumerate(some)}
        links = {name: _our_link(lines[name]) for name in some}
        both: Tables = _LINES_RUN | {"flow": [_NUMBERED | x | {"name": k} for k, x in ends.items()]}
        ours = both | {"link": [ends[name] | keys for name, (keys, _) in links.items()]}
        schemes = {name: {"scheme": LINUX + lines[name], "delay": 0} for name in some}
        theirs = both | {"link": [ends[name] | _UNLIMITED | schemes[name] for name in some]}
        cases = {name: Line(lines[name], 1000 * early_s) for name, (_, early_s) in links.items()}
        yield Pair(NETEM, f"{some[0]}-to-{some[-1]}", ours, theirs, lines=cases)


def pairs_of(names: Sequence[str], own_lines: Sequence[str] = (), drawn: int = 0) -> list[Pair]:
    """With nothing asked for, all schemes and the fixed lines."""
    if not 0 <= drawn <= limits.RUNS:
        raise InputError(f"the number of drawn lines must be from 0 to {limits.RUNS}")
    asked = names or ([] if own_lines or drawn else NAMES)
    wanted = dict.fromkeys(name.strip().lower() for name in asked)
    for name in wanted:
        if name not in NAMES:
            raise InputError(f'Linux has nothing to set against "{name}"; {suggest(name, NAMES)}')
    texts = dict(lines.FIXED) if NETEM in wanted else {}
    texts |= {f"line-{number}": line for number, line in enumerate(own_lines, 1)}
    texts |= {f"drawn-{seed}": lines.drawn(seed) for seed in range(1, drawn + 1)}
    return [
        *(x for name in wanted if name != NETEM for x in _scheme_pairs(name)),
        *_line_pairs(texts),
    ]
