"""Hasegawa, Matsuo, Murata and Miyahara, "Comparisons of Packet Scheduling Algorithms for Fair
Service among Connections on the Internet". Fair here means in proportion to access capacity.

The Reno model's misfit is not Linux's doing, since ns-2.35 gives each flow nearly the same rate.
Nor does the older loss recovery make DRR less fair on the wide link, as the paper has it.
"""

from dataclasses import replace
from statistics import fmean

from fairbed.analysis import vegas_model
from fairbed.core import reno_model
from fairbed.scenario.reading.document import Tables
from fairbed.studies.papers.claims import about, again, at_least, at_most, in_any_state, own, rival
from fairbed.studies.papers.plots import Points, curves, rates_figure
from fairbed.studies.papers.readings import Reading, jain_of, over, reading
from fairbed.studies.study.data import Data
from fairbed.studies.study.definition import Case, Criterion, Plot, Study

ASSUMED = (
    "Scaled: rates are ten times the paper's and delays a tenth, so 40 s stand for 400 of its "
    "5,000; Linux's timers do not scale. Thinned to links of 400 and 800 kbit/s. Assumed: RED's "
    "weight, ten-packet access buffers, and thresholds in DRR+'s queues that scale with each."
)
_ACCESS_MBPS = (0.64, 1.28, 2.56, 5.12)
_PACKETS_PER_MBIT = 1e6 / 16_000
_RTT_S, _P = 0.02, 0.02
Family = dict[float, Case]


def family(label: str, schemes: tuple[str, ...], changes: Tables) -> Family:
    return {
        mbps: Case(f"{label}-{mbps}", "access", schemes, changes | {"link.0.rate": f"{mbps}Mbit"})
        for mbps in (4, 8)
    }


RENO = family("reno", ("fifo", "red", "ered", "drr", "drr+"), {})
FEW = family(
    "two-queues", ("fifo", "drr", "drr+"), {"scheme.drr.queues": 2, "scheme.drr+.queues": 2}
)
VEGAS = family("vegas", ("fifo", "red", "drr"), {"flow.line.cc": "vegas"})
REVERSE = family("reverse", ("fifo", "red", "ered", "drr"), {"flow.line.access_at": "to"})
RENO_AGAIN = {mbps: again(case, "fifo", "drr") for mbps, case in RENO.items()}


def _jain(cases: Family, scheme: str) -> Reading:
    """On the narrow link, where the paper finds the unfairness."""
    return jain_of(cases[4], scheme)


def _of(scheme: str, claim: Criterion, control: str = "") -> Criterion:
    return about("own" if scheme in ("ered", "drr+") else "rival", scheme, claim, control)


def _fair(cases: Family, scheme: str) -> Criterion:
    return _of(scheme, at_least(0.95, f"{scheme}: Jain's index", "fair", _jain(cases, scheme)))


def _unfair(cases: Family, scheme: str) -> Criterion:
    return _of(scheme, at_most(0.9, f"{scheme}: Jain's index", "unfair", _jain(cases, scheme)))


def _better(cases: Family, scheme: str, other: str, by: float = 0.02) -> Criterion:
    lead = _jain(cases, scheme) - _jain(cases, other)
    claim = at_least(by, f"Jain's index, {scheme} less {other}", "fairer", lead)
    return _of(scheme, claim, f"{RENO_AGAIN[4].name}/fifo" if other == "fifo" else "fifo")


def _under_reno(cases: Family, claim: Criterion) -> Criterion:
    """Its control has Reno, and a queue for each connection."""
    reno = RENO_AGAIN if cases is VEGAS else RENO  # those claims compare with RENO already
    return replace(claim, about="rival", control={x.name: reno[n].name for n, x in cases.items()})


def _widest_line(data: Data) -> float:
    *others, widest = data.rates(RENO[4].name, "fifo")
    return widest / max(others)


def _spread(data: Data) -> float:
    """The narrowest line is left out, since it cannot carry an equal part of the link."""
    rates = data.rates(RENO[4].name, "red")[1:]
    return max(rates) / min(rates)


def _vegas_lead(scheme: str) -> Reading:
    return over(fmean, (jain_of(VEGAS[n], scheme) - jain_of(RENO[n], scheme) for n in RENO))


