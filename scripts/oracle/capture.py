"""Sets a run's figures against its captures."""

import math
import socket
import struct
from collections import deque
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from fairbed import FlowResult
from fairbed.testbed.traffic.flow import Flow
from oracle.case import READING_S, STAMP_S, Case, differs, run_time_s


class Seen(NamedTuple):
    time_s: float
    size: int
    source: str
    destination: str
    protocol: int
    transport: bytes  # as far as it was captured
    header_bytes: int
    is_marked: bool


@lru_cache(maxsize=32)
def _read(path: Path) -> list[Seen]:
    data, at, packets = path.read_bytes(), 24, []
    while at < len(data):
        seconds, microseconds, length, size = struct.unpack_from("=4I", data, at)
        ip, at = data[at + 16 : at + 16 + length], at + 16 + length
        if ip[0] >> 4 == 4:
            rest = socket.inet_ntoa(ip[12:16]), socket.inet_ntoa(ip[16:20]), ip[9], ip[20:], 20
        else:
            ends = (socket.inet_ntop(socket.AF_INET6, ip[n : n + 16]) for n in (8, 24))
            rest = *ends, ip[6], ip[40:], 40
        ecn = (ip[1] if ip[0] >> 4 == 4 else ip[1] >> 4) & 3
        packets.append(Seen(run_time_s(seconds) + microseconds / 1e6, size, *rest, ecn == 3))
    return packets


def captured(case: Case, link: str, side: str) -> list[Seen]:
    return _read(case.folder / f"{link}-{side}.pcap")


def in_capture(case: Case) -> list[tuple[Flow, FlowResult]]:
    """The flows that keep their own addresses and their first and last links."""
    if not case.is_captured or any(len(case.plan.paths(x)) > 1 for x in case.plan.flows):
        return []
    return [(flow, result) for flow, result in case.flows if not flow.is_multicast]


def _arrivals(case: Case, flow: Flow) -> list[Seen]:
    last = captured(case, case.path(flow)[-1].name, "after")
    return [each for each in last if each.destination == flow.sink]


def _compare(
    what: str, rate_bps: float | None, case: Case, flow: Flow, events: list[tuple[float, int]]
) -> str:
    """`events` are times and bytes. One that is all but at a window's edge may count or not."""
    least, most = (
        sum(n for t, n in events for start, stop in case.windows(flow) if start + x < t < stop - x)
        for x in (READING_S, -READING_S)
    )
    got = None if rate_bps is None else rate_bps * case.active_s(flow) / 8
    return differs(
        f"{flow.name}'s {what}",
        got,
        (least + most) / 2,
        (most - least) / 2 + min(flow.size, 3 + most / 100),
    )


def _compare_received(
    what: str, rate_bps: float | None, case: Case, flow: Flow, events: list[tuple[float, int]]
) -> str:
    """Half of what `rtt` adds lies behind the last link, or for a steady flow perhaps none."""
    later = [(time_s + flow.extra_delay_s / 2, size) for time_s, size in events]
    objection = _compare(what, rate_bps, case, flow, later)
    is_steady = flow.type.name in ("tcp", "udp", "numbered", "onoff", "probe")
    return objection and (_compare(what, rate_bps, case, flow, events) if is_steady else objection)


def captured_rates(case: Case) -> Iterator[str]:
    for flow, result in in_capture(case):
        if not (flow.access_bps or case.meets_cap_at_edge(flow)):
            first = captured(case, case.path(flow)[0].name, "before")
            sent = [(x.time_s, x.size) for x in first if x.source == flow.source]
            yield _compare("bytes sent", result.sent_bps, case, flow, sent)
        if not (flow.access_at_sink or flow.size > case.plan.mtu):
            came = [(x.time_s, x.size) for x in _arrivals(case, flow)]
            yield _compare_received("bytes received", result.throughput_bps, case, flow, came)


def captured_goodput(case: Case) -> Iterator[str]:
    """A capture has only the start of each packet, and so cannot show damage."""
    for flow, result in () if case.has("corrupt") else in_capture(case):
        if flow.access_at_sink or flow.size > case.plan.mtu:
            continue
        packets = _arrivals(case, flow)
        if all(each.protocol == socket.IPPROTO_UDP for each in packets):
            firsts = {each.transport: each for each in reversed(packets)}.values()
            events = [
                (x.time_s, x.size - x.header_bytes - 8)
                for x in (firsts if case.has("duplicate") else packets)
            ]
        elif result.type == "tcp":
            events = list(in_order(packets))
        else:
            continue
        yield _compare_received("bytes of data", result.goodput_bps, case, flow, events)


