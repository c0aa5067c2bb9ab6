"""The headline of a scenario that measures slowdowns, or the times of queries."""

from collections.abc import Container, Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from fairbed.analysis.report.transfers.tables import count, ends_of, over_repeats
from fairbed.analysis.results.ranks import PARTS, Range, percentile
from fairbed.analysis.results.result import FlowResult, Run
from fairbed.analysis.results.summary import groups
from fairbed.analysis.results.transfer_rows import transfer_rows

_FIGURES = {"p50": "median", "p99": "99th percentile"}
# A lead must exceed this part of the loser's figure. In single runs it must also exceed the second
# part, of the loser's time or of its slowdown beyond 1.
_LEAST_PART, _SINGLE_PART = 0.03, 0.5
_MOST_NAMED = 4


class _Tasks(NamedTuple):
    """The queries or the transfers of one run."""

    total: int
    unfinished: int
    figures: dict[str, Range]


def is_timed(flow: FlowResult) -> bool:
    """Say whether it is a finite flow, a query or a workload."""
    return flow.transfers is not None and not flow.transfers.estimated


def _tasks(run: Run) -> _Tasks:
    """Return those of the first query, or else the transfers of all the timed flows."""
    queries = next((flow.queries for flow in run.flows if flow.queries), None)
    if queries and (ms := queries.bounds_ms):
        found = {x: Range(ms.at_least[x], ms.at_most[x] or float("inf")) for x in _FIGURES}
        return _Tasks(queries.asked, queries.unfinished, found)
    names = {flow.name for flow in run.flows if is_timed(flow)}
    each = [x.slowdown_in(run) for x in transfer_rows(run) if x.flow in names and not x.warmup]
    found = {name: percentile(each, PARTS[name]) for name in _FIGURES if each}
    return _Tasks(len(each), sum(x.exact is None for x in each), found)


def _leads(best: Sequence[Range], other: Sequence[Range], floor: float) -> bool:
    """Say whether it is clearly lower, however the unfinished tasks end."""
    (_, most), (least, _) = ends_of(best), ends_of(other)
    if most is None:
        return False
    if most.ci95 is None or least.ci95 is None:
        noise = _SINGLE_PART * (least.mean - floor)
    else:
        noise = most.ci95 + least.ci95
    return least.mean - most.mean > max(noise, _LEAST_PART * least.mean)


def _ranking(
    what: str, values: dict[str, list[Range]], flawed: Container[str], floor: float
) -> str:
    best, *others = sorted(values, key=lambda scheme: ends_of(values[scheme])[0].mean)
    each = [f"{over_repeats(values[x])} for {x}" for x in (best, *others)]
    if len(each) > _MOST_NAMED:
        each[_MOST_NAMED - 1 :] = [f"{len(each) - _MOST_NAMED} between", each[-1]]
    if not others:
        return f"The {what} was {each[0]}."
    if best not in flawed and all(_leads(values[best], values[x], floor) for x in others):
        rest = ", ".join(each[1:])
        return f"{best} had the lowest {what}: {over_repeats(values[best])}, against {rest}."
    return f"The {what} shows no clear winner: {', '.join(each)}."


def timed_ranges(runs: Sequence[Run]) -> tuple[str, dict[str, str]] | None:
    """Return the median's name, and how far it ranged over a sweep for each scheme, the best first.

    It is None if there is nothing to time.
    """
    medians: dict[str, list[Range]] = {}
    for repeats in groups(runs):
        found = [_tasks(run).figures.get("p50") for run in repeats]
        if known := [each for each in found if each]:
            mean = Range(*map(fmean, zip(*known, strict=True)))
            medians.setdefault(repeats[0].scheme, []).append(mean)
    ranges = {}
    for scheme in sorted(medians, key=lambda scheme: fmean(x.least for x in medians[scheme])):
        lows, highs = zip(*medians[scheme], strict=True)
        is_open = max(highs) == float("inf")
        ends = dict.fromkeys(f"{x:.2f}" for x in (min(lows), max(lows if is_open else highs)))
        ranges[scheme] = " to ".join(ends) + " or more" * is_open
    return (f"the {_named('median', runs[0])}", ranges) if ranges else None


def _query(run: Run) -> str | None:
    return next((flow.name for flow in run.flows if flow.queries), None)


def _named(figure: str, run: Run) -> str:
    query = _query(run)
    return f'{figure} time in ms of a query of "{query}"' if query else f"{figure} slowdown"


def timed_answer(runs: Sequence[Run], flawed: Container[str]) -> Iterator[str]:
    """Yield its sentences: none if there is nothing to time. A flaw has told its own count."""
    tasks = {repeats[0].scheme: [*map(_tasks, repeats)] for repeats in groups(runs)}
    if not all(x.figures for each in tasks.values() for x in each):
        return
    query = _query(runs[0])
    for key, name in _FIGURES.items():
        values = {scheme: [x.figures[key] for x in each] for scheme, each in tasks.items()}
        yield _ranking(_named(name, runs[0]), values, flawed, floor=0.0 if query else 1.0)
    left = [
        f"{count([x.unfinished for x in each])} of {count([x.total for x in each])} for {scheme}"
        for scheme, each in tasks.items()
        if scheme not in flawed and any(x.unfinished for x in each)
    ]
    if left:
        yield f"Unfinished {'queries' if query else 'transfers'}: {', '.join(left)}."
