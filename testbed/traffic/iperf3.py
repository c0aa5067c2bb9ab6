"""iperf3 as a traffic source: its command lines and its ports.

It is told to send for ever and is killed when the flow stops, because its own timer starts only
once it has connected. Nothing is read from its output but its errors.
"""

from fairbed.datapath.packet import IP_HEADER_BYTES, UDP_HEADER_BYTES
from fairbed.testbed.plan import FlowPlan
from fairbed.testbed.traffic.sizes import wire_bytes

SERVER_PORT = 61001  # above the ephemeral ports, where control connections come from
HANDSHAKE_BYTES = UDP_HEADER_BYTES + 4
_ECT = "2"
_IDLE_LIMIT_S = 100  # a server gives up after 120 s without data, unless it is told not to


def is_control(ports: tuple[int, int]) -> bool:
    return min(ports) < SERVER_PORT


def server_command(flow: FlowPlan, duration_s: float) -> list[str]:
    patience = ["--rcv-timeout", "86400000"] if duration_s > _IDLE_LIMIT_S else []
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
