"""Lee, Claypool and Kinicki, "Chablis: Achieving Fair Bandwidth Allocation with Priority Dropping
Based on Round Trip Time".
"""

from functools import partial
from statistics import fmean

from fairbed.analysis.claims import Data
from fairbed.analysis.metrics.shares import jain
from fairbed.analysis.report.style import Chart, Palette
from fairbed.papers.study import Case, Study, at_least, at_most, lines, near, rates_figure

SCHEMES = ("red", "fred", "csfq", "drr", "chablis", "chardonnay")
ASSUMED = (
    "The paper's figure of settings is lost. Assumed: a buffer of 120 packets of 1000 bytes, "
    "thresholds of 10 and 30, max_p 0.1, a weight of 0.0008, and ECN for RED. The cap of 64 "
    "packets on windows is left out, since a share needs 14 at most."
)
TOLERANCE = 0.05
# Figure 5, in the order of SCHEMES. Experiments 5 and 6 have a column for each of four periods.
PUBLISHED = {
    1: [(0.779, 0.815, 0.781, 0.927, 0.994)],
    2: [(0.845, 0.855, 0.796, 0.975, 0.994)],
    3: [(0.894, 0.687, 0.860, 0.984, 0.993)],
    4: [(0.988, 0.989, 0.977, 0.991, 0.997)],
    5: [
        (0.824, 0.867, 0.915, 0.962, 0.990),
        (0.879, 0.927, 0.734, 0.972, 0.988),
        (0.815, 0.807, 0.965, 0.985, 0.986),
        (0.924, 0.925, 0.986, 0.977, 0.992),
    ],
    6: [
        (0.685, 0.713, 0.740, 0.880, 0.904),
        (0.737, 0.807, 0.647, 0.933, 0.987),
        (0.632, 0.634, 0.641, 0.960, 0.965),
        (0.808, 0.870, 0.610, 0.970, 0.993),
    ],
}
_TITLES = (
    "Uniformly distributed latencies",
    "Balanced clusters",
    "One robust flow",
    "One fragile flow",
    "Clusters of 50, 100 and 200 ms that come and go",
    "Clusters of 20, 80 and 320 ms that come and go",
)
CASES = {number: Case(f"chablis-{number}", f"chablis-{number}", SCHEMES) for number in PUBLISHED}


def _jain(number: int, scheme: str, data: Data) -> float:
    """Where flows come and go, the mean over the periods, among the flows active in each."""
    name = CASES[number].name
    run = data.run(name, scheme)
    indexes = []
    for period in run.periods:
        active = {share.name for share in period.flows}
        rates = zip(
            run.flows, data.rates(name, scheme, "", (period.start_s, period.end_s)), strict=True
        )
        indexes.append(jain([rate for flow, rate in rates if flow.name in active]))
    return fmean(indexes) if indexes else data.jain(name, scheme)


def _lead(number: int, scheme: str, data: Data) -> float:
    return _jain(number, scheme, data) - _jain(number, "red", data)


def _clusters_figure(number: int, scheme: str, data: Data, palette: Palette) -> Chart:
    name = CASES[number].name
    end_s = data.run(name, scheme).time_s[-1]
    spans = [(end_s * step / 40, end_s * (step + 1) / 40) for step in range(40)]
    series = {
        cluster: (
            [fmean(span) for span in spans],
            [sum(data.rates(name, scheme, cluster, span)) for span in spans],
        )
        for cluster in ("robust", "average", "fragile")
    }
    return lines(
        f"{name}-{scheme}",
        (f"{scheme}: each cluster", "Time (s)", "Rate (Mbit/s)"),
        series,
        palette,
    )


def _experiment(number: int) -> Study:
    columns = PUBLISHED[number]
    claims = [
        near(
            round(fmean(values), 3),
            TOLERANCE,
            f"{scheme}: Jain's index",
            partial(_jain, number, scheme),
        )
        for scheme, values in zip(SCHEMES, zip(*columns, strict=True), strict=False)
    ]
    claims.append(
        at_least(
            0,
            "Jain's index, Chardonnay less RED",
            "great promise",
            partial(_lead, number, "chardonnay"),
        )
    )
    dynamic = len(columns) > 1
    figures = [partial(_clusters_figure, number, scheme) for scheme in SCHEMES]
    assumed = ASSUMED + " Indexes are means over the four periods." * dynamic
    drawn = figures if dynamic else [rates_figure(CASES[number])]
    return Study(f"chablis/{number}", _TITLES[number - 1], [CASES[number]], claims, drawn, assumed)


def _drop_percent(data: Data, number: int, scheme: str) -> float:
    run = data.run(CASES[number].name, scheme)
    drops = data.mean(run, run.links[0].series["drops"]) * len(run.time_s) / run.time_s[-1]
    return 100 * drops / (drops + data.mean(run, run.links[0].series["throughput_bps"]) / 8000)


def _extra_drops(number: int, data: Data) -> float:
    return _drop_percent(data, number, "chablis") - _drop_percent(data, number, "red")


def _extra_goodput(number: int, data: Data) -> float:
    def goodput(scheme: str) -> float:
        """From the rates over time, so that a single run has an interval too."""
        case = CASES[number].name
        flows = data.flows(case, scheme)
        useful = sum(f.goodput_bps for f in flows) / sum(f.throughput_bps for f in flows)
        return useful * sum(data.rates(case, scheme))

    return goodput("chablis") - goodput("red")


def _drops_figure(data: Data, palette: Palette) -> Chart:
    numbers = [1, 2, 3, 4]
    series = {
        s: (numbers, [_drop_percent(data, n, s) for n in numbers])
        for s in ("red", "chablis", "chardonnay")
    }
    chart = lines("drop-rate", ("Drop rate", "Experiment", "Packets dropped (%)"), series, palette)
    chart.figure.axes[0].set_xticks(numbers)
    return chart


STUDIES = [
    *map(_experiment, CASES),
    Study(
        "chablis/goodput",
        "Drop rate and goodput against RED",
        [CASES[number] for number in (1, 2, 3, 4)],
        [
            at_most(
                0.5,
                "Drops (%), Chablis less RED, at worst",
                "the same or lower",
                lambda d: max(_extra_drops(n, d) for n in (1, 2, 3, 4)),
            ),
            at_least(
                -0.15,
                "Goodput (Mbit/s), Chablis less RED, at worst",
                "-0.05",
                lambda d: min(_extra_goodput(n, d) for n in (1, 2, 3, 4)),
            ),
        ],
        [_drops_figure],
        ASSUMED,
    ),
]
