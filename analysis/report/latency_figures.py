"""The pictures of the bufferbloat field: RRUL's panels, the latency CDF, RFC 7928's ellipses."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.patches import Ellipse

from fairbed.analysis.report.highlights import is_probe, measured
from fairbed.analysis.report.leaf_spine import routers_by_host
from fairbed.analysis.report.style import Chart, Palette, legend, new_chart
from fairbed.analysis.results.result import FlowResult, Run, SavedTable
from fairbed.analysis.results.summary import scheme_label

_BLOCK_S = 1.0
_SMOOTHING = 10  # samples, as in Flent
_MOST_LINES = 16


def latency_cdf(runs: Sequence[Run], palette: Palette) -> Iterator[Chart]:
    chart, axes = new_chart(
        "latency", "Probes under load", "Round trip (ms)", "Echoes at or below (%)"
    )
    entries = []
    for run in runs:
        rtts = sorted(
            x for flow in run.flows if is_probe(flow) for x in measured(flow, run, "rtt_ms")
        )
        if rtts:
            parts = np.linspace(0, 100, len(rtts))
            (line,) = axes.plot(rtts, parts, markevery=[len(rtts) // 2], **palette.look(run.scheme))
            entries.append((line, scheme_label(run)))
    if entries:
        axes.set(xlim=(0, None), ylim=(0, 100))
        legend(chart, entries)
        yield chart


def _blocks(run: Run) -> Iterator[tuple[float, float]]:
    """Yield the busiest link's mean queue delay and the flows' goodput, in each second."""
    link, times = run.bottleneck, np.array(run.time_s)
    if not link.series or any(flow.goodput_bps is None for flow in run.flows):
        return
    delays, rates = (np.array(link.series[x], float) for x in ("queue_delay_ms", "throughput_bps"))
    useful = sum(x.goodput_bps or 0 for x in run.flows) / max(
        sum(x.throughput_bps for x in run.flows), 1
    )
    for start_s in np.arange(run.warmup_s, times[-1], _BLOCK_S):
        inside = (times > start_s) & (times <= start_s + _BLOCK_S) & ~np.isnan(delays)
        if inside.any():
            yield delays[inside].mean(), useful * rates[inside].mean() / 1e6


def goodput_against_delay(runs: Sequence[Run], palette: Palette, title: str = "") -> Chart:
    """Draw a point for each second of each run, and ellipses of one deviation (RFC 7928, 2.7)."""
    title = title or "Goodput against delay (top left is best)"
    chart, axes = new_chart("ellipses", title, "Queue delay (ms)", "Goodput (Mbit/s)")
    entries = []
    for scheme, label in {run.scheme: scheme_label(run) for run in runs}.items():
        points = np.array([x for run in runs if run.scheme == scheme for x in _blocks(run)])
        if len(points):
            colour = palette.colour(scheme)
            axes.plot(*points.T, ".", color=colour, ms=2, alpha=0.5)
            (middle,) = axes.plot(*np.median(points, axis=0), ls="", ms=7, **palette.look(scheme))
            entries.append((middle, label))
        if len(points) > 2:
            variances, vectors = np.linalg.eigh(np.cov(points.T))
            width, height = 2 * np.sqrt(np.abs(variances))
            angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
            centre = tuple(points.mean(axis=0))
            axes.add_patch(Ellipse(centre, width, height, angle=angle, color=colour, alpha=0.25))
    axes.set(xlim=(0, None), ylim=(0, 1.1 * axes.get_ylim()[1]))
    legend(chart, entries)
    return chart


def ellipses(runs: Sequence[Run], palette: Palette) -> Iterator[Chart]:
    """Draw goodput against delay, if a run has enough seconds for an ellipse."""
    if any(len([*_blocks(run)]) > 2 for run in runs):
        yield goodput_against_delay(runs, palette)


def rrul(runs: Sequence[Run], scenario: SavedTable, palette: Palette) -> Iterator[Chart]:
    """Draw RRUL's three panels, for runs with bulk TCP both ways and a probe.

    Downloads are the flows that go the way of the first link.
    """
    router_of, server = routers_by_host(scenario), runs[0].links[0].source
    senders = {x["name"]: x["from"] for x in scenario["flow"] if isinstance(x.get("from"), str)}
    down = [name for name, node in senders.items() if router_of.get(node, node) == server]

    def is_down(flow: FlowResult) -> bool:
        return flow.name in down or re.sub(r"-\d+$", "", flow.name) in down

    for number, run in enumerate(runs, 1):
        bulk = [flow for flow in run.flows if flow.type == "tcp"]
        panels = [
            ("Download\n(Mbit/s)", [x for x in bulk if is_down(x)], "throughput_bps", 1e-6),
            ("Upload\n(Mbit/s)", [x for x in bulk if not is_down(x)], "throughput_bps", 1e-6),
            ("Round trip\n(ms)", [x for x in run.flows if is_probe(x)], "rtt_ms", 1.0),
        ]
        if not all(flows for _, flows, _, _ in panels):
            return
        chart, _ = new_chart(f"rrul-{number}", f"{scheme_label(run)}: rates and latency", "", "")
        chart.figure.clear()
        chart.figure.set_figheight(5.4)
        stacked = np.ravel(np.array(chart.figure.subplots(3, sharex=True)))
        for axes, (name, flows, key, scale) in zip(stacked, panels, strict=True):
            rows = np.ma.masked_invalid(np.array([x.series[key] for x in flows], float)) * scale
            for row in rows[:_MOST_LINES]:
                times = np.array(run.time_s)[~np.ma.getmaskarray(row)]
                axes.plot(
                    times, row.compressed(), color=palette.colour(run.scheme), lw=0.6, alpha=0.45
                )
            mean = rows.mean(axis=0)
            times, values = np.array(run.time_s)[~np.ma.getmaskarray(mean)], mean.compressed()
            smooth = [
                values[max(n - _SMOOTHING // 2, 0) : n + _SMOOTHING // 2].mean()
                for n in range(len(values))
            ]
            (line,) = axes.plot(times, smooth, color="black")
            top = 1.3 * np.percentile(np.append(rows.compressed(), 0), 97)
            axes.set(ylabel=name, ylim=(0, top or 1), xlim=(0, run.time_s[-1]))
        stacked[0].set_title(chart.title, loc="left")
        stacked[-1].set_xlabel("Time (s)")
        legend(chart, [(stacked[0].lines[0], "each flow"), (line, "their mean, smoothed")])
        yield chart
