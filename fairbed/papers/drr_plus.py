"""Hasegawa, Matsuo, Murata and Miyahara, "Comparisons of Packet Scheduling Algorithms for Fair
Service among Connections on the Internet". Fair here means in proportion to access capacity.
"""

from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import Any

from fairbed.analysis import vegas_model
from fairbed.analysis.claims import Claim, Data
from fairbed.analysis.report.style import Chart, Palette
from fairbed.core import reno_model
from fairbed.papers.study import Case, Study, at_least, at_most, lines, rates_figure

ASSUMED = (
    "Scaled: rates are ten times the paper's and delays a tenth, so 40 s stand for 400 of its "
    "5,000; Linux's timers do not scale. Thinned to links of 400 and 800 kbit/s. Assumed: RED's "
    "weight, ten-packet access buffers, and thresholds in DRR+'s queues that scale with each."
)
_ACCESS_MBPS = (0.64, 1.28, 2.56, 5.12)
_PACKETS_PER_MBIT = 1e6 / 16_000
_RTT_S, _P = 0.02, 0.02
Family = dict[float, Case]


def family(label: str, schemes: tuple[str, ...], changes: dict[str, Any]) -> Family:
    return {
        mbps: Case(f"{label}-{mbps}", "access", schemes, changes | {"link.0.rate": f"{mbps}Mbit"})
        for mbps in (4, 8)
    }


RENO = family("reno", ("fifo", "red", "ered", "drr", "drr+"), {})
FEW = family("two-queues", ("drr", "drr+"), {"scheme.drr.queues": 2, "scheme.drr+.queues": 2})
VEGAS = family("vegas", ("fifo", "red", "drr"), {"flow.line.cc": "vegas"})
REVERSE = family("reverse", ("fifo", "red", "ered", "drr"), {"flow.line.access_at": "to"})


def _jain(cases: Family, scheme: str, data: Data) -> float:
    """On the narrow link, where the paper finds the unfairness."""
    return data.jain(cases[4].name, scheme)


def _lead(first: tuple[Family, str], second: tuple[Family, str], data: Data) -> float:
    return _jain(*first, data) - _jain(*second, data)


def _fair(cases: Family, scheme: str) -> Claim:
    return at_least(0.95, f"{scheme}: Jain's index", "fair", partial(_jain, cases, scheme))


def _unfair(cases: Family, scheme: str) -> Claim:
    return at_most(0.9, f"{scheme}: Jain's index", "unfair", partial(_jain, cases, scheme))


def _better(cases: Family, scheme: str, other: str) -> Claim:
    lead = partial(_lead, (cases, scheme), (cases, other))
    return at_least(0.02, f"Jain's index, {scheme} less {other}", "clearly fairer", lead)


def _modelled(is_vegas: bool, link_mbps: float) -> list[float]:
    access = [_PACKETS_PER_MBIT * each for each in _ACCESS_MBPS]
    capacity = _PACKETS_PER_MBIT * link_mbps
    if is_vegas:
        rates = vegas_model.throughputs(access, capacity, _RTT_S, _P)
    else:
        rates = reno_model.throughputs(access, [_P] * len(access), capacity, _RTT_S)
    return [rate / _PACKETS_PER_MBIT for rate in rates]


def _model_error(cases: Family, data: Data) -> float:
    return fmean(
        abs(model / measured - 1)
        for mbps, case in cases.items()
        for model, measured in zip(
            _modelled(cases is VEGAS, mbps), data.rates(case.name, "red"), strict=True
        )
    )


def _model_figure(cases: Family, mbps: float) -> Callable[[Data, Palette], Chart]:
    def draw(data: Data, palette: Palette) -> Chart:
        series = {
            "red measured": (_ACCESS_MBPS, data.rates(cases[mbps].name, "red")),
            "red model": (_ACCESS_MBPS, _modelled(cases is VEGAS, mbps)),
        }
        title = f"{'Vegas' if cases is VEGAS else 'Reno'} under RED on {mbps} Mbit/s"
        labels = title, "Access capacity (Mbit/s)", "Rate (Mbit/s)"
        return lines(f"model-{cases[mbps].name}", labels, series, palette)

    return draw


def _study(name: str, title: str, cases: Family, *claims: Claim) -> Study:
    figures = [rates_figure(case, f"A link of {mbps} Mbit/s") for mbps, case in cases.items()]
    return Study(f"drr+/{name}", title, [*cases.values()], claims, figures, ASSUMED)


STUDIES = [
    _study(
        "reno",
        "Reno, with a queue for each connection",
        RENO,
        *(_unfair(RENO, scheme) for scheme in ("fifo", "red")),
        _better(RENO, "ered", "red"),
        *(_fair(RENO, scheme) for scheme in ("drr", "drr+")),
    ),
    _study("two-queues", "Reno, with too few queues", FEW, _better(FEW, "drr+", "drr")),
    _study(
        "vegas", "Vegas", VEGAS, _unfair(VEGAS, "fifo"), _unfair(VEGAS, "red"), _fair(VEGAS, "drr")
    ),
    Study(
        "drr+/models",
        "The analytic models beside the measurements",
        [*RENO.values(), *VEGAS.values()],
        [
            at_most(
                0.15,
                f"{name}: the model's mean relative error",
                "good agreement",
                partial(_model_error, cases),
            )
            for name, cases in (("Reno", RENO), ("Vegas", VEGAS))
        ],
        [_model_figure(cases, mbps) for cases in (RENO, VEGAS) for mbps in cases],
        ASSUMED,
    ),
    _study(
        "reverse",
        "The reverse direction: access lines after the shared link",
        REVERSE,
        *(_unfair(REVERSE, scheme) for scheme in ("fifo", "red")),
        _better(REVERSE, "ered", "red"),
        _fair(REVERSE, "drr"),
    ),
]
