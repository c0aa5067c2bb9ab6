"""The result document, format 1. Its descriptions go into the schema and the manual.

Keys may be added but never renamed, and keys that this version does not know are kept.
"""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

FORMAT = 1
Series = dict[str, list[float | None]]
SavedTable = dict[str, Any]  # of a scenario, as results.json has it
Point = SavedTable  # the swept keys' values, as the user wrote them

_ALL_BUT_FULL = 0.95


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


class Bounds(Record):
    """What the `mean`, `p50`, `p90` and `p99` can come to, however the unfinished tasks end."""

    at_least: dict[str, float] = Field(
        default={},
        description="the least that each figure can be. An unfinished transfer takes at least its "
        "age at the run's end, and its ideal time.",
    )
    at_most: dict[str, float | None] = Field(
        default={}, description="the most that each can be; null if it has no limit"
    )


class Slowdowns(Bounds):
    """Of completion times over ideal times. A percentile is the nearest rank."""

    mean: float | None = Field(description="null if any is unfinished")
    p50: float | None = Field(description="null if it depends on how the unfinished ones end")
    p90: float | None
    p99: float | None


class SizeClass(Slowdowns):
    """The slowdowns of the transfers within a range of sizes."""

    started: int
    unfinished: int
    mean_ms: float | None = Field(description="their mean completion time")


class Slowdown(Slowdowns):
    """The slowdowns of all of a flow's transfers, and by their size.

    Each has the `mean`, `p50`, `p90` and `p99`. A percentile is the nearest rank.
    """

    small: SizeClass = Field(description="the same for transfers of up to 100 kB")
    medium: SizeClass = Field(description="for larger ones of up to 10 MB")
    large: SizeClass = Field(description="for those of over 10 MB")


class Transfers(Record):
    """The transfers that began after the warm-up."""

    started: int
    unfinished: int
    completion_ms: Times | None = Field(description="the `p50`, `p90` and `p99` of their times")
    estimated: bool = Field(
        default=True,
        description="whether `completion_ms` is Kaplan and Meier's estimate, as for a `short` "
        "flow between two hosts with no `load` and no `sizes`. If it is not, a "
        "percentile that depends on how the unfinished transfers end is null.",
    )
    bounds_ms: Bounds | None = Field(
        default=None,
        description="`at_least` and `at_most` for `completion_ms`, however the unfinished "
        "transfers end",
    )
    mean_ms: float | None = Field(default=None, description="null if any is unfinished")
    slowdown: Slowdown | None = None
    offered_load: float | None = Field(
        default=None,
        description="of a `short` flow: the `load` that its transfers came to, up to its `stop`",
    )
    records: dict[str, list[Any]] = Field(
        default={},
        description="a list for each column of `transfers.csv` but `flow`, `slowdown` and "
        "`warmup`. It has the warm-up's transfers too.",
    )


