"""Chooses what a report shows of one result, and in which order: the main plots come first."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby

from fairbed.analysis.report import latency_figures, measures, run_figures, summary_figures
from fairbed.analysis.report.air_figures import who_had_the_air
from fairbed.analysis.report.heat_maps import heat_maps
from fairbed.analysis.report.highlights import each_flow, extras
from fairbed.analysis.report.style import Chart, Palette, short
from fairbed.analysis.report.topology import topology
from fairbed.analysis.report.transfers.tables import transfer_tables
from fairbed.analysis.results.pivot import SCHEME
from fairbed.analysis.results.result import Run, SavedResult, Summary
from fairbed.analysis.results.summary import by_point, first_repeats, point_label
from fairbed.analysis.results.swept import as_numbers

_MAIN_CHARTS, _MAIN_CURVES = 4, 6
_MOST_LINES, _MOST_SETTINGS, _OF_EACH_SETTING = 8, 6, 3
_TABLED_FLOWS = 12
_UNFINISHED = "Unfinished transfers keep a CDF below 1. An arrow marks a lower bound."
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
    """Draw along one key. Where the others would crowd a chart, each setting has its own."""
    x = _along(result.runs)
    settings: dict[str, list[Run]] = {}
    for run in result.runs:
        others = {key: value for key, value in run.point.items() if key != x}
        settings.setdefault(point_label(others), []).append(run)
    lines = len(settings) * (1 if x == SCHEME else len({run.scheme for run in result.runs}))
    if len(settings) < 2 or (lines <= _MOST_LINES and len(result.runs[0].point) <= 2):
        settings = {"": result.runs}
    subjects = measures.of_a_sweep(result.runs)

    def draw(number: int, some: list[measures.ChartSubject]) -> list[Chart]:
        setting, runs = [*settings.items()][number - 1]
        named = [
            replace(each, name=f"sweep{number}-{each.name}", title=_at(each.title, setting), x=x)
            for each in some
        ]
        return [*measures.charts_of(named, result, runs, palette)]

    first = draw(1, subjects)
    main = _whole_rows(min(len(first), max(sum(each.is_main for each in subjects), _MAIN_CHARTS)))
    main = min(main, _MAIN_CURVES)
    note = "Bars are 95% confidence intervals." if result.repeats > 1 else "One run at each point."
    note += " Flows of one name are drawn as their mean, and a figure that a run lacks as a gap."
    yield Section("The sweep", note, first[:main])
    yield Section("Heat maps", charts=[*heat_maps(result.summary)])
    yield Section("More of the sweep", charts=first[main:])
    numbers = range(2, min(len(settings), _MOST_SETTINGS) + 1)
    charts = [chart for number in numbers for chart in draw(number, subjects[:_OF_EACH_SETTING])]
    note = f"Only the first {_MOST_SETTINGS} of {len(settings)} are drawn."
    note *= len(settings) > _MOST_SETTINGS
    yield Section("The other settings", note, charts)
    yield Section("Each point", tables=transfer_tables(result) | each_flow(result.runs))


def _along(runs: list[Run]) -> str:
    """Return the swept key that makes the best axis: the first that has several numbers.

    Many schemes cannot stand side by side over a name, so then they are the axis themselves.
    """

    def fitness(key: str) -> tuple[bool, bool]:
        values = [*{str(run.point[key]) for run in runs}]
        return len(values) > 1, as_numbers(values) is not None

    key = max(runs[0].point, key=fitness)
    is_crowded = len({run.scheme for run in runs}) > _MOST_LINES and not fitness(key)[1]
    return SCHEME if is_crowded else key


def _at(title: str, setting: str) -> str:
    return f"{title}\nat {short(setting, 80)}" if setting else title


def _whole_rows(charts: int) -> int:
    """Return how many of them fill rows of two."""
    return charts // 2 * 2 or charts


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
    result: SavedResult, summaries: list[Summary], own: list[Chart], palette: Palette
) -> list[Chart]:
    """Return the charts that show all the schemes, and `own`, with the most telling ones first."""
    at_point = [run for run in result.runs if run.point == summaries[0].point]
    runs = first_repeats(at_point)
    subjects = [*measures.of_transfers(runs)]
    if len(runs) > 1 and not runs[0].point:
        subjects += [replace(each, x=SCHEME) for each in measures.of_pages_and_calls(runs)]
    special = [
        *who_had_the_air(runs),
        *measures.charts_of(subjects, result, at_point, palette),
        *latency_figures.latency_cdf(runs, palette),
    ]
    rates = summary_figures.flow_rates(summaries, palette)
    queues = [
        *summary_figures.queue_delays(runs, palette),
        *run_figures.link_over_time(runs, palette),
        *summary_figures.drops(runs, palette),
    ]
    shared, tradeoff = measures.is_shared(runs), list[Chart]()
    if not runs[0].point:  # a sweep's curves show these figures at every point
        tradeoff += summary_figures.fairness_against_delay(summaries, palette) if shared else ()
        queues += latency_figures.ellipses(runs, palette)
    if not shared:
        return [*special, *own, *queues[:2], rates, *queues[2:]]
    return [*special[:3], rates, *special[3:], *tradeoff, *own, *queues]


def _details(result: SavedResult, summaries: list[Summary], palette: Palette) -> list[Section]:
    runs = first_repeats([run for run in result.runs if run.point == summaries[0].point])
    over_time = [*run_figures.flows_over_time(runs, palette)]
    own = over_time[:2] if len(runs) == 1 else []  # a lone scheme has no rivals to be set beside
    over_time = over_time[len(own) :]
    charts = _ranked(result, summaries, own, palette)
    main = _whole_rows(min(len(charts), _MAIN_CHARTS))
    tables = extras(runs)
    if not runs[0].point and len(runs[0].flows) <= _TABLED_FLOWS:
        tables |= each_flow(result.runs)
    means = one = ""
    if result.repeats > 1:
        one = "Each scheme's first faithful repeat."
        means = (
            "Rates, points and the times of transfers are means, with 95% confidence intervals. "
            "The rest is of each scheme's first faithful repeat."
        )
    has_unfinished = any(x.transfers and x.transfers.unfinished for y in runs for x in y.flows)
    note = f"{means} {_UNFINISHED * has_unfinished}".strip()
    kinds = [[*same] for _, same in groupby(over_time, lambda x: x.name.rpartition("-")[0])]
    rates = [*latency_figures.rrul(runs, result.scenario, palette), *(kinds[0] if kinds else ())]
    return [
        Section("The main plots", note, charts[:main], tables),
        Section("More plots", means, charts[main:]),
        Section("The flows over time", one, rates),
        *(Section(_subject(same[0]), one, same, folded=True) for same in kinds[1:]),
    ]


def _subject(chart: Chart) -> str:
    """Return a chart's title without the scheme's name before it."""
    what = chart.title.rpartition(": ")[2]
    return what[:1].upper() + what[1:]
