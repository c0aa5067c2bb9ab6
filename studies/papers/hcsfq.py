"""Yu et al., "Twenty Years After: Hierarchical Core-Stateless Fair Queueing" (2021).

In a leaf-spine with the web-search workload, short flows end sooner under fair queueing.

A slowdown is a transfer's time over the time that it would take alone. Under FIFO a few short
transfers lose their handshake and wait a second. They dominate the mean, so prefer percentiles.
"""

from dataclasses import replace
from statistics import fmean

from fairbed.analysis.results.result import SizeClass
from fairbed.analysis.results.transfer_rows import transfer_rows
from fairbed.analysis.transfers.figures import SIZE_CLASSES
from fairbed.scenario.reading.document import Tables, from_tables
from fairbed.studies.papers.claims import at_most
from fairbed.studies.papers.readings import Reading, reading
from fairbed.studies.study.data import Data, known
from fairbed.studies.study.definition import About, Case, Criterion, Study

LEAD = 0.6  # the most of FIFO's time that short flows may take, for a scheme to be clearly ahead
_ARRIVALS_S = 0.5


def leaf_spine(flows: list[Tables], seconds: float, slower: int = 1) -> Tables:
    """Return the fabric, with a tenth of a second's warm-up. `slower` stretches all its times."""
    rates = {"rate": f"{2000 / slower}Mbit", "host_rate": f"{1000 / slower}Mbit"}
    ports = {"delay": f"{5 * slower}us", "buffer": "320p"}
    return {
        "clock": "virtual",
        "duration": f"{seconds * slower:g}s",
        "warmup": f"{0.1 * slower:g}s",
        "sample": f"{0.05 * slower:g}s",
        "segments": 1,
        "routing": "ecmp",
        "tcp": {"rto_min": f"{5 * slower}ms", "delayed_ack": True},
        "fabric": {"leaves": 2, "spines": 2, "hosts": 4, **rates, **ports},
        "flow": flows,
    }


def web_search(name: str, schemes: tuple[str, ...], slower: int = 1) -> Case:
    """After the last arrival there is time for all to end, even after two lost SYNs.

    A slower fabric needs less of that, since the wait for a SYN is not stretched.
    """
    seconds = 3 if slower == 1 else 1.5
    flow = {"type": "short", "sizes": "websearch", "load": 0.7, "between": "all", "cc": "reno"}
    tables = leaf_spine([flow | {"stop": f"{_ARRIVALS_S * slower:g}s"}], seconds, slower)
    return Case(name, from_tables(tables, "web search"), schemes)


WEB_SEARCH = web_search("web-search", ("fifo", "drr"))
# The control: the same code and the same transfers, with all flows in one queue.
ONE_QUEUE = web_search("web-search-one-queue", ("drr",)).changed({"scheme.drr.queues": 1})
_DCTCP = web_search("web-search-dctcp", ("fifo",)).changed(
    {"flow.0.cc": "dctcp", "scheme.fifo.mark_above": "20p"}
)


def _small(data: Data, case: Case, scheme: str) -> SizeClass:
    return known(known(data.run(case.name, scheme).flows[0].transfers).slowdown).small


@reading
def small(data: Data, case: Case, scheme: str, figure: str) -> float:
    """Return a figure of the transfers of up to 100 kB, such as `p50` of their slowdowns."""
    return float(known(getattr(_small(data, case, scheme), figure)))


@reading
def larger(data: Data, case: Case, scheme: str) -> float:
    """Return the mean slowdown of all the other transfers."""
    rows = (x for x in transfer_rows(data.run(case.name, scheme)) if not x.warmup)
    return fmean(known(x.slowdown) for x in rows if x.bytes > SIZE_CLASSES["small"])


def leads(whose: About, text: str, published: str, scheme: str, ratio: Reading) -> Criterion:
    """Return the claim that a scheme's figure for short flows is well below FIFO's."""
    claim = at_most(LEAD, f"{text}, over FIFO's", published, ratio)
    control = {scheme: f"{ONE_QUEUE.name}/drr"}
    return replace(claim, about=whose, control=control, judges_one_run=False)


def _of_fair_queueing(text: str, figure: str) -> Criterion:
    ratio = small(WEB_SEARCH, "drr", figure) / small(WEB_SEARCH, "fifo", figure)
    return leads("own", f"drr: short flows' {text}", "well below", "drr", ratio)


_OF_DCTCP = at_most(
    LEAD,
    "DCTCP: short flows' median slowdown, over FIFO's",
    "below",
    small(_DCTCP, "fifo", "p50") / small(WEB_SEARCH, "fifo", "p50"),
)
STUDIES = [
    Study(
        "hcsfq/web-search",
        "Short flows in a leaf-spine, at a load of 70%",
        [WEB_SEARCH, ONE_QUEUE, _DCTCP],
        [
            _of_fair_queueing("mean time", "mean_ms"),
            _of_fair_queueing("median slowdown", "p50"),
            replace(_OF_DCTCP, about="rival", judges_one_run=False),
        ],
        assumed='The source is "Twenty Years After: Hierarchical Core-Stateless Fair Queueing", '
        "by Yu and others. It finds that short flows end sooner under fair queueing. "
        "The authors' published simulations have 9 leaves of 16 hosts and 4 spines, "
        "1 Gbit/s, buffers of 320 packets and ECMP. Here 2 leaves have 4 hosts each, with 2 spines "
        "and no oversubscription, and about 200 transfers arrive in 0.5 s. The paper's own "
        "figures were not at hand, so the load, the margin, the least timeout of 5 ms, the links' "
        "5 µs and DCTCP's threshold are ours. Their fair queues carried DCTCP; here both sides "
        "carry Reno, so that only the queue differs. DRR stands for fair queueing.",
    )
]
