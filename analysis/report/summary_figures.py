"""Figures that set schemes side by side, from the means over repeats."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fairbed.analysis.report.style import GREY, Chart, Look, Palette, legend, new_chart, short
from fairbed.analysis.results.result import Estimate, Run, SavedResult, Summary
from fairbed.analysis.results.summary import groups, point_label, usable
from fairbed.datapath import units
from fairbed.datapath.errors import InputError

_NAMED_FLOWS = 12
_MEASURES: tuple[tuple[str, str, Callable[[Summary], Estimate | None]], ...] = (
    ("jain", "Jain's index (1 is fair)", lambda summary: summary.jain),
    ("utilisation", "Utilisation (1 is full)", lambda summary: summary.utilization),
    ("delay", "Median queue delay (ms)", lambda summary: summary.queue_delay_ms),
)


def scheme_label(summary: Summary) -> str:
    return summary.scheme + ("" if summary.faithful else " (unfaithful)")


def _marks(palette: Palette, summary: Summary) -> Look:
    colour = palette.colour(summary.scheme)
    face = colour if summary.faithful else "white"
    return {"color": colour, "marker": palette.marker(summary.scheme), "markerfacecolor": face}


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
            look = {
                "color": palette.colour(summary.scheme),
                "hatch": "" if summary.faithful else "//",
            }
            drawn: Any = axes.bar(at, means, width, yerr=errors, error_kw={"lw": 0.8}, **look)  # type: ignore[arg-type]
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
                **_marks(palette, summary),
            )
        entries.append((drawn, scheme_label(summary)))
    ideals = [summaries[0].ideal_bps[name] / 1e6 for name in names]
    edges = [place - 0.5 for place in range(1, len(names) + 2)]
    ideal = axes.stairs(ideals, edges, baseline=None, color="black", linestyle="--", zorder=5)
    if few:
        axes.set_xticks(places, [short(name, 14) for name in names])
        axes.grid(axis="x", visible=False)
        for label in axes.get_xticklabels() if len(names) > 4 else ():
            label.set(rotation=35, ha="right", rotation_mode="anchor")
    axes.set_ylim(bottom=0)
    legend(chart, [*entries, (ideal, "ideal")])
    return chart


def fairness_against_delay(summaries: Sequence[Summary], palette: Palette) -> Chart:
    title = "Fairness against delay (top left is best)"
    chart, axes = new_chart("tradeoff", title, _MEASURES[2][1], _MEASURES[0][1])
    entries = []
    for each in summaries:
        delay, jain = each.queue_delay_ms, each.jain
        if delay is None or jain is None:
            continue
        drawn = axes.errorbar(
            delay.mean, jain.mean, jain.ci95, delay.ci95, linestyle="", markersize=8, clip_on=False,
            **_marks(palette, each),
        )  # fmt: skip
        entries.append((drawn, scheme_label(each)))
    axes.set_xlim(0, 1.15 * max(axes.get_xlim()[1], 1))
    axes.set_ylim(0, 1.05)
    legend(chart, entries)
    return chart


def _run_label(run: Run) -> str:
    return run.scheme + ("" if run.fidelity.ok else " (unfaithful)")


def queue_delays(runs: Sequence[Run], palette: Palette) -> Chart:
    title = "Queue delay at the busiest link"
    chart, axes = new_chart("queue-delay", title, "Queue delay (ms)", "Packets with no more (%)")
    entries = []
    for run in (run for run in runs if run.bottleneck.queue_delay_ms):
        colour, marker = palette.colour(run.scheme), palette.marker(run.scheme)
        delays = run.bottleneck.queue_delay_quantiles_ms[:-1]  # the maximum would squash the rest
        (line,) = axes.plot(delays, range(len(delays)), color=colour, marker=marker, markevery=[50])
        entries.append((line, _run_label(run)))
    axes.set_xlim(left=0)
    axes.set_ylim(0, 100)
    legend(chart, entries)
    return chart


def drops(runs: Sequence[Run], palette: Palette) -> Chart:
    title = "Drops by reason, and ECN marks"
    chart, axes = new_chart("drops", title, "Packets, on all links, after the warm-up", "")
    rows = [
        (run, reason, count)
        for run in runs
        for reason, count in _signals(run).items() or [("none", 0)]
    ]
    for place, (run, reason, count) in enumerate(rows):
        bars = axes.barh(
            place, count, color=palette.colour(run.scheme), hatch="//" if reason == "marked" else ""
        )
        axes.bar_label(bars, [f"{count:,}"], padding=3, fontsize=8)
    labels = [f"{short(_run_label(run))}: {reason.replace('_', ' ')}" for run, reason, _ in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=9)
    axes.set_xlim(0, 1.2 * max(1, *(count for _, _, count in rows)))
    axes.locator_params(axis="x", nbins=4)
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    chart.figure.set_figheight(max(3.6, 0.2 * len(rows) + 1))
    return chart


def _signals(run: Run) -> dict[str, int]:
    totals: dict[str, int] = {}
    for link in run.links:
        for reason, count in (link.drops | {"marked": link.marks}).items():
            if count:
                totals[reason] = totals.get(reason, 0) + count
    return totals


def first_repeats(runs: Sequence[Run]) -> list[Run]:
    return [usable(repeats)[0] for repeats in groups(runs)]


def axis_of(key: str, values: Sequence[Any]) -> tuple[list[float] | None, str]:
    """Swept values as numbers, with the unit in the label; None if they are not quantities."""
    readers: tuple[tuple[Callable[[Any], float], str], ...] = (
        (units.parse_number, ""),
        (lambda value: units.parse_time(value) * 1e3, " (ms)"),
        (lambda value: units.parse_rate(value) / 1e6, " (Mbit/s)"),
        (lambda value: units.parse_bytes(value) / 1e3, " (kB)"),
        (lambda value: units.parse_number(re.sub("p$", "", str(value))), " (packets)"),
    )
    for read, unit in readers:
        try:
            return [read(value) for value in values], key + unit
        except InputError:
            continue
    return None, key


def sweep_curves(summaries: Sequence[Summary], palette: Palette, most: int) -> Iterator[Chart]:
    """Along the first swept key; each setting of the other keys has its own figures."""
    key, *others = summaries[0].point
    facets: dict[str, list[Summary]] = {}
    for each in summaries:
        facets.setdefault(point_label({k: each.point[k] for k in others}), []).append(each)
    for number, (facet, members) in enumerate(list(facets.items())[:most], 1):
        values = list(dict.fromkeys(str(each.point[key]) for each in members))
        numbers, x_label = axis_of(key, values)
        place = dict(zip(values, numbers or range(len(values)), strict=True))
        for name, y_label, measure in _MEASURES:
            title = facet or f"{y_label.partition(' (')[0]} over the sweep"
            chart, axes = new_chart(f"sweep{number}-{name}", title, short(x_label, 50), y_label)
            entries = []
            for order, scheme in enumerate(dict.fromkeys(each.scheme for each in members)):
                size = max(10 - 2 * order, 4)  # so that a later scheme does not hide an earlier
                own = [(x, value) for x in members if x.scheme == scheme and (value := measure(x))]
                own.sort(key=lambda each: place[str(each[0].point[key])])
                xs = [place[str(each.point[key])] for each, _ in own]
                look = {"color": palette.colour(scheme), "linestyle": "-" if numbers else ""}
                axes.plot(xs, [value.mean for _, value in own], **look)  # type: ignore[arg-type]
                for x, (each, value) in zip(xs, own, strict=True):
                    axes.errorbar(
                        x, value.mean, value.ci95, capsize=3, ms=size, **_marks(palette, each)
                    )
                (sample,) = axes.plot([], [], marker=palette.marker(scheme), **look)  # type: ignore[arg-type]
                entries.append((sample, scheme))
            if not all(each.faithful for each in members):
                (hollow,) = axes.plot([], [], "o", color=GREY, markerfacecolor="white")
                entries.append((hollow, "hollow: unfaithful"))
            if numbers is None:
                axes.set_xticks(range(len(values)), [short(value, 14) for value in values])
                axes.set_xlim(-0.5, len(values) - 0.5)
            axes.set_ylim(0, None if name == "delay" else 1.05)
            legend(chart, entries)
            yield chart


def folders_side_by_side(results: dict[str, SavedResult], palette: Palette) -> Iterator[Chart]:
    rows = [(name, each) for name, result in results.items() for each in result.summary][:60]
    labels = [
        short(" ".join([name, scheme_label(each), *map(str, each.point.values())]), 34)
        for name, each in rows
    ]
    for name, x_label, measure in _MEASURES:
        chart, axes = new_chart(f"folders-{name}", x_label.partition(" (")[0], x_label, "")
        for place, (_, each) in enumerate(rows):
            value, colour = measure(each), palette.colour(each.scheme)
            if value is None:
                continue
            axes.barh(
                place,
                value.mean,
                xerr=value.ci95,
                color=colour,
                hatch="" if each.faithful else "//",
            )
        axes.set_yticks(range(len(rows)), labels, fontsize=9)
        axes.invert_yaxis()
        axes.grid(axis="y", visible=False)
        chart.figure.set_figheight(max(3.6, 0.2 * len(rows) + 1))
        yield chart
