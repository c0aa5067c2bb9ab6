"""What one run observed, before any arithmetic. Counters are cumulative; times start at 0."""

from dataclasses import dataclass, field
from typing import Any

IDLERS = "a loop that keeps a processor awake"  # their one title, in `Mark.cpu_s`


@dataclass
class FlowSamples:
    """One entry in each list for each of `Measurement.times_s`."""

    received_bytes: list[int] = field(default_factory=list)
    received_packets: list[int] = field(default_factory=list)
    application_bytes: list[int] = field(default_factory=list)
    sent_bytes: list[int] = field(default_factory=list)
    retransmits: list[int] = field(default_factory=list)
    buffer_limited_s: list[float] = field(default_factory=list)
    cwnd_packets: list[int | None] = field(default_factory=list)
    rtt_s: list[float | None] = field(default_factory=list)
    has_data: list[bool] = field(default_factory=list)  # the TCP sender is connecting or sending
    returned_bytes: int = 0  # that the sender's end received, by the last sample


@dataclass
class Mark:
    """The detailed state at the end of the warm-up, or of the run."""

    time_s: float
    daemons: dict[str, dict[str, Any]]
    cpu_s: dict[str, float]  # by process, and also "machine" for all and "stolen" by a hypervisor
    memory_bytes: dict[str, int]  # by daemon


@dataclass
class Measurement:
    times_s: list[float] = field(default_factory=list)
    flows: dict[str, FlowSamples] = field(default_factory=dict)
    core: list[dict[str, Any]] = field(default_factory=list)  # the daemon's counters at each time
    marks: list[Mark] = field(default_factory=list)
    reports: dict[str, dict[str, Any]] = field(default_factory=dict)  # the sources', by flow
    generators: list[dict[str, float]] = field(default_factory=list)  # their lateness
    interface_drops: int = 0
    lost_socket_reports: bool = False
    cores: int = 1
    started_at: float = 0.0  # wall-clock time
