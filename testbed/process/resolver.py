"""How programs on this machine look up names."""

import re
from pathlib import Path

RESOLVER = "/etc/resolv.conf"
NAMESERVER = re.compile(r"^nameserver[ \t]+(\S+)", re.M)


def settings_in(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def resolves_on_loopback() -> bool:
    servers = NAMESERVER.findall(settings_in(RESOLVER))
    return not servers or any(server.startswith("127.") for server in servers)
