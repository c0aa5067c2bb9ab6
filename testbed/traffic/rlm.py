"""A receiver of Receiver-driven Layered Multicast (McCanne, Jacobson and Vetterli 1996).

The constants are those of ns-2's implementation, with every time scaled to `join_timer_s` (5 s
there). Receivers do not share what they learn from their experiments.
"""

from enum import Enum, auto
from random import Random

BACK_OFF = 2.0
RELAXATION = 0.75
GAIN = 0.25
LOSS_THRESHOLD = 0.25
LEAST_PACKETS = 10


class _State(Enum):
    STEADY = auto()
    HOLD = auto()  # after a loss that was not ours: let others' experiments end
    MEASURE = auto()
    DROPPED = auto()  # after leaving a layer: let the queue drain


class Rlm:
    def __init__(self, layers: int, join_timer_s: float, rng: Random, now: float) -> None:
        self.rng = rng
        self.level = 1  # layers joined
        self.least_s, self.most_s = join_timer_s, 12 * join_timer_s
        self.join_timers_s = [join_timer_s] * (layers + 1)  # by the level that a join leads to
        self.detection_s, self.deviation_s = join_timer_s, 0.4 * join_timer_s
        self.state = _State.STEADY
        self.state_ends = now + self._detection_timer_s()
        self.joined_at: float | None = None
        self.received = self.lost = 0
        self._plan_join(now)

    def _detection_timer_s(self) -> float:
        return self.detection_s + 1.5 * self.deviation_s

    def _plan_join(self, now: float) -> None:
        timer_s = self.join_timers_s[min(self.level + 1, len(self.join_timers_s) - 1)]
        self.next_join = now + timer_s / 2 + min(self.rng.expovariate(1 / timer_s), 4 * timer_s)

    def _enter(self, state: _State, for_s: float, now: float) -> None:
        self.state, self.state_ends = state, now + for_s
        self.received = self.lost = 0

    def _leave_layer(self, now: float) -> None:
        if self.level > 1:
            backed_off = min(BACK_OFF * self.join_timers_s[self.level], self.most_s)
            for level in range(self.level, len(self.join_timers_s)):
                self.join_timers_s[level] = max(self.join_timers_s[level], backed_off)
            self.level -= 1
        self.joined_at = None
        self._enter(_State.DROPPED, self._detection_timer_s(), now)
        self._plan_join(now)

    def packet(self, lost: int, now: float) -> None:
        """A packet came, after a gap of `lost` in its layer."""
        self.received += 1
        self.lost += lost
        if self.state is _State.MEASURE:
            total = self.received + self.lost
            if total >= LEAST_PACKETS and self.lost > LOSS_THRESHOLD * total:
                self._leave_layer(now)
        elif lost and self.state is _State.STEADY:
            since_s = None if self.joined_at is None else now - self.joined_at
            if since_s is not None and since_s < self.detection_s + 2 * self.deviation_s:
                self.deviation_s += GAIN * (abs(since_s - self.detection_s) - self.deviation_s)
                self.detection_s += GAIN * (since_s - self.detection_s)
                self._leave_layer(now)
            else:
                self._enter(_State.HOLD, self._detection_timer_s(), now)

    def tick(self, now: float) -> None:
        if now >= self.state_ends:
            if self.state is _State.HOLD:
                for_s = self.detection_s + (self.level / 2 + 1.5) * self.deviation_s
                self._enter(_State.MEASURE, for_s, now)
            else:
                if self.state is _State.STEADY:
                    relaxed_s = RELAXATION * self.join_timers_s[self.level]
                    self.join_timers_s[self.level] = max(relaxed_s, self.least_s)
                self._enter(_State.STEADY, self._detection_timer_s(), now)
        if now >= self.next_join:
            if self.state is _State.STEADY and self.level + 1 < len(self.join_timers_s):
                self.level += 1
                self.joined_at = now
            self._plan_join(now)
