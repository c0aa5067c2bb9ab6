"""How TUF, CSFQ and TUF+ do in a fabric, beside FIFO and fair queueing with state.

Their time constants suit round trips of tens of milliseconds. So each case is also run on a fabric
that is a hundred times slower in every way, which is the same as making all those constants a
hundred times shorter. That includes the ones that are no parameters.

Linux's own timers do not scale, so read a scaled figure against the scaled FIFO.
"""

from dataclasses import replace
from itertools import product

from fairbed.scenario.reading.document import Tables, from_tables
from fairbed.studies.papers import dctcp, hcsfq
from fairbed.studies.papers.claims import at_least, at_most, between, ours
from fairbed.studies.papers.plots import rates_figure
from fairbed.studies.papers.readings import Reading, reading, share
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import Case, Criterion, Study

_STATELESS = ("tuf", "csfq", "tuf+")
_ALL = ("fifo", "drr", *_STATELESS)
_SLOWER = {"defaults": 1, "scaled": 100}
_SCALED = (
    "`scaled` has every rate divided by 100 and every time multiplied by 100, which scales all of "
    "a scheme's time constants to the fabric. Linux's tick and its wait for a lost SYN are then a "
    "hundred times shorter too. The margins are ours."
)


def _over_repeats(claim: Criterion) -> Criterion:
    return replace(claim, judges_one_run=False)


_WEB_SEARCH = {
    pace: hcsfq.web_search(f"web-search-{pace}", _STATELESS, slower)
    for pace, slower in _SLOWER.items()
}


def _of_web_search(pace: str, scheme: str) -> list[Criterion]:
    case, fifo, name = _WEB_SEARCH[pace], hcsfq.WEB_SEARCH, f"{scheme}, {pace}"
    leads = [
        hcsfq.leads(
            "ours",
            f"{name}: short flows' {text}",
            "not asked",
            scheme,
            hcsfq.small(case, scheme, figure) / hcsfq.small(fifo, "fifo", figure),
        )
        for text, figure in (("median slowdown", "p50"), ("90th percentile", "p90"))
    ]
    cost = hcsfq.larger(case, scheme) / hcsfq.larger(fifo, "fifo")
    text = f"{name}: the other flows' mean slowdown, over FIFO's"
    return [*leads, _over_repeats(at_most(1.25, text, "not asked", cost))]


def _flood(pace: str, slower: int) -> Case:
    """Three hosts of one leaf send TCP to a host of the other, and the fourth floods it."""
    tcp: Tables = {"name": "tcp", "from": ["h0", "h1", "h2"], "to": "h4", "cc": "reno"}
    flood = {"name": "flood", "type": "udp", "from": "h3", "to": "h4"}
    tables = hcsfq.leaf_spine([tcp, flood | {"rate": f"{1000 / slower}Mbit"}], 0.35, slower)
    return Case(f"fabric-flood-{pace}", from_tables(tables, "flood"), _ALL)


_FLOODS = {pace: _flood(pace, slower) for pace, slower in _SLOWER.items()}


@reading
def _of_tcp(data: Data, case: Case, scheme: str) -> float:
    """Return the TCP flows' mean rate over their share."""
    shares = data.shares(case.name, scheme, "tcp")
    return sum(shares) / len(shares)


def _of_flood(pace: str, scheme: str) -> list[Criterion]:
    case, name = _FLOODS[pace], f"{scheme}, {pace}"
    text = f"{name}: the flood's rate over its share"
    flood = between(0.7, 1.3, text, "not asked", share(case, scheme, "flood"))
    tcp = at_least(0.8, f"{name}: TCP's rate over its share", "not asked", _of_tcp(case, scheme))
    return [ours(scheme, flood), ours(scheme, tcp)]


def _incast(pace: str, slower: int) -> Case:
    tcp = {"rto_min": f"{10 * slower}ms", "delayed_ack": True}
    tables = dctcp.incast(30, "reno", tcp, queries=15, slower=slower)
    return Case(f"fabric-incast-{pace}", from_tables(tables, "incast"), _ALL)


_INCASTS = {pace: _incast(pace, slower) for pace, slower in _SLOWER.items()}


def _of_incast(pace: str, scheme: str) -> Criterion:
    least_ms = Reading(lambda _: 8.3 * _SLOWER[pace])  # for 1 MB and its headers
    text = f"{scheme}, {pace}: a query's time over the least"
    ratio = dctcp.query_ms(_INCASTS[pace], scheme) / least_ms
    return _over_repeats(ours(scheme, at_most(1.5, text, "not asked", ratio)))


_WITH_DRR = [*product(_SLOWER, ("drr", *_STATELESS))]
STUDIES = [
    Study(
        "fabric/web-search",
        "Core-stateless schemes under the web-search workload",
        [hcsfq.WEB_SEARCH, hcsfq.ONE_QUEUE, *_WEB_SEARCH.values()],
        [x for each in product(_SLOWER, _STATELESS) for x in _of_web_search(*each)],
        assumed="The fabric and the transfers are those of `hcsfq/web-search`, whose runs of FIFO "
        f"and DRR serve both speeds, since neither has a time constant. {_SCALED}",
    ),
    Study(
        "fabric/flood",
        "Core-stateless schemes against a flood in a fabric",
        [*_FLOODS.values()],
        [x for each in _WITH_DRR for x in _of_flood(*each)],
        [rates_figure(case, pace) for pace, case in _FLOODS.items()],
        f"The flows begin together, and are measured from 0.1 to 0.35 s. {_SCALED}",
    ),
    Study(
        "fabric/incast",
        "Core-stateless schemes in an incast",
        [*_INCASTS.values()],
        [_of_incast(*each) for each in _WITH_DRR],
        assumed="The rack is that of `dctcp/incast`, with 30 servers, 15 queries and today's Reno "
        f"with a least timeout of 10 ms. {_SCALED}",
    ),
]