def _modelled(is_vegas: bool, link_mbps: float) -> list[float]:
    access = [_PACKETS_PER_MBIT * each for each in _ACCESS_MBPS]
    capacity = _PACKETS_PER_MBIT * link_mbps
    if is_vegas:
        rates = vegas_model.throughputs(access, capacity, _RTT_S, _P)
    else:
        rates = reno_model.throughputs(access, [_P] * len(access), capacity, _RTT_S)
    return [rate / _PACKETS_PER_MBIT for rate in rates]


@reading
def _model_error(data: Data, cases: Family) -> float:
    return fmean(
        abs(model / measured - 1)
        for mbps, case in cases.items()
        for model, measured in zip(
            _modelled(cases is VEGAS, mbps), data.rates(case.name, "red"), strict=True
        )
    )


def _model_figure(cases: Family, mbps: float) -> Plot:
    def points(data: Data) -> Points:
        measured, model = data.rates(cases[mbps].name, "red"), _modelled(cases is VEGAS, mbps)
        both = ("red measured", measured), ("red model", model)
        return {name: dict(zip(_ACCESS_MBPS, rates, strict=True)) for name, rates in both}

    title = f"{'Vegas' if cases is VEGAS else 'Reno'} under RED on {mbps} Mbit/s"
    labels = title, "Access capacity (Mbit/s)", "Rate (Mbit/s)"
    return curves(f"model-{cases[mbps].name}", labels, points)


def _study(name: str, title: str, cases: Family, *claims: Criterion) -> Study:
    figures = [rates_figure(case, f"A link of {mbps} Mbit/s") for mbps, case in cases.items()]
    compared = [*RENO.values()] if cases is FEW or cases is VEGAS else []
    if cases is RENO or cases is VEGAS:
        compared += RENO_AGAIN.values()
    criteria = [in_any_state(each) if cases is VEGAS else each for each in claims]
    return Study(f"drr+/{name}", title, [*cases.values(), *compared], criteria, figures, ASSUMED)


def _model_claim(name: str, cases: Family) -> Criterion:
    text = f"{name}: the model's mean relative error"
    return own("red", at_most(0.15, text, "good agreement", _model_error(cases)))


_INVERTED = at_most(1, "fifo: the widest line's rate over the best other", "smaller", _widest_line)
_IDENTICAL = at_most(
    1.3, "red: the three wide lines' highest rate over their lowest", "almost identical", _spread
)
_DEGRADES = at_least(
    0.002,
    "drr: Jain's index, narrow link less wide",
    "slightly degraded",
    jain_of(RENO[4], "drr") - jain_of(RENO[8], "drr"),
)
_SHARED_QUEUES = at_most(0.95, "drr: Jain's index", "unfair", _jain(FEW, "drr"))
_VEGAS_WORSE = at_most(
    -0.01, "fifo: Jain's index, Vegas less Reno", "less fair", _vegas_lead("fifo")
)
_VEGAS_BETTER = at_least(0.002, "drr: Jain's index, Vegas less Reno", "fairer", _vegas_lead("drr"))

STUDIES = [
    _study(
        "reno",
        "Reno, with a queue for each connection",
        RENO,
        *(_unfair(RENO, scheme) for scheme in ("fifo", "red")),
        rival("fifo", _INVERTED),
        rival("red", _IDENTICAL),
        _better(RENO, "red", "fifo", by=0.005),
        _better(RENO, "ered", "red"),
        *(_fair(RENO, scheme) for scheme in ("drr", "drr+")),
        rival("drr", _DEGRADES),
    ),
    _study(
        "two-queues",
        "Reno, with too few queues",
        FEW,
        _under_reno(FEW, _SHARED_QUEUES),
        _better(FEW, "drr+", "drr"),
    ),
    _study(
        "vegas",
        "Vegas",
        VEGAS,
        *(_unfair(VEGAS, scheme) for scheme in ("fifo", "red")),
        _fair(VEGAS, "drr"),
        *(_under_reno(VEGAS, each) for each in (_VEGAS_WORSE, _VEGAS_BETTER)),
    ),
    Study(
        "drr+/models",
        "The analytic models beside the measurements",
        [*RENO.values(), *VEGAS.values()],
        [_model_claim("Reno", RENO), in_any_state(_model_claim("Vegas", VEGAS))],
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
