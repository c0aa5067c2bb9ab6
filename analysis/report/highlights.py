"""The figures that only some flows and runs have, as small tables for the terminal and the page."""

from collections.abc import Sequence

from fairbed.analysis.results.result import Percentiles, Run
from fairbed.analysis.results.summary import groups, usable

_MOST_ROWS = 60


def _three(values: Percentiles | None) -> list[str]:
    return [f"{x:.1f}" for x in (values.p50, values.p90, values.p99)] if values else ["-"] * 3


def extras(runs: Sequence[Run]) -> dict[str, list[list[str]]]:
    """Tables by title, each with its header first. They show one repeat of each scheme."""
    tables: dict[str, list[list[str]]] = {}
    repeated = any(run.repeat > 1 for run in runs)

    def add(title: str, header: list[str], run: Run, *cells: str) -> None:
        rows = tables.setdefault(title, [["scheme", *header]])
        marks = f" (repeat {run.repeat})" * repeated + " (!)" * (not run.fidelity.ok)
        if len(rows) <= _MOST_ROWS:
            rows.append([run.scheme + marks, *cells])

    for run in (usable(repeats)[0] for repeats in groups(runs)):
        for period in run.periods:
            index = "-" if period.jain is None else f"{period.jain:.3f}"
            span = f"{period.start_s:.4g} to {period.end_s:.4g} s"
            add("Periods", ["period", "flows", "Jain"], run, span, str(len(period.flows)), index)
        for flow in run.flows:
            if flow.transfers:
                header = ["flow", "started", "unfinished", "p50 ms", "p90 ms", "p99 ms"]
                counts = str(flow.transfers.started), str(flow.transfers.unfinished)
                times = _three(flow.transfers.completion_ms)
                add("Completion times", header, run, flow.name, *counts, *times)
            if "rtt_ms" in flow.series and flow.retransmits is None:  # round trips, and no TCP
                header = ["flow", "lost", "p50 ms", "p90 ms", "p99 ms"]
                times = _three(flow.rtt_percentiles_ms)
                add("Round trips under load", header, run, flow.name, f"{flow.loss:.1%}", *times)
            if flow.layers:
                parts = ("-" if x.delivery is None else f"{x.delivery:.1%}" for x in flow.layers)
                add("Layers", ["flow", "delivered, base first"], run, flow.name, "  ".join(parts))
    return tables
