"""How names resolve inside a testbed. Its mount namespace has its own copies of some files."""

import contextlib
import re
from collections.abc import Iterable
from ipaddress import IPv4Network
from pathlib import Path

from fairbed.datapath.system import linux
from fairbed.testbed.network.node import Node
from fairbed.testbed.process.resolver import NAMESERVER, RESOLVER, settings_in

_SWITCH = "/etc/nsswitch.conf"
_SCRATCH = "/proc/fs"  # hidden for a moment, so it must hold nothing that a process may be loading
_SYSTEMDS_MODULE = re.compile(r"[ \t]resolve\b([ \t]*\[[^]]*\])?")


def _replace(path: str, text: str) -> None:
    with contextlib.suppress(OSError):  # programs then still work by address
        linux.mount("tmpfs", _SCRATCH, "tmpfs")
        try:
            own = Path(_SCRATCH, "own")
            own.write_text(text, encoding="utf-8")
            own.chmod(0o644)
            linux.mount(str(own), path, None, linux.MS_BIND)
        finally:
            linux.unmount(_SCRATCH)


def name_nodes(nodes: Iterable[Node]) -> None:
    named = (node for node in nodes if len(node.name.split()) == 1 and "#" not in node.name)
    lines = ["127.0.0.1 localhost", *(f"{node.address} {node.name}" for node in named)]
    _replace("/etc/hosts", "\n".join(lines) + "\n")


def resolve_across_the_link(machine: IPv4Network) -> dict[str, str]:
    """Returns the IPv6 nameservers, by the spare addresses of the machine's block that stand in."""
    spare = [str(machine[index]) for index in (0, 1, 3)]  # a resolver asks at most three
    stand_ins: dict[str, str] = {}

    def in_ipv4(line: re.Match[str]) -> str:
        if ":" not in line[1] or not spare:
            return line[0]
        stand_ins[address := spare.pop()] = line[1]
        return f"nameserver {address}"

    resolver = NAMESERVER.sub(in_ipv4, settings_in(RESOLVER))
    if stand_ins:
        _replace(RESOLVER, resolver)
    # systemd's module and nscd answer through a file's socket, and so would go round the link.
    switch, count = _SYSTEMDS_MODULE.subn(" dns", settings_in(_SWITCH))
    if count:
        _replace(_SWITCH, switch)
    with contextlib.suppress(OSError):
        linux.mount("tmpfs", "/run/nscd", "tmpfs")
    return stand_ins
