"""What a caller can ask of a live testbed, and the status that users see. All travels as JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict


@dataclass(frozen=True)
class Describe:
    pass


@dataclass(frozen=True)
class Change:
    links: Mapping[str, Mapping[str, Any]]  # values by link and scenario key
    scenario: Mapping[str, object]
    derived: Sequence[str]


@dataclass(frozen=True)
class Enter:
    node: str


@dataclass(frozen=True)
class Down:
    pass


Request = Describe | Change | Enter | Down
Counters = dict[str, Any]  # `PortStats.public`


class DaemonStatus(TypedDict):
    role: str
    pid: int | None
    queues: dict[str, Counters]


class FlowStatus(TypedDict):
    name: str
    received_bytes: int


class Status(TypedDict):
    name: str
    owner: int
    pid: int
    scheme: str
    uptime_s: float
    nodes: list[dict[str, str]]
    links: list[Counters]
    daemons: list[DaemonStatus]
    flows: list[FlowStatus]
    groups: list[FlowStatus]  # each with all the traffic below it
    scenario: Mapping[str, Any]
    derived: Sequence[str]


@dataclass(frozen=True)
class Reply:
    status: Status | None = None
    error: str = ""
    refused: bool = False
