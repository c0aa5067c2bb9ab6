"""The result document, format 1. docs/reference/results.md explains each key.

Keys may be added but never renamed, and keys that this version does not know are kept.
"""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

FORMAT = 1
Series = dict[str, list[float | None]]
SavedTable = dict[str, Any]  # of a scenario, as results.json has it
Point = SavedTable  # the swept keys' values, as the user wrote them


class Record(BaseModel):
    model_config = ConfigDict(
        extra="allow", populate_by_name=True, serialize_by_alias=True, defer_build=True
    )


class Percentiles(Record):
    p50: float
    p90: float
    p99: float


class Times(Record):
    """Of tasks that may be unfinished. A percentile that the finished ones do not reach is null."""

    p50: float
    p90: float | None
    p99: float | None


class Transfers(Record):
    """The short transfers that began after the warm-up."""

    started: int
    unfinished: int
    completion_ms: Times | None


class Pages(Record):
    """The pages that began after the warm-up, or never finished."""

    started: int
    unfinished: int
    load_ms: Times | None


class Layer(Record):
    rate_bps: float
    delivery: float | None = Field(description="received / sent while the receiver was joined")


class CommandOutcome(Record):
    finished: bool
    output: str = Field(description="the end of the client's output")
    server_output: str | None = Field(default=None, description="and of the server's")


class FlowResult(Record):
    """One flow in one run. Figures are of the time after the warm-up."""

    name: str
    type: str
    tool: str
    cc: str | None = None
    weight: float
    group: str | None = None
    base_rtt_ms: float = Field(description="propagation alone; the mean, if it changes")
    access_bps: float | None = None
    throughput_bps: float = Field(description="IP bits a second, at the receiver")
    goodput_bps: float | None = Field(description="application bits a second, each counted once")
    sent_bps: float
    ideal_bps: float = Field(description="the weighted max-min share, within any groups")
    loss: float | None = Field(description="the part of its wire packets that never arrived intact")
    rtt_ms: float | None = Field(description="the median; null where nothing comes back")
    retransmits: int | None = None
    queue_delay_ms: Percentiles | None = Field(
        default=None, description="of its own packets, at the link where they waited longest"
    )
    drops: int | None = Field(default=None, description="of its wire packets, anywhere")
    marked: float | None = Field(default=None, description="the part of them that got CE")
    addresses: list[str] | None = Field(default=None, description="its sender's and its receiver's")
    reverse_throughput_bps: float | None = Field(
        default=None, description="of a command: IP bits a second that came back to its sender"
    )
    rtt_percentiles_ms: Percentiles | None = None
    transfers: Transfers | None = None
    pages: Pages | None = None
    mos: float | None = Field(default=None, description="of a call's worse direction, by G.107")
    one_way_ms: Percentiles | None = Field(default=None, description="of that direction")
    rpm: int | None = Field(default=None, description="a probe's round trips a minute")
    layers: list[Layer] | None = None
    command: CommandOutcome | None = None
    data_bytes: int | None = Field(
        default=None, description="in a live testbed; a FIN counts as one"
    )
    series: Series = Field(default={}, description="one value for each of the run's time_s")


class GroupResult(Record):
    """All the flows below a group, over the time in which any of them was active."""

    name: str
    parent: str | None
    weight: float
    rate_bps: float | None = Field(description="its cap")
    throughput_bps: float
    ideal_bps: float
    jain: float | None = Field(description="among its members: its own flows and the groups in it")


class Account(Record):
    """Packets over the whole run: arrived = sent + dropped + held."""

    arrived: int
    sent: int
    dropped: int
    held: int


class LinkResult(Record):
    """One direction of a link in one run. Its `from` is the attribute `source`."""

    source: str = Field(alias="from")
    to: str
    name: str | None = None
    scheme: str
    buffer: str | None = None
    capacity_bps: float
    throughput_bps: float
    utilization: float | None = Field(description="null if it had no capacity")
    marks: int
    queue_delay_ms: Percentiles | None = Field(description="null if it sent nothing")
    bulk_queue_delay_ms: Percentiles | None = Field(
        default=None, description="of the packets of over 256 bytes, so without ACKs and probes"
    )
    queue_delay_quantiles_ms: list[float] = Field(description="at 0%, 1%, ... 100%")
    drops: dict[str, int]
    impaired: dict[str, int] = Field(default={}, description="duplicated, corrupted, reordered")
    packets: Account
    series: Series = {}


