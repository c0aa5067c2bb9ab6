"""Chooses what a report shows of one result, and in which order: the main plots come first."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby

from fairbed.analysis.report import latency_figures, run_figures, summary_figures, sweep_figures
from fairbed.analysis.report.air_figures import who_had_the_air
from fairbed.analysis.report.highlights import each_flow, extras, is_probe
from fairbed.analysis.report.style import Chart, Palette
from fairbed.analysis.report.topology import topology
from fairbed.analysis.report.transfers.slowdown_figures import slowdowns
from fairbed.analysis.report.transfers.tables import transfer_tables
from fairbed.analysis.results.result import Run, SavedResult, Summary
from fairbed.analysis.results.summary import by_point, first_repeats, point_label

_MAIN_CHARTS = 4
_MOST_FACETS = 6
_TABLED_FLOWS = 12
_DETAILED_RUNS = 12  # schemes times points that get figures of their own


@dataclass
class Section:
    title: str
    note: str = ""
    charts: list[Chart] = field(default_factory=list)
    tables: dict[str, list[list[str]]] = field(default_factory=dict)
    folded: bool = False


def sections_of(result: SavedResult, palette: Palette) -> list[Section]:
    """Return the sections that have anything in them, after one that has the main plots."""
    if result.runs[0].point:
        main, *rest = *_sweep(result, palette), *_points_in_detail(result, palette)
    else:
        main, *rest = _details(result, result.summary, palette)
    main.tables = transfer_tables(result) | main.tables
    rest.append(Section("The network", charts=[topology(result.scenario)]))
    return [main, *(each for each in rest if each.charts or each.tables)]


def _sweep(result: SavedResult, palette: Palette) -> Iterator[Section]:
    curves = list(sweep_figures.sweep_curves(result.summary, palette, _MOST_FACETS))
    note = "Bars are 95% confidence intervals." if result.repeats > 1 else "One run at each point."
    yield Section("The sweep", note, curves, each_flow(result.runs))
    yield Section("Heat maps", charts=[*sweep_figures.heat_maps(result.summary)])


def _points_in_detail(result: SavedResult, palette: Palette) -> Iterator[Section]:
    """Yield a folded section for each of a few points, spread evenly over the sweep."""
    points = by_point(result.summary)
    count = min(max(_DETAILED_RUNS // len(points[0]), 1), len(points))
    for number in sorted({round(i * (len(points) - 1) / max(count - 1, 1)) for i in range(count)}):
        details = _details(result, points[number], palette)
        charts = [replace(c, name=f"point{number + 1}-{c.name}") for s in details for c in s.charts]
        title = f"In detail: {point_label(points[number][0].point)}"
        yield Section(title, details[0].note, charts, details[0].tables, folded=True)


def _ranked(
    at_point: list[Run], summaries: list[Summary], own: list[Chart], palette: Palette
) -> list[Chart]:
    """Return the charts that show all the schemes, and `own`, with the most telling ones first."""
    runs = first_repeats(at_point)
    special = [
        *who_had_the_air(runs),
        *slowdowns(at_point, palette),
        *latency_figures.latency_cdf(runs, palette),
    ]
    rates = summary_figures.flow_rates(summaries, palette)
    queues = [
        *summary_figures.queue_delays(runs, palette),
        *run_figures.link_over_time(runs, palette),
        *summary_figures.drops(runs, palette),
    ]
    ellipses = latency_figures.goodput_against_delay(runs, palette)
    queues += [ellipses] if ellipses.figure.axes[0].patches else []
    if sum(x.ideal_bps is not None and not is_probe(x) for x in runs[0].flows) < 2:
        return [*special, *own, *queues[:2], rates, *queues[2:]]
    tradeoff = summary_figures.fairness_against_delay(summaries, palette)
    return [*special[:1], rates, *special[1:], *tradeoff, *own, *queues]


def _details(result: SavedResult, summaries: list[Summary], palette: Palette) -> list[Section]:
    at_point = [run for run in result.runs if run.point == summaries[0].point]
    runs = first_repeats(at_point)
    over_time = [*run_figures.flows_over_time(runs, palette)]
    own = over_time[:2] if len(runs) == 1 else []  # a lone scheme has no rivals to be set beside
    over_time = over_time[len(own) :]
    charts = _ranked(at_point, summaries, own, palette)
    main = min(_MAIN_CHARTS, len(charts) // 2 * 2 or 1)  # they stand in rows of two
    tables = extras(runs)
    if not runs[0].point and len(runs[0].flows) <= _TABLED_FLOWS:
        tables |= each_flow(result.runs)
    means = one = ""
    if result.repeats > 1:
        one = "Each scheme's first faithful repeat."
        means = (
            "Bars and points are means, with 95% confidence intervals. Slowdowns are of all "
            "repeats. The air's shares and other curves are of each scheme's first faithful one."
        )
    kinds = [[*same] for _, same in groupby(over_time, lambda x: x.name.rpartition("-")[0])]
    rates = [*latency_figures.rrul(runs, result.scenario, palette), *(kinds[0] if kinds else ())]
    return [
        Section("The main plots", means, charts[:main], tables),
        Section("More plots", means, charts[main:]),
        Section("The flows over time", one, rates),
        *(Section(_subject(same[0]), one, same, folded=True) for same in kinds[1:]),
    ]


def _subject(chart: Chart) -> str:
    """Return a chart's title without the scheme's name before it."""
    what = chart.title.rpartition(": ")[2]
    return what[:1].upper() + what[1:]
