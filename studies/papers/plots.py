"""The kinds of plot that the papers share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from statistics import fmean

from matplotlib.ticker import LogFormatter

from fairbed.analysis.report.style import Chart, Look, Palette, legend, new_chart
from fairbed.analysis.report.summary_figures import flow_rates
from fairbed.analysis.results.result import Run
from fairbed.studies.papers.readings import share
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import Case, Plot

Labels = tuple[str, str, str]  # the title, and those of the axes
Points = Mapping[str, Mapping[float, float]]  # each curve's y by its x


def rates_figure(case: Case, title: str = "") -> Plot:
    """Plot each flow's rate under each scheme."""

    def draw(data: Data, palette: Palette) -> Chart:
        chart = flow_rates(data.result(case.name).summary, palette)
        chart.figure.axes[0].set_title(title or chart.title, loc="left")
        return replace(chart, name=case.name, title=title or chart.title)

    return draw


def curves(
    name: str,
    labels: Labels,
    points: Callable[[Data], Points],
    log: bool = False,
    ticks: Sequence[int] = (),
) -> Plot:
    """Plot some curves. One that is named after a scheme gets its colour."""

    def draw(data: Data, palette: Palette) -> Chart:
        series = points(data)
        chart, axes = new_chart(name, *labels)
        entries = []
        for index, (label, curve) in enumerate(series.items()):
            scheme, is_model = label.partition(" ")[0], "model" in label
            grey = f"{0.6 * index / len(series)}"
            look: Look = {"color": grey, "ls": ("-", "--", ":")[index % 3]}
            if scheme in palette.slots:
                look = {"color": palette.colour(scheme), "ls": "--" if is_model else "-"}
                look["marker"] = palette.marker(scheme) if len(curve) < 20 and not is_model else ""
            entries.append((axes.plot([*curve], [*curve.values()], **look)[0], label))
        axes.set_ylim(bottom=0)
        if log:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(LogFormatter())  # the default writes TeX
        if ticks:
            axes.set_xticks(ticks)
        legend(chart, entries)
        return chart

    return draw


def over_time(
    name: str, title: str, y_label: str, case: Case, series: Callable[[Run], Sequence[float | None]]
) -> Plot:
    """Plot a series of each scheme's run, without the moments at which it has no value."""

    def curve(run: Run) -> dict[float, float]:
        return {x: y for x, y in zip(run.time_s, series(run), strict=True) if y is not None}

    labels = title, "Time (s)", y_label
    return curves(name, labels, lambda d: {s: curve(d.run(case.name, s)) for s in case.schemes})


def share_curve(
    name: str, title: str, x_label: str, cases: Mapping[float, Case], log: bool = False
) -> Plot:
    """Plot the flow called `main` against its share, over a family of cases and all repeats."""

    def points(data: Data) -> Points:
        series: dict[str, dict[float, float]] = {}
        for x, case in cases.items():
            runs = data.results[case.name].runs if case.name in data.results else ()
            for scheme in case.schemes:
                repeats = [run.repeat for run in runs if run.scheme == scheme and run.fidelity.ok]
                if shares := [share(case, scheme)(replace(data, repeat=n)) for n in repeats]:
                    series.setdefault(scheme, {})[x] = fmean(shares)
        return series

    return curves(name, (title, x_label, "Mean rate / fair share"), points, log=log)