class Queries(Record):
    """Each lasts until its slowest answer has arrived. The percentiles are as for slowdowns."""

    started: int
    unfinished: int = Field(description="asked for and not answered, whether they started or not")
    asked: int = Field(default=0, description="the flow's `queries`; else those that started, or 1")
    completion_ms: Times | None
    bounds_ms: Bounds | None = None
    mean_ms: float | None = Field(description="null if one is unfinished")
    timed_out: float | None = Field(
        description="the part of them in which an answer's sender had a timeout; null before "
        "Linux 6.7"
    )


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
    cc: str | None = Field(default=None, description="null for a command that used no TCP")
    weight: float
    group: str | None = None
    base_rtt_ms: float = Field(
        description="the propagation round trip; its mean over the flow's active time, if it "
        "changes"
    )
    access_bps: float | None = None
    throughput_bps: float = Field(
        description="IP bits a second at the receiver, over the time in which the flow was "
        "active. It includes copies and damaged packets, since they took their time "
        "on the links."
    )
    goodput_bps: float | None = Field(
        description="the same in application bits: what the receiver's socket got, with each "
        "datagram counted once. TCP's bytes count once they are in order. So a loss at "
        "either end of the measured time can move about a window of them into it or out of it, "
        "and goodput can then seem more than the link carries. "
        "It is null for a command whose UDP socket "
        "dropped datagrams that had arrived, or whose `loss` is null under "
        "`duplicate`. In a live testbed it is null, as are `loss` and `drops`, for a "
        "flow that fails the check `conservation`."
    )
    sent_bps: float
    ideal_bps: float | None = Field(
        description="the weighted max-min share, within any groups; on Wi-Fi, by a share of time. "
        "It is null for a flow that lasts until its transfers end: a finite flow, a "
        "query, or a workload that stops. Such a flow is judged by its slowdown, and "
        "counts in no Jain's index."
    )
    loss: float | None = Field(
        description="the part of its wire packets that never arrived intact. Each fragment counts "
        "as a packet, and one that is still on its way is not lost. It is null if "
        "the flow sent nothing. On a path with `duplicate` or `corrupt`, it is also "
        "null for a command if over 1% of its datagrams could not be told from an "
        "earlier one. Across a `linux:` scheme it is mostly null, as are "
        "`queue_delay_ms`, `drops` and `marked`."
    )
    rtt_ms: float | None = Field(
        description="the median of TCP's smoothed RTT, or of a probe's echoes; null where nothing "
        "comes back"
    )
    retransmits: int | None = Field(default=None, description="null without TCP")
    queue_delay_ms: Percentiles | None = Field(
        default=None,
        description="how long its own packets waited on their whole path: at an access line or a "
        "cap, in netem's slots, in every queue, and for tokens. Each packet that leaves the last "
        "queue counts with the sum of its waits. Transmission, propagation and jitter are not "
        "waiting. It is null, with a note, if a packet could not be followed from hop to hop.",
    )
    drops: int | None = Field(
        default=None,
        description="of its wire packets, anywhere. It is null for one of a stream's receivers if "
        "packets were dropped where one copy still served several; see its `loss`.",
    )
    marked: float | None = Field(default=None, description="the part of them that got CE")
    airtime: float | None = Field(
        default=None,
        description="the part of a Wi-Fi link's time that its packets and their answers took, over "
        "all the time after the warm-up; null if it crosses no such link. Of two such links, "
        "the larger part counts.",
    )
    addresses: list[str] | None = Field(
        default=None, description="its sender's and its receiver's, to find it in a capture"
    )
    paths: list[list[str]] | None = Field(
        default=None,
        description="with ECMP, the routers that its data passed: a list for each path, in the "
        "order in which it took them. It is null for a flow whose connections are hashed one by "
        "one; `transfers.csv` has their paths.",
    )
    reverse_throughput_bps: float | None = Field(
        default=None, description="of a command: IP bits a second that came back to its sender"
    )
    rtt_percentiles_ms: Percentiles | None = None
    transfers: Transfers | None = Field(
        default=None,
        description="how many `started`, how many are `unfinished`, and their times and "
        "slowdowns. A percentile that depends on the unfinished is null, and has bounds.",
    )
    pages: Pages | None = Field(
        default=None,
        description="an unfinished page is known only to take longer than its age, so the "
        "percentiles are Kaplan and Meier's estimate",
    )
    queries: Queries | None = None
    mos: float | None = Field(
        default=None,
        description="a call's mean opinion score, from 1 to 4.4, by the E-model of ITU-T G.107 "
        "with Flent's constants. It takes the loss, and the mean one-way delay plus "
        "twice its jitter, in the worse direction. Lost packets are not concealed, so "
        "1% of loss already gives 3.8.",
    )
    one_way_ms: Percentiles | None = Field(default=None, description="of that direction")
    rpm: int | None = Field(
        default=None,
        description="a probe's round trips a minute: 60,000 over its mean RTT in ms, without the "
        "slowest 5%. That is the 'foreign' term of the IETF's responsiveness draft, "
        "with UDP echoes in place of new connections. It leaves out the term for "
        "requests inside a loaded connection, so it flatters flow queueing.",
    )
    layers: list[Layer] | None = None
    command: CommandOutcome | None = None
    data_bytes: int | None = Field(
        default=None, description="in a live testbed; a FIN counts as one"
    )
    series: Series = Field(default={}, description="one value for each of the run's time_s")
    gauges: list[str] | None = Field(
        default=None, description="those of its series that its congestion control in Python gave"
    )


class GroupResult(Record):
    """All the flows below a group, over the time in which any of them was active."""

    name: str
    parent: str | None
    weight: float
    rate_bps: float | None = Field(description="its cap")
    throughput_bps: float
    ideal_bps: float | None = Field(description="null if none of its flows has one")
    jain: float | None = Field(description="among its members: its own flows and the groups in it")


