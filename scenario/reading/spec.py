"""The scenario format, key by key. Rules that span several keys are in `checks`."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, create_model

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.catalogue import IMPAIRMENTS, MEDIA
from fairbed.datapath.link.feature import Feature
from fairbed.datapath.link.trace import Trace
from fairbed.datapath.system.clock import REAL, VIRTUAL
from fairbed.scenario import values as v
from fairbed.scenario.flow_keys import FlowKeys, flow_types, variant_of
from fairbed.scenario.presets import PRESETS
from fairbed.scenario.reading.document import Tables
from fairbed.scenario.tcp import TcpTable
from fairbed.scenario.traces.log import Log, TraceOptions

FLOW_TYPES = flow_types()
LOG_KEYS = ("trace", "delay_trace")
# Every key of a table that names a file. Results, resumed runs and clusters all go by this list.
FILE_KEYS = {"link": LOG_KEYS, "host": ("phy_trace",), "flow": ("sizes",)}
Tool = Annotated[str, v.keyword("iperf3", "builtin")]


def _key(default: Any, meaning: str, alias: str | None = None) -> Any:
    """The meaning goes into the schema and the manual. A default of `...` makes it required."""
    return Field(default, description=meaning, alias=alias)


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    def given(self) -> Tables:
        return {key: value for key, value in self if value is not None}


def _keys_of(features: Iterable[Feature[Any]]) -> dict[str, Any]:
    return {
        key: (Annotated[Any, reader] | None, _key(None, meaning))
        for feature in features
        for key, (reader, meaning) in feature.keys.items()
    }


if TYPE_CHECKING:

    class _Impairments(Keys): ...

    class _Media(Keys): ...

else:
    _Impairments = create_model("_Impairments", __base__=Keys, **_keys_of(IMPAIRMENTS))
    _Media = create_model("_Media", __base__=Keys, **_keys_of(MEDIA))


class ImpairmentSpec(_Impairments):
    """The keys that the impairments bring, and those of the queue's and the policer's stages."""

    overhead: v.Overhead | None = _key(
        None, "Bytes that the line adds to each packet. `rate` then counts those too."
    )
    police: v.Police | None = _key(
        None,
        'A policer ahead of the queue and of any netem line, like `{ rate = "5Mbit", burst = '
        '"100kB" }`. `false` is no policer. Its bucket starts full, and must hold at least one '
        "packet. It counts IP bytes and the link's `overhead`, unless its table has an `overhead` "
        "of its own. A dotted key changes one part of it, as in `link.0.police.rate=2Mbit`. A "
        "run with a policer has no aggregates.",
    )


# What `Conditions.impairments` holds.
FEATURE_KEYS = (*ImpairmentSpec.model_fields, *_Media.model_fields)


class _Changeable(ImpairmentSpec, _Media):
    rate: v.Rate | None = _key(
        None, "Like `10Mbit`. A link needs one, unless `trace`, `preset` or `netem` gives it."
    )
    delay: v.Delay | None = _key(None, "The propagation delay, one way")
    buffer: v.Buffer | None = _key(
        None,
        "An amount, or a time like `500ms`. By default it is 100 ms, but at least ten packets and "
        "at most 50 MB. A time is turned into bytes, at the rate that each direction has when "
        "the buffer is set.",
    )
    netem: str | None = _key(None, "Lines for `tc`, with netem, tbf or htb, in place of other keys")


class StepSpec(_Changeable):
    at: v.Moment = _key(..., "The moment of the change")
    up: v.Switch | None = _key(None, "`false` takes the link down")


class DirectionSpec(_Changeable):
    scheme: v.SchemeName | None = _key(
        None,
        "Pins this link's scheme in both directions, by name or in tc's words. In `reverse`, it "
        "pins that of the way back alone. One run can have only one kind of label.",
    )
    trace: str | None = _key(
        None,
        "A log of this direction's rate, relative to the scenario file. The way back runs at "
        "`rate`, or else at the log's mean.",
    )
    trace_columns: v.Columns | None = _key(
        None, "A table's columns of time and rate, by their headings or their numbers from 1"
    )
    trace_unit: v.Units | None = _key(
        None, 'The rate\'s unit, like `kbit`; or the time\'s and the rate\'s, like `["ms", "kbit"]`'
    )
    delay_trace: str | None = _key(None, "A log of the delay. Like `delay`, it holds both ways.")
    delay_trace_columns: v.Columns | None = _key(None, "As `trace_columns`, for that log")
    delay_trace_unit: v.Units | None = _key(None, "As `trace_unit`, for that log")
    delay_trace_is: Annotated[str, v.keyword("one-way", "round-trip")] | None = _key(
        None, "`one-way` or `round-trip`, if its heading does not say"
    )

    def wanted(self, key: str) -> TraceOptions:
        """What it says of its `trace`, or of its `delay_trace`."""
        if key == "trace":
            return TraceOptions(key, self.trace_columns or (), self.trace_unit or ())
        columns, units = self.delay_trace_columns, self.delay_trace_unit
        if self.trace is None:
            columns, units = columns or self.trace_columns, units or self.trace_unit
        is_round_trip = None if self.delay_trace_is is None else self.delay_trace_is == "round-trip"
        return TraceOptions(key, columns or (), units or (), is_round_trip)

    def log(self, key: str) -> Log | None:
        path = getattr(self, key)
        if path is None:
            return None
        from fairbed.scenario.traces.formats import load_log  # slow to load, and seldom needed

        return load_log(Path(path), self.wanted(key))

    def capacity(self) -> Trace | None:
        log = self.log("trace")
        return log.content if log and isinstance(log.content, Trace) else None

    def traced(self) -> dict[str, float]:
        """The keys that its logs set, each with its log's mean."""
        logs = {"rate": self.log("trace"), "delay": self.log("delay_trace")}
        return {key: float(f"{log.mean:.6g}") for key, log in logs.items() if log}