class Share(Record):
    name: str
    throughput_bps: float
    ideal_bps: float


class Period(Record):
    """A stretch in which no flow starts or stops and no link changes."""

    start_s: float
    end_s: float
    jain: float | None
    flows: list[Share]


class ChangeResult(Record):
    """Something that was done to a live testbed, such as a new rate or an outage."""

    time_s: float
    what: str


class Fidelity(Record):
    ok: bool
    reasons: list[str]
    failed: list[str] = Field(default=[], description="the names of the checks that failed")
    figures: dict[str, float] = Field(default={}, description="what the verdict was drawn from")


class Machine(Record):
    name: str
    kernel: str
    guest: str | None = Field(default=None, description="SHA-256 of the guest kernel, if any")
    cores: int
    fairbed: str
    python: str
    iperf3: str | None
    driver: str
    compiled: bool
    tool: str
    privileged: bool
    worker: str | None = Field(default=None, description="its address, if it ran on a cluster")


class Run(Record):
    """One scheme on one scenario with one seed."""

    scheme: str
    repeat: int
    seed: int
    point: Point
    clock: str = Field(default="real", description="real or virtual")
    segments: int = Field(default=1, description="the most wire packets in one aggregate")
    jain: float | None = Field(description="null if no flow could have had anything")
    flows: list[FlowResult]
    groups: list[GroupResult] = []
    links: list[LinkResult]
    fidelity: Fidelity
    periods: list[Period] = []
    changes: list[ChangeResult] = []
    time_s: list[float] = Field(default=[], description="the end of each interval of the series")
    warmup_s: float
    counters: dict[str, dict[str, int]] = Field(
        default={}, description="of edges and SF-FC managers"
    )
    notes: list[str] = []
    started: str
    host: Machine
    captures: str | None = None
    folder: str | None = Field(default=None, description="with its events and its commands' files")

    def flow(self, name: str) -> FlowResult:
        """The flow with this name."""
        for flow in self.flows:
            if flow.name == name:
                return flow
        raise KeyError(f"no flow is {name!r}; there are {[f.name for f in self.flows][:20]}")

    def group(self, name: str) -> GroupResult:
        """The group with this name."""
        for group in self.groups:
            if group.name == name:
                return group
        raise KeyError(f"no group is {name!r}; there are {[g.name for g in self.groups][:20]}")

    @property
    def bottleneck(self) -> LinkResult:
        """The busiest link; among those that are all but full, the one with the longest queue."""

        def strain(link: LinkResult) -> tuple[float, float]:
            delay_ms = link.queue_delay_ms.p50 if link.queue_delay_ms else -1.0
            return min(link.utilization or 0.0, 0.95), delay_ms

        return max(self.links, key=strain)


class Estimate(Record):
    mean: float
    ci95: float | None = Field(description="half the width of the interval; null for one run")


class Summary(Record):
    """One scheme at one point, over its repeats. A figure that any of them lacks is null."""

    scheme: str
    point: Point
    runs: int = Field(description="how many are in the means")
    unfaithful: int = Field(description="how many failed the fidelity check")
    faithful: bool = Field(description="false if the means are of unfaithful runs, having no other")
    jain: Estimate | None
    utilization: Estimate | None
    queue_delay_ms: Estimate | None
    queue_delay_p99_ms: Estimate | None
    throughput_bps: dict[str, Estimate]
    ideal_bps: dict[str, float]


class SavedResult(Record):
    """All that `results.json` holds."""

    format: Literal[1] = 1
    name: str
    scenario: SavedTable
    host: Machine
    seed: int
    repeats: int
    complete: bool
    command: str
    inputs: dict[str, str] = Field(default={}, description="SHA-256 of each file that was used")
    edited: list[list[str | int]] = Field(default=[], description="keys that were set afterwards")
    summary: list[Summary] = []
    runs: list[Run]

    def run(self, scheme: str, repeat: int = 1, point: Point | None = None) -> Run:
        """The one run of this scheme, repeat and sweep point."""
        found = [
            run
            for run in self.runs
            if (run.scheme, run.repeat) == (scheme, repeat) and point in (None, run.point)
        ]
        if len(found) != 1:
            raise KeyError(f"{len(found)} runs match {scheme!r}, repeat {repeat}, point {point}")
        return found[0]
