"""Ware, Mukerjee, Seshan and Sherry, "Modeling BBR's Interactions with Loss-Based Congestion
Control" (2019), figure 1.

In a deep buffer, BBR takes the queue that CUBIC keeps for a part of the path. Its limit on the data
in flight then lets it hold half of the buffer, however many CUBIC flows hold the rest. It loses
some of that half, since it all but stops every ten seconds to measure the round trip.
"""

from dataclasses import replace

from fairbed.scenario.reading.document import from_tables
from fairbed.studies.papers.claims import between
from fairbed.studies.papers.plots import Points, curves
from fairbed.studies.papers.readings import reading
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import Case, Criterion, Study

_RIVALS = (1, 4, 16)
_MBPS, _RTT_MS = 10, 40


def _case(cc: str, rivals: int, bdps: float = 32, seconds: int = 1000) -> Case:
    link = {"rate": f"{_MBPS}Mbit", "delay": f"{_RTT_MS / 2}ms", "buffer": f"{bdps * _RTT_MS}ms"}
    tables = {
        "clock": "virtual",
        "duration": f"{seconds}s",
        "warmup": f"{seconds / 2}s",
        "sample": "1s",
        "link": [{"from": "a", "to": "b"} | link],
        "flow": [{"name": "main", "cc": cc}, {"name": "rival", "cc": "cubic", "count": rivals}],
    }
    return Case(f"ware-{cc}-{rivals}-{bdps}bdp", from_tables(tables, "ware"), ("fifo",))


_BBR = {n: _case("bbr", n) for n in _RIVALS}
# CUBIC takes BBR's place. Against one flow it would get half too, so there the buffer is shallow.
_CONTROLS = {
    1: _case("bbr", 1, bdps=0.25, seconds=60),
    4: _case("cubic", 4),
    16: _case("cubic", 16),
}


@reading
def _part(data: Data, rivals: int) -> float:
    """Return the first flow's part of the link's rate."""
    return data.rates(_BBR[rivals].name, "fifo", "main")[0] / _MBPS


def _controlled(claim: Criterion, rivals: int) -> Criterion:
    return replace(claim, about="own", control={_BBR[rivals].name: _CONTROLS[rivals].name})


def _keeps_its_part(rivals: int) -> Criterion:
    against = f"{rivals} CUBIC flows" if rivals > 1 else "one CUBIC flow"
    text = f"BBR's part of the link against {against}"
    return _controlled(between(0.3, 0.5, text, "about 0.4", _part(rivals)), rivals)


_WHATEVER_THEIR_NUMBER = between(
    0.75, 1.25, "Its part against 16 flows, over that against one", "1", _part(16) / _part(1)
)


def _points(data: Data) -> Points:
    return {
        "BBR, measured": {n: _part(n)(data) for n in _RIVALS},
        "BBR, in the paper": dict.fromkeys(_RIVALS, 0.4),
        "An equal share": {n: 1 / (n + 1) for n in range(1, 17)},
    }


_LABELS = "One BBR flow in a deep buffer", "CUBIC flows", "Part of the link"
STUDIES = [
    Study(
        "ware/share",
        "One BBR flow against 1 to 16 CUBIC flows",
        [*_BBR.values(), *_CONTROLS.values()],
        [*map(_keeps_its_part, _RIVALS), _controlled(_WHATEVER_THEIR_NUMBER, 16)],
        [curves("share", _LABELS, _points, ticks=_RIVALS)],
        'The source is "Modeling BBR\'s Interactions with Loss-Based Congestion Control", by '
        "Ware, Mukerjee, Seshan and Sherry. It finds that one BBR flow keeps about 40% of a link, "
        "whatever the number of CUBIC flows. The link has 10 Mbit/s, a round trip of 40 ms, and a "
        "buffer of 32 times their product. The paper itself was not at hand, so these figures are "
        "from summaries of it and from others' reproductions. All flows start together. BBR takes "
        "minutes to reach its share, so a run lasts 1,000 s and its first half is left out. A "
        "short run shows far less. The margins are ours. They take in the 44% that the paper's "
        "model gives for this link.",
    )
]
