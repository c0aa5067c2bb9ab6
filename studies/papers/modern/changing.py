"""TUF+ against FQ-CoDel on links that change, and under traffic that does.

The traces of LTE, 3G and Wi-Fi are made up. With outages, TUF+'s far lower 99th percentile of delay
comes from dropping the stale datagrams that FQ-CoDel delivers late.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from fairbed.analysis.results.result import LinkResult
from fairbed.scenario.reading.document import Tables
from fairbed.studies.papers.modern import traces
from fairbed.studies.papers.modern.targets import (
    CALL,
    PROBE,
    jain_of_others,
    suite_study,
    target,
)
from fairbed.studies.papers.plots import over_time
from fairbed.studies.papers.readings import reading
from fairbed.studies.study.data import Data, known
from fairbed.studies.study.definition import Case, Criterion, Plot
from fairbed.testbed.measurement import Span

_SCHEMES = ("tuf+", "fq_codel")
_SECONDS = 21.0  # of trace, for a run of 20
_RECOVERY_S = 2.0
_BACK = {"from": "r2", "to": "r1"}
_OUTAGES = {
    "outage": [(6.0, 9.0)],
    "tunnels": [(7.0, 8.0), (12.0, 16.5)],
    "unseen-outages": [(8.0, 8.6), (13.0, 15.0)],
}


def _tcp(count: int, rtt: str, name: str = "tcp", **keys: Any) -> Tables:
    return {"name": name, "count": count, "rtt": rtt, "from": "r1", "to": "r2"} | keys


def _udp(mbps: float, name: str = "udp", **keys: Any) -> Tables:
    return {"name": name, "type": "udp", "rate": f"{mbps}Mbit"} | keys


def _case(
    name: str, flows: list[Tables], trace: Callable[[float], str] | None = None, **link: Any
) -> Case:
    changes = {"flow": [*flows, PROBE, CALL]} | {
        f"link.0.{key}": value for key, value in link.items()
    }
    return Case(name, "modern-link", _SCHEMES, changes, {"link.0.trace": trace} if trace else {})


def _steps(*steps: tuple[float, float]) -> list[dict[str, str]]:
    return [{"at": f"{at_s}s", "rate": f"{mbps}Mbit"} for at_s, mbps in steps]


def _trace(
    make: Callable[[float, float], traces.Profile], mbps: float, outages: Sequence[Span] = ()
) -> Callable[[float], str]:
    return lambda factor: traces.as_text(
        traces.with_outages(make(1e6 * mbps, _SECONDS), outages), factor
    )


def _mobile(seed: int, mbps: float, *outages: tuple[float, float]) -> Callable[[float], str]:
    return _trace(partial(traces.mobile, seed), mbps, outages)


def _tunnel(mbps: float, name: str) -> Callable[[float], str]:
    return _trace(traces.steady, mbps, _OUTAGES[name])


def _uneven(name: str, mbps: tuple[float, float], *flows: Tables) -> Case:
    reverse = {"rate": f"{mbps[1]}Mbit"}
    return _case(name, [*flows], rate=f"{mbps[0]}Mbit", reverse=reverse)


_FALL = _case("fall", [_tcp(4, "20ms..60ms")], rate="40Mbit", schedule=_steps((8, 4)))
_TUNED = [
    _case("outage", [_tcp(3, "40ms"), _udp(4)], _tunnel(12, "outage")),
    _case("tunnels", [_tcp(5, "20ms..100ms", ecn=False)], _tunnel(18, "tunnels")),
    _FALL.changed({"warmup": "8s", "duration": "16s"}),
    _case(
        "steps",
        [_tcp(4, "20ms..80ms"), _udp(12)],
        rate="20Mbit",
        schedule=_steps((7, 8), (10, 24), (13, 5), (16, 16)),
    ),
    _case("lte", [_tcp(4, "30ms..80ms")], _mobile(1, 10)),
    _case("3g", [_tcp(3, "60ms..120ms")], _mobile(2, 2.5, (9.0, 9.5), (15.0, 15.3))),
    _case("wifi", [_tcp(4, "10ms..50ms"), _udp(15)], _trace(partial(traces.wifi, 3), 20)),
    _case(
        "lte-mix",
        [_tcp(4, "30ms..90ms", cc=["cubic", "bbr"]), _udp(5)],
        _mobile(4, 12, (12.0, 12.2)),
    ),
    _case("two-way", [_tcp(4, "20ms..80ms"), _tcp(4, "20ms..80ms", "back", **_BACK)]),
    _uneven("uneven", (20, 3), _tcp(4, "20ms..80ms"), _tcp(2, "20ms..80ms", "back", **_BACK)),
    _case(
        "come-and-go",
        [
            _tcp(2, "30ms..60ms"),
            _tcp(4, "20ms..80ms", "late", start="8s", stop="15s"),
            _udp(16, active=[[f"{at_s}s", f"{at_s + 2}s"] for at_s in range(2, 20, 4)]),
        ],
        rate="16Mbit",
    ),
]
_BOTH_WAYS = _case(
    "unseen-both-ways", [_tcp(3, "40ms..70ms"), _tcp(2, "50ms", "back", **_BACK)], _mobile(13, 14)
)
_UNSEEN = [
    _case(
        "unseen-lte",
        [_tcp(6, "25ms..110ms", cc=["cubic", "reno", "bbr"]), _udp(6)],
        _mobile(11, 16, (11.0, 11.4)),
    ),
    _case(
        "unseen-outages",
        [_tcp(4, "30ms..70ms", cc=["cubic", "reno"])],
        _tunnel(9, "unseen-outages"),
    ),
    _case(
        "unseen-steps",
        [_tcp(6, "15ms..70ms")],
        rate="10Mbit",
        buffer="300kB",
        schedule=_steps((6, 45), (9, 15), (11, 30), (14, 6), (17, 25)),
    ),
    replace(_BOTH_WAYS, traces={**_BOTH_WAYS.traces, "link.0.reverse.trace": _mobile(14, 7)}),
    _uneven(
        "unseen-uneven",
        (16, 1.5),
        _tcp(3, "25ms..70ms", cc=["cubic", "reno", "cubic"], ecn=False),
        _tcp(2, "30ms..50ms", "back", **_BACK),
    ),
]


def _loaded(case: Case, scheme: str, data: Data) -> list[LinkResult]:
    """The directions that carry data."""
    links = data.run(case.name, scheme).links
    return links if data.flows(case.name, scheme, "back") else links[:1]


def _ratios(case: Case, figure: Callable[[LinkResult], float], data: Data) -> list[float]:
    ours, theirs = (_loaded(case, scheme, data) for scheme in _SCHEMES)
    return [figure(one) / figure(other) for one, other in zip(ours, theirs, strict=True)]


@reading
def _recovery(data: Data, case: Case) -> float:
    """The utilisation in the last half second that is allowed, after the worst outage."""
    run = data.run(case.name, "tuf+")
    series, factor = run.links[0].series, run.time_s[-1] / (_SECONDS - 1)
    ends_s = [factor * (end_s + _RECOVERY_S) for _, end_s in _OUTAGES[case.name]]
    return min(
        data.mean(run, series["throughput_bps"], span)
        / data.mean(run, series["capacity_bps"], span)
        for span in ((end_s - 0.5 * factor, end_s) for end_s in ends_s)
    )


def _targets(case: Case) -> list[Criterion]:
    used = partial(_ratios, case, lambda link: known(link.utilization))
    median = partial(_ratios, case, lambda link: known(link.bulk_queue_delay_ms).p50)
    tail = partial(_ratios, case, lambda link: known(link.bulk_queue_delay_ms).p99)
    is_two_way = any(flow["name"] == "back" for flow in case.changes["flow"])
    least = 0.98 if is_two_way else 0.95
    claims = [
        target(case, "utilisation / fq_codel's", lambda d: min(used(d)), low=least),
        target(case, "Jain's index", jain_of_others(case, "tuf+"), low=0.97),
        target(case, "median queue / fq_codel's", lambda d: max(median(d)), high=1.5),
        target(case, "p99 queue / fq_codel's", lambda d: max(tail(d)), high=1.5),
    ]
    if case.name in _OUTAGES:
        claims.append(target(case, "utilisation 2 s after an outage", _recovery(case), low=0.9))
    return claims


def _queue_figure(case: Case) -> Plot:
    name, label = case.name, "Queue delay (ms)"
    return over_time(name, name, label, case, lambda run: run.links[0].series["queue_delay_ms"])


STUDIES = [
    suite_study(
        _targets,
        "changing",
        "Links and traffic that change",
        _TUNED,
        "The traces are made up.",
        _queue_figure,
    ),
    suite_study(_targets, "changing-unseen", "Other changes", _UNSEEN, plot=_queue_figure),
]
