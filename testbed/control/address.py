"""Where a live testbed listens.

The socket is in the abstract namespace, so it vanishes with its supervisor and a dead testbed
leaves no state. Anyone can connect to such a socket, so each side checks who the other is.
"""

import re
import socket
import struct
from pathlib import Path
from typing import NamedTuple

from fairbed.datapath.errors import InputError

_NAME = re.compile(r"[\w.-]+")
_MOST_NAME_BYTES = 64
_CREDENTIALS = struct.Struct("=iII")


def address(owner: int, name: str) -> bytes:
    if not _NAME.fullmatch(name) or len(name.encode()) > _MOST_NAME_BYTES:
        raise InputError(f'"{name}" cannot name a testbed; use a short word, like lab-2')
    return f"\0fairbed/{owner}/{name}".encode()


def listed() -> list[tuple[int, str]]:
    """The owner and name of each live testbed on this machine."""
    table = Path("/proc/net/unix").read_bytes().decode(errors="replace")
    found = re.findall(r" @fairbed/(\d+)/([\w.-]+)$", table, re.M)
    return sorted({(int(owner), name) for owner, name in found})


class Peer(NamedTuple):
    pid: int
    user: int
    group: int


def peer(sock: socket.socket) -> Peer:
    credentials = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return Peer(*_CREDENTIALS.unpack(credentials))


def listen(owner: int, name: str) -> socket.socket:
    """In the network namespace that the caller is in."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(address(owner, name))
    except OSError as error:
        raise InputError(
            f'a testbed named "{name}" is already up; take it down, or choose another --name'
        ) from error
    listener.listen(256)
    return listener
