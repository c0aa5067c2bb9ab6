"""Stoica, Shenker and Zhang, "Core-Stateless Fair Queueing" (the talk's slides)."""

import math
from functools import partial

from fairbed.analysis.claims import Data
from fairbed.analysis.report.style import Chart, Palette
from fairbed.papers import virtual
from fairbed.papers.study import (
    Case,
    Study,
    at_least,
    at_most,
    lines,
    main_shares,
    near,
    rates_figure,
    share_curve,
)
from fairbed.papers.tuf import ASSUMED, FLOOD_31, chain, jain_of

SCHEMES = ("red", "fred", "drr", "csfq")
EXAMPLE = Case("8-6-2", "8-6-2", ("csfq",))
RLM = Case("rlm", "rlm", SCHEMES)
CHAINS: dict[str, dict[float, Case]] = {
    main: {links: chain(links, main, SCHEMES, "-1.8", rate="1.8Mbit") for links in (1, 5)}
    for main in ("tcp", "udp")
}
_NO_FIGURES = " The slides' figures are lost, so the claims are those of their conclusion."
_FAIR_BPS, _K_S = 1e6, 0.1
_MULTIPLES = (1.5, 2.0, 5.0, 10.0, 20.0, 50.0)


def _bound_bits(multiple: float) -> float:
    return _FAIR_BPS * _K_S * (1 + math.log(multiple)) + 8000


def _excess_bits(multiple: float) -> float:
    return virtual.excess_bits(multiple * _FAIR_BPS, _FAIR_BPS, _K_S)


def _bound_figure(data: Data, palette: Palette) -> Chart:
    series = {
        "csfq": (_MULTIPLES, [_excess_bits(each) / 1e3 for each in _MULTIPLES]),
        "bound": (_MULTIPLES, [_bound_bits(each) / 1e3 for each in _MULTIPLES]),
    }
    labels = "Excess service of a new flow", "Its rate / the fair rate", "Excess (kbit)"
    return lines("bound", labels, series, palette, log=True)


def _example_rate(index: int, data: Data) -> float:
    return data.rates(EXAMPLE.name, "csfq")[index]


def _against(main: str, other: str, data: Data) -> float:
    cases = [CHAINS[main][5]]
    return main_shares(data, cases, "csfq")[0] - main_shares(data, cases, other)[0]


def _many_links(main: str) -> Study:
    title = f"A {main.upper()} flow across congested links"
    claims = [
        at_least(
            -0.25,
            "Its share over five links, CSFQ less DRR",
            "close to FQ",
            partial(_against, main, "drr"),
        ),
        at_least(
            -0.05,
            "Its share over five links, CSFQ less FRED",
            "comparable or better",
            partial(_against, main, "fred"),
        ),
    ]
    curve = share_curve(f"links-{main}", title, "Congested links", CHAINS[main])
    assumed = ASSUMED + _NO_FIGURES + " Thinned to 1 and 5 links."
    return Study(f"csfq/links-{main}", title, [*CHAINS[main].values()], claims, [curve], assumed)


STUDIES = [
    Study(
        "csfq/example",
        "Flows of 8, 6 and 2 on a link of 10",
        [EXAMPLE],
        [
            near(
                gets,
                0.05 * gets,
                f"The flow of {sends} gets (Mbit/s)",
                partial(_example_rate, index),
            )
            for index, (sends, gets) in enumerate([(8, 4), (6, 4), (2, 2)])
        ],
        [rates_figure(EXAMPLE)],
        "Assumed: the unit is Mbit/s.",
    ),
    Study(
        "csfq/one-link",
        "One flood against 31 TCP flows",
        [FLOOD_31],
        [
            at_least(0.95, "csfq: Jain's index", "close to FQ", partial(jain_of, FLOOD_31, "csfq")),
            at_least(
                -0.02,
                "Jain's index, CSFQ less FRED",
                "comparable or better",
                lambda d: d.jain("flood-31", "csfq") - d.jain("flood-31", "fred"),
            ),
        ],
        [rates_figure(FLOOD_31)],
        ASSUMED + _NO_FIGURES,
    ),
    _many_links("tcp"),
    _many_links("udp"),
    Study(
        "csfq/layered",
        "One TCP flow and three layered flows",
        [RLM],
        [
            at_least(
                -0.1,
                "Jain's index, CSFQ less DRR",
                "close to FQ",
                lambda d: d.jain("rlm", "csfq") - d.jain("rlm", "drr"),
            ),
            at_least(
                -0.05,
                "Jain's index, CSFQ less FRED",
                "comparable or better",
                lambda d: d.jain("rlm", "csfq") - d.jain("rlm", "fred"),
            ),
        ],
        [rates_figure(RLM)],
        "Assumed: 100 s, the second half measured, and RLM's timers at 0.4 of ns-2's."
        + _NO_FIGURES,
    ),
    Study(
        "csfq/bound",
        "The bound on excess service",
        [],
        [
            at_most(
                1,
                "Excess service over its bound, at worst",
                "f K (1 + ln r/f) + l",
                lambda d: max(_excess_bits(m) / _bound_bits(m) for m in _MULTIPLES),
            )
        ],
        [_bound_figure],
        "On a virtual clock: the real tagger's labels, a fixed fair rate, and expected service.",
    ),
]
