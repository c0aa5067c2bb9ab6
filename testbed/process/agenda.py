"""Timers and readable descriptors, for the supervisor and the traffic generator."""

import select
import time
from collections.abc import Callable, Iterator
from heapq import heappop, heappush

Action = Callable[[], object]
_MOST_TIMERS = 500  # in one turn, so that a source that is behind cannot shut out the rest


class Agenda:
    """Times are seconds since `begin`. With a tick, it wakes no more often than that."""

    def __init__(self, tick_s: float = 0.0) -> None:
        self.tick_s = tick_s
        self.epoll = select.epoll()
        self.handlers: dict[int, Action] = {}
        self.timers: list[tuple[float, int, Action]] = []
        self.order = 0
        self.epoch = time.monotonic()
        self.running = True
        self.on_late: Callable[[float], None] | None = None

    def now(self) -> float:
        return time.monotonic() - self.epoch

    def at(self, time_s: float, action: Action) -> None:
        self.order += 1
        heappush(self.timers, (time_s, self.order, action))

    def at_each(self, times_s: Iterator[float], action: Callable[[float], None]) -> None:
        """Call `action` with each time as it comes, drawing only one ahead."""
        due_s = next(times_s, None)

        def fire() -> None:
            nonlocal due_s
            assert due_s is not None
            action(due_s)
            due_s = next(times_s, None)
            if due_s is not None:
                self.order += 1
                heappush(self.timers, (due_s, self.order, fire))

        if due_s is not None:
            self.at(due_s, fire)

    def watch(self, fd: int, action: Action, events: int = select.EPOLLIN) -> None:
        (self.epoll.modify if fd in self.handlers else self.epoll.register)(fd, events)
        self.handlers[fd] = action

    def forget(self, fd: int) -> None:
        if self.handlers.pop(fd, None) is not None:
            self.epoll.unregister(fd)

    def run(self) -> None:
        timers, handlers = self.timers, self.handlers
        while self.running:
            now = self.now()
            for _ in range(_MOST_TIMERS):
                if not (timers and timers[0][0] <= now and self.running):
                    break
                due, _, action = heappop(timers)
                if self.on_late is not None:
                    self.on_late(now - due)
                action()
            else:
                now = -1.0
            events = self.epoll.poll(0) if self.running else []
            for fd, _ in events:
                if fd in handlers:
                    handlers[fd]()
            wait_s = timers[0][0] - self.now() if timers else 1.0
            if self.tick_s and (events or wait_s < self.tick_s):
                if (pause_s := now + self.tick_s - self.now()) > 0:
                    time.sleep(pause_s)
            elif self.running:
                select.select([self.epoll], [], [], min(max(wait_s, 0.0), 1.0))
