"""Figures that set schemes side by side, from the means over repeats."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fairbed.analysis.report.style import Chart, Look, Palette, legend, new_chart, short
from fairbed.analysis.results.result import Estimate, Run, SavedResult, Summary
from fairbed.analysis.results.summary import scheme_label

_NAMED_FLOWS, _FEWEST_ROWS, _LETTERS_ACROSS = 12, 4, 40
MEASURES: tuple[tuple[str, str, Callable[[Summary], Estimate | None]], ...] = (
    ("jain", "Jain's index (1 is fair)", lambda summary: summary.jain),
    ("utilisation", "Utilisation (1 is full)", lambda summary: summary.utilization),
    ("delay", "Median queue delay (ms)", lambda summary: summary.queue_delay_ms),
)


def marks(palette: Palette, summary: Summary) -> Look:
    """Return the look of a summary's marker, which is hollow if it is unfaithful."""
    face = palette.colour(summary.scheme) if summary.faithful else "white"
    return palette.look(summary.scheme) | {"markerfacecolor": face}


def _bar_look(palette: Palette, summary: Summary) -> Look:
    return {"color": palette.colour(summary.scheme), "hatch": "" if summary.faithful else "//"}


def _label_rows(chart: Chart, axes: Axes, labels: Sequence[str]) -> None:
    """Name a chart's horizontal bars from the top down, and make it tall enough for them."""
    axes.set_yticks(range(len(labels)), labels, fontsize=9)
    spare = max(_FEWEST_ROWS - len(labels), 0) / 2  # or one bar would fill the chart
    axes.set_ylim(len(labels) - 0.4 + spare, -0.6 - spare)
    axes.grid(axis="y", visible=False)
    chart.figure.set_figheight(max(chart.figure.get_figheight(), 0.2 * len(labels) + 1))


def flow_rates(summaries: Sequence[Summary], palette: Palette) -> Chart:
    names = list(summaries[0].ideal_bps)
    few = len(names) <= _NAMED_FLOWS
    x_label = "" if few else "Flow (number, in the scenario's order)"
    chart, axes = new_chart("rates", "Each flow's rate against its ideal", x_label, "Rate (Mbit/s)")
    places = range(1, len(names) + 1)
    entries: list[tuple[Any, str]] = []
    for index, summary in enumerate(summaries):
        rates = [summary.throughput_bps[name] for name in names]
        means = [rate.mean / 1e6 for rate in rates]
        errors = [(rate.ci95 or 0) / 1e6 for rate in rates] if summary.runs > 1 else None
        if few:
            width = 0.84 / len(summaries)
            at = [place - 0.42 + width * (index + 0.5) for place in places]
            look = _bar_look(palette, summary)
            drawn: Any = axes.bar(at, means, width, yerr=errors, error_kw={"lw": 0.8}, **look)
        else:
            many = len(names) > 100
            drawn = axes.errorbar(
                places,
                means,
                None if many else errors,
                linestyle="",
                markersize=1.5 if many else 4,
                elinewidth=0.6,
                rasterized=many,
                **marks(palette, summary),
            )
        entries.append((drawn, scheme_label(summary)))
    ideals = [float("nan") if x is None else x / 1e6 for x in summaries[0].ideal_bps.values()]
    edges = [place - 0.5 for place in range(1, len(names) + 2)]
    if any(x is not None for x in summaries[0].ideal_bps.values()):
        ideal = axes.stairs(ideals, edges, baseline=None, color="black", linestyle="--", zorder=5)
        entries.append((ideal, "ideal"))
    if few:
        axes.set_xticks(places, [short(name, 14) for name in names])
        axes.grid(axis="x", visible=False)
        if len(names) * max((len(short(x, 14)) + 1 for x in names), default=0) > _LETTERS_ACROSS:
            for label in axes.get_xticklabels():
                label.set(rotation=35, ha="right", rotation_mode="anchor")
    axes.set_ylim(bottom=0)
    legend(chart, entries)
    return chart


def fairness_against_delay(summaries: Sequence[Summary], palette: Palette) -> Iterator[Chart]:
    """Draw a point for each scheme, if there are several."""
    if sum(bool(each.jain and each.queue_delay_ms) for each in summaries) < 2:
        return
    title = "Fairness against delay (top left is best)"
    chart, axes = new_chart("tradeoff", title, MEASURES[2][1], MEASURES[0][1])
    entries = []
    for each in summaries:
        delay, jain = each.queue_delay_ms, each.jain
        if delay is None or jain is None:
            continue
        drawn = axes.errorbar(
            delay.mean, jain.mean, jain.ci95, delay.ci95, linestyle="", markersize=8, clip_on=False,
            **marks(palette, each),
        )  # fmt: skip
        entries.append((drawn, scheme_label(each)))
    axes.set_xlim(0, 1.15 * max(axes.get_xlim()[1], 1))
    axes.set_ylim(0, 1.05)
    legend(chart, entries)
    yield chart


def queue_delays(runs: Sequence[Run], palette: Palette) -> Iterator[Chart]:
    if not any(run.bottleneck.queue_delay_ms for run in runs):
        return
    title = "Queue delay at the busiest link"
    chart, axes = new_chart("queue-delay", title, "Queue delay (ms)", "Packets at or below (%)")
    entries = []
    for run in (run for run in runs if run.bottleneck.queue_delay_ms):
        delays = run.bottleneck.queue_delay_quantiles_ms[:-1]  # the maximum would squash the rest
        (line,) = axes.plot(delays, range(len(delays)), markevery=[50], **palette.look(run.scheme))
        entries.append((line, scheme_label(run)))
    axes.set_xlim(left=0)
    axes.set_ylim(0, 100)
    legend(chart, entries)
    yield chart


def drops(runs: Sequence[Run], palette: Palette) -> Iterator[Chart]:
    if not any(map(_signals, runs)):
        return
    title = "Drops and ECN marks after the warm-up"
    chart, axes = new_chart("drops", title, "Packets on all links", "")
    rows = [
        (run, reason, count)
        for run in runs
        for reason, count in _signals(run).items() or [("none", 0)]
    ]
    for place, (run, reason, count) in enumerate(rows):
        bars = axes.barh(
            place, count, color=palette.colour(run.scheme), hatch="//" if reason == "marked" else ""
        )
        axes.bar_label(bars, [f"{count:,}"], padding=3, fontsize=9)
    labels = [f"{short(scheme_label(run))}: {reason.replace('_', ' ')}" for run, reason, _ in rows]
    _label_rows(chart, axes, labels)
    axes.set_xlim(0, 1.3 * max(1, *(count for _, _, count in rows)))
    axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], integer=True))
    yield chart


def _signals(run: Run) -> Counter[str]:
    """Count the drops on all links by their reason, and the marks. No count is zero."""
    counts = (link.drops | {"marked": link.marks or 0} for link in run.links)
    return sum(map(Counter, counts), Counter())


def folders_side_by_side(results: Mapping[str, SavedResult], palette: Palette) -> Iterator[Chart]:
    rows = [(name, each) for name, result in results.items() for each in result.summary][:60]
    labels = [
        short(" ".join([name, scheme_label(each), *map(str, each.point.values())]), 34)
        for name, each in rows
    ]
    for name, x_label, measure in MEASURES:
        chart, axes = new_chart(f"folders-{name}", x_label.partition(" (")[0], x_label, "")
        for place, (_, each) in enumerate(rows):
            if value := measure(each):
                axes.barh(place, value.mean, xerr=value.ci95, **_bar_look(palette, each))
        _label_rows(chart, axes, labels)
        yield chart
