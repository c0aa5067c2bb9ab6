"""iperf3 as a traffic source: its command lines and its ports.

It is told to send for ever and is killed when the flow stops, because its own timer starts only
once it has connected. Nothing is read from its output but its errors.
"""

import re
import shutil
import subprocess
from functools import cache

from fairbed.datapath.packet import IP_HEADER_BYTES, UDP_HEADER_BYTES, wire_bytes
from fairbed.testbed.plan import FlowPlan, Plan

SERVER_PORT = 61001  # above the ephemeral ports, where control connections come from
HANDSHAKE_BYTES = UDP_HEADER_BYTES + 4
_ECT = "2"
_IDLE_LIMIT_S = 100  # a server gives up after 120 s without data, unless it is told not to
_HAS_RCV_TIMEOUT = (3, 10)  # earlier servers wait for ever, and refuse the option
_SPINS_FROM, _SPINS_UNTIL = (3, 16), (3, 18)
IMPATIENT_FROM = (3, 15)  # gives a new data connection 10 s for its first bytes


def version() -> str | None:
    program = shutil.which("iperf3")
    return program and _ask_version(program)


@cache
def _ask_version(program: str) -> str:
    try:
        said = subprocess.run([program, "--version"], capture_output=True, text=True, timeout=5)
    except (OSError, subprocess.TimeoutExpired):
        return "unknown"
    return next(iter(said.stdout.split()[1:]), "unknown")


def version_numbers() -> tuple[int, ...]:
    """Empty without iperf3. One that does not say is taken for the newest."""
    text = version()
    return () if text is None else tuple(map(int, re.findall(r"\d+", text))) or (99,)


def unfit(numbers: tuple[int, ...], has_rate: bool) -> str | None:
    """Why this iperf3 cannot send a flow, if it cannot."""
    if not numbers:
        return "iperf3 is not installed"
    if has_rate and _SPINS_FROM <= numbers < _SPINS_UNTIL:
        return "iperf3 3.16 and 3.17 take a whole processor for each UDP flow"
    return None


def is_control(ports: tuple[int, int]) -> bool:
    return min(ports) < SERVER_PORT


def server_command(flow: FlowPlan, plan: Plan) -> list[str]:
    may_give_up = plan.duration_s > _IDLE_LIMIT_S and plan.iperf3_version >= _HAS_RCV_TIMEOUT
    patience = ["--rcv-timeout", "86400000"] if may_give_up else []
    return ["iperf3", "-s", "-1", "-i", "0", "-B", flow.sink, "-p", str(SERVER_PORT), *patience]


def client_command(flow: FlowPlan, period: int, mtu: int) -> list[str]:
    argv = ["iperf3", "-c", flow.sink, "-B", flow.source, "-t", "0", "-i", "0"]
    argv += ["-p", str(SERVER_PORT), "--cport", str(SERVER_PORT + 1 + period)]
    if flow.kind == "tcp":
        return [*argv, "-C", flow.cc]
    payload = flow.size - IP_HEADER_BYTES - UDP_HEADER_BYTES
    gap_s = 8 * wire_bytes(flow.size, mtu) / flow.rate_bps
    timer_us = min(max(round(gap_s * 1e6 / 2), 1000), 100_000)
    argv += ["-u", "-l", str(payload), "-b", str(max(round(8 * payload / gap_s), 1))]
    return [*argv, "--pacing-timer", str(timer_us), *(["-S", _ECT] if flow.ecn else [])]
