"""Clerget and Dabbous, "Tag-based Fair Bandwidth Sharing for Responsive and Unresponsive flows".

The paper's DRR fails a TCP flow among many others, and ours does not. Ours does so too once SACK,
RACK and tail loss probes are switched off, so the cause is today's loss recovery.

Across nine links, the TCP flow's share under TUF varies widely from run to run.
"""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from fairbed.studies.papers import virtual
from fairbed.studies.papers.claims import (
    about,
    again,
    at_least,
    at_most,
    between,
    in_any_state,
    own,
    rival,
)
from fairbed.studies.papers.plots import Points, curves, over_time, rates_figure, share_curve
from fairbed.studies.papers.readings import Reading, jain_of, over, reading, share, total_mbps
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import Case, Criterion, Plot, Study

FAIR = ("drr", "csfq", "tuf")
ALL = ("fifo", "red", *FAIR)
ASSUMED = (
    "Assumed: 1 ms access links, RED thresholds of 16 and 32 kB, a warm-up of 1 s in the 10 s, "
    "and b = 1 in TUF's model, since Linux counts acknowledged bytes, and delayed ACKs do not "
    "slow its Reno down."
)

UDP_32 = Case("udp-32", "udp-32", ALL)
FLOOD_31 = Case("flood-31", "flood-31", (*ALL, "fred"))


def chain(links: int, main: str, schemes: Sequence[str], label: str = "", **cross: Any) -> Case:
    """One flow across congested links. `cross` changes each link's ten cross flows."""
    changes = {f"flow.cross{n}.{key}": value for n in range(links) for key, value in cross.items()}
    if main == "udp":
        changes |= {"flow.main.type": "udp", "flow.main.cc": None, "flow.main.rate": "909kbit"}
    return Case(f"chain-{links}-{main}{label}", f"chain-{links}", tuple(schemes), changes)


def _bursty(main: str, ms: int) -> Case:
    period = f"{ms}ms"
    schemes = (*FAIR[1:], "fifo") if (main, ms) == ("tcp", 100) else FAIR[1:]
    return chain(3, main, schemes, f"-{period}", type="onoff", rate="4Mbit", on=period, off=period)


def _crowd(count: int) -> Case:
    changes = {"flow.cross.count": count, "flow.cross.rate": f"{20 / (count + 1)}Mbit"}
    return Case(f"one-tcp-{count}", "one-tcp", ("fifo", *FAIR), changes)


CROWDS: dict[float, Case] = {count: _crowd(count) for count in (1, 8, 16, 31)}
CHAINS: dict[str, dict[float, Case]] = {
    main: {links: chain(links, main, ("fifo", *FAIR) if links == 9 else ALL) for links in (1, 5, 9)}
    for main in ("tcp", "udp")
}
BURSTS: dict[str, dict[float, Case]] = {
    main: {ms: _bursty(main, ms) for ms in (5, 100, 1000)} for main in ("tcp", "udp")
}
WINDOWS = _bursty("tcp", 200)
DRAWS = {
    x: Case(f"x-{x}", "one-tcp", ("tuf",), _crowd(4).changes | {"scheme.tuf.x": x})
    for x in ("interleaved", "random")
}
_CSFQ_AGAIN = again(WINDOWS, "csfq")
_RANDOM_AGAIN = again(DRAWS["random"], "tuf")


def _loss_of_tags(data: Data) -> list[float]:
    return virtual.loss_by_tag(data.actual("tuf"))


def _filter(data: Data) -> Points:
    loss = {virtual.TAG_BAND * (band + 0.5): x for band, x in enumerate(_loss_of_tags(data))}
    return {"tuf queue": loss, "ideal filter": {0: 0, 1023: 0, 1024: 1, 2047: 1}}


def _main_over_time(name: str, title: str, y_label: str, key: str) -> Plot:
    return over_time(name, title, y_label, WINDOWS, lambda run: run.flow("main").series[key])


@reading
def _loss_burst(data: Data, case: Case, scheme: str) -> float:
    """Retransmissions in each 100 ms that has any."""
    run = data.run(case.name, scheme)
    counts = run.flow("main").series["retransmits"]
    return data.mean(run, counts) / max(data.mean(run, [float(bool(n)) for n in counts]), 1e-9)


