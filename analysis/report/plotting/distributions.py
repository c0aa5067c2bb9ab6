"""Distributions: a CDF, and the transfers' times or slowdowns by their size.

A CDF is the mean of each repeat's own. An unfinished task counts in the whole, and is never
reached, so the curve is the least that the true one can be.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from statistics import geometric_mean

import numpy as np

from fairbed.analysis.report.plotting.curves import PlotCurve, Remarks, curve_of, where
from fairbed.analysis.report.plotting.marks import OPEN
from fairbed.analysis.report.plotting.quantities import (
    COMPLETION_TIMES,
    LINK_DELAYS,
    QUERY_TIMES,
    SLOWDOWNS,
    Quantity,
    measure_of,
    series_of,
)
from fairbed.analysis.results.figure_keys import FigurePlace
from fairbed.analysis.results.ranks import PARTS, Range, ranges
from fairbed.analysis.results.result import Run
from fairbed.analysis.results.transfer_rows import TransferRow, transfer_rows

_MOST_STEPS = 2000
_MOST_BINS, _LEAST_IN_BIN, _FEWEST_FOR_P99 = 10, 20, 100
BY_SIZE = {
    f"{whole}.{name}": (whole, name) for whole in (SLOWDOWNS, COMPLETION_TIMES) for name in PARTS
} | {f"{SLOWDOWNS}.mean": (SLOWDOWNS, "mean"), "transfers.mean_ms": (COMPLETION_TIMES, "mean")}


def _transfers(place: FigurePlace | None, run: Run) -> list[TransferRow]:
    names = set(place.flows or ()) if place else set()
    return [row for row in transfer_rows(run) if row.flow in names and not row.warmup]


def _query_times(place: FigurePlace, run: Run) -> Iterator[float]:
    for flow in map(run.flow, place.flows or ()):
        rows = [row for row in transfer_rows(run) if row.flow == flow.name]
        if flow.queries and rows:
            for _, answers in groupby(rows, lambda row: row.start_s):
                yield max(row.completion_ms or math.inf for row in answers)
            yield from [math.inf] * (flow.queries.asked - flow.queries.started)


def _whole(place: FigurePlace, run: Run) -> list[float | None]:
    """Return the values of a stored distribution. That of an unfinished task is infinite."""
    if place.figure == LINK_DELAYS:
        assert place.link is not None
        return [*run.links[place.link].queue_delay_quantiles_ms[1:]]
    if place.figure == QUERY_TIMES:
        return [*_query_times(place, run)]
    rows = _transfers(place, run)
    found = (row.slowdown if place.figure == SLOWDOWNS else row.completion_ms for row in rows)
    return [math.inf if value is None else value for value in found]


def _samples(place: FigurePlace, run: Run) -> list[float | None]:
    each = (series_of(owner).get(place.figure, []) for owner in place.owners(run))
    pairs = (pair for values in each for pair in zip(run.time_s, values, strict=False))
    return [value for time_s, value in pairs if time_s > run.warmup_s and value is not None]


def cdfs(
    quantity: Quantity, cells: Sequence[Sequence[Run]], remarks: Remarks
) -> Iterator[PlotCurve]:
    """It is of a stored distribution, or else of the flows' figures, or else of the samples."""
    places = [quantity.place(repeats[0], "") for repeats in cells]
    has_flows = any(place and len(place.flows or ()) > 1 for place in places)
    read: Callable[[FigurePlace, Run], list[float | None]]
    if figure := quantity.distribution:
        read, what = _whole, "packets" if figure == LINK_DELAYS else figure.partition(".")[0]
    elif (figure := quantity.series) and not (
        has_flows and quantity.number not in (None, "rtt_ms")
    ):
        read, what = _samples, "samples of its series after the warm-up, not over packets"
    else:
        figure = quantity.number
        read, what = FigurePlace.values, "flows" if has_flows else "runs"
    assert figure
    remarks.note(f"The CDF of {quantity.key} is over the {what}.")
    measure = measure_of(figure, is_sampled=read is _samples)
    for repeats in cells:
        place, here = quantity.place(repeats[0], figure), where(repeats[0])
        found = [read(place, run) if place else [] for run in repeats]
        known = [np.sort([x * measure.scale for x in each if x is not None]) for each in found]
        if not all(map(len, known)):
            remarks.warn(f"a run has no values of {quantity.key}, so there is no curve", here)
            continue
        every, total = np.concatenate(known), sum(map(len, found))
        if nulls := total - len(every):
            remarks.warn(f"nulls of {quantity.key} are left out", f"{nulls} of {total} for {here}")
        if unfinished := np.isinf(every).sum():
            remarks.note(f"Unfinished {what} keep a curve below 1.")
            remarks.warn(
                f"unfinished {what} count as endless, so the curve ends below 1 and may be too low",
                f"{unfinished} of {total} for {here}",
            )
        if figure == "rtt_ms" and place and _has_lost_echoes(place, repeats):
            remarks.warn("lost echoes have no round trip, and are not in the curve", here)
        steps = np.sort(every[np.isfinite(every)])
        if len(steps) > _MOST_STEPS:  # the tail keeps all its steps
            steps = np.append(steps[:: len(steps) // _MOST_STEPS], steps[-_MOST_STEPS // 10 :])
        steps = np.unique(steps)
        rows = [np.searchsorted(each, steps, side="right") / len(each) for each in known]
        curve = curve_of(repeats, quantity.key, quantity.owner, measure, steps, rows)
        yield curve if total > len(repeats) else replace(curve, error=curve.error * math.nan)


def _has_lost_echoes(place: FigurePlace, repeats: Sequence[Run]) -> bool:
    flows = (run.flow(name) for run in repeats for name in place.flows or ())
    return any(flow.type == "probe" and flow.loss for flow in flows)


def _size_bins(runs: Sequence[Sequence[TransferRow]]) -> list[list[int]]:
    """Return the sizes in each bin. The bins are about equally full, and the same for all runs."""
    sizes = np.sort([row.bytes for rows in runs for row in rows])
    count = min(max(len(sizes) // len(runs) // _LEAST_IN_BIN, 1), _MOST_BINS)
    tops = np.unique([sizes[n * len(sizes) // count - 1] for n in range(1, count + 1)])
    return [each.tolist() for each in np.split(sizes, np.searchsorted(sizes, tops[:-1], "right"))]


def by_size(
    quantity: Quantity, cells: Sequence[Sequence[Run]], remarks: Remarks
) -> Iterator[PlotCurve]:
    """A key without a percentile gives the median and the 99th."""
    figures = [quantity.number or f"{quantity.distribution}.{x}" for x in ("p50", "p99")]
    rows = [[_transfers(quantity.place(run, ""), run) for run in repeats] for repeats in cells]
    counts = []
    for repeats, own in zip(cells, rows, strict=True):
        here = where(repeats[0])
        if not all(own):
            remarks.warn(f"a run has no values of {quantity.key}, so there is no curve", here)
            continue
        peers = (x for y, x in zip(cells, rows, strict=True) if y[0].point == repeats[0].point)
        alike = [each for peer in peers for each in peer]
        bins = _size_bins(alike)
        each_bin = round(sum(map(len, bins)) / len(bins) / len(alike))
        counts.append(each_bin)
        sizes = [geometric_mean(each) * 1e-3 for each in bins]
        for figure in dict.fromkeys(figures):
            table = np.array(
                [
                    [_in_bin(figure, transfers, run, each[0], each[-1]) for each in bins]
                    for run, transfers in zip(repeats, own, strict=True)
                ]
            )
            least, most = table[..., 0], table[..., 1]
            exact = [*np.where(least == most, least, math.nan)]
            curve = curve_of(
                repeats, quantity.key, quantity.owner, measure_of(figure), sizes, exact
            )
            curve.at_least = np.where(np.isnan(curve.y), least.mean(axis=0), math.nan)
            if np.isnan(least).any():
                remarks.warn("a run has no transfers of some size, which leaves a gap", here)
            if not np.isnan(curve.at_least).all():
                remarks.warn(f"{quantity.key} {OPEN}", here)
            yield curve
    if counts:
        _say_bins(counts, figures, remarks)


def _say_bins(counts: Sequence[int], figures: Sequence[str], remarks: Remarks) -> None:
    count = " to ".join(map(str, sorted({min(counts), max(counts)})))
    remarks.note(f"A mark is of about {count} transfers of similar size in each run.")
    if min(counts) < _FEWEST_FOR_P99 and any(each.endswith(".p99") for each in figures):
        remarks.note(f"Of fewer than {_FEWEST_FOR_P99} transfers, p99 is the slowest.")


def _in_bin(figure: str, rows: Sequence[TransferRow], run: Run, low: int, high: int) -> Range:
    whole, name = BY_SIZE[figure]
    read = TransferRow.slowdown_in if whole == SLOWDOWNS else TransferRow.time_ms
    found = ranges([read(row, run) for row in rows if low <= row.bytes <= high])
    return found.get(name, Range(math.nan, math.nan))