class AccessPointSpec(Keys):
    """The keys of a link that is Wi-Fi."""

    medium: Annotated[str, v.keyword("wire", "wifi")] | None = _key(
        None,
        "`wifi` makes `from` an access point, and each host at `to` a station. The link then has "
        "no `rate`. By default it is a `wire`.",
    )
    phy_rate: v.PhyRate | None = _key(
        None, "The rate of the stations that have none of their own. By default `144.4Mbit`."
    )
    frame_error: v.Probability | None = _key(
        None, "The same for their `frame_error`. By default 0."
    )
    ampdu_frames: v.Frames | None = _key(
        None, "The most frames in one transmission. By default 64, which is the most."
    )
    ampdu_size: v.Bytes | None = _key(None, "The most bytes in those frames. By default 65,535.")
    ampdu_time: v.AmpduTime | None = _key(
        None, "The most time that they take, with their preamble. By default `4ms`."
    )
    retries: v.Retries | None = _key(
        None, "How often a frame is sent again before it is dropped. By default 7."
    )

    @property
    def is_wifi(self) -> bool:
        return self.medium == "wifi"


class LinkSpec(AccessPointSpec, DirectionSpec):
    name: v.Name | None = _key(None, "To use in place of its number, as in `link.wan.rate`")
    source: v.Name = _key(..., "A router. Routers exist by being named.", alias="from")
    to: v.Name = _key(..., "The router at the other end")
    delay: v.Delay = _key(0.001, "The propagation delay, one way")
    loss: v.Probability = 0.0
    jitter: v.Delay = 0.0
    preset: Annotated[str, v.keyword(*PRESETS)] | None = _key(
        None,
        "A named network, like `3g`, with `from` on the server's side. The link's own keys "
        "override it.",
    )
    up: v.Switch = _key(
        True,
        "A link that goes down loses its buffer and the packet that it was sending, and "
        "routes move round it",
    )
    noise: v.Switch = _key(
        True,
        "`false` takes away the random delay with which packets meet a busy queue. Use it only to "
        "study phase effects.",
    )
    schedule: list[StepSpec] | None = _key(
        None,
        'Changes during the run, like `[{ at = "6s", rate = "2Mbit" }]`. They apply both ways, '
        "except to what `reverse` sets. A new rate or delay loses no packet. It applies at once, "
        "also to the packet that is being sent.",
    )
    reverse: DirectionSpec | None = _key(
        None, "A table with the way back's own `rate`, `delay`, `buffer`, `scheme` and so on"
    )

    def schemes(self, compared: str) -> tuple[str, str]:
        """Return the scheme of each direction, in a run of the one that is being compared."""
        forward = self.scheme or compared
        return forward, (self.reverse and self.reverse.scheme) or forward


