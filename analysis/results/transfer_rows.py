"""`transfers.csv`, and the table of the same rows: one for each transfer of a run."""

from collections.abc import Iterator
from typing import NamedTuple

from fairbed.analysis.results.ranks import Range, range_of
from fairbed.analysis.results.result import Run
from fairbed.datapath.system.csv_rows import csv_cells

TRANSFERS = "transfers.csv"
_TIMES = "bytes", "start_s", "completion_ms", "ideal_ms"
_REST = "from", "to", "port", "retransmits", "timeouts", "path"
COLUMNS = "flow", *_TIMES, "slowdown", *_REST, "warmup"


class TransferRow(NamedTuple):
    """Its fields are the `COLUMNS`."""

    flow: str
    """The name of its flow."""
    bytes: int
    """The size of its data."""
    start_s: float
    """When its SYN was sent, or its query's request."""
    completion_ms: float | None
    """From then until its last byte arrived. It is empty if the run ended first."""
    ideal_ms: float
    """The least that this time could be, alone on its path. It counts the handshake, the headers,
    and the time for each link to send a whole packet. A link that varies counts with its least
    delay, and with the capacity that it had meanwhile. Wi-Fi counts with one preamble and the
    frames at the station's rate, so waiting for the air is slowdown.
    """
    slowdown: float | None
    """`completion_ms` over `ideal_ms`, which is never below 1."""
    sender: str
    """The host that sent it."""
    receiver: str
    """The host that received it."""
    port: int
    """Its sender's port."""
    retransmits: int
    """Its sender's, until its last byte arrived. The flow's count also has later ones."""
    timeouts: int | None
    """Its sender's, over the same time. Linux counts them since 6.7."""
    path: str
    """The routers that its data passed as it began, with spaces between them."""
    warmup: bool
    """`true` if it began within the warm-up, and so counts in no figure."""

    def time_ms(self, run: Run) -> Range:
        return time_range_ms(self.completion_ms, run.time_s[-1] - self.start_s, self.ideal_ms)

    def slowdown_in(self, run: Run) -> Range:
        return range_of(self.slowdown, self.time_ms(run).least / self.ideal_ms)


def time_range_ms(took_ms: float | None, age_s: float, ideal_ms: float) -> Range:
    """An unfinished transfer takes at least its age at the run's end, and its ideal time."""
    return range_of(took_ms, max(1000 * age_s, ideal_ms))


def transfer_rows(run: Run) -> Iterator[TransferRow]:
    """An unfinished transfer has no `completion_ms` and no `slowdown`."""
    for flow in run.flows:
        if flow.transfers and (records := flow.transfers.records):
            for size, start_s, took_ms, ideal_ms, *rest in zip(
                *(records[key] for key in (*_TIMES, *_REST)), strict=True
            ):
                slowdown = took_ms and round(took_ms / ideal_ms, 6)
                is_early = start_s < run.warmup_s
                yield TransferRow._make(
                    (flow.name, size, start_s, took_ms, ideal_ms, slowdown, *rest, is_early)
                )


def transfers_csv(run: Run) -> str:
    rows = ((*row[:-1], str(row.warmup).lower()) for row in transfer_rows(run))
    return "".join(f"{csv_cells(row)}\n" for row in (COLUMNS, *rows))
