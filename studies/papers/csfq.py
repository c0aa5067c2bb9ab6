"""Stoica, Shenker and Zhang, "Core-Stateless Fair Queueing" (the talk's slides).

CSFQ leaves a TCP flow short of its share across several links. The TUF paper reports this too.
"""

import math
from collections.abc import Callable

from fairbed.studies.papers import virtual
from fairbed.studies.papers.claims import at_least, at_most, between, in_any_state, own
from fairbed.studies.papers.plots import Points, curves, rates_figure, share_curve
from fairbed.studies.papers.readings import Reading, jain_of, share
from fairbed.studies.papers.tuf import ASSUMED, FLOOD_31, chain
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import Case, Criterion, Study

SCHEMES = ("red", "fred", "drr", "csfq")
EXAMPLE = Case("8-6-2", "8-6-2", ("fifo", "csfq"))
_FLOODS = {"from": "r1", "to": "r2", "type": "udp", "rate": "8Mbit", "weight": [1, 2, 3]}
WEIGHTED = Case("weights-1-2-3", "8-6-2", EXAMPLE.schemes, {"flow": [_FLOODS]})
RLM = Case("rlm", "rlm", SCHEMES)
CHAINS: dict[str, dict[float, Case]] = {
    main: {links: chain(links, main, SCHEMES, "-1.8", rate="1.8Mbit") for links in (1, 5)}
    for main in ("tcp", "udp")
}
_NO_FIGURES = " The slides' figures are lost, so the claims are those of their conclusion."
_FAIR_BPS, _K_S = 1e6, 0.1
_BOUND_LABELS = "Excess service of a new flow", "Its rate / the fair rate", "Excess (kbit)"
_MULTIPLES = (1.5, 2.0, 5.0, 10.0, 20.0, 50.0)


def _bound_bits(multiple: float) -> float:
    return _FAIR_BPS * _K_S * (1 + math.log(multiple)) + 8000


def _excess_bits(multiple: float, drops: bool = True) -> float:
    return virtual.excess_bits(multiple * _FAIR_BPS, _FAIR_BPS, _K_S, drops)


def _excess_and_bound(data: Data) -> Points:
    bits: dict[str, Callable[[float], float]] = {"csfq": _excess_bits, "bound": _bound_bits}
    return {name: {x: bits[name](x) / 1e3 for x in _MULTIPLES} for name in bits}


def _worst_excess(data: Data) -> float:
    drops = data.actual("csfq") == "csfq"
    return max(_excess_bits(each, drops) / _bound_bits(each) for each in _MULTIPLES)


def _shares_claim(case: Case, published: str) -> Criterion:
    def error(data: Data) -> float:
        return max(abs(share - 1) for share in data.shares(case.name, "csfq"))

    return own("csfq", at_most(0.05, "The largest error of a flow's share", published, error))


def _like_fq(
    what: str, figure: Callable[[Case, str], Reading], case: Case, tolerance: float
) -> list[Criterion]:
    """CSFQ must beat FRED: to match it is no test where FRED does as badly as RED."""
    csfq, drr, fred = (figure(case, scheme) for scheme in ("csfq", "drr", "fred"))
    close = between(-tolerance, tolerance, f"{what}, CSFQ less DRR", "close to FQ", csfq - drr)
    better = at_least(0.05, f"{what}, CSFQ less FRED", "comparable or better", csfq - fred)
    return [own("csfq", each, "red") for each in (close, better)]


def _many_links(main: str) -> Study:
    title = f"A {main.upper()} flow across congested links"
    claims = _like_fq("Its share over five links", share, CHAINS[main][5], 0.25)
    curve = share_curve(f"links-{main}", title, "Congested links", CHAINS[main])
    assumed = ASSUMED + _NO_FIGURES + " Thinned to 1 and 5 links."
    return Study(f"csfq/links-{main}", title, [*CHAINS[main].values()], claims, [curve], assumed)


_BOUND = between(
    0.5, 1, "Excess service over its bound, at worst", "f K (1 + ln r/f) + l", _worst_excess
)

STUDIES = [
    Study(
        "csfq/example",
        "Flows of 8, 6 and 2 on a link of 10",
        [EXAMPLE],
        [_shares_claim(EXAMPLE, "4, 4 and 2")],
        [rates_figure(EXAMPLE)],
        "Assumed: the unit is Mbit/s.",
    ),
    Study(
        "csfq/weights",
        "Three floods with weights of 1, 2 and 3",
        [WEIGHTED],
        [_shares_claim(WEIGHTED, "approximates weighted FQ")],
        [rates_figure(WEIGHTED)],
        "The slides conclude this, and show no experiment for it.",
    ),
    Study(
        "csfq/one-link",
        "One flood against 31 TCP flows",
        [FLOOD_31],
        _like_fq("Jain's index", jain_of, FLOOD_31, 0.05),
        [rates_figure(FLOOD_31)],
        ASSUMED + _NO_FIGURES,
    ),
    _many_links("tcp"),
    _many_links("udp"),
    Study(
        "csfq/layered",
        "One TCP flow and three layered flows",
        [RLM],
        [*map(in_any_state, _like_fq("Jain's index", jain_of, RLM, 0.1))],
        [rates_figure(RLM)],
        "Assumed: 100 s, the second half measured, and RLM's timers at 0.4 of ns-2's."
        + _NO_FIGURES,
    ),
    Study(
        "csfq/bound",
        "The bound on excess service",
        [],
        [own("csfq", _BOUND)],
        [curves("bound", _BOUND_LABELS, _excess_and_bound, log=True)],
        "On a virtual clock: the real tagger's labels, a fixed fair rate, and expected service.",
    ),
]
