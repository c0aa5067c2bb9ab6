"""`flows.csv`: one row for each run and flow."""

import csv
import io

from fairbed.analysis.results.result import SavedResult
from fairbed.analysis.results.swept import numeric_columns

_FLOW_COLUMNS = (
    *("type", "tool", "cc", "weight", "base_rtt_ms", "throughput_bps", "goodput_bps"),
    *("sent_bps", "ideal_bps", "loss", "rtt_ms", "retransmits"),
)


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@")) else value


def flows_csv(result: SavedResult) -> str:
    swept = list(dict.fromkeys(key for run in result.runs for key in run.point))
    numbers = numeric_columns(result.runs)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        [
            *("scheme", "repeat", "seed", *swept, "flow", *_FLOW_COLUMNS),
            *("completion_p50_ms", "unfinished", "jain", "fidelity_ok", "group"),
            *("queue_delay_p50_ms", "queue_delay_p99_ms", "drops", "marked"),
            *(numbers[0] if numbers else ()),
        ]
    )
    for run, own in zip(result.runs, numbers, strict=True):
        for flow in run.flows:
            completion = flow.transfers and flow.transfers.completion_ms
            delay = flow.queue_delay_ms
            row = [
                *(run.scheme, run.repeat, run.seed, *(run.point.get(key) for key in swept)),
                *(flow.name, *(getattr(flow, column) for column in _FLOW_COLUMNS)),
                *(completion and completion.p50, flow.transfers and flow.transfers.unfinished),
                *(run.jain, run.fidelity.ok, flow.group),
                *(delay and delay.p50, delay and delay.p99, flow.drops, flow.marked),
                *own.values(),
            ]
            writer.writerow(map(_inert, row))
    return text.getvalue()
