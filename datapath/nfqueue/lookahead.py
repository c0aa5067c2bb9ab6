"""The daemons' event loop in a guest, where each waking is dear and the kernel is never late.

No packet leaves a link sooner than its least delay, which is the link's lookahead. So a daemon
wakes once in that time. It takes all arrivals by their stamps, and decides every packet that will
leave before it next wakes. The guest kernel then gives each verdict at its exact time.

The results are those of a daemon that wakes for every packet. It sleeps for at most 20 ms, and a
packet that ever leaves late makes the run unfaithful.

In these cases a daemon must wake for every packet:

- The link has no delay, or a packet can skip all of it, as with `reorder`.
- The delay is part of a `netem` line, and so lies ahead of the queue.
- An edge serves a live testbed, a command, multicast, SF-FC or routes that change.
- A tagger watches the ACKs of a flow that has no `rtt` of its own, or a flow's access line is at
  its receiver.
- The driver is `netfilterqueue`.
"""

import math

from fairbed.datapath.link.delay import Timetable
from fairbed.datapath.link.stage import Stage
from fairbed.datapath.link.waits import Waits
from fairbed.datapath.nfqueue.exchange import Exchange, TimedDriver
from fairbed.datapath.nfqueue.loop import Loop
from fairbed.datapath.nfqueue.port import Port
from fairbed.datapath.nfqueue.spec import QueueSpec, Waking, Watched
from fairbed.datapath.packet import Packet
from fairbed.datapath.stats import PortStats
from fairbed.datapath.system import clock
from fairbed.datapath.system.clock import ROUNDING_S, nanoseconds


class LookaheadPort(Port):
    """A packet that has been decided still counts as held, until its time has come."""

    def __init__(
        self,
        name: str,
        driver: TimedDriver,
        stage: Stage,
        watched: Watched | None,
        waits: Waits | None,
    ) -> None:
        super().__init__(name, driver, stage, watched, waits)
        self.timed = driver
        self.borrowed_s = driver.spec.borrowed_s
        self.lookahead_s = 0.0
        self.leaving = Timetable()
        self.latest = 0.0  # the time of the last in its line

    def follow_stage(self) -> None:
        if self.lookahead_s != self.stage.lookahead_s:
            self.lookahead_s = self.stage.lookahead_s
            self.timed.look_ahead(self.lookahead_s)

    def _take(self, now: float, wall: clock.WallClock) -> float:
        if self.timed.arrived:
            self._hand_over(self._read(wall), wall)
        return now

    def _give(self, known_until: float, until: float, wall: clock.WallClock) -> None:
        stage = self.stage
        passed = self._release(known_until, until + self.lookahead_s)
        if passed or stage.dropped:
            self._decide(passed)
            self._keep(passed)
        if left := self.leaving.take_due(until):
            before = self.passed
            self._count_left(left, wall.offset_s)
            self.decided_packets -= self.passed - before
        self.due = stage.next_due()

    def _read(self, wall: clock.WallClock) -> list[Packet]:
        return self._count_read(self.timed.read(0.0))

    def _keep(self, passed: list[Packet]) -> None:
        leaving = self.leaving
        for packet in passed:
            self.decided_packets += packet.segments
            if packet.time >= self.latest or not leaving.in_line:
                self.latest = packet.time
                leaving.append(packet)
            else:
                leaving.add_stray(packet)

    def decided(self) -> list[Packet]:
        return self.leaving.packets()

    def stats(self, detailed: bool) -> PortStats:
        if detailed:
            self.late, self.lateness_sum_s, self.worst_lateness_s = self.timed.lateness()
        return super().stats(detailed)


class LookaheadLoop(Loop):
    def __init__(self, waking: Waking) -> None:
        super().__init__(waking)
        self.exchange = Exchange()
        self.served: list[LookaheadPort] = []

    def open_port(
        self,
        name: str,
        driver: str,
        spec: QueueSpec,
        stage: Stage,
        watched: Watched | None = None,
        waits: Waits | None = None,
    ) -> Port:
        port = LookaheadPort(name, TimedDriver(spec, self.exchange), stage, watched, waits)
        port.follow_stage()
        self.ports.append(port)
        self.served.append(port)
        return port

    def run(self) -> None:
        exchange, others, wall = self.exchange, self.poller.epoll.fileno(), self.wall
        now, looked_at = clock.now(), self.served
        while self.running:
            due, owed_from = self.timers_due, math.inf
            busy = [port for port in looked_at if port.due < math.inf]
            for port in busy:
                if port.due + port.borrowed_s < due:
                    due = port.due + port.borrowed_s
                if port.borrowed_s and port.due < owed_from:
                    owed_from = port.due
            # Rounding can leave something just short of its time, which must not stop the clock.
            soonest_ns = nanoseconds(now) + 1
            is_called = exchange.wait(
                others, max(nanoseconds(due), soonest_ns), max(nanoseconds(owed_from), soonest_ns)
            )
            now = clock.now()
            serves_all = is_called or self.timers_due <= now
            looked_at = self.served if serves_all else self._with_reached(busy)
            exchange.reached.clear()
            for port in looked_at:
                if serves_all or port.timed.arrived or port.due <= now + ROUNDING_S:
                    port.step(True, now, ROUNDING_S, wall)
            if serves_all:
                ready = set(self.poller.ready()) if is_called else set()
                if self.timers:  # whose own packets must come after those that are due
                    exchange.settle()
                self.serve_others(ready, now)
                looked_at = self.served
                for port in looked_at:
                    port.follow_stage()

    def _with_reached(self, busy: list[LookaheadPort]) -> list[LookaheadPort]:
        """Add the idle ports that have got arrivals. The other idle ones then cost nothing."""
        if not self.served:  # it has halted
            return busy
        numbers = [port.timed.port for port in busy]
        for number in self.exchange.reached:
            if self.served[number].due == math.inf:
                numbers.append(number)
        if len(numbers) == len(busy):
            return busy
        numbers.sort()
        return [self.served[number] for number in numbers]

    def collect(self) -> None:
        self.exchange.wait(self.poller.epoll.fileno(), 0, 0)

    def halt(self) -> None:
        self.exchange.cancel()
        self.served = []

    def close(self) -> None:
        self.exchange.close()
        super().close()


def open_loop(waking: Waking) -> Loop:
    return LookaheadLoop(waking) if waking.looks_ahead else Loop(waking)
