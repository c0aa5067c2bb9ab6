"""Figures of what happened over time in one run."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from fairbed.analysis.report.style import GREY, Chart, Palette, legend, new_chart, short
from fairbed.analysis.results.result import Run, Series
from fairbed.analysis.results.summary import scheme_label

_NAMED_FLOWS = 9
_DRAWN_FLOWS = 16  # above this, a band stands for them
_FEWEST_POINTS, _FEWEST_SMOOTHED, _MOST_POINTS = 3, 15, 240
_MOST_GAUGES = 8
_NUMBERED_CHANGES, _DRAWN_CHANGES = 20, 2000
_DASHES = ("-", "--", ":")
_FLOW_SERIES = (
    ("throughput_bps", "rates over time", "Rate (Mbit/s)", 1e-6),
    ("cwnd_packets", "congestion windows", "Window (packets)", 1.0),
    ("queue_delay_ms", "each flow's queue delay", "Queue delay (ms)", 1.0),
    ("airtime", "each flow's part of the air", "Air time (%)", 100.0),
    ("layers", "layers joined", "Layers", 1.0),
)
_SENT = "sent_bps", "what is sent", "Rate (Mbit/s)", 1e-6
_LINK_SERIES = (
    ("queue_delay_ms", "Queue delay over time", "Queue delay (ms)", 1.0),
    ("tag_threshold", "Tag threshold", "Lowest tag shed (64 steps double the rate)", 1.0),
    ("fair_rate_bps", "The core's fair rate", "Fair rate (Mbit/s per unit of weight)", 1e-6),
)


def _thinned(run: Run, rows: Sequence[Sequence[float | None]], least: int = 1) -> tuple[Any, Any]:
    """Return the times and the rows, averaged over blocks of samples."""
    table = np.ma.masked_invalid(np.array([run.time_s, *rows], dtype=float))
    least = least if len(run.time_s) >= _FEWEST_SMOOTHED else 1
    block = max(least, -(-len(run.time_s) // _MOST_POINTS))
    usable = len(run.time_s) // block * block
    means = table[:, :usable].reshape(len(table), -1, block).mean(axis=2)
    return means[0], means[1:]


def _finish(chart: Chart, axes: Axes, run: Run, entries: list[tuple[Any, str]]) -> Chart:
    if run.warmup_s:
        entries.append((axes.axvspan(0, run.warmup_s, color="#eeeeee", zorder=0), "warm-up"))
    for number, change in enumerate(run.changes[:_DRAWN_CHANGES], 1):
        line = axes.axvline(change.time_s, color=GREY, lw=0.8, ls=":", zorder=1)
        if len(run.changes) <= _NUMBERED_CHANGES:
            place = change.time_s, 0.99 - 0.06 * ((number - 1) % 3)
            along = axes.get_xaxis_transform()
            axes.text(*place, f" {number}", transform=along, va="top", fontsize=9, color=GREY)
        if number == 1:
            entries.append((line, "a change (see the table)"))
    axes.set_xlim(0, run.time_s[-1])
    legend(chart, entries)
    return chart


def flows_over_time(runs: Sequence[Run], palette: Palette, only: str = "") -> Iterator[Chart]:
    """Draw each series of the flows, with a chart for each run and a common scale."""
    own = dict.fromkeys(key for run in runs for flow in run.flows for key in flow.gauges or ())
    usual = {x[0] for x in _FLOW_SERIES}
    gauges = [(key, f"gauge {key}", short(key, 34), 1.0) for key in own if key not in usual]
    wanted = [x for x in (*_FLOW_SERIES, _SENT) if x[0] == only]
    for index, (key, what, y_label, scale) in enumerate(
        wanted or (*_FLOW_SERIES, *gauges[:_MOST_GAUGES])
    ):
        stem = key.partition("_")[0]
        if key in own and key not in usual:
            stem = f"gauge{index - len(usual) + 1}-{re.sub('[^a-zA-Z0-9]', '-', key)[:40]}"
        made = []
        for number, run in enumerate(runs, 1):
            series = {flow.name: flow.series[key] for flow in run.flows if key in flow.series}
            if not series or len(run.time_s) < _FEWEST_POINTS:
                continue
            title = f"{scheme_label(run)}: {what}"
            chart, axes = new_chart(f"{stem}-{number}", title, "Time (s)", y_label)
            entries = _draw_flows(axes, run, series, scale, palette.colour(run.scheme), key)
            axes.set_title(axes.get_title("left"), loc="left", color=palette.colour(run.scheme))
            made.append((_finish(chart, axes, run, entries), axes))
        top = max((axes.get_ylim()[1] for _, axes in made), default=0)
        is_negative = any(axes.dataLim.y0 < 0 for _, axes in made)
        bottom = min(axes.get_ylim()[0] for _, axes in made) if is_negative else 0
        for chart, axes in made:
            axes.set_ylim(bottom, top)
            yield chart


def _draw_flows(
    axes: Axes, run: Run, series: Series, scale: float, colour: str, key: str
) -> list[tuple[Any, str]]:
    times, rows = _thinned(
        run, list(series.values()), 3 if key.endswith(("_bps", "airtime")) else 1
    )
    rows = rows * scale
    if len(rows) > _DRAWN_FLOWS:
        low, middle, high = np.percentile(rows.filled(0), (10, 50, 90), axis=0)
        return [
            (axes.plot(times, middle, color=colour)[0], f"median of {len(rows)}"),
            (axes.fill_between(times, low, high, color=colour, alpha=0.25, lw=0), "10% to 90%"),
            (axes.plot(times, rows.max(axis=0), color=GREY, lw=0.8)[0], "highest"),
        ]
    shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.75, len(rows)))
    entries = [
        (axes.plot(times, row, color=shades[i], lw=1.1, ls=_DASHES[i % 3])[0], name)
        for i, (name, row) in enumerate(zip(series, rows, strict=True))
    ]
    return entries if len(entries) <= _NAMED_FLOWS else [*entries[:3], *entries[-3:]]


def _own_gauges(runs: Sequence[Run]) -> list[tuple[str, str, str, float]]:
    """Return the schemes' other gauges, in the form of `_LINK_SERIES`."""
    own = (run.bottleneck for run in runs)
    usual = {"throughput_bps", "capacity_bps", "drops", "marks", *(x[0] for x in _LINK_SERIES)}
    keys = list(dict.fromkeys(key for link in own for key in link.series if key not in usual))
    return [(key, f"Gauge: {key}", short(key, 34), 1.0) for key in keys[:_MOST_GAUGES]]


def link_over_time(runs: Sequence[Run], palette: Palette) -> Iterator[Chart]:
    for key, title, y_label, scale in (*_LINK_SERIES, *_own_gauges(runs)):
        having = [run for run in runs if key in run.bottleneck.series]
        if not having or len(having[0].time_s) < _FEWEST_POINTS:
            continue
        chart, axes = new_chart(
            re.sub("[^a-zA-Z0-9]", "-", key) + "-over-time", title, "Time (s)", y_label
        )
        entries: list[tuple[Any, str]] = []
        for run in having:
            times, rows = _thinned(run, [run.bottleneck.series[key]], 3)
            look, every = palette.look(run.scheme), max(len(times) // 6, 1)
            (line,) = axes.plot(times, rows[0] * scale, markevery=every, ms=4, **look)
            entries.append((line, scheme_label(run)))
        if key != "tag_threshold" and axes.dataLim.y0 >= 0:
            axes.set_ylim(0, 1.06 * axes.dataLim.y1 if axes.dataLim.y1 > 0 else 1)
        yield _finish(chart, axes, having[0], entries)
