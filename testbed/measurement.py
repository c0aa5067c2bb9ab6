"""What one run observed, before any arithmetic. Counters are cumulative; times start at 0."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

IDLERS = "a loop that keeps a processor awake"  # their one title, in `Mark.cpu_s`


class HostLimit(StrEnum):
    """Why a node's own kernel dropped a packet."""

    INTERFACE = "an interface's backlog was full"
    IP = "its IP layer had no room"
    REASSEMBLY = "its memory for fragments was full"
    UDP_BUFFER = "a UDP socket's buffer was full"
    TCP_MEMORY = "a TCP socket had no room"
    LISTEN_QUEUE = "a server's queue of new connections was full"


@dataclass(frozen=True)
class Balance:
    """A flow's wire packets over the whole run, counted while the daemons stood still.

    Its source may go on sending meanwhile, so that is counted before and after the rest.
    """

    sent_before: int
    arrived: int
    dropped: int
    held: int
    sent_after: int
    echoes_held: int = 0


@dataclass
class FlowSamples:
    """One entry in each list for each of `Measurement.times_s`."""

    received_bytes: list[int] = field(default_factory=list)
    arrived_packets: list[int] = field(default_factory=list)  # each fragment counts
    application_bytes: list[int] = field(default_factory=list)
    sent_bytes: list[int] = field(default_factory=list)
    retransmits: list[int] = field(default_factory=list)
    buffer_limited_s: list[float] = field(default_factory=list)
    cwnd_packets: list[int | None] = field(default_factory=list)
    rtt_s: list[float | None] = field(default_factory=list)
    has_data: list[bool] = field(default_factory=list)  # the TCP sender is connecting or sending
    sent_packets: int = 0  # by the last sample
    cc: str = ""  # that the kernel ran, as last seen
    returned_bytes: int = 0  # that the sender's end received, by the last sample


@dataclass
class Mark:
    """The detailed state at the end of the warm-up, or of the run."""

    time_s: float
    daemons: dict[str, dict[str, Any]]
    cpu_s: dict[str, float]  # by process, and also "machine" for all and "stolen" by a hypervisor
    memory_bytes: dict[str, int]  # by daemon
    link_bytes: dict[str, int] = field(default_factory=dict)  # as the kernel counts, by link


@dataclass
class Measurement:
    times_s: list[float] = field(default_factory=list)
    flows: dict[str, FlowSamples] = field(default_factory=dict)
    core: list[dict[str, Any]] = field(default_factory=list)  # the daemon's counters at each time
    marks: list[Mark] = field(default_factory=list)
    reports: dict[str, dict[str, Any]] = field(default_factory=dict)  # the sources', by flow
    generators: list[dict[str, float]] = field(default_factory=list)  # their lateness
    balances: dict[str, Balance] = field(default_factory=dict)  # by flow
    host_drops: dict[tuple[str, HostLimit], int] = field(default_factory=dict)
    reroute_lateness_s: float = 0.0
    lost_socket_reports: bool = False
    cores: int = 1
    started_at: float = 0.0  # wall-clock time