class Account(Record):
    """Packets over the whole run: arrived = sent + dropped + held."""

    arrived: int
    sent: int
    dropped: int
    held: int


class Transmissions(Record):
    airtime: float = Field(
        description="their part of the air's time, with backoffs, collisions and block ACKs"
    )
    mean_aggregate: float | None = Field(description="frames in each; null if there was none")
    collisions: float | None = Field(description="the part of them that collided")
    retries: float | None = Field(description="the part of their frames that had been sent before")


class StationResult(Transmissions):
    """The transmissions to one station of a Wi-Fi link, or those from it."""

    name: str
    throughput_bps: float


class AirResult(Transmissions):
    """The transmissions in one direction of a Wi-Fi link."""

    stations: list[StationResult] = Field(description="the same for each that had any")


class LinkResult(Record):
    """One direction of a link in one run. Its `from` is the attribute `source`."""

    source: str = Field(alias="from")
    to: str
    name: str | None = None
    host: str | None = Field(default=None, description="the host whose own line it is")
    scheme: str
    buffer: str | None = None
    capacity_bps: float = Field(
        description="for packets of the sizes that it sent. On Wi-Fi, it is what this direction "
        "could carry alone and in full aggregates, with its bytes divided among the stations as "
        "they were."
    )
    throughput_bps: float
    utilization: float | None = Field(
        description="null if it had no capacity. On Wi-Fi, it is the part of the time in which "
        "either direction had the air."
    )
    wifi: AirResult | None = Field(default=None, description="null on a wire")
    marks: int | None = Field(description="null if a qdisc of the kernel's keeps no count of them")
    queue_delay_ms: Percentiles | None = Field(
        description="the wait in all its stages, without transmission and propagation, and exact "
        "to 1%; null if it sent nothing, or has a `linux:` scheme"
    )
    bulk_queue_delay_ms: Percentiles | None = Field(
        default=None, description="of the packets of over 256 bytes, so without ACKs and probes"
    )
    queue_delay_quantiles_ms: list[float] = Field(description="at 0%, 1%, ... 100%")
    drops: dict[str, int] = Field(
        description="by reason: `overflow`, `pushed_out`, `early`, `forced`, `over_share`, "
        "`stale`, "
        "`ack_filter`, `policed`, `retry_limit`, `link_loss` or `link_down`. All those of a "
        "`linux:` scheme are `qdisc`."
    )
    impaired: dict[str, int] | None = Field(
        default={}, description="duplicated, corrupted, reordered; null for the kernel's own netem"
    )
    packets: Account = Field(
        description="over the whole run, those that `arrived`, and were `sent`, `dropped` or `held`"
    )
    series: Series = {}


