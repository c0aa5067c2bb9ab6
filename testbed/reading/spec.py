"""The scenario format, key by key. Rules that span several keys are in `checks`."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model

from fairbed.datapath.link.impairments.jitter import DISTRIBUTIONS
from fairbed.testbed import values as v
from fairbed.testbed.reading.presets import PRESETS
from fairbed.testbed.traffic.flow import FlowType
from fairbed.testbed.traffic.types import flow_types

FLOW_TYPES = flow_types()
Tool = Annotated[str, v.keyword("iperf3", "builtin")]


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}


class ImpairmentSpec(Keys):
    """Each impairment is the file that is named after its key. The others qualify one."""

    loss: v.Probability | None = None
    loss_burst: v.Burst | None = None
    gemodel: v.Chain | None = None
    jitter: v.Delay | None = None
    distribution: Annotated[str, v.keyword(*DISTRIBUTIONS)] | None = None
    jitter_reorders: v.Switch | None = None
    reorder: v.Probability | None = None
    duplicate: v.Probability | None = None
    corrupt: v.Probability | None = None
    overhead: v.Overhead | None = None  # the transmitter itself adds this


class _Changeable(ImpairmentSpec):
    rate: v.Rate | None = None
    delay: v.Delay | None = None
    buffer: v.Buffer | None = None
    netem: str | None = None  # replaced by the keys that it stands for


class StepSpec(_Changeable):
    at: v.Moment
    up: v.Switch | None = None


class DirectionSpec(_Changeable):
    trace: str | None = None


class LinkSpec(DirectionSpec):
    source: v.Name = Field(alias="from")
    to: v.Name
    delay: v.Delay = 0.001
    loss: v.Probability = 0.0
    jitter: v.Delay = 0.0
    preset: Annotated[str, v.keyword(*PRESETS)] | None = None
    scheme: v.Name | None = None
    up: v.Switch = True
    schedule: list[StepSpec] | None = None
    reverse: DirectionSpec | None = None


class GroupSpec(Keys):
    name: v.Name
    parent: v.Name | None = None
    weight: v.Weight = 1.0
    rate: v.Rate | None = None


class HostSpec(Keys):
    name: v.Name
    at: v.Name
    weight: v.Weight = 1.0
    trusted: v.Switch = False
    group: v.Name | None = None
    ip: v.Version | None = None


class _AnyFlow(Keys):
    name: v.Name | None = None
    source: v.Name | None = Field(None, alias="from")
    to: v.Names | None = None
    type: Annotated[str, v.keyword(*FLOW_TYPES)] = "tcp"
    tool: Tool | None = None
    ip: v.Version | None = None
    count: v.Count | None = None
    rtt: v.Delays | None = None
    weight: v.Weights | None = None
    group: v.EachName | None = None
    dscp: v.Dscps | None = None
    access: v.Rates | None = None
    access_at: v.End | None = None
    access_buffer: v.Amount | None = None
    start: v.Moment | None = None
    stop: v.Moment | None = None
    active: list[tuple[v.Moment, v.Moment]] | None = None
    # These are for the types that list them in `shared_keys`.
    size: v.Size | None = None
    ecn: v.Switch | None = None
    cc: v.Words | None = None
    window: v.Amount | None = None
    rate: v.Rates | None = None

    def names(self) -> list[str]:
        """The name of each flow that this table stands for."""
        if self.count is None:
            return [self.name or self.type]
        return [f"{self.name}-{number}" for number in range(1, self.count + 1)]

    def kind(self) -> FlowType:
        """Its type, with that type's own keys."""
        given, kind = self.given(), FLOW_TYPES[self.type]
        return kind(**{x.name: given[x.name] for x in dataclasses.fields(kind) if x.name in given})


if TYPE_CHECKING:
    FlowSpec = _AnyFlow
else:
    _OWN_KEYS = (key for kind in FLOW_TYPES.values() for key in dataclasses.fields(kind))
    FlowSpec = create_model(
        "FlowSpec", __base__=_AnyFlow, **{key.name: (key.type | None, None) for key in _OWN_KEYS}
    )


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


class Spec(Keys):
    """A fairbed scenario."""

    description: str | None = None
    duration: v.Moment = 12.0
    warmup: v.Moment | None = None
    mtu: v.Mtu = 1500
    ip: v.Version = 4
    segments: v.Segments = "auto"
    schemes: Annotated[list[str], BeforeValidator(_listed)] = Field(
        ["fifo", "drr", "tuf"], min_length=1
    )
    tool: Tool | None = None
    weights: Annotated[str, v.keyword("given", "access")] = "given"
    link: list[LinkSpec] = []
    host: list[HostSpec] = []
    group: list[GroupSpec] | None = None
    flow: list[FlowSpec] = []
    scheme: dict[str, dict[str, Any]] = {}
    sweep: dict[str, list[Any]] = {}

    def routers(self) -> list[str]:
        return list(dict.fromkeys(end for link in self.link for end in (link.source, link.to)))

    def versions_of(self, flow: FlowSpec) -> set[int]:
        """Its own, else those that its hosts have set, else the scenario's."""
        ends = (flow.source, *(flow.to or ()))
        hosts = {host.ip for host in self.host if host.ip and host.name in ends}
        return {flow.ip} if flow.ip else hosts or {self.ip}

    def uses_ipv6(self) -> bool:
        return 6 in (self.ip, *(each.ip for each in self.host), *(each.ip for each in self.flow))

    def router_of(self, node: str | None) -> str:
        return next((host.at for host in self.host if host.name == node), node or "")

    def document(self) -> dict[str, Any]:
        """The scenario as a file would have it."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)
