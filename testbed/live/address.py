"""Where a live testbed listens, and how its callers talk to it.

The socket is in the abstract namespace, so it vanishes with its supervisor and a dead testbed
leaves no state. Anyone can connect to such a socket, so each side checks who the other is. The
messages are JSON, one each way, since the two sides may be different users.
"""

import json
import re
import socket
import struct
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import get_args

from fairbed.datapath.errors import InputError
from fairbed.testbed.live.messages import Reply, Request

NAMESPACES = ("user", "mnt", "pid", "net")
_NAME = re.compile(r"[\w.-]+")
_MOST_NAME_BYTES = 64
_MOST_MESSAGE_BYTES = 64 << 20
_CREDENTIALS = struct.Struct("=iII")
_KINDS = {kind.__name__: kind for kind in get_args(Request | Reply)}


def address(owner: int, name: str) -> bytes:
    if not _NAME.fullmatch(name) or len(name.encode()) > _MOST_NAME_BYTES:
        raise InputError(f'"{name}" cannot name a testbed; use a short word, like lab-2')
    return f"\0fairbed/{owner}/{name}".encode()


def listed() -> list[tuple[int, str]]:
    """The owner and name of each live testbed on this machine."""
    table = Path("/proc/net/unix").read_bytes().decode(errors="replace")
    found = re.findall(r" @fairbed/(\d+)/([\w.-]+)$", table, re.M)
    return sorted({(int(owner), name) for owner, name in found})


def peer(sock: socket.socket) -> tuple[int, int]:
    """The process and user IDs at the other end."""
    pid, user, _ = _CREDENTIALS.unpack(
        sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    )
    return pid, user


def send(sock: socket.socket, message: Request | Reply, fds: Sequence[int] = ()) -> None:
    data = json.dumps([type(message).__name__, asdict(message)]).encode() + b"\n"
    socket.send_fds(sock, [data[:1]], fds) if fds else sock.sendall(data[:1])
    sock.sendall(data[1:])


def receive(sock: socket.socket) -> tuple[Request | Reply, list[int]]:
    """Raises ValueError, KeyError or TypeError for what is no message."""
    first, fds, _, _ = socket.recv_fds(sock, 1, len(NAMESPACES))
    with sock.makefile("rb") as stream:
        name, fields = json.loads(first + stream.readline(_MOST_MESSAGE_BYTES))
    return _KINDS[name](**fields), fds