class Share(Record):
    name: str
    throughput_bps: float
    ideal_bps: float | None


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
    figures: dict[str, float] = Field(
        default={},
        description="the daemons' lateness. On the real clock also their memory, and the "
        "processor time that went to the run (`cpu_cores`), to the hypervisor "
        "(`machine_stolen`) and to keeping processors awake (`awake_cores`).",
    )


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
    point: Point = Field(description="the swept keys' values")
    clock: str = Field(default="real", description="real or virtual")
    segments: int = Field(
        default=1,
        description="the most packets that travelled as one aggregate. Every count is of wire "
        "packets.",
    )
    jain: float | None = Field(
        description="Jain's index of throughput / ideal; null if no flow had an ideal share above "
        "zero"
    )
    flows: list[FlowResult]
    groups: list[GroupResult] = []
    links: list[LinkResult]
    fidelity: Fidelity
    periods: list[Period] = Field(
        default=[], description="the rates and Jain's index again, for each stretch between changes"
    )
    changes: list[ChangeResult] = Field(
        default=[], description="what was done to a live testbed, and when"
    )
    time_s: list[float] = Field(default=[], description="the end of each interval of the series")
    warmup_s: float
    counters: dict[str, dict[str, int]] = Field(
        default={},
        description="of edges and SF-FC managers. `receivers` has the `packets` that reached the "
        "flows' receiving hosts after the warm-up, and how many of them were `marked`.",
    )
    notes: list[str] = []
    started: str
    guest_date: str | None = Field(
        default=None, description="the date that its commands saw in a guest, for FAIRBED_DATE"
    )
    host: Machine
    captures: str | None = None
    folder: str | None = Field(
        default=None,
        description="the run's own subfolder. Its name has the run's point, scheme and repeat, "
        "like `files-1-fifo-2`.",
    )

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
        """The busiest link; among those that are all but full, the one with the longest queue.

        Where links fail, it is enough to be that full before, during or after a failure. The way
        out of a host is left out, since it never runs the scheme.
        """
        links = [link for link in self.links if link.source != link.host]
        stretches = self._stretches(links) if len(links) > 2 else []

        def strain(link: LinkResult) -> tuple[float, float, float]:
            used, delay = min(link.utilization or 0.0, _ALL_BUT_FULL), link.queue_delay_ms
            if any(_is_full_in(link.series, intervals) for intervals in stretches):
                used = _ALL_BUT_FULL
            return (used, delay.p50, delay.p99) if delay else (used, -1.0, -1.0)

        return max(links, key=strain)

    def _stretches(self, links: list[LinkResult]) -> list[list[int]]:
        """Group the measured intervals by the links that are down. Empty if that never changes."""
        capacities = (x.series["capacity_bps"] for x in links if "capacity_bps" in x.series)
        found: dict[tuple[bool, ...], list[int]] = {}
        for index, (end_s, *each_bps) in enumerate(zip(self.time_s, *capacities, strict=False)):
            if end_s > self.warmup_s:
                found.setdefault(tuple(map(bool, each_bps)), []).append(index)
        return [*found.values()] if len(found) > 1 else []


def _is_full_in(series: Series, intervals: list[int]) -> bool:
    sent, capacity = (
        sum(series[key][index] or 0.0 for index in intervals) if key in series else 0.0
        for key in ("throughput_bps", "capacity_bps")
    )
    return capacity > 0 and sent >= _ALL_BUT_FULL * capacity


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
    ideal_bps: dict[str, float | None]
    transfers: dict[str, dict[str, Estimate | None]] = Field(
        default={},
        description="by flow, its main figures of `transfers` and `queries`, under keys like "
        "`transfers.slowdown.p99`",
    )


class SavedResult(Record):
    """All that `results.json` holds."""

    format: Literal[1] = 1
    name: str
    scenario: SavedTable = Field(
        description="resolved, and enough to run again. A default that depends on a swept key is "
        "left out, and is worked out again for each point."
    )
    host: Machine = Field(
        description="the machine's kernel, versions, driver and traffic tool. Each run has its "
        "own too."
    )
    seed: int
    repeats: int
    complete: bool = Field(
        description="false if runs are missing. After a crash, those of a large result may be in "
        "`run-*.json` beside it, which `--resume`, `report` and `fairbed.load` read."
    )
    command: str = Field(
        description="repeats it. The arguments of a command under `under` are left out."
    )
    inputs: dict[str, str] = Field(
        default={}, description="SHA-256 of each file that was used, by its name"
    )
    cc: list[str] = Field(default=[], description="the files and classes that `--cc` brought")
    companions: dict[str, dict[str, str]] = Field(
        default={},
        description="for each file of code among `inputs`, the input behind each header, module or "
        "data file that it needs",
    )
    edited: list[list[str | int]] = Field(
        default=[],
        description="the keys that `--set` changed. They override a `netem` line again when the "
        "result is run.",
    )
    summary: list[Summary] = Field(
        default=[], description="means and intervals. Its link figures are the busiest link's."
    )
    runs: list[Run]

    def run(self, scheme: str, repeat: int = 1, point: Point | None = None) -> Run:
        """The one run of this scheme, repeat and sweep point."""
        if all(run.scheme != scheme for run in self.runs):  # a plug-in's path is saved shorter
            ends = (run.scheme for run in self.runs if scheme.endswith(f"/{run.scheme}"))
            scheme = max(ends, key=len, default=scheme)
        found = [
            run
            for run in self.runs
            if (run.scheme, run.repeat) == (scheme, repeat) and point in (None, run.point)
        ]
        if len(found) != 1:
            raise KeyError(f"{len(found)} runs match {scheme!r}, repeat {repeat}, point {point}")
        return found[0]