def in_order(packets: list[Seen]) -> Iterator[tuple[float, int]]:
    """When TCP could hand on how many more bytes. It refuses a segment with an old time stamp."""
    streams: dict[bytes, tuple[int, list[tuple[int, int]]]] = {}
    reached: dict[bytes, int] = {}
    stamps: dict[bytes, int] = {}
    for each in packets:
        ports, sequence = each.transport[:4], int.from_bytes(each.transport[4:8])
        if each.transport[13] & 2:  # SYN
            streams.setdefault(ports, (sequence + 1, []))
        elif ports in streams:
            first, waiting = streams[ports]
            start = (sequence - first) % 2**32
            stamp = int.from_bytes(each.transport[24:28])
            if 1 < (stamps.get(ports, stamp) - stamp) % 2**32 < 2**31:  # RFC 7323, 5.3
                continue
            stop = start + each.size - each.header_bytes - (each.transport[12] >> 4) * 4
            if start <= reached.get(ports, 0) <= stop:  # also a copy of the last segment
                stamps[ports] = stamp
            waiting.append((start, stop))
            waiting.sort()
            before = end = reached.get(ports, 0)
            while waiting and waiting[0][0] <= end:
                end = max(end, waiting.pop(0)[1])
            reached[ports] = end
            yield each.time_s, end - before


def replayed_fifo(case: Case) -> Iterator[str]:
    """What reached a plain FIFO goes through a model of it and its bucket, which must agree.

    Noise changes which packets are dropped and how long each waits. So with noise, a queue is
    compared only if it never came near to being full, and only by its utilization. Without noise,
    packets may reach a full queue just as one leaves. A capture cannot say which was first, and
    the waits then differ by up to one packet's time.
    """
    impaired = case.has("duplicate", "loss", "gemodel", "police") or case.has_netem()
    for link in (
        () if "segments" in case.tables or impaired or not case.is_steady() else case.plan.links
    ):
        step, result = link.schedule[0], case.links[link.ends]
        if link.scheme != "fifo" or step.impairments.get("peak") or case.has_qdiscs() or link.wifi:
            continue
        waiting, free_s, waits_s, drops, busy_s = deque[tuple[float, int]](), 0.0, [], 0, 0.0
        start_s, end_s, mtu = case.plan.warmup_s, case.plan.duration_s, case.plan.mtu
        tokens = burst = step.impairments.get("burst") or 0  # in bytes, as of `free_s`
        room, tie_s = math.inf, 0.0  # the least room, in packets
        for each in captured(case, link.name, "before"):
            is_tied = any(abs(begins_s - each.time_s) < STAMP_S for begins_s, _ in waiting)
            while waiting and waiting[0][0] <= each.time_s:
                waiting.popleft()
            sizes = [each.size, *(size for _, size in waiting)]
            full = len(sizes) if step.buffer.packets else sum(sizes)
            room = min(room, (step.buffer.value - full) / (1 if step.buffer.packets else mtu))
            if is_tied and room < 1:
                tie_s = 8 * mtu / step.rate_bps
            if full > step.buffer.value:
                drops += start_s <= each.time_s < end_s
                continue
            begins_s = max(free_s, each.time_s)
            tokens = min(tokens + (begins_s - free_s) * step.rate_bps / 8, burst)
            paid = min(tokens, line_bytes := each.size + step.overhead_bytes)
            tokens -= paid
            free_s = begins_s + 8 * (line_bytes - paid) / step.rate_bps
            busy_s += 8 * paid / step.rate_bps * (start_s <= begins_s < end_s)
            waiting.append((begins_s, each.size))
            busy_s += max(min(free_s, end_s) - max(begins_s, start_s), 0)
            waits = burst and not step.impairments.get("overdraft")  # it sends in no time
            leaves_s = free_s if waits else begins_s
            waits_s += [leaves_s - each.time_s] * (start_s <= leaves_s < end_s)
        if link.noise and room < 2:
            continue
        yield differs(f"{link.name}'s drops", result.drops["overflow"], drops, 2 + drops / 100)
        used = min(busy_s / case.measured_s, 1)
        yield differs(f"{link.name}'s utilization", result.utilization, used, 0.002)
        if len(waits_s) > 20 and not link.noise:
            low, high = (1000 * sorted(waits_s)[len(waits_s) // 2 + n] for n in (-3, 3))
            median_ms = result.queue_delay_ms and result.queue_delay_ms.p50
            margin = (high - low) / 2 + 0.02 * high + 0.02 + 1000 * tie_s
            yield differs(f"{link.name}'s median queue", median_ms, (low + high) / 2, margin)


JUDGES = captured_rates, captured_goodput, replayed_fifo