class MemberSpec(Keys):
    """A group's place in the tree."""

    name: v.Name = _key(..., "What flows, hosts and other groups call it")
    parent: v.Name | None = _key(
        None, "The group that it belongs to. A tree may be eight levels deep."
    )
    weight: v.Weight = _key(1.0, "Its weight against the other members of its parent")


class GroupSpec(MemberSpec):
    rate: v.Rate | None = _key(
        None, "A cap on all the flows below it, on each link and in each direction"
    )


class _Radio(Keys):
    phy_rate: v.PhyRate | None = _key(
        None, "The rate at which its frames are sent, both ways. By default the link's `phy_rate`."
    )
    frame_error: v.Probability | None = _key(
        None, "The chance that one of its frames is damaged, and so must be sent again"
    )


class StationStepSpec(_Radio):
    at: v.Moment = _key(..., "The moment of the change")


class StationSpec(_Radio):
    """The keys of a host behind Wi-Fi."""

    schedule: list[StationStepSpec] | None = _key(
        None, 'Changes of those two during the run, like `[{ at = "6s", phy_rate = "7.2Mbit" }]`'
    )
    phy_trace: str | None = _key(None, "A log of its `phy_rate`, relative to the scenario file")
    phy_trace_columns: v.Columns | None = _key(None, "As a link's `trace_columns`, for that log")
    phy_trace_unit: v.Units | None = _key(None, "As a link's `trace_unit`, for that log")

    def log(self) -> Log | None:
        if self.phy_trace is None:
            return None
        from fairbed.scenario.traces.formats import load_log  # slow to load, and seldom needed

        wanted = TraceOptions("phy_trace", self.phy_trace_columns or (), self.phy_trace_unit or ())
        return load_log(Path(self.phy_trace), wanted)


class HostSpec(StationSpec):
    name: v.Name = _key(..., "What flows and `fairbed exec` call it")
    at: v.Name = _key(..., "Its router")
    rate: v.Rate | None = _key(
        None,
        "Gives it a line of its own, both ways, which its flows share. The way to the host runs "
        "the scheme that is being compared. On the way out, flows and groups take turns by their "
        "weights, one packet at a time, and no cap holds. The edge labels a packet after that. "
        "Linux fragments a datagram only after the line, so a flow's `size` must fit the MTU, and "
        "a program that sends larger ones makes its run unfaithful. A line is refused under "
        "`sffc`.",
    )
    delay: v.Delay | None = _key(
        None,
        "That line's delay, one way. By default it has none. TCP counts a packet as waiting until "
        "it has crossed the line. So the way out has at most 100 µs of the delay, and the way in "
        "makes up the round trip.",
    )
    buffer: v.Buffer | None = _key(
        None,
        "That line's buffer on the way to the host. By default it is as for a link. On the way "
        "out, TCP holds back and so loses nothing. Datagrams are dropped there once about 1,000 "
        "packets or 20 ms wait, whichever is more.",
    )
    weight: v.Weight = _key(1.0, "The weight of each flow that it sends")
    trusted: v.Switch = _key(False, "`true` keeps the labels that it writes itself")
    group: v.Name | None = _key(None, "The group of its traffic, in both directions")
    ip: v.Version | None = _key(
        None, "The family of its flows, and of the address that its name stands for"
    )
    tcp: TcpTable | None = _key(None, "Its own settings of TCP, which override the scenario's")


