"""Proportional Integral controller Enhanced (RFC 8033), with the options of its section 5.

It measures delay by timestamps, and has the RFC's derandomisation and capped steps.
"""

from dataclasses import dataclass
from typing import ClassVar, Final

from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline, Drop
from fairbed.datapath.packet import Packet
from fairbed.datapath.params import Fraction, Seconds, param

# Below each probability, steps are divided by this much (4.2).
_STEP_DIVISORS: Final = ((1e-6, 2048), (1e-5, 512), (1e-4, 128), (1e-3, 32), (1e-2, 8), (0.1, 2))
_MOST_IDLE_UPDATES: Final = 1000  # enough for any probability to have decayed


@dataclass(frozen=True)
class PieParams:
    target: Seconds | None = param(None, "delay aimed at: 15ms, or 1.5 packet times")
    t_update: Seconds = param(0.015, "time between updates of the probability")
    alpha: float = param(0.125, "gain on the distance from the target, per second")
    beta: float = param(1.25, "gain on the delay's trend, per second")
    max_burst: Seconds = param(0.15, "burst that passes untouched after a quiet spell")
    ecn: bool = param(True, "mark ECN-capable packets in place of dropping")
    mark_threshold: Fraction = param(0.1, "probability above which it drops all the same")


class Pie(Discipline):
    """FIFO whose drop probability a controller steers to hold a target delay."""

    Params: ClassVar[type] = PieParams
    headers_only: ClassVar[bool] = True
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S

    def setup(self) -> None:
        self.drop_prob = 0.0
        self.accumulated = 0.0
        self.delay_s = self.old_delay_s = 0.0
        self.burst_s: float = self.params.max_burst
        self.next_update = 0.0

    def tune(self) -> None:
        packet_s = 8 * self.link.mtu / self.link.rate_bps
        self.target_s: float = self.params.target or max(0.015, 1.5 * packet_s)

    def enqueue(self, packet: Packet, now: float) -> None:
        params: PieParams = self.params
        self._catch_up(now)
        markable = params.ecn and self.drop_prob <= params.mark_threshold
        if self.overfull():
            self.accumulated = 0.0
            self.drop(packet, Drop.OVERFLOW)
        elif self._signals(packet) and not (markable and self.mark(packet)):
            self.drop(packet, Drop.EARLY)
        else:
            self.queue.append(packet)

    def _signals(self, packet: Packet) -> bool:
        calm = self.old_delay_s < self.target_s / 2 and self.drop_prob < 0.2
        if self.burst_s > 0 or calm or self.bytes - packet.size <= 2 * self.link.mtu:
            return False
        # Derandomisation (5.4) rules out very short and very long gaps between signals.
        self.accumulated = self.accumulated + self.drop_prob if self.drop_prob else 0.0
        if self.accumulated < 0.85:
            return False
        chosen = self.accumulated >= 8.5 or self.rng.random() < self.drop_prob
        if chosen:
            self.accumulated = 0.0
        return chosen

    def dequeue(self, now: float) -> Packet | None:
        self._catch_up(now)
        if not self.queue:
            return None
        packet = self.queue.popleft()
        self.delay_s = now - packet.time if self.queue else 0.0
        return packet

    def _catch_up(self, now: float) -> None:
        t_update: float = self.params.t_update
        self.next_update = max(self.next_update, now - _MOST_IDLE_UPDATES * t_update)
        while self.next_update <= now:
            self.next_update += t_update
            self._update()

    def _update(self) -> None:
        params: PieParams = self.params
        delay_s, old_s = self.delay_s, self.old_delay_s
        step = params.alpha * (delay_s - self.target_s) + params.beta * (delay_s - old_s)
        for below, divisor in _STEP_DIVISORS:
            if self.drop_prob < below:
                step /= divisor
                break
        else:
            step = min(step, 0.02)  # 5.5
        self.drop_prob = min(max(self.drop_prob + step, 0.0), 1.0)
        if not delay_s and not old_s:
            self.drop_prob *= 0.98
        quiet = not self.drop_prob and max(delay_s, old_s) < self.target_s / 2
        self.burst_s = params.max_burst if quiet else max(self.burst_s - params.t_update, 0.0)
        self.old_delay_s = delay_s

    def gauges(self) -> dict[str, float]:
        return {"drop_probability": self.drop_prob}
