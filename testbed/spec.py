"""The scenario format, key by key. Rules that span several keys are in `checks`."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from fairbed.testbed import fields as f

FlowType = Literal["tcp", "udp", "onoff", "layered", "short", "command", "probe"]
Tool = Annotated[Literal["iperf3", "builtin"], f.keyword("iperf3", "builtin")]

# The keys that only some types of flow have.
_TCP_KEYS = {"cc", "window", "size", "ecn"}
TYPE_KEYS: dict[str, set[str]] = {
    "tcp": _TCP_KEYS,
    "udp": {"rate", "size", "ecn"},
    "onoff": {"rate", "size", "ecn", "on", "off"},
    "layered": {"layers", "size", "source_tags", "rlm", "join_timer"},
    "short": _TCP_KEYS | {"arrivals", "transfer", "pareto"},
    "command": {"cc", "size", "ecn", "server", "client", "client_at"},
    "probe": {"every", "size"},
}
REQUIRED_KEYS: dict[str, dict[str, str]] = {
    "udp": {"rate": '"5Mbit"'},
    "onoff": {"rate": '"5Mbit"'},
    "layered": {"layers": '["1Mbit", "1Mbit"]'},
    "command": {"client": '["curl", "http://{server}/"]'},
}


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]


class Step(Table):
    at: f.Moment
    rate: f.Rate | None = None
    delay: f.Delay | None = None
    up: f.Switch | None = None


class Reverse(Table):
    rate: f.Rate | None = None
    delay: f.Delay | None = None
    buffer: f.Amount | None = None
    loss: f.Loss | None = None
    jitter: f.Delay | None = None
    trace: str | None = None


class Link(Table):
    source: f.Name = Field(alias="from")
    to: f.Name
    rate: f.Rate | None = None
    delay: f.Delay = 0.001
    buffer: f.Amount | None = None
    scheme: f.Name | None = None
    loss: f.Loss = 0.0
    jitter: f.Delay = 0.0
    up: f.Switch = True
    trace: str | None = None
    schedule: list[Step] | None = None
    reverse: Reverse | None = None


class Host(Table):
    name: f.Name
    at: f.Name
    weight: f.Weight = 1.0
    trusted: f.Switch = False


class Flow(Table):
    name: f.Name | None = None
    source: f.Name | None = Field(None, alias="from")
    to: f.Names | None = None
    type: Annotated[FlowType, f.keyword(*TYPE_KEYS)] = "tcp"
    tool: Tool | None = None
    count: f.Count | None = None
    rtt: f.Delays | None = None
    weight: f.Weights | None = None
    access: f.Rates | None = None
    access_at: Annotated[Literal["from", "to"], f.keyword("from", "to")] | None = None
    access_buffer: f.Amount | None = None
    start: f.Moment | None = None
    stop: f.Moment | None = None
    active: list[tuple[f.Moment, f.Moment]] | None = None
    size: f.Size | None = None
    ecn: f.Switch | None = None
    cc: f.Words | None = None
    window: f.Amount | None = None
    rate: f.Rates | None = None
    on: f.Span | None = None
    off: f.Span | None = None
    arrivals: f.Arrivals | None = None
    transfer: f.Transfer | None = None
    pareto: f.Shape | None = None
    layers: list[f.Rate] | None = Field(None, min_length=1, max_length=64)
    source_tags: f.Switch | None = None
    rlm: f.Switch | None = None
    join_timer: f.Span | None = None
    server: f.Arguments | None = None
    client: f.Arguments | None = None
    client_at: Annotated[Literal["from", "to"], f.keyword("from", "to")] | None = None
    every: f.Span | None = None

    def names(self) -> list[str]:
        """The name of each flow that this table stands for."""
        if self.count is None:
            return [self.name or self.type]
        return [f"{self.name}-{number}" for number in range(1, self.count + 1)]


class Spec(Table):
    """A fairbed scenario."""

    description: str | None = None
    duration: f.Moment = 12.0
    warmup: f.Moment | None = None
    mtu: f.Mtu = 1500
    schemes: Annotated[list[str], BeforeValidator(f.listed)] = Field(
        ["fifo", "drr", "tuf"], min_length=1
    )
    tool: Tool | None = None
    weights: Annotated[Literal["given", "access"], f.keyword("given", "access")] = "given"
    link: list[Link] = []
    host: list[Host] = []
    flow: list[Flow] = []
    scheme: dict[str, dict[str, Any]] = {}
    sweep: dict[str, list[Any]] = {}

    def routers(self) -> list[str]:
        return list(dict.fromkeys(end for link in self.link for end in (link.source, link.to)))

    def router_of(self, node: str | None) -> str:
        return next((host.at for host in self.host if host.name == node), node or "")

    def document(self) -> dict[str, Any]:
        """The scenario as a file would have it."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)
