"""A result as tables in the terminal. Names are always plain text, never markup."""

import sys
from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.segment import Segment
from rich.table import Table
from rich.text import Text

from fairbed.analysis.report.answer import answers
from fairbed.analysis.report.highlights import extras
from fairbed.analysis.report.transfers.tables import transfer_tables
from fairbed.analysis.results.differences import CONFIDENCE, NOT_SHOWN, Difference
from fairbed.analysis.results.result import SavedResult, Summary
from fairbed.analysis.results.summary import fidelity_label, point_label, written, written_ms
from fairbed.datapath.errors import printable
from fairbed.datapath.units import rounded_rate

_MOST_FLOWS = 40


class TextConsole(Console):
    """Its own colours and movements reach the terminal, and none that a text holds."""

    def __init__(self, stderr: bool = False, **options: Any) -> None:
        stream = sys.stderr if stderr else sys.stdout
        super().__init__(file=getattr(stream, "unfiltered", stream), highlight=False, **options)

    def render(self, *arguments: Any, **options: Any) -> Iterable[Segment]:
        for each in super().render(*arguments, **options):
            yield each if each.control else Segment(printable(each.text), each.style)


def terminal() -> Console:
    console = TextConsole()
    return console if console.is_terminal else TextConsole(width=160)


def table(headers: Iterable[str], rows: Iterable[Iterable[str | Text]], left: int = 1) -> Table:
    """The first `left` columns are words and the rest are figures."""
    made = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, header in enumerate(headers):
        made.add_column(
            Text(printable(header)), justify="left" if index < left else "right", overflow="fold"
        )
    for row in rows:
        made.add_row(*(Text(printable(cell)) if isinstance(cell, str) else cell for cell in row))
    return made


def show(result: SavedResult) -> None:
    console = terminal()
    swept = bool(result.runs[0].point)
    headers = ["scheme", "Jain", "utilisation", "queue p50 ms", "p99 ms", "fidelity"]
    rows: Iterable[list[str | Text]] = (
        [
            *([point_label(each.point)] if swept else []),
            each.scheme,
            written(each.jain, 3),
            written(each.utilization, 3),
            written_ms(each.queue_delay_ms),
            written_ms(each.queue_delay_p99_ms),
            Text(fidelity_label(each), "red" if each.unfaithful else "green"),
        ]
        for each in result.summary
    )
    console.print(
        table(["point", *headers] if swept else headers, rows, left=2 if swept else 1), ""
    )
    if not swept:
        console.print(_flows(result.summary), "")
    for title, extra in (({} if swept else extras(result.runs)) | transfer_tables(result)).items():
        console.print(Text(title, "bold"), table(extra[0], extra[1:], left=2), "")
    for run in result.runs:
        for reason in run.fidelity.reasons:
            where = ", ".join(
                filter(None, [run.scheme, point_label(run.point), f"repeat {run.repeat}"])
            )
            console.print(Text(f"UNFAITHFUL ({where}): {reason}", "red"), soft_wrap=True)
    if result.repeats > 1:
        console.print("± is the 95% confidence interval over the repeats.")
    if not swept:
        console.print(Text(answers(result)[0], "bold"))


def _flows(summaries: list[Summary]) -> Group:
    names = list(summaries[0].ideal_bps)
    shown = names if len(names) <= _MOST_FLOWS else names[: _MOST_FLOWS - 5] + names[-5:]
    first = summaries[0]
    most_bps = max(
        first.throughput_bps[x].mean if y is None else y for x, y in first.ideal_bps.items()
    )
    unit, scale = ("Mbit/s", 1e-6) if most_bps > 5e5 else ("kbit/s", 1e-3)
    ideals = {x: "-" if y is None else rounded_rate(y) for x, y in first.ideal_bps.items()}

    def cell(summary: Summary, name: str) -> Text:
        rate, ideal = summary.throughput_bps[name], summary.ideal_bps[name]
        ratio = rate.mean / ideal if ideal else 1.0
        style = "" if 0.75 <= ratio <= 1.25 else "yellow" if 0.5 <= ratio <= 2 else "red"
        percent = f"{ratio:5.0%}" if ideal else "     "
        return Text(f"{written(rate, 2 if scale < 1e-4 else 0, scale)} {percent}", style)

    made = table(
        [
            "flow",
            "ideal",
            *(f"{each.scheme}{'' if each.faithful else ' (!)'}" for each in summaries),
        ],
        ([name, ideals[name], *(cell(s, name) for s in summaries)] for name in shown),
    )
    hidden = f"; {len(names) - len(shown)} more flows are in flows.csv" if shown != names else ""
    return Group(made, Text(f"{unit}, and percent of the ideal{hidden}", "dim"))


def _verdict(each: Difference) -> str:
    if each.verdict != NOT_SHOWN:
        return each.verdict
    if each.is_open:
        return f"{NOT_SHOWN}; transfers are unfinished"
    if each.left_out and not each.pairs:
        return "unknown; in each pair, a run was unfaithful or did not measure it"
    if each.pairs < 2:
        return f"{NOT_SHOWN}; it takes two pairs or more"
    if each.repeats_needed is None:
        return f"{NOT_SHOWN}; too small to settle"
    return f"{NOT_SHOWN}; about {each.repeats_needed} repeats would settle it"


def _rounded(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def show_differences(found: list[Difference], a: str, b: str) -> None:
    rows = []
    for each in found:
        values = each.a, each.b, each.difference, each.low, each.high
        numbers = [*map(_rounded, values)]
        for side, least in enumerate((each.a_at_least, each.b_at_least)):
            if least is not None:
                numbers[side] = f"{_rounded(least)} or more"
        pairs = f"{each.pairs}" + (f" ({each.left_out} left out)" if each.left_out else "")
        rows.append([point_label(each.point) or "-", each.figure, _verdict(each), *numbers, pairs])
    headers = ["point", "figure", f"{a} is", a, b, "difference", "low", "high", "pairs"]
    if is_one := len({each.figure for each in found}) == 1:  # a column of it would crowd the rest
        print(printable(found[0].figure))
        headers, *rows = ([row[0], *row[2:]] for row in (headers, *rows))
    terminal().print(table(headers, rows, left=3 - is_one))
    print(
        f"Runs are paired by seed. The intervals hold all together, with {CONFIDENCE:.0%} "
        "confidence."
    )
