"""Høiland-Jørgensen, Kazior, Täht, Hurtig and Brunstrom, "Ending the Anomaly", table 1.

An access point floods two fast stations and a slow one with UDP. Under one FIFO the slow station
takes most of the air's time. The paper's scheduler gives each a third.
"""

from collections.abc import Iterator, Sequence

from fairbed.scenario.reading.document import from_tables
from fairbed.studies.papers.claims import near, own, rival
from fairbed.studies.papers.plots import rates_figure
from fairbed.studies.papers.readings import reading, total_mbps
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import Case, Criterion, Study

_PHY_MBPS = {"fast-1": 144.4, "fast-2": 144.4, "slow": 7.2}
# The table's model: each station's Mbit/s, their total, and each one's part of the time.
_MODEL = {
    "fifo": ((9.7, 11.4, 5.1), 26.4, (0.10, 0.11, 0.79)),
    "airtime": ((42.2, 42.3, 2.2), 86.8, (0.33, 0.33, 0.33)),
}
_MARGIN = 0.15


def _case(name: str, offered_mbps: Sequence[float]) -> Case:
    tables = {
        "duration": "6s",
        "warmup": "2s",
        "tool": "builtin",
        "link": [{"from": "ap", "to": "home", "medium": "wifi", "buffer": "1000p"}],
        "host": [{"name": x, "at": "home", "phy_rate": f"{r}Mbit"} for x, r in _PHY_MBPS.items()],
        "flow": [
            {"name": to, "from": "ap", "to": to, "type": "udp", "rate": f"{mbps:.4g}Mbit"}
            for to, mbps in zip(_PHY_MBPS, offered_mbps, strict=True)
        ],
    }
    return Case(f"anomaly-{name}", from_tables(tables, "anomaly"), tuple(_MODEL))


_AS_THE_TABLE = _case("table", [6 * mbps for mbps in _MODEL["fifo"][0]])
_EQUAL = _case("equal", [60] * 3)


@reading
def _time(data: Data, case: Case, scheme: str, station: str) -> float:
    run = data.run(case.name, scheme)
    return data.mean(run, run.flow(station).series["airtime"])


def _figures(case: Case, scheme: str) -> Iterator[Criterion]:
    rates_mbps, all_mbps, parts = _MODEL[scheme]
    for station, mbps, part in zip(_PHY_MBPS, rates_mbps, parts, strict=True):
        text = f"{scheme}: {station}'s"
        yield near(mbps, _MARGIN * mbps, f"{text} Mbit/s", total_mbps(case, scheme, station))
        yield near(part, _MARGIN * part, f"{text} part of the time", _time(case, scheme, station))
    total = total_mbps(case, scheme, "")
    yield near(all_mbps, _MARGIN * all_mbps, f"{scheme}: the total Mbit/s", total)


def _study(name: str, title: str, case: Case, offered: str) -> Study:
    claims = [rival("fifo", claim, "airtime") for claim in _figures(case, "fifo")]
    claims += [own("airtime", claim) for claim in _figures(case, "airtime")]
    assumed = (
        'The source is table 1 of "Ending the Anomaly", by Høiland-Jørgensen and others. An access '
        "point floods two stations of 144.4 Mbit/s and one of 7.2 Mbit/s with UDP. "
        "The figures are those of the paper's model, and the margin of 15% is ours. The model "
        "takes the sizes of aggregates from the authors' testbed. Under one FIFO those follow from "
        f"the rates of the floods, which we do not know. {offered}"
    )
    return Study(f"anomaly/{name}", title, [case], claims, [rates_figure(case, case.name)], assumed)


STUDIES = [
    _study(
        "table",
        "Two fast stations and a slow one",
        _AS_THE_TABLE,
        "Here they are six times the model's rates under FIFO. So FIFO's proportions are given, "
        "and what is tested there is the level of the rates, and the parts of the time.",
    ),
    _study(
        "equal",
        "The same stations under equal floods",
        _EQUAL,
        "Here each is 60 Mbit/s. A FIFO then gives all stations one rate, unlike the model.",
    ),
]
