"""The figures of both sides, the margins, and the verdicts.

Every figure comes from the hosts, so neither side is asked about itself.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Literal

from fairbed.analysis.results.result import Run
from fairbed.analysis.results.summary import estimate
from fairbed.crosscheck.pairs import IMPAIRMENTS, Pair

Outcome = Literal["agrees", "differs", "inconclusive"]
Repeats = Sequence[tuple[Run, Run]]


@dataclass(frozen=True)
class _Figure:
    read: Callable[[Pair, Run], float | None]
    least_margin: float
    part: float = 0.0  # of the kernel's value, if that is a wider margin


def _utilisation(pair: Pair, run: Run) -> float:
    return sum(flow.throughput_bps for flow in run.flows) / (pair.rate_bps or 1.0)


def _arrived(pair: Pair, run: Run) -> float:
    return sum(x.throughput_bps for x in run.flows) / (sum(x.sent_bps for x in run.flows) or 1.0)


def _marked(pair: Pair, run: Run) -> float:
    return run.counters["receivers"]["marked"] / max(run.counters["receivers"]["packets"], 1)


def _rtt_ms(kind: str, percentile: str) -> Callable[[Pair, Run], float | None]:
    def read(pair: Pair, run: Run) -> float | None:
        found = [x.rtt_percentiles_ms for x in run.flows if x.type == kind and x.rtt_percentiles_ms]
        return fmean(getattr(each, percentile) for each in found) if found else None

    return read


_OF_SCHEMES = {
    "utilisation": _Figure(_utilisation, 0.03),
    "Jain's index": _Figure(lambda _, run: run.jain, 0.05),
    "TCP's RTT, p50 (ms)": _Figure(_rtt_ms("tcp", "p50"), 3.0, 0.1),
    "probe's RTT, p50 (ms)": _Figure(_rtt_ms("probe", "p50"), 3.0, 0.1),
    "probe's RTT, p90 (ms)": _Figure(_rtt_ms("probe", "p90"), 5.0, 0.15),
    "lost": _Figure(lambda pair, run: 1 - _arrived(pair, run), 0.01, 0.25),
    "marked": _Figure(_marked, 0.01, 0.25),
}
_OF_IMPAIRMENTS = {
    "probe's RTT, p50 (ms)": _OF_SCHEMES["probe's RTT, p50 (ms)"],
    "probe's RTT, p90 (ms)": _OF_SCHEMES["probe's RTT, p90 (ms)"],
    "round trips a minute": _Figure(lambda _, run: run.flows[0].rpm, 0.0, 0.1),
    "probes lost": _Figure(lambda _, run: run.flows[0].loss, 0.01, 0.25),
    "arrived / sent": _Figure(_arrived, 0.04),
}


@dataclass(frozen=True)
class Comparison:
    scheme: str
    case: str
    figure: str
    repeats: int  # in which both sides were faithful
    fairbed: float | None = None
    linux: float | None = None
    ci95: float | None = None  # of their difference
    margin: float | None = None
    verdict: Outcome = "inconclusive"
    values: Sequence[tuple[float, float]] = ()  # ours and the kernel's, in each repeat


def compare(pair: Pair, repeats: Repeats) -> Iterator[Comparison]:
    """Each repeat is our run and the kernel's. One repeat alone has no interval, and no verdict."""
    for each, runs in cases_of(pair, repeats):
        yield from _compare(each, runs)


def cases_of(pair: Pair, repeats: Repeats) -> Iterator[tuple[Pair, Repeats]]:
    """netem's runs hold a case for each impairment."""

    def only(name: str, run: Run) -> Run:
        return run.model_copy(update={"flows": [run.flow(name)]})

    if pair.rate_bps:
        yield pair, repeats
        return
    for name in IMPAIRMENTS:
        yield replace(pair, case=name), [(only(name, a), only(name, b)) for a, b in repeats]


def _compare(pair: Pair, repeats: Repeats) -> Iterator[Comparison]:
    for name, figure in (_OF_SCHEMES if pair.rate_bps else _OF_IMPAIRMENTS).items():
        read = ((figure.read(pair, ours), figure.read(pair, theirs)) for ours, theirs in repeats)
        values = [(one, other) for one, other in read if one is not None and other is not None]
        if not values:
            yield Comparison(pair.name, pair.case, name, 0)
            continue
        ours, theirs = map(fmean, zip(*values, strict=True))
        margin = max(figure.least_margin, figure.part * abs(theirs))
        gap, ci95 = abs(ours - theirs), estimate([one - other for one, other in values]).ci95
        verdict: Outcome = "inconclusive"
        if ci95 is not None and not gap - ci95 <= margin < gap + ci95:
            verdict = "agrees" if gap <= margin else "differs"
        yield Comparison(
            pair.name, pair.case, name, len(values), ours, theirs, ci95, margin, verdict, values
        )
