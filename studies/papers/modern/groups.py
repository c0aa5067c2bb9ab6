"""TUF+ with groups, beside hierarchical CSFQ and the stateful DRR.

Like CSFQ, `hcsfq` clips the peaks of a sawtooth, and so leaves a group with few TCP flows short.
Under TUF+, a small group takes what a large one leaves, and can then get more than its share.
"""

from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any

from fairbed.analysis.metrics.shares import jain
from fairbed.scenario.reading.document import Tables
from fairbed.studies.papers.modern.steady import median_delay_ms
from fairbed.studies.papers.modern.targets import CALL, PROBE, suite_study, target
from fairbed.studies.papers.readings import reading
from fairbed.studies.study.data import Data, known
from fairbed.studies.study.definition import Case, Criterion

_SCHEMES = ("tuf+", "hcsfq", "drr", "fq_codel")
_MANY = [f"g{number}" for number in range(1, 101)]


def _case(name: str, mbps: int, groups: dict[str, Tables], *flows: Tables) -> Case:
    """The probe and the call are in no group."""
    named = [{"name": f"f{index}"} | flow for index, flow in enumerate(flows)]
    changes = {
        "link.0.rate": f"{mbps}Mbit",
        "warmup": "8s",
        "group": [{"name": name} | keys for name, keys in groups.items()],
        "flow": [*named, PROBE, CALL],
    }
    return Case(name, "modern-link", _SCHEMES, changes)


def _tcp(group: str | list[str], count: int = 1, rtt: str = "", **keys: Any) -> Tables:
    rtt = rtt or ("20ms..80ms" if count > 1 else "40ms")
    return {"group": group, "count": count, "rtt": rtt} | keys


def _udp(group: str, mbps: int) -> Tables:
    return {"group": group, "type": "udp", "rate": f"{mbps}Mbit"}


_TWO: dict[str, Tables] = {"a": {}, "b": {}}
_FIRST_SECONDS = {"duration": "5s", "warmup": "0s"}


def _first_seconds(name: str, mbps: int, *flows: Tables) -> Case:
    return _case(name, mbps, _TWO, *flows).changed(_FIRST_SECONDS)


_DEEP: dict[str, Tables] = {
    **_TWO,
    "a1": {"parent": "a"},
    "a2": {"parent": "a", "weight": 2},
    "a2x": {"parent": "a2"},
    "a2y": {"parent": "a2"},
}
_TUNED = [
    _case("1-against-32", 24, _TWO, _tcp("a"), _tcp("b", 32)),
    _case("flood-inside", 20, _TWO, _tcp("a", 3), _udp("a", 20), _tcp("b", 2)),
    _case(
        "group-weights",
        21,
        {"a": {}, "b": {"weight": 2}, "c": {"weight": 4}},
        *(_tcp("a", 8), _tcp("b", 3, weight=[1, 2, 3]), _tcp("c", 2)),
    ),
    _case("three-deep", 24, _DEEP, _tcp("a1", 4), _tcp("a2x"), _tcp("a2y", 6), _tcp("b", 2)),
    _case(
        "caps",
        20,
        {"a": {"rate": "3Mbit"}, "b": {"rate": "4Mbit"}, "c": {}},
        *(_tcp("a"), _tcp("b", 3), _udp("b", 8), _tcp("c", 3)),
    ),
    _case("100-groups", 60, {name: {} for name in _MANY}, _tcp(_MANY, 1000, "80ms..240ms")),
    _first_seconds("first-5s", 17, _tcp("a"), _tcp("b", 8, "40ms")),
    _first_seconds(
        "first-5s-near", 17, _tcp("a", 1, "2ms", ecn=False), _tcp("b", 8, "2ms", ecn=False)
    ),
]
_UNSEEN = [
    _case(
        "unseen-controls",
        30,
        _TWO | {"c": {"weight": 1.5}},
        _tcp("a", 2, "15ms..120ms", cc="reno"),
        _tcp("b", 18, "10ms..100ms", cc=["cubic", "bbr", "reno"]),
        _tcp("c", 5, "30ms..150ms", ecn=False),
    ),
    _case(
        "unseen-floods",
        14,
        _TWO | {"a1": {"parent": "a"}, "a2": {"parent": "a", "rate": "2Mbit"}},
        *(_udp("a1", 10), _tcp("a1", 2), _tcp("a2", 4), _udp("b", 1), _tcp("b", 7)),
    ),
    _case(
        "unseen-street",
        40,
        {name: {"weight": 1 + index % 3} for index, name in enumerate(_MANY[:12])},
        *(_tcp(name, 1 + index * 5 % 9) for index, name in enumerate(_MANY[:12])),
    ),
    _first_seconds("unseen-first-5s", 30, _tcp("a", 1, "20ms"), _tcp("b", 12, "10ms..30ms")),
    _first_seconds(
        "unseen-first-5s-drops", 8, _tcp("a", 2, "25ms", ecn=False), _tcp("b", 6, "15ms", ecn=False)
    ),
]


