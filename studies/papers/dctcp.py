"""Alizadeh et al., "Data Center TCP" (2010), section 4.2.1 and figure 18: incast.

A client asks n servers for 1 MB in all, again and again. Their answers meet at one port.

A server that loses its whole window waits for a timeout, and the query waits with it. The collapse
at 20 servers is milder than the paper's, whose TCP had no RACK. Linux gives up RACK only together
with SACK, and with `sack = false` the collapse appears.
"""

from collections.abc import Callable
from dataclasses import replace

from fairbed.scenario.reading.document import Tables, from_tables
from fairbed.studies.papers.claims import at_least, at_most
from fairbed.studies.papers.plots import Points, curves
from fairbed.studies.papers.readings import Reading, reading
from fairbed.studies.study.data import Data, known
from fairbed.studies.study.definition import About, Case, Criterion, Plot, Study

_SERVERS = (5, 20, 30, 40)
_OF_2010 = {"initcwnd": 2, "loss_probes": False, "delayed_ack": True}
_MARKING = {"scheme.fifo.mark_above": "20p"}


def incast(servers: int, cc: str, tcp: Tables, queries: int = 30, slower: int = 1) -> Tables:
    """Return the paper's rack, with its round trip of 100 µs. `slower` stretches all its times."""
    ports = {"rate": f"{1000 / slower}Mbit", "delay": f"{25 * slower}us", "buffer": "100p"}
    ends = {"from": [f"h{number + 1}" for number in range(servers)], "to": "h0"}
    return {
        "clock": "virtual",
        "duration": f"{queries * max(slower / 10, 1)}s",
        "warmup": "0s",
        "sample": f"{max(slower / 10, 1)}s",
        "segments": 1,
        "tcp": tcp,
        "fabric": {"leaves": 1, "spines": 0, "hosts": servers + 1, **ports},
        "flow": [{"type": "query", "total": "1MB", "queries": queries, "cc": cc, **ends}],
    }


def _case(name: str, servers: int, cc: str, tcp: Tables) -> Case:
    scenario = from_tables(incast(servers, cc, tcp), "incast")
    return Case(f"incast-{name}-{servers}", scenario, ("fifo",), _MARKING if cc == "dctcp" else {})


def _of_2010(name: str, cc: str, timeout_ms: int) -> dict[int, Case]:
    tcp = _OF_2010 | {"rto_min": f"{timeout_ms}ms"}
    return {n: _case(f"{name}-{timeout_ms}ms", n, cc, tcp) for n in _SERVERS}


_TCP, _TCP_10 = (_of_2010("tcp", "reno", ms) for ms in (300, 10))
_DCTCP, _DCTCP_10 = (_of_2010("dctcp", "dctcp", ms) for ms in (300, 10))
_TODAY = {n: _case("today", n, "cubic", {}) for n in (20, 40)}
_IN_BYTES = replace(_DCTCP[40].changed({"fabric.buffer": "100kB"}), name="incast-dctcp-100kB-40")
_CURVES = {
    "TCP, 300 ms": _TCP,
    "TCP, 10 ms": _TCP_10,
    "DCTCP, 300 ms": _DCTCP,
    "DCTCP, 10 ms": _DCTCP_10,
    "Linux as it comes": _TODAY,
}


@reading
def query_ms(data: Data, case: Case, scheme: str = "fifo") -> float:
    """Return the mean time of a query."""
    return known(known(data.run(case.name, scheme).flows[0].queries).mean_ms)


@reading
def _timed_out(data: Data, case: Case) -> float:
    return known(known(data.run(case.name, "fifo").flows[0].queries).timed_out)


def _claim(whose: About, claim: Criterion, case: Case, control: Case) -> Criterion:
    return replace(claim, about=whose, control={case.name: control.name}, judges_one_run=False)


def _collapses(whose: About, name: str, published: str, case: Case) -> Criterion:
    claim = at_least(100, f"{name}: a query's ms", published, query_ms(case))
    return _claim(whose, claim, case, _TCP[5])


def _takes(
    whose: About, most_ms: float, name: str, published: str, case: Case, control: Case
) -> Criterion:
    claim = at_most(most_ms, f"{name}: a query's ms", published, query_ms(case))
    return _claim(whose, claim, case, control)


def _times_out(whose: About, name: str, published: str, case: Case, control: Case) -> Criterion:
    claim = at_least(0.3, f"{name}: queries with a timeout", published, _timed_out(case))
    return _claim(whose, claim, case, control)


def _never_times_out(n: int) -> Criterion:
    text = f"DCTCP, 300 ms, {n} servers: queries with a timeout"
    claim = at_most(0.05, text, "none below 35 servers", _timed_out(_DCTCP[n]))
    return _claim("own", claim, _DCTCP[n], _TCP[n])


_LIKE_TCP = "as TCP from 35 servers on"
_CLAIMS = [
    _takes("rival", 12, "TCP, 300 ms, 5 servers", "about 8", _TCP[5], _TCP[20]),
    _times_out("rival", "TCP, 300 ms, 20 servers", "from 10 servers on", _TCP[20], _TCP[5]),
    *(_collapses("rival", f"TCP, 300 ms, {n} servers", "a collapse", _TCP[n]) for n in (20, 40)),
    *(
        _takes("rival", 30, f"TCP, 10 ms, {n} servers", "far less", _TCP_10[n], _TCP[n])
        for n in (20, 40)
    ),
    *map(_never_times_out, (20, 30)),
    *(
        _takes("own", 10, f"DCTCP, {ms} ms, {n} servers", "about 8", dctcp[n], tcp[n])
        for ms, dctcp, tcp in ((300, _DCTCP, _TCP), (10, _DCTCP_10, _TCP_10))
        for n in (20, 30)
    ),
    _times_out("own", "DCTCP, 300 ms, 40 servers", _LIKE_TCP, _DCTCP[40], _DCTCP[20]),
    _times_out("own", "The same with a buffer of 100 kB", _LIKE_TCP, _IN_BYTES, _DCTCP[20]),
    _collapses("ours", "Linux as it comes, 40 servers", "not asked", _TODAY[40]),
]


def _plot(name: str, title: str, y_label: str, figure: Callable[[Case], Reading]) -> Plot:
    def points(data: Data) -> Points:
        return {
            label: {n: figure(case)(data) for n, case in cases.items()}
            for label, cases in _CURVES.items()
        }

    return curves(name, (title, "Servers", y_label), points, ticks=_SERVERS)


STUDIES = [
    Study(
        "dctcp/incast",
        "Incast with a static buffer (figure 18)",
        [*(case for cases in _CURVES.values() for case in cases.values()), _IN_BYTES],
        _CLAIMS,
        [
            _plot("time", "The time of a query", "Mean (ms)", query_ms),
            _plot("timeouts", "Queries with a timeout", "Part of all queries", _timed_out),
        ],
        'The source is "Data Center TCP", by Alizadeh and others. A client asks 5 to 40 servers '
        "for 1 MB in all, and their answers meet at one port of 1 Gbit/s. "
        "The rates, the buffer, the timeouts and the threshold are the paper's. There are 30 "
        "queries in place of 1,000. Its TCP was New Reno with SACK; here that is Linux's Reno with "
        "no loss probes, whose RACK cannot be switched off. The first window of 2, delayed ACKs "
        "and the round trip of 100 µs are assumed. The paper gives the buffer as 100 packets, but "
        "explains DCTCP's limit by 100 kB, so both are run. The margins are ours, from its text.",
    )
]
