"""What a key names in a result: a number, a series or a distribution, with its words and unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fairbed.analysis.results.figure_keys import FigurePlace, Names, figures_in, owner_of, spellings
from fairbed.analysis.results.result import FlowResult, LinkResult, Record, Run
from fairbed.datapath.errors import InputError, printable
from fairbed.datapath.params import suggest

EVERY_FLOW = "*"
LINK_DELAYS, QUERY_TIMES = "queue_delay_ms", "queries.completion_ms"
COMPLETION_TIMES, SLOWDOWNS = "transfers.completion_ms", "transfers.slowdown"
_DISTRIBUTIONS: dict[type[Record], dict[str, str]] = {
    LinkResult: spellings([LINK_DELAYS]),
    FlowResult: spellings([COMPLETION_TIMES, SLOWDOWNS, QUERY_TIMES]),
}
_PARTS = "utilization", "loss", "marked", "airtime", "collisions", "retries", "timed_out"
_UNITS = {"bps": ("Mbit/s", 1e-6), "ms": ("ms", 1.0), "packets": ("packets", 1.0)}
_UNITS |= {"bytes": ("kB", 1e-3)}
_COUNTED_IN_SAMPLES = "drops", "marks", "retransmits"
_WORDS = {
    "jain": "Jain's index",
    "cwnd": "congestion window",
    "rtt": "round trip",
    "rtt_percentiles": "round trip",
    "min_rtt": "least round trip",
    "base_rtt": "base round trip",
    "one_way": "one-way delay",
    "ideal": "ideal share",
    "sent": "sending rate",
    "utilization": "utilisation",
    "completion": "completion time",
    "load": "load time",
    "mos": "mean opinion score",
    "rpm": "round trips a minute",
    "p50": "median",
    "transfers": "",
    "queries": "query",
    "pages": "page",
    "wifi": "",
}
_SIZES = "small", "medium", "large"
_MOST_NAMED = 4


@dataclass(frozen=True)
class PlotMeasure:
    """How a figure is written on an axis. The unit never depends on the values."""

    words: str  # like "queue delay"
    detail: str  # like "p99"
    unit: str
    scale: float

    @property
    def axis(self) -> str:
        """Measures that agree in this can share an axis."""
        return self.unit or self.words

    @property
    def name(self) -> str:
        return ", ".join(filter(None, (self.words, self.detail)))


def measure_of(figure: str, is_sampled: bool = False) -> PlotMeasure:
    unit, scale = "", 1.0
    if found := re.search(r"_(bps|ms|packets|bytes)\b", figure):
        unit, scale = _UNITS[found[1]]
        figure = figure.replace(found[0], "", 1)
    parts = figure.split(".")
    if parts[-1] in (*_PARTS, "buffer_limited"):
        unit, scale = "%", 100.0
    if parts[0] in _COUNTED_IN_SAMPLES and is_sampled:
        unit = "packets in a sample"
    if parts[0] in ("packets", "drops", "impaired") and len(parts) > 1:
        return PlotMeasure(parts[0], parts[1].replace("_", " "), "", 1.0)
    details = [x for x in parts if re.fullmatch(r"p\d\d|mean", x) or x in _SIZES]
    main = [x for x in parts if x not in details]
    if parts[-1] in ("started", "unfinished", "asked"):
        return PlotMeasure(f"{parts[-1]} {parts[0]}", " ".join(details), "", 1.0)
    if unit == "ms" and parts[-1] == "mean":
        main = [main[0], "completion"]
    words = " ".join(filter(None, (_WORDS.get(x, x.replace("_", " ")) for x in main)))
    return PlotMeasure(printable(words), " ".join(_WORDS.get(x, x) for x in details), unit, scale)


def series_of(owner: Record) -> dict[str, list[float | None]]:
    return owner.series if isinstance(owner, FlowResult | LinkResult) else {}


@dataclass(frozen=True)
class Quantity:
    """A key, with the name under which the result has it in each form that it has."""

    key: str
    owner: str  # the key's start, like "flow.web" or "link.0"
    number: str | None
    series: str | None
    distribution: str | None

    def place(self, run: Run, figure: str) -> FigurePlace | None:
        """Return None if this run lacks the flow, as it may at some points of a sweep."""
        try:
            place = replace(_owner(self.key, run)[1], figure=figure)
        except InputError:
            return None
        return place

    @property
    def is_every_flow(self) -> bool:
        return self.owner == f"flow.{EVERY_FLOW}"


def _owner(key: str, run: Run) -> tuple[type[Record], FigurePlace]:
    names = Names.in_run(run)
    every = {EVERY_FLOW: [flow.name for flow in run.flows]} if run.flows else {}
    return owner_of(key, replace(names, flows=every | names.flows))


def _main_figure(flow: FlowResult) -> str:
    if flow.queries:
        return "queries.mean"
    return f"{SLOWDOWNS}.p99" if flow.transfers and flow.transfers.slowdown else "throughput"


def _examples(run: Run) -> str:
    flows = Names.in_run(run).flows
    numbered = {name for title, names in flows.items() for name in names if name != title}
    named = [name for name in flows if name not in numbered][:_MOST_NAMED]
    keys = ["jain"] * (run.jain is not None) + ["link.0.utilization", "link.0.queue_delay"]
    keys += [f"flow.{name}.{_main_figure(run.flow(flows[name][0]))}" for name in named]
    keys += [f"group.{group.name}.throughput" for group in run.groups][:_MOST_NAMED]
    return f"This result has keys like {', '.join(keys)}, flow.{EVERY_FLOW}.throughput"


def quantity_of(key: str, runs: Sequence[Run]) -> Quantity:
    found, errors = [], []
    for run in runs:
        try:
            found.append((*_owner(key, run), run))
        except InputError as error:
            errors.append(error)
    if not found:
        raise InputError(f"{errors[0]}\n{_examples(runs[0])}")
    model, written = found[0][0], found[0][1].figure
    owners = [owner for _, place, run in found for owner in place.owners(run)]
    series = spellings(name for owner in owners for name in series_of(owner))
    forms = figures_in(model), series, _DISTRIBUTIONS.get(model, {})
    owner = key[: len(key) - len(written)].removesuffix(".")
    if any(names := [each.get(written.lower()) for each in forms]):
        return Quantity(key, owner, *names)
    numbers = [
        figure
        for figure in dict.fromkeys(forms[0].values())
        if any(
            value is not None
            for _, place, run in found
            for value in replace(place, figure=figure).values(run)
        )
    ]
    whole = [x for x in forms[2].values() if any(each.startswith(x) for each in numbers)]
    listed = {"figures": numbers, "series": [*series.values()], "distributions": whole}
    short = {
        title: [*dict.fromkeys(next(iter(spellings([x]))) for x in keys)]
        for title, keys in listed.items()
    }
    known = [name for names in short.values() for name in names]
    longer = [name for name in known if name.startswith(f"{written}.") or f".{written}" in name]
    advice = f'did you mean "{min(longer, key=len)}"?' if longer else suggest(written, known)
    hint = f"; {advice}" if advice.endswith("?") else ""
    lines = (f"  {title}: {', '.join(names)}" for title, names in short.items() if names)
    raise InputError("\n".join((f'{owner} has no "{written}"{hint}', "It has these", *lines)))
