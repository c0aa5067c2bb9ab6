"""`onoff`: datagrams at a constant rate, in periods of exponential length."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fairbed.datapath.params import param
from fairbed.scenario.values import Interval
from fairbed.testbed.measurement import SenderLog
from fairbed.testbed.traffic import timing
from fairbed.testbed.traffic.demand import Curve, Demand
from fairbed.testbed.traffic.flow import Flow
from fairbed.testbed.traffic.observation import Observation
from fairbed.testbed.traffic.types.udp import Datagrams, Udp

_LONGEST_GAP = 1.5  # within a burst, in mean gaps
_NOTED_TOGETHER = 100


@dataclass(frozen=True)
class OnOff(Udp):
    """UDP at `rate` in bursts. The lengths of bursts and pauses are exponential."""

    on: Interval = param(0.1, "The mean length of a burst")
    off: Interval = param(0.1, "The mean length of a pause")

    name = "onoff"
    tools = ("builtin",)

    def longest_pause_s(self, flow: Flow) -> float:
        return math.inf

    def sender(self, flow: Flow) -> type:
        return _Bursts

    def demand(self, flow: Flow, seen: Observation) -> Demand:
        """Samples would smear a burst over their whole interval, so the sender keeps a log."""
        assert isinstance(seen.log, _Sent)
        gap_s, times_s, counts = flow.gap_s(seen.mtu), [0.0], [0.0]
        for burst in seen.log.bursts:
            times_s += burst.first_s, burst.last_s + gap_s
            counts += counts[-1], counts[-1] + burst.sends * gap_s * flow.rate_bps / 8
        return Demand(flow.packet_bytes(seen.mtu), sent=Curve(times_s, counts))


@dataclass(slots=True)
class _Burst:
    first_s: float
    last_s: float
    sends: int = 0


@dataclass(frozen=True)
class _Sent(SenderLog):
    bursts: Sequence[_Burst] = ()


class _Bursts(Datagrams[OnOff]):
    def setup(self) -> None:
        super().setup()
        self.gap_s = self.flow.gap_s(self.context.mtu)
        self.bursts: list[_Burst] = []
        self.drawn_s: list[float] = []  # and not yet in the bursts

    def times(self, start_s: float, stop_s: float) -> Iterator[float]:
        keys = self.flow.type
        for time_s in timing.on_off(start_s, stop_s, self.gap_s, keys.on, keys.off, self.rng):
            if len(self.drawn_s) % _NOTED_TOGETHER == 0:
                self._note_sent()
            self.drawn_s.append(time_s)
            yield time_s

    def _note_sent(self) -> None:
        """Add to the bursts what has been due so far, since times are drawn ahead."""
        bursts, count = self.bursts, bisect_right(self.drawn_s, self.loop.now())
        for due_s in self.drawn_s[:count]:
            if not bursts or due_s - bursts[-1].last_s > _LONGEST_GAP * self.gap_s:
                bursts.append(_Burst(due_s, due_s))
            bursts[-1].last_s = due_s
            bursts[-1].sends += 1
        del self.drawn_s[:count]

    def log(self, name: str) -> SenderLog:
        self._note_sent()
        return _Sent(bursts=self.bursts)