class FabricSpec(Keys):
    """A leaf-spine, in which every leaf has a link to every spine."""

    leaves: v.Count = _key(..., "The switches that have hosts: `leaf0`, `leaf1` and so on")
    spines: v.Count = _key(
        ..., "The switches that join them: `spine0` and so on. A single leaf may have 0."
    )
    hosts: v.Count = _key(..., "The hosts at each leaf. They are `h0` upwards, leaf by leaf.")
    rate: v.Rate = _key(..., "Of each link between switches, such as `leaf0-spine1`")
    host_rate: v.Rate | None = _key(None, "Of each host's line. By default `rate`.")
    delay: v.Delay = _key(5e-6, "Of each link and each line, one way")
    buffer: v.Buffer | None = _key(
        None, "Of each port of a switch. By default 1 MB, or a link's default if that is less."
    )
    host_buffer: v.Buffer | None = _key(None, "Of the ports that lead to hosts, if it differs")
    noise: v.Switch = _key(True, "As a link's `noise`, for all ports")


class _AnyFlow(Keys):
    name: v.Name | None = _key(
        None, "By default its type. With `count`, the flows are `web-1`, `web-2` and so on."
    )
    source: v.Senders | None = _key(
        None,
        "A host, or a router, where the flow gets a host of its own. It may be left out if there "
        "is only one link. A list gives a flow from each, and with `count` the flows take them in "
        "turn. A `short` or a `query` stays one flow.",
        alias="from",
    )
    to: v.Names | None = _key(None, "The same for the receiver")
    type: Annotated[str, v.keyword(*FLOW_TYPES)] = _key("tcp", "What it sends")
    tool: Tool | None = _key(None, "By default the scenario's")
    ip: v.Version | None = _key(
        None, "4 or 6. By default that of its hosts, or else the scenario's."
    )
    count: v.Count | None = _key(
        None, "How many such flows there are. 0 leaves them out, as for a baseline."
    )
    rtt: v.Delays | None = _key(
        None,
        "The propagation round trip, path included. Each direction gets half of the extra delay. "
        "The exception is a `tcp`, `udp`, `onoff` or `probe` flow that runs through all the "
        "measured time, whose extra delay is all on the way back. That saves work, and none of "
        "its figures can tell the difference.",
    )
    weight: v.Weights | None = _key(
        None,
        "1 by default. It counts in the ideal share, and under `tuf`, `tuf+`, `csfq`, "
        "`hcsfq`, `aifo`, `drr`, `drr+`, `sffc` and `airtime`.",
    )
    group: v.EachName | None = _key(
        None,
        "The group that it shares with. By default its sending host's, or else its receiving "
        "host's.",
    )
    dscp: v.Dscps | None = _key(
        None,
        "A name like `EF`, or a number up to 63. Under a scheme with labels the edge replaces"
        " it, and the run's notes say so.",
    )
    access: v.Rates | None = _key(
        None, "The rate of the flow's own line, which is a drop-tail FIFO"
    )
    access_at: v.End | None = _key(
        None, "`to` puts that line at the receiver, and not at the sender"
    )
    access_buffer: v.Amount | None = _key(
        None, "That line's buffer. By default it holds one round trip, and at least ten packets."
    )
    start: v.Moment | None = _key(None, "When it begins. By default, with the run.")
    stop: v.Moment | None = _key(None, "When it ends. By default, with the run.")
    active: list[tuple[v.Moment, v.Moment]] | None = _key(
        None, 'Several periods, like `[["4s", "8s"], ["12s", "16s"]]`'
    )
    # These are for the types that list them in `shared_keys`.
    size: v.Size | None = _key(
        None,
        "IP bytes in a packet: by default the MTU, or 64 for a `probe`. UDP above the MTU is "
        "fragmented, in IPv4 only.",
    )
    ecn: v.Switch | None = _key(
        None,
        "By default TCP uses ECN if the scheme's `ecn` is on, and DCTCP always does. UDP with "
        "`true` claims ECN and ignores the marks.",
    )
    cc: v.Words | None = _key(
        None,
        "TCP's congestion control: the kernel's, or one from `--cc`. By default it is `cubic`.",
    )
    window: v.Amount | None = _key(None, "Caps the receiver's window. It needs the built-in tool.")
    rate: v.Rates | None = _key(None, "How fast UDP is sent")
    tcp: TcpTable | None = _key(None, "Settings of TCP at both ends, which override its hosts'")

    def names(self) -> list[str]:
        """The name of each flow that this table stands for."""
        if self.count is None:
            return [self.name or self.type]
        return [f"{self.name}-{number}" for number in range(1, self.count + 1)]

    def is_multicast(self) -> bool:
        """Whether each of its several receivers has figures of its own."""
        return len(self.to or ()) > 1 and not FLOW_TYPES[self.type].pools_hosts

    def kind(self) -> FlowKeys:
        """Its type, with that type's own keys."""
        given = self.given()
        kind = variant_of(FLOW_TYPES[self.type], given)
        return kind(**{x.name: given[x.name] for x in dataclasses.fields(kind) if x.name in given})


