"""Slowdown against size, as papers on datacentres draw it, or else its distribution."""

from collections.abc import Iterator, Sequence
from statistics import geometric_mean
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator, StrMethodFormatter

from fairbed.analysis.report.style import GREY, Chart, Palette, legend, new_chart, short
from fairbed.analysis.results.ranks import Range, percentile
from fairbed.analysis.results.result import Run
from fairbed.analysis.results.summary import groups, scheme_label, usable
from fairbed.analysis.results.transfer_rows import transfer_rows

_MOST_BINS, _LEAST_IN_BIN = 10, 20
_MOST_FLOWS, _MOST_STEPS = 4, 400
_SLOWDOWN = "Time over ideal time"
_CURVES = (0.5, "-", "median"), (0.99, "--", "99th percentile")
_AT_LEAST: dict[str, Any] = {"marker": "^", "ms": 11, "fillstyle": "none", "ls": ""}
_Slowed = tuple[int, Range]  # a transfer's size and its slowdown
_Schemes = Sequence[tuple[Run, list[_Slowed]]]  # a run of each, and its transfers in all repeats


def _transfers(repeats: Sequence[Run], names: set[str]) -> list[_Slowed]:
    rows = ((row, run) for run in repeats for row in transfer_rows(run))
    found = [(x.bytes, x.slowdown_in(run)) for x, run in rows if x.flow in names and not x.warmup]
    return sorted(found, key=lambda each: each[0])


def _bins(transfers: list[_Slowed]) -> Iterator[list[_Slowed]]:
    """Yield runs of about equal length. Transfers of one size stay together."""
    count = min(max(len(transfers) // _LEAST_IN_BIN, 1), _MOST_BINS)
    first = 0
    for last in range(1, len(transfers) + 1):
        is_full = last * count // len(transfers) > first * count // len(transfers)
        if is_full and (last == len(transfers) or transfers[last][0] > transfers[last - 1][0]):
            yield transfers[first:last]
            first = last


def _by_size(name: str, title: str, schemes: _Schemes, palette: Palette) -> Chart:
    chart, axes = new_chart(name, title, "Size", _SLOWDOWN)
    entries, is_marked, ends = [], False, []
    for run, transfers in schemes:
        bins = [*_bins(transfers)]
        sizes = [geometric_mean(size for size, _ in each) for each in bins]
        ends += [each[end][0] for each in bins for end in (0, -1)]
        look = palette.look(run.scheme)
        for part, style, _ in _CURVES if bins else ():
            values = [percentile([x for _, x in each], part) for each in bins]
            (line,) = axes.plot(sizes, [x.least for x in values], ls=style, ms=4, **look)
            entries += [(line, scheme_label(run))] if style == "-" else []
            for size, value in zip(sizes, values, strict=True):
                if value.exact is None:
                    is_marked = True
                    axes.plot(size, value.least, color=look["color"], **_AT_LEAST)
    axes.set(xscale="log", yscale="log")
    axes.set_xlim(min(ends) / 1.5, max(ends) * 1.5)
    axes.set_ylim(0.9, top := max(1.5 * axes.get_ylim()[1], 2.5))
    entries += [(axes.plot([], [], GREY, ls=style)[0], label) for _, style, label in _CURVES]
    if is_marked:
        (mark,) = axes.plot([], [], color=GREY, **_AT_LEAST)
        entries.append((mark, "at least this"))
    axes.xaxis.set_major_formatter(EngFormatter("B"))
    axes.xaxis.set_minor_locator(NullLocator())
    if max(ends) < 30 * min(ends):
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    _number(axes.yaxis, top)
    legend(chart, entries)
    return chart


def _distribution(name: str, title: str, schemes: _Schemes, palette: Palette) -> Chart:
    """A curve stops short of 100% by the part of the transfers that is unfinished."""
    chart, axes = new_chart(name, title, _SLOWDOWN, "Ended by then (%)")
    entries = []
    for run, transfers in schemes:
        ended = sorted(x.least for _, x in transfers if x.exact)
        ranks = np.unique(np.linspace(0, len(ended) - 1, min(len(ended), _MOST_STEPS)).astype(int))
        xs = [*ended[:1], *(ended[rank] for rank in ranks)]
        ys = [0, *(100 * (ranks + 1) / len(transfers))][: len(xs)]
        look = palette.look(run.scheme) | {"markevery": [len(xs) // 2] if xs else None}
        entries.append((axes.step(xs, ys, where="post", **look)[0], scheme_label(run)))
    top = 1.2 * max((x.exact or 2 for _, own in schemes for _, x in own), default=2)
    axes.set(xlim=(0.9, max(top, 2.4)), xscale="log", ylim=(0, 102))
    _number(axes.xaxis, top)
    legend(chart, entries)
    return chart


def _number(axis: Axis, top: float) -> None:
    """Put plain numbers along a logarithmic axis."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < 200 else (1,)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def slowdowns(runs: Sequence[Run], palette: Palette) -> Iterator[Chart]:
    """Draw each workload's or query's transfers, and then the finite flows, of all the repeats."""
    recorded = [x for x in runs[0].flows if x.transfers and x.transfers.records]
    wanted = {f'"{short(x.name)}"': {x.name} for x in recorded if x.type != "tcp"}
    if finite := {x.name for x in recorded if x.type == "tcp"}:
        wanted["the finite flows"] = finite
    for number, (what, names) in enumerate([*wanted.items()][:_MOST_FLOWS], 1):
        schemes = [(x[0], _transfers(x, names)) for x in map(usable, groups(runs))]
        name, title = f"slowdown-{number}", f"Slowdown of {what}"
        if any(len([*_bins(transfers)]) > 1 for _, transfers in schemes):
            yield _by_size(name, f"{title} by size", schemes, palette)
        elif any(x.exact for _, transfers in schemes for _, x in transfers):
            yield _distribution(name, title, schemes, palette)
