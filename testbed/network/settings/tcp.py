"""Gives the kernel the key `tcp`'s settings: as routes' metrics, a host's own, or a qdisc."""

import errno
import math
import os
import re
import socket
import time

from fairbed.datapath.errors import InputError, SetupError
from fairbed.datapath.system import netlink
from fairbed.datapath.units import format_time
from fairbed.scenario.tcp import TcpSettings
from fairbed.testbed.network.node import Node
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.planning.tcp import DELAYED_ACK_S, at_end, directions
from fairbed.testbed.traffic.flow import Flow

_LOCKS_RTO_MIN = 1 << 13  # TCP ignores the metric without its lock
_MONOTONIC_COARSE = 6  # the clock that moves with each tick
_BOUNDS_DELAYED_ACKS = (6, 7)  # from this Linux on, they wait for less than the least timeout
_USUAL_MOST_BYTES = 6 << 20  # of a receive buffer, on a machine that nobody has tuned
_MEMORY_PER_BYTE = 4  # of a window; Linux offers a quarter or a half of a new socket's buffer


def route_metrics(settings: TcpSettings) -> dict[str, object]:
    metrics: dict[str, object] = {}
    if settings.rto_min:
        metrics |= {"lock": _LOCKS_RTO_MIN, "rto_min": round(1000 * settings.rto_min)}
    if settings.initcwnd:
        metrics["initcwnd"] = settings.initcwnd
    if settings.delayed_ack is False:
        metrics["quickack"] = 1
    return metrics


def host_sysctls(settings: TcpSettings) -> dict[str, str]:
    return {
        "ipv4/tcp_sack": "1" if settings.sack else "0",
        "ipv4/tcp_early_retrans": "3" if settings.loss_probes else "0",
    }


def least_receive_buffer(plan: Plan, host: str) -> int:
    """Return the buffer whose first window holds any `initcwnd` that the host may be sent."""
    ends = [at_end(plan, x.name, host) for x in plan.hosts if x.tcp.initcwnd]
    ends += [flow.tcp for flow in plan.legs if flow.tcp.initcwnd and host in flow.hosts]
    return _MEMORY_PER_BYTE * plan.mtu * max(each.initcwnd or 0 for each in (plan.tcp, *ends))


def most_receive_buffer(plan: Plan, host: str) -> float:
    """Return a buffer that is small enough for the host to delay its ACKs.

    Linux answers each packet at once until its window has grown to fit the buffer. In a large one,
    that takes thousands of packets, unless the receiver is built in and ends the growth. This one
    still holds twice what can be on its way. Unless the host is asked to delay its ACKs, it is
    also no smaller than a usual machine's.
    """
    incoming = [flow for flow in plan.legs if flow.hosts[1] == host]
    is_asked = any(at_end(plan, host, x.hosts[0], x.tcp).delayed_ack for x in incoming)
    if not is_asked and (plan.is_live or all(x.tool == "builtin" for x in incoming)):
        return math.inf
    enough = 2 * _MEMORY_PER_BYTE * max(_most_on_its_way(plan, flow) for flow in incoming)
    return enough if is_asked else max(enough, _USUAL_MOST_BYTES)


def _most_on_its_way(plan: Plan, flow: Flow) -> float:
    """Return the bytes that the flow's longest path holds, with all of its buffers full."""
    links = {ends: plan.link[ends].schedule for path in plan.paths(flow) for ends in path}
    if not links:  # as in the benchmark's baseline, where nothing limits the rate
        return math.inf
    held = {ends: max(x.buffer.in_bytes(plan.mtu) for x in steps) for ends, steps in links.items()}
    fastest_bps = max(step.rate_bps for steps in links.values() for step in steps)
    rtt_s = max(flow.rtt_s, *(plan.round_trip_s(flow, at_s) for at_s in plan.changes()))
    buffers = max(sum(held[ends] for ends in path) for path in plan.paths(flow))
    return fastest_bps * rtt_s / 8 + buffers + flow.access_buffer_bytes


def require_kernel_can(plan: Plan) -> None:
    """Refuse a least timeout that the running kernel would not keep."""
    tick_s = time.clock_getres(_MONOTONIC_COARSE)
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    for each in directions(plan):
        if (timeout_s := each.sender.rto_min) is None:
            continue
        start = f"{each.title}: tcp.rto_min is {format_time(timeout_s)}, but this kernel"
        if abs(timeout_s / tick_s - round(timeout_s / tick_s)) > 0.01:
            raise InputError(
                f"{start} counts it in ticks of {1000 * tick_s:.3g}ms; use a multiple of that, or "
                "the virtual clock, whose tick is 1ms"
            )
        is_outlasted = release < _BOUNDS_DELAYED_ACKS and timeout_s <= DELAYED_ACK_S
        if is_outlasted and each.receiver.delayed_ack is None:
            raise InputError(
                f"{start} is older than 6.7 and delays ACKs for 40ms, which causes needless "
                "timeouts; set delayed_ack, or use the virtual clock"
            )


def pace_programs(node: Node) -> None:
    """Put `fq` on the host's interface. It holds each packet until TCP's time for it."""
    with node.inside(), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as sock:
        try:
            for index in node.interfaces.values():
                list(netlink.ask(sock, netlink.new_pacer(index)))
        except OSError as error:
            if error.errno != errno.ENOENT:
                raise
            raise SetupError(
                f'tcp.pacing: the programs of host "{node.name}" are paced by the qdisc fq, which '
                "this kernel lacks; use the virtual clock, or install your kernel's sch_ modules"
            ) from error


def awaiting_pacer(node: Node) -> int:
    """Return how many packets the host has counted as sent, and its `fq` still holds."""
    with node.configuring() as route:
        pacers = (x for x in route.get_qdiscs() if x.get_attr("TCA_KIND") == "fq")
        return sum(each.get_attr("TCA_STATS")["qlen"] for each in pacers)
