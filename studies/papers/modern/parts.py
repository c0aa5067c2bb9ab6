"""TUF+ with one of its parts switched off, each on a case that needs that part."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from fairbed.studies.papers.modern import changing, steady
from fairbed.studies.study.data import Data, known
from fairbed.studies.study.definition import Case, Criterion, Study

_CASES = {x.name: x for study in (*steady.STUDIES, *changing.STUDIES) for x in study.cases}


class _Figure(NamedTuple):
    text: str
    read: Callable[[Data, str], float]  # of a case
    is_cost: bool


def _least_share(data: Data, case: str) -> float:
    bulk = (flow for flow in data.flows(case, "tuf+") if flow.type == "tcp")
    return min(flow.throughput_bps / known(flow.ideal_bps) for flow in bulk)


_PROBE = _Figure(
    "the probe's median round trip (ms)",
    lambda data, case: known(data.run(case, "tuf+").flow("probe").rtt_percentiles_ms).p50,
    is_cost=True,
)
_SHARE = _Figure("the slowest TCP flow's rate over its share", _least_share, is_cost=False)
_QUEUE = _Figure(
    "the bulk flows' median queue (ms)",
    lambda data, case: known(data.run(case, "tuf+").links[0].bulk_queue_delay_ms).p50,
    is_cost=True,
)
_USED = _Figure(
    "the utilisation",
    lambda data, case: known(data.run(case, "tuf+").links[0].utilization),
    is_cost=False,
)
_RESENT = _Figure(
    "retransmissions",
    lambda data, case: sum(flow.retransmits or 0 for flow in data.flows(case, "tuf+")),
    is_cost=True,
)
# The parameter, the value that switches its part off, the case, and what the part is for.
_SWITCHES: list[tuple[str, object, str, _Figure]] = [
    ("lane", False, "two-way", _PROBE),
    ("memory", "300ms", "rtt-10", _SHARE),
    ("burst", 1000, "onoff-10", _SHARE),
    ("relief", False, "fall", _QUEUE),
    ("target", "1s", "weights-10", _QUEUE),
    ("slack", 0, "short-10", _USED),
    ("ecn", False, "weights-10", _RESENT),
]


def _without(key: str, value: object, name: str) -> Case:
    changed = _CASES[name].changed({f"scheme.tuf+.{key}": value})
    return replace(changed, name=f"no-{key}-{name}", schemes=("tuf+",))


def _earns(key: str, name: str, figure: _Figure) -> Criterion:
    def loss(data: Data) -> float:
        return figure.read(data, f"no-{key}-{name}") - figure.read(data, name)

    claim = Criterion(f"{key}, in {name}: {figure.text}, without it less with it", loss)
    return replace(claim, low=0) if figure.is_cost else replace(claim, high=0)


STUDIES = [
    Study(
        "modern/parts",
        "TUF+ with each of its parts switched off",
        [
            *{name: _CASES[name] for _, _, name, _ in _SWITCHES}.values(),
            *(_without(key, value, name) for key, value, name, _ in _SWITCHES),
        ],
        [_earns(key, name, figure) for key, _, name, figure in _SWITCHES],
    )
]