if TYPE_CHECKING:
    FlowSpec = _AnyFlow
else:
    _OWN_KEYS = (key for kind in FLOW_TYPES.values() for key in dataclasses.fields(kind))
    FlowSpec = create_model(
        "FlowSpec", __base__=_AnyFlow, **{key.name: (key.type | None, None) for key in _OWN_KEYS}
    )


def _not_a_name(value: object) -> object:
    if isinstance(value, str):
        raise InputError("each flow has its own; move it into a [[flow]] table")
    return value


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


class Spec(Keys):
    """A fairbed scenario."""

    description: str | None = _key(None, "A line for the report")
    duration: v.Moment = _key(12.0, "The length of a run, including the warm-up")
    warmup: v.Moment | None = _key(
        None, "The first part of a run, which is left out of the averages. By default a quarter."
    )
    sample: v.Moment | None = _key(
        None,
        "The interval of the series: 1 ms or more, and on the real clock 10 ms or more. By "
        "default it is 100 ms, or longer in large runs.",
    )
    files: Annotated[list[str], BeforeValidator(_listed)] | None = _key(
        None,
        "Files and folders that command flows need, relative to the scenario file. The commands "
        "then run in a folder with copies of them, which is removed after each run.",
    )
    clock: Annotated[str, v.keyword(REAL, VIRTUAL)] = _key(
        REAL, "`virtual` runs it in a guest kernel, where one seed always gives the same result"
    )
    mtu: v.Mtu = _key(1500, "From 576 to 9000, or with IPv6 from 1280")
    ip: v.Version = _key(
        4, "4 or 6. A flow or a host may set its own, so both families can share a link."
    )
    segments: v.Segments = _key(
        "auto", "The most packets that travel as one aggregate, up to 64. 1 turns aggregates off."
    )
    schemes: Annotated[list[str], BeforeValidator(_listed)] = Field(
        ["fifo", "drr", "tuf"],
        min_length=1,
        description="The schemes to compare without `--scheme`",
    )
    tool: Tool | None = _key(
        None,
        "What sends `tcp` and `udp` flows: `iperf3` or `builtin`. By default it is iperf3 on the "
        "real clock, for up to 64 flows. The built-in tool also stands in where iperf3 is "
        "missing, and for the UDP of iperf3 3.16 and 3.17, which spin. The result says which was "
        "used.",
    )
    weights: Annotated[str, v.keyword("given", "access")] = _key(
        "given", "`access` makes each flow's weight proportional to its `access`"
    )
    tcp: TcpTable | None = _key(
        None, 'Settings of TCP for all hosts, like `{ rto_min = "1ms", initcwnd = 4 }`'
    )
    routing: Annotated[str, v.keyword("single", "ecmp")] | None = _key(
        None,
        "`ecmp` spreads flows over the paths that have the fewest links, by a hash of the seed. "
        "By default a `fabric` has it, and any other network takes a `single` path. Under ECMP, "
        "each router and each direction chooses by itself, whatever the scheme. The connections "
        "of a `command` share one path, as does all that one host of a live testbed sends to "
        "another. A multicast stream keeps its usual tree. A flow's `rtt` must cover its longest "
        "path. When a link goes down, packets that were heading for it go on from the router that "
        "they reach, which may send them back.",
    )
    fabric: FabricSpec | None = _key(None, "A table that writes a leaf-spine's links and hosts")
    link: list[LinkSpec] = _key([], "The `[[link]]` tables")
    host: list[HostSpec] = _key([], "The `[[host]]` tables")
    group: list[GroupSpec] | None = _key(None, "The `[[group]]` tables")
    flow: list[FlowSpec] = _key([], "The `[[flow]]` tables")
    scheme: dict[str, Tables] = _key(
        {}, "A table of parameters for each scheme, like `[scheme.red]`"
    )
    cc: Annotated[dict[str, Tables], BeforeValidator(_not_a_name)] | None = _key(
        None, "A table of parameters for each congestion control from `--cc`, like `[cc.mine]`"
    )
    sweep: dict[str, list[Any]] = _key({}, "Dotted keys, each with a list of values to run")
    _inherited: dict[str, list[frozenset[str]]] = PrivateAttr(default_factory=dict)

    def note_inherited(self, array: str, keys: list[frozenset[str]]) -> None:
        """Note what the fabric gave each table that was written. All later tables are its own."""
        self._inherited[array] = keys

    def routers(self) -> list[str]:
        """With no links, hosts' lines may still meet at a router."""
        ends = [end for link in self.link for end in (link.source, link.to)]
        return list(dict.fromkeys(ends or (host.at for host in self.host if host.rate)))

    def senders_of(self, flow: FlowSpec) -> list[str]:
        """Return the hosts and routers that the flow names as its senders."""
        if between := getattr(flow, "between", None):
            return [host.name for host in self.host] if between == ["all"] else between
        listed = [flow.source] if isinstance(flow.source, str) else flow.source or []
        return listed[: getattr(flow, "fan_in", None)]

    def receivers_of(self, flow: FlowSpec) -> list[str]:
        return self.senders_of(flow) if getattr(flow, "between", None) else flow.to or []

    def is_among_many(self, flow: FlowSpec) -> bool:
        """Whether it is one flow with several senders or receivers, each pair by its own path."""
        is_several = len(self.senders_of(flow)) > 1 or len(self.receivers_of(flow)) > 1
        return is_several and FLOW_TYPES[flow.type].pools_hosts

    def versions_of(self, flow: FlowSpec) -> set[int]:
        """Its own, else those that its hosts have set, else the scenario's."""
        ends = {*self.senders_of(flow), *self.receivers_of(flow)}
        hosts = {host.ip for host in self.host if host.ip and host.name in ends}
        return {flow.ip} if flow.ip else hosts or {self.ip}

    def uses_ipv6(self) -> bool:
        return 6 in (self.ip, *(each.ip for each in self.host), *(each.ip for each in self.flow))

    def router_of(self, node: str | None) -> str:
        return next((host.at for host in self.host if host.name == node), node or "")

    def terminal_of(self, node: str | None) -> str:
        """Return where paths begin and end for a node: at its line, or else at its router."""
        return next((x.at for x in self.host if x.name == node and not x.rate), node or "")

    def document(self) -> Tables:
        """The scenario as a file would have it."""
        tables = self.model_dump(mode="json", by_alias=True, exclude_none=True)
        for array, inherited in self._inherited.items():
            tables[array] = [
                {key: value for key, value in table.items() if key not in keys}
                for table, keys in zip(tables[array], inherited, strict=False)
            ]
        return tables

    def document_in_full(self) -> Tables:
        """The same, with a table for each link and host in place of a fabric."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True, exclude={"fabric"})
