"""Finds what a scenario measures, and draws each such figure as `fairbed plot` would."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fairbed.analysis.report.highlights import is_probe
from fairbed.analysis.report.margins import SIZE_IN
from fairbed.analysis.report.plotting.plot import CDF, SIZE, plot
from fairbed.analysis.report.style import Chart, Palette, legend, short
from fairbed.analysis.results.figure_keys import Names
from fairbed.analysis.results.result import FlowResult, Run, SavedResult
from fairbed.analysis.results.transfer_rows import transfer_rows
from fairbed.datapath.errors import InputError

_MOST_FLOWS = 4  # of the scenario's tables of flows, so many are drawn for each figure
_FEWEST_BY_SIZE = 40
_LEAST_SLOWDOWN = 0.9  # on an axis; an interval may reach lower, but no transfer can
_TEXT_POINTS = 10
# A flow's figures: a name for files, the title, the key, and whether it is a main one.
_OF_QUERIES = (
    ("query-p50", "Median time of a query of {}", "queries.completion_ms.p50", True),
    ("query-p99", "99th percentile of a query of {}", "queries.completion_ms.p99", True),
)
_OF_WORKLOADS = (
    ("completion-p50", "Median completion time of {}", "transfers.completion_ms.p50", True),
    ("slowdown-p99", "99th percentile slowdown of {}", "transfers.slowdown.p99", True),
    ("slowdown-p50", "Median slowdown of {}", "transfers.slowdown.p50", False),
    ("completion-p99", "99th percentile time of {}", "transfers.completion_ms.p99", False),
)
_OF_FINITE_FLOWS = (("completion", "Completion time of {}", "transfers.completion_ms.p50", True),)
_OF_PAGES = (
    ("page-p50", "Median page load of {}", "pages.load_ms.p50", True),
    ("page-p90", "90th percentile page load of {}", "pages.load_ms.p90", False),
)
_OF_CALLS = (("mos", "Call quality of {} (4.4 is best)", "mos", True),)
_OF_PROBES = (
    ("rtt-p50", "Median round trip of {}", "rtt_percentiles_ms.p50", True),
    ("rtt-p99", "99th percentile round trip of {}", "rtt_percentiles_ms.p99", False),
)
_AIR_TIME = "airtime", "Air time of {}", "airtime", True
_RATE = "rate", "Rate of {}", "throughput_bps", False


@dataclass(frozen=True)
class ChartSubject:
    """What one chart is about."""

    name: str  # for its file
    title: str
    key: str
    is_main: bool = True
    x: str | None = None


def is_shared(runs: Sequence[Run]) -> bool:
    """Say whether any run has flows that can be fair or unfair to each other."""
    each = (sum(x.ideal_bps is not None and not is_probe(x) for x in run.flows) for run in runs)
    return any(count > 1 for count in each)


def _tables(runs: Sequence[Run]) -> dict[str, FlowResult]:
    """Return a flow for each name in a key, where flows like `web-1` and `web-2` are `web`."""
    found: dict[str, FlowResult] = {}
    for run in runs:
        named = Names.in_run(run).flows
        for flow in run.flows:
            stem = re.sub(r"(-\d+)?(@.*)?$", "", flow.name, count=1)
            found.setdefault(stem if flow.name in named.get(stem, ()) else flow.name, flow)
    return found


def _figures(flow: FlowResult) -> Iterator[tuple[str, str, str, bool]]:
    if flow.queries:
        yield from _OF_QUERIES
    elif flow.transfers:
        yield from _OF_FINITE_FLOWS if flow.type == "tcp" else _OF_WORKLOADS
    elif flow.pages:
        yield from _OF_PAGES
    elif flow.type == "voice":
        yield from _OF_CALLS
    elif is_probe(flow):
        yield from _OF_PROBES
    else:
        yield from [_RATE] if flow.airtime is None else [_AIR_TIME, _RATE]


def _of_flows(runs: Sequence[Run]) -> list[ChartSubject]:
    found: dict[str, list[ChartSubject]] = {}
    for name, flow in _tables(runs).items():
        for kind, title, figure, is_main in _figures(flow):
            same = found.setdefault(kind, [])
            title, key = title.format(f'"{short(name)}"'), f"flow.{name}.{figure}"
            same.append(ChartSubject(f"{kind}-{len(same) + 1}", title, key, is_main))
    return [each for same in found.values() for each in same[:_MOST_FLOWS]]


def of_a_sweep(runs: Sequence[Run]) -> list[ChartSubject]:
    """Return all that the scenario measures, with the most telling figures first."""
    own, shared = _of_flows(runs), is_shared(runs)
    found = [
        *(each for each in own if each.is_main),
        *[ChartSubject("jain", "Fairness (1 is fair)", "jain")] * shared,
        ChartSubject(
            "delay", "Median queue delay at the busiest link", "link.0.queue_delay_ms.p50"
        ),
        ChartSubject("utilisation", "Use of the busiest link", "link.0.utilization"),
    ]
    return found + [each for each in own if not each.is_main]


def of_pages_and_calls(runs: Sequence[Run]) -> list[ChartSubject]:
    return [each for each in _of_flows(runs) if each.name.startswith(("page-p50", "mos"))]


def of_transfers(runs: Sequence[Run]) -> Iterator[ChartSubject]:
    """Yield slowdowns by size, as papers on datacentres draw them, or else a distribution."""
    timed = {name: x for name, x in _tables(runs).items() if x.transfers and x.transfers.records}
    rows = [row for row in transfer_rows(runs[0]) if not row.warmup]
    for number, (name, flow) in enumerate([*timed.items()][:_MOST_FLOWS], 1):
        sizes = [row.bytes for row in rows if row.flow == flow.name]
        file, key, quoted = f"slowdown-{number}", f"flow.{name}", f'"{short(name)}"'
        if flow.queries:
            title = f"Times of the queries of {quoted}"
            yield ChartSubject(f"queries-{number}", title, f"{key}.queries.completion_ms", x=CDF)
        elif len(sizes) >= _FEWEST_BY_SIZE and len(set(sizes)) > 1:
            title = f"Slowdown of {quoted} by size"
            yield ChartSubject(file, title, f"{key}.transfers.slowdown", x=SIZE)
        else:
            yield ChartSubject(file, f"Slowdown of {quoted}", f"{key}.transfers.slowdown", x=CDF)


def charts_of(
    subjects: Sequence[ChartSubject], result: SavedResult, runs: Sequence[Run], palette: Palette
) -> Iterator[Chart]:
    """Draw these runs, in each of which `link.0` is the busiest link.

    A subject that has no value in any of them gets no chart.
    """
    if not subjects:
        return
    runs = [run.model_copy(update={"links": [run.bottleneck]}) for run in runs]
    shown = result.model_copy(update={"runs": runs})
    for subject in subjects:
        try:
            drawn = plot(
                shown,
                subject.key,
                subject.x,
                logx=subject.x == CDF,
                logy=subject.x == SIZE,
                width=f"{SIZE_IN[0]}in",
                text_pt=_TEXT_POINTS,
                palette=palette,
            )
        except InputError:
            continue
        # A page's charts all have one size, with the title above and the legend below.
        chart = Chart(subject.name, subject.title, drawn.figure)
        chart.figure.set_size_inches(SIZE_IN)
        axes = chart.figure.axes[0]
        axes.set_title(subject.title, loc="left")
        axes.set_ylabel(axes.get_ylabel().replace("\n", " "))
        if subject.x == SIZE:
            axes.set_ylim(bottom=_LEAST_SLOWDOWN)
        if chart.figure.legends:
            above = chart.figure.legends.pop()
            labels = (text.get_text().replace("\n", " ") for text in above.texts)
            legend(chart, [*zip(above.legend_handles, labels, strict=True)])
        yield chart
