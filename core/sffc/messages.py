"""SF-FC's control packets. All numbers are big-endian.

    version (1 byte), kind (1), entries (2), then for each entry:
    source (4), destination (4), source port (2), destination port (2), protocol (1),
    has ports (1), bytes arrived (4), bytes departed (4)

A discovery travels towards a flow's source; the first SF-FC router that carries the flow answers
with an offer; reports then go to that router.
"""

import struct
from enum import IntEnum
from typing import Final, NamedTuple

PROTOCOL: Final = 253  # for experiments (RFC 3692)
VERSION: Final = 1
MAX_ENTRIES: Final = 24  # fits the smallest MTU
_HEADER: Final = struct.Struct("!BBH")
_ENTRY: Final = struct.Struct("!8s4ss?II")
_MOST_BYTES: Final = 0xFFFFFFFF


class Kind(IntEnum):
    DISCOVERY = 1
    OFFER = 2
    REPORT = 3


class FlowState(NamedTuple):
    flow: bytes
    arrived: int = 1
    departed: int = 1


def is_reportable(flow: bytes) -> bool:
    """Whether a flow key is IPv4's, with or without ports."""
    return len(flow) in (9, 13)


def encode(kind: Kind, states: list[FlowState]) -> bytes:
    entries = (
        _ENTRY.pack(
            state.flow[:8],
            state.flow[8:-1],
            state.flow[-1:],
            len(state.flow) == 13,
            min(state.arrived, _MOST_BYTES),
            min(state.departed, _MOST_BYTES),
        )
        for state in states
    )
    return _HEADER.pack(VERSION, kind, len(states)) + b"".join(entries)


def decode(data: bytes) -> tuple[Kind, list[FlowState]] | None:
    """None if the message is malformed."""
    if len(data) < _HEADER.size:
        return None
    version, kind, count = _HEADER.unpack_from(data)
    if version != VERSION or kind not in tuple(Kind) or not 1 <= count <= MAX_ENTRIES:
        return None
    if len(data) != _HEADER.size + count * _ENTRY.size:
        return None
    states = [
        FlowState(addresses + (ports if has_ports else b"") + protocol, arrived, departed)
        for addresses, ports, protocol, has_ports, arrived, departed in _ENTRY.iter_unpack(
            data[_HEADER.size :]
        )
    ]
    if any(not state.arrived or state.departed > state.arrived for state in states):
        return None
    return Kind(kind), states