def _crowd(group: str, count: int, mbps: float) -> Tables:
    """Slow flows that send this much between them."""
    rate = f"{1000 * mbps / count:g}kbit"
    return {"group": group, "type": "udp", "count": count, "rate": rate, "size": 1000}


def _half_minute(name: str, mbps: int, groups: dict[str, Tables], *flows: Tables) -> Case:
    case = _case(name, mbps, groups, *flows).changed({"duration": "36s", "warmup": "6s"})
    return replace(case, schemes=("tuf+", "drr"))


_CAPS = {"far": "2Mbit", "reno": "2Mbit", "low": "200kbit", "tcp": "500kbit", "udp": "500kbit"}
_ANY_TRAFFIC = [
    _half_minute(
        "any-cap",
        10,
        {name: {"rate": rate} for name, rate in _CAPS.items()},
        *(_tcp("far", 1, "200ms"), _tcp("reno", 1, "200ms", cc="reno"), _tcp("low")),
        *(_tcp("tcp", 20), _crowd("udp", 50, 1)),
    ),
    _half_minute(
        "any-share",
        4,
        {name: {} for name in ("one", "tcp", "udp", "flood")},
        *(_tcp("one"), _tcp("tcp", 20), _crowd("udp", 50, 2), _udp("flood", 2)),
    ),
]


def _shares(case: Case, data: Data) -> list[float]:
    return [
        group.throughput_bps / known(group.ideal_bps)
        for group in data.run(case.name, "tuf+").groups
    ]


@reading
def _inside(data: Data, case: Case) -> float:
    return min(group.jain or 0.0 for group in data.run(case.name, "tuf+").groups)


def _targets(case: Case) -> list[Criterion]:
    shares = partial(_shares, case)
    queue = target(case, "median queue delay (ms)", median_delay_ms(case), high=15)
    if case.changes.items() >= _FIRST_SECONDS.items():
        text = "the first group's rate / the groups' mean"
        return [target(case, text, lambda d: shares(d)[0] / fmean(shares(d)), low=0.95, high=1.05)]
    if len(case.changes["group"]) == len(_MANY):
        text = "Jain's index between groups"
        return [target(case, text, lambda d: jain(shares(d)), low=0.98), queue]
    return [
        target(case, "least group's rate / share", lambda d: min(shares(d)), low=0.9),
        target(case, "most group's rate / share", lambda d: max(shares(d)), high=1.1),
        target(case, "least index inside a group", _inside(case), low=0.97),
        queue,
    ]


@reading
def _peak(data: Data, case: Case, length_s: float) -> float:
    """The highest rate of any group over that long, as a part of its cap."""
    run = data.run(case.name, "tuf+")
    count = max(round(length_s * len(run.time_s) / run.time_s[-1]), 1)  # of samples
    peaks = []
    for group in run.groups:
        own = [flow.series["throughput_bps"] for flow in run.flows if flow.group == group.name]
        total = [sum(filter(None, rates), 0.0) for rates in zip(*own, strict=True)]
        most_bps = max(sum(total[first : first + count]) for first in range(len(total))) / count
        peaks.append(most_bps / known(group.rate_bps))
    return max(peaks)


def _close_targets(case: Case) -> list[Criterion]:
    shares = partial(_shares, case)
    claims = [
        target(case, "least group's rate / share", lambda d: min(shares(d)), low=0.95),
        target(case, "most group's rate / share", lambda d: max(shares(d)), high=1.05),
    ]
    if all("rate" in group for group in case.changes["group"]):
        claims.append(target(case, "highest rate over 1 s / cap", _peak(case, 1.0), high=1.3))
        claims.append(target(case, "highest rate over 5 s / cap", _peak(case, 5.0), high=1.1))
    return claims


STUDIES = [
    suite_study(_targets, "groups", "Sharing between groups first", _TUNED, "Buffers hold 100 ms."),
    suite_study(_targets, "groups-unseen", "Other groups", _UNSEEN),
    suite_study(
        _close_targets,
        "groups-any-traffic",
        "Groups of one flow or many, fast or slow",
        _ANY_TRAFFIC,
        "Rates are means over 30 s.",
    ),
]
