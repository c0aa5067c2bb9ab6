"""SF-FC's control packets. All numbers are big-endian.

    version (1 byte), kind (1), entries (2), then for each entry:
    source (4), destination (4), source port (2), destination port (2), protocol (1),
    has ports (1), bytes arrived (4), bytes departed (4)

Version 2 has addresses of 16 bytes. The control packets themselves are always IPv4.

A discovery travels towards a flow's source; the first SF-FC router that carries the flow answers
with an offer; reports then go to that router.
"""

import struct
from enum import IntEnum
from typing import Final, NamedTuple

from fairbed.datapath.family import TWIN_PREFIX
from fairbed.datapath.packet import ends_of

PROTOCOL: Final = 253  # for experiments (RFC 3692)
VERSION: Final = 1
MAX_ENTRIES: Final = 24  # fits each family's smallest MTU
_HEADER: Final = struct.Struct("!BBH")
_ENTRIES: Final = {VERSION: struct.Struct("!8s4ss?II"), 2: struct.Struct("!32s4ss?II")}
_MOST_BYTES: Final = 0xFFFFFFFF


class Kind(IntEnum):
    DISCOVERY = 1
    OFFER = 2
    REPORT = 3


class FlowState(NamedTuple):
    flow: bytes
    arrived: int = 1
    departed: int = 1


def way_to(flow: bytes) -> bytes:
    """The IPv4 address of a flow's source; empty if none is known, as outside a testbed."""
    source = ends_of(flow)[0].removeprefix(TWIN_PREFIX)
    return source if len(source) == 4 and len(flow) % 4 == 1 else b""


def encode(kind: Kind, states: list[FlowState]) -> bytes:
    """The flows must be of one family."""
    version = VERSION if len(states[0].flow) < 32 else 2
    entries = []
    for state in states:
        source, destination, ports = ends_of(state.flow)
        counts = min(state.arrived, _MOST_BYTES), min(state.departed, _MOST_BYTES)
        fields = source + destination, ports, state.flow[-1:], bool(ports), *counts
        entries.append(_ENTRIES[version].pack(*fields))
    return _HEADER.pack(version, kind, len(states)) + b"".join(entries)


def decode(data: bytes) -> tuple[Kind, list[FlowState]] | None:
    """None if the message is malformed."""
    if len(data) < _HEADER.size:
        return None
    version, kind, count = _HEADER.unpack_from(data)
    if version not in _ENTRIES or kind not in tuple(Kind) or not 1 <= count <= MAX_ENTRIES:
        return None
    if len(data) != _HEADER.size + count * _ENTRIES[version].size:
        return None
    states = [
        FlowState(addresses + (ports if has_ports else b"") + protocol, arrived, departed)
        for addresses, ports, protocol, has_ports, arrived, departed in _ENTRIES[
            version
        ].iter_unpack(data[_HEADER.size :])
    ]
    if any(not state.arrived or state.departed > state.arrived for state in states):
        return None
    return Kind(kind), states
