"""Tries each prerequisite for real, and names the remedy for each that fails."""

import os
import platform
import shutil
import socket
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from fairbed.datapath.errors import FairbedError
from fairbed.testbed import congestion

_STOCK_BUFFER_BYTES = 1 << 20


@dataclass(frozen=True)
class Finding:
    subject: str
    ok: bool
    detail: str
    required: bool = True


def _setting(path: str) -> str:
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""


def _namespace_remedy() -> str:
    if Path("/.dockerenv").exists() or Path("/run/.containerenv").exists():
        return "this is a container: start it with --privileged, and load modules on its host"
    if os.geteuid() == 0:
        return "root needs CAP_SYS_ADMIN and CAP_NET_ADMIN; in Docker, add --privileged"
    if _setting("/proc/sys/kernel/apparmor_restrict_unprivileged_userns") == "1":
        return "Ubuntu's AppArmor limits user namespaces: use sudo, or give Python a userns profile"
    return "unprivileged user namespaces are switched off or limited here: use sudo"


def _module_remedy() -> str:
    remedy = (
        "sudo modprobe -a veth nf_tables nfnetlink_queue nft_queue nft_compat xt_NFQUEUE tcp_diag"
    )
    if "microsoft" in platform.release().lower():
        return f"WSL needs version 2 and a recent kernel (`wsl --update`), then {remedy}"
    return remedy


def _try_testbed(scheme: str, driver: str = "netlink") -> str | None:
    """Send packets through a real testbed; the error, if that fails."""
    from fairbed.scenario import Scenario, document_of
    from fairbed.testbed.planner import make_plan
    from fairbed.testbed.run import measure
    from fairbed.testbed.validation import validate

    scenario = Scenario(duration="0.2s", warmup=0, tool="builtin").link("a", "b", rate="10Mbit")
    document = document_of(scenario.flow("test", "a", "b", cc="reno"))
    try:
        measurement = measure(make_plan(validate(document, [scheme]), scheme, 0, driver))
    except FairbedError as error:
        return str(error).removesuffix("; `fairbed doctor` says more")
    return None if measurement.flows["test"].application_bytes[-1] else "no data came through"


def _essentials() -> Iterator[Finding]:
    if sys.platform != "linux":
        remedy = "use a Linux virtual machine (Lima, UTM or Multipass on macOS; WSL2 on Windows)"
        yield Finding("Linux", False, f"this is {platform.system()}: {remedy}")
        return
    yield Finding("Linux", True, platform.release())
    failure = _try_testbed("fifo")
    if failure and ("cannot create namespaces" in failure or "private /proc" in failure):
        yield Finding("namespaces", False, f"{failure.partition(':')[0]}: {_namespace_remedy()}")
        return
    yield Finding("namespaces", True, "as root" if os.geteuid() == 0 else "in a user namespace")
    detail = f"{failure}. Try: {_module_remedy()}" if failure else "a TCP transfer came through"
    yield Finding("veth, nftables and NFQUEUE", not failure, detail)
    if not failure:
        failure = _try_testbed("tuf")
        yield Finding("rewriting packets", not failure, failure or "a label arrived")


def obstacle() -> str | None:
    """Why testbeds cannot run here, if they cannot."""
    return next((f"{each.subject}: {each.detail}" for each in _essentials() if not each.ok), None)


def examine() -> Iterator[Finding]:
    for finding in _essentials():
        yield finding
        if not finding.ok:
            return
    failure = (
        "not installed"
        if find_spec("netfilterqueue") is None
        else _try_testbed("tuf", "netfilterqueue")
    )
    remedy = "the netlink driver is the default; for this one, install libnetfilter-queue-dev and "
    remedy += "a compiler, then pip install netfilterqueue"
    detail = f"{failure}: {remedy}" if failure else "works"
    yield Finding("netfilterqueue driver", not failure, detail, required=False)
    iperf3 = shutil.which("iperf3")
    detail = iperf3 or "not installed: the built-in generator is used; sudo apt install iperf3"
    yield Finding("iperf3", bool(iperf3), detail, required=False)
    yield Finding("congestion controls", True, " ".join(congestion.loaded()), required=False)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 30)
        size = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    roomy = os.geteuid() == 0 or size >= _STOCK_BUFFER_BYTES
    detail = (
        "large enough" if roomy else f"{size // 1000} kB: fast links will overflow them; use sudo"
    )
    yield Finding("socket buffers", roomy, detail, required=False)
