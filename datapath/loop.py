"""The daemons' event loop.

Waking costs more than a packet does. While events come faster than the tick, the loop sleeps a
tick and handles them together, releasing half a tick early so that the mean error is zero. When
they are sparse it wakes for each one.
"""

import math
import select
import time
from collections.abc import Callable
from typing import Any

from fairbed.datapath.port import Port

_WAKE_UP_S = 50e-6  # about what it takes to be running again
_LONGEST_WAIT_S = 1.0


def tick_for(rate_bps: float) -> float:
    """The time of a full-sized packet on the fastest link, within useful bounds."""
    return min(max(12_000 / rate_bps, 0.00025), 0.001)


class Loop:
    def __init__(self, tick_s: float) -> None:
        self.tick_s = tick_s
        self.epoll = select.epoll()
        self.ports: list[Port] = []
        self.readers: dict[int, Callable[[], None]] = {}
        self.timers: list[Callable[[float], float]] = []
        self.running = True

    def add_port(self, port: Port) -> None:
        self.ports.append(port)
        self.epoll.register(port.fd, select.EPOLLIN)

    def add_reader(self, fd: int, on_readable: Callable[[], None]) -> None:
        self.readers[fd] = on_readable
        self.epoll.register(fd, select.EPOLLIN)

    def add_timer(self, on_time: Callable[[float], float]) -> None:
        """Call `on_time(now)` at once, and again at each time that it returns."""
        self.timers.append(on_time)

    def run(self) -> None:
        tick_s, epoll, monotonic = self.tick_s, self.epoll, time.monotonic
        timers_due = 0.0
        lead_s = 0.0
        woke = 0.0
        while self.running:
            now = monotonic()
            wall_offset_s = time.time() - now
            if monotonic() - now > 1e-4:  # interrupted between the two clocks
                continue
            ready = dict(epoll.poll(0))
            due = math.inf
            behind = False
            for port in self.ports:
                readable = port.fd in ready
                if readable or port.due <= now + lead_s:
                    behind |= port.step(readable, now, lead_s, wall_offset_s)
                due = min(due, port.due)
            for fd, on_readable in self.readers.items():
                if fd in ready:
                    on_readable()
            if timers_due <= now:
                timers_due = min((timer(now) for timer in self.timers), default=math.inf)
            if behind:
                continue
            dense = now - woke < 2 * tick_s and (ready or due < now + 2 * tick_s)
            woke = now
            if dense:
                lead_s = tick_s / 2
                pause_s = now + tick_s - monotonic()
                if pause_s > 0:
                    time.sleep(pause_s)
            else:
                lead_s = _WAKE_UP_S
                wait_s = min(due - _WAKE_UP_S, timers_due, now + _LONGEST_WAIT_S) - monotonic()
                select.select([epoll], [], [], max(wait_s, 0.0))  # epoll rounds up to 1 ms

    def stats(self, detailed: bool) -> dict[str, Any]:
        now = time.monotonic()
        wall_offset_s = time.time() - now
        for port in self.ports:  # bring each link's clock up to the moment that is reported
            port.step(True, now, 0.0, wall_offset_s)
        return {"time": now, "ports": {p.name: p.stats(now, detailed) for p in self.ports}}

    def close(self) -> None:
        for port in self.ports:
            port.close()
        self.epoll.close()
