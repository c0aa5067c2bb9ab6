"""Lee, Claypool and Kinicki, "Chablis: Achieving Fair Bandwidth Allocation with Priority Dropping
Based on Round Trip Time".

The fragile flow's share depends on the lost settings: with thresholds of 10 and 30 packets it gets
far too little. Those thresholds do not mend the robust flow's share. DRR in ns-2.35 is unfair with
its default of 10 buckets and 25 kB, and nearly as fair as ours with 1,000 buckets and 120 kB.
"""

from statistics import fmean

from fairbed.analysis.metrics.shares import jain
from fairbed.studies.papers.claims import at_least, at_most, between, near, ours, own, rival
from fairbed.studies.papers.plots import Points, curves, rates_figure
from fairbed.studies.papers.readings import over, reading, share
from fairbed.studies.study.data import Data, known
from fairbed.studies.study.definition import Case, Criterion, Plot, Study

SCHEMES = ("red", "fred", "csfq", "drr", "chablis")
ASSUMED = (
    "The paper's figure of settings is lost. These stand-ins bring RED close to its published "
    "indexes: a buffer of 120 packets of 1000 bytes, thresholds of 30 and 90, max_p 0.1, a weight "
    "of 0.0008, and ECN. The cap of 64 packets on windows is left out, as a share needs under 20. "
    "The thresholds came closest among about ten settings. RED's index is then within 0.07 of the "
    "published one in experiments 1, 2, 5 and 6, but over 0.1 lower in experiment 3."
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
# Figure 11: the Mbit/s of experiment 4's fragile flow, where a share is a third of one.
FRAGILE = {"red": 0.15, "fred": 0.18, "csfq": 0.07, "drr": 0.22}
_STEADY = (1, 2, 3, 4)  # the experiments in which no flow comes or goes
_SHORTER = {"duration": "60s", "warmup": "15s"}
CASES = {
    number: Case(
        f"chablis-{number}",
        f"chablis-{number}",
        (*SCHEMES, "fifo", "chardonnay") if number == 1 else (*SCHEMES, "fifo"),
        _SHORTER if number <= 4 else {},
    )
    for number in PUBLISHED
}
# The control for goodput. No rival will do, since they all keep the link about as full as RED.
_STARVED = Case(
    "chablis-1-starved",
    "chablis-1",
    ("chablis",),
    _SHORTER | {"scheme.chablis.min_th": "1p", "scheme.chablis.max_th": "3p"},
)


@reading
def _jain(data: Data, number: int, scheme: str) -> float:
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


def _of(scheme: str, claim: Criterion) -> Criterion:
    if scheme == "chablis":
        return own(scheme, claim, "red")
    return rival(scheme, claim, "red" if scheme == "drr" else "drr")


def _index_claims(number: int) -> list[Criterion]:
    means = (round(fmean(values), 3) for values in zip(*PUBLISHED[number], strict=True))
    return [
        _of(s, near(mean, TOLERANCE, f"{s}: Jain's index", _jain(number, s)))
        for s, mean in zip(SCHEMES, means, strict=True)
    ]


def _fragile_claims() -> list[Criterion]:
    """In experiments 3 and 4, the first flow is the one that is unlike the rest."""
    text = "the fragile flow's share"
    claims = [
        _of(s, near(round(3 * mbps, 2), 0.15, f"{s}: {text}", share(CASES[4], s, "")))
        for s, mbps in FRAGILE.items()
    ]
    fragile = share(CASES[4], "chablis", "")
    return [*claims, _of("chablis", between(0.63, 1.2, f"chablis: {text}", "0.78", fragile))]


_LEAST = at_least(
    0.6, "chablis: the least share", "0.75", lambda d: min(d.shares(CASES[1].name, "chablis"))
)
_CHARDONNAY = at_least(
    0.05, "Jain's index, Chardonnay less RED", "not run", _jain(1, "chardonnay") - _jain(1, "red")
)
_ROBUST = between(
    0.8, 1.75, "chablis: the robust flow's share", "1.2 to 1.6", share(CASES[3], "chablis", "")
)
_FURTHER = {
    1: [_of("chablis", _LEAST), ours("chardonnay", _CHARDONNAY, "fifo")],
    3: [_of("chablis", _ROBUST)],
}


def _clusters_figure(case: str, scheme: str) -> Plot:
    def points(data: Data) -> Points:
        end_s = data.run(case, scheme).time_s[-1]
        spans = [(end_s * step / 40, end_s * (step + 1) / 40) for step in range(40)]
        return {
            cluster: {fmean(span): sum(data.rates(case, scheme, cluster, span)) for span in spans}
            for cluster in ("robust", "average", "fragile")
        }

    labels = f"{scheme}: each cluster", "Time (s)", "Rate (Mbit/s)"
    return curves(f"{case}-{scheme}", labels, points)


def _experiment(number: int) -> Study:
    claims = _fragile_claims() if number == 4 else _index_claims(number) + _FURTHER.get(number, [])
    dynamic = len(PUBLISHED[number]) > 1
    figures = [_clusters_figure(CASES[number].name, scheme) for scheme in SCHEMES]
    assumed = f"{ASSUMED} Indexes are means over the four periods." if dynamic else ASSUMED
    if CASES[number].changes:
        assumed += " Runs last 60 s, and not the paper's 150."
    drawn = figures if dynamic else [rates_figure(CASES[number])]
    return Study(f"chablis/{number}", _TITLES[number - 1], [CASES[number]], claims, drawn, assumed)


@reading
def _drop_percent(data: Data, number: int, scheme: str) -> float:
    run = data.run(CASES[number].name, scheme)
    drops = data.mean(run, run.links[0].series["drops"]) * len(run.time_s) / run.time_s[-1]
    return 100 * drops / (drops + data.mean(run, run.links[0].series["throughput_bps"]) / 8000)


@reading
def _goodput(data: Data, case: str, scheme: str) -> float:
    """From the rates over time, so that a single run has an interval too."""
    flows = data.flows(case, scheme)
    useful = sum(known(f.goodput_bps) for f in flows) / sum(f.throughput_bps for f in flows)
    return useful * sum(data.rates(case, scheme))


def _drops(data: Data) -> Points:
    return {s: {n: _drop_percent(n, s)(data) for n in _STEADY} for s in ("red", "chablis")}


def _against(other: str, least: float, published: str) -> Criterion:
    """Experiment 4 is left out: one flow in thirty hardly moves the index."""
    lead = over(min, (_jain(n, "chablis") - _jain(n, other) for n in CASES if n != 4))
    claim = at_least(
        least, f"Jain's index, Chablis less {other.upper()}, at worst", published, lead
    )
    return own("chablis", claim, "fifo" if other == "red" else "red")


_DROPS = at_most(
    0.5,
    "Drops (%), Chablis less RED, at worst",
    "the same or lower",
    over(max, (_drop_percent(n, "chablis") - _drop_percent(n, "red") for n in _STEADY)),
)
_GOODPUT = at_least(
    -0.15,
    "Goodput (Mbit/s), Chablis less RED, at worst",
    "-0.05",
    over(
        min, (_goodput(CASES[n].name, "chablis") - _goodput(CASES[n].name, "red") for n in _STEADY)
    ),
)

STUDIES = [
    *map(_experiment, CASES),
    Study(
        "chablis/rivals",
        "Chablis against its rivals, over all experiments",
        [*CASES.values()],
        [
            _against("red", 0.05, "far superior"),
            _against("fred", 0, "fairer in all"),
            _against("csfq", 0, "fairer in all"),
            _against("drr", -0.05, "about equal"),
        ],
        [],
        ASSUMED,
    ),
    Study(
        "chablis/goodput",
        "Drop rate and goodput against RED",
        [*(CASES[number] for number in _STEADY), _STARVED],
        [
            own("chablis", _DROPS, "csfq"),  # CSFQ drops, and never marks
            own("chablis", _GOODPUT, f"{_STARVED.name}/chablis"),
        ],
        [
            curves(
                "drop-rate",
                ("Drop rate", "Experiment", "Packets dropped (%)"),
                _drops,
                ticks=_STEADY,
            )
        ],
        f"{ASSUMED} The control for goodput has thresholds of 1 and 3 packets, too low to fill "
        "the link.",
    ),
]
