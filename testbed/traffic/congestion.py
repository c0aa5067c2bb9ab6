"""Which congestion controls this kernel has."""

import socket
from functools import cache
from pathlib import Path

NEED_ECN = ("dctcp", "prague")


def loaded() -> list[str]:
    try:
        return Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    except OSError:
        return []


@cache
def kernel_has(name: str) -> bool:
    """Asking for it on a socket loads its module, for a user who may load modules."""
    if name in loaded():
        return True
    if not hasattr(socket, "TCP_CONGESTION"):  # not Linux: only a run can tell
        return True
    with socket.socket() as sock:
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
        except OSError:
            return False
    return name in loaded()