@reading
def _unevenness(data: Data, case: Case) -> float:
    """The UDP flows' rates vary with their loss pattern: the deviation over 100 ms, by the mean."""
    run = data.run(case.name, "tuf")
    ratios = []
    for flow in data.flows(case.name, "tuf", "cross"):
        rates = flow.series["throughput_bps"]
        mean = data.mean(run, rates)
        ratios.append(data.mean(run, [((x or 0) - mean) ** 2 for x in rates]) ** 0.5 / mean)
    return fmean(ratios)


def _of(scheme: str, claim: Criterion, control: str = "") -> Criterion:
    return about("own" if scheme == "tuf" else "rival", scheme, claim, control)


def _index(scheme: str) -> Criterion:
    text, index = f"{scheme}: Jain's index", jain_of(UDP_32, scheme)
    if scheme in FAIR:
        return _of(scheme, at_least(0.98, text, "comparable rates", index))
    return rival(scheme, at_most(0.85, text, "not fair", index))


def _flood_claim(scheme: str) -> Criterion:
    if scheme in FAIR:
        text = f"{scheme}: the flood's rate over its share"
        return _of(scheme, between(0.7, 1.3, text, "its share", share(FLOOD_31, scheme, "flood")))
    rate = total_mbps(FLOOD_31, scheme, "flood")
    return rival(scheme, at_least(5, f"{scheme}: the flood's Mbit/s", "most of the link", rate))


def _least(
    scheme: str, cases: dict[float, Case], low: float, high: float, published: str
) -> Criterion:
    worst = over(min, (share(case, scheme) for case in cases.values()))
    return _of(scheme, between(low, high, f"{scheme}: the flow's least share", published, worst))


def _chain_study(figure: str, main: str, claims: list[Criterion]) -> Study:
    cases = CHAINS[main]
    title = f"A {main.upper()} flow across congested links"
    for scheme in ("fifo", "red"):
        text, five = f"{scheme}: its share over five links", share(cases[5], scheme)
        claims.append(rival(scheme, at_most(0.25, text, "not significant", five)))
    curve = share_curve(f"chain-{main}", title, "Congested links", cases)
    thinned = " Thinned to 1, 5 and 9 links, with RED up to 5."
    return Study(f"tuf/{figure}", title, [*cases.values()], claims, [curve], ASSUMED + thinned)


def _lead(first: str, second: str, *cases: Case) -> Reading:
    one, other = (over(fmean, [share(case, s) for case in cases]) for s in (first, second))
    return one - other


_LOW_TAGS = at_most(
    0.02, "Loss of tags below 3/4 of the threshold", "about 0", lambda d: max(_loss_of_tags(d)[:24])
)
_HIGH_TAGS = at_least(
    0.98, "Loss of tags above 5/4 of the threshold", "about 1", lambda d: min(_loss_of_tags(d)[40:])
)
_EVERY_FLOW = at_least(0.95, "tuf: Jain's index", "each its share", jain_of(FLOOD_31, "tuf"))
_DRR_FALLS = at_most(
    0.8, "drr: its share among 32 flows", "falls past 22 flows", share(CROWDS[31], "drr")
)
_BEATS_CSFQ = in_any_state(  # under TUF, the flow ends far above its share or far below it
    at_least(
        0.05,
        "TUF's share less CSFQ's, over nine links",
        "TUF is better",
        _lead("tuf", "csfq", CHAINS["tcp"][9]),
    )
)
_NEAR_DRR = between(
    0,
    0.35,
    "DRR's share less TUF's, on average",
    "DRR is slightly better",
    _lead("drr", "tuf", *CHAINS["tcp"].values()),
)
_BEARS_BURSTS = at_least(
    0.1,
    "TCP's share under TUF less CSFQ's, at 100 ms",
    "significantly better",
    _lead("tuf", "csfq", BURSTS["tcp"][100]),
)
_CSFQ_SUFFERS = at_least(
    0.1,
    "TCP's share under CSFQ at 5 ms less at 100 ms",
    "100 ms is critical",
    share(BURSTS["tcp"][5], "csfq") - share(BURSTS["tcp"][100], "csfq"),
)
_SINGLE_LOSSES = at_least(
    1.2,
    "Losses in each lossy 100 ms, CSFQ over TUF",
    "bursts under CSFQ only",
    _loss_burst(WINDOWS, "csfq") / _loss_burst(WINDOWS, "tuf"),
)
_SMOOTHER = at_least(
    1.2,
    "Unevenness of the UDP flows' rates, random over interleaved",
    "interleaving smooths losses",
    _unevenness(DRAWS["random"]) / _unevenness(DRAWS["interleaved"]),
)

