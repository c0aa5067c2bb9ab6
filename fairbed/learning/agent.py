"""How a policy observes and acts, which is the same in training and under `--cc`.

Steps end at whole multiples of `step` on the run's clock, so all flows take theirs together:
first all observe, and then all act.
"""

import inspect
import math
from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from fairbed.datapath import units
from fairbed.datapath.errors import InputError
from fairbed.kernel.congestion_control import Ack, Congestion, CongestionControl
from fairbed.learning.spaces import Array, checked, numbers

_HISTORY, _FEATURES = 5, 6  # steps in an observation, and numbers for each
_MOST_OBSERVED = 10
_BEST_HALF_LIFE_S = 5.0
_LEAST_WINDOW, _FIRST_WINDOW = 2.0, 10.0
_MOST_PIPES = 4
_PACING_GAIN = 1.25
_LOSS_WEIGHT = 5
_SHORTEST_STEP_S = 1e-5


@dataclass(frozen=True)
class StepFigures:
    """What a sender has seen in one step.

    `delivered`, `lost` and `marked` count packets, and rates are of payload. `best_bps` is the
    highest delivery rate of late. It also has `loss` and `duration_s`.
    """

    start_s: float
    end_s: float
    delivered: int  # these three count packets
    lost: int
    marked: int
    timeouts: int
    rtt_s: float  # the mean over the delivered packets; with none, that of the step before
    min_rtt_s: float  # of the connection
    delivery_bps: float  # of payload
    best_bps: float  # the highest of Linux's samples of that rate; an old one halves in 5 s
    in_flight: int  # packets, after the latest ACK
    cwnd: float

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s

    @property
    def loss(self) -> float:
        return self.lost / max(self.lost + self.delivered, 1)


@dataclass(frozen=True)
class PathState:
    """What was true of a flow's path in one step. A sender cannot know it, but a reward may.

    `capacity_bps` is the payload that the flow could have had alone, given rates, shapers, random
    loss, its window and any enforced caps. It is 0 in an outage, and a change shows in it when the
    ACKs can first show it. A step may still deliver more, as when a bucket is spent. `peak_bps` is
    the highest capacity so far, and `base_rtt_s` the propagation.
    """

    capacity_bps: float  # the payload that the flow could have had, alone; 0 in an outage
    base_rtt_s: float  # propagation alone
    peak_bps: float  # the highest capacity so far


def step_seconds(step: object) -> float:
    try:
        step_s = units.parse_time(step, bare_seconds=not isinstance(step, str))
    except InputError as error:
        raise InputError(f"step: {error}") from error
    if step_s < _SHORTEST_STEP_S:
        raise InputError(f'step: "{step}" must be at least {units.format_time(_SHORTEST_STEP_S)}')
    return step_s