STUDIES = [
    Study(
        "tuf/4",
        "The queue against a bufferless filter",
        [],
        [own("tuf", _LOW_TAGS), own("tuf", _HIGH_TAGS)],
        [curves("filter", ("M/D/1/64 at twice its capacity", "Tag", "Loss probability"), _filter)],
        "On a virtual clock, for the paper's 1000 s.",
    ),
    Study(
        "tuf/6",
        "Tags for TCP and UDP flows",
        [],
        [],
        [curves("tags", ("Tags against X", "X", "Tag"), lambda data: virtual.tags_by_x())],
        "A plot of two formulas, with nothing to judge. Assumed: RTT 100 ms, timeout 400 ms, "
        "b = 2, and 1 Mbit/s of UDP.",
    ),
    Study(
        "tuf/9a",
        "32 UDP flows of rising rates",
        [UDP_32],
        [*map(_index, ALL)],
        [rates_figure(UDP_32)],
        ASSUMED,
    ),
    Study(
        "tuf/9b",
        "One flood against 31 TCP flows",
        [FLOOD_31],
        [*map(_flood_claim, ALL), own("tuf", _EVERY_FLOW)],
        [rates_figure(FLOOD_31)],
        ASSUMED,
    ),
    Study(
        "tuf/10",
        "One TCP flow against more and more UDP flows",
        [*CROWDS.values()],
        [
            _least("tuf", CROWDS, 0.65, 1.05, "0.70 to 1.00"),
            _least("csfq", CROWDS, 0.5, 0.95, "0.55 to 0.90"),
            rival("drr", _DRR_FALLS, "tuf"),
        ],
        [share_curve("crowd", "One TCP flow among UDP flows", "UDP flows", CROWDS)],
        ASSUMED + " Thinned to 1, 8, 16 and 31 UDP flows.",
    ),
    _chain_study("12a", "tcp", [own("tuf", _BEATS_CSFQ), own("tuf", _NEAR_DRR)]),
    _chain_study("12b", "udp", [_least(s, CHAINS["udp"], 0.9, 1.1, "not affected") for s in FAIR]),
    Study(
        "tuf/13",
        "On/off cross traffic",
        [case for cases in BURSTS.values() for case in cases.values()],
        [own("tuf", _BEARS_BURSTS), rival("csfq", _CSFQ_SUFFERS, "tuf")],
        [
            share_curve(
                f"bursts-{main}",
                f"A {main.upper()} flow across three bursty links",
                "Mean on and off time (ms)",
                cases,
                log=True,
            )
            for main, cases in BURSTS.items()
        ],
        ASSUMED + " Thinned to three links, and to 5 ms, 100 ms and 1 s.",
    ),
    Study(
        "tuf/14",
        "The window and the losses, with bursts of 200 ms",
        [WINDOWS, _CSFQ_AGAIN],
        [own("tuf", _SINGLE_LOSSES, f"{_CSFQ_AGAIN.name}/csfq")],
        [
            _main_over_time("window", "The TCP flow's window", "Window (packets)", "cwnd_packets"),
            _main_over_time(
                "losses",
                "The TCP flow's losses",
                "Retransmissions in 100 ms (packets)",
                "retransmits",
            ),
        ],
        ASSUMED + " Losses are counted as retransmissions.",
    ),
    Study(
        "tuf/x",
        "Interleaved against random X",
        [*DRAWS.values(), _RANDOM_AGAIN],
        [own(DRAWS["interleaved"].name, _SMOOTHER, _RANDOM_AGAIN.name)],
        [rates_figure(case, f"X is {x}") for x, case in DRAWS.items()],
        "Section 3.3.2 has no experiment; this is figure 10's with four UDP flows.",
    ),
]