class Agent(CongestionControl):
    """A congestion control that observes, decides and acts once a step.

    Override `observe`, `act` or `reward` to change what is learnt. A trained policy is a subclass
    with `step` and `decide`.

    `observation_space` must be a `Box`, and `action_space` a `Box` or a `Discrete`. A value outside
    a space of your own is an error. An `act` of your own has the window to itself, after a timeout
    too; if it sets only `pacing_bps`, no window holds it back. In an environment all agents run in
    your process, so take random numbers from `self.rng` and keep no state in a class.
    """

    step: ClassVar[str | float | None] = None  # like "50ms"
    observation_space: ClassVar[Box] = Box(
        -_MOST_OBSERVED, _MOST_OBSERVED, (_HISTORY * _FEATURES + 1,), np.float32
    )
    action_space: ClassVar[Box | Discrete] = Box(-1, 1, (1,), np.float32)

    step_s: float
    seen: StepFigures  # the latest step
    _earlier_cwnd: float
    _has_set_window = False  # by the default `act`

    def __init_subclass__(cls) -> None:
        """Without these two hooks of its own, an agent would see nothing."""
        super().__init_subclass__()
        for name in ("on_start", "on_ack"):
            code = getattr(inspect.unwrap(getattr(cls, name)), "__code__", None)
            is_own = getattr(cls, name) is not getattr(Agent, name)
            if is_own and code and name not in code.co_names:
                raise InputError(f"{cls.__name__}.{name} must call super().{name} too")

    def observe(self, seen: StepFigures) -> ArrayLike:
        """Return ratios alone, so that what is learnt on one link carries over to another.

        Each of the last five steps, the latest first, has six: log2(round trip / least round trip),
        delivery rate / best rate, log2(window / what the best rate delivers in the least round
        trip), log2(window / the window a step earlier), and the parts that were lost and marked.
        The last number is log10(step / least round trip). All are clipped to lie from -10 to 10.
        """
        pipe = seen.best_bps * seen.min_rtt_s / (8 * self.mss)
        self._history.appendleft(
            (
                math.log2(seen.rtt_s / seen.min_rtt_s),
                seen.delivery_bps / seen.best_bps if seen.best_bps else 0.0,
                math.log2((seen.cwnd + 1) / (pipe + 1)),
                math.log2((seen.cwnd + 1) / (self._earlier_cwnd + 1)),
                seen.loss,
                seen.marked / max(seen.delivered, 1),
            )
        )
        self._earlier_cwnd = seen.cwnd
        steps = (number for step in self._history for number in step)
        ratios = [*steps, math.log10(self.step_s / seen.min_rtt_s)]
        return np.clip(ratios, -_MOST_OBSERVED, _MOST_OBSERVED).tolist()  # type: ignore[no-any-return]

    def decide(self, observation: Array) -> Any:
        """Return the action. In an environment, the action comes from its `step` instead."""
        raise NotImplementedError

    def act(self, action: Any) -> None:
        """1 doubles the window, and -1 halves it, in a step or a round trip if that is longer.

        The window is paced. It stays at two packets or more, and stops growing at four times what
        the best rate delivers in a round trip.
        """
        seen = self.seen
        wanted = self.cwnd * 2 ** (float(action[0]) * min(self.step_s / seen.min_rtt_s, 1))
        most = max(_MOST_PIPES * seen.best_bps * seen.rtt_s / (8 * self.mss), _FIRST_WINDOW)
        self.cwnd = max(min(wanted, max(most, self.cwnd)), _LEAST_WINDOW)
        self.pacing_bps = _PACING_GAIN * 8 * self.mss * self.cwnd / seen.min_rtt_s
        self._has_set_window = True

    def reward(self, seen: StepFigures, path: PathState) -> float:
        """Return 0 for a full path with no queue and no loss, and otherwise less.

        It is ln(delivered / capacity) - ln(round trip / propagation) - 5 * loss.
        Since it is a logarithm, flows that share a link earn most together with equal shares.
        A step that delivers nothing is held against the peak, or an outage would be a full path.
        """
        capacity_bps = path.capacity_bps if seen.delivered else path.peak_bps
        room = capacity_bps * seen.duration_s / (8 * self.mss)
        use = min((seen.delivered + 1) / (room + 1), 1.0)
        delay = max(seen.rtt_s / (path.base_rtt_s or seen.min_rtt_s), 1.0)
        return math.log(use / delay) - _LOSS_WEIGHT * seen.loss

    def on_start(self) -> None:
        self.step_s = self._checked_step_s()
        self._history = deque([(0.0,) * _FEATURES] * _HISTORY, _HISTORY)
        self._earlier_cwnd = self.cwnd
        self._rtt_s = self._min_rtt_s = self.handshake_rtt_s
        self._best_bps, self._in_flight = 0.0, 0
        self._begin_interval(self.now)
        self._await_step()

    def on_ack(self, ack: Ack) -> None:
        self._delivered += ack.packets
        self._lost += ack.lost
        self._marked += ack.marked
        self._rtt_sum_s += ack.packets * ack.rtt_s
        self._min_rtt_s = ack.min_rtt_s
        self._best_bps = max(self._best_bps, ack.delivery_bps)
        self._in_flight = ack.in_flight

    def on_congestion(self, event: Congestion) -> None:
        """Leave losses and marks to the policy. A timeout shrinks the default `act`'s window."""
        if event.kind == "timeout":
            self._timeouts += 1
            if self._has_set_window:
                self.cwnd = _LEAST_WINDOW

    def _checked_step_s(self) -> float:
        name = type(self).__name__
        if type(self).decide is Agent.decide:
            raise InputError(f"{name} needs a method `decide`, which returns an action")
        if self.step is None:
            raise InputError(f'{name} needs the step that it was trained with, like step = "50ms"')
        return step_seconds(self.step)

    def _await_step(self) -> None:
        now_ns, step_ns = round(self.now * 1e9), round(self.step_s * 1e9)
        self.call_at((now_ns // step_ns + 1) * step_ns / 1e9, self._end_step)

    def _end_step(self) -> None:
        self._observation = self._observe_until(self.now)
        self.call_at(self.now, self._begin_step)

    def _begin_step(self) -> None:
        self.act(self._next_action())
        self._await_step()

    def _next_action(self) -> Any:
        action = self.decide(self._observation)
        return checked_action(type(self), action, f"what {type(self).__name__}.decide returned")

    def _begin_interval(self, start_s: float) -> None:
        self._start_s, self._rtt_sum_s = start_s, 0.0
        self._delivered = self._lost = self._marked = self._timeouts = 0

    def _observe_until(self, end_s: float) -> Array:
        """End the interval, and return its observation."""
        duration_s = end_s - self._start_s
        if self._delivered:
            self._rtt_s = self._rtt_sum_s / self._delivered
        self.seen = StepFigures(
            start_s=self._start_s,
            end_s=end_s,
            delivered=self._delivered,
            lost=self._lost,
            marked=self._marked,
            timeouts=self._timeouts,
            rtt_s=self._rtt_s,
            min_rtt_s=self._min_rtt_s,
            delivery_bps=8 * self.mss * self._delivered / duration_s,
            best_bps=self._best_bps,
            in_flight=self._in_flight,
            cwnd=self.cwnd,
        )
        self._best_bps *= 0.5 ** (duration_s / _BEST_HALF_LIFE_S)
        self._begin_interval(end_s)
        what = f"what {type(self).__name__}.observe returned"
        observation: Array = checked(self.observe(self.seen), self.observation_space, what)
        return observation


def checked_action(agent: type[Agent], action: object, what: str) -> Any:
    """Return a member of the agent's space. Only the default space clips what lies beyond it."""
    space = agent.action_space
    if space is Agent.action_space:
        action = np.clip(numbers(action, (1,), what), -1.0, 1.0)
    return checked(action, space, what)
